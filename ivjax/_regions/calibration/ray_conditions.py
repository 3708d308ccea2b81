"""The conditions that a similar or a strongly unbiased (SU) test must meet at one T, in polar coordinates.

Write h = exp(score). By the generalised Neyman-Pearson lemma the best test accepts where h lies below a plane,

    h(S) / h(0) <= exp(threshold) (1 + tilt'S),

with no tilt if it need only be similar (Moreira and Moreira 2015). If the score is convex, so is that region, and it
is given by a radius rho(u) along each direction u. Under the null u is uniform and independent of |S| ~ chi(k), so
the test phi has

    size:  E phi   = E P(chi(k) > rho(u))                   = alpha,
    SU:    E phi S = E chi(k) E u P(chi(k + 1) > rho(u))    = 0.

Both are averages of smooth functions of u, which a few hundred `Directions` give accurately.

Throughout, the "rise" is score(S) - score(0). An array over rays has shape 2 x directions: its first row is along each
unit vector, and its second against it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._numerics import chi
from ..._runtime.arrays import MAX_EXPONENT, Array, Numeric
from .directions import Directions

RiseAlongRays = Callable[[Array], tuple[Array, Array]]  # From radii to the rise there, and its slope in the radius.

# The directions leave about a thousandth of alpha in the size, so the solver need leave no less than a third of that.
RELATIVE_TOLERANCE = 3e-4
# A residual above this share of alpha would show in a published size (5.05% for 5%), and counts as a failure.
FAILED_RESIDUAL = 0.01
# A region may be unbounded. Cutting its rays where the null leaves this share of alpha moves the size by no more.
_NEGLIGIBLE_SHARE = 1e-7


class Level(NamedTuple):
    """A significance level, with what the solver needs of it from the host."""

    alpha: Array
    ball_radius: Array  # Of the AR test, whose region is a ball. Every search starts there.
    max_radius: Array
    relative_tolerance: Array

    @classmethod
    def of(cls, k: int, alpha: Numeric, relative_tolerance: float = RELATIVE_TOLERANCE) -> "Level":
        radii = chi.isf(k, alpha), chi.isf(k, _NEGLIGIBLE_SHARE * alpha)
        return cls(np.asarray(alpha), *radii, np.asarray(relative_tolerance))

    def moved_to(self, k: int, alpha: Array) -> "Level":
        """Another level, inside a program. It must not be below a thousandth of this one, as the rays stay as long."""
        return self._replace(alpha=alpha, ball_radius=chi.traced_isf(k, alpha))

    @property
    def tolerance(self) -> Array:
        """By how much a condition may be missed."""
        return self.relative_tolerance * self.alpha * (1 - self.alpha)


class Region(NamedTuple):
    """An acceptance region: its plane, and the radii at which h meets that plane."""

    threshold: Array
    tilt: Array
    radii: Array
    residual: Array  # By how much the size, or an element of E phi S, may be off on these directions.

    def excess(self, rise: Numeric, s: Array) -> Array:
        """h less the plane, in units of the plane's intercept: positive at the rows of `s` that are rejected."""
        return jnp.expm1(jnp.minimum(rise - self.threshold, MAX_EXPONENT)) - s @ self.tilt


def both_ways(values: Array) -> Array:
    """An odd function of the direction, on all rays, from its values at the unit vectors."""
    return values[..., None, :] * np.array([[1], [-1]], values.dtype)


def tilt_along(rule: Directions, tilt: Array) -> Array:
    """tilt'u on each ray."""
    return both_ways(rule.units @ tilt)


def size(rule: Directions, radii: Array) -> Array:
    """The null probability beyond the radii."""
    return jnp.sum(rule.weights * chi.sf(rule.k, radii))


def null_density(rule: Directions, radii: Array) -> Array:
    """How fast the size falls with each radius: the chi density, in a form with no logarithm to compile."""
    typical = math.sqrt(rule.k)  # In these units the power stays within float32.
    log_constant = float(chi.log_pdf_kernel(rule.k, typical))
    return rule.weights * (radii * (1 / typical)) ** (rule.k - 1) * jnp.exp(log_constant - radii * radii / 2)


def violations(rule: Directions, alpha: Array, radii: Array) -> Array:
    """The k + 1 numbers that an SU test makes zero: E phi - alpha, and E phi S."""
    length_beyond = chi.mean(rule.k) * rule.weights * chi.sf(rule.k + 1, radii)
    return jnp.append(size(rule, radii) - alpha, (length_beyond[0] - length_beyond[1]) @ rule.units)


def boundary_sums(rule: Directions, radii: Array, mass: Array) -> Array:
    """The sum of mass (1, S) over the boundary's points."""
    moment = mass * radii
    return jnp.append(mass.sum(), (moment[0] - moment[1]) @ rule.units)


def boundary_moments(rule: Directions, radii: Array, mass: Array) -> Array:
    """The sum of mass (1, S)(1, S)' over the boundary's points.

    If `mass` is the null probability that a unit rise of the plane takes into the region along each ray, this is minus
    the Jacobian of `violations` in the plane's intercept and slopes.
    """
    border = boundary_sums(rule, radii, mass)
    second = mass * radii * radii
    inner = (rule.units.T * (second[0] + second[1])) @ rule.units
    return jnp.block([[border[None]], [border[1:, None], inner]])
