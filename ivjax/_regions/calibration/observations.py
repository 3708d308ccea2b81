"""A calibrated test on data: the p-value, with its standard error, and the margin by which a level is accepted.

A similar test's p-value is the null probability, given T, of a score above the observed one. An SU test's region tilts
differently at each level, so its p-value is the level at which the observed S lies on the boundary. That is the root
of the margin, which is not negative exactly where the test accepts.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import chi
from ..._numerics.errors import ConvergenceError
from ..._runtime import compiler, devices, host_random
from ..._runtime.arrays import Array, Numeric, with_member_axis
from ..convex.rules import invert_levels
from ..interfaces import QuadraticScore, Score
from . import directions, ray_solver
from .conditional_tests import Turn, fitted_directions
from .exponents import Exponents
from .null_draws import Calibration
from .ray_conditions import FAILED_RESIDUAL, Level, RiseAlongRays

SMALLEST_P = 1e-6  # The null draws reach no further, and a smaller p-value is reported as this.
LARGEST_P = 0.95  # Above this level, an SU test accepts too few null draws to fix its plane.
_P_TOLERANCE = 1e-4  # Of the search for an SU p-value: a tenth of the least error that one is given.
_USUAL_LEVELS = 0.01, 0.5  # Conclusions rest on these, so a failure to solve at one of them is an error.
_NEARBY_LEVEL = 0.9  # As a share of p: far enough for a difference of margins to stand out from the solver's residual.

# On draws. The data's score comes from the nodes that scored the null draws, so that their errors cancel, unless it is
# off by more than this. Those nodes are ten times as accurate where the null puts S, so the data then lie far out.
_MISSED_ON_DRAWS = 0.02

# On rays.
_MAX_LEVEL_ON_RAYS = 0.5  # Above this level a region is too thin for rays, or may not hold the origin.
_REPLICATES = 8  # Independent rules, whose spread gives the error to about a quarter of itself.
_FEWEST_RINGS = 24  # So that even the coarsest replicate, with 7 fewer, has more than power takes at most k.
_DRAWS_PER_RING = 256  # Times k - 1. The directions of a replicate then number draws / 128, whatever k.
_FEWEST_NODES = 32  # Most scores need no more, so most data sets and null values share one program.
# The nodes were checked out to about this multiple of AR's radius at 5%. Beyond it the data's score is computed afresh,
# and replaces theirs if it differs by more than a few times their error of 0.004.
CHECKED_RADIUS = 1.3
_MISSED_ON_RAYS = 0.01
_NODE_ERROR_IN_P = 1e-3  # What the nodes leave in the score moves p by about this share of itself.
_ROUNDING = 1e-9  # A rise this small may be rounding error on none.
_TAIL_CUT = 1e-5 * SMALLEST_P  # The null probability beyond the longest ray, negligible beside any p-value.

_UNDEFINED = "the statistic is not defined here: it gives NaN, or sigma is close to singular"


class Observation(abc.ABC):
    """One observed (S, T), and the null distribution of the score at that T."""

    @property
    @abc.abstractmethod
    def statistic(self) -> float: ...

    @abc.abstractmethod
    def tail(self) -> tuple[float, float]:
        """The similar test's p-value and its error."""

    @abc.abstractmethod
    def solved_margin(self, alpha: float) -> float | None:
        """The SU test's margin, or None if its conditions were not met."""

    @abc.abstractmethod
    def unbiased_error(self, p: float) -> float:
        """The standard error of an SU p-value."""

    def similar_margin(self, alpha: float) -> float:
        return self.tail()[0] - alpha

    def unbiased_margin(self, alpha: float, unsolved: list[float] | None = None) -> float:
        """Given a list, an extreme level that was not solved is noted in it and accepts, which can only raise p."""
        if (margin := self.solved_margin(alpha)) is not None:
            return margin
        if unsolved is None or _USUAL_LEVELS[0] <= alpha <= _USUAL_LEVELS[1]:
            raise ConvergenceError(f"the SU conditions were not met at level {alpha:.3g}; pass a larger draws=")
        unsolved.append(alpha)
        return 1.0

    def unbiased_p_value(self) -> tuple[float, float]:
        """The root of the margin, and its error. If it is only an upper bound, the error is p itself."""
        unsolved: list[float] = []

        def margins(alphas: np.ndarray, _: np.ndarray) -> np.ndarray:
            return np.reshape([self.unbiased_margin(alpha, unsolved) for alpha in alphas.flat], alphas.shape)

        p = float(invert_levels(margins, 1, SMALLEST_P, LARGEST_P, _P_TOLERANCE)[0])
        bounded = p <= SMALLEST_P or any(_NEARBY_LEVEL * p < level <= p for level in unsolved)
        return p, p if bounded else max(self.unbiased_error(p), SMALLEST_P)


