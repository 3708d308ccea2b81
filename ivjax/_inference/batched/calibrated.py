"""Tests whose region is found afresh for each T, and here for each data set's Sigma too.

Each data set gets its own score, as in a fit, and a program calibrates that in every cell.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ..._engines.qmc import Sampling
from ..._model.coordinates import Covariance
from ..._model.setting import Setting
from ..._numerics import chi
from ..._procedures.base import Test, rule_for
from ..._procedures.weighting import gaussian_scores
from ..._procedures.weighting.gaussian_scores import Integrand, Recipe, Sweep
from ..._regions.calibration import directions, observations, ray_solver
from ..._regions.calibration.calibrated import CalibratedRule
from ..._regions.calibration.conditional_tests import Turn, fitted_directions
from ..._regions.calibration.exponents import Exponents
from ..._regions.calibration.ray_conditions import FAILED_RESIDUAL, Level
from ..._regions.interfaces import Decider, QuadraticScore
from ..._regions.rules import VectorRule
from ..._runtime import compiler, devices, host_random
from ..._runtime.arrays import Array, Numeric, cast, joined, pytree, static, take
from .batch import Batch, in_symmetric_basis
from .interface import BatchedTest, ByFits

_MORE_NODES = (1, 4)  # Multiples of a sweep's usual number, each for the cells that those before it did not resolve.
# Several cells spread the cost of the solver's many short loops, until their directions times nodes leave the cache.
_CELLS_AT_A_TIME = 8
_ELEMENTS_IN_CACHE = 2**14
_DECISIONS_IN_A_CALL = 8
_CELLS_IN_A_CALL = 512  # Of the programs that calibrate nothing. That hides the cost of a call.


def _rules(test: Test, batch: Batch, null: float) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The data sets' rules, and their S and T, data sets x truths x k."""
    if (key := ("settings", null)) not in batch.memo:
        batch.memo[key] = batch.settings(null, False)
    settings = batch.memo[key]
    stacked = batch.symmetric[0].mT.reshape(*batch.shape[:2], -1)
    s, t = np.split(stacked @ np.stack([setting.transform.T for setting in settings]), 2, axis=2)
    return [rule_for(test, setting) for setting in settings], s, t


@pytree
class _Sweeps:
    """A kernel that does the same for one data set, where a test has a recipe for its score."""

    recipe: Recipe
    null: Numeric
    n: Any

    def __call__(self, row: tuple[Array, Array, Array]) -> tuple[Sweep, Array, Array]:
        r, sigma = in_symmetric_basis(*row)
        covariance = Covariance(sigma, self.n)
        setting = Setting(covariance.k, 1, False, covariance.traces, self.null, covariance)  # type: ignore[arg-type]
        s, t = jnp.split(r.mT.reshape(len(r), -1) @ setting.transform.T, 2, axis=1)
        return self.recipe(setting), s, t


def _keys(seed: int, batch: Batch) -> np.ndarray:
    """For each data set's own random turn. The data sets' keys are split from these, and so differ from them."""
    return host_random.fold_in(host_random.key(seed), batch.indices)


class _Verdict(NamedTuple):
    room: Array  # By how much more the score could rise before the test rejects.
    rise: Array  # Of the score, from the origin to S.
    is_solved: Array


def _checked_radius(k: int) -> Numeric:
    return observations.CHECKED_RADIUS * chi.isf(k, 0.05)


def _rise(score: Exponents, s: Array) -> Array:
    return score(s[None])[0] - score.at_origin


def _is_resolved(score: Exponents, probes: Array) -> Array:
    """The even nodes must agree with the odd ones, as in `Sweep.resolved`."""
    terms = score.nodes(probes)
    difference = jnp.abs(score.combined(terms[::2]) - score.combined(terms[1::2]))
    return difference.max() / 2 <= gaussian_scores.HALF_RULE_ERROR


@pytree
class _Bounds:
    """Decides the LR test wherever the statistic lies outside two bounds on its critical value, which cost little.

    LR is at most Q_S, so the critical value is at most AR's. And LR / 2 is at least any node's linear part c + b'S,
    which is normal under the null, so half the critical value is at least that part's quantile.
    """

    ar_critical: Numeric
    normal_quantile: Numeric
    checked_radius: Numeric  # Beyond it a statistic may yet be raised, and so needs its true critical value.
    probes: Array
    at_a_time: int = static()

    def _verdict(self, sweep: Sweep, s: Array, t: Array) -> _Verdict:
        score = compiler.stored(sweep.with_fixed_nodes(t))
        _, slope, constant = score.nodes
        rise = _rise(score, s)
        # A node's own value is below the maximum however coarse the nodes are, and the maximum at S = 0 is zero.
        beyond = score.nodes(s[None]).max() - self.ar_critical / 2
        room = jnp.max(constant + self.normal_quantile * jnp.linalg.norm(slope, axis=1)) - score.at_origin - rise
        is_near = jnp.linalg.norm(s) <= self.checked_radius
        accepts = (room > 0) & is_near & _is_resolved(score, self.probes)
        return _Verdict(jnp.where(beyond > 0, -beyond, room), rise, (beyond > 0) | accepts)

    @compiler.side_by_side
    def __call__(self, row: tuple[Sweep, Array, Array]) -> _Verdict:
        """For all the truths of one data set."""
        return devices.in_groups(lambda cell: self._verdict(row[0], *cell), row[1:], self.at_a_time)


