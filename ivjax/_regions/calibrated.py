"""Tests whose critical region is found for each T from null draws of S: similar and strongly unbiased."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model.setting import Setting
from .._numerics import devices, dual, quadrature, roots
from .._numerics.arrays import Array, logsumexp, pytree, static
from .._numerics.errors import ConvergenceError
from .convex import LOPSIDED_LIMIT, invert_levels
from .exponents import LocalScore
from .interfaces import Decider, OfS, QuadraticScore, Score
from .rules import Outcome, VectorRule

NULL_DRAWS = 16_384
MAX_K = 60
SMALLEST_P = 1e-6
_LARGEST_LOCAL_SCORE = 2**21


class NullDraws(NamedTuple):
    s: Array
    weights: Array


@functools.lru_cache(maxsize=4)
def null_draws(k: int, count: int, seed: int) -> NullDraws:
    """Weighted, antithetic Sobol draws of S ~ N(0, I).

    Half are standard. A quarter are stretched along the first axis, as LM-like regions need, and a
    quarter in all directions, as AR-like ones do. That puts more near the boundary and reaches small p-values.
    """
    scales = np.ones((4, k))
    scales[2, 0], scales[3] = 2.5, math.sqrt(1 + 3.5 / math.sqrt(k))
    parts = [quadrature.antithetic_normals(count // share, k, 3 * seed + j) for j, share in enumerate((2, 4, 4))]
    s = np.concatenate([part * scale for part, scale in zip(parts, scales[1:], strict=True)])
    log_ratios = (1 - scales**-2) @ s.T**2 / 2 - np.log(scales).sum(axis=1, keepdims=True)
    return NullDraws(s, 4 / count * np.exp(-logsumexp(log_ratios)))


def aligned(s: Array, axis: Array, key: Array | None = None) -> Array:
    """The draws turned so that their first coordinate lies along `axis`, and at random about it if keyed.

    A fresh turn for each T makes calibration errors independent, so that the standard error sees them.
    """
    k = len(axis)
    mirror = jnp.eye(k, dtype=s.dtype)[0] - axis / jnp.maximum(jnp.linalg.norm(axis), 1e-30)
    turn = jnp.eye(k, dtype=s.dtype) - 2 * jnp.outer(mirror, mirror) / jnp.maximum(mirror @ mirror, 1e-30)
    if key is not None and k > 2:
        turn = turn.at[1:].set(jnp.linalg.qr(jax.random.normal(key, (k - 1, k - 1), s.dtype))[0] @ turn[1:])
    return s @ turn


@pytree
class Calibration(Decider):
    null: NullDraws
    direction_map: Array
    alpha: Array
    strongly_unbiased: bool = static()
    piece: int = static()  # Draws scored at a time, few enough to stay in cache.

    def draws(self, t: Array, key: Array | None = None) -> Array:
        return aligned(self.null.s, self.direction_map @ t[:, 0], key)

    def scores(self, function: OfS, null_s: Array, s: Array) -> tuple[Array, Array]:
        """The function at the null draws and at `s`."""
        both = jnp.concatenate([null_s, s, null_s[: -(len(null_s) + len(s)) % self.piece]])
        values = jax.lax.map(function, both.reshape(-1, self.piece, s.shape[1])).ravel()
        return values[: len(null_s)], values[len(null_s) : len(null_s) + len(s)]

    def excess(self, alpha: Array, null_s: Array, null_values: Array, s: Array, values: Array) -> tuple[Array, Array]:
        """Positive at the rows of `s` that are rejected; and whether the calibration succeeded."""
        defined = ~(jnp.isnan(null_values).any() | jnp.isnan(values).any())
        if not self.strongly_unbiased:
            return values - roots.upper_quantile(null_values, self.null.weights, alpha), defined
        solution = dual.solve(null_values, null_s.T, self.null.weights, alpha, 0.03, 1e-3)
        return dual.excess(values, s.T, solution.log_kappa, solution.tilt), defined & solution.converged

    def __call__(self, score: Score, s: Array, t: Array, key: Array) -> tuple[Array, Array]:
        null_s = self.draws(t, key)
        null_values, values = self.scores(score.given(t)[0], null_s, s)
        excess, succeeded = self.excess(self.alpha, null_s, null_values, s, values)
        return excess > 0, succeeded


def _survey(calibration: Calibration, row: tuple) -> tuple[Array, Array, Array]:
    score, s, t = row
    null_s = calibration.draws(t)
    null_values, values = calibration.scores(score.given(t)[0], null_s, s[None])
    return null_s, null_values, values[0]


def _margin(shared: tuple, alpha: Array) -> tuple[Array, Array]:
    calibration, null_s, null_values, s, value = shared
    excess, succeeded = calibration.excess(alpha, null_s, null_values, s[None], value[None])
    return -jnp.arcsinh(excess[0]), succeeded


def with_member_axis(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)


@dataclasses.dataclass(frozen=True, eq=False)
class CalibratedRule(VectorRule):
    """Rejects for large `score`. With several `members`, the score's leaves have a leading axis."""

    setting: Setting
    score: Score
    strongly_unbiased: bool = False
    members: int = 0
    null_count: int = NULL_DRAWS

    calibrated = True

    def __post_init__(self) -> None:
        if self.setting.k > MAX_K:
            raise ValueError(
                f"k={self.setting.k}; tests calibrated by simulation need k <= {MAX_K}, so use AR, LM or CQLR"
            )

    def has_rays(self, alpha: float) -> bool:
        """Whether the region is convex and holds the origin. An SU region's centre of mass is the origin."""
        quadratic = isinstance(self.score, QuadraticScore) and self.score.local_size <= _LARGEST_LOCAL_SCORE
        return quadratic and (self.strongly_unbiased or alpha <= LOPSIDED_LIMIT)

    def shares_rays(self, other: "CalibratedRule", alpha: float) -> bool:
        """Whether the two are the similar and the SU test of one score."""
        (ours, structure), (theirs, their_structure) = jax.tree.flatten(self.score), jax.tree.flatten(other.score)
        pair = self.has_rays(alpha) and other.has_rays(alpha) and self.strongly_unbiased != other.strongly_unbiased
        return pair and str(structure) == str(their_structure) and all(map(np.array_equal, ours, theirs))

    def local_scores(self, samples: np.ndarray, fewest_nodes: int = 0) -> list[LocalScore]:
        assert isinstance(self.score, QuadraticScore)
        return self.score.near(samples, fewest_nodes)

    def calibration(self, alpha: float, seed: int, count: int) -> Calibration:
        piece = min(devices.inner_width(256, self.score.terms + self.setting.k**2), count // 4)
        return Calibration(
            null_draws(self.setting.k, count, seed),
            self.setting.score_map,
            alpha,
            self.strongly_unbiased,
            piece,
        )

    def resolved_score(self, typical_t: np.ndarray) -> Score:
        return self.score.resolved(typical_t)

    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Decider, Any]:
        score = self.resolved_score(typical_t)
        return self.calibration(alpha, seed, self.null_count), score if self.members else with_member_axis(score)

    def _observe(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> tuple:
        calibration, score = self.calibration(0.05, seed, draws), self.resolved_score(t[None])
        surveyed = devices.map_rows(_survey, calibration, with_member_axis((score, s, t)), batch=1)
        null_s, null_values, value = (part[0] for part in surveyed)
        # Near the null, the nodes that served the null draws must serve the data too. Far out they miss.
        if (precise := score.observe(s, t)) is not None and abs(precise - value) > 0.02:
            value = np.float64(precise)
        if np.isnan(null_values).any() or np.isnan(value):
            raise ConvergenceError("the statistic is not defined here, because sigma is close to singular")
        return calibration, null_s, null_values, s, value

    @staticmethod
    def _margins(observed: tuple, alphas: np.ndarray, unsolved: list[float] | None = None) -> np.ndarray:
        """At an extreme level too few draws may lie in the tail to meet the SU conditions.

        Given a list, such a level is noted in it and counts as accepting, which can only raise a p-value.
        """
        margins, succeeded = devices.map_rows(_margin, observed, alphas, batch=1)
        failed = alphas[~succeeded]
        if failed.size and (unsolved is None or np.any((failed >= 0.01) & (failed <= 0.5))):
            raise ConvergenceError(f"the SU conditions were not met at level {failed[0]:.3g}; pass a larger draws=")
        if unsolved is not None:
            unsolved += failed.tolist()
        return np.where(succeeded, margins, 1.0)

    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        observed = calibration, _, null_values, _, value = self._observe(s, t, seed, draws)
        weights = calibration.null.weights
        unsolved: list[float] = []
        if self.strongly_unbiased:
            p = invert_levels(lambda alphas, _: self._margins(observed, alphas, unsolved), 1, SMALLEST_P, 0.95, 1e-4)[0]
        else:
            p = self._tail(observed)
        # The variance of independent antithetic pairs, which Sobol points only improve on.
        order = np.argsort(-null_values)
        beyond = weights[order][: 1 + np.searchsorted(np.cumsum(weights[order]), p)]
        variance = 2 * min(np.sum(beyond**2), 2 * p / draws) * (1 - p)
        precise = self.resolved_score(t[None]).observe(s, t)
        statistic = value if precise is None else precise
        bounded = p <= SMALLEST_P or any(0.9 * p < level <= p for level in unsolved)  # Then p is an upper bound.
        return Outcome(statistic, np.float64(p), p if bounded else max(math.sqrt(variance), SMALLEST_P))

    @staticmethod
    def _tail(observed: tuple) -> float:
        calibration, _, null_values, _, value = observed
        weights = calibration.null.weights
        return float(np.clip(weights[null_values >= value].sum() / weights.sum(), SMALLEST_P, 1))

    def margin(self, alpha: float, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> float:
        if not SMALLEST_P < alpha <= 0.95:
            raise ValueError(f"level={1 - alpha:g}; a simulated test needs a level from 0.05 to {1 - 2 * SMALLEST_P}")
        observed = self._observe(s, t, seed, draws)
        return (
            float(self._margins(observed, np.array([alpha]))[0])
            if self.strongly_unbiased
            else self._tail(observed) - alpha
        )
