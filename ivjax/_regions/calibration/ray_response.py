"""A region found along rays: its probability under any mean of S, and how it responds to a change in the score.

The terms are those of `ray_conditions`. Arrays over several means of S have shape means x 2 x directions.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import chi, quadrature
from ..._numerics.implicit import with_derivative
from ..._numerics.small_matrices import solve_definite
from ..._runtime.arrays import TINY, Array
from ..convex.radial import radial_step
from .directions import Directions
from .exponents import Exponents
from .ray_conditions import (
    Level,
    Region,
    RiseAlongRays,
    both_ways,
    boundary_moments,
    boundary_sums,
    null_density,
    tilt_along,
    violations,
)
from .ray_solver import rise_along

# Each step of the recurrence for the radial moments cancels digits. Beyond these k too few are left.
_MAX_RECURRENCE_K_FLOAT64 = 12
_MAX_RECURRENCE_K_FLOAT32 = 4
# The radial density is a bump of about unit width, on a ray at most a dozen long: two Gauss nodes to a unit.
_RADIAL_NODES = 24


def _means_along(rule: Directions, means: Array) -> Array:
    """mean'u for each mean and ray."""
    return both_ways(means @ rule.units.T)


def log_ratios(rule: Directions, radii: Array, means: Array) -> Array:
    """The log density of S at the radii, over that under the null, for each row of `means`."""
    return radii * _means_along(rule, means) - jnp.sum(means * means, axis=1)[:, None, None] / 2


def boundary_density(rule: Directions, radii: Array, means: Array) -> Array:
    """The derivative of `accepted` in each radius."""
    return rule.weights * jnp.exp(chi.log_pdf(rule.k, radii) + log_ratios(rule, radii, means))


def accepted(rule: Directions, radii: Array, means: Array) -> Array:
    """The probability of the region when S ~ N(mean, I), for each row of `means`."""
    exact = rule.k <= (_MAX_RECURRENCE_K_FLOAT64 if radii.dtype == np.float64 else _MAX_RECURRENCE_K_FLOAT32)
    return (_accepted_by_recurrence if exact else _accepted_by_quadrature)(rule, radii, means)


def _accepted_by_recurrence(rule: Directions, radii: Array, means: Array) -> Array:
    """With a = mean'u, a ray needs M(k - 1), where M(j) is the integral of r^j g(r) up to its radius rho.

    Here g(r) = exp(-(r - a)^2 / 2). M(0) is a normal probability, and integration by parts gives

        M(1) = a M(0) + g(0) - g(rho),        M(j) = a M(j - 1) + (j - 1) M(j - 2) - rho^(j - 1) g(rho).
    """
    along = _means_along(rule, means)
    previous = jnp.exp(-along * along / 2)
    at_end = jnp.exp(-((radii - along) ** 2) / 2)
    # Reflected so that M(0) is a difference of small tails, and not of numbers near one.
    scale = jnp.where(along < 0, -1, 1).astype(radii.dtype) * math.sqrt(0.5)
    moment = math.sqrt(math.pi) * scale * (jax.lax.erfc(scale * (along - radii)) - jax.lax.erfc(scale * along))
    for power in range(1, rule.k):
        previous, moment = moment, along * moment + max(power - 1, 1) * previous - at_end
        at_end = at_end * radii
    squared_across = jnp.sum(means * means, axis=1)[:, None, None] - along * along
    log_constant = float(chi.log_pdf_kernel(rule.k, 1.0))
    return jnp.sum(rule.weights * moment * jnp.exp(log_constant - squared_across / 2), axis=(1, 2))


def _accepted_by_quadrature(rule: Directions, radii: Array, means: Array) -> Array:
    """By a Gauss-Legendre rule along each ray, a node at a time to save memory."""
    nodes_and_weights = jnp.asarray(np.transpose(quadrature.panels(np.array([0, 1]), _RADIAL_NODES)), radii.dtype)

    def add(total: jax.Array, node_and_weight: Array) -> tuple[jax.Array, None]:
        node, weight = node_and_weight
        return total + weight * jnp.sum(radii * boundary_density(rule, node * radii, means), (1, 2)), None

    return jax.lax.scan(add, jnp.zeros(len(means), radii.dtype), nodes_and_weights)[0]


