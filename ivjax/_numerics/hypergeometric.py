"""log 0F1(; b; x) for a fixed order b, from one formula that holds for every x >= 0.

With q = sqrt(c^2 + 4x) and v = (q - c)/(q + c), which runs over [0, 1),

    log 0F1(; b; x) = (q - c) + (b - 1/2) log(1 - v) + v R(v).

The first two terms are the uniform (Debye) expansion, with its order shifted to c. What is left, R,
is bounded and smooth, so a short Chebyshev series fitted once per order carries it. There is no
branch, x = 0 is an ordinary point, and the large terms of a difference cancel analytically.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from . import chebyshev, elementary, jax_settings
from .arrays import Array, namespace
from .compiler import stored
from .quadrature import gauss_legendre

MIN_ORDER, MAX_ORDER = 0.01, 1e4
_FIT_NODES = 128


class _Expansion(NamedTuple):
    shift: float
    remainder: tuple[float, ...]
    slope: tuple[float, ...]


def _exact_remainder(b: float, shift: float, v: np.ndarray) -> np.ndarray:
    """v R(v), from the power series or, where that is long, from SciPy's scaled Bessel function."""
    nu, rise = b - 1, 2 * shift * v / (1 - v)
    y = np.sqrt(rise * (rise + 2 * shift))
    small = y <= max(10.0, nu, nu**2 / 500)
    j = np.arange(1, y[small].max() + 40)[:, None]
    log_terms = np.cumsum(np.log(y[small] ** 2 / (4 * j * (nu + j))), axis=0)
    value = np.empty_like(v)
    value[small] = np.logaddexp(0, scipy.special.logsumexp(log_terms, axis=0)) - rise[small]
    y, rise = y[~small], rise[~small]
    value[~small] = (
        np.log(scipy.special.ive(nu, y)) + math.lgamma(b) - nu * np.log(y / 2) + 2 * shift * rise / (y + rise)
    )
    return value - (b - 0.5) * np.log1p(-v)


@functools.cache
def _expansion(b: float, double: bool) -> _Expansion:
    v = (1 + chebyshev.nodes(_FIT_NODES)) / 2
    tolerance = (4e-14 + 3e-15 * b) if double else 3e-8

    def expand(shift: float) -> _Expansion:
        remainder = _exact_remainder(b, shift, v)
        slope = np.exp(_exact_remainder(b + 1, shift, v) - remainder)
        return _Expansion(shift, chebyshev.fit(remainder / v, tolerance), chebyshev.fit(slope, tolerance))

    # The best shift sits near the first zero of J_(b-1), which is what limits the convergence.
    first_zero = math.sqrt(b) * (math.sqrt(b + 1) + 1)
    return min((expand(first_zero * ratio) for ratio in (0.8, 1, 1.25, 1.6)), key=lambda e: len(e.remainder))


def _expansion_for(b: float, *arrays: Array) -> _Expansion:
    return _expansion(b, namespace(*arrays).result_type(*arrays) == np.float64)


# Each series below ends in a division. XLA copies a chain of cheap operations into everything that uses
# its result, but stops at a division; without one, the programs are half as large again.


def _locate(series: _Expansion, x: Array) -> tuple[Array, Array, Array]:
    """q, 1 / (q + c), and v R(v). Divisions take most of the time, so one serves wherever it can."""
    c = series.shift
    q = namespace(x).sqrt(c * c + 4 * x)
    inverse = 1 / (q + c)
    return q, inverse, 4 * x * inverse * chebyshev.evaluate(series.remainder, 1 - 4 * c * inverse) / (q + c)


def slope(b: float, x: Array) -> Array:
    """d log 0F1(; b; x) / dx, which is 0F1(; b + 1; x) / (b 0F1(; b; x))."""
    series = _expansion_for(b, x)
    c = series.shift
    total = namespace(x).sqrt(c * c + 4 * x) + c
    return 2 * c / b * chebyshev.evaluate(series.slope, 1 - 4 * c / total) / total


