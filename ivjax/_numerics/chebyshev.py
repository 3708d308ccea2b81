"""Chebyshev series on [-1, 1]: fitted on the host, summed anywhere."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._runtime.arrays import Array, entries, namespace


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


def padded(coefficients: Array | Sequence[float], length: int) -> np.ndarray:
    """Exactly so many. A series may run a term or two over that length, where its terms are at rounding level."""
    return np.append(coefficients, np.zeros(length))[:length]


def lagrange(points: np.ndarray, x: Array) -> Array:
    """The matrix that takes values at the points to those of their polynomial at x."""
    xp = namespace(x)
    own = np.eye(len(points), dtype=bool)
    return xp.where(own, 1, x[:, None, None] - points).prod(axis=2) / (points[:, None] - points + own).prod(axis=1)


def _clenshaw(coefficients: Sequence[Any], twice: Array) -> tuple[Any, Any]:
    current, previous = coefficients[-1], 0.0
    for coefficient in coefficients[-2::-1]:
        current, previous = twice * current + (coefficient - previous), current
    return current, previous


def _horner(coefficients: Sequence[Any], x: Array) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@functools.cache
def powers(coefficients: tuple[float, ...]) -> tuple[float, ...] | None:
    """The same polynomial in powers of x, if that form loses less than a digit. It takes half the arithmetic."""
    found = np.polynomial.chebyshev.cheb2poly(coefficients)
    return tuple(found.tolist()) if len(found) > 1 and np.abs(found).sum() < 8 * np.abs(coefficients).sum() else None


def sum_powers(coefficients: Sequence[Any], x: Array) -> Array:
    """As four series in x^4, which a processor sums side by side."""
    fourth = (x * x) * (x * x)
    return _horner([_horner(coefficients[first::4], fourth) for first in range(min(len(coefficients), 4))], x)


def _sum_chebyshev(coefficients: Sequence[Any], x: Array) -> Array:
    y = 2 * x * x - 1
    even, odd = (_clenshaw(coefficients[first::2], 2 * y) for first in (0, 1))
    return even[0] - y * even[1] + x * (odd[0] - odd[1])


def _sum(coefficients: tuple[float, ...], x: Array) -> Array:
    in_powers = powers(coefficients)
    return sum_powers(in_powers, x) if in_powers else _sum_chebyshev(coefficients, x)


# Jitted so that a series is traced once, however often it is used.
_traced_sum = jax.jit(_sum, static_argnums=0)


@functools.partial(jax.jit, static_argnums=2)
def _sum_input(coefficients: Array, x: Array, in_powers: bool) -> Array:
    return (sum_powers if in_powers else _sum_chebyshev)(entries(coefficients.astype(x.dtype)), x)


def evaluate(coefficients: tuple[float, ...] | Array, x: Array, in_powers: bool = False) -> Array:
    """Unrolled, so that it fuses into the surrounding loop.

    A tuple becomes part of the program. An array is the program's input, and may be `in_powers` of x.
    """
    if not isinstance(coefficients, tuple):
        return _sum_input(coefficients, x, in_powers)
    return _sum(coefficients, x) if namespace(x) is np else _traced_sum(coefficients, x)
