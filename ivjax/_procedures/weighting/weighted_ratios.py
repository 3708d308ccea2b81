"""Weighted likelihood ratios that depend on the data only through Q."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._model.densities import log_likelihood_ratio, log_tau_kernel, mirrored
from ..._numerics import elementary, hypergeometric
from ..._numerics.dof import AnyDof
from ..._regions.interfaces import OfS, PointStatistic, Score, Statistic
from ..._runtime.arrays import TINY, Array, Common, Numeric, pytree, static
from ..families.lr_distribution import eigenvalue_gaps

_PADDED_SIZES = (1, 4, 32, 256, 2048)  # Beyond the last, its multiples. Padding costs only the copying of each row.
# A statistic aimed nearer the null than this, in the length of S's mean, is lost in rounding error, and its test has
# reached its limit. A point at under a tenth of it, beside others, moves the average power by about 1e-6 of its mass.
_LEAST_AIM = 0.01
_LOG_OF_NOTHING = -1e30  # Unlike -inf, it can be subtracted from itself.


@pytree
class _Count(Common):
    value: Numeric


def _padded(m: np.ndarray, t: np.ndarray, log_mass: np.ndarray) -> tuple[Array, Array, Array, _Count | None]:
    """By member and point, and how many points come before the padding."""
    count = m.shape[1]
    size = next((size for size in _PADDED_SIZES if size >= count), count + -count % _PADDED_SIZES[-1])
    padding = (0, 0), (0, size - count)
    log_mass = np.pad(log_mass, padding, constant_values=_LOG_OF_NOTHING)
    return (
        np.pad(m, padding, "edge"),
        np.pad(t, padding, "edge"),
        log_mass,
        _Count(np.int32(count)) if size > 1 else None,
    )


@pytree
class PointRatio(PointStatistic):
    """log LR_W of Andrews, Moreira and Stock (2004, equation 4.8) for masses on points (m, t).

    If `symmetric`, each mass is shared with the mirror point (-m, t).
    """

    m: Array
    t: Array
    log_mass: Array
    k: AnyDof
    symmetric: bool = static()
    used: _Count | None = None  # How many points come before the padding, if there is any.

    @classmethod
    def of_weight(cls, m: np.ndarray, t: np.ndarray, log_mass: np.ndarray, k: int, symmetric: bool) -> "PointRatio":
        """One member, padded so that weights of many sizes share a program. The padding is never evaluated."""
        of_s, of_t, log_masses, used = _padded(m[None], t[None], log_mass[None])
        return cls(of_s, of_t, log_masses, k, symmetric, used)

    @property
    def points(self) -> int:
        return self.m.shape[-1]

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        sides = mirrored(z, self.symmetric, q_s, tau)
        if self.points == 1:
            ratios = log_likelihood_ratio(self.k, self.m[0], self.t[0], q_s, sides, tau)
            return elementary.log_mean_exp(*ratios) if self.symmetric else ratios[0]

        def add(state: tuple, point: Sequence[Array]) -> tuple:
            m, t, log_mass = point
            evidence = log_mass + log_tau_kernel(self.k, t, tau)
            terms = list(evidence + log_likelihood_ratio(self.k, m, t, q_s, sides, tau))
            return _accumulate(state[0], terms), _accumulate(state[1], [evidence] * len(sides))

        def empty(like: Array) -> tuple[Array, Array]:
            return jnp.full_like(like, _LOG_OF_NOTHING), jnp.zeros_like(like)

        # A running sum keeps memory flat in the number of points.
        start = (empty(q_s + z + tau), empty(tau))
        points = (self.m, self.t, self.log_mass)
        if self.used is None:  # Only a loop of fixed length has reverse derivatives.
            sums = jax.lax.scan(lambda state, point: (add(state, point), None), start, points)[0]
        else:
            sums = jax.lax.fori_loop(0, self.used.value, lambda i, state: add(state, [x[i] for x in points]), start)
        (top, total), (base, base_total) = sums
        return top - base + jnp.log(total / base_total)


@pytree
class MovingRatio(PointRatio):
    """With a member for each null. Where no mass is left off the null, any valid test will do, and it is CLR."""

    is_empty: Array = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, m: np.ndarray, t: np.ndarray, mass: np.ndarray, k: int, symmetric: bool) -> "MovingRatio":
        """From arrays by null and point."""
        farthest = np.max(np.abs(m) * (mass > 0), axis=1, keepdims=True)
        m = m * np.maximum(_LEAST_AIM / np.maximum(farthest, TINY), 1)
        counts = (mass > 0) & (np.abs(m) >= _LEAST_AIM / 10)
        is_empty = ~counts.any(axis=1)
        # The points that count go first, since the program stops after the most that any null has.
        order = np.argsort(~counts, axis=1, kind="stable")[:, : max(counts.sum(axis=1).max(), 1)]
        log_mass = np.where(counts, np.log(mass + TINY), _LOG_OF_NOTHING)
        m, t, log_mass = (np.take_along_axis(part, order, axis=1) for part in (np.where(counts, m, 1), t, log_mass))
        log_mass[is_empty] = 0
        of_s, of_t, log_masses, used = _padded(m, t, log_mass)
        return cls(of_s, of_t, log_masses, k, symmetric, used, is_empty=is_empty)

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        return jnp.where(self.is_empty, eigenvalue_gaps(q_s, z, tau)[0] / 2, super().__call__(q_s, z, tau))


def _accumulate(state: tuple[Array, Array], log_terms: list[Array]) -> tuple[Array, Array]:
    """Add to a sum held as exp(top) * total."""
    top = state[0]
    for term in log_terms:
        top = jnp.maximum(top, jax.lax.stop_gradient(term))
    return top, state[1] * jnp.exp(state[0] - top) + sum(jnp.exp(term - top) for term in log_terms)


def point_optimal(k: int, m: np.ndarray, t: np.ndarray, symmetric: bool) -> PointRatio:
    """One single-point statistic per alternative."""
    return PointRatio(m[:, None], t[:, None], np.zeros((len(m), 1)), k, symmetric)


@pytree
class ShiftedNorm(Statistic):
    """An increasing function of L(m, t), which stays informative as m goes to zero."""

    sine: Array
    cosine: Array
    k: AnyDof

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        return (self.sine * q_s + 2 * self.cosine * tau * z) / (self.sine + self.cosine * tau)


@pytree
class CircleRatio(Statistic):
    """MM2 when Sigma is a Kronecker product: the average over the circle is then a Bessel function."""

    shrinkage: Array  # zeta / (1 + zeta)
    k: AnyDof

    def at_scale(self, scale: Array) -> "CircleRatio":
        return CircleRatio(scale / (1 + scale), self.k)

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        lr, other = eigenvalue_gaps(q_s + 1e-12, z, tau)
        return self.shrinkage * lr / 2 + hypergeometric.log_scaled(1.0, self.shrinkage * (lr + other) / 4)


@pytree
class MatrixRatio(Score):
    """The WAP statistic for several regressors (Andrews, Moreira and Stock 2004, corollary 6).

    Each point is a 2 x (p + 1) factor F of the noncentrality matrix F'F of Q.
    """

    factors: Array
    log_mass: Array
    symmetric: bool = static()

    @property
    def terms(self) -> int:
        return 2 * self.log_mass.shape[-1] + 32

    def given(self, t: Array) -> tuple[OfS, Array]:
        k = len(t)

        def log_density(s: Array) -> Array:
            q_s = jnp.sum(s * s, axis=1)
            q_st = s @ t

            def one(point: tuple[Array, Array]) -> Array:
                factor, log_mass = point
                on_s, on_t = factor[:, 0], factor[:, 1:]
                fixed = on_t @ t.T @ t @ on_t.T
                cross = q_st @ on_t.T
                first, mixed, second = (
                    on_s[i] * on_s[j] * q_s + on_s[i] * cross[:, j] + on_s[j] * cross[:, i] + fixed[i, j]
                    for i, j in ((0, 0), (0, 1), (1, 1))
                )
                larger = (first + second) / 2 + jnp.hypot((first - second) / 2, mixed)
                smaller = jnp.maximum(first * second - mixed**2, 0) / jnp.maximum(larger, 1e-30)
                kernel = hypergeometric.log_hyp0f1_matrix(k / 2, larger / 4, smaller / 4, 8)
                return log_mass - jnp.sum(factor**2) / 2 + kernel

            factors = self.factors
            log_mass = self.log_mass
            if self.symmetric:
                factors = jnp.concatenate([factors, jnp.asarray(factors).at[:, :, 0].multiply(-1)])
                log_mass = jnp.tile(log_mass - math.log(2), 2)
            return jax.nn.logsumexp(jax.lax.map(one, (factors, log_mass)), axis=0)

        at_origin = log_density(jnp.zeros((1, k), t.dtype))[0]
        return lambda s: log_density(s) - at_origin, at_origin


def noncentrality_factors(means: np.ndarray) -> np.ndarray:
    """F for each k x (p + 1) mean of [S T]."""
    _, values, directions = np.linalg.svd(means, full_matrices=False)
    rank = np.sum(values > 1e-7 * values[:, :1], axis=1).max()
    if rank > 2:
        raise ValueError(
            f"lam has rank {rank}, but WAP tests and point-optimal envelopes support rank 2 at most; "
            "use a lam of lower rank, the tests AR, LM and CLR, or the 'SU' envelope"
        )
    return values[:, :2, None] * directions[:, :2]
