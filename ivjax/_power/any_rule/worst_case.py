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


class _Climb:
    """Points are (root of lambda, arcsin(rho)). Each has a reach along both axes, which is its stencil's half-width."""

    def __init__(self, surface: Surface, axes: tuple[np.ndarray, np.ndarray], effort: int) -> None:
        self._surface = surface
        self._ends = np.array([(axis[0], axis[-1]) for axis in axes]).T
        self._effort = effort

    def rates(self, points: np.ndarray, effort: int) -> np.ndarray:
        distinct, inverse = np.unique(points.reshape(-1, 2), axis=0, return_inverse=True)
        found = self._surface.rough(distinct[:, 0] ** 2, np.sin(distinct[:, 1]), effort)
        return found[inverse].reshape(points.shape[:-1])

    def highest(self, centres: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, float]:
        """The top of the highest of these peaks, and its rate."""
        offsets = np.stack(np.meshgrid(_STENCIL, _STENCIL), axis=-1).reshape(-1, 2)
        for rounds in range(1, 1 + (_MOST_ROUNDS if self._effort > 1 else 2 * _ROUNDS_FOR_ALL)):
            points = np.clip(centres[:, None] + reach[:, None] * offsets, *self._ends)
            found = self.rates(points, 1 if rounds <= _ROUNDS_FOR_ALL else self._effort)
            centres = points[np.arange(len(points)), found.argmax(axis=1)]
            reach = _SHRINK * reach
            if rounds >= _ROUNDS_TO_LEAVE_AN_EDGE:  # From here on, only noise would move it off.
                reach *= (centres != self._ends[0]) & (centres != self._ends[1])
            if rounds == _ROUNDS_FOR_ALL:
                best = [int(self.rates(centres, self._effort).argmax())]
                centres, reach = centres[best], reach[best]
            elif rounds > _ROUNDS_FOR_ALL and np.ptp(found) < self._surface.resolution:
                break
        return centres[0], float(found.max())


def search(surface: Surface, k: int, limits: Range, effort: int = 2) -> Worst:
    """With less than full `effort` it stops early, and the size is neither measured afresh nor given an error."""
    roots, angles = axes = limits.axes(k)
    climb = _Climb(surface, axes, effort)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    steps = [np.diff(axis, prepend=axis[0], append=axis[-1]) for axis in axes]
    reach = np.stack(np.meshgrid(*(np.maximum(step[:-1], step[1:]) for step in steps), indexing="ij"), axis=-1)
    places = tuple(_peaks(climb.rates(grid, 0)).T)
    top, rate = climb.highest(grid[places], reach[places])

    # A ridge often narrows as it rises to the end of rho's range, and a stencil stalls on it. So search that edge too.
    edge = angles[0] if top[1] < angles.mean() else angles[-1]
    root_reach, angle_reach = reach[np.abs(roots - top[0]).argmin(), 0]
    if 0 < abs(top[1] - edge) < angle_reach:
        on_edge, rate_on_edge = climb.highest(np.array([[top[0], edge]]), np.array([[root_reach, 0]]))
        if rate_on_edge > rate - surface.resolution:
            top, rate = on_edge, rate_on_edge
    cell = limits.cell(*top)
    return Worst(*(surface.measured(*cell) if effort > 1 else (rate, 0.0)), *cell)