@pytree
class _Rays:
    """The nodes are found in the precision of the score, so that the large terms in T cancel before any is lost."""

    rule: directions.Directions
    level: Level
    probes: Array | None  # Values of S at which to check a sweep's nodes.
    unbiased: bool = static()

    def _verdict(self, score: Exponents, s: Array, turn: Turn) -> _Verdict:
        nodes = score.nodes._replace(constant=score.nodes.constant - score.nodes.constant.max())
        score = compiler.stored(jax.tree.map(lambda leaf: leaf.astype(s.dtype), Exponents(nodes, score.peak)))
        (rule,) = fitted_directions(score, (self.rule,), turn)[1]
        (region,) = ray_solver.solve(ray_solver.rise_along(score, rule), rule, self.level, (self.unbiased,)).regions
        rise = _rise(score, s)
        is_solved = region.residual < FAILED_RESIDUAL * self.level.alpha
        if self.probes is not None:
            is_solved &= _is_resolved(score, self.probes)
        plane = 1 + s @ region.tilt  # Where it is not positive the test rejects, however low the score.
        return _Verdict(jnp.where(plane > 0, region.threshold + jnp.log(plane) - rise, -1), rise, is_solved)

    @compiler.side_by_side
    def with_fixed_nodes(self, row: tuple[QuadraticScore, Array, Array, Turn]) -> _Verdict:
        score, s, t, turn = row
        return self._verdict(score.with_fixed_nodes(t), s, turn)

    @compiler.side_by_side
    def with_focused_nodes(self, row: tuple[Sweep, Array, Array, Turn]) -> _Verdict:
        score, s, t, turn = row
        return self._verdict(score.exponents(t), s, turn)


@compiler.side_by_side
def _highest(_: None, row: tuple[Sweep, Array, Array]) -> Array:
    return row[0].highest(row[1:])


def _precise_rises(sweeps: Sweep, s: np.ndarray, t: np.ndarray) -> np.ndarray:
    """As a fit finds them. A program can search for LR, which is zero at the origin, except about a sharp bend."""
    is_lr = sweeps.kind is Integrand.LR
    rises = devices.map_rows(_highest, None, (sweeps, s, t), batch=4).copy() if is_lr else np.empty(len(s))
    for row in range(len(s)):
        score = take(sweeps, row)
        if not is_lr or len(score.sharp_bends().centres):
            at_s, at_origin = (score.observe(each, t[row][:, None]) / score.scale for each in (s[row], 0 * s[row]))
            rises[row] = at_s - at_origin
    return rises


