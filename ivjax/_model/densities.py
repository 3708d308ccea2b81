"""Densities of the invariant statistics (Andrews, Moreira and Stock 2008, section 3.1).

Throughout, m = r sin(theta) and t = r cos(theta) are the lengths of the means of S and T, tau = |T|,
z = Q_ST / tau, and G(x) = 0F1(; k/2; x/4).
"""

import math

import jax.numpy as jnp
import numpy as np

from .._numerics import chi, dof, hypergeometric
from .._numerics.dof import AnyDof
from .._runtime.arrays import Array, namespace


def log_likelihood_ratio(k: AnyDof, m: Array, t: Array, q_s: Array, z: Array, tau: Array) -> Array:
    """log L(m, t): the density of Q given Q_T, over that under the null."""
    signal = t * tau
    return hypergeometric.log_ratio(dof.half(k), signal * signal / 4, m * (m * q_s + 2 * signal * z) / 4) - m * m / 2


def mirrored(z: Array, symmetric: bool, *others: Array) -> Array:
    """z and, if `symmetric`, -z along a new first axis, so that one piece of a program serves both.

    The result broadcasts with `others`.
    """
    signs = np.array([1, -1][: 1 + symmetric], jnp.result_type(z))
    return signs.reshape(-1, *[1] * max(map(np.ndim, (z, *others)))) * z


def log_tau_kernel(k: AnyDof, t: Array, tau: Array) -> Array:
    """log[exp(-(t^2 + tau^2)/2) G(t^2 tau^2)], with the large terms cancelled."""
    t = namespace(t, tau).abs(t)
    return hypergeometric.log_scaled(dof.half(k), t * tau) - (tau - t) ** 2 / 2


def log_density_tau(k: AnyDof, t: Array, tau: Array) -> Array:
    return chi.log_pdf_kernel(k, tau) + log_tau_kernel(k, t, tau)


def _log_power(exponent: float, base: Array) -> Array:
    return exponent * namespace(base).log(base) if exponent else 0 * base


def _log_noncentral_factor(k: int, r2: Array, trace: Array, projection: Array) -> Array:
    """log[exp(-(r2 + trace)/2) G(r2 projection)], where projection <= trace."""
    xp = namespace(r2, trace, projection)
    product = r2 * projection
    large = product > 100
    # The form that cancels the large terms needs square roots, which have no derivative at zero.
    r = xp.sqrt(xp.where(large, r2, 1))
    length = xp.sqrt(xp.where(large, projection, 1))
    cancelled = log_tau_kernel(k, r, length) - (trace - projection) / 2
    return xp.where(large, cancelled, hypergeometric.log_hyp0f1(k / 2, product / 4) - (r2 + trace) / 2)


def log_density_q_t(k: int, t2: Array, q_t: Array) -> Array:
    central = _log_power(k / 2 - 1, q_t) - k / 2 * math.log(2) - math.lgamma(k / 2)
    return central + _log_noncentral_factor(k, t2, q_t, q_t)


def log_density_q(k: int, r2: Array, theta: Array, q_s: Array, q_st: Array, q_t: Array) -> Array:
    xp = namespace(r2, theta, q_s, q_st, q_t)
    sine, cosine = xp.sin(theta), xp.cos(theta)
    projection = sine * sine * q_s + 2 * sine * cosine * q_st + cosine * cosine * q_t
    log_constant = k * math.log(2) + math.log(math.pi) / 2 + math.lgamma(k / 2) + math.lgamma((k - 1) / 2)
    central = _log_power((k - 3) / 2, q_s * q_t - q_st * q_st) - log_constant
    return central + _log_noncentral_factor(k, r2, q_s + q_t, projection)
