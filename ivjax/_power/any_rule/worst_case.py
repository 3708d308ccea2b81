"""The search for the largest null rejection rate over the instruments' strength and the errors' correlation.

A grid covers the whole range, with its limits. The highest of its peaks are each followed by a stencil that shrinks.
All cells share their draws, so that the surface is smooth. The largest of many noisy rates is too large, so the caller
measures the winning cell again, on fresh draws.
"""

import abc
from typing import Any, NamedTuple

import numpy as np

from ..._numerics import checks

# These stand for an infinite strength, and for sqrt(1 - rho^2) at a correlation of one. They leave 1e-5 in a rate.
LARGEST_LAM = 1e10
LEAST_COSINE = 1e-10
# In the root of lambda, a rate's features are about one wide. They lie where the first stage's F passes some cut-off,
# so the grid is even at first, and then geometric out to where a cut-off is no longer plausible.
_EVEN_STEP = 0.35
_RATIO = 1.05
_PLAUSIBLE = 30
_DISTANT_RATIO = 2.5
_ANGLES = 13  # Evenly spread in arcsin(rho), which crowds them near one.
_PEAKS = 4  # A symmetric rule has them in pairs, so this follows two of different kinds.
_ROUNDS_FOR_ALL = 3  # After these only the highest peak is followed.
_MOST_ROUNDS = 14  # The stencil is then under 1e-4 of the grid's step.
_ROUNDS_TO_LEAVE_AN_EDGE = 4
_STENCIL = np.linspace(-1, 1, 5)
_SHRINK = 0.5


class Surface(abc.ABC):
    resolution: float  # Rates that differ by less than this need not be told apart.

    @abc.abstractmethod
    def rough(self, lam: np.ndarray, rho: np.ndarray, effort: int) -> np.ndarray:
        """The rates: at effort 0 for a grid, at 1 to tell peaks apart, and at 2 as precisely as `measured`."""

    @abc.abstractmethod
    def measured(self, lam: float, rho: float) -> tuple[float, float]:
        """The rate and its error, from draws that `rough` does not use."""


class Worst(NamedTuple):
    size: float
    error: float
    lam: float
    rho: float


def _limits(name: str, value: Any, low: float, high: float) -> tuple[float, float]:
    values = checks.grid(name, value, infinite=True)
    if len(values) > 2 or values[0] > values[-1] or values[0] < low or values[-1] > high:
        raise ValueError(
            f"{name}={value!r:.40}; pass one value, or the least and the greatest, from {low:g} to {high:g}"
        )
    return float(values[0]), float(values[-1])


class Range(NamedTuple):
    lam: tuple[float, float]
    rho: tuple[float, float]

    @classmethod
    def of(cls, lam: Any, rho: Any) -> "Range":
        return cls(_limits("lam", lam, 0, np.inf), _limits("rho", rho, -1, 1))

    def axes(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The grid's values of the root of lambda, and of arcsin(rho)."""
        low, high = np.sqrt(np.minimum(self.lam, LARGEST_LAM))
        roots = [low]
        while roots[-1] < high:
            ratio = _RATIO if roots[-1] < _PLAUSIBLE * k**0.25 else _DISTANT_RATIO
            roots.append(min(max(roots[-1] + _EVEN_STEP, ratio * roots[-1]), high))
        return np.array(roots), np.unique(np.linspace(np.arcsin(self.rho[0]), np.arcsin(self.rho[1]), _ANGLES))

    def cell(self, root: float, angle: float) -> tuple[float, float]:
        """As a user would write it, with the limits themselves in place of what stands for them."""
        lam = root**2
        rho = np.sin(angle)
        is_strongest = np.isclose(lam, min(self.lam[1], LARGEST_LAM), rtol=1e-12, atol=0)
        return self.lam[1] if is_strongest else max(float(lam), self.lam[0]), float(np.clip(rho, *self.rho))


def _peaks(rates: np.ndarray) -> np.ndarray:
    """The places of the highest local maxima."""
    padded = np.pad(rates, 1, constant_values=-np.inf)
    highest_near = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).max(axis=(2, 3))
    places = np.argwhere(rates >= highest_near)
    return places[np.argsort(-rates[tuple(places.T)], kind="stable")[:_PEAKS]]


def search(surface: Surface, k: int, limits: Range, effort: int = 2) -> Worst:
    """With less than full `effort` it stops early, and the size is neither measured afresh nor given an error."""
    axes = limits.axes(k)
    ends = np.array([(axis[0], axis[-1]) for axis in axes]).T

    def rates(points: np.ndarray, effort: int) -> np.ndarray:
        distinct, inverse = np.unique(points.reshape(-1, 2), axis=0, return_inverse=True)
        return surface.rough(distinct[:, 0] ** 2, np.sin(distinct[:, 1]), effort)[inverse].reshape(points.shape[:-1])

    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    places = _peaks(rates(grid, 0))
    centres = grid[tuple(places.T)]
    steps = [np.diff(axis, prepend=axis[0], append=axis[-1]) for axis in axes]
    reach = np.column_stack([np.maximum(step[at], step[at + 1]) for step, at in zip(steps, places.T, strict=True)])
    offsets = np.stack(np.meshgrid(_STENCIL, _STENCIL), axis=-1).reshape(-1, 2)
    for rounds in range(1, 1 + (_MOST_ROUNDS if effort > 1 else 2 * _ROUNDS_FOR_ALL)):
        points = np.clip(centres[:, None] + reach[:, None] * offsets, *ends)
        found = rates(points, 1 if rounds <= _ROUNDS_FOR_ALL else effort)
        centres = points[np.arange(len(points)), found.argmax(axis=1)]
        reach = _SHRINK * reach
        if rounds >= _ROUNDS_TO_LEAVE_AN_EDGE:  # From here on, only noise would move it off.
            reach *= (centres != ends[0]) & (centres != ends[1])
        if rounds == _ROUNDS_FOR_ALL:
            best = [int(rates(centres, effort).argmax())]
            centres, reach = centres[best], reach[best]
        elif rounds > _ROUNDS_FOR_ALL and np.ptp(found) < surface.resolution:
            break
    cell = limits.cell(*centres[0])
    return Worst(*(surface.measured(*cell) if effort > 1 else (float(found.max()), 0.0)), *cell)
