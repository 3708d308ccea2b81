"""Special functions and densities in log space.

Every function works under `jax.jit`, `jax.vmap` and `jax.grad`, at zero too. The order (`nu`, `b` or `k`) is a plain
number, so mark it static under `jax.jit`. An argument outside its domain raises `ValueError`, or gives NaN when JAX is
tracing it and it cannot be inspected.

These functions follow the dtype of their input, so enable 64-bit JAX for float64. The rest of ivjax uses float64
without changing your JAX settings.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._model import densities
from ._numerics import checks, elementary, hypergeometric
from ._numerics.hypergeometric import MAX_ORDER, MIN_ORDER
from ._runtime import jax_settings
from ._runtime.arrays import Array

__all__ = ["log_bessel_i", "log_density_q", "log_density_q_t", "log_hyp0f1", "log_hyp0f1_matrix"]


def _compiled(kernel: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    return jax.jit(jax_settings.usual_arithmetic()(kernel), static_argnums=0)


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
            values = np.asarray(array)
            low = -np.inf if name in signed else 0
            if not (values.min() >= low and values.max() < np.inf):
                checks.finite(name, values, low)
    with jax_settings.usual_arithmetic():
        dtype = jnp.promote_types(jnp.result_type(*arrays, float), jnp.float32)
    return [array.astype(dtype, copy=False) for array in arrays]


def _undefined_below_zero(value: Array, *arguments: jax.Array) -> jax.Array:
    return jnp.where(functools.reduce(jnp.logical_or, [x < 0 for x in arguments]), jnp.nan, value)


@_compiled
def _log_hyp0f1(b: float, x: jax.Array) -> jax.Array:
    return _undefined_below_zero(hypergeometric.log_hyp0f1(b, x), x)


def log_hyp0f1(b: float, x: Any) -> jax.Array:
    """The log of the confluent hypergeometric limit function ₀F₁(; b; x).

    ₀F₁(; b; x) is the sum over j ≥ 0 of xʲ / (j! b (b + 1) ... (b + j − 1)). With k instruments, the parameters enter
    the likelihood through G(x) = ₀F₁(; k/2; x/4), which is a scaled Bessel function.

    Args:
        b: The order, a plain number from 0.01 to 10,000.
        x: A number or an array, not negative.

    Returns:
        A JAX array with the shape of `x`.

    Raises:
        ValueError: If `b` is out of range, or `x` is negative or not finite.
        TypeError: If JAX is tracing `b`, or an argument is not numeric.

    References:
        Andrews, Moreira and Stock (2008), equation 19, writes G with a Bessel function.

    Example:
        >>> import ivjax as iv
        >>> round(float(iv.special.log_hyp0f1(0.5, 1.0)), 3)  # log cosh 2
        1.325
    """
    return _log_hyp0f1(_order("b", b, MIN_ORDER, MAX_ORDER), *_floats(x=x))


@_compiled
def _log_bessel_i(nu: float, x: jax.Array) -> jax.Array:
    leading = nu * (elementary.log(x) - jnp.where(x > 0, math.log(2), jnp.inf)) - math.lgamma(nu + 1) if nu else 0
    return _undefined_below_zero(leading + hypergeometric.log_hyp0f1(nu + 1, x * x / 4), x)


def log_bessel_i(nu: float, x: Any) -> jax.Array:
    """The log of the modified Bessel function of the first kind, I_ν(x), without overflow.

    I_ν(x) = (x/2)^ν ₀F₁(; ν + 1; x²/4) / Γ(ν + 1). At x = 0 its log is 0 for ν = 0 and infinite otherwise; `log_hyp0f1`
    is the part that stays smooth there.

    Args:
        nu: The order ν, a plain number from −0.99 to 9,999.
        x: A number or an array, not negative.

    Returns:
        A JAX array with the shape of `x`.

    Raises:
        ValueError: If `nu` is out of range, or `x` is negative or not finite.
        TypeError: If JAX is tracing `nu`, or an argument is not numeric.

    References:
        Andrews, Moreira and Stock (2008), equation 19, uses it with ν = k/2 − 1 for k instruments.

    Example:
        >>> import ivjax as iv
        >>> round(float(iv.special.log_bessel_i(1.5, 1000.0)), 1)
        995.6
    """
    return _log_bessel_i(_order("nu", nu, MIN_ORDER - 1, MAX_ORDER - 1), *_floats(x=x))


@_compiled
def _log_hyp0f1_matrix(b: float, x1: jax.Array, x2: jax.Array) -> jax.Array:
    # Derivative rules may run later, under the user's settings, and only scalars always broadcast there.
    value = jnp.vectorize(functools.partial(hypergeometric.log_hyp0f1_matrix, b, nodes=32))(x1, x2)
    return _undefined_below_zero(value, x1, x2)


def log_hyp0f1_matrix(b: float, x1: Any, x2: Any) -> jax.Array:
    """The log of ₀F₁(; b; X) for a symmetric matrix X with at most two nonzero eigenvalues.

    With two endogenous regressors, it takes the place of `log_hyp0f1` in the likelihood.

    Args:
        b: The order, which is k/2 for k ≥ 2 instruments. It is a plain number, up to 10,000.
        x1: One eigenvalue, as a number or an array, not negative.
        x2: The other, likewise.

    Returns:
        A JAX array with the shape to which `x1` and `x2` broadcast.

    Raises:
        ValueError: If `b` is out of range or no multiple of 1/2, or an eigenvalue is negative or not finite.
        TypeError: If JAX is tracing `b`, or an argument is not numeric.

    References:
        Andrews, Moreira and Stock (2004), section 13, for the model with several regressors.

    Example:
        >>> import ivjax as iv
        >>> round(float(iv.special.log_hyp0f1_matrix(2.5, 9.0, 0.0)), 3)
        2.64
        >>> round(float(iv.special.log_hyp0f1(2.5, 9.0)), 3)  # The same, as one eigenvalue is zero.
        2.64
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
    """The log density of (Q_S, Q_ST, Q_T), the three statistics on which invariant tests depend.

    It is the central Wishart density times exp(−r²/2) G(m² Q_S + 2 m t Q_ST + t² Q_T), where m = r sin θ, t = r cos θ
    and G is as in `log_hyp0f1`.

    Args:
        k: The number of instruments, a plain number from 2 to 20,000. With one instrument there is no density.
        r2: The instruments' strength r², as in `ivjax.Design.polar`.
        theta: The angle θ from the null, in radians.
        q_s: The value of S'S, for the vectors S and T that `ivjax.Design` defines.
        q_st: The value of S'T.
        q_t: The value of T'T.

    Returns:
        A JAX array with the shape to which all the arguments but `k` broadcast. It is −∞ where Q_ST² > Q_S Q_T.

    Raises:
        ValueError: If `k` is out of range, a value is not finite, or `r2`, `q_s` or `q_t` is negative.
        TypeError: If JAX is tracing `k`, or an argument is not numeric.

    References:
        Andrews, Moreira and Stock (2008), equation 19.

    Example:
        >>> import ivjax as iv
        >>> round(float(iv.special.log_density_q(k=5, r2=16.0, theta=0.5, q_s=12.0, q_st=9.0, q_t=20.0)), 2)
        -8.63
    """
    arrays = _floats(("theta", "q_st"), r2=r2, theta=theta, q_s=q_s, q_st=q_st, q_t=q_t)
    return _log_density_q(checks.whole_number("k", _order("k", k, 2, 2 * MAX_ORDER), 2, 20_000), *arrays)


