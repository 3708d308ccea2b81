"""Nodes for a function with period pi and narrow peaks, on the host."""

from typing import NamedTuple

import numpy as np

from . import extrema


def midpoints(count: int) -> np.ndarray:
    return np.pi * ((np.arange(count) + 0.5) / count - 0.5)


class Foci(NamedTuple):
    """The map from an angle to u whose derivative is the average of wrapped Cauchy densities. It keeps 0 at 0.

    It is periodic and analytic, so equally spaced u converge geometrically.
    """

    centres: np.ndarray
    widths: np.ndarray

    def density(self, angles: np.ndarray) -> np.ndarray:
        offset = angles[:, None] - self.centres
        return np.mean(self.widths / ((self.widths * np.cos(offset)) ** 2 + np.sin(offset) ** 2), axis=1)

    def _unwrapped(self, angles: np.ndarray) -> np.ndarray:
        offset = angles[:, None] - self.centres
        cosine, sine = np.cos(offset), np.sin(offset)
        return angles + np.arctan2((1 - self.widths) * sine * cosine, self.widths * cosine**2 + sine**2).mean(axis=1)

    def angles(self, u: np.ndarray) -> np.ndarray:
        target, found = u + self._unwrapped(np.zeros(1)), np.zeros_like(u)
        for step in np.pi / 2 ** np.arange(1, 48):
            found += np.where(self._unwrapped(found) < target, step, -step)
        return found


def peaks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where a smooth log density, given at the midpoints, has local maxima; their standard deviations and heights."""
    step, wrapped = np.pi / len(values), np.concatenate([values[-1:], values, values[:1]])
    at = extrema.dips(-wrapped)
    rise, fall = wrapped[at] - wrapped[at - 1], wrapped[at] - wrapped[at + 1]
    shift = (rise - fall) / (2 * (rise + fall))
    return (
        midpoints(len(values))[at - 1] + step * shift,
        step / np.sqrt(rise + fall),
        wrapped[at] + shift * (rise - fall) / 4,
    )
