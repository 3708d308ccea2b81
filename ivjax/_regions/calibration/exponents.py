"""Scores that are the log of a sum of exponentials of convex quadratics in S, or the greatest of them.

Every weighted density has this form, and so has the likelihood ratio. A term, or "node", stands for one alternative or
one value of beta. Along a ray each is a quadratic in the radius, so a value there costs nothing that grows with k.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import elementary
from ..._runtime.arrays import HUGE, TINY, TINY_LENGTH, Array, logsumexp, namespace, pytree, static
from ..._runtime.compiler import stored

# Nodes in one turn of a CPU's loop over them: enough to spread the cost of a turn, and few enough to compile quickly.
_UNROLLED = 4
# Four squarings give a matrix's 16th power, in which an eigenvalue a quarter below the largest has 1% of its weight.
# Eigenvalues closer than that make either axis as good.
_SQUARINGS = 4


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
    xp = namespace(s, curvature)
    row, column = np.triu_indices(s.shape[1])
    coefficients = curvature[:, row, column] * xp.asarray(np.where(row == column, 0.5, 1), s.dtype)
    return coefficients, [s.T[i] * s.T[i:] for i in range(s.shape[1])]


def _interpolated_peak(before: Array, value: Array, after: Array) -> Array:
    """`value` or, if that is a local maximum, the top of the parabola through it and its neighbours."""
    rise, fall = value - before, value - after
    lift = (rise - fall) ** 2 / (8 * (rise + fall) + TINY)
    return namespace(value).where((rise >= 0) & (fall >= 0), value + lift, value)


def _interpolated_peaks(values: Array) -> Array:
    """For nodes equally spaced on a circle, along the first axis."""
    xp = namespace(values)
    return _interpolated_peak(xp.roll(values, 1, axis=0), values, xp.roll(values, -1, axis=0))


class _RayQuadratics(NamedTuple):
    """Each node's exponent along each direction, as a quadratic in the signed radius x.

    The score and its slope in x have two forms each, with the same result. An accelerator reduces over all the nodes at
    once. A CPU takes them in turn, which runs thrice as fast there.
    """

    constant: Array  # nodes x 1 x 1
    first: Array  # nodes x 1 x directions
    second: Array

    def value(self, x: Array) -> Array:
        return self.constant + x * (self.first + x * self.second)

    def slope(self, x: Array) -> Array:
        return self.first + 2 * x * self.second

    def fold(self, step: Callable[[Any, list["_RayQuadratics"]], Any], start: Any, overlap: int = 0) -> Any:
        """Apply `step` to `_UNROLLED` nodes at a time, followed by `overlap` of the next ones."""

        def body(index: Array, state: Any) -> Any:
            some = [jax.lax.dynamic_slice_in_dim(part, _UNROLLED * index, _UNROLLED + overlap) for part in self]
            return step(state, [_RayQuadratics(*(part[j] for part in some)) for j in range(_UNROLLED + overlap)])

        return jax.lax.fori_loop(0, len(self.constant) // _UNROLLED, body, start)

    def log_sum(self, x: Array) -> tuple[Array, Array]:
        top = jax.lax.stop_gradient(self.value(x).max(axis=0))
        shares = jnp.exp(self.value(x) - top)
        return top + elementary.log(total := shares.sum(axis=0)), (shares * self.slope(x)).sum(axis=0) / total

    def log_sum_in_turn(self, x: Array) -> tuple[Array, Array]:
        def highest(top: Array, some: list[_RayQuadratics]) -> Array:
            return functools.reduce(jnp.maximum, [node.value(x) for node in some], top)

        def add(sums: tuple[Array, Array], some: list[_RayQuadratics]) -> tuple[Array, Array]:
            # Stacked, so that one kernel takes all the exponentials.
            shares = list(jnp.exp(jnp.stack([node.value(x) for node in some]) - top))
            return sums[0] + sum(shares), sums[1] + sum(w * node.slope(x) for w, node in zip(shares, some, strict=True))

        top = jax.lax.stop_gradient(self.fold(highest, jnp.full_like(x, -HUGE)))
        total, slope = self.fold(add, (jnp.zeros_like(x), jnp.zeros_like(x)))
        return top + elementary.log(total), slope / total

    def peak(self, x: Array) -> tuple[Array, Array]:
        peaks = _interpolated_peaks(self.value(x))
        return peaks.max(axis=0), jnp.take_along_axis(self.slope(x), peaks.argmax(axis=0)[None], axis=0)[0]

    def peak_in_turn(self, x: Array) -> tuple[Array, Array]:
        def higher(best: tuple[Array, Array], some: list[_RayQuadratics]) -> tuple[Array, Array]:
            values = [node.value(x) for node in some]
            for j in range(1, len(some) - 1):
                peaks = _interpolated_peak(*values[j - 1 : j + 2])
                best = jnp.maximum(peaks, best[0]), jnp.where(peaks > best[0], some[j].slope(x), best[1])
            return best

        wrapped = _RayQuadratics(*(jnp.concatenate([part[-1:], part, part[:1]]) for part in self))
        return wrapped.fold(higher, (jnp.full_like(x, -HUGE), jnp.zeros_like(x)), overlap=2)


@functools.partial(jax.jit, static_argnums=0)  # Traced once, however often a solver evaluates it.
def _on_rays(peak: bool, nodes: _RayQuadratics, x: Array) -> tuple[Array, Array]:
    at_once, in_turn = (nodes.peak, nodes.peak_in_turn) if peak else (nodes.log_sum, nodes.log_sum_in_turn)
    return jax.lax.platform_dependent(x, cpu=in_turn, default=at_once)


@pytree
class Exponents:
    """A score at one T."""

    nodes: Quadratics
    peak: bool = static()  # The nodes are equally spaced on a circle, and the score is their maximum.

    def combined(self, terms: Array) -> Array:
        """The score from the nodes' exponents, which lie along the first axis."""
        return _interpolated_peaks(terms).max(axis=0) if self.peak else logsumexp(terms)

    def __call__(self, s: Array) -> Array:
        return self.combined(self.nodes(s))

    @property
    def at_origin(self) -> Array:
        return self.combined(self.nodes.constant[:, None])[0]

    def along(self, directions: Array) -> Callable[[Array], tuple[Array, Array]]:
        """The score and its derivative at radii of shape 2 x directions: along each direction, and against it."""
        curvature, slope, constant = self.nodes
        second: Array = jnp.zeros((len(constant), 1), directions.dtype)
        if curvature is not None:
            coefficients, features = _second_order(curvature, directions)
            second = coefficients @ jnp.concatenate(features)
        padding = (0, -len(constant) % _UNROLLED)  # With nodes of no mass.
        on_rays = _RayQuadratics(
            constant=jnp.pad(constant, padding, constant_values=-HUGE)[:, None, None],
            first=(jnp.pad(slope, (padding, (0, 0))) @ directions.T)[:, None],
            second=jnp.pad(second, (padding, (0, 0)))[:, None],
        )
        sides = np.array([[1], [-1]], directions.dtype)

        def at(radii: Array) -> tuple[Array, Array]:
            value, derivative = _on_rays(self.peak, *stored((on_rays, sides * radii)))
            return value, sides * derivative

        return at

    def uphill(self, s: Array) -> Array:
        """A multiple of the gradient of the sum of exponentials, at one point. That stands in for a maximum too."""
        xp = namespace(s, self.nodes.slope)
        curvature, slope, constant = self.nodes
        from_curvature = 0 if curvature is None else xp.sum(curvature * s, axis=2)
        terms = constant + xp.sum((slope + from_curvature / 2) * s, axis=1)
        return xp.sum(xp.exp(terms - terms.max())[:, None] * (slope + from_curvature), axis=0)

    def narrowest_axis(self, start: Array) -> Array:
        """Roughly where the region is narrowest: the leading eigenvector of the sum's Hessian at the origin.

        It is found by the power method from `start`, which needs no LAPACK. Only efficiency rests on its accuracy.
        """
        xp = namespace(start, self.nodes.slope)
        curvature, slope, constant = self.nodes
        shares = xp.exp(constant - constant.max())
        hessian = (shares * slope.T) @ slope + (0 if curvature is None else xp.tensordot(shares, curvature, 1))
        power = stored(hessian)
        for _ in range(_SQUARINGS):
            power = power / xp.maximum(xp.abs(power).max(), TINY)
            power = power @ power
        axis = xp.sum(power * start, axis=1)
        return axis / xp.maximum(xp.linalg.norm(axis), TINY_LENGTH)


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
        offset = t - self.centre
        curvature, slope, constant = self.nodes
        constant = constant + (self.drift * offset).sum(axis=1)
        if self.on_s is not None and self.on_t is not None:
            moved = (self.on_t * offset).sum(axis=2)
            slope, constant = slope + (self.on_s * moved[..., None]).sum(axis=1), constant + (moved**2).sum(axis=1) / 2
        return Exponents(Quadratics(curvature, slope, constant), self.peak)
