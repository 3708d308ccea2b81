"""log 0F1(; b; x) for a fixed order b, from one formula that holds for every x >= 0.

With q = sqrt(c^2 + 4x) and v = (q - c)/(q + c), which runs over [0, 1),

    log 0F1(; b; x) = (q - c) + (b - 1/2) log(1 - v) + v R(v).

The first two terms are the uniform (Debye) expansion, with its order shifted to c. What is left, R,
is bounded and smooth, so a short Chebyshev series fitted once per order carries it. There is no
branch, x = 0 is an ordinary point, and the large terms of a difference cancel analytically.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from .._runtime import jax_settings
from .._runtime.arrays import Array, Numeric, entries, namespace, pytree
from .._runtime.compiler import stored
from . import chebyshev, elementary
from .quadrature import gauss_legendre

MIN_ORDER = 0.01
MAX_ORDER = 1e4
_FIT_NODES = 128


@dataclasses.dataclass(frozen=True)
class _Expansion:
    """The constants of the formula for one order: b, c, and the series for R and for the derivative."""

    order: Numeric
    shift: Numeric
    remainder: tuple[float, ...] | Array
    slope: tuple[float, ...] | Array


@pytree
class TracedOrder:
    """An order that is a program's input, and so must bring its constants along."""

    constants: Array  # b, c, and the two series in powers, which are equally long.

    @classmethod
    def of(cls, b: float, dtype: np.dtype, longest: float) -> "TracedOrder":
        """With series as long as those of the order `longest`."""
        own, other = (_expansion(order, dtype == np.float64) for order in (b, longest))
        terms = max(len(other.remainder), len(other.slope))
        series = [
            np.polynomial.chebyshev.cheb2poly(chebyshev.padded(part, terms)) for part in (own.remainder, own.slope)
        ]
        return cls(np.concatenate([[b, own.shift], *(chebyshev.padded(part, terms) for part in series)]).astype(dtype))


Order = float | TracedOrder


def _exact_remainder(b: float, shift: float, v: np.ndarray) -> np.ndarray:
    """v R(v), from the power series or, where that is long, from SciPy's scaled Bessel function."""
    nu = b - 1
    rise = 2 * shift * v / (1 - v)
    y = np.sqrt(rise * (rise + 2 * shift))
    small = y <= max(10.0, nu, nu**2 / 500)
    j = np.arange(1, y[small].max() + 40)[:, None]
    log_terms = np.cumsum(np.log(y[small] ** 2 / (4 * j * (nu + j))), axis=0)
    value = np.empty_like(v)
    value[small] = np.logaddexp(0, scipy.special.logsumexp(log_terms, axis=0)) - rise[small]
    y = y[~small]
    rise = rise[~small]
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
        return _Expansion(b, shift, chebyshev.fit(remainder / v, tolerance), chebyshev.fit(slope, tolerance))

    # The best shift sits near the first zero of J_(b-1), which is what limits the convergence.
    first_zero = math.sqrt(b) * (math.sqrt(b + 1) + 1)
    return min((expand(first_zero * ratio) for ratio in (0.8, 1, 1.25, 1.6)), key=lambda e: len(e.remainder))


def _expansion_for(b: Order, *arrays: Numeric) -> _Expansion:
    dtype = namespace(*arrays).result_type(*arrays)
    if not isinstance(b, TracedOrder):
        return _expansion(b, dtype == np.float64)
    constants = b.constants.astype(dtype)
    middle = 1 + len(constants) // 2
    order, shift = entries(constants[:2])
    return _Expansion(order, shift, constants[2:middle], constants[middle:])


# Each series below ends in a division. XLA copies a chain of cheap operations into everything that uses
# its result, but stops at a division; without one, the programs are half as large again.


def _locate(series: _Expansion, x: Numeric) -> tuple[Array, Array, Array]:
    """q, 1 / (q + c), and v R(v). Divisions take most of the time, so one serves wherever it can."""
    c = series.shift
    q = namespace(x).sqrt(c * c + 4 * x)
    inverse = 1 / (q + c)
    remainder = chebyshev.evaluate(series.remainder, 1 - 4 * c * inverse, in_powers=True)
    return q, inverse, 4 * x * inverse * remainder / (q + c)


def slope(b: Order, x: Array) -> Array:
    """d log 0F1(; b; x) / dx, which is 0F1(; b + 1; x) / (b 0F1(; b; x))."""
    series = _expansion_for(b, x)
    c = series.shift
    total = namespace(x).sqrt(c * c + 4 * x) + c
    return 2 * c / series.order * chebyshev.evaluate(series.slope, 1 - 4 * c / total, in_powers=True) / total