def _log_ratio(b: float, x: Array, step: Array) -> Array:
    xp, series = namespace(x, step), _expansion_for(b, x, step)
    q_start, inverse, start = _locate(series, x)
    q_end, _, end = _locate(series, xp.maximum(x + step, 0))
    rise = 4 * step / (q_start + q_end)
    return stored(rise - (b - 0.5) * elementary.log1p(rise * inverse) + (end - start))


_traced_log_ratio = jax.custom_jvp(_log_ratio, nondiff_argnums=(0,))


@jax_settings.usual_promotion()  # A derivative's rule can run after the caller's own settings are back.
def _log_ratio_tangent(b: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, step), (dx, dstep) = primals, tangents
    at_end = slope(b, x + step)
    zero = jax.custom_derivatives.SymbolicZero
    tangent = jnp.zeros_like(at_end) if isinstance(dstep, zero) else at_end * dstep
    if not isinstance(dx, zero):
        tangent += (at_end - slope(b, x)) * dx
    return _traced_log_ratio(b, x, step), tangent


_traced_log_ratio.defjvp(_log_ratio_tangent, symbolic_zeros=True)


def log_ratio(b: float, x: Array, step: Array) -> Array:
    """log 0F1(; b; x + step) - log 0F1(; b; x), accurate however large x is."""
    return _log_ratio(b, x, step) if namespace(x, step) is np else _traced_log_ratio(b, x, step)


def log_hyp0f1(b: float, x: Array) -> Array:
    return log_ratio(b, 0.0, x)


def log_scaled(b: float, y: Array) -> Array:
    """log 0F1(; b; y^2/4) - y for y >= 0, which grows only like log y."""
    series = _expansion_for(b, y)
    c = series.shift
    q, _, remainder = _locate(series, y * y / 4)
    return c * c / (q + y) - c - (b - 0.5) * elementary.log((q + c) / (2 * c)) + remainder


def log_hyp0f1_matrix(b: float, x1: Array, x2: Array, nodes: int) -> Array:
    """log 0F1(; b; X) for a matrix X with two nonzero eigenvalues, 2b being a whole number >= 2.

    0F1(; b; X) averages exp(2 sqrt(x1) H11 + 2 sqrt(x2) H22) over orthogonal matrices H of order 2b.
    Given H21 = sin(a), the two entries are independent and each average is a scalar 0F1, which leaves

        E[ 0F1(; b - 1/2; x1 cos^2 a) 0F1(; b - 1/2; x2 cos^2 a) ],  a with density ~ cos^(2b-2) a.

    The integrand peaks at a = 0 with a known curvature, so the cost does not grow with X.
    """
    order = b - 0.5
    curvature = jax.lax.stop_gradient(2 * (x1 * slope(order, x1) + x2 * slope(order, x2)) + 2 * b - 2)
    reach = 1.6 * math.sqrt(nodes) + 0.5
    end = jnp.minimum(reach / jnp.sqrt(curvature + 1e-6), np.pi / 2)
    # The integrand is even, so the upper half of a rule with twice the nodes does.
    unit, weights = (jnp.asarray(part[nodes:], end.dtype) for part in gauss_legendre(2 * nodes))
    expand = (slice(None),) + (None,) * end.ndim
    sine2 = jnp.sin(end * unit[expand]) ** 2
    log_integrand = log_ratio(order, x1, -x1 * sine2) + log_ratio(order, x2, -x2 * sine2)
    integral = end * jnp.sum(weights[expand] * jnp.exp(log_integrand + (b - 1) * elementary.log1p(-sine2)), axis=0)
    log_total = math.log(math.sqrt(math.pi) / 2) + math.lgamma(order) - math.lgamma(b)
    return log_hyp0f1(order, x1) + log_hyp0f1(order, x2) + jnp.log(integral) - log_total
