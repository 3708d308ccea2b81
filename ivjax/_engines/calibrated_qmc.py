"""Quasi-Monte Carlo for tests that are calibrated afresh for each T.

Power is E_T[P(reject | T)]. Finding the critical region at one T is the expensive step, so each is used many times:

- A block is a shifted net of T. Its draws of S form a second net, of which each T takes one run.
- Cells whose means of T are close form a group (`neighbours`). T is drawn about the group's centre, and each cell
  weights it by its own density over the centre's. A block gives the weighted rejection rate and the mean weight, and
  `QmcJob` takes the ratio of their totals.
- A similar test and its SU form share their draws, and the first evaluation of their score.

Groups are handed to the compiled program in tiles of a fixed number, so that no design needs a program of its own.
T and the turn of the directions are a few numbers that all groups share, so the host draws them and spares the program.
The constants that shape the draws are part of what a checkpoint means.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics import nets, quadrature
from .._numerics.errors import ConvergenceError
from .._regions.calibration.calibrated import CalibratedRule
from .._regions.calibration.conditional_tests import AlongRays, ConditionalTests, OnDraws, Verdicts
from .._regions.calibration.directions import reflected
from .._regions.calibration.null_draws import Calibration, FreshCalibration
from .._regions.calibration.ray_conditions import FAILED_RESIDUAL
from .._regions.interfaces import QuadraticScore
from .._regions.rules import VectorRule
from .._runtime import compiler, devices, host_random
from .._runtime.arrays import Array, cast, map_by_row, pytree, take
from .._runtime.warm_up import compiled_meanwhile
from . import neighbours, ray_accuracy
from .counting import leverage
from .qmc import Estimates, QmcJob, Sampling
from .vector_simulation import not_calibrated, typical_t

# Draws.
FEWEST_BLOCKS = 16  # Their spread then gives the error to within a fifth. More would leave the nets too short.
_TYPICAL_SPREAD = 0.03  # The error of power times the root of the draws of T. It only guides the length of a block.
_DEFAULT_DRAWS = 512  # Of T, for an error of about 0.001.
_LARGEST_BLOCK = 512  # The nets always hold this many runs, so that blocks of every length share a program.
# Draws of S for each T and cell. Scoring them costs a fraction of the calibration, which takes a few evaluations on
# some hundreds of rays, or one on 16,384 null draws. More would add little, as the error from T then dominates.
_S_ON_RAYS = 128
_S_ON_DRAWS = 1024
# A score's nodes are placed and checked at each group's centre and at this many draws of T about it: enough to show
# how far T moves the integrand's peak, and few enough for the host.
_NODE_CHECKS = 5

# The pilot that measures the noise in the directions solves at this many groups, draws of T in each, and turns at each
# T. That gives a variance to about 40%, which will do for choosing a power of two, at the cost of two default blocks.
_PILOT_GROUPS = 4
_PILOT_DRAWS = 4
_PILOT_TURNS = 4
_LAST_BLOCK = 2**32 - 1  # The pilot's blocks count down from here, so that it shares no draw with the job.

# Layout, which moves no result.
_GROUPS_PER_TILE = 16  # Most designs need one or two tiles, and a tile's scores stay small to copy.
_BATCH = 32  # Draws of T in a call on a CPU: a default block, and some milliseconds, which hides the call's cost.
_BATCHES_PER_CHUNK = 64  # Between chances to show progress and to save, a second or so.
_ELEMENTS_IN_CACHE = 2**15  # 256 kB in float64, which a core's own cache holds.


class _Draw(NamedTuple):
    """What the program needs for one T."""

    t: Array  # k x p
    s_shift: Array  # The digital shift that takes the first run of the net of S to this T's own.
    turn: Any


@pytree
class _Tile:
    """The tests and the groups that one call of the program can reach."""

    tests: ConditionalTests
    parameters: Any  # The score's. They have a leading axis of groups, or of length one if all share them.
    s_means: Array  # groups x places x k
    s_points: Array  # The first run of the net of S.

    def __call__(self, row: tuple[Array, _Draw]) -> Verdicts:
        """The verdicts at a few draws of T, for one of the tile's groups."""
        group, draws = row
        parameters = map_by_row(lambda leaf: leaf[group if len(leaf) > 1 else 0], self.parameters)
        s_means = self.s_means[group]

        def at(draw: _Draw) -> Verdicts:
            s_noise = nets.polar(nets.normals(self.s_points ^ draw.s_shift[:, None], s_means.dtype)).T
            return self.tests(parameters, draw.t, s_means, s_noise, draw.turn)

        return devices.in_groups(at, draws, len(draws.t))

    @compiler.side_by_side
    def along_rays(self, row: tuple[Array, _Draw]) -> Verdicts:
        """The same, marked for batches to run side by side. Rays call no LAPACK, which other tests may."""
        return self(row)


