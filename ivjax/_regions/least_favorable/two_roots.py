"""The best test of one coefficient among two that uses only the two roots, from a least favourable mixture.

The null leaves the nuisance strength r = sqrt(kappa1) free. With masses w_j on atoms r_j, the Neyman-Pearson test
rejects where the alternative's density g of the singular values (s1, s2) exceeds sum_j w_j f_j. That is where s2 passes
a cut-off, which depends on s1. The dual bound,

    alpha sum_j w_j + integral of max(g - sum_j w_j f_j, 0),

is minimised by `mixture_search`, as in `nonsimilar`. There tau is sufficient for r, and here s1 is not quite. So the
search needs the densities themselves: at knots in s1 and, for each, at Chebyshev nodes in s2.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._model import root_densities, strength
from ..._numerics import chebyshev, chi, interior_point
from ..._runtime import devices
from ..._runtime.arrays import TINY, Array, Numeric, pytree, static, with_member_axis
from ..._runtime.compiler import cache_sized, stored
from .nonsimilar import NEAR_OFFSETS

KNOTS = 64  # And as many atoms. They are about 0.2 apart, and the densities spread over three times that or more.
_NODES = 48  # Their polynomial holds a density's integrals to about 1e-7, over the widest range of s2.
_STEPS_IN_S2 = 192  # Between these, the log likelihood ratio is taken as linear. That costs only in the second order.
# The mean of s1 exceeds the length of the stronger column by less than this, which it nears when the two are equal.
LIFT = 1.0
CERTAIN = 1e-11  # Under the null, s2 exceeds its range with less than this probability.
_STEPS = 300  # The most that the interior-point method may take. It usually needs a quarter of them.
_FIRST_MASS = 0.01  # On every atom, beside a mass of one at the alternative's own strength.
_CANCELLED = 1e-6  # A sum below this share of its terms is mostly the polynomial's error.
# The bound exceeds its minimum by this times alpha for each atom. A smaller barrier would spend size on values of s1
# that the alternative hardly reaches, with cut-offs that swing too fast for the knots.
_LAST_BARRIER = 1e-6


class Window(NamedTuple):
    """Where the singular values lie: s1 under an alternative, and s2 under every null."""

    s1_low: float
    s1_high: float
    s2_low: float  # s2 lies above this under any alternative too.
    s2_high: float

    @classmethod
    def of(cls, k: int, kappa1: float) -> "Window":
        """Two rows hold the means, and the rest bound s2 from below (Davidson and Szarek 2001, theorem II.13).

        Under the null, l2 is at most a chi-square(k - 1) (Guggenberger, Kleibergen, Mavroeidis and Chen 2012).
        """
        low, high = strength.window(k, np.sqrt(kappa1))
        s2_low = max(np.sqrt(k - 2) - np.sqrt(2) - strength.REACH, 0)
        return cls(float(low), float(high) + LIFT, float(s2_low), float(chi.isf(k - 1, CERTAIN)))

    def strengths(self, k: int, margin: float) -> np.ndarray:
        """The least and the greatest r for which the root of r^2 + k is within `margin` of the window."""
        reach = np.array([max(self.s1_low - margin, 0), self.s1_high + margin])
        return np.sqrt(np.maximum(reach**2 - k, 0))

    def top(self, s1: np.ndarray) -> np.ndarray:
        """The upper end of the range of s2."""
        return np.minimum(s1, self.s2_high)


class Mixture(NamedTuple):
    """Its test rejects where s1 is in the window and s2 exceeds the cut-off."""

    window: Window
    atoms: np.ndarray
    masses: np.ndarray  # They include the critical value, so they do not sum to one.
    knots: np.ndarray
    cutoffs: np.ndarray


# Across its range, s2 is linear in cos(angle). The top is at an angle of zero.
_ORDERS = np.arange(_NODES)


@functools.cache
def _to_series() -> np.ndarray:
    """The matrix that takes values at the nodes to the coefficients of cos(order angle)."""
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(chebyshev.nodes(_NODES), _NODES - 1))


@pytree
class _Problem(interior_point.DualProblem):
    """A point is a knot and a node. Densities are divided by the alternative's, so the test rejects below one."""

    alpha: Numeric
    null_masses: Array  # atoms x points
    alternative: Array  # knots x nodes: the mass for each unit of cos(angle).

    def _crossing(self, mixed: Array) -> tuple[Array, Array]:
        """At each knot, the angle at which the test stops rejecting, and the slope there of the log of `mixed`."""
        step = np.pi / _STEPS_IN_S2
        to_grid = np.cos(np.outer(step * np.arange(_STEPS_IN_S2 + 1), _ORDERS)) @ _to_series()
        gain = stored(-jnp.log(mixed).reshape(self.alternative.shape) @ to_grid.T)
        start, end = gain[:, :-1], gain[:, 1:]
        rejected = (jnp.maximum(start, 0) + jnp.maximum(end, 0)) / (jnp.abs(start) + jnp.abs(end) + TINY)
        fall = jnp.sum(jnp.where((start > 0) != (end > 0), jnp.abs(start - end), 0), axis=1)
        return stored((step * rejected.sum(axis=1), fall / step))

    def angles(self, mixed: Array) -> Array:
        return self._crossing(mixed)[0]

    def levels(self, mixed: Array) -> Array:
        """The weights by which the nodes integrate over the rejected part of each knot's range."""
        # The integral of cos(n a) sin(a) from zero is h(n + 1) - h(n - 1), where h(n) = (1 - cos(n a)) / 2 n.
        shifted = np.arange(-1, _NODES + 1)
        h = stored((1 - jnp.cos(self.angles(mixed)[:, None] * shifted)) / np.where(shifted, 2 * shifted, 1))
        return stored((self.alternative * ((h[:, 2:] - h[:, :-2]) @ _to_series())).ravel())

    def linearised(self, mixed: Array) -> tuple[Array, Array]:
        """More mass moves each cut-off, so each knot adds a term of rank one: the null densities at its cut-off."""
        angle, slope = self._crossing(mixed)
        at_cutoff = stored(self.alternative * (jnp.cos(angle[:, None] * _ORDERS) @ _to_series()))
        densities = jnp.sum(self.null_masses.reshape(-1, *at_cutoff.shape) * at_cutoff, axis=2)
        terms = mixed.reshape(at_cutoff.shape) * at_cutoff
        of_mixture = jnp.maximum(terms.sum(axis=1), _CANCELLED * jnp.abs(terms).sum(axis=1))
        curvature = jnp.where(slope > 0, jnp.sin(angle) / (of_mixture * slope + TINY), 0)
        return self.levels(mixed), densities * jnp.sqrt(jnp.abs(curvature))


