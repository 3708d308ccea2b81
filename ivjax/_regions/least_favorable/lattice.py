"""Functions of the whole vector T, as values at the vertices of a lattice with linear interpolation between them.

Under the null T ~ N(tau, I). So a test whose size given T is such a function has as its size at tau that function
smoothed by a unit normal. The smoothing has a closed form along each axis, and is a matrix product.
"""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy

from ..._runtime.arrays import Array, pytree

# Vertices along an axis, by k. More than three dimensions would need millions in all.
_VERTICES = {1: 256, 2: 80, 3: 32}
MAX_K = max(_VERTICES)
_WIDEST_STEP = 1.2  # Sums over such steps integrate a unit normal to 2e-6.
_CENTRAL_STEP = 0.7  # Of an axis whose steps grow outwards.
_MOST_VERTICES = 600_000
_REFINEMENT = 3  # Of each step, where the largest size is sought.
_BEYOND = np.arange(1, 9) / 2  # It is also sought this far outside, after which the size has reached its limit.


def _ramp(x: np.ndarray) -> np.ndarray:
    """E max(x + N(0, 1), 0)"""
    return x * scipy.special.ndtr(x) + np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def _smoothing(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """From values at the nodes, continued flat, to the mean of their interpolant under N(place, 1)."""

    def rising(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
        steps = -np.diff(_ramp(places[:, None] - nodes), axis=1) / np.diff(nodes)
        return -np.diff(np.pad(steps, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0))), axis=1)

    # Each half comes from the side on which it is a difference of small tails.
    by_side = rising(nodes, places), rising(-nodes[::-1], -places)[:, ::-1]
    return np.maximum(np.where(places[:, None] < nodes, *by_side), 0)


