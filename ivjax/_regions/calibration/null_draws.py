"""Finding the critical region at one T from draws of S under the null. It serves a score of any shape.

A similar test's critical value is a weighted quantile of the score over the draws. An SU test's plane comes from the
smooth dual in `_numerics.dual`. The draws are importance sampled, so that many fall near the region's boundary.

The constants here are part of what a seed means under `method="simulation"`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import dual, nets, quadrature, roots
from ..._runtime.arrays import TINY, Array, Numeric, logsumexp, namespace, pytree, static
from ..._runtime.compiler import stored
from ..interfaces import Decider, OfS, Score

# The draws come from three normal laws, which get 1/2, 1/4 and 1/4 of them. The first is the null's own, so no
# importance weight is above twice the average.
_DIVISORS = (2, 4, 4)
# The second has this standard deviation along the first axis. LM's boundary lies at 2 for a size of 5% and at 4.9 for
# the smallest p-value, and both are then within two standard deviations.
_AXIS_STRETCH = 2.5
# The third has the variance 1 + this / sqrt(k) in all directions. That moves the mean of S'S out by 2.5 of its null
# standard deviations, sqrt(2 k), to just beyond AR's boundary at 5%.
_RADIAL_STRETCH = 3.5

# For the SU test, as shares of alpha (1 - alpha). The smoothed test leaves a few dozen draws undecided, enough to fix
# the plane's k + 1 coefficients, and meets its conditions more closely than the draws can tell.
_UNDECIDED = 0.03
_TOLERANCE = 1e-3
# Ties at the critical value make a test conservative. It fails if its size is below this share of alpha, after
# allowing for a few draws: antithetic pairs tie under any even score.
_LEAST_SIZE = 0.95
_TIED_DRAWS = 4


class NullDraws(NamedTuple):
    s: Array  # draws x k
    weights: Array  # Their sum is about one.


def _importance_sample(normals: list[Array]) -> NullDraws:
    """Weighted draws of S ~ N(0, I), from a set of standard normals for each of the three laws.

    A draw's weight is the null density over that of the laws' mixture.
    """
    xp = namespace(*normals)
    k = normals[0].shape[1]
    scales = np.ones((4, k), normals[0].dtype)  # A row for each quarter of the draws, so the first law has two.
    scales[2, 0] = _AXIS_STRETCH
    scales[3] = math.sqrt(1 + _RADIAL_STRETCH / math.sqrt(k))
    s = xp.concatenate([part * scale for part, scale in zip(normals, scales[1:], strict=True)])
    log_ratios = (1 - scales**-2) @ s.T**2 / 2 - np.log(scales).sum(axis=1, keepdims=True)
    return NullDraws(s, len(scales) / len(s) * xp.exp(-logsumexp(log_ratios)))


@functools.lru_cache(maxsize=4)
def null_draws(k: int, count: int, seed: int) -> NullDraws:
    """From antithetic Sobol points, scrambled apart for each law."""
    return _importance_sample(
        [quadrature.antithetic_normals(count // divisor, k, 3 * seed + law) for law, divisor in enumerate(_DIVISORS)]
    )


def fresh_net(k: int, count: int) -> nets.Net:
    """A quarter as many points as draws: the first law's half, before their opposites are added."""
    return nets.net(k + 1, count // 4, 1)


def shift_count(k: int) -> int:
    return len(_DIVISORS) * (k + 1)


def fresh_draws(net: nets.Net, shifts: Array, dtype: np.dtype) -> NullDraws:
    """In a program, from `shift_count` random digital shifts."""
    points = net.first_run
    shifts = shifts.reshape(len(_DIVISORS), -1, 1)
    bits = [points[:, : 2 * points.shape[1] // divisor] ^ shifts[law] for law, divisor in enumerate(_DIVISORS)]
    normal = stored(nets.polar(nets.normals(jnp.hstack(bits), dtype))).T
    halves = jnp.split(normal, np.cumsum([part.shape[1] for part in bits[:-1]]))
    return _importance_sample([jnp.concatenate([half, -half]) for half in halves])


def aligned(s: Array, axis: Array, key: Array | None = None) -> Array:
    """The draws turned so that their first coordinate lies along `axis`, and at random about it if keyed.

    A fresh turn for each T averages out the calibration's error in direction, though not that in length.
    """
    k = len(axis)
    mirror = jnp.eye(k, dtype=s.dtype)[0] - axis / jnp.maximum(jnp.linalg.norm(axis), TINY)
    turn = jnp.eye(k, dtype=s.dtype) - 2 * jnp.outer(mirror, mirror) / jnp.maximum(mirror @ mirror, TINY)
    if key is not None and k > 2:
        turn = turn.at[1:].set(jnp.linalg.qr(jax.random.normal(key, (k - 1, k - 1), s.dtype))[0] @ turn[1:])
    return s @ turn


@pytree
class Calibration(Decider):
    """A similar or an SU test, calibrated on the same null draws, turned, at every T."""

    null: NullDraws
    direction_map: Array  # From T to the direction of S that the LM test looks in.
    alpha: Numeric
    strongly_unbiased: bool = static()
    piece: int = static()  # Draws scored at a time, few enough to stay in cache.
    may_tie: bool = static()
    level_profile: Callable[[Array], Array] | None = None  # A nonsimilar test's size given T, in place of alpha.

    fixed_fields = ("null",)

    def draws(self, t: Array, key: Array | None = None) -> Array:
        return aligned(self.null.s, self.direction_map @ t[:, 0], key)

    def scores(self, function: OfS, null_s: Array, s: Array) -> tuple[Array, Array]:
        """The function at the null draws and at `s`, in one loop whose last piece is padded."""
        both = jnp.concatenate([null_s, s, null_s[: -(len(null_s) + len(s)) % self.piece]])
        values = jax.lax.map(function, both.reshape(-1, self.piece, s.shape[1])).ravel()
        return values[: len(null_s)], values[len(null_s) : len(null_s) + len(s)]

    def excess(self, alpha: Numeric, null_s: Array, null_values: Array, s: Array, values: Array) -> tuple[Array, Array]:
        """Positive at the rows of `s` that are rejected; and whether the calibration succeeded."""
        defined = ~(jnp.isnan(null_values).any() | jnp.isnan(values).any())
        if not self.strongly_unbiased:
            critical = roots.upper_quantile(null_values, self.null.weights, alpha)
            if self.may_tie:
                size = jnp.sum(jnp.where(null_values > critical, self.null.weights, 0))
                defined &= size > _LEAST_SIZE * alpha - _TIED_DRAWS * self.null.weights.max()
            return values - critical, defined
        solution = dual.solve(null_values, null_s.T, self.null.weights, alpha, _UNDECIDED, _TOLERANCE)
        return dual.excess(values, s.T, solution.log_kappa, solution.tilt), defined & solution.converged

    def __call__(self, score: Score, s: Array, t: Array, key: Array) -> tuple[Array, Array]:
        null_s = self.draws(t, key)
        null_values, values = self.scores(score.given(t)[0], null_s, s)
        level = self.alpha if self.level_profile is None else self.level_profile(t[:, 0])
        excess, succeeded = self.excess(level, null_s, null_values, s, values)
        return excess > 0, succeeded


@pytree
class FreshCalibration(Decider):
    """New null draws for every key, so that errors of calibration average out and show in the spread."""

    calibration: Calibration  # Its own draws are left empty.
    net: nets.Net

    @classmethod
    def of(cls, calibration: Calibration) -> "FreshCalibration":
        count, k = calibration.null.s.shape
        empty = NullDraws(*(part[:0] for part in calibration.null))
        return cls(dataclasses.replace(calibration, null=empty), fresh_net(k, count))

    def __call__(self, score: Score, s: Array, t: Array, key: Array) -> tuple[Array, Array]:
        for_shifts, for_turn = jax.random.split(key)
        null = fresh_draws(self.net, nets.shifts(for_shifts, shift_count(len(t))), s.dtype)
        return dataclasses.replace(self.calibration, null=null)(score, s, t, for_turn)