@dataclasses.dataclass
class AlongRays(BatchedTest):
    """A sweep is tried with even nodes, and then with nodes about an unresolved cell's peak."""

    test: Test
    example: CalibratedRule
    options: Sampling

    def __post_init__(self) -> None:
        self._recipe = self.test._recipe(self.example.setting)
        self._has_bounds = self._recipe is not None and self._recipe.kind is Integrand.LR
        self.cost = 100 if self._has_bounds else 300

    def _scores(self, batch: Batch, null: float) -> tuple[Any, np.ndarray, np.ndarray]:
        """With a leading axis of data sets, and their S and T."""
        if self._recipe is None:
            rules, s, t = _rules(self.test, batch, null)
            return joined([rule.score for rule in rules]), s, t
        kernel = _Sweeps(cast(self._recipe, np.dtype(float)), np.float64(null), batch.n)
        rows = batch.r, batch.sigma, batch.triangle
        return devices.map_rows(_Sweeps.__call__, kernel, rows, batch=_data_sets_in_a_call(batch))

    def _within_bounds(self, batch: Batch, *rows: Any) -> _Verdict:
        if not self._has_bounds:
            room, rise = np.zeros((2, *batch.shape[:2]))
            return _Verdict(room, rise, np.zeros(batch.shape[:2], bool))
        alpha = self.options.alpha
        probes = gaussian_scores.probes(batch.k)
        with devices.using(devices.precise()):
            at_a_time = devices.inner_width(1, gaussian_scores.EVEN_NODES * len(probes))
        quantiles = scipy.special.chdtri(batch.k, alpha), -scipy.special.ndtri(alpha)
        kernel = _Bounds(*quantiles, _checked_radius(batch.k), probes, at_a_time)
        found = devices.map_rows(_Bounds.__call__, kernel, rows, batch=_data_sets_in_a_call(batch))
        return _Verdict(*map(np.array, found))

    def _run(self, kernel: Callable, score: Any, s: np.ndarray, t: np.ndarray, turns: Turn) -> _Verdict:
        k = self.example.setting.k
        alpha = self.options.alpha
        unbiased = self.example.strongly_unbiased
        rule = directions.rule(k, directions.ring_count(k, alpha) * (1 + unbiased), alpha, self.options.seed)
        probes = gaussian_scores.probes(k) if isinstance(score, Sweep) else None
        shared, s = cast((_Rays(rule, Level.of(k, alpha), probes, unbiased), s), self.options.dtype)
        width = _CELLS_AT_A_TIME if len(rule.units) * score.terms <= _ELEMENTS_IN_CACHE else 1
        return devices.map_rows(kernel, shared, (score, s, t, turns), batch=4 * width, width=width)

    def _at_null(self, batch: Batch, null: float, turns: Turn) -> np.ndarray:
        scores, s, t = self._scores(batch, null)
        room, rise, is_solved = self._within_bounds(batch, scores, s, t)

        def unsolved(scores: Any) -> tuple:
            left = np.nonzero(~is_solved)
            return take(scores, left[0]), s[left], t[left], take(turns, left[0])

        if (left := ~is_solved).any():
            room[left], rise[left], is_solved[left] = self._run(_Rays.with_fixed_nodes, *unsolved(scores))
        if not isinstance(scores, Sweep):
            return np.where(is_solved, room, np.nan)
        for multiple in _MORE_NODES:
            if (left := ~is_solved).any():
                finer = dataclasses.replace(scores, nodes=multiple * scores.nodes)
                room[left], rise[left], is_solved[left] = self._run(_Rays.with_focused_nodes, *unsolved(finer))
        # Far from where the null puts S, the nodes may miss a peak, which can only make the test accept.
        is_far = np.linalg.norm(s, axis=2) > _checked_radius(batch.k)
        if (left := is_far & is_solved & (room >= 0)).any():
            room[left] -= np.maximum(
                _precise_rises(take(scores, np.nonzero(left)[0]), s[left], t[left]) - rise[left], 0
            )
        return np.where(is_solved, room, np.nan)

    def margins(self, batch: Batch) -> np.ndarray:
        turns = Turn.random(_keys(self.options.seed, batch), batch.k, self.options.dtype)
        return np.stack([self._at_null(batch, null, turns) for null in batch.grid.nulls.tolist()], axis=2)


def _data_sets_in_a_call(batch: Batch) -> int:
    return int(np.clip(_CELLS_IN_A_CALL // batch.shape[1], 1, 32))


@pytree
class _Decide:
    """Runs a rule's decider, with the fields that are the same for every data set put back in it."""

    fixed: dict[str, Any]

    def __call__(self, row: tuple) -> Array:
        (decide, parameters), s, t, key = row
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        rejected, succeeded = dataclasses.replace(decide, **self.fixed)(parameters, s[None], t[:, None], key)
        return jnp.where(succeeded, jnp.where(rejected[0], -1, 1), jnp.nan)


@dataclasses.dataclass
class ByDecider(BatchedTest):
    """A user's statistic, CW or PI-CLC."""

    test: Test
    options: Sampling

    cost = 2000

    def _decider(self, rule: VectorRule) -> tuple[dict[str, Any], tuple[Decider, Any]]:
        """Its fixed fields, and all the rest."""
        decide: Any
        decide, parameters = rule.decider(self.options.alpha, self.options.seed, np.zeros(0))
        fixed = {name: getattr(decide, name) for name in decide.fixed_fields}
        return fixed, (dataclasses.replace(decide, **dict.fromkeys(fixed)), take(parameters, 0))

    def _at_null(self, rules: list[VectorRule], s: np.ndarray, t: np.ndarray, keys: np.ndarray) -> np.ndarray:
        fixed, own = zip(*map(self._decider, rules), strict=True)
        count, truths, k = s.shape
        owners = np.repeat(np.arange(count), truths)
        rows = take(joined(own), owners), s.reshape(-1, k), t.reshape(-1, k), keys[owners]
        inputs = cast((_Decide(fixed[0]), rows), self.options.dtype)
        found = devices.map_rows(_Decide.__call__, *inputs, batch=_DECISIONS_IN_A_CALL, devices=devices.current())
        return found.reshape(count, truths)

    def margins(self, batch: Batch) -> np.ndarray:
        keys = _keys(self.options.seed, batch)
        nulls = batch.grid.nulls.tolist()
        return np.stack([self._at_null(*_rules(self.test, batch, null), keys) for null in nulls], axis=2)


def of_vectors(test: Test, example: VectorRule, options: Sampling) -> BatchedTest:
    """`example` is the test's rule on any one data set."""
    example.require_data()
    if isinstance(example, CalibratedRule) and isinstance(example.score, QuadraticScore):
        return AlongRays(test, example, options) if example.has_rays(options.alpha) else ByFits()
    return ByDecider(test, options)
