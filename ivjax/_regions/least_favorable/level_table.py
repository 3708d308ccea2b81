"""Conditional size as a function of the critical value, tabulated once per alternative.

At each tau, the critical values of sixteen levels are solved exactly. The size's normal quantile (its probit) is nearly
linear in the log critical value, so cubics between them serve a whole search.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ..._numerics import chebyshev
from ..._runtime import devices
from ..._runtime.arrays import Array, Flag, take
from ..._runtime.compiler import side_by_side, stored
from ..convex import boundary
from ..convex.angles import Angles, fine_angles
from ..convex.rules import LOPSIDED_LIMIT, ConvexRule
from ..interfaces import Statistic

# Of alpha.
_LEVELS_BELOW = 8
_LEVELS_ABOVE = 7
_DEPTH = 3.5  # In probits below alpha's. Further down, a size is too small to matter, and a normal tail does.
_CROWDING = 1.5  # The power that packs the levels about alpha, near which the best test's sizes lie.
_FEW_NODES = 1280  # Up to here, the rule's own program is quicker than compiling one for tables.


class LevelTable(NamedTuple):
    """Along the last axis, rising log critical values, their sizes as normal quantiles, and the slope between."""

    thresholds: Array
    probits: Array
    slopes: Array

    def size(self, threshold: Array) -> Array:
        """By cubic Hermite interpolation; constant below the table and a normal tail above it."""
        piece = jnp.sum(threshold[..., None] > self.thresholds[..., 1:-1], axis=-1, keepdims=True, dtype=jnp.int32)
        (start, end), (top, bottom), (first, last) = (
            [jnp.take_along_axis(part, piece + side, -1, mode="promise_in_bounds")[..., 0] for side in (0, 1)]
            for part in self
        )
        width = end - start
        fall = bottom - top
        x = jnp.clip((threshold - start) / width, 0, 1)
        cubic = x * (fall + (1 - x) * ((1 - x) * (first * width - fall) + x * (fall - last * width)))
        probit = stored(top + cubic + last * jnp.maximum(threshold - end, 0))
        return jax.lax.erfc(-probit * math.sqrt(0.5)) / 2

    def resampled(self, position: Array) -> "LevelTable":
        """From a table at Chebyshev nodes to one at these positions in [-1, 1]. Logs keep the thresholds in order."""
        weights = chebyshev.lagrange(chebyshev.nodes(len(self.thresholds)), position)
        rises = jnp.cumsum(jnp.exp(weights @ jnp.log(jnp.diff(self.thresholds))), axis=-1)
        rises = jnp.pad(rises, ((0, 0), (1, 0)))
        thresholds = rises + (weights @ self.similar - rises[:, _LEVELS_ABOVE])[:, None]
        slopes = -jnp.exp(weights @ jnp.log(-self.slopes))
        return LevelTable(thresholds, jnp.broadcast_to(self.probits[0], thresholds.shape), slopes)

    @property
    def similar(self) -> Array:
        """The critical values of the similar test."""
        return self.thresholds[..., _LEVELS_ABOVE]

    @property
    def scale(self) -> Array:
        """The change in them that moves the size by one normal quantile."""
        return -1 / self.slopes[..., _LEVELS_ABOVE]


def top_level(rule: ConvexRule, alpha: float) -> float:
    """The highest level at which the region is sure to hold the origin."""
    return max(0.99, (1 + alpha) / 2) if rule.symmetric else LOPSIDED_LIMIT + 0.05


def probit_grid(alpha: float, top: float) -> np.ndarray:
    """Falling probits that include alpha's and lie closest together around it."""
    centre = scipy.special.ndtri(alpha)
    above = (scipy.special.ndtri(top) - centre) * np.linspace(1, 0, _LEVELS_ABOVE + 1) ** _CROWDING
    return centre + np.append(above, -_DEPTH * np.linspace(0, 1, _LEVELS_BELOW + 1)[1:] ** _CROWDING)


def assemble(thresholds: np.ndarray, probits: np.ndarray, sensitivity: np.ndarray) -> LevelTable:
    slopes = -sensitivity * np.sqrt(2 * np.pi) * np.exp(probits**2 / 2)
    return LevelTable(thresholds, np.broadcast_to(probits, thresholds.shape), slopes)


@side_by_side
def _at_levels(shared: tuple[Angles, Array], row: tuple[Statistic, Array]) -> tuple[Array, Array, Flag]:
    angles, levels = shared

    def at_level(level: Array) -> boundary.Boundary:
        return boundary.similar(angles, boundary.traced_request(*row, level, 0 * level, False, 0))

    found = jax.vmap(at_level)(levels)
    return found.threshold, found.sensitivity.sum(axis=1), found.converged.all()


def tabulate(
    rule: ConvexRule, alpha: float, tau: np.ndarray, member: np.ndarray, coarsening: int, top: float
) -> LevelTable:
    """`tau` has one row per entry of `member`. A large table takes `coarsening` times fewer angles than the rule."""
    probits = probit_grid(alpha, top)
    members = np.repeat(member, tau.shape[1])
    levels = scipy.special.ndtr(probits)
    if tau.size <= _FEW_NODES:
        found = rule.solve(np.repeat(tau, len(levels)), np.repeat(members, len(levels)), np.tile(levels, tau.size))
        thresholds = found.threshold
        sensitivity = found.sensitivity.sum(axis=1)
    else:
        angles = fine_angles(rule.k, rule.symmetric, coarsening)
        rows = (take(rule.statistic, members), tau.ravel())
        width = max(rule.width(angles) // len(levels), 1)
        thresholds, sensitivity, converged = devices.map_rows(
            _at_levels, (angles, levels), rows, batch=16 * width, width=width
        )
        rule.require(converged, tau.ravel())
    return assemble(thresholds.reshape(*tau.shape, -1), probits, sensitivity.reshape(*tau.shape, -1))
