"""Special functions and densities in log space.

Every kernel works under `jax.jit`, `jax.vmap` and `jax.grad`, at zero too, and follows the dtype of its
input: enable 64-bit JAX for float64. The order (`nu`, `b` or `k`) is a plain number, fixed at trace time.
An argument outside its domain raises `ValueError`, or gives NaN when it is traced and cannot be inspected.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._model import densities
from ._numerics import checks, elementary, hypergeometric, jax_settings
from ._numerics.hypergeometric import MAX_ORDER, MIN_ORDER

__all__ = ["log_bessel_i", "log_density_q", "log_density_q_t", "log_hyp0f1", "log_hyp0f1_matrix"]


def _compiled(kernel: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    return jax.jit(jax_settings.usual_promotion()(kernel), static_argnums=0)


def _order(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} is traced; the order must be a plain number, so mark it static")
    return checks.scalar(name, value, low, high)


def _floats(signed: tuple[str, ...] = (), **arguments: Any) -> list[Any]:
    """The arguments in their common floating dtype. All but the `signed` ones must be non-negative."""
    # A compiled program takes a NumPy array as it is, which spares a copy.
    arrays = [value if isinstance(value, np.ndarray) else jnp.asarray(value) for value in arguments.values()]
    for name, array in zip(arguments, arrays, strict=True):
        if not isinstance(array, jax.core.Tracer) and array.size:
            values, low = np.asarray(array), -np.inf if name in signed else 0
            if not (values.min() >= low and values.max() < np.inf):
                checks.finite(name, values, low)
    with jax_settings.usual_promotion():
        dtype = jnp.promote_types(jnp.result_type(*arrays, float), jnp.float32)
    return [array.astype(dtype, copy=False) for array in arrays]


def _undefined_below_zero(value: jax.Array, *arguments: jax.Array) -> jax.Array:
    return jnp.where(functools.reduce(jnp.logical_or, [x < 0 for x in arguments]), jnp.nan, value)


@_compiled
def _log_hyp0f1(b: float, x: jax.Array) -> jax.Array:
    return _undefined_below_zero(hypergeometric.log_hyp0f1(b, x), x)


def log_hyp0f1(b: float, x: Any) -> jax.Array:
    """log 0F1(; b; x) for 0.01 <= b <= 1e4 and x >= 0.

    The function G of the IV likelihood is `log_hyp0f1(k / 2, x / 4)`.

    >>> round(float(log_hyp0f1(0.5, 1.0)), 5)  # log cosh 2
    1.325
    """
    return _log_hyp0f1(_order("b", b, MIN_ORDER, MAX_ORDER), *_floats(x=x))


@_compiled
def _log_bessel_i(nu: float, x: jax.Array) -> jax.Array:
    leading = nu * (elementary.log(x) - jnp.where(x > 0, math.log(2), jnp.inf)) - math.lgamma(nu + 1) if nu else 0
    return _undefined_below_zero(leading + hypergeometric.log_hyp0f1(nu + 1, x * x / 4), x)


def log_bessel_i(nu: float, x: Any) -> jax.Array:
    """log I_nu(x), the modified Bessel function of the first kind, for -0.99 <= nu < 1e4 and x >= 0.

    At x = 0 it is 0 for nu = 0 and infinite otherwise; `log_hyp0f1` is the part that stays smooth there.

    >>> round(float(log_bessel_i(1.5, 1000.0)), 2)
    995.63
    """
    return _log_bessel_i(_order("nu", nu, MIN_ORDER - 1, MAX_ORDER - 1), *_floats(x=x))


@_compiled
def _log_hyp0f1_matrix(b: float, x1: jax.Array, x2: jax.Array) -> jax.Array:
    # Derivative rules may run later, under the user's settings, and only scalars always broadcast there.
    value = jnp.vectorize(functools.partial(hypergeometric.log_hyp0f1_matrix, b, nodes=32))(x1, x2)
    return _undefined_below_zero(value, x1, x2)


def log_hyp0f1_matrix(b: float, x1: Any, x2: Any) -> jax.Array:
    """log 0F1(; b; X) for a matrix X whose only nonzero eigenvalues are x1, x2 >= 0.

    `b` is k/2 for a whole number k >= 2. This is the likelihood kernel with two endogenous regressors.

    >>> abs(float(log_hyp0f1_matrix(2.5, 9.0, 0.0) - log_hyp0f1(2.5, 9.0))) < 1e-5
    True
    """
    order = _order("b", b, 1, MAX_ORDER)
    if order % 0.5:
        raise ValueError(f"b={order:g}; b must be a multiple of 1/2")
    return _log_hyp0f1_matrix(order, *_floats(x1=x1, x2=x2))


@_compiled
def _log_density_q(k: int, r2: Any, theta: Any, q_s: Any, q_st: Any, q_t: Any) -> jax.Array:
    outside = q_st * q_st > q_s * q_t
    value = densities.log_density_q(k, r2, theta, q_s, jnp.where(outside, 0, q_st), q_t)
    return _undefined_below_zero(jnp.where(outside, -jnp.inf, value), r2, q_s, q_t)


def log_density_q(k: int, r2: Any, theta: Any, q_s: Any, q_st: Any, q_t: Any) -> jax.Array:
    """The log density of (Q_S, Q_ST, Q_T): equation (19) of Andrews, Moreira and Stock (2008).

    It is -inf where q_st^2 > q_s q_t. It needs k >= 2, since with one instrument Q is singular.
    """
    arrays = _floats(("theta", "q_st"), r2=r2, theta=theta, q_s=q_s, q_st=q_st, q_t=q_t)
    return _log_density_q(checks.whole_number("k", _order("k", k, 2, 2 * MAX_ORDER), 2, 20_000), *arrays)


@_compiled
def _log_density_q_t(k: int, r2: Any, theta: Any, q_t: Any) -> jax.Array:
    return _undefined_below_zero(densities.log_density_q_t(k, r2 * jnp.cos(theta) ** 2, q_t), r2, q_t)


def log_density_q_t(k: int, r2: Any, theta: Any, q_t: Any) -> jax.Array:
    """The log density of Q_T, a chi-square(k) with noncentrality r2 cos^2(theta).

    >>> round(float(log_density_q_t(2, 0.0, 0.0, 2.0)), 4)  # -1 - log 2
    -1.6931
    """
    arrays = _floats(("theta",), r2=r2, theta=theta, q_t=q_t)
    return _log_density_q_t(checks.whole_number("k", _order("k", k, 1, 2 * MAX_ORDER), 1, 20_000), *arrays)
