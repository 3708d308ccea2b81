"""Nodes for a function with period pi and narrow peaks."""

from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Array, namespace
from . import extrema, roots

_BISECTIONS = 47  # They place an angle to 2e-14.
_NARROWEST_BEND = 1e-8  # Rounding error moves a double root by this much.


def midpoints(count: int) -> np.ndarray:
    return np.pi * ((np.arange(count) + 0.5) / count - 0.5)


class Foci(NamedTuple):
    """The map from an angle to u whose derivative is the average of wrapped Cauchy densities. It keeps 0 at 0.

    It is periodic and analytic, so equally spaced u converge geometrically.
    """

    centres: Array
    widths: Array

    def density(self, angles: Array) -> Array:
        xp = namespace(angles, self.centres)
        offset = angles[:, None] - self.centres
        return xp.mean(self.widths / ((self.widths * xp.cos(offset)) ** 2 + xp.sin(offset) ** 2), axis=1)

    def _unwrapped(self, angles: Array) -> Array:
        xp = namespace(angles, self.centres)
        offset = angles[:, None] - self.centres
        cosine, sine = xp.cos(offset), xp.sin(offset)
        return angles + xp.arctan2((1 - self.widths) * sine * cosine, self.widths * cosine**2 + sine**2).mean(axis=1)

    def angles(self, u: Array) -> Array:
        xp = namespace(u, self.centres)
        target = u + self._unwrapped(xp.zeros(1, u.dtype))
        whole = roots.Bracket(xp.full_like(u, -np.pi), xp.full_like(u, np.pi))
        return roots.bisect(lambda angle: self._unwrapped(angle) - target, whole, _BISECTIONS).middle


def quadratic_eigenvalues(constant: Array, linear: Array, square: Array) -> np.ndarray:
    """The roots x of det(constant + x linear + x^2 square)."""
    k = len(square)
    return np.linalg.eigvals(np.vstack([np.eye(k, 2 * k, k), np.linalg.solve(square, -np.hstack([constant, linear]))]))


def bends(start: Array, turn: Array, widest: float) -> Foci:
    """Where the span of L = start cos(angle) + turn sin(angle) turns within less than `widest`, and within what angle.

    The projection on that span has poles at the complex roots of det(L'L), a polynomial in tan(angle). A focus with the
    same poles opens such a bend up, whatever is projected.
    """
    cross = start.T @ turn
    poles = quadratic_eigenvalues(start.T @ start, cross + cross.T, turn.T @ turn)
    poles = poles.real + 1j * np.abs(poles.imag)
    turned = (1 + 1j * poles) / (1 - 1j * poles)  # exp(2i angle), within the unit circle.
    centres = np.angle(turned) / 2
    widths = np.maximum((1 - np.abs(turned)) / (1 + np.abs(turned)), _NARROWEST_BEND)
    distinct: list[int] = []
    for place in np.argsort(widths):
        if widths[place] < widest and (np.abs(np.sin(centres[place] - centres[distinct])) > widths[place]).all():
            distinct.append(place)
    return Foci(centres[distinct], widths[distinct])


def peaks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where a smooth log density, given at the midpoints, has local maxima; their standard deviations and heights."""
    step = np.pi / len(values)
    wrapped = np.concatenate([values[-1:], values, values[:1]])
    at = extrema.dips(-wrapped)
    rise, fall = wrapped[at] - wrapped[at - 1], wrapped[at] - wrapped[at + 1]
    shift = (rise - fall) / (2 * (rise + fall))
    heights = wrapped[at] + shift * (rise - fall) / 4
    return midpoints(len(values))[at - 1] + step * shift, step / np.sqrt(rise + fall), heights