class Response(NamedTuple):
    """A solved region, linearised. Changes in h and in the plane are in units of the plane's intercept.

    If h gains g on the boundary and the plane gains l, a radius moves by sensitivity (l - g). The conditions continue
    to hold if l is the least squares fit to g with weights `mass`: on a constant for a similar test, and on (1, S) for
    an SU test. The boundary therefore moves with the residual of that regression.
    """

    rule: Directions
    radii: Array
    sensitivity: Array  # d radius / d plane
    unbiased: bool

    @classmethod
    def of(cls, rise: RiseAlongRays, rule: Directions, level: Level, region: Region, unbiased: bool) -> "Response":
        """From one more evaluation of the score, which also polishes the radii."""
        value, slope = rise(region.radii)
        ray_tilts = tilt_along(rule, region.tilt)
        radii, _, by_tilt = radial_step(value - region.threshold, slope, region.radii, ray_tilts, level.max_radius)
        return cls(rule, radii, by_tilt / region.radii, unbiased)

    @property
    def mass(self) -> Array:
        """The null probability that a unit rise of the plane takes into the region, along each ray."""
        return null_density(self.rule, self.radii) * self.sensitivity

    def plane_coefficients(self, violated: Array) -> Array:
        """The changes in the plane's intercept and slopes that remove these violations of the conditions."""
        if not self.unbiased:
            return jnp.append(violated[0] / (self.mass.sum() + TINY), jnp.zeros_like(violated[1:]))
        moments = boundary_moments(self.rule, self.radii, self.mass)
        return jax.lax.custom_linear_solve(  # So that JAX knows it to be linear.
            lambda x: moments @ x, violated, lambda _, right: solve_definite(moments, right), symmetric=True
        )

    def on_boundary(self, coefficients: Array) -> Array:
        """The height of such a plane at the boundary's points."""
        return coefficients[0] + (self.radii * tilt_along(self.rule, coefficients[1:]) if self.unbiased else 0)

    def regression(self, gain: Array) -> Array:
        """The coefficients of the part of a gain in h that the plane follows."""
        return self.plane_coefficients(boundary_sums(self.rule, self.radii, self.mass * gain))

    def regression_residual(self, gain: Array) -> Array:
        return gain - self.on_boundary(self.regression(gain))

    def newton_step(self, level: Level) -> Array:
        """One last move of the radii towards the conditions."""
        violated = violations(self.rule, level.alpha, self.radii)
        return self.sensitivity * self.on_boundary(self.plane_coefficients(violated))


def _tangent(
    unbiased: bool, found: tuple[Array, Array], score: Exponents, change: Exponents, constants: tuple
) -> tuple[Array, Array]:
    """Of the plane's slopes and the radii, by the implicit function theorem. The plane keeps its units."""
    tilt, radii = found
    rule, threshold, is_free = constants
    (rise, slope), (gain, _) = jax.jvp(lambda moved: rise_along(moved, rule)(radii), (score,), (change,))
    h = jnp.exp(jnp.where(is_free, rise - threshold, 0))
    response = Response(rule, radii, is_free / jnp.where(is_free, h * slope - tilt_along(rule, tilt), 1), unbiased)
    plane = response.regression(h * gain)
    return plane[1:], response.sensitivity * (response.on_boundary(plane) - h * gain)


def differentiable_radii(score: Exponents, response: Response, region: Region) -> Array:
    """The radii of a region that was solved for this score, with their derivatives of every order in it."""
    constants = response.rule, region.threshold, response.sensitivity != 0
    tangent = functools.partial(_tangent, response.unbiased)
    return with_derivative(tangent, (region.tilt, response.radii), score, constants)[1]
