"""The null probability of each tail given tau, its moment E[z; tail], and their derivatives in the threshold.

Along a line, a Gauss rule integrates the density over each stretch that lies in the tail. Only positive terms are
summed, so a small probability keeps its digits. Across the lines, each panel's Lobatto rule gives an integral and its
error. The callers decide which panels to cut.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ..._numerics import chi, quadrature
from ..._numerics.lobatto import Panels
from ..._runtime.arrays import Array, pytree, take
from . import crossings
from .crossings import MOST_LOCATED, POINTS, Crossings
from .lines import Lines, with_mirror_images
from .shape import Shape

TRUNCATION = 1e-7  # The most that a `Domain` leaves out, as a share of the probability that it is made for.
_RADIAL_TRUNCATION = 1e-10  # The same in |S|. A longer line, unlike a wider angle, costs no more points.
_CENTRE_IS_EMPTY_FROM = 9  # From this k, the ball about S = 0 that holds no mass is worth leaving out.
_STRETCH_TRUNCATION = 1e-13  # A stretch is cut short where so little of it is left, to keep its nodes close together.


class Domain(NamedTuple):
    """The part of the space of S that matters, for each tau."""

    inner: np.ndarray  # The range of |S|.
    outer: np.ndarray
    reach: np.ndarray  # In standard deviations across the lines, as `lines.first_panels` takes it.

    @classmethod
    def for_probability(cls, k: int, probability: np.ndarray) -> "Domain":
        left_out = _RADIAL_TRUNCATION * probability
        inner = np.sqrt(2 * scipy.special.gammaincinv(k / 2, left_out)) * (k >= _CENTRE_IS_EMPTY_FROM)
        # A chi exceeds its centre by x with probability below exp(-x^2 / 2).
        return cls(inner, chi.isf(k, left_out), np.sqrt(-2 * np.log(TRUNCATION * probability)))


class Tails(NamedTuple):
    """The four integrals, or their integrands, or their errors. The second axis is the tail."""

    size: np.ndarray  # P(tail).
    moment: np.ndarray  # E[z; tail].
    size_rate: (
        np.ndarray
    )  # How fast each falls as the threshold rises. This is the statistic's density at the threshold,
    moment_rate: np.ndarray  # and this that density times E[z | statistic = threshold].

    @property
    def z_at_threshold(self) -> np.ndarray:
        """E[z | statistic = threshold]: the tail's gain in moment per unit of size. Zero with no boundary."""
        return self.moment_rate / np.maximum(self.size_rate, 1e-300)

    def with_z_times(self, sign: np.ndarray | int) -> "Tails":
        return self._replace(moment=sign * self.moment, moment_rate=sign * self.moment_rate)

    def total(self, panels: Panels, owners: int) -> "Tails":
        return Tails(*(panels.total(part, owners) for part in self))


@pytree
class _StretchRule:
    k: float
    nodes: np.ndarray  # On [0, 1].
    weights: np.ndarray
    longest: float  # A stretch from a ends by sqrt(a^2 + longest^2).

    def __call__(self, lines: Lines, found: Crossings, _: None) -> Array:
        """The fields of `Tails`, by tail and line. A line is taken to stay as it is after its last located crossing."""
        # Stretches in the tail run from edge 0 to 1, 2 to 3 and so on; or from 1 to 2, if the line starts outside it.
        start, end = (jnp.broadcast_to(place, (1, *found.number.shape)) for place in (lines.start, lines.end))
        edges = jnp.concatenate([start, found.position, end, end])
        stretches = (jnp.minimum(found.number, len(found.position)) + found.starts_inside + 1) // 2

        def add_stretch(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            three = jax.lax.dynamic_slice_in_dim(edges, 2 * index, 3)
            low, high = jnp.where(found.starts_inside, three[:2], three[1:])
            length = jnp.minimum(high, jnp.sqrt(low**2 + self.longest**2)) - low
            a = low + length * self.nodes[:, None, None]
            mass = length * self.weights[:, None, None] * lines.density(self.k, a)
            return sums[0] + mass.sum(axis=0), sums[1] + (mass * a).sum(axis=0)

        size, a_moment = jax.lax.fori_loop(0, stretches.max(), add_stretch, (jnp.zeros(found.number.shape),) * 2)
        rates = lines.density(self.k, found.position) * found.speed
        a_rate = (rates * found.position).sum(axis=0)
        return jnp.stack([size, a_moment * lines.cosine, rates.sum(axis=0), a_rate * lines.cosine])


@functools.cache
def _stretch_rule(k: int) -> _StretchRule:
    """A Gauss rule that is good to about 1e-10. The density's peak takes up less of a line as k grows."""
    nodes, weights = quadrature.panels(np.array([0, 1]), 32 if k <= 23 else 64)
    if k in (2, 4):
        # The density holds a low power of sqrt(a^2 + tau^2), which has almost a corner at a = 0 when tau is small.
        # Squaring the nodes crowds them there.
        nodes, weights = nodes**2, 2 * nodes * weights
    return _StretchRule(float(k), nodes, weights, float(chi.isf(k, _STRETCH_TRUNCATION)))


def _beyond_located(k: int, lines: Lines, found: Crossings) -> np.ndarray:
    """What `_StretchRule` misses of the size and the moment, on lines that cross more often than is located.

    Each surveyed point beyond the last located crossing stands for the step about it. That is crude, but the lines
    are staggered, so its error shows in the panel's own.
    """
    a = lines.start + (lines.end - lines.start) * crossings.even_points()[:, None]  # By point, panel and line.
    mass = lines.density(k, a) * np.gradient(a, axis=0)
    inside = (found.inside >> np.arange(POINTS)[:, None, None, None]) & 1
    as_assumed = found.starts_inside ^ bool(MOST_LOCATED % 2)
    missed = (inside - as_assumed) * (a[:, :, None] > found.position[:, -1]) * mass[:, :, None]
    return np.stack([missed.sum(axis=0), (missed * (a * lines.cosine)[:, :, None]).sum(axis=0)], axis=1)


def at_nodes(shape: Shape, tau: np.ndarray, domain: Domain, thresholds: np.ndarray, panels: Panels) -> Tails:
    """The integrands in e, by panel, tail and node. The two tails of an absolute value count as one."""
    lines = Lines.of_panels(shape.k, panels, tau, domain.inner, domain.outer)
    found, by_line = crossings.integrate(shape, panels.owner, lines, thresholds, _stretch_rule(shape.k))
    if (oscillating := found.number.max(axis=(1, 2)) > MOST_LOCATED).any():
        by_line[oscillating, :2] += _beyond_located(shape.k, *take((lines, found), oscillating))
    if shape.tails == "absolute":
        by_line = by_line.sum(axis=2, keepdims=True)
    return Tails(*np.swapaxes(with_mirror_images(by_line), 0, 1))


def integrate(integrands: Tails, panels: Panels) -> tuple[Tails, Tails]:
    """Each panel's four integrals, and their errors."""
    integrals, errors = zip(*map(panels.integral, integrands), strict=True)
    return Tails(*integrals), Tails(*errors)
