"""The likelihood ratio statistic and its null distribution given T'T, for any number p of regressors.

Let d be the eigenvalues of T'T, and split S into its part in T's column space, of length a and
direction v, and the rest, of length w. The statistic equals c on the curve

    a = sqrt(c) cos(e),   w^2 = c sin^2(e) + N,   sum_i v_i^2 N / (d_i - N) = tan^2(e),

where N is the smallest eigenvalue of Q. It exceeds c when a > sqrt(c) or w lies above the curve, so the
p-value is a sum of positive terms and keeps its digits far into the tail. For p = 1, N = Q_T sin^2(e),
which gives the integral of Andrews, Moreira and Stock (2007).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import chi, quadrature
from .._numerics.arrays import Array, namespace, repeat


def eigenvalue_gaps(q_s: Array, z: Array, tau: Array) -> tuple[Array, Array]:
    """Q_S - N, which is LR, and Q_T - N, in a form that does not cancel."""
    xp = namespace(q_s, z, tau)
    half_difference, q_st2 = (q_s - tau * tau) / 2, (z * tau) ** 2
    larger = xp.abs(half_difference) + xp.sqrt(half_difference**2 + q_st2)
    smaller = q_st2 / xp.maximum(larger, 1e-30)
    return xp.where(half_difference > 0, larger, smaller), xp.where(half_difference > 0, smaller, larger)


def node_count(k: int) -> int:
    """Enough nodes for about ten significant digits."""
    return 8 * math.ceil(4.5 + 0.45 * math.sqrt(k))


def tail(k: int, lr: Array, eigenvalues: Array, shares: Array, nodes: int) -> Array:
    """P(LR > lr | T'T), given T'T's ascending eigenvalues and equally likely rows of v^2 in `shares`."""
    p = len(eigenvalues)
    edge = jnp.sqrt(lr)
    if k == p:
        return chi.sf(k, edge)
    smallest = jnp.maximum(eigenvalues[0], 1e-30)
    end = jnp.arcsin(jnp.minimum((math.sqrt(k) + 6.5) / jnp.sqrt(smallest), 1))
    unit, weights = (jnp.asarray(part, edge.dtype) for part in quadrature.panels(np.array([0, 1]), nodes))
    sine, cosine = jnp.sin(end * unit), jnp.cos(end * unit)
    fraction = sine[None] ** 2  # N / d_1
    if p > 1:
        ratios = jnp.minimum(smallest / jnp.maximum(eigenvalues, smallest), 1)

        def newton(state: tuple[Array]) -> tuple[Array]:
            """In y = N / (d_1 - N) the equation is concave, so Newton's method climbs to its root."""
            damping = [1 / (1 + (1 - ratios[i]) * state[0]) for i in range(p)]
            terms = [shares[:, i, None] * ratios[i] * damping[i] for i in range(p)]
            slope = sum(term * factor for term, factor in zip(terms, damping, strict=True))
            return (state[0] + ((sine / cosine) ** 2 - state[0] * sum(terms)) / slope,)

        (y,) = repeat(8 if nodes < 32 else 16, newton, (jnp.zeros((len(shares), nodes), edge.dtype),))
        fraction = y / (1 + y)
    above = chi.sf(k - p, jnp.sqrt(lr * sine**2 + smallest * fraction)).mean(axis=0)
    density = jnp.exp(chi.log_pdf(p, jnp.maximum(edge * cosine, 1e-30)))
    return jnp.minimum(chi.sf(p, edge) + edge * end * jnp.sum(weights * density * sine * above), 1)


def single_tail(k: int, lr: Array, q_t: Array) -> Array:
    return tail(k, lr, q_t[None], jnp.ones((1, 1), q_t.dtype), node_count(k))


def critical_value(
    k: int, alpha: Array, q_t: Array, q_t_slope: float, ends: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The c with P(LR > c | Q_T = q_t + q_t_slope c) = alpha, and the density there.

    `ends` are the chi-square(1) and chi-square(k) quantiles, between which c lies.
    """

    def log_gap(c: Array) -> Array:
        return jnp.log(single_tail(k, c, jnp.maximum(q_t + q_t_slope * c, 0)) / alpha)

    def secant(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, last, last_gap, c, _, count = state
        gap = log_gap(c)
        low, high = jnp.where(gap > 0, c, low), jnp.where(gap > 0, high, c)
        slope = jnp.where(c == last, -0.5, (gap - last_gap) / (c - last))
        proposal = c - gap / slope
        proposal = jnp.where((proposal >= low) & (proposal <= high), proposal, (low + high) / 2)
        return low, high, c, gap, proposal, slope, count + 1

    def moving(state: tuple[Array, ...]) -> Array:
        return (state[6] == 0) | ((jnp.abs(state[4] - state[2]) > 1e-11 * state[4]) & (state[6] < 200))

    low, high = ends
    guess = jnp.clip(high - q_t, low, high)
    *_, c, slope, _ = jax.lax.while_loop(moving, secant, (low, high, guess, 0 * guess, guess, 0 * guess, 0))
    return c, alpha * jnp.minimum(jnp.abs(slope), 1 + 1 / c)