def _null_values(calibration: Calibration, row: tuple[Score, Array, Array]) -> tuple[Array, Array, Array]:
    """The null draws for this T, their scores, and the data's."""
    score, s, t = row
    null_s = calibration.draws(t)
    null_values, values = calibration.scores(score.given(t)[0], null_s, s[None])
    return null_s, null_values, values[0]


def _margin_on_draws(shared: tuple, alpha: Array) -> tuple[Array, Array]:
    """arcsinh keeps the excess's sign and tames its size, for the root finder."""
    calibration, null_s, null_values, s, value = shared
    excess, succeeded = calibration.excess(alpha, null_s, null_values, s[None], value[None])
    return -jnp.arcsinh(excess[0]), succeeded


class ObservedOnDraws(Observation):
    """From the scores of one set of null draws, which serve every level."""

    def __init__(self, calibration: Calibration, score: Score, s: np.ndarray, t: np.ndarray) -> None:
        found = devices.map_rows(_null_values, calibration, with_member_axis((score, s, t)), batch=1)
        null_s, self._null_values, self._value = (part[0] for part in found)
        precise = score.observe(s, t)
        self._statistic = float(self._value if precise is None else precise)
        if abs(self._statistic - self._value) > _MISSED_ON_DRAWS:
            self._value = np.float64(self._statistic)
        if np.isnan(self._null_values).any() or np.isnan(self._value):
            raise ConvergenceError(_UNDEFINED)
        self._weights = calibration.null.weights
        self._shared = (calibration, null_s, self._null_values, s, self._value)

    @property
    def statistic(self) -> float:
        return self._statistic

    def tail(self) -> tuple[float, float]:
        p = float(np.clip(self._weights[self._null_values >= self._value].sum() / self._weights.sum(), SMALLEST_P, 1))
        return p, p if p <= SMALLEST_P else max(self.unbiased_error(p), SMALLEST_P)

    def solved_margin(self, alpha: float) -> float | None:
        margins, succeeded = devices.map_rows(_margin_on_draws, self._shared, np.array([alpha]), batch=1)
        return float(margins[0]) if succeeded[0] else None

    def unbiased_error(self, p: float) -> float:
        """That of independent antithetic pairs, which Sobol points only improve on.

        The variance of a weighted tail is about the sum of its squared weights, and the pairs at worst double it.
        """
        ordered = self._weights[np.argsort(-self._null_values)]
        beyond = ordered[: 1 + np.searchsorted(np.cumsum(ordered), p)]
        return math.sqrt(2 * min(np.sum(beyond**2), 2 * p / len(ordered)) * (1 - p))


class _RayProblem(NamedTuple):
    score: Exponents
    level: Level
    observed_rise: Numeric
    s: Array


class _Replicate(NamedTuple):
    rule: directions.Directions
    turn: Turn


def _turned(problem: _RayProblem, replicate: _Replicate) -> tuple[RiseAlongRays, directions.Directions]:
    (rule,) = fitted_directions(problem.score, (replicate.rule,), replicate.turn)[1]
    return ray_solver.rise_along(problem.score, rule), rule


@compiler.side_by_side
def _tail_on_rays(problem: _RayProblem, replicate: _Replicate) -> tuple[Array, Array]:
    """The similar test's p-value, and the solver's residual."""
    return ray_solver.tail(*_turned(problem, replicate), problem.level, problem.observed_rise)


@compiler.side_by_side
def _excess_on_rays(problem: _RayProblem, replicate: _Replicate) -> tuple[Array, Array]:
    """How far the data lie outside the SU region, and the solver's residual."""
    (region,) = ray_solver.solve(*_turned(problem, replicate), problem.level, unbiased=(True,)).regions
    return region.excess(problem.observed_rise, problem.s), region.residual


