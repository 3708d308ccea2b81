"""The boundary of a convex acceptance region, as a radius along each angle between S and T.

At one value of tau = |T|, the test rejects when

    statistic > threshold + log(1 + tilt z),

where the tilt is zero unless the test must be locally unbiased. Under the null the angle is independent of
|S| ~ chi(k). With `radius` the distance to the boundary along each angle, the two multipliers therefore solve

    size:     E P(chi(k) > radius) = level
    moment:   E[z; reject] = E|S| E[cos(angle) P(chi(k + 1) > radius)] = 0.

One iteration takes a Newton step in every radius (`radial`), and then a damped Newton step in the multipliers. It stops
when the radii are still and both equations hold, or gives up after `_MAX_STEPS` and says so in `converged`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import chi, dof, dual
from ..._numerics.implicit import with_derivative
from ..._runtime.arrays import Array, Flag, Numeric
from ..._runtime.compiler import cache_sized, side_by_side, stored
from ..interfaces import Statistic
from .angles import Angles
from .radial import radial_step

CAP_MARGIN = 6.5  # This far beyond the ball of a level, the null puts a negligible share of that level.

# Stopping. Newton's method doubles the digits, so a last change of 3e-6 leaves an error near 1e-11.
_TOLERANCE = {np.dtype(np.float64): 3e-6, np.dtype(np.float32): 0.06}
_MAX_STEPS = 150  # Ten are usual. A weight so near the null that its size is almost a staircase takes a hundred.
_PATIENCE = 100  # From this step on, rays that hold no mass need not be still.

# Damping of the multipliers' step. "Room" is the lesser of the size and one less the size.
_LARGEST_LOG_GAP = 5  # Of size / level. A tail is log-linear, but not over more than this.
_UNSETTLED_SHARE = 0.3  # Of the room. While the radii move more mass than this, the multipliers wait.
_MOVED_SHARE = 0.8  # Of the room: the most mass that one step may move, so that the size stays within (0, 1).
_LONGEST_SHIFT = 1.0  # Of the mean radius: about the distance over which the chi density changes.
_REVERSAL_SHARE = 0.7  # A step that undoes the last is this much shorter, or a size that is almost a staircase cycles.
# At first a reversal may be this long anyway, so that none stalls the search.
_REVERSAL_FLOOR = 0.01
_FLOOR_STEPS = 60
# The threshold's, as shares of its height above the origin. The origin thus stays inside.
_FALL = 0.75
_RISE = 3
_LARGEST_TILT_STEP = 0.3  # Of the line 1 + tilt z at the edge, which must stay positive there.

# The grid on which an unbiased test's start is found: a few hundred points that cover the null's bulk and the boundary.
_Z_NODES = 40
_Z_MARGIN = 1.8
_REST_NODES = 10
_REST_BELOW = 2.5
_REST_MARGIN = 1.2
# For `dual.solve`. So coarse a grid supports no more.
_START_UNDECIDED = 0.25
_START_TOLERANCE = 0.05


class Request(NamedTuple):
    """Find the threshold that gives conditional size `level` or, if `fixed`, the size of `threshold`."""

    statistic: Statistic
    tau: Array
    level: Array
    threshold: Numeric
    fixed: Flag
    ball: Array  # The radius of the ball that has this level: AR's boundary.
    edge: Array  # The |z| that has this level: LM's boundary.
    cap: Array  # No radius beyond this matters.


def traced_request(
    statistic: Statistic, tau: Array, level: Array, threshold: Numeric, fixed: Flag, cap: Numeric
) -> Request:
    """A request made inside a compiled program."""
    ball = chi.traced_isf(statistic.k, level)
    edge = chi.traced_isf(1, level)
    return stored(Request(statistic, tau, level, threshold, fixed, ball, edge, jnp.maximum(ball + CAP_MARGIN, cap)))


class Boundary(NamedTuple):
    threshold: Any
    tilt: Any
    radii: Any
    size: Any
    sensitivity: Any  # Each ray's part in -d size / d threshold.
    converged: Array


class _State(NamedTuple):
    boundary: Boundary
    last_shift: Array  # How far the multipliers last moved the mean radius, with its sign.
    steps: Array


class _Response(NamedTuple):
    """Radii after a Newton step, and their derivatives in the multipliers."""

    radii: Array
    by_threshold: Array
    by_tilt: Array | None  # None if the test has no tilt.

    def shift(self, d_threshold: Array, d_tilt: Array) -> Array:
        return self.by_threshold * d_threshold + (0 if self.by_tilt is None else self.by_tilt * d_tilt)


def _tiny(like: Array) -> float:
    """A guard for divisors, whose square does not underflow."""
    return jnp.finfo(like.dtype).tiny ** 0.5


def _respond(request: Request, cosines: Array, at: Boundary, unbiased: bool) -> _Response:
    def along_rays(radii: Array) -> Array:
        return request.statistic(radii * radii, radii * cosines, request.tau)

    value, slope = stored(jax.jvp(along_rays, (at.radii,), (jnp.ones_like(at.radii),)))
    tilts = at.tilt * cosines if unbiased else None
    step = stored(radial_step(value - at.threshold, slope, at.radii, tilts, request.cap))
    return _Response(step.radii, step.by_threshold, step.by_tilt * cosines if unbiased else None)


def _multiplier_step(
    density: Array, z: Array, response: _Response, size_gap: Array, moment_gap: Numeric
) -> tuple[Array, Array]:
    """Changes in the threshold and the tilt that remove the gaps to first order, by Cramer's rule.

    `density` is the null's at each boundary point, times the angle's weight.
    """
    size_by_threshold = jnp.sum(density * response.by_threshold)
    tiny = _tiny(density)
    if response.by_tilt is None:
        return size_gap / jnp.maximum(size_by_threshold, tiny), jnp.zeros_like(size_by_threshold)
    size_by_tilt = jnp.sum(density * response.by_tilt)
    moment_by_threshold = jnp.sum(density * z * response.by_threshold)
    moment_by_tilt = jnp.sum(density * z * response.by_tilt)
    diagonal = size_by_threshold * moment_by_tilt
    # The system is singular while only one side of the region has a boundary.
    determinant = jnp.maximum(diagonal - size_by_tilt * moment_by_threshold, 1e-9 * diagonal + tiny)
    return (
        (moment_by_tilt * size_gap - size_by_tilt * moment_gap) / determinant,
        (size_by_threshold * moment_gap - moment_by_threshold * size_gap) / determinant,
    )


def _relaxed_start(request: Request) -> tuple[Array, Array]:
    """A threshold and a tilt from the smooth dual, on a coarse grid over z and the length of the rest of S."""
    k = request.statistic.k
    dtype = request.tau.dtype
    z = (request.edge + _Z_MARGIN) * jnp.linspace(-1, 1, _Z_NODES, dtype=dtype)[:, None]
    weights = jnp.exp(-z * z / 2)
    rest = jnp.zeros((1, 1), dtype)
    if k > 1:
        low = jnp.maximum(jnp.sqrt(dof.value(k) - 1.0) - _REST_BELOW, 0)
        high = jnp.maximum(request.ball, jnp.sqrt(1.0 * dof.value(k))) + _REST_MARGIN
        rest = low + (high - low) * (jnp.arange(_REST_NODES, dtype=dtype)[None] + 0.5) / _REST_NODES
        weights = weights * jnp.exp(chi.log_pdf(k - 1, rest))
    z = jnp.broadcast_to(z, weights.shape)
    log_h = request.statistic(z * z + rest * rest, z, request.tau).ravel()
    weights = weights.ravel() / weights.sum()
    start = dual.solve(log_h, z.reshape(1, -1), weights, request.level, _START_UNDECIDED, _START_TOLERANCE)
    return start.log_kappa, jnp.clip(start.tilt[0], -1 / request.edge, 1 / request.edge)


def _start(request: Request, cosines: Array, unbiased: bool) -> tuple[Boundary, Array]:
    """The first guess, and the statistic at the origin.

    Where the ball meets |z| = edge, AR and LM both have their boundary, so most tests pass close by.
    """
    probe = jnp.array([0, 1, -1], request.tau.dtype)
    at_origin, *corners = request.statistic((probe * request.ball) ** 2, probe * request.edge, request.tau)
    # With every part of the state tied to the row from the start, `vmap` traces the loop once and not three times.
    zero = 0 * request.tau
    threshold, tilt = jnp.maximum(*corners), zero
    if unbiased:
        relaxed, tilt = _relaxed_start(request)
        threshold = jnp.clip(relaxed, jnp.minimum(*corners) - 1, threshold + 1)
    threshold = jnp.where(threshold > at_origin, threshold, at_origin + jnp.abs(jnp.maximum(*corners) - at_origin))
    threshold = jnp.where(request.fixed, request.threshold, threshold)
    empty = request.fixed & (threshold <= at_origin)  # Nothing is accepted, so there is nothing to solve.
    radii = jnp.full_like(cosines, request.ball + zero)
    return Boundary(threshold, tilt, radii, zero, zero * cosines, converged=empty), at_origin


def _iterate(angles: Angles, request: Request, at_origin: Array, unbiased: bool, state: _State) -> _State:
    cosines, weights = angles
    old = state.boundary
    k = request.statistic.k
    tiny = _tiny(request.tau)
    response = _respond(request, cosines, old, unbiased)
    radii = response.radii
    density = stored(weights * jnp.exp(chi.log_pdf(k, radii)))
    size = jnp.sum(stored(weights * chi.sf(k, radii)))
    moment = chi.mean(k) * jnp.sum(weights * cosines * stored(chi.sf(k + 1, radii))) if unbiased else 0

    # Newton's step is for the log of the size, which is nearly linear in the threshold.
    size_gap = (size + tiny) * jnp.clip(jnp.log(size / request.level), -_LARGEST_LOG_GAP, _LARGEST_LOG_GAP)
    d_threshold, d_tilt = _multiplier_step(density, radii * cosines, response, size_gap, moment)
    shift = response.shift(d_threshold, d_tilt)

    # The share of that step to take is the least that any of the limits allows.
    room = jnp.minimum(size, 1 - size)
    moved_by_radii = jnp.sum(density * jnp.abs(radii - old.radii))
    moved_by_step = jnp.sum(density * jnp.abs(shift))
    mean_shift = jnp.sign(size_gap) * (moved_by_step + tiny) / (jnp.sum(density) + tiny)
    if_reversed = _REVERSAL_SHARE * jnp.abs(state.last_shift) + _REVERSAL_FLOOR * (state.steps < _FLOOR_STEPS)
    longest_shift = jnp.where(mean_shift * state.last_shift < 0, if_reversed, _LONGEST_SHIFT)
    length = jnp.minimum(1, _MOVED_SHARE * room / (moved_by_step + tiny))
    for limit, change in (
        (longest_shift, jnp.abs(mean_shift) + tiny),
        (jnp.where(d_threshold < 0, _FALL, _RISE) * (old.threshold - at_origin), jnp.abs(d_threshold)),
        (_LARGEST_TILT_STEP, jnp.abs(d_tilt * request.edge)),
    ):
        length = jnp.minimum(length, limit / change)
    length = stored(jnp.where(request.fixed | (moved_by_radii > _UNSETTLED_SHARE * room), 0, length))
    radii = jnp.minimum(jnp.clip(radii + length * shift, radii / 2, 2 * radii), request.cap)

    tolerance = _TOLERANCE[radii.dtype]
    still = jnp.max(jnp.abs(radii - old.radii) / (1 + old.radii)) < tolerance
    # A far ray that only grazes the boundary may never settle, and holds no mass that matters.
    still |= (state.steps >= _PATIENCE) & (moved_by_radii + moved_by_step < tolerance * room)
    met = request.fixed | (jnp.abs(size - request.level) + jnp.abs(moment) < tolerance * room)
    threshold, tilt = old.threshold + length * d_threshold, old.tilt + length * d_tilt
    new = Boundary(threshold, tilt, radii, size, density * response.by_threshold, still & met)
    return _State(new, jnp.where(length > 0, length * mean_shift, state.last_shift), state.steps + 1)


def _solve(angles: Angles, request: Request, unbiased: bool) -> Boundary:
    start, at_origin = _start(request, angles.cosines, unbiased)
    found = jax.lax.while_loop(
        lambda state: ~state.boundary.converged & (state.steps < _MAX_STEPS),
        lambda state: _iterate(angles, request, at_origin, unbiased, state),
        _State(start, last_shift=0 * request.tau, steps=0 * request.tau),
    ).boundary
    empty = start.converged
    size = jnp.where(empty, 1, jnp.where(request.fixed, found.size, request.level))
    return found._replace(radii=jnp.where(empty, 0, found.radii), size=size)


@side_by_side
def similar(angles: Angles, request: Request) -> Boundary:
    return _solve(angles, request, unbiased=False)


@cache_sized
def unbiased(angles: Angles, request: Request) -> Boundary:
    return _solve(angles, request, unbiased=True)


def _tangent(
    tilted: bool, found: tuple[Array, ...], statistic: Statistic, change: Statistic, constants: tuple
) -> tuple[Array, ...]:
    """Of the threshold, the tilt and the radii, by the implicit function theorem.

    A change in the statistic moves each radius directly, and the multipliers then move to restore both equations.
    """
    threshold, tilt, radii = found
    (cosines, weights), tau, is_free = constants

    def along_rays(statistic: Statistic, radii: Array) -> Array:
        return statistic(radii * radii, radii * cosines, tau)

    value, gain = jax.jvp(lambda moved: along_rays(moved, radii), (statistic,), (change,))
    slope = jax.jvp(functools.partial(along_rays, statistic), (radii,), (jnp.ones_like(radii),))[1]
    ratio = jnp.exp(jnp.where(is_free, value - threshold, 0)) if tilted else 1
    per_level = is_free / jnp.where(is_free, ratio * slope - tilt * cosines, 1)
    z = radii * cosines
    response = _Response(radii, ratio * per_level, z * per_level if tilted else None)
    direct = -response.by_threshold * gain
    density = weights * jnp.exp(chi.log_pdf(statistic.k, radii))
    steps = _multiplier_step(density, z, response, -jnp.sum(density * direct), -jnp.sum(density * z * direct))
    return *steps, direct + response.shift(*steps)


def differentiable_radii(angles: Angles, request: Request, tilted: bool) -> Array:
    """The radii, with their derivatives of every order in the statistic's parameters."""
    frozen = jax.lax.stop_gradient(request)
    found = _solve(angles, frozen, tilted)
    is_free = _respond(frozen, angles.cosines, found, tilted).by_threshold != 0  # The other rays never leave.
    solution = found.threshold, found.tilt, found.radii
    tangent = functools.partial(_tangent, tilted)
    radii = with_derivative(tangent, solution, request.statistic, (angles, request.tau, is_free))[2]
    return jnp.where(found.converged, radii, jnp.nan)
