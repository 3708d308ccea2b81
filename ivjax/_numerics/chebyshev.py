"""Chebyshev series on [-1, 1]: fitted on the host, summed anywhere."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from .arrays import Array, namespace


def nodes(count: int) -> np.ndarray:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def fit(values: np.ndarray, tolerance: float) -> tuple[float, ...]:
    """Coefficients from values at `nodes`, cut after the last one above the tolerance."""
    count = len(values)
    basis = np.cos(np.pi * np.outer(np.arange(count), np.arange(count) + 0.5) / count)
    coefficients = 2 / count * basis @ values
    coefficients[0] /= 2
    kept = max(np.flatnonzero(np.abs(coefficients) > tolerance), default=0) + 1
    return tuple(coefficients[: max(kept, 2)].tolist())


def lagrange(points: np.ndarray, x: Array) -> Array:
    """The matrix that takes values at the points to those of their polynomial at x."""
    xp, own = namespace(x), np.eye(len(points), dtype=bool)
    return xp.where(own, 1, x[:, None, None] - points).prod(axis=2) / (points[:, None] - points + own).prod(axis=1)


def _clenshaw(coefficients: Sequence[float], twice: Array) -> tuple[Array, Array]:
    current, previous = coefficients[-1], 0.0
    for coefficient in coefficients[-2::-1]:
        current, previous = twice * current + (coefficient - previous), current
    return current, previous


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@functools.cache
def _powers(coefficients: tuple[float, ...]) -> tuple[float, ...] | None:
    """The same polynomial in powers of x, if that form is about as stable. It takes half the arithmetic."""
    powers = np.polynomial.chebyshev.cheb2poly(coefficients)
    return tuple(powers.tolist()) if len(powers) > 1 and np.abs(powers).sum() < 8 * np.abs(coefficients).sum() else None


def _sum(coefficients: tuple[float, ...], x: Array) -> Array:
    if powers := _powers(coefficients):
        square = x * x
        return _horner(powers[::2], square) + x * _horner(powers[1::2], square)
    y = 2 * x * x - 1
    even, odd = (_clenshaw(coefficients[first::2], 2 * y) for first in (0, 1))
    return even[0] - y * even[1] + x * (odd[0] - odd[1])


_traced_sum = jax.jit(_sum, static_argnums=0)  # So that a series is traced once, however often it is used.


def evaluate(coefficients: tuple[float, ...], x: Array) -> Array:
    """Unrolled, so that it fuses into the surrounding loop. A processor sums the even and odd terms side by side."""
    return _sum(coefficients, x) if namespace(x) is np else _traced_sum(coefficients, x)