@functools.lru_cache(maxsize=8)
def _replicates(k: int, draws: int, seed: int) -> _Replicate:
    """Rules with different rings as well as frames, so that their spread shows the error of both."""
    rings = max(draws // (_DRAWS_PER_RING * max(k - 1, 1)), _FEWEST_RINGS)
    rules = [directions.rule(k, rings - j, SMALLEST_P, (seed, j), padded_rings=rings) for j in range(_REPLICATES)]
    keys = host_random.fold_in(host_random.key(seed), np.arange(_REPLICATES))
    return _Replicate(jax.tree.map(lambda *leaves: np.stack(leaves), *rules), Turn.random(keys, k, np.dtype(float)))


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values)))


class ObservedOnRays(Observation):
    """Averages over independent rules of directions. `on_draws` takes over wherever rays do not serve."""

    def __init__(
        self,
        score: QuadraticScore,
        s: np.ndarray,
        t: np.ndarray,
        seed: int,
        draws: int,
        on_draws: Callable[[], Observation],
    ) -> None:
        self._score = score
        self._s = s
        self._t = t
        self._on_draws = on_draws
        self._local = score.near(t.T[None], _FEWEST_NODES)[0].given(t[:, 0])
        self._value = value = float(self._local(s[None])[0])
        far = np.linalg.norm(s) > CHECKED_RADIUS * chi.isf(len(s), 0.05)
        if far and abs(self.statistic / score.scale - value) > _MISSED_ON_RAYS:
            value = self.statistic / score.scale
        self._rise = value - float(self._local.at_origin)
        if math.isnan(self._rise):
            raise ConvergenceError(_UNDEFINED)
        self._replicates = _replicates(len(s), draws, seed)

    @functools.cached_property
    def statistic(self) -> float:
        precise = self._score.resolved(self._t[None]).observe(self._s, self._t)
        return self._value if precise is None else precise

    def _run(self, kernel: Callable, level: Level) -> Array:
        problem = _RayProblem(self._local, level, self._rise, self._s)
        return devices.map_rows(kernel, problem, self._replicates, batch=_REPLICATES // 2)  # Two cores can share it.

    @functools.cached_property
    def _tails(self) -> np.ndarray | None:
        """The similar p-value by each rule, or None if the radii did not settle."""
        if self._rise <= _ROUNDING:  # The convex region leaves out the origin, so it holds at most half.
            return np.full(2, _MAX_LEVEL_ON_RAYS)
        k = len(self._s)  # The level only sets where the search starts.
        tails, residuals = self._run(_tail_on_rays, Level.of(k, 0.05)._replace(max_radius=chi.isf(k, _TAIL_CUT)))
        if np.isnan(tails).any():
            raise ConvergenceError(_UNDEFINED)
        return tails if residuals.mean() < FAILED_RESIDUAL * max(tails.mean(), SMALLEST_P) else None

    def tail(self) -> tuple[float, float]:
        if self._tails is None:
            return self._on_draws().tail()
        if (p := float(self._tails.mean())) >= _MAX_LEVEL_ON_RAYS:
            p, error = self._on_draws().tail()
            return max(p, _MAX_LEVEL_ON_RAYS), error
        return max(p, SMALLEST_P), max(math.hypot(_standard_error(self._tails), _NODE_ERROR_IN_P * p), SMALLEST_P)

    def similar_margin(self, alpha: float) -> float:
        if alpha >= _MAX_LEVEL_ON_RAYS or self._tails is None:
            return super().similar_margin(alpha)
        return min(float(self._tails.mean()), _MAX_LEVEL_ON_RAYS) - alpha

    def _margins(self, alpha: float) -> np.ndarray | None:
        """The SU test's margin by each rule, or None if some rule's conditions were not met."""
        excess, residual = self._run(_excess_on_rays, Level.of(len(self._s), alpha))
        return -np.arcsinh(excess) if residual.max() < FAILED_RESIDUAL * alpha else None

    def solved_margin(self, alpha: float) -> float | None:
        margins = self._margins(alpha) if alpha <= _MAX_LEVEL_ON_RAYS else None
        return self._on_draws().solved_margin(alpha) if margins is None else float(margins.mean())

    def unbiased_error(self, p: float) -> float:
        """By the delta method: the margin's standard error over its slope in the level."""
        if p > _MAX_LEVEL_ON_RAYS:
            return self._on_draws().unbiased_error(p)
        here = self._margins(p)
        below = self._margins(_NEARBY_LEVEL * p)
        if here is None or below is None or below.mean() <= here.mean():
            return self._on_draws().unbiased_error(p)
        slope = (below.mean() - here.mean()) / ((1 - _NEARBY_LEVEL) * p)
        return math.hypot(_standard_error(here) / slope, _NODE_ERROR_IN_P * p)
