"""Null values as angles, so that the whole line, infinity included, is a bounded range (Mikusheva, section 3)."""

from typing import NamedTuple

import numpy as np

Intervals = list[tuple[float, float]]


class Circle(NamedTuple):
    """beta0 = centre + scale tan(angle). The angle is that of the whitened direction (1, -beta0)."""

    centre: float
    scale: float
    axes: np.ndarray  # (1, -beta0) is proportional to axes @ (cos(angle), sin(angle)), with unit variance.

    @classmethod
    def of(cls, omega: np.ndarray) -> "Circle":
        centre = omega[0, 1] / omega[1, 1]
        residual, first_stage = np.sqrt([omega[0, 0] - centre * omega[0, 1], omega[1, 1]])
        axes = np.array([[1 / residual, 0], [-centre / residual, -1 / first_stage]])
        return cls(float(centre), float(residual / first_stage), axes)

    def beta(self, angle: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * np.tan(angle)

    def angle(self, beta: np.ndarray) -> np.ndarray:
        return np.arctan((beta - self.centre) / self.scale)

    def directions(self, angle: np.ndarray) -> np.ndarray:
        return np.stack([np.cos(angle), np.sin(angle)], axis=-1) @ self.axes.T

    def arc(self, middle: float, below: float, above: float) -> Intervals:
        """Where the quadratic form -below cos^2(a) + above sin^2(a) is not positive, a = angle - middle."""
        if above <= 0:
            return [(-np.inf, np.inf)]
        if below < 0:
            return []
        half = np.arctan(np.sqrt(below / above))
        low, high = self.beta(np.array([middle - half, middle + half])).tolist()
        return [(low, high)] if low <= high else [(-np.inf, high), (low, np.inf)]


def merged(intervals: Intervals) -> Intervals:
    result: Intervals = []
    for low, high in sorted(intervals):
        if result and low <= result[-1][1]:
            result[-1] = (result[-1][0], max(high, result[-1][1]))
        else:
            result.append((low, high))
    return result
