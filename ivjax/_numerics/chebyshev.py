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


def evaluate(coefficients: Sequence[float], x: Array) -> Array:
    """Clenshaw's recurrence, unrolled so that it fuses into the surrounding loop."""
    twice = 2 * x
    current, previous = coefficients[-1], 0.0
    for coefficient in coefficients[-2:0:-1]:
        current, previous = twice * current + (coefficient - previous), current
    return x * current + (coefficients[0] - previous)
