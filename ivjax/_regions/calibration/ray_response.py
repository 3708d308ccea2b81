"""A region found along rays: its probability under any mean of S, and how it responds to a change in the score.

The terms are those of `ray_conditions`. Arrays over several means of S have shape means x 2 x directions.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import chi, quadrature
from ..._numerics.small_matrices import solve_definite
from ..._runtime.arrays import TINY, Array
from ..convex.radial import radial_step
from .directions import Directions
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

# Each step of the recurrence for the radial moments cancels digits. Beyond these k too few are left.
_MAX_RECURRENCE_K_FLOAT64, _MAX_RECURRENCE_K_FLOAT32 = 12, 4
# The radial density is a bump of about unit width, on a ray at most a dozen long: two Gauss nodes to a unit.
_RADIAL_NODES = 24
# On the boundary h is about the plane, of order one. Only rays cut at the largest radius, which have no weight, can
# reach this log, and it keeps 0 * h finite there.
_MAX_LOG_HEIGHT = 30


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

    def plane_change(self, violated: Array) -> Array:
        """The change in the plane, at the boundary's points, that removes these violations of the conditions."""
        if not self.unbiased:
            return jnp.broadcast_to(violated[0] / (self.mass.sum() + TINY), self.radii.shape)
        change = solve_definite(boundary_moments(self.rule, self.radii, self.mass), violated)
        return change[0] + self.radii * tilt_along(self.rule, change[1:])

    def regression_residual(self, gain: Array) -> Array:
        """The part of a gain in h that the plane does not follow."""
        return gain - self.plane_change(boundary_sums(self.rule, self.radii, self.mass * gain))


def implicit_shift(rise: RiseAlongRays, response: Response, level: Level, threshold: Array) -> Array:
    """A move of the radii that differentiates them in the parameters of `rise`, by the implicit function theorem.

    Its value is one last Newton step on the conditions. The term in h is zero in value, and carries the derivative.
    """
    h = jnp.exp(jnp.minimum(rise(response.radii)[0] - threshold, _MAX_LOG_HEIGHT))
    newton_step = response.plane_change(violations(response.rule, level.alpha, response.radii))
    return response.sensitivity * (newton_step - response.regression_residual(h - jax.lax.stop_gradient(h)))
