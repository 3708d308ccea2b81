"""The chi distribution with a fixed whole number of degrees of freedom."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from . import chebyshev, elementary
from .arrays import Array

_NORMAL_RANGE = 8.5  # No float64 normal draw lies beyond this.


def log_pdf_kernel(dof: int, radius: Array) -> Array:
    """The log density, less its term -radius^2/2."""
    constant = (1 - dof / 2) * math.log(2) - math.lgamma(dof / 2)
    return constant + ((dof - 1) * elementary.log(radius) if dof > 1 else 0 * radius)


def log_pdf(dof: int, radius: Array) -> Array:
    return log_pdf_kernel(dof, radius) - radius * radius / 2


def mean(dof: int) -> float:
    return math.sqrt(2) * math.exp(math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2))


def sf(dof: int, radius: Array) -> Array:
    """P(chi > radius), to full relative accuracy in the tail, by the finite Poisson sum."""
    if dof == 0:
        return jnp.zeros_like(radius)
    double = radius.dtype == np.float64
    if dof > (500 if double else 24):  # Beyond this the sum overflows before the result underflows.
        return jax.scipy.special.gammaincc(dof / 2, radius * radius / 2)
    radius = jnp.minimum(radius, 52.0 if double else 18.0)
    square = radius * radius
    total = jnp.ones_like(radius)
    for j in range(dof - 2, 1, -2):
        total = 1 + total * (square * (1 / j))
    root = jnp.exp(-square / 4)
    total = root * total * root
    if dof % 2 == 0:
        return total
    normal_tail = jax.lax.erfc(radius * math.sqrt(0.5))
    return normal_tail if dof == 1 else normal_tail + math.sqrt(2 / math.pi) * radius * total


def isf(dof: int, probability: Array) -> Array:
    """The radius exceeded with this probability (host only)."""
    return np.sqrt(scipy.special.chdtri(dof, probability))


@functools.cache
def _log_quantile_series(dof: int, double: bool) -> tuple[float, ...]:
    normal = _NORMAL_RANGE * chebyshev.nodes(128)
    tail = scipy.special.ndtr(-np.abs(normal))
    half_square = np.where(
        normal > 0, scipy.special.gammainccinv(dof / 2, tail), scipy.special.gammaincinv(dof / 2, tail)
    )
    return chebyshev.fit(np.log(2 * half_square) / 2, 1e-11 if double else 1e-7)


def from_normal(dof: int, normal: Array) -> Array:
    """A chi draw from a normal one by inversion, about fifty times faster than a gamma sampler."""
    if dof <= 0:
        return jnp.zeros_like(normal)
    if dof == 1:
        return jnp.abs(normal)
    series = _log_quantile_series(dof, normal.dtype == np.float64)
    return jnp.exp(chebyshev.evaluate(series, normal / _NORMAL_RANGE))


def traced_isf(dof: int, probability: Array) -> Array:
    """`isf` to about 1e-11, inside a compiled program."""
    normal = -jax.scipy.special.ndtri(probability / 2 if dof == 1 else probability)
    return from_normal(dof, jnp.minimum(normal, _NORMAL_RANGE))
