"""The chi distribution with a whole number of degrees of freedom, which may be a program's input (see `dof`)."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from .._runtime.arrays import Array, Numeric, entries
from . import chebyshev, elementary

_NORMAL_RANGE = 8.5  # No float64 normal draw lies beyond this.


class Constants(NamedTuple):
    """All that a program knows of one distribution."""

    tail: Array  # From `tail_constants`.
    quantile: Array  # From `quantile_constants`.
    smallest: int  # The range of degrees of freedom that the program serves.
    largest: int

    @property
    def dof(self) -> Array:
        return self.tail[0]

    @property
    def log_normaliser(self) -> Array:
        return self.tail[1]

    @property
    def mean(self) -> Numeric:
        return self.tail[2]


class Traced(abc.ABC):
    """Degrees of freedom that are a program's input."""

    @property
    @abc.abstractmethod
    def constants(self) -> Constants: ...


def _log_normaliser(dof: int) -> float:
    return (1 - dof / 2) * math.log(2) - math.lgamma(dof / 2)


def log_pdf_kernel(dof: int | Traced, radius: Numeric) -> Any:
    """The log density, less its term -radius^2/2."""
    if isinstance(dof, Traced):
        own = dof.constants
        return own.log_normaliser + (own.dof - 1) * elementary.log(radius)
    return _log_normaliser(dof) + ((dof - 1) * elementary.log(radius) if dof > 1 else 0 * radius)


def log_pdf(dof: int | Traced, radius: Array) -> Array:
    return log_pdf_kernel(dof, radius) - radius * radius / 2


def mean(dof: int | Traced) -> Numeric:
    if isinstance(dof, Traced):
        return dof.constants.mean
    return math.sqrt(2) * math.exp(math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2))


def _term_ratios(dof: int) -> list[float]:
    """Each term of the Poisson sum over the one before it, per unit of radius^2."""
    return [1 / j for j in range(2 + dof % 2, dof - 1, 2)]


def tail_constants(dof: int, largest: int) -> list[float]:
    """The dof, the log normaliser, the mean, whether the dof is odd, and the ratios, padded to suit `largest`."""
    moments = [_log_normaliser(dof), mean(dof)] if dof else [0.0, 0.0]
    ratios = _term_ratios(dof)
    return [dof, *moments, dof % 2, *ratios] + [0.0] * (largest // 2 - len(ratios))


def _poisson_sum(ratios: Sequence[Numeric], radius: Array) -> Array:
    """exp(-radius^2/2) (1 + c1 radius^2 (1 + c2 radius^2 (1 + ...))), with the exponential split against underflow."""
    square = radius * radius
    total = jnp.ones_like(radius)
    for ratio in reversed(ratios):
        total = 1 + total * (square * ratio)
    root = jnp.exp(-square / 4)
    return root * total * root


def _odd_tail(dof: Numeric, radius: Array, poisson_sum: Array) -> Array:
    return jax.lax.erfc(radius * math.sqrt(0.5)) + (dof > 1) * math.sqrt(2 / math.pi) * radius * poisson_sum


def sf(dof: int | Traced, radius: Array) -> Array:
    """P(chi > radius), to full relative accuracy in the tail, by the finite Poisson sum."""
    double = radius.dtype == np.float64
    number, largest = (dof.constants.dof, dof.constants.largest) if isinstance(dof, Traced) else (dof, dof)
    if largest == 0:
        return jnp.zeros_like(radius)
    if largest > (501 if double else 24):  # Beyond this the sum overflows before the result underflows.
        return jax.scipy.special.gammaincc(number / 2, radius * radius / 2)
    radius = jnp.minimum(radius, 52.0 if double else 18.0)  # The tail has underflowed by here.
    if isinstance(dof, Traced):
        is_odd, *ratios = entries(dof.constants.tail[3 : 3 + largest // 2])
        total = _poisson_sum(ratios, radius)
        return jnp.where(is_odd > 0, _odd_tail(number, radius, total), (number > 0) * total)
    total = _poisson_sum(_term_ratios(dof), radius)
    return _odd_tail(dof, radius, total) if dof % 2 else total


def isf(dof: int, probability: Numeric) -> Any:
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


def quantile_constants(dof: int, dtype: np.dtype, smallest: int) -> np.ndarray:
    """The series for the log quantile, padded to suit `smallest`. Below two degrees of freedom none is needed."""
    series, longest = (_log_quantile_series(max(one, 2), dtype == np.float64) for one in (dof, smallest))
    return chebyshev.padded(series, len(longest))


def from_normal(dof: int | Traced, normal: Array) -> Array:
    """A chi draw from a normal one by inversion, about fifty times faster than a gamma sampler."""
    if isinstance(dof, Traced):
        own = dof.constants
        draw = jnp.exp(chebyshev.evaluate(own.quantile, normal / _NORMAL_RANGE))
        return draw if own.smallest > 1 else jnp.where(own.dof > 1, draw, own.dof * jnp.abs(normal))
    if dof <= 1:
        return jnp.abs(normal) if dof == 1 else jnp.zeros_like(normal)
    series = _log_quantile_series(dof, normal.dtype == np.float64)
    return jnp.exp(chebyshev.evaluate(series, normal / _NORMAL_RANGE))


def traced_isf(dof: int | Traced, probability: Numeric) -> Array:
    """`isf` to about 1e-11, inside a compiled program."""
    is_one = (dof.constants.dof if isinstance(dof, Traced) else dof) == 1
    normal = -jax.scipy.special.ndtri(probability / (1 + is_one))
    return from_normal(dof, jnp.minimum(normal, _NORMAL_RANGE))
