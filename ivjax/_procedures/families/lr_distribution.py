"""The likelihood ratio statistic and its null distribution given T'T, for any number p of regressors.

Let d be the eigenvalues of T'T, and split S into its part in T's column space, of length a and
direction v, and the rest, of length w. The statistic equals c on the curve

    a = sqrt(c) cos(e),   w^2 = c sin^2(e) + N,   sum_i v_i^2 N / (d_i - N) = tan^2(e),

where N is the smallest eigenvalue of Q. It exceeds c when a > sqrt(c) or w lies above the curve, so the
p-value is a sum of positive terms and keeps its digits far into the tail. For p = 1, N = Q_T sin^2(e),
which gives the integral of Andrews, Moreira and Stock (2007).
"""

import math

import jax.numpy as jnp
import numpy as np

from ..._numerics import chi, dof, elementary, quadrature, roots
from ..._numerics.dof import AnyDof, TracedDof
from ..._runtime import compiler
from ..._runtime.arrays import Array, namespace, repeat

_CHI_REACH = 6.5  # A chi variable exceeds the root of its degrees of freedom by this with probability below 1e-9.
# Newton steps for N. The count is fixed, so that draws run in step. Simulation's coarse rules need fewer digits.
_COARSE_NODES = 32
_COARSE_NEWTON_STEPS = 8
_NEWTON_STEPS = 16
_TOLERANCE = 1e-11  # Of a critical value, relative: just beyond the ten digits of the tail.
_FIRST_SLOPE = 0.5  # Of minus the log of the tail. It is the limit for every chi-square.


def eigenvalue_gaps(q_s: Array, z: Array, tau: Array) -> tuple[Array, Array]:
    """Q_S - N, which is LR, and Q_T - N, in a form that does not cancel."""
    xp = namespace(q_s, z, tau)
    half_difference = (q_s - tau * tau) / 2
    q_st2 = (z * tau) ** 2
    larger = xp.abs(half_difference) + xp.sqrt(half_difference**2 + q_st2)
    smaller = q_st2 / xp.maximum(larger, 1e-30)
    return xp.where(half_difference > 0, larger, smaller), xp.where(half_difference > 0, smaller, larger)


def node_count(k: AnyDof) -> int:
    """Enough nodes for about ten significant digits."""
    largest = dof.size_class(k).largest if isinstance(k, TracedDof) else k
    return 8 * math.ceil(4.5 + 0.45 * math.sqrt(largest))


def _smallest_root(ratios: Array, shares: Array, target: Array, steps: int) -> Array:
    """N / d_1, for each row v^2 of `shares` and each `target`, tan^2(e). `ratios` holds r_i = d_1 / d_i.

    In y = N / (d_1 - N) the equation is sum_i v_i^2 r_i y / (1 + (1 - r_i) y) = target. Its left side rises and is
    concave, so Newton's method from zero climbs to the root without overshooting. It stops after `steps`.
    """
    p = len(ratios)

    def newton(state: tuple[Array]) -> tuple[Array]:
        (y,) = state
        damping = [1 / (1 + (1 - ratios[i]) * y) for i in range(p)]
        terms = [shares[:, i, None] * ratios[i] * damping[i] for i in range(p)]
        slope = sum(term * factor for term, factor in zip(terms, damping, strict=True))
        return (y + (target - y * sum(terms)) / slope,)

    (y,) = repeat(steps, newton, (jnp.zeros((len(shares), len(target)), target.dtype),))
    return y / (1 + y)


def tail(k: AnyDof, lr: Array, eigenvalues: Array, shares: Array, nodes: int) -> Array:
    """P(LR > lr | T'T), given T'T's ascending eigenvalues and equally likely rows of v^2 in `shares`."""
    p = len(eigenvalues)
    edge = jnp.sqrt(lr)
    if k == p:
        return chi.sf(k, edge)
    smallest = jnp.maximum(eigenvalues[0], 1e-30)
    end = jnp.arcsin(jnp.minimum((dof.value(k) ** 0.5 + _CHI_REACH) / jnp.sqrt(smallest), 1))
    unit, weights = (jnp.asarray(part, edge.dtype) for part in quadrature.panels(np.array([0, 1]), nodes))
    sine, cosine = (compiler.stored(elementary.acute_sine(angle)) for angle in (end * unit, np.pi / 2 - end * unit))
    fraction = sine[None] ** 2  # N / d_1
    if p > 1:
        ratios = jnp.minimum(smallest / jnp.maximum(eigenvalues, smallest), 1)
        steps = _COARSE_NEWTON_STEPS if nodes < _COARSE_NODES else _NEWTON_STEPS
        fraction = _smallest_root(ratios, shares, (sine / cosine) ** 2, steps)
    above = chi.sf(k - p, jnp.sqrt(lr * sine**2 + smallest * fraction)).mean(axis=0)
    density = jnp.exp(chi.log_pdf(p, jnp.maximum(edge * cosine, 1e-30)))
    terms = compiler.stored(weights * density * sine * above)  # Fused into their sum, they would not vectorise.
    return jnp.minimum(chi.sf(p, edge) + edge * end * jnp.sum(terms), 1)


def single_tail(k: AnyDof, lr: Array, q_t: Array) -> Array:
    return tail(k, lr, q_t[None], jnp.ones((1, 1), q_t.dtype), node_count(k))


def critical_value(
    k: AnyDof, alpha: Array, q_t: Array, q_t_slope: float, ends: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The c with P(LR > c | Q_T = q_t + q_t_slope c) = alpha, and the density there.

    `ends` are the chi-square(1) and chi-square(k) quantiles, between which c lies. The secant method is applied to
    log(alpha / P), which is nearly linear in c. It stops when a step is below `_TOLERANCE` of c.
    """

    def log_gap(c: Array) -> Array:
        return -jnp.log(single_tail(k, c, jnp.maximum(q_t + q_t_slope * c, 0)) / alpha)

    def unfinished(search: roots.Search) -> Array:
        return jnp.abs(search.x - search.last_x) > _TOLERANCE * search.x

    bracket = roots.Bracket(*ends)
    first = roots.init(jnp.clip(bracket.high - q_t, *bracket), bracket)  # Exact at Q_T = 0, and in the limit.
    found = roots.solve(roots.secant(log_gap, _FIRST_SLOPE), first, unfinished)
    # The last secant can be mostly rounding error, so it is held to a bound on the hazard rate.
    return found.x, alpha * jnp.fmin(jnp.abs(found.slope), 1 + 1 / found.x)
