"""Judges for the tests whose region is found afresh for each T, and here for each data set's Sigma too.

The host builds each data set's rule, as a fit does, and a program calibrates it in every cell.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._engines.qmc import Sampling
from ..._numerics import chi
from ..._procedures.base import Test, rule_for
from ..._procedures.weighting import gaussian_scores
from ..._procedures.weighting.gaussian_scores import Sweep
from ..._regions.calibration import directions, observations, ray_solver
from ..._regions.calibration.calibrated import CalibratedRule
from ..._regions.calibration.conditional_tests import Turn, fitted_directions
from ..._regions.calibration.exponents import Exponents, LocalScore
from ..._regions.calibration.ray_conditions import FAILED_RESIDUAL, Level
from ..._regions.rules import VectorRule
from ..._runtime import compiler, devices, host_random
from ..._runtime.arrays import TINY, Array, cast, is_common, joined, pytree, static, take
from .judges import Judge
from .one_pass import Batch

_MORE_NODES = (1, 4)  # Multiples of a sweep's usual number, each for the cells that those before it did not resolve.
# Several cells spread the cost of the solver's many short loops, until their directions times nodes leave the cache.
_CELLS_IN_A_ROW = 4
_CELLS_AT_A_TIME = 8
_ELEMENTS_IN_CACHE = 2**14
_DECISIONS_IN_A_CALL = 8


def _rules(test: Test, batch: Batch) -> Iterator[tuple[list[Any], np.ndarray, np.ndarray]]:
    """For each null: the data sets' rules, and their S and T, data sets x truths x k."""
    stacked = batch.symmetric[0].mT.reshape(*batch.shape[:2], -1)
    for null in batch.grid.nulls.tolist():
        if (key := ("settings", null)) not in batch.memo:
            batch.memo[key] = batch.settings(null, False)
        settings = batch.memo[key]
        s, t = np.split(stacked @ np.stack([setting.transform.T for setting in settings]), 2, axis=2)
        yield [rule_for(test, setting) for setting in settings], s, t


def _keys(seed: int, batch: Batch) -> np.ndarray:
    """For each data set's own random turn. The data sets' keys are split from these, and so differ from them."""
    return host_random.fold_in(host_random.key(seed), batch.indices)


class _Verdict(NamedTuple):
    room: Array  # By how much more the score could rise before the test rejects.
    rise: Array  # Of the score, from the origin to S.
    is_solved: Array


@pytree
class _Rays:
    rule: directions.Directions
    level: Level
    probes: Array | None  # Values of S at which to check a sweep's nodes.
    unbiased: bool = static()

    def _verdict(self, score: Exponents, s: Array, turn: Turn) -> _Verdict:
        score = compiler.stored(score)
        (rule,) = fitted_directions(score, (self.rule,), turn)[1]
        (region,) = ray_solver.solve(ray_solver.rise_along(score, rule), rule, self.level, (self.unbiased,)).regions
        rise = score(s[None])[0] - score.at_origin
        is_solved = region.residual < FAILED_RESIDUAL * self.level.alpha
        if self.probes is not None:  # The even nodes must agree with the odd ones, as in `Sweep.resolved`.
            terms = score.nodes(self.probes)
            difference = jnp.abs(score.combined(terms[::2]) - score.combined(terms[1::2]))
            is_solved &= difference.max() / 2 <= gaussian_scores.HALF_RULE_ERROR
        return _Verdict(region.threshold + jnp.log(jnp.maximum(1 + s @ region.tilt, TINY)) - rise, rise, is_solved)

    @compiler.side_by_side
    def with_fixed_nodes(self, row: tuple[LocalScore, Array, Array, Turn]) -> _Verdict:
        """For a few cells of one data set."""
        score, s, t, turn = row
        return jax.vmap(lambda s, t: self._verdict(score.given(t), s, turn))(s, t)

    def with_focused_nodes(self, row: tuple[Sweep, Array, Array, Turn]) -> _Verdict:
        score, s, t, turn = row
        return self._verdict(score.exponents(t), s, turn)


