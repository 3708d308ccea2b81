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
_SEEDS = 400  # Points on the first stretch of the curve. Their images are as dense on every later one.
_START = 0.01  # How far F = f^2 starts above edge^2, where the curve's expansion is still accurate.
_KNOT_CELLS = 2048  # The spline keeps one knot in each cell of sqrt(1 - u), since close knots magnify noise.
_FLOOR_POINTS = 4000  # For a smooth minimum over u, whose error is of the order of the squared spacing.
_TOLERANCE = 1e-12  # Of a p-value's normal quantile, and far below the spline's error.
# Each level tried costs a curve. Beyond a few values of t, as for a figure, a table of levels is cheaper. The table
# stops at a normal quantile of 6, a p-value of 2e-9, which no figure shows.
_MOST_SOLVED = 8
_TABLE_LEVELS = 64
_TABLE_EDGE = 6
# Normal quantiles. Beyond the second, the curve takes too many steps.
_LEAST_EDGE = 1e-3
_LARGEST_EDGE = 10.0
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


class _Points(NamedTuple):
    f: np.ndarray
    c: np.ndarray


def _image(alpha: float, f: np.ndarray, c: np.ndarray) -> _Points:
    """The upper end of the interval of acceptance whose lower end is -f, where the critical value is c."""
    f0 = f * f / (c - f)
    step = -scipy.special.ndtri(alpha - scipy.special.ndtr(-f - f0))
    return _Points(f0 + step, (f0 + step) * step / f0)


@functools.lru_cache(maxsize=32)
def curve(alpha: float) -> Curve:
    """The c(f) with P(|t| > c(f)) = alpha at every f0.

    An expansion about f = edge, where c is infinite, gives the first stretch. `_image` maps each stretch to the next,
    and a point is followed until c <= f, when it is the lower end of no interval. A spline joins the points to the
    limit at infinite f.
    """
    edge = float(-scipy.special.ndtri(alpha / 2))
    q = edge * edge

    def near_edge(f: np.ndarray) -> np.ndarray:
        return np.sqrt(q**3 / (f * f - q) - (3 * q - q**2 / 2 + q**3 / 6))

    start = np.sqrt([q + _START * min(q / 4, 1) ** 2])
    f = np.linspace(start[0], _image(alpha, start, near_edge(start)).f[0], _SEEDS, endpoint=False)
    points = [_Points(f, near_edge(f))]
    while (going := points[-1].c > points[-1].f).any():
        points.append(_image(alpha, points[-1].f[going], points[-1].c[going]))
    f, c = np.concatenate(points, axis=1)
    u = edge / f[::-1]
    one_sided = -scipy.special.ndtri(alpha)
    apart = np.unique(np.floor(np.sqrt(1 - u) * _KNOT_CELLS), return_index=True)[1][::-1]
    u, c = u[apart], c[::-1][apart]
    product = scipy.interpolate.CubicSpline(np.hstack([0, u, 1]), np.hstack([one_sided, c * np.sqrt(1 - u * u), q]))
    unfloored = Curve(edge, product, edge)

    # From the least f0 at which |t| also passes c between 0 and f0, the curve is held level.
    u = np.linspace(1e-3, 1 - 1e-6, _FLOOR_POINTS)
    f, c = edge / u, 1 / unfloored.reciprocal(u)
    least = np.min(f[f > c] ** 2 / (f - c)[f > c], initial=1e6)
    return Curve(edge, product, unfloored.critical(least + max(one_sided, 0)))


def _level(edge: np.ndarray | float) -> np.ndarray:
    return 2 * scipy.special.ndtr(-edge)


def p_values(f: float, t: np.ndarray) -> np.ndarray:
    """The least level at which each |t| is rejected. Many at once, as for a figure, are interpolated.

    It solves |t| = c(f) for the level, by Brent's method in the level's normal quantile, to `_TOLERANCE`.
    """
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
        return scipy.optimize.brentq(lambda edge: ratio * reciprocal(edge) - 1, _LEAST_EDGE, high, xtol=_TOLERANCE)

    if len(t) <= _MOST_SOLVED:
        return _level(np.array([edge_of(ratio) for ratio in np.abs(t)]))
    edges = min(top, _TABLE_EDGE) * np.sin(np.pi / 2 * np.arange(1, _TABLE_LEVELS + 1) / _TABLE_LEVELS)
    angles, first = np.unique([0, *(np.arctan2(1, reciprocal(edge)) for edge in edges)], return_index=True)
    edge_at = scipy.interpolate.PchipInterpolator(angles, np.append(0, edges)[first])
    return _level(edge_at(np.minimum(np.arctan(np.abs(t)), angles[-1])))