@dataclasses.dataclass(frozen=True)
class _Sampler:
    """Draws T on the host, and has the tiles decide at it."""

    groups: neighbours.Groups
    tiles: list[_Tile]
    t_net: nets.Net
    s_net: nets.Net
    seed: int
    width: int  # Draws of T in a row of the program.

    def draws(self, groups: np.ndarray, blocks: np.ndarray, points: np.ndarray, turns: np.ndarray) -> _Draw:
        """For each group, and each triple of a block, a point of its net and the number of a random turn."""
        centres = self.groups.centres[groups]
        tile = self.tiles[0]
        k, p = centres.shape[1:]
        dtype = tile.s_means.dtype
        keys = host_random.fold_in(host_random.key(self.seed), blocks)
        s_shift, t_shift = np.split(host_random.bits(keys, (k + 1) * (p + 1)), [k + 1], axis=1)
        t_bits = self.t_net.first_run.T ^ self.t_net.flips[points] ^ t_shift
        noise = nets.polar(nets.normals(t_bits.T, np.dtype(float)).reshape(k + 1, p, -1))
        # The net's best dimension goes along the mean of T, where it sets the strength that the test sees.
        noise = np.stack([reflected(noise[:, j].T, centres[..., j]) for j in range(p)], axis=-1)
        shared = self.s_net.flips[points] ^ s_shift, tile.tests.turns(host_random.fold_in(keys, turns), dtype)
        for_all = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(groups), *leaf.shape)), shared)
        return _Draw(centres[:, None] + noise, *for_all)

    def rows(self, groups: np.ndarray, draws: _Draw) -> tuple[np.ndarray, _Draw]:
        """The program's rows. Each group's last one is filled up with its last draw."""
        count = draws.t.shape[1]
        by_row = np.minimum(np.arange(math.ceil(count / self.width) * self.width), count - 1).reshape(-1, self.width)
        draws = cast(draws, self.tiles[0].s_means.dtype)
        draws = jax.tree.map(lambda leaf: leaf[:, by_row].reshape(-1, self.width, *leaf.shape[2:]), draws)
        return np.repeat(groups % _GROUPS_PER_TILE, len(by_row)).astype(np.uint32), draws

    def verdicts(self, groups: np.ndarray, draws: _Draw) -> Verdicts:
        """With leading axes of groups and draws. The groups must lie in one tile."""
        tile = self.tiles[groups[0] // _GROUPS_PER_TILE]
        count = draws.t.shape[1]
        rows = self.rows(groups, draws)
        run = functools.partial(devices.map_rows, batch=_BATCH // self.width, devices=devices.current())
        on_rays = isinstance(tile.tests, AlongRays)
        found = run(_Tile.along_rays, tile, rows) if on_rays else run(_Tile.__call__, tile, rows)
        return jax.tree.map(lambda leaf: leaf.reshape(len(groups), -1, *leaf.shape[2:])[:, :count], found)

    def one_draw(self) -> tuple[np.ndarray, _Draw]:
        """The first group and one draw for it, which are enough to size or compile the program."""
        first = np.zeros(1, int)
        return first, self.draws(groups=first, blocks=first, points=first, turns=first)

    @functools.cached_property
    def draws_per_call(self) -> int:
        """On the present devices."""
        rows = self.rows(*self.one_draw())
        load = devices.layout(_Tile.__call__, self.tiles[0], rows, _BATCH // self.width, 1, devices.current())
        return load.size * self.width


def _groups_by_tile(groups: neighbours.Groups) -> np.ndarray:
    """The last tile repeats its last group, so that all have one shape."""
    count = len(groups.cells)
    padded = np.arange(math.ceil(count / _GROUPS_PER_TILE) * _GROUPS_PER_TILE)
    return np.minimum(padded, count - 1).reshape(-1, _GROUPS_PER_TILE)


def _width(rays: int, nodes: int) -> int:
    """Draws of T at a time. Several spread the cost of the solver's many short loops, until they spill from the cache.

    Eight still gain where only half of them fit.
    """
    fitting = _ELEMENTS_IN_CACHE // (rays * nodes)
    return 8 if fitting >= 4 else 2 if fitting else 1


def _pilot_variance(sampler: _Sampler) -> float:
    """How far the size at one T varies with the turn of the directions, at the worst of a few groups."""
    draw, turns = np.divmod(np.arange(_PILOT_DRAWS * _PILOT_TURNS), _PILOT_TURNS)
    variances = []
    for group in np.unique(np.linspace(0, len(sampler.groups.cells) - 1, _PILOT_GROUPS).astype(int))[:, None]:
        probes = sampler.verdicts(group, sampler.draws(group, _LAST_BLOCK - draw, np.zeros_like(draw), turns)).probe
        variances.append(ray_accuracy.size_variance(jax.tree.map(lambda leaf: leaf.reshape(_PILOT_DRAWS, -1), probes)))
    return float(np.nan_to_num(max(variances)))  # The job itself reports a score that gives NaN.


class _Plan(NamedTuple):
    sampler: _Sampler
    size_bias: np.ndarray  # Of each test, from the noise in the directions.


class CalibratedQmcJob(QmcJob):
    """Several rules may be given if they differ only in whether they are strongly unbiased."""

    def __init__(self, rules: Mapping[str, VectorRule], means: np.ndarray, sampling: Sampling) -> None:
        block, blocks = sampling.blocks(_DEFAULT_DRAWS, _TYPICAL_SPREAD, FEWEST_BLOCKS, _LARGEST_BLOCK)
        super().__init__(tuple(rules), len(means), block, blocks, trials_per_draw=_S_ON_RAYS)
        self._rule = next(iter(rules.values()))
        self._unbiased = tuple(isinstance(rule, CalibratedRule) and rule.strongly_unbiased for rule in rules.values())
        self._means = means
        self._alpha = sampling.alpha
        self._seed = sampling.seed
        self._dtype = sampling.dtype

    @functools.cached_property
    def _groups(self) -> neighbours.Groups:
        t_means = self._means[..., 1:]
        # An envelope has another test in each cell, so its cells can share no calibration.
        return neighbours.alone(t_means) if self._rule.members > 1 else neighbours.grouped(t_means)

    @functools.cached_property
    def _plan(self) -> _Plan:
        """The set-up, which waits until every check has passed."""
        if (sampler := self._unrefined_on_rays) is None:
            return _Plan(self._on_draws(), np.zeros(1))
        return self._refined(sampler) if any(self._unbiased) else _Plan(sampler, np.zeros(len(self.curves)))

    def _on_draws(self) -> _Sampler:
        rule = self._rule
        groups = self._groups
        decide, parameters = rule.decider(self._alpha, self._seed, typical_t(self._means))
        decide = FreshCalibration.of(decide) if isinstance(decide, Calibration) else decide
        by_tile = [take(parameters, index) if rule.members > 1 else parameters for index in _groups_by_tile(groups)]
        return self._sampler(OnDraws(decide), by_tile, _S_ON_DRAWS)

    @functools.cached_property
    def _unrefined_on_rays(self) -> _Sampler | None:
        """With the score factored at each group's centre, before any pilot. None if rays do not serve this rule."""
        rule = self._rule
        groups = self._groups
        k = self._means.shape[1]
        if not (isinstance(rule, CalibratedRule) and rule.has_rays(self._alpha)):
            return None
        steps = np.vstack([np.zeros(k), quadrature.sobol_normals(8, k, 1)[:_NODE_CHECKS]])
        assert isinstance(rule.score, QuadraticScore)
        scores = rule.score.near(groups.centres.mT + steps)
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *scores)
        by_tile = [take(stacked, index) for index in _groups_by_tile(groups)]
        tests = self._along_rays(refinement=1)
        width = _width(rays=2 * len(tests.rules[0].units), nodes=len(scores[0].drift))
        return self._sampler(tests, by_tile, _S_ON_RAYS, width)

    def _along_rays(self, refinement: int) -> AlongRays:
        k = self._means.shape[1]
        alpha = self._alpha
        tests = ray_accuracy.tests_along_rays(k, alpha, self._unbiased, self.block, self._dtype, self._seed, refinement)
        assert isinstance(self._rule, CalibratedRule)
        return dataclasses.replace(tests, level_profile=self._rule.level_profile(alpha))

    def _refined(self, sampler: _Sampler) -> _Plan:
        """For an SU test, a pilot chooses the number of directions."""
        variance = _pilot_variance(sampler)
        refinement = ray_accuracy.needed_refinement(variance, self._alpha, self.block)
        tests = cast(self._along_rays(refinement), self._dtype)
        bias = np.array(self._unbiased) * ray_accuracy.size_bias(variance, self._alpha, refinement)
        tiles = [dataclasses.replace(tile, tests=tests) for tile in sampler.tiles]
        return _Plan(dataclasses.replace(sampler, tiles=tiles), bias)

    def _sampler(self, tests: ConditionalTests, by_tile: list[Any], s_draws: int, width: int = 1) -> _Sampler:
        """With a tile for each entry of `by_tile`, which holds the score's parameters."""
        groups = self._groups
        k, p = groups.centres.shape[1:]
        t_net = nets.net((k + 1) * p, 1, _LARGEST_BLOCK)
        s_net = nets.net(k + 1, s_draws, _LARGEST_BLOCK)
        tiles = [
            _Tile(tests, parameters, self._means[groups.cells[index], :, 0], s_net.first_run)
            for index, parameters in zip(_groups_by_tile(groups), by_tile, strict=True)
        ]
        return _Sampler(groups, cast(tiles, self._dtype), t_net, s_net, self._seed, width)

    def compiling_meanwhile(self) -> contextlib.AbstractContextManager[None]:
        """Only along rays: a program on draws would wait for the lock that the running job may hold."""
        if (sampler := self._unrefined_on_rays) is None:
            return contextlib.nullcontext()
        return compiled_meanwhile(lambda: sampler.verdicts(*sampler.one_draw()), sampler.tiles[0])

    @property
    def chunk(self) -> int:
        sampler = self._plan.sampler
        return max(_BATCHES_PER_CHUNK * sampler.draws_per_call // (self.block * len(sampler.groups.cells)), 1)

    def _at_each_t(self, groups: np.ndarray, draws: _Draw) -> Estimates:
        """For groups of one tile. The results broadcast to groups x draws x curves x places."""
        sampler = self._plan.sampler
        verdicts = sampler.verdicts(groups, draws)
        self._require_calibrated(verdicts.residual.reshape(-1, len(self.curves)))
        centres = sampler.groups.centres[groups, None]
        offsets = self._means[sampler.groups.cells[groups], :, 1:] - centres
        # The normal density about each cell's mean of T, over that about the centre.
        log_weights = np.einsum("gdkp,gckp->gdc", draws.t - centres, offsets) - (offsets**2).sum((2, 3))[:, None] / 2
        weights = np.exp(log_weights)[:, :, None]
        s_draws = sampler.s_net.first_run.shape[1]
        return Estimates(verdicts.rejections * weights / s_draws, weights, verdicts.residual[..., None])

    def estimates(self, blocks: np.ndarray, cells: np.ndarray) -> Estimates:
        groups = self._plan.sampler.groups
        group_count, places = groups.cells.shape
        by_group = np.zeros((len(Estimates._fields), group_count, len(blocks), len(self.curves), places))
        needed = np.flatnonzero(cells[groups.cells].any(axis=1))
        block, point = np.divmod(np.arange(len(blocks) * self.block), self.block)
        for tile in np.unique(needed // _GROUPS_PER_TILE):
            own = needed[needed // _GROUPS_PER_TILE == tile]
            each_t = self._at_each_t(own, self._plan.sampler.draws(own, blocks[block], point, turns=point))
            shape = (len(each_t), len(own), len(blocks), self.block, len(self.curves), places)
            by_group[:, own] = np.reshape(np.broadcast_arrays(*each_t), shape).mean(axis=3)
        group, place = groups.places()
        by_cell = by_group[:, group, :, :, place]  # Indexing puts the cells first.
        return Estimates(*np.moveaxis(by_cell, 0, -1))

    def _require_calibrated(self, residuals: Array) -> None:
        """A rare T may miss its conditions, and counts in the error. Their mean may not, and none may be NaN."""
        limit = FAILED_RESIDUAL * self._alpha
        for name, residual in zip(self.curves, residuals.T, strict=True):
            if not residual.mean() < limit:
                raise ConvergenceError(
                    f"the {name} test could not be calibrated for {np.sum(~(residual < limit))} draws of T in "
                    f"{self._dtype}; {not_calibrated(self._dtype)}"
                )

    def finish(self, total: np.ndarray) -> np.ndarray:
        self.remarks = {self.curves[0]: self._rule.remarks(self._alpha)}
        return super().finish(total)

    def other_error(self, power: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """What an error in the size, from the solver and from the directions, does to power."""
        return leverage(power, self._alpha) * (residual + self._plan.size_bias[:, None])
