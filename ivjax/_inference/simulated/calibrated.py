"""Judges for the tests whose region is found afresh for each T, and here for each data set's Sigma too.

The host builds each data set's rule, as a fit does, and a program calibrates it in every cell.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._engines.qmc import Sampling
from ..._procedures.base import Test, rule_for
from ..._procedures.weighting import gaussian_scores
from ..._procedures.weighting.gaussian_scores import Sweep
from ..._regions.calibration import directions, ray_solver
from ..._regions.calibration.calibrated import CalibratedRule
from ..._regions.calibration.conditional_tests import Turn, fitted_directions
from ..._regions.calibration.exponents import Exponents
from ..._regions.calibration.ray_conditions import FAILED_RESIDUAL, Level, Region
from ..._regions.interfaces import QuadraticScore
from ..._regions.rules import VectorRule
from ..._runtime import compiler, devices, host_random
from ..._runtime.arrays import Array, cast, is_common, joined, pytree, static, take
from .judges import Judge
from .one_pass import Batch

_MORE_NODES = (1, 4)  # Multiples of a sweep's usual number, each for the cells that those before it did not resolve.
_BATCH = 32
_ELEMENTS_IN_CACHE = 2**17


def _rules(test: Test, batch: Batch) -> Iterator[tuple[list[Any], np.ndarray, np.ndarray, np.ndarray]]:
    """For each null: the data sets' rules; and S, T and its data set's place, for each pair of those and a truth."""
    stacked = batch.symmetric[0].mT.reshape(*batch.shape[:2], -1)
    for null in batch.grid.nulls.tolist():
        if (key := ("settings", null)) not in batch.memo:
            batch.memo[key] = batch.settings(null, False)
        settings = batch.memo[key]
        both = (stacked @ np.stack([setting.transform.T for setting in settings])).reshape(-1, 2, batch.k)
        owners = np.repeat(np.arange(len(settings)), batch.shape[1])
        yield [rule_for(test, setting) for setting in settings], both[:, 0], both[:, 1], owners


def _keys(seed: int, batch: Batch) -> np.ndarray:
    """For each data set's own random turn. The data sets' keys are split from these, and so differ from them."""
    return host_random.fold_in(host_random.key(seed), batch.indices)


@pytree
class _Rays:
    rule: directions.Directions
    level: Level
    probes: Array | None  # Values of S at which to check a sweep's nodes.
    unbiased: bool = static()

    def _node_error(self, score: Exponents) -> Array:
        """Half the difference between the even nodes and the odd ones, as in `Sweep.resolved`."""
        if self.probes is None:
            return jnp.zeros_like(self.level.alpha)
        terms = score.nodes(self.probes)
        return jnp.abs(score.combined(terms[::2]) - score.combined(terms[1::2])).max() / 2

    def __call__(self, row: tuple[QuadraticScore, Array, Array, Turn]) -> tuple[Region, Array, Array, Array]:
        """The region without its radii, the score at the origin and its rise at S, and the error of its nodes."""
        score, s, t, turn = row
        local = compiler.stored(score.exponents(t))
        (rule,) = fitted_directions(local, (self.rule,), turn)[1]
        (region,) = ray_solver.solve(ray_solver.rise_along(local, rule), rule, self.level, (self.unbiased,)).regions
        rise = local(s[None])[0] - local.at_origin
        return region._replace(radii=region.excess(rise, s)), local.at_origin, rise, self._node_error(local)


@dataclasses.dataclass
class AlongRays(Judge):
    test: Test
    example: CalibratedRule
    options: Sampling

    cost = 500

    def _solve(self, scores: Any, s: np.ndarray, t: np.ndarray, turns: Turn) -> tuple:
        k = s.shape[1]
        alpha = self.options.alpha
        unbiased = self.example.strongly_unbiased
        rings = directions.ring_count(k, alpha) * (1 + unbiased)
        probes = gaussian_scores.probes(k) if isinstance(scores, Sweep) else None
        kernel = _Rays(directions.rule(k, rings, alpha, self.options.seed), Level.of(k, alpha), probes, unbiased)
        fitting = _ELEMENTS_IN_CACHE // (2 * len(kernel.rule.units) * scores.terms)
        width = 8 if fitting >= 4 else 1
        shared, rows = cast((kernel, (scores, s, t, turns)), self.options.dtype)
        return devices.map_rows(_Rays.__call__, shared, rows, batch=_BATCH, width=width, devices=devices.current())

    def _at_null(
        self, rules: list[CalibratedRule], s: np.ndarray, t: np.ndarray, owners: np.ndarray, turns: Turn
    ) -> Any:
        scores = joined([rule.score for rule in rules])
        margins = np.full(len(s), np.nan)
        for multiple in _MORE_NODES if isinstance(scores, Sweep) else (1,):
            if not len(left := np.flatnonzero(np.isnan(margins))):
                break
            own = take(scores, owners[left])
            own = dataclasses.replace(own, nodes=multiple * own.nodes) if isinstance(own, Sweep) else own
            region, at_origin, rise, node_error = self._solve(own, s[left], t[left], take(turns, owners[left]))
            is_solved = region.residual < FAILED_RESIDUAL * self.options.alpha
            margins[left] = np.where(is_solved & (node_error <= gaussian_scores.HALF_RULE_ERROR), -region.radii, np.nan)
        return margins

    def margins(self, batch: Batch) -> np.ndarray:
        turns = Turn.random(_keys(self.options.seed, batch), batch.k, self.options.dtype)
        found = [self._at_null(*problem, turns) for problem in _rules(self.test, batch)]
        return np.stack(found, axis=1).reshape(batch.shape)


@pytree
class _Decide:
    """Runs a rule's decider. Its large arrays, such as null draws, are the same for every data set."""

    shared: list[Array | None]
    structure: Any = static()

    def __call__(self, row: tuple) -> Array:
        own, s, t, key = row
        leaves = [mine if same is None else same for mine, same in zip(own, self.shared, strict=True)]
        decide, parameters = jax.tree.unflatten(self.structure, leaves)
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        rejected, succeeded = decide(parameters, s[None], t[:, None], key)
        return jnp.where(succeeded, jnp.where(rejected[0], -1, 1), jnp.nan)