def along_axes(matrices: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values


class _Axis:
    """Its nodes are centre + step sinh(growth u) / growth at whole u, or equally spaced without growth."""

    def __init__(self, low: float, high: float, count: int, is_graded: bool) -> None:
        while not is_graded and high - low > _WIDEST_STEP * (count - 1):
            count = count * 3 // 2
        self._u = np.arange(count) - (count - 1) / 2
        self._centre = (low + high) / 2
        self._step = (high - low) / (count - 1)
        self._growth = 1e-9
        if is_graded and (ratio := self._step / _CENTRAL_STEP) > 1.001:
            self._step = _CENTRAL_STEP
            self._growth = scipy.optimize.brentq(lambda x: np.sinh(x) / x - ratio, 1e-3, 50) / self._u[-1]

    def nodes(self, shift: float = 0.0) -> np.ndarray:
        return self._centre + self._step * np.sinh(self._growth * (self._u + shift)) / self._growth

    def weights(self, shift: float) -> np.ndarray:
        return self._step * np.cosh(self._growth * (self._u + shift))

    def refined(self) -> np.ndarray:
        nodes = self.nodes()
        inner = np.interp(np.arange(_REFINEMENT * (len(nodes) - 1) + 1) / _REFINEMENT, np.arange(len(nodes)), nodes)
        return np.concatenate([nodes[0] - _BEYOND[::-1], inner, nodes[-1] + _BEYOND])


class Lattice:
    """A box about a mixture of normals, along its principal axes. `shift` moves every vertex by that share of a step.

    A mixture about zero has features as wide as they are distant, so its steps may grow outwards.
    """

    def __init__(self, means: np.ndarray, covariances: np.ndarray, mass: np.ndarray, outside: float) -> None:
        k = means.shape[1]
        centred = means - mass @ means
        self.frame = np.linalg.eigh((mass * centred.T) @ centred + np.tensordot(mass, covariances, 1))[1]
        self._axes = []
        for direction in self.frame.T:
            centres = means @ direction
            spreads = np.sqrt(direction @ covariances @ direction)
            low, high = (side * _reach(side * centres, spreads, mass, outside / (2 * k)) for side in (-1, 1))
            self._axes.append(_Axis(low, high, _VERTICES[k], is_graded=not means.any()))
        self.shape = tuple(len(axis.nodes()) for axis in self._axes)
        if np.prod(self.shape, dtype=float) > _MOST_VERTICES or max(self.shape) > _VERTICES[k] * 16:
            spans = " x ".join(f"{np.ptp(axis.nodes()):.0f}" for axis in self._axes)
            raise ValueError(
                f"the weight spreads T over {spans} standard deviations, which is too wide for a nonsimilar test; "
                "leave out its strongest points, or use constraint='similar'"
            )

    def points(self, shift: float) -> np.ndarray:
        places = np.meshgrid(*(axis.nodes(shift) for axis in self._axes), indexing="ij")
        return np.stack(places, axis=-1) @ self.frame.T

    def weights(self, shift: float) -> np.ndarray:
        """Of the trapezoidal rule, which converges geometrically for a smooth integrand."""
        return functools.reduce(np.multiply.outer, (axis.weights(shift) for axis in self._axes))

    def smoothing(self, shift: float) -> list[np.ndarray]:
        """For `along_axes`."""
        return [_smoothing(axis.nodes(), axis.nodes(shift)) for axis in self._axes]

    def interpolated(self, values: np.ndarray, shift: float) -> np.ndarray:
        hats = [[np.interp(axis.nodes(shift), axis.nodes(), unit) for unit in np.eye(n)] for axis, n in self._counted]
        return along_axes([np.transpose(each) for each in hats], values)

    @property
    def _counted(self) -> zip:
        return zip(self._axes, self.shape, strict=True)

    def largest_sizes(self, levels: np.ndarray) -> np.ndarray:
        """For each vertex, the largest size at any tau that is nearer to it than to another.

        The size is found on a finer lattice. Between those points it exceeds the chord by an eighth of its second
        difference along each axis, and twice that is added.
        """
        places = [axis.refined() for axis in self._axes]
        sizes = along_axes(
            [_smoothing(axis.nodes(), own) for axis, own in zip(self._axes, places, strict=True)], levels
        )
        bulges = np.zeros_like(sizes)
        for index, own in enumerate(places):
            along, bulge = np.moveaxis(sizes, index, -1), np.moveaxis(bulges, index, -1)
            steps = np.diff(own)
            bend = -np.diff(np.diff(along) / steps) / (steps[1:] + steps[:-1]) * 2
            bulge[..., 1:-1] += np.maximum(bend, 0) * np.maximum(steps[1:], steps[:-1]) ** 2 / 4
        sizes += bulges
        for index, count in enumerate(self.shape):
            starts = np.append(0, len(_BEYOND) + _REFINEMENT * np.arange(1, count) - _REFINEMENT // 2)
            sizes = np.maximum.reduceat(sizes, starts, axis=index)
        return sizes

    def profile(self, levels: np.ndarray) -> "LevelProfile":
        return LevelProfile(self.frame, tuple(axis.nodes() for axis in self._axes), levels)


def _reach(centres: np.ndarray, spreads: np.ndarray, mass: np.ndarray, beyond: float) -> float:
    """The point above which a mixture of normals has this probability."""
    ends = centres.min(), np.max(centres + 10 * spreads)
    return scipy.optimize.brentq(lambda x: mass @ scipy.special.ndtr((centres - x) / spreads) - beyond, *ends)


@pytree
class LevelProfile:
    """A test's size given T, inside a program."""

    frame: Array
    nodes: tuple[Array, ...]
    levels: Array

    def __call__(self, t: Array) -> Array:
        sides = []
        for place, nodes in zip(t @ self.frame, self.nodes, strict=True):
            below = jnp.clip(jnp.sum(nodes <= place) - 1, 0, len(nodes) - 2)
            share = jnp.clip((place - nodes[below]) / (nodes[below + 1] - nodes[below]), 0, 1)
            sides.append([(below, 1 - share), (below + 1, share)])
        total = jnp.zeros((), t.dtype)
        for corner in itertools.product(*sides):
            vertex, shares = zip(*corner, strict=True)
            total += self.levels[vertex] * functools.reduce(jnp.multiply, shares)
        return total
