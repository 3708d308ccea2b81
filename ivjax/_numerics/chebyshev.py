"""Chebyshev series on [-1, 1]: fitted on the host, summed anywhere."""

from collections.abc import Sequence

import numpy as np

from .arrays import Array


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


def _clenshaw(coefficients: Sequence[float], twice: Array) -> tuple[Array, Array]:
    current, previous = coefficients[-1], 0.0
    for coefficient in coefficients[-2::-1]:
        current, previous = twice * current + (coefficient - previous), current
    return current, previous


def evaluate(coefficients: Sequence[float], x: Array) -> Array:
    """Clenshaw's recurrence, unrolled so that it fuses into the surrounding loop.

    The even and the odd terms are each a series in y = T_2(x), and a processor runs the two side by side.
    """
    y = 2 * x * x - 1
    even, odd = (_clenshaw(coefficients[first::2], 2 * y) for first in (0, 1))
    return even[0] - y * even[1] + x * (odd[0] - odd[1])