def _log_ratio(b: Order, x: Numeric, step: Array) -> Array:
    xp = namespace(x, step)
    series = _expansion_for(b, x, step)
    q_start, inverse, start = _locate(series, x)
    q_end, _, end = _locate(series, xp.maximum(x + step, 0))
    rise = 4 * step / (q_start + q_end)
    return stored(rise - (series.order - 0.5) * elementary.log1p(rise * inverse) + (end - start))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced_log_ratio(fixed: float, traced: TracedOrder | None, x: Array, step: Array) -> Array:
    """The order is `fixed` or `traced`: JAX takes the two kinds of argument in different places."""
    return _log_ratio(traced or fixed, x, step)


@jax_settings.usual_arithmetic()  # A derivative's rule can run after the caller's own settings are back.
def _log_ratio_tangent(fixed: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    traced, x, step = primals
    _, dx, dstep = tangents
    b = traced or fixed
    at_end = stored(slope(b, x + step))
    zero = jax.custom_derivatives.SymbolicZero
    tangent = jnp.zeros_like(at_end) if isinstance(dstep, zero) else at_end * dstep
    if not isinstance(dx, zero):
        tangent += (at_end - slope(b, x)) * dx
    return _traced_log_ratio(fixed, traced, x, step), tangent


_traced_log_ratio.defjvp(_log_ratio_tangent, symbolic_zeros=True)


def log_ratio(b: Order, x: Numeric, step: Array) -> Array:
    """log 0F1(; b; x + step) - log 0F1(; b; x), accurate however large x is."""
    if isinstance(b, TracedOrder):
        return _traced_log_ratio(0.0, b, x, step)
    return _log_ratio(b, x, step) if namespace(x, step) is np else _traced_log_ratio(b, None, x, step)


def log_hyp0f1(b: Order, x: Array) -> Array:
    return log_ratio(b, 0.0, x)


def log_scaled(b: Order, y: Array) -> Array:
    """log 0F1(; b; y^2/4) - y for y >= 0, which grows only like log y."""
    series = _expansion_for(b, y)
    c = series.shift
    q, _, remainder = _locate(series, y * y / 4)
    return c * c / (q + y) - c - (series.order - 0.5) * elementary.log((q + c) / (2 * c)) + remainder


def log_hyp0f1_matrix(b: float, x1: Array, x2: Array, nodes: int) -> Array:
    """log 0F1(; b; X) for a matrix X with two nonzero eigenvalues, 2b being a whole number >= 2.

    0F1(; b; X) averages exp(2 sqrt(x1) H11 + 2 sqrt(x2) H22) over orthogonal matrices H of order 2b.
    Given H21 = sin(a), the two entries are independent and each average is a scalar 0F1, which leaves

        E[ 0F1(; b - 1/2; x1 cos^2 a) 0F1(; b - 1/2; x2 cos^2 a) ],  a with density ~ cos^(2b-2) a.

    The integrand peaks at a = 0 with a known curvature, so the cost does not grow with X.
    """
    return log_hyp0f1_pair(b - 0.5, x1, x2, nodes)


def log_hyp0f1_pair(order: Order, x1: Array, x2: Array, nodes: int) -> Array:
    """`log_hyp0f1_matrix`, given the order b - 1/2 of its scalar functions, which may be a program's input."""
    b = _expansion_for(order, x1, x2).order + 0.5
    log_gamma = jax.lax.lgamma if isinstance(order, TracedOrder) else math.lgamma
    curvature = jax.lax.stop_gradient(2 * (x1 * slope(order, x1) + x2 * slope(order, x2)) + 2 * b - 2)
    reach = 1.6 * math.sqrt(nodes) + 0.5
    end = jnp.minimum(reach / jnp.sqrt(curvature + 1e-6), np.pi / 2)
    # The integrand is even, so the upper half of a rule with twice the nodes does.
    unit, weights = (jnp.asarray(part[nodes:], end.dtype) for part in gauss_legendre(2 * nodes))
    expand = (slice(None),) + (None,) * end.ndim
    sine2 = jnp.sin(end * unit[expand]) ** 2
    log_integrand = log_ratio(order, x1, -x1 * sine2) + log_ratio(order, x2, -x2 * sine2)
    integral = end * jnp.sum(weights[expand] * jnp.exp(log_integrand + (b - 1) * elementary.log1p(-sine2)), axis=0)
    log_total = math.log(math.sqrt(math.pi) / 2) + log_gamma(b - 0.5) - log_gamma(b)
    return log_hyp0f1(order, x1) + log_hyp0f1(order, x2) + jnp.log(integral) - log_total
