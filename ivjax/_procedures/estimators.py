"""Estimators of one coefficient, from R = [y x] along the last axis. Leading axes are draws or data sets."""

import math

import jax.scipy.special
import numpy as np
import scipy.special

from .._runtime.arrays import Array, Numeric, namespace
from .families.lr_distribution import eigenvalue_gaps

UNBIASED = "unbiased"
NAMES = ("2SLS", "LIML", "Fuller", UNBIASED)
_SERIES_FROM = 20  # The series then has nine digits, and the logarithms would lose them in float32.


def two_stage(y: Array, x: Array, root: Array) -> tuple[Array, Array]:
    """2SLS and its standard error, from R's columns. `root` times its transpose is Sigma, or omega if that is 2 x 2."""
    xp = namespace(y, x)
    influence = x / (xp.sum(x * x, axis=-1, keepdims=True) + 1e-30)
    estimate = xp.sum(y * influence, axis=-1)
    if root.shape[-1] == 2:
        of_residual = sum((root[..., 0, column] - estimate * root[..., 1, column]) ** 2 for column in (0, 1))
        variance = of_residual * xp.sum(influence**2, axis=-1)
    else:
        weights = xp.concatenate([influence, -estimate[..., None] * influence], axis=-1)
        variance = xp.sum(xp.einsum("...i,...ij->...j", weights, root) ** 2, axis=-1)
    return estimate, xp.sqrt(xp.maximum(variance, xp.finfo(y.dtype).tiny))


def k_class(y: Array, x: Array, omega: Array, invariants: tuple[Array, Array, Array]) -> dict[str, Array]:
    """LIML takes Q's smallest eigenvalue times omega from R'R, and Fuller one less. Q is that of any null value."""
    xp = namespace(y, x)
    q_s, _, tau = invariants
    lr, gap = eigenvalue_gaps(*invariants)
    smallest = xp.maximum(xp.where(q_s < tau * tau, q_s - lr, tau * tau - gap), 0) * (y.shape[-1] > 1)
    products = xp.sum(y * x, axis=-1)
    squares = xp.sum(x * x, axis=-1)

    def estimate(kappa: Numeric) -> Array:
        # In float32 LIML's denominator rounds to zero in about one weak draw of 10^5, and infinity would lead to NaN.
        denominator = xp.maximum(squares - kappa * omega[..., 1, 1], xp.finfo(squares.dtype).eps * squares)
        return (products - kappa * omega[..., 0, 1]) / denominator

    return {"2SLS": estimate(0), "LIML": estimate(smallest), "Fuller": estimate(smallest - 1)}


def unbiased(y: Array, x: Array, sigma: Array) -> Array:
    """Andrews and Armstrong (2017), for k = 1 and a positive first stage: w 2SLS + (1 - w) sigma_12 / sigma_22.

    The weight is f (1 - Phi(f)) / phi(f), where f is the first stage's t ratio.
    """
    xp = namespace(y, x)
    deviation = xp.sqrt(sigma[..., 1, 1])
    slope = sigma[..., 0, 1] / sigma[..., 1, 1]
    f = x / deviation
    near, far = xp.minimum(f, _SERIES_FROM), xp.maximum(f, _SERIES_FROM)
    log_tail = (scipy.special if xp is np else jax.scipy.special).log_ndtr(-near)
    series = (1 - (1 - 3 * (1 - 5 * (1 - 7 / far**2) / far**2) / far**2) / far**2) / far
    mills_ratio = xp.where(f < _SERIES_FROM, xp.exp(log_tail + near**2 / 2) * math.sqrt(2 * math.pi), series)
    return slope + mills_ratio * (y - slope * x) / deviation
