"""The conditions of `ray_conditions`, solved for a score that is a parabola along every ray.

These are the inner iterations of `ray_solver`. They never evaluate the score itself, so their steps are cheap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._numerics import roots
from ..._numerics.small_matrices import solve_definite
from ..._runtime.arrays import HUGE, TINY, Array, Numeric
from ..._runtime.loops import iterate
from ..convex.radial import radial_step
from .directions import Directions
from .ray_conditions import Level, Region, boundary_moments, null_density, size, tilt_along, violations

# Newton's method needs a handful of steps. This only ends a search that has failed, which its residual then shows.
_MAX_STEPS = 40

# The similar search measures the size and then steps once more. That step squares a relative error of 1%, which is
# this many tolerances, and so brings it within one.
_TOLERANCES_BEFORE_LAST_STEP = 30
# Far from the root the size is almost flat, and Newton's step is wild. A step changes the threshold by at most this
# factor, which also keeps it positive.
_MAX_THRESHOLD_FACTOR = 5

# After a Newton step of this relative length a radius is off by about its square, 1e-5, well within the tolerance.
_RADIUS_TOLERANCE = 3e-3
# The trust region of the SU search, as the root mean square move of the boundary. chi(k) has a standard deviation of
# 0.6 to 0.7 for every k, and its tail is not near linear over more than that.
_MAX_BOUNDARY_MOVE = 0.5
# A step removes at most this share of the plane's intercept, which must stay positive to have a logarithm.
_MAX_INTERCEPT_FALL = 0.8
# A step is too long if it ends uphill at more than this share of the slope at which it began downhill (Wolfe's
# curvature condition). A quadratic dual has then still fallen by three quarters of the most that it could.
_OVERSHOOT = 0.5


class Parabolas(NamedTuple):
    """rise = linear * radius + quadratic * radius^2, on each ray."""

    linear: Array
    quadratic: Array

    @classmethod
    def through(cls, radii: Array, rise: Array, slope: Array) -> "Parabolas":
        """Those with this rise and slope at the radii. The score is convex, so a concave one is rounding error."""
        quadratic = jnp.maximum(slope - rise / radii, 0) / radii
        return cls(rise / radii - quadratic * radii, quadratic)

    def __call__(self, radii: Array) -> tuple[Array, Array]:
        """The rise and its slope."""
        return radii * (self.linear + self.quadratic * radii), self.linear + 2 * self.quadratic * radii

    def crossing(self, threshold: Array, max_radius: Array) -> tuple[Array, Array]:
        """The radii at which the rise reaches a positive threshold, and their derivatives in it."""
        slope = jnp.sqrt(self.linear**2 + 4 * self.quadratic * threshold)
        # Of the two forms of a quadratic's root, take the one that subtracts no like numbers.
        radii = jnp.where(
            self.linear > 0, 2 * threshold / (self.linear + slope), (slope - self.linear + TINY) / (2 * self.quadratic)
        )
        return jnp.minimum(radii, max_radius), jnp.where(radii < max_radius, 1 / slope, 0)


def similar_region(model: Parabolas, rule: Directions, level: Level, start: Region) -> Region:
    """Solve size(threshold) = alpha, from the threshold of `start`.

    Newton's method is applied to the log of the size, which a normal tail makes nearly linear in the threshold. It
    stops one step after the size comes within `_TOLERANCES_BEFORE_LAST_STEP` tolerances.
    """

    def newton(search: roots.Search) -> tuple[Array, Array]:
        radii, sensitivity = model.crossing(search.x, level.max_radius)
        found = size(rule, radii)
        elasticity = search.x * jnp.sum(null_density(rule, radii) * sensitivity) / found
        factor = 1 + jnp.log(found / level.alpha) / (elasticity + TINY)
        return level.alpha - found, search.x * jnp.clip(factor, 1 / _MAX_THRESHOLD_FACTOR, _MAX_THRESHOLD_FACTOR)

    def unfinished(search: roots.Search) -> Array:
        return jnp.abs(search.last_value) > _TOLERANCES_BEFORE_LAST_STEP * level.tolerance

    first = roots.init(start.threshold, roots.Bracket(0 * start.threshold, 0 * start.threshold + HUGE))
    threshold = roots.solve(newton, first, unfinished, _MAX_STEPS).x
    radii = model.crossing(threshold, level.max_radius)[0]
    return Region(threshold, start.tilt, radii, jnp.abs(size(rule, radii) - level.alpha))


class _RadiusSearch(NamedTuple):
    radii: Array
    sensitivity: Array  # d radius / d plane, with the plane's height in units of its intercept.
    largest_move: Array  # Relative, in the last step.
    steps: Numeric


def _tilted_radii(model: Parabolas, rule: Directions, level: Level, region: Region) -> _RadiusSearch:
    """Solve rise(radius) = threshold + log(1 + radius tilt'u) on every ray, from the radii that `region` holds.

    By Newton's method, until no radius moves by more than `_RADIUS_TOLERANCE` of itself.
    """
    ray_tilts = tilt_along(rule, region.tilt)

    def unfinished(state: _RadiusSearch) -> Array:
        return (state.largest_move > _RADIUS_TOLERANCE) & (state.steps < _MAX_STEPS)

    def step(state: _RadiusSearch) -> _RadiusSearch:
        rise, slope = model(state.radii)
        radii, _, by_tilt = radial_step(rise - region.threshold, slope, state.radii, ray_tilts, level.max_radius)
        largest_move = jnp.max(jnp.abs(radii - state.radii) / radii)
        return _RadiusSearch(radii, by_tilt / state.radii, largest_move, state.steps + 1)

    first = _RadiusSearch(region.radii, region.radii, largest_move=jnp.ones_like(region.threshold), steps=0)
    return iterate(unfinished, step, first)


class _Step(NamedTuple):
    """A move from the plane of `origin` to exp(threshold) (1 + tilt'S + change[0] + change[1:]'S)."""

    origin: Region
    change: Array
    descent: Array  # How fast the dual falls along `change`, at the origin.

    def end(self) -> Region:
        """The new plane, with the old radii."""
        intercept, slopes = self.change[0], self.change[1:]
        return self.origin._replace(
            threshold=self.origin.threshold + jnp.log1p(intercept), tilt=(self.origin.tilt + slopes) / (1 + intercept)
        )


class _PlaneSearch(NamedTuple):
    latest: Region
    pending: _Step
    steps: Numeric


def _newton_step(rule: Directions, region: Region, sensitivity: Array, violated: Array) -> _Step:
    """The change in the plane that removes the violations to first order, shortened to the trust region."""
    density = null_density(rule, region.radii)
    change = solve_definite(boundary_moments(rule, region.radii, density * sensitivity), violated)
    moves = sensitivity * (change[0] + region.radii * tilt_along(rule, change[1:]))
    typical_move = jnp.sqrt(jnp.sum(density * moves * moves) / (jnp.sum(density) + TINY))
    step_size = jnp.minimum(1, _MAX_BOUNDARY_MOVE / (typical_move + TINY))
    change *= jnp.minimum(step_size, _MAX_INTERCEPT_FALL / jnp.maximum(-change[0], TINY))
    return _Step(region, change, violated @ change)


def unbiased_region(model: Parabolas, rule: Directions, level: Level, start: Region) -> Region:
    """Solve E phi = alpha and E phi S = 0 for the plane, from that of `start`.

    The plane's coefficients are the Lagrange multipliers of those conditions, and minimise the convex dual

        alpha plane(0) + E max(h(S) - plane(S), 0),

    whose gradient is minus the violations. The method is Newton's, with a trust region and a backtracking line search.
    Each turn of the loop tries one plane. It stops when no violation exceeds the tolerance.
    """

    def unfinished(state: _PlaneSearch) -> Array:
        return (state.latest.residual > level.tolerance) & (state.steps < _MAX_STEPS)

    def step(state: _PlaneSearch) -> _PlaneSearch:
        tried = state.pending
        trial = state.pending.end()
        boundary = _tilted_radii(model, rule, level, trial)
        violated = violations(rule, level.alpha, boundary.radii)
        trial = trial._replace(radii=boundary.radii, residual=jnp.max(jnp.abs(violated)))
        onward = _newton_step(rule, trial, boundary.sensitivity, violated)

        final_descent = violated @ tried.change
        share = roots.secant_share(tried.descent, final_descent)
        shortened = _Step(tried.origin, share * tried.change, share * tried.descent)
        overshot = final_descent < -_OVERSHOOT * tried.descent
        pending = jax.tree.map(lambda back, forth: jnp.where(overshot, back, forth), shortened, onward)
        return _PlaneSearch(trial, pending, state.steps + 1)

    # The first step has no length, so that the first turn measures `start` itself.
    one = jnp.ones_like(start.residual)
    start = start._replace(residual=one)
    standstill = _Step(start, change=jnp.zeros(rule.k + 1, one.dtype), descent=one)
    return iterate(unfinished, step, _PlaneSearch(start, standstill, steps=0)).latest