@pytree
class _Search:
    lengths_at_once: int = static()

    @cache_sized
    def __call__(self, row: tuple[_Problem, Array]) -> tuple[Array, Array]:
        problem, start = row
        barriers = _FIRST_MASS * problem.alpha, _LAST_BARRIER * problem.alpha
        masses, _ = interior_point.solve(problem, start, barriers, _STEPS, self.lengths_at_once)
        masses = jnp.where(jnp.isfinite(masses).all(), masses, start)
        return masses, problem.angles(masses @ problem.null_masses)


def _centre_of_heaviest(atoms: np.ndarray, masses: np.ndarray, spacing: float) -> float:
    """A point mass that falls between atoms is shared by its neighbours, and lies at about their mean."""
    near = np.abs(atoms - atoms[masses.argmax()]) < 1.5 * spacing
    return float(np.average(atoms[near], weights=masses[near]))


def least_favourable_mixture(k: int, alpha: float, kappa1: float, kappa2: float, knot_count: int) -> Mixture:
    """Against one alternative. Any result gives valid bounds, whose gap shows how well the search did.

    The mixture is often one point, between whose neighbouring atoms the size would peak above alpha. So the search is
    made twice: with extra atoms about the alternative's own strength, and then about the mass that this finds.
    """
    window = Window.of(k, kappa1)
    step = (window.s1_high - window.s1_low) / knot_count
    knots = window.s1_low + step * (np.arange(knot_count) + 0.5)
    half_range = (window.top(knots)[:, None] - window.s2_low) / 2
    points = knots[:, None], window.s2_low + half_range * (1 + chebyshev.nodes(_NODES))
    log_alternative = root_densities.log_density(k, kappa1, kappa2, *points)

    def ratios(atoms: np.ndarray) -> np.ndarray:
        log_null = root_densities.log_density(k, atoms[:, None, None] ** 2, 0.0, *points)
        return np.exp(log_null - log_alternative).reshape(len(atoms), -1)

    nearest, farthest = window.strengths(k, margin=1.0)
    spread = np.linspace(nearest, farthest, knot_count)
    of_spread = ratios(spread)
    alternative = step * half_range * np.exp(log_alternative)
    search = _Search(min(devices.inner_width(1, knot_count * _STEPS_IN_S2), len(interior_point.LENGTHS)))

    def solved(centre: float) -> Mixture:
        near = np.abs(centre + NEAR_OFFSETS)
        atoms = np.append(near, spread)
        problem = _Problem(np.float64(alpha), np.vstack([ratios(near), of_spread]), alternative)
        row = with_member_axis((problem, _FIRST_MASS + np.eye(len(atoms))[0]))
        (masses,), (angles,) = devices.map_rows(_Search.__call__, search, row, batch=1)
        return Mixture(window, atoms, masses, knots, window.s2_low + half_range[:, 0] * (1 + np.cos(angles)))

    first = solved(np.sqrt(kappa1))
    return solved(_centre_of_heaviest(first.atoms, first.masses, spread[1] - spread[0]))
