"""Scores that are the log of a sum of exponentials of convex quadratics in S, or the greatest of them.

Every weighted density has this form, and so has the likelihood ratio. Along a ray each term is a quadratic in the
radius, so a value there costs nothing that grows with k.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics import elementary
from .._numerics.arrays import Array, logsumexp, namespace, pytree, static


class Quadratics(NamedTuple):
    """S'AS / 2 + b'S + c, one per node. Without a curvature, A is zero."""

    curvature: Array | None
    slope: Array
    constant: Array

    def __call__(self, s: Array) -> Array:
        """nodes x draws, in one matrix product."""
        if self.curvature is None:
            return self.slope @ s.T + self.constant[:, None]
        xp = namespace(s, self.slope)
        coefficients, features = _second_order(self.curvature, s)
        features = xp.concatenate([*features, s.T])
        return xp.concatenate([coefficients, self.slope], axis=1) @ features + self.constant[:, None]


def _second_order(curvature: Array, s: Array) -> tuple[Array, list[Array]]:
    """Coefficients and features whose product is S'AS / 2."""
    xp, (row, column) = namespace(s, curvature), np.triu_indices(s.shape[1])
    coefficients = curvature[:, row, column] * xp.asarray(np.where(row == column, 0.5, 1), s.dtype)
    return coefficients, [s.T[i] * s.T[i:] for i in range(s.shape[1])]


def periodic_peak(values: Array) -> Array:
    """The maximum over the first axis, refined by the parabola through each local maximum."""
    xp = namespace(values)
    fall, rise = values - xp.roll(values, -1, axis=0), values - xp.roll(values, 1, axis=0)
    lift = (rise - fall) ** 2 / (8 * (rise + fall) + 1e-30)
    return xp.where((rise >= 0) & (fall >= 0), values + lift, values).max(axis=0)


@pytree
class Exponents:
    """A score at one T."""

    nodes: Quadratics
    peak: bool = static()  # The nodes are equally spaced on a circle, and the score is their maximum.

    def combined(self, terms: Array) -> Array:
        return periodic_peak(terms) if self.peak else logsumexp(terms)

    def __call__(self, s: Array) -> Array:
        return self.combined(self.nodes(s))

    @property
    def at_origin(self) -> Array:
        return self.combined(self.nodes.constant[:, None])[0]

    def along(self, directions: Array) -> Callable[[Array], tuple[Array, Array]]:
        """The score and its derivative at radii of shape 2 x directions: along each direction, and against it."""
        xp, (curvature, slope, constant) = namespace(directions), self.nodes
        first, second = (slope @ directions.T)[:, None], xp.zeros((), directions.dtype)
        if curvature is not None:
            coefficients, features = _second_order(curvature, directions)
            second = (coefficients @ xp.concatenate(features))[:, None]
        sides = xp.asarray([[1], [-1]], directions.dtype)

        def at(radii: Array) -> tuple[Array, Array]:
            signed = sides * radii
            terms, slopes = constant[:, None, None] + signed * (first + signed * second), first + 2 * signed * second
            top = terms.max(axis=0)
            if self.peak:
                return periodic_peak(terms), xp.where(terms >= top - 1e-3, sides * slopes, -xp.inf).max(axis=0)
            shares = xp.exp(terms - top)
            total = shares.sum(axis=0)
            return top + elementary.log(total), sides * (shares * slopes).sum(axis=0) / total

        return at

    def gradient(self, s: Array) -> Array:
        """Of the sum of exponentials, at one point."""
        xp, (curvature, slope, constant) = namespace(s), self.nodes
        bend = 0 if curvature is None else curvature @ s
        terms = constant + (slope + bend / 2) @ s
        return xp.exp(terms - logsumexp(terms)) @ (slope + bend)

    def axis(self, start: Array) -> Array:
        """The direction in which the region is narrowest, roughly: where the sum bends most at the origin."""
        xp, (curvature, slope, constant) = namespace(start), self.nodes
        shares = xp.exp(constant - logsumexp(constant))
        bend = (shares * slope.T) @ slope + (0 if curvature is None else xp.tensordot(shares, curvature, 1))
        bend = bend / xp.maximum(xp.trace(bend), 1e-30)
        for _ in range(4):
            bend = bend @ bend / xp.maximum(xp.sum(bend * bend), 1e-30)
        return (bent := bend @ start) / xp.maximum(xp.linalg.norm(bent), 1e-18)


@pytree
class LocalScore:
    """A score for values of T near `centre`, with its nodes fixed and factored on the host.

    Draws of T then share that work, and the large terms in T cancel before they reach single precision.
    """

    centre: Array
    nodes: Quadratics  # At the centre.
    drift: Array  # The constants' gradient in T.
    on_s: Array | None  # A node's second-order part is |on_s S + on_t (T - centre)|^2 / 2.
    on_t: Array | None
    peak: bool = static()

    def given(self, t: Array) -> Exponents:
        offset, (curvature, slope, constant) = t - self.centre, self.nodes
        constant = constant + self.drift @ offset
        if self.on_t is not None:
            moved = (self.on_t * offset).sum(axis=2)
            slope, constant = slope + (self.on_s * moved[..., None]).sum(axis=1), constant + (moved**2).sum(axis=1) / 2
        return Exponents(Quadratics(curvature, slope, constant), self.peak)
