"""Logarithms and sines that vectorise.

XLA's CPU backend calls the C library for each one in float64, which keeps the whole fused loop around it scalar. These
use only arithmetic, and agree with the library to rounding error. A logarithm's input must be positive and finite.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad

from .._runtime.arrays import Array
from .._runtime.compiler import by_platform, stored
from .chebyshev import sum_powers

_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64).item()
_LAST_SINE_POWER = 21  # The next term of Taylor's series is below 1e-17 at a right angle.


def _reduced_log(x: Array, x_less_one: Array) -> Array:
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    offset = jnp.where(exponent == 0, x_less_one, mantissa - 1)
    # log(1 + offset) = 2 artanh(ratio), and |ratio| < 0.172.
    ratio = offset / (2 + offset)
    series = sum_powers([2 / power for power in range(1, 22, 2)], ratio * ratio)
    return exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + ratio * series


def _taylor_sine(angle: Array) -> Array:
    square = angle * angle
    series = jnp.zeros_like(angle)
    for power in range(_LAST_SINE_POWER, 0, -2):
        series = 1 / math.factorial(power) - square * series
    return angle * series


def _elementary(name: str, in_float64: Callable[[Array], Array], slope: Callable[[Array], Array]) -> Callable:
    """NumPy's or JAX's function of this name, which a CPU's program replaces `in_float64`."""
    usual = getattr(jnp, name)
    traced = by_platform(f"vectorised_{name}", lambda x: in_float64(x) if x.dtype == np.float64 else usual(x), usual)
    ad.defjvp(traced, lambda tangent, x: tangent * slope(x))
    return lambda x: traced.bind(x) if isinstance(x, jax.Array) else getattr(np, name)(x)


log = _elementary("log", lambda x: _reduced_log(x, x - 1), lambda x: 1 / x)
log1p = _elementary("log1p", lambda x: _reduced_log(1 + x, x), lambda x: 1 / (1 + x))
acute_sine = _elementary("sin", _taylor_sine, jnp.cos)  # For an angle from 0 to pi / 2.


@jax.custom_jvp
def log_mean_exp(a: Array, b: Array) -> Array:
    """log((exp(a) + exp(b)) / 2)."""
    return stored(jnp.maximum(a, b) + log1p((jnp.exp(-jnp.abs(a - b)) - 1) / 2))


@log_mean_exp.defjvp
def _log_mean_exp_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    mean = log_mean_exp(*primals)
    return mean, tangents[1] + (tangents[0] - tangents[1]) * jnp.exp(primals[0] - mean) / 2
