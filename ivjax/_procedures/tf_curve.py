"""The critical values of the tF test (Lee, McCrary, Moreira and Porter 2022), at any level.

With errors that are perfectly correlated, |t| = |f (f - f0)| / f0, where f ~ N(f0, 1) is the first stage's t ratio.
The curve c(f) makes the test accept on an interval of f with probability 1 - alpha at every f0. So one point of the
curve, taken for that interval's lower end, gives f0 and the upper end, which is another point.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.special

LARGEST_ALPHA = 0.999
_SEEDS = 400
_LEAST_EDGE, _LARGEST_EDGE = 1e-3, 10.0  # Normal quantiles. Beyond the second, the curve takes too many steps.
SMALLEST_P = float(2 * scipy.special.ndtr(-_LARGEST_EDGE))


class Curve(NamedTuple):
    """c(f) at one level. In u = edge / f, the product c sqrt(1 - u^2) is smooth on [0, 1]."""

    edge: float  # The normal critical value. With f below it, nothing is rejected.
    product: "scipy.interpolate.CubicSpline"
    floor: float

    def reciprocal(self, u: np.ndarray | float) -> np.ndarray:
        """1 / c, which is zero where nothing is rejected."""
        u = np.minimum(u, 1)
        root = np.sqrt(1 - u * u)
        return root / np.maximum(self.product(u), self.floor * root)

    def critical(self, f: float) -> float:
        return float(1 / self.reciprocal(self.edge / f)) if f > self.edge else np.inf


def _image(alpha: float, f: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    f0 = f * f / (c - f)
    step = -scipy.special.ndtri(alpha - scipy.special.ndtr(-f - f0))
    return f0 + step, (f0 + step) * step / f0


@functools.lru_cache(maxsize=32)
def curve(alpha: float) -> Curve:
    edge = float(-scipy.special.ndtri(alpha / 2))
    q = edge * edge

    def near_edge(f: np.ndarray) -> np.ndarray:
        return np.sqrt(q**3 / (f * f - q) - (3 * q - q**2 / 2 + q**3 / 6))

    start = np.sqrt([q + 0.01 * min(q / 4, 1) ** 2])
    f = np.linspace(start[0], _image(alpha, start, near_edge(start))[0][0], _SEEDS, endpoint=False)
    points = [(f, near_edge(f))]
    while (going := points[-1][1] > points[-1][0]).any():
        points.append(_image(alpha, *(part[going] for part in points[-1])))
    f, c = np.concatenate(points, axis=1)
    u, one_sided = edge / f[::-1], -scipy.special.ndtri(alpha)
    apart = np.unique(np.floor(np.sqrt(1 - u) * 2048), return_index=True)[1][::-1]  # Close knots magnify noise.
    u, c = u[apart], c[::-1][apart]
    product = scipy.interpolate.CubicSpline(np.hstack([0, u, 1]), np.hstack([one_sided, c * np.sqrt(1 - u * u), q]))
    unfloored = Curve(edge, product, edge)

    # From the least f0 at which |t| also passes c between 0 and f0, the curve is held level.
    u = np.linspace(1e-3, 1 - 1e-6, 4000)
    f, c = edge / u, 1 / unfloored.reciprocal(u)
    least = np.min(f[f > c] ** 2 / (f - c)[f > c], initial=1e6)
    return Curve(edge, product, unfloored.critical(least + max(one_sided, 0)))


def _level(edge: np.ndarray | float) -> np.ndarray:
    return 2 * scipy.special.ndtr(-edge)


def p_values(f: float, t: np.ndarray) -> np.ndarray:
    """The least level at which each |t| is rejected. Many at once, as for a figure, are interpolated."""
    top = min(f, _LARGEST_EDGE)
    if top <= _LEAST_EDGE:
        return np.ones(len(t))

    def reciprocal(edge: float) -> float:
        return float(curve(float(_level(edge))).reciprocal(edge / f))

    def edge_of(ratio: float) -> float:
        if ratio * reciprocal(_LEAST_EDGE) <= 1:
            return 0.0
        if ratio * reciprocal(high := min(top, ratio)) >= 1:
            return high
        return scipy.optimize.brentq(lambda edge: ratio * reciprocal(edge) - 1, _LEAST_EDGE, high, xtol=1e-12)

    if len(t) <= 8:
        return _level(np.array([edge_of(ratio) for ratio in np.abs(t)]))
    edges = min(top, 6) * np.sin(np.pi / 2 * np.arange(1, 65) / 64)
    angles, first = np.unique([0, *(np.arctan2(1, reciprocal(edge)) for edge in edges)], return_index=True)
    edge_at = scipy.interpolate.PchipInterpolator(angles, np.append(0, edges)[first])
    return _level(edge_at(np.minimum(np.arctan(np.abs(t)), angles[-1])))
