"""The region |g| > w at one tau, and its probability. On a line of `any_shape.lines`, with p = tau cos(e),

    g(a) = a (c a + s p) / sqrt(a^2 + p^2),    c^2 + s^2 = 1,

where a takes either sign and so covers the line's mirror image too. Let c be positive; otherwise S changes sign. Then g
rises from zero on either side of its zeros, at 0 and -s p / c, and between them |g| has a hump of height p G(c). So the
test rejects beyond two roots of the quartic g^2 = w^2 and, on the lines where p G > w, between two more.

Every integrand is smooth, once the angle e is split where the hump appears. Gauss rules therefore serve, with no
search. The same code runs on the host for p-values, and in programs for critical values and power.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from ..._model.densities import log_likelihood_ratio
from ..._numerics import dof, elementary, quadrature
from ..._numerics.dof import AnyDof, Dof
from ..._runtime.arrays import TINY, Array, Numeric, namespace, pytree
from ..._runtime.compiler import stored
from ..._runtime.loops import iterate

_LEAST_C = 1e-12  # Stands in for zero, at which two roots are infinite.
_ROOT_TOLERANCE = 1e-7  # Of a relative step, which leaves about its square.
_MOST_STEPS = 100  # Five are usual. A root that is all but infinite is neared by a factor of 1.5 a step.
_ANGLE_REACH = 6.0  # tau sin(e) is at most a chi(k - 1), which exceeds its centre by this with probability below 1e-9.
_THINNEST_LAYER = 1e-7
_FALL = 44.0  # In a^2. It takes exp(-a^2 / 2) down by 3e-10.
# The four roots, as distances y = |a| / p, solve c y^2 + side s y + sign (w / p) sqrt(1 + y^2) = 0. They are the outer
# ones where a is positive and negative, and the near and far ends of the hump.
_SIDE = np.array([1.0, -1, -1, -1])[:, None]
_SIGN = np.array([-1.0, -1, 1, 1])[:, None]
_IS_LESSER = np.array([False, False, True, False])[:, None]  # Of the two roots of a quadratic.


class Shape(NamedTuple):
    """All but the threshold. On the host its fields may have leading axes, and then two more of length one."""

    c: Array  # Not negative.
    s: Array
    peak: Array  # The hump's y,
    height: Array  # and its G.
    tau: Array

    @classmethod
    def of(cls, c: Array, s: Array, tau: Array) -> "Shape":
        """The peak solves c y^3 + 2 c y = s."""
        c = np.maximum(np.abs(c), _LEAST_C)
        peak = np.sqrt(8 / 3) * np.sinh(np.arcsinh(np.sqrt(27 / 32) * s / c) / 3)
        return cls(c, s, peak, peak * (s - c * peak) / np.hypot(1, peak), tau)

    def at_most(self, radius: Numeric) -> Array:
        """The largest |g| within this distance of the origin."""
        return radius * (self.c * radius + self.s * self.tau) / (radius**2 + self.tau**2) ** 0.5


class _Roots(NamedTuple):
    y: Array
    is_moving: Array
    steps: Numeric


def _roots(shape: Shape, level: Array) -> Array:
    """The four y on each line, where level = w / p. Without a hump, its two ends are both the peak.

    A step replaces the square root by its tangent, which lies below it, and solves the quadratic that results. That is
    Newton's method in effect, and each root is neared from one side.
    """
    xp = namespace(level)
    c = shape.c
    is_real = (_SIGN < 0) | (level < shape.height)

    def solved(constant: Array, slope: Array) -> Array:
        linear = _SIDE * shape.s + _SIGN * level * slope
        last = _SIGN * level * constant
        half_sum = (xp.abs(linear) + xp.sqrt(xp.maximum(linear**2 - 4 * c * last, 0))) / 2 + TINY
        # Of a quadratic's two forms, this takes the one that subtracts no like numbers.
        return xp.where(is_real, xp.where(_IS_LESSER | (linear > 0), xp.abs(last) / half_sum, half_sum / c), shape.peak)

    def step(state: _Roots) -> _Roots:
        constant = 1 / xp.sqrt(1 + state.y**2)
        y = solved(constant, state.y * constant)
        return _Roots(y, xp.any(xp.abs(y - state.y) > _ROOT_TOLERANCE * y), state.steps + 1)

    start = xp.where(_SIGN < 0, solved(xp.ones(()), xp.ones(())), shape.peak)
    first = _Roots(start, xp.ones((), bool), 0)
    return iterate(lambda state: state.is_moving & (state.steps < _MOST_STEPS), step, first).y


class Lines(NamedTuple):
    """The last axis runs over the lines."""

    cosine: Array
    least: Array  # Q's least eigenvalue, (tau sin e)^2.
    log_weight: Array  # The terms of the log null density that do not depend on a, with the rule's weight.
    roots: Array  # The four |a|, along the axis before.
    speeds: Array  # How far each moves, for a unit rise in w.


@pytree
class Rule:
    """Gauss rules on [0, 1], for each part of the angle and for each stretch of a line."""

    across: tuple[Array, Array]
    along: tuple[Array, Array]
    log_constant: Numeric
    k: Any  # A `Dof` on the host.

    @staticmethod
    @functools.cache
    def pair(k: int, fineness: int) -> tuple["Rule", "Rule"]:
        """The second, with two thirds of the nodes, bounds the error of the first."""
        return Rule._of(k, fineness, 1), Rule._of(k, fineness, 2 / 3)

    @staticmethod
    def _of(k: int, fineness: int, share: float) -> "Rule":
        root = math.sqrt(dof.size_class(k).largest)
        counts = share * np.array([fineness * (15 + 4 * root), 25 + root])
        across, along = (quadrature.panels(np.array([0, 1]), int(count)) for count in counts)
        log_constant = -math.log(2 * math.pi) / 2
        if k > 1:
            log_constant += (3 - k) / 2 * math.log(2) - math.lgamma((k - 1) / 2)
        return Rule(across, along, log_constant, Dof(k))

    def _angles(self, shape: Shape, w: Array) -> tuple[Array, Array]:
        """And their log weights. They lie at layer (cosh(u) - 1) on either side of the split, for even u.

        Near the split that is a square, which straightens the square root by which the hump's width grows. Further out
        it grows geometrically, since with a small tau and a smaller c, the roots sweep all of S within a thin layer.
        """
        xp = namespace(w)
        if not self.k > 1:
            return 0 * w + xp.zeros(1), 0 * w + xp.zeros(1)
        k = dof.value(self.k)
        end = _arccos(xp.sqrt(xp.maximum(1 - (xp.sqrt(k - 1.0) + _ANGLE_REACH) ** 2 / shape.tau**2, 0)))
        split = _arccos(xp.minimum(w / (shape.tau * shape.height + TINY), 1))
        is_inside = (split > 0) & (split < end)
        layer = (shape.tau**2 / (2 * k) + shape.c * xp.sqrt(k) / shape.tau) / (xp.tan(split) + TINY)
        layer = xp.where(is_inside, xp.clip(layer, _THINNEST_LAYER, 1), 1)
        split = xp.where(is_inside, split, end / 2)
        nodes, weights = (xp.tile(part, 2) for part in self.across)
        side = np.repeat([-1, 1], len(nodes) // 2)
        reach = xp.arccosh(1 + xp.where(side < 0, split, end - split) / layer)
        angles = split + side * layer * (xp.cosh(reach * nodes) - 1)
        widths = layer * xp.sinh(reach * nodes) * reach * weights
        return angles, xp.log(widths) + (k - 2) * xp.log(xp.sin(angles))

    def lines(self, shape: Shape, w: Array) -> Lines:
        xp = namespace(w)
        angles, log_weight = self._angles(shape, w)
        cosine, least = xp.cos(angles), (shape.tau * xp.sin(angles)) ** 2
        p = shape.tau * cosine
        y = _roots(shape, w / p)
        slope = xp.abs(shape.c * y * (y * y + 2) + _SIDE * shape.s) / (1 + y * y) ** 1.5
        speeds = xp.where((_SIGN < 0) | (w < p * shape.height), 1 / (slope + TINY), 0)
        return stored(Lines(cosine, least, log_weight + self.log_constant - least / 2, p * y, speeds))

    def _density(self, shape: Shape, lines: Lines, a: Array, log_ratio: Numeric = 0.0) -> Array:
        """As `any_shape.lines.Lines.density`."""
        largest = a * a + shape.tau**2
        exponent = lines.log_weight + log_ratio - a * a / 2 + (dof.value(self.k) - 3) / 2 * elementary.log(largest)
        return stored(namespace(a).exp(exponent) * (largest - lines.least))

    def _nodes(self, low: Array, high: Array) -> tuple[Array, Array]:
        """And their weights, along a new first axis."""
        nodes, weights = (part.reshape(-1, *[1] * low.ndim) for part in self.along)
        return low + (high - low) * nodes, (high - low) * weights

    def size(self, shape: Shape, lines: Lines) -> Array:
        """The null probability of rejection. It is a sum of positive terms, and keeps its digits far into the tail."""
        xp = namespace(lines.roots)
        if not self.k > 1:
            tails = (scipy.special if xp is np else jax.scipy.special).ndtr(-lines.roots)
            return xp.sum(tails[..., 0, :] + tails[..., 1, :] + (tails[..., 2, :] - tails[..., 3, :]), axis=-1)
        k = dof.value(self.k)
        # Along a line, the density of a^2 peaks at about k - tau^2. Many instruments make it fall more slowly.
        peak = k - shape.tau**2
        spread = xp.minimum(xp.sqrt(2 * _FALL * k), _FALL * k / xp.maximum(-peak, TINY))
        low = xp.maximum(lines.roots[..., :3, :], xp.sqrt(xp.maximum(peak - spread, 0)))
        high = xp.sqrt(xp.maximum(low**2, peak) + _FALL + spread)
        high = xp.where(_SIGN[:3] < 0, high, xp.clip(lines.roots[..., 3:, :], low, high))
        a, weights = self._nodes(low, high)
        return xp.sum(weights * self._density(shape, lines, a), axis=(0, -2, -1))

    def size_rate(self, shape: Shape, lines: Lines) -> Array:
        """How fast that falls as w rises."""
        return (self._density(shape, lines, lines.roots) * lines.speeds).sum(axis=(-2, -1))

    def acceptance(self, shape: Shape, lines: Lines, m: Array, t: Array, radii: tuple[Array, Array]) -> Array:
        """The chance of accepting at the alternative (m, t), under which |S| lies between the radii."""
        xp = namespace(lines.roots)
        right, left, near, far = lines.roots
        inner, outer = (xp.sqrt(xp.maximum(radius**2 - lines.least, 0)) for radius in radii)
        low, high = (xp.clip(xp.stack(ends), inner, outer) for ends in ((0 * near, 0 * near, far), (right, near, left)))
        a, weights = self._nodes(low, high)
        k: AnyDof = self.k
        log_ratio = log_likelihood_ratio(k, m, t, a * a + lines.least, _SIDE[:3] * a * lines.cosine, shape.tau)
        return xp.sum(weights * self._density(shape, lines, a, log_ratio))


def _arccos(x: Array) -> Array:
    xp = namespace(x)
    return xp.arctan2(xp.sqrt((1 - x) * (1 + x)), x)
