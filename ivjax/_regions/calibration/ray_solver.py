"""The acceptance region of a convex score at one T, as a radius along each direction of S.

`ray_conditions` states the equations. Evaluating the score on every ray is the expensive step, so the solver makes the
most of each evaluation:

1. Evaluate the score and its slope at the present radii, at first those of the AR test's ball.
2. Along each ray, pass a parabola through the origin with that value and slope.
3. Solve the conditions for those parabolas (`ray_parabolas`), which gives new radii.

It stops when the radii no longer move, since the parabolas are then exact on the boundary.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._numerics import elementary
from ..._numerics.small_matrices import solve_definite
from ..._runtime.arrays import TINY, Array, Numeric
from ..._runtime.loops import for_each_row, iterate
from ..convex.radial import radial_step
from .directions import Directions
from .exponents import Exponents
from .ray_conditions import (
    Level,
    Region,
    RiseAlongRays,
    boundary_moments,
    boundary_sums,
    null_density,
    size,
    tilt_along,
)
from .ray_parabolas import Parabolas, similar_region, unbiased_region

# A smooth score needs two or three evaluations, and one with a kink a few more. This only ends a search that has
# failed, which its residual then shows.
_MAX_EVALUATIONS = 12


class Probe(NamedTuple):
    """The similar test after a single evaluation. How it varies with the directions at one T shows their noise."""

    threshold: Array
    size_slope: Array  # How fast the size falls with the threshold.


class Solution(NamedTuple):
    regions: list[Region]
    probe: Probe


class _Evaluation(NamedTuple):
    radii: Array
    rise: Array
    slope: Array


class _Refinement(NamedTuple):
    region: Region  # The solution for the latest parabolas.
    next_radii: Array  # Where to evaluate the score next.
    latest: _Evaluation
    squared_move: Array  # From the latest evaluation's radii to the region's: a mean, weighted by null density.
    evaluations: Numeric


def rise_along(score: Exponents, rule: Directions) -> RiseAlongRays:
    """The score less its value at the origin, on the rule's rays."""
    on_rays = score.along(rule.units)

    def rise(radii: Array) -> tuple[Array, Array]:
        value, slope = on_rays(radii)
        return value - score.at_origin, slope

    return rise


def _refined(
    rise: RiseAlongRays,
    rule: Directions,
    level: Level,
    solve_parabolas: Callable[[Parabolas, Region], Region],
    start: Region,
    unbiased: bool = False,
) -> tuple[Region, Array]:
    """Steps 1 to 3 of the module's method, from `start`, until the mean squared move is below the relative tolerance.

    A parabola with the right value and slope errs by the square of the distance from where it was fitted. So the last
    squared move measures the relative error that is left in the size, and is returned with the region.

    Where the score has a kink, parabolas alone can cycle about it. The next evaluation is therefore no further out
    than where the tangent from the one before last leaves the region, which convexity puts at or beyond the boundary.
    """

    def unfinished(state: _Refinement) -> Array:
        return (state.squared_move > level.relative_tolerance) & (state.evaluations < _MAX_EVALUATIONS)

    def step(state: _Refinement) -> _Refinement:
        radii = state.next_radii
        earlier = state.latest
        latest = _Evaluation(radii, *rise(radii))
        region = solve_parabolas(Parabolas.through(*latest), state.region._replace(radii=radii))
        # A ray counts if either end of its move lies where the null has mass.
        density = null_density(rule, region.radii) + null_density(rule, radii)
        squared_move = jnp.sum(density * (region.radii - radii) ** 2) / (jnp.sum(density) + TINY)

        ray_tilts = tilt_along(rule, region.tilt) if unbiased else None
        gap = earlier.rise - region.threshold
        tangent_exit = radial_step(gap, earlier.slope, earlier.radii, ray_tilts, level.max_radius)[0]
        next_radii = jnp.where(state.evaluations > 0, jnp.minimum(region.radii, tangent_exit), region.radii)
        return _Refinement(region, next_radii, latest, squared_move, state.evaluations + 1)

    unused = _Evaluation(start.radii, start.radii, start.radii)
    first = _Refinement(start, start.radii, unused, squared_move=jnp.ones_like(start.threshold), evaluations=0)
    last = iterate(unfinished, step, first)
    return last.region, last.squared_move


