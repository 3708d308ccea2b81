"""Local minima of a function of one variable."""

from collections.abc import Callable

import numpy as np

from .._runtime.arrays import Array, namespace, repeat

_MOST_MINIMA = 24  # Rounding noise on a flat function makes many more.
_ROUNDS = 8  # Each narrows a bracket eightfold. After these, a smooth function is flat to rounding error across it.


def _is_dip(values: Array) -> Array:
    return (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])


def dips(values: np.ndarray) -> np.ndarray:
    """The interior indices at which `values` has a local minimum."""
    return 1 + np.flatnonzero(_is_dip(values))


def zoom(function: Callable, low: Array, high: Array, rounds: int, points: int = 17) -> tuple[np.ndarray, np.ndarray]:
    """The minimiser and minimum of a vectorised function within each bracket, by ever finer grids."""
    xp = namespace(low, high)
    rows = np.arange(len(low))

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        grid = xp.linspace(*state[:2], points, axis=1)
        values = function(grid.ravel()).reshape(grid.shape)
        best = values.argmin(axis=1)
        ends = grid[rows, xp.maximum(best - 1, 0)], grid[rows, xp.minimum(best + 1, points - 1)]
        return *ends, grid[rows, best], values[rows, best]

    return repeat(rounds, narrow, (low, high, low, low))[2:]


def periodic_minima(function: Callable, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The local minimisers and minima, lowest first, of a function with period pi. A program adds other points."""
    step = np.pi / count
    grid = step * (np.arange(-1, count + 1) + 0.5) - np.pi / 2
    values = function(grid)
    xp = namespace(values)
    is_candidate = _is_dip(values) | (np.arange(count) == values[1:-1].argmin())
    kept = min(is_candidate.sum(), _MOST_MINIMA) if xp is np else _MOST_MINIMA
    centres = xp.asarray(grid)[1 + xp.argsort(xp.where(is_candidate, values[1:-1], np.inf))[:kept]]
    where, lowest = zoom(function, centres - step, centres + step, _ROUNDS)
    order = xp.argsort(lowest)
    return where[order], lowest[order]
