"""Conditional null rejection rates from draws: relaxed ones to search on, and counted ones to report."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtri

from ..._engines.simulation import BLOCK
from ..._model import draws as sampling
from ..._numerics import chi, roots
from ..._regions.convex.rules import ConvexRule
from ..._regions.interfaces import Statistic
from ..._regions.least_favorable import level_table
from ..._regions.least_favorable.level_table import LevelTable
from ..._runtime import devices
from ..._runtime.arrays import Array, Numeric, take
from ..._runtime.compiler import stored

_SEARCH_DRAWS = 2**15  # They need only place the atom; the bounds come from fresh draws.
_SOFTNESS = 0.08  # The sigmoid's width, in normal quantiles: smooth across the draws, with a bias below their noise.
_ROWS_AT_A_TIME = 4096  # So that memory does not grow with the draws.
# Simulation numbers its blocks from zero, so these streams are fresh for the bounds and for each other.
_SEARCH_BLOCK = 2**31 - 1
_FIRST_COUNTED_BLOCK = 2**31


def _null_values(statistic: Statistic, tau: Array, seed: Array, block: Numeric, count: int) -> Array:
    z, rest = stored(jax.random.normal(sampling.block_key(seed, block), (2, count)))
    return stored(statistic(stored(z * z + chi.from_normal(statistic.k - 1, rest) ** 2), z, tau))


def _relaxed(shared: tuple, row: tuple) -> tuple[Array, Array, Array]:
    """With a sigmoid for the indicator, at thresholds about the critical one."""
    seed, alpha, probits = shared
    statistic, tau = row
    values = _null_values(statistic, tau, seed, _SEARCH_BLOCK, _SEARCH_DRAWS)
    inner_level = (1 + 3 * alpha) / 4
    critical, inner = (roots.upper_quantile(values, 1 / _SEARCH_DRAWS, level) for level in (alpha, inner_level))
    scale = (critical - inner) / (ndtri(inner_level) - ndtri(alpha))
    thresholds = critical - scale * (probits - ndtri(alpha))
    softness = _SOFTNESS * scale
    indicator = jax.nn.sigmoid((values - thresholds[:, None]) / softness)
    return thresholds, indicator.mean(axis=1), (indicator * (1 - indicator)).mean(axis=1) / softness


def relaxed_table(rule: ConvexRule, alpha: float, tau: np.ndarray, seed: int) -> LevelTable:
    """A smooth table for each member of the rule, whose inverse is the relaxed quantile."""
    shared = (np.uint32(seed), alpha, level_table.probit_grid(alpha, level_table.top_level(rule, alpha)))
    rows = take(rule.statistic, np.repeat(np.arange(rule.members), len(tau))), np.tile(tau, rule.members)
    found = devices.map_rows(_relaxed, shared, rows, batch=8)
    thresholds, sizes, sensitivity = (part.reshape(rule.members, len(tau), -1) for part in found)
    return level_table.assemble(thresholds, scipy.special.ndtri(np.clip(sizes, 1e-12, 1 - 1e-9)), sensitivity)


def _count(shared: tuple, row: tuple) -> Array:
    seed, tau = shared
    statistic, thresholds, block, used = row
    values = _null_values(statistic, tau[:, None], seed, block, BLOCK)
    return jnp.sum((values > thresholds[:, None]) & (jnp.arange(BLOCK) < used), axis=1)


def counted(
    rule: ConvexRule, members: np.ndarray, tau: np.ndarray, thresholds: np.ndarray, draws: int, seed: int
) -> np.ndarray:
    """By member and tau, like `thresholds`."""
    counts = np.zeros(thresholds.shape, np.int64)
    per_member = math.ceil(draws / BLOCK)
    for start in range(0, len(members) * per_member, _ROWS_AT_A_TIME):
        index, block = np.divmod(np.arange(start, min(start + _ROWS_AT_A_TIME, len(members) * per_member)), per_member)
        used = np.minimum(draws - BLOCK * block, BLOCK).astype(np.int32)
        stream = (block + _FIRST_COUNTED_BLOCK).astype(np.uint32)
        rows = take(rule.statistic, members[index]), thresholds[index], stream, used
        np.add.at(counts, index, devices.map_rows(_count, (np.uint32(seed), tau), rows, batch=1))
    return counts / draws