@dataclasses.dataclass
class ByDecider(Judge):
    """A user's statistic of the vectors, or PI-CLC."""

    test: Test
    example: VectorRule
    options: Sampling

    cost = 2000

    def _flat(self, rule: VectorRule) -> tuple[list[Any], Any]:
        decide, parameters = rule.decider(self.options.alpha, self.options.seed, np.zeros(0))
        return jax.tree.flatten((decide, take(parameters, 0)), is_leaf=is_common)

    def _at_null(self, rules: list[VectorRule], s: np.ndarray, t: np.ndarray, owners: np.ndarray, keys: Any) -> Any:
        (first, structure), (again, _) = self._flat(self.example), self._flat(self.example)
        is_shared = [one is other for one, other in zip(first, again, strict=True)]  # They come from a cache.
        shared = [leaf if same else None for leaf, same in zip(first, is_shared, strict=True)]
        own = [
            [None if same else leaf for leaf, same in zip(self._flat(rule)[0], is_shared, strict=True)]
            for rule in rules
        ]
        kernel, rows = cast(
            (_Decide(shared, structure), (take(joined(own), owners), s, t, keys[owners])), self.options.dtype
        )
        return devices.map_rows(_Decide.__call__, kernel, rows, batch=_BATCH // 4, devices=devices.current())

    def margins(self, batch: Batch) -> np.ndarray:
        keys = _keys(self.options.seed, batch)
        found = [self._at_null(*problem, keys) for problem in _rules(self.test, batch)]
        return np.stack(found, axis=1).reshape(batch.shape).astype(float)