@_compiled
def _log_density_q_t(k: int, r2: Any, theta: Any, q_t: Any) -> jax.Array:
    return _undefined_below_zero(densities.log_density_q_t(k, r2 * jnp.cos(theta) ** 2, q_t), r2, q_t)


def log_density_q_t(k: int, r2: Any, theta: Any, q_t: Any) -> jax.Array:
    """The log density of Q_T, which is χ²(k) with noncentrality r² cos² θ.

    Args:
        k: The number of instruments, a plain number from 1 to 20,000.
        r2: The instruments' strength r², as in `ivjax.Design.polar`.
        theta: The angle θ from the null, in radians.
        q_t: The value of T'T, the statistic that measures the instruments' strength.

    Returns:
        A JAX array with the shape to which all the arguments but `k` broadcast.

    Raises:
        ValueError: If `k` is out of range, a value is not finite, or `r2` or `q_t` is negative.
        TypeError: If JAX is tracing `k`, or an argument is not numeric.

    References:
        Andrews, Moreira and Stock (2008), equation 20.

    Example:
        >>> import ivjax as iv
        >>> round(float(iv.special.log_density_q_t(k=2, r2=0.0, theta=0.0, q_t=2.0)), 3)  # -1 - log 2
        -1.693
    """
    arrays = _floats(("theta",), r2=r2, theta=theta, q_t=q_t)
    return _log_density_q_t(checks.whole_number("k", _order("k", k, 1, 2 * MAX_ORDER), 1, 20_000), *arrays)
