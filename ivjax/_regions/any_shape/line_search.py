"""The maximum within a bracket, on every line at once. It needs no derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._runtime.arrays import Array

_ZOOM = 0.1  # Each parabola's outer points lie this share of the last one's span from its centre.
_ZOOMS = 4  # These place a smooth peak to better than 1e-3 of the first span, and its height to the square of that.
_PEAK_MARGIN = 0.01  # A peak keeps this share of the way from its neighbours, so that points stay in order.


class _PeakState(NamedTuple):
    points: Array  # Three, in order.
    heights: Array
    best_point: Array
    best_height: Array


def peak(function: Callable[[Array], Array], points: Array, heights: Array) -> tuple[Array, Array]:
    """The place and height of the maximum between three points, of which the middle one is the highest.

    The method is successive parabolic interpolation, each time through three closer points about the last vertex.
    It takes a fixed number of steps and returns the best centre that it met, which is never worse than the first.
    """
    lowest, highest = (end + _PEAK_MARGIN * (points[1] - end) for end in (points[0], points[2]))

    def zoom(_: int, state: _PeakState) -> _PeakState:
        before, after = state.points[1] - state.points[0], state.points[2] - state.points[1]
        rise, fall = state.heights[1] - state.heights[0], state.heights[1] - state.heights[2]
        concavity = 2 * (rise * after + fall * before)
        span = before + after
        to_vertex = (rise * after**2 - fall * before**2) / concavity
        uphill = jnp.sign(rise - fall) * span
        step = jnp.clip(jnp.where(concavity > 0, to_vertex, uphill), -span, span)

        centre = jnp.clip(state.points[1] + step, lowest, highest)
        closer = centre + np.array([[-_ZOOM], [0.0], [_ZOOM]]) * span
        found = function(closer)
        best_point = jnp.where(found[1] > state.best_height, centre, state.best_point)
        return _PeakState(closer, found, best_point, jnp.maximum(found[1], state.best_height))

    last = jax.lax.fori_loop(0, _ZOOMS, zoom, _PeakState(points, heights, points[1], heights[1]))
    return last.best_point, last.best_height
