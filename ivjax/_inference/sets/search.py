"""A confidence set for any test, by search over every null value.

The set is {beta0 : margin(beta0) >= 0}, where the margin is continuous, as a p-value less alpha is. Its ends solve
margin = 0. With beta0 as an angle the whole line is a bounded range, so a grid can bracket every end.
"""

import functools
from collections.abc import Callable

import numpy as np

from ..._model.circle import Circle, Intervals
from ..._numerics import extrema

END = np.pi / 2 - 1e-8  # Stands for an infinite beta0.
FINEST = 1e-14  # A tolerance for angles just above their rounding error, for margins that cost little.

# About a landmark, the grid's spacing shrinks by a fixed ratio, so that pieces of any width cost few points.
_FIRST_OFFSET = 3  # In steps of the even grid. From there outwards, that grid is about as fine.
_OFFSET_RATIO = 0.6  # Above a half, so a piece that reaches from a distance d to 2d always holds a point.
_LAST_OFFSET = 0.2  # In widths of the narrowest piece, which so holds several points.
# A local minimum of |margin| is examined only if a neighbour is this many times as far from zero. Otherwise the margin
# is too flat there to reach zero between the grid points.
_STEEP_DIP = 2
# Each round keeps a third of the bracket, so a dip is placed within 1% of a step.
_ZOOM_ROUNDS = 5
_ZOOM_POINTS = 7


def roots(
    function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, values: np.ndarray, tolerance: float
) -> np.ndarray:
    """A root of `function` between each pair of neighbours on `grid` of whose `values` exactly one is negative.

    All brackets are narrowed together by Chandrupatla's method, until each is shorter than `tolerance`.
    """
    from scipy.optimize.elementwise import find_root

    change = np.flatnonzero((values[:-1] < 0) != (values[1:] < 0))
    if not change.size:
        return grid[:0]
    brackets = grid[change], grid[change + 1]
    found = find_root(lambda x: function(x.ravel()).reshape(x.shape), brackets, tolerances={"xatol": tolerance})
    # A bracket is lost only if an end's value is zero to rounding error, and then that end is the root.
    nearer = np.where(np.abs(values[change]) < np.abs(values[change + 1]), grid[change], grid[change + 1])
    return np.where(found.success, found.x, nearer)


def starting_grid(landmarks: np.ndarray, width: float, count: int) -> np.ndarray:
    """An even grid, refined geometrically about each landmark down to a fraction of `width`.

    A piece of a set is narrower than the even grid only where the instruments are strong, and it then
    lies at a landmark: a stationary point of the likelihood, or a zero of the score.
    """
    step = np.pi / count
    first = _FIRST_OFFSET * step
    refinements = max(np.log(_LAST_OFFSET * width / first) / np.log(_OFFSET_RATIO), 0)
    offsets = first * _OFFSET_RATIO ** np.arange(refinements)
    near = (landmarks[:, None] + np.concatenate([[0], offsets, -offsets]) + np.pi / 2) % np.pi - np.pi / 2
    return np.unique(np.clip(np.append(np.linspace(-END, END, count + 1), near), -END, END))


def _signed(sign: int, function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    return sign * function(x)


def _with_hidden_crossings(
    margin: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The grid and its values, with the extreme of each dip towards zero, which may hide a gap or a piece."""
    for sign in (1, -1):
        distance = sign * values
        dip = extrema.dips(distance)
        is_steep = _STEEP_DIP * distance[dip] < np.maximum(distance[dip - 1], distance[dip + 1])
        dip = dip[(distance[dip] > 0) & is_steep]
        if dip.size:
            signed = functools.partial(_signed, sign, margin)
            where, lowest = extrema.zoom(signed, grid[dip - 1], grid[dip + 1], _ZOOM_ROUNDS, _ZOOM_POINTS)
            grid, first = np.unique(np.append(grid, where), return_index=True)
            values = np.append(values, sign * lowest)[first]
    return grid, values


def accepted(
    margin: Callable[[np.ndarray], np.ndarray], circle: Circle, grid: np.ndarray, tolerance: float
) -> Intervals:
    """Where `margin`, a function of the angle, is not negative. Each end's angle is found to `tolerance`.

    A piece or a gap is found if it holds a point of `grid`, or if the margin dips steeply towards it.
    """
    grid, values = _with_hidden_crossings(margin, grid, margin(grid))
    ends = [-np.inf] * bool(values[0] >= 0) + circle.beta(roots(margin, grid, values, tolerance)).tolist()
    ends += [np.inf] * bool(values[-1] >= 0)
    return list(zip(ends[::2], ends[1::2], strict=True))