@dataclasses.dataclass
class AlongRays(Judge):
    """A sweep is tried with even nodes, which all cells share, and then with nodes about an unresolved cell's peak."""

    test: Test
    example: CalibratedRule
    options: Sampling

    cost = 300

    def _run(self, kernel: Callable, rows: tuple, nodes: int, cells_in_a_row: int) -> _Verdict:
        k = self.example.setting.k
        alpha = self.options.alpha
        unbiased = self.example.strongly_unbiased
        rule = directions.rule(k, directions.ring_count(k, alpha) * (1 + unbiased), alpha, self.options.seed)
        probes = gaussian_scores.probes(k) if isinstance(self.example.score, Sweep) else None
        shared, rows = cast((_Rays(rule, Level.of(k, alpha), probes, unbiased), rows), self.options.dtype)
        width = _CELLS_AT_A_TIME // cells_in_a_row if len(rule.units) * nodes <= _ELEMENTS_IN_CACHE else 1
        return devices.map_rows(kernel, shared, rows, batch=4 * width, width=width, devices=devices.current())

    def _with_fixed_nodes(self, scores: list[Any], s: np.ndarray, t: np.ndarray, turns: Turn) -> _Verdict:
        count, truths, k = s.shape
        local = joined([score.with_fixed_nodes(own.mean(axis=0)) for score, own in zip(scores, t, strict=True)])
        in_a_row = _CELLS_IN_A_ROW if truths >= _CELLS_IN_A_ROW else 1
        by_row = np.minimum(np.arange(-(-truths // in_a_row) * in_a_row), truths - 1)
        owners = np.repeat(np.arange(count), len(by_row) // in_a_row)
        rows = take(local, owners), *(each[:, by_row].reshape(-1, in_a_row, k) for each in (s, t)), take(turns, owners)
        found = self._run(_Rays.with_fixed_nodes, rows, scores[0].terms, in_a_row)
        return _Verdict(*(part.reshape(count, -1)[:, :truths].copy() for part in found))

    def _at_null(self, rules: list[Any], s: np.ndarray, t: np.ndarray, turns: Turn) -> np.ndarray:
        scores = [rule.score for rule in rules]
        room, rise, is_solved = map(np.asarray, self._with_fixed_nodes(scores, s, t, turns))
        if not isinstance(self.example.score, Sweep):
            return np.where(is_solved, room, np.nan)
        for multiple in _MORE_NODES:
            if len((left := np.nonzero(~is_solved))[0]):
                sweeps = dataclasses.replace(take(joined(scores), left[0]), nodes=multiple * scores[0].nodes)
                rows = sweeps, s[left], t[left], take(turns, left[0])
                room[left], rise[left], is_solved[left] = self._run(_Rays.with_focused_nodes, rows, sweeps.nodes, 1)
        # Far from where the null puts S, the nodes may miss a peak, which can only make the test accept.
        is_far = np.linalg.norm(s, axis=2) > observations.CHECKED_RADIUS * chi.isf(s.shape[2], 0.05)
        for cell in zip(*np.nonzero(is_far & is_solved & (room >= 0)), strict=True):
            score = scores[cell[0]]
            at_s, at_origin = (score.observe(each, t[cell][:, None]) / score.scale for each in (s[cell], 0 * s[cell]))
            room[cell] -= max(at_s - at_origin - rise[cell], 0)
        return np.where(is_solved, room, np.nan)

    def margins(self, batch: Batch) -> np.ndarray:
        turns = Turn.random(_keys(self.options.seed, batch), batch.k, self.options.dtype)
        return np.stack([self._at_null(*problem, turns) for problem in _rules(self.test, batch)], axis=2)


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

    def _at_null(self, rules: list[VectorRule], s: np.ndarray, t: np.ndarray, keys: np.ndarray) -> np.ndarray:
        first, structure = self._flat(self.example)
        again = self._flat(rules[0])[0]  # What two data sets get as the very same array comes from a cache.
        shared = [leaf if leaf is other else None for leaf, other in zip(first, again, strict=True)]

        def own(rule: VectorRule) -> list[Any]:
            return [leaf if same is None else None for leaf, same in zip(self._flat(rule)[0], shared, strict=True)]

        count, truths, k = s.shape
        owners = np.repeat(np.arange(count), truths)
        rows = take(joined(list(map(own, rules))), owners), s.reshape(-1, k), t.reshape(-1, k), keys[owners]
        inputs = cast((_Decide(shared, structure), rows), self.options.dtype)
        found = devices.map_rows(_Decide.__call__, *inputs, batch=_DECISIONS_IN_A_CALL, devices=devices.current())
        return found.reshape(count, truths)

    def margins(self, batch: Batch) -> np.ndarray:
        keys = _keys(self.options.seed, batch)
        return np.stack([self._at_null(*problem, keys) for problem in _rules(self.test, batch)], axis=2)
