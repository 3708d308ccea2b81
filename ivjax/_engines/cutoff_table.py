"""Critical values as a look-up table in tau, refined until simulation cannot feel its error."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._model import strength
from .._model.densities import log_density_tau
from .._numerics.arrays import Array
from .._numerics.compiler import stored
from .._regions.rules import InvariantRule

_ENTRIES = 2048


class CutoffTable(NamedTuple):
    """Equally spaced in sqrt(tau), which crowds the entries near zero, where critical values bend."""

    values: Array  # 2 x (members x entries)
    origin: Array  # Each of these has one entry per cell.
    density: Array
    offset: Array

    def __call__(self, tau: Array) -> tuple[Array, Array]:
        position = stored(jnp.clip((jnp.sqrt(tau) - self.origin) * self.density, 0, _ENTRIES - 1.001))
        index = position.astype(jnp.int32)
        share, index = position - index, index + self.offset

        def read(values: Array) -> Array:
            left, right = (
                values.at[i].get(mode="promise_in_bounds", wrap_negative_indices=False) for i in (index, index + 1)
            )
            return left + share * (right - left)

        return read(self.values[0]), read(self.values[1])


def build(
    rule: InvariantRule, alpha: float, t: np.ndarray, cells: np.ndarray, tolerance: float
) -> tuple[CutoffTable, np.ndarray]:
    """The table for these cells, and an estimate of the error that it causes in each one's null rejection rate."""
    from scipy.interpolate import CubicSpline

    t = t[cells]
    members, row = np.unique(rule.member(cells), return_inverse=True)
    low, high = np.sqrt(strength.window(rule.k, t))
    if len(members) == 1:
        low, high = low.min(keepdims=True), high.max(keepdims=True)
    low = np.maximum(low, 0.01)

    def roots_at(unit: np.ndarray) -> np.ndarray:
        return low[:, None] + (high - low)[:, None] * unit

    def solve(unit: np.ndarray) -> np.ndarray:
        """The fields of `Cutoffs`, by member and node."""
        cutoffs = rule.cutoffs(alpha, roots_at(unit).ravel() ** 2, np.repeat(members, len(unit)))
        return np.reshape(np.broadcast_arrays(*cutoffs), (len(cutoffs), len(members), -1))

    unit = np.linspace(0, 1, 17 if len(members) > 1 else 33)
    values = solve(unit)[:2]
    while True:
        middles = (unit[:-1] + unit[1:]) / 2
        fresh = solve(middles)
        size_errors = np.sum(
            np.abs(CubicSpline(unit, values, axis=-1)(middles) - fresh[:2]) * np.abs(fresh[2:4]), axis=0
        )
        nodes = roots_at(middles)[row]
        log_weights = log_density_tau(rule.k, t[:, None], nodes**2) + np.log(nodes)
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        # Adding the midpoints cuts the error sixteen-fold where the function is smooth, and four-fold at a kink.
        error = np.sum(weights * np.minimum(size_errors[row], 1), axis=1) / weights.sum(axis=1) / 4
        solver_error = np.sum(weights * fresh[4][row], axis=1) / weights.sum(axis=1)
        order = np.argsort(np.append(unit, middles))
        unit, values = (
            np.append(unit, middles)[order],
            np.concatenate([values, fresh[:2]], axis=-1)[..., order],
        )
        if error.max() <= tolerance or len(unit) >= rule.table_limit:
            break
    dense = CubicSpline(unit, values, axis=-1)(np.linspace(0, 1, _ENTRIES)).reshape(2, -1)
    return CutoffTable(
        dense, low[row], ((_ENTRIES - 1) / (high - low))[row], (row * _ENTRIES).astype(np.int32)
    ), error + solver_error