def _ball(rule: Directions, level: Level) -> Region:
    """The AR test's radii, with no plane yet."""
    zero = jnp.zeros((), rule.units.dtype)
    # As radii like any others, so that their evaluation shares the kernels of the later ones.
    radii = for_each_row((jnp.full((2, len(rule.units)), level.ball_radius, zero.dtype), rule.units))[0]
    return Region(threshold=zero, tilt=jnp.zeros_like(rule.units[0]), radii=radii, residual=zero)


@jax.jit  # Traced once, though it is used twice.
def _similar_from_ball(model: Parabolas, rule: Directions, level: Level, ball: Region) -> Region:
    """The parabolas' similar region, from the root mean square of their rise on the ball: exact if it is that ball."""
    rise = jnp.maximum(model(ball.radii)[0], 0)
    guess = jnp.sqrt(jnp.sum(rule.weights * rise * rise)) + TINY
    return similar_region(model, rule, level, ball._replace(threshold=guess))


def _even_part(model: Parabolas, ball: Region) -> Parabolas:
    """The parabolas of log((h(S) + h(-S)) / 2). By symmetry, the similar test of that score is unbiased."""
    rise, slope = model(ball.radii)
    share = jax.nn.sigmoid(rise - rise[::-1])  # Of h(S) in h(S) + h(-S).
    return Parabolas.through(ball.radii, elementary.log_mean_exp(rise, rise[::-1]), (share * slope).sum(axis=0))


def _unbiased_start(model: Parabolas, rule: Directions, symmetric: Region) -> Region:
    """The similar region of the score's even part, with the plane that is nearest h on its boundary.

    There h(S) is exp(threshold) times 1 + tanh((rise(S) - rise(-S)) / 2). The tilt is the least squares regression of
    that tanh on S, weighted by null density.
    """
    radii = symmetric.radii
    rise = model(symmetric.radii)[0]
    density = null_density(rule, radii)
    odd_part = jnp.tanh((rise - rise[::-1]) / 2)
    fitted = solve_definite(boundary_moments(rule, radii, density), boundary_sums(rule, radii, density * odd_part))
    # By symmetry the fitted intercept is zero. The residual is yet to be measured.
    return symmetric._replace(tilt=fitted[1:], residual=jnp.ones_like(symmetric.threshold))


def solve(rise: RiseAlongRays, rule: Directions, level: Level, unbiased: tuple[bool, ...]) -> Solution:
    """A region for each entry of `unbiased`: the SU test's or the similar test's. They share the first evaluation."""
    ball = _ball(rule, level)
    model = Parabolas.through(ball.radii, *rise(ball.radii))
    rough = _similar_from_ball(model, rule, level, ball)

    def region(is_unbiased: bool) -> Region:
        inner = functools.partial(unbiased_region if is_unbiased else similar_region, rule=rule, level=level)
        start = rough
        if is_unbiased:
            start = _unbiased_start(model, rule, _similar_from_ball(_even_part(model, ball), rule, level, ball))
        found, error = _refined(rise, rule, level, lambda model, old: inner(model, start=old), start, is_unbiased)
        return found._replace(residual=found.residual + error * level.alpha)

    sensitivity = model.crossing(rough.threshold, level.max_radius)[1]
    probe = Probe(rough.threshold, jnp.sum(null_density(rule, rough.radii) * sensitivity))
    return Solution([region(is_unbiased) for is_unbiased in unbiased], probe)


def tail(rise: RiseAlongRays, rule: Directions, level: Level, observed: Any) -> tuple[Array, Array]:
    """The null probability that the rise exceeds a positive `observed` value, and the residual in it.

    The threshold is known, so only the radii are sought. `level` gives their start, limit and tolerance.
    """

    def crossing(model: Parabolas, old: Region) -> Region:
        return Region(observed, old.tilt, model.crossing(observed, level.max_radius)[0], jnp.zeros_like(observed))

    # A small p-value's boundary lies far from the ball, so a second search confirms or finishes the first.
    found, _ = _refined(rise, rule, level, crossing, _ball(rule, level))
    found, error = _refined(rise, rule, level, crossing, found)
    probability = size(rule, found.radii)
    return probability, error * probability
