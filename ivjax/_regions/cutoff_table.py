"""Critical values as a look-up table in tau, refined until simulation cannot feel its error."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy

from .._model import strength
from .._model.densities import log_density_tau
from .._runtime.arrays import Array
from .._runtime.compiler import stored
from .rules import Cutoffs, InvariantRule

_ENTRIES = 2048  # For each member. Linear interpolation between so many adds nothing to the spline's own error.
_LAST_POSITION = _ENTRIES - 1.001  # Just short of the last entry, in float32 too, so that a next one always exists.
_LEAST_ROOT_TAU = 0.01  # Stands in for zero, where a statistic may divide by Q_T.
# The first grid. One member's spans every cell's tau, and so needs more nodes than one that serves a single cell.
_FIRST_NODES_SHARED = 33
_FIRST_NODES_OWN = 17
# Adding the midpoints cuts the error sixteen-fold where the function is smooth, and by this much at a kink.
_GAIN_FROM_MIDPOINTS = 4


class CutoffTable(NamedTuple):
    """Equally spaced in sqrt(tau), which crowds the entries near zero, where critical values bend."""

    values: Array  # 2 x (members x entries)
    origin: Array  # Each of these has one entry per cell.
    density: Array
    offset: Array

    def of_cell(self, cell: int) -> "CutoffTable":
        return CutoffTable(self.values, self.origin[cell], self.density[cell], self.offset[cell])

    def __call__(self, tau: Array) -> tuple[Array, Array]:
        position = stored(jnp.clip((jnp.sqrt(tau) - self.origin) * self.density, 0, _LAST_POSITION))
        index = position.astype(jnp.int32)
        share = position - index
        index = index + self.offset

        def read(values: Any) -> Array:
            left, right = (
                values.at[i].get(mode="promise_in_bounds", wrap_negative_indices=False) for i in (index, index + 1)
            )
            return left + share * (right - left)

        return read(self.values[0]), read(self.values[1])


def build(
    rule: InvariantRule, alpha: float, t: np.ndarray, cells: np.ndarray, tolerance: float
) -> tuple[CutoffTable, np.ndarray]:
    """The table for these cells, and an estimate of the error that it causes in each one's null rejection rate.

    The critical values are solved for on a grid, and a cubic spline runs through them. Each round solves at the grid's
    midpoints, turns the spline's miss there into an error in the conditional size, averages that over each cell's
    distribution of tau, and adds the midpoints to the grid. It stops once every cell's error is within the tolerance
    or within the solver's own, or the grid has the rule's `table_limit` nodes.
    """
    spline = scipy.interpolate.CubicSpline
    t = t[cells]
    members, row = np.unique(rule.member(cells), return_inverse=True)
    low, high = np.full(len(members), np.inf), np.zeros(len(members))
    lows, highs = np.sqrt(strength.window(rule.k, t))
    np.minimum.at(low, row, lows)
    np.maximum.at(high, row, highs)
    low = np.maximum(low, _LEAST_ROOT_TAU)

    def roots_at(unit: np.ndarray) -> np.ndarray:
        return low[:, None] + (high - low)[:, None] * unit

    def solve(unit: np.ndarray) -> Cutoffs:
        """By member and node."""
        cutoffs = rule.cutoffs(alpha, roots_at(unit).ravel() ** 2, np.repeat(members, len(unit)))
        return Cutoffs(*np.reshape(np.broadcast_arrays(*cutoffs), (len(cutoffs), len(members), -1)))

    def mean_by_cell(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Over each cell's distribution of sqrt(tau), from values by member and node."""
        nodes = roots_at(unit)[row]
        log_weights = log_density_tau(rule.k, t[:, None], nodes**2) + np.log(nodes)
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        return np.sum(weights * values[row], axis=1) / weights.sum(axis=1)

    unit = np.linspace(0, 1, _FIRST_NODES_OWN if len(members) > 1 else _FIRST_NODES_SHARED)
    first = solve(unit)
    values = np.stack([first.upper, first.second])
    while True:
        middles = (unit[:-1] + unit[1:]) / 2
        fresh = solve(middles)
        exact = np.stack([fresh.upper, fresh.second])
        upper_miss, second_miss = np.abs(spline(unit, values, axis=-1)(middles) - exact)
        size_miss = upper_miss * np.abs(fresh.sensitivity) + second_miss * np.abs(fresh.second_sensitivity)
        error = mean_by_cell(np.minimum(size_miss, 1), middles) / _GAIN_FROM_MIDPOINTS
        solver_error = mean_by_cell(np.asarray(fresh.size_error), middles)

        order = np.argsort(np.append(unit, middles))
        unit = np.append(unit, middles)[order]
        values = np.concatenate([values, exact], axis=-1)[..., order]
        # Below the solver's own error, a finer grid would only follow its noise.
        if np.all(error <= np.maximum(tolerance, solver_error)) or len(unit) >= rule.table_limit:
            break
    dense = spline(unit, values, axis=-1)(np.linspace(0, 1, _ENTRIES)).reshape(2, -1)
    density = (_ENTRIES - 1) / (high - low)
    return CutoffTable(dense, low[row], density[row], (row * _ENTRIES).astype(np.int32)), error + solver_error
