"""The smooth dual of a Neyman-Pearson problem with side conditions.

Among tests phi with E[phi] = alpha and E[phi x] = 0, the one that maximises E[phi h] rejects when
h > kappa (1 + x'b). Its multipliers minimise the convex function

    alpha kappa + E max(h - kappa (1 + x'b), 0).

Replacing max(u, 0) by eps softplus(u / eps) makes that smooth, with the side conditions as its gradient and
phi = sigmoid(u / eps) as the test. The solver takes damped Newton steps, and lowers the temperature eps until little
mass is left undecided. It measures h and eps in units of the current kappa, so h may span hundreds of orders of
magnitude.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._runtime.arrays import MAX_EXPONENT, TINY, Array, Numeric
from .roots import secant_share, upper_quantile

# The temperature falls by this factor once the residual is below this share of the undecided mass. The plane is then
# off by about half a temperature, which leaves it within reach of Newton's method at the next.
_COOLING = 0.3
_SETTLED = 0.5
_COLDEST_IN_ROUNDINGS = 100  # Any colder, and rounding error in u / eps would decide the test.
_MAX_STEPS = 200  # Enough to cool from the start to that limit in float64, with seven steps at each temperature.

# Levenberg-Marquardt damping, as a share of the residual. It bounds a step by about a thousand temperatures where too
# few points are undecided to fix the plane, and vanishes at the solution.
_DAMPING = 1e-3
_MAX_KAPPA_FALL = 0.9  # The most of itself that kappa may lose in a step, as it must stay positive.
_OVERSHOOT = 0.3  # A step may end uphill at this share of its first slope (Wolfe's curvature condition).
_SHORTEST_STEP = 1e-9  # As a share of the first tried. It ends a line search that rounding error has stalled.

# The warm start. Bisection need only place kappa within the first temperature. A large problem is then solved roughly
# on the first quarter of each run of its points: runs of Sobol points are evenly spread, and strides are not. With a
# quarter of the points, more must be left undecided, and the conditions mean little below a few per cent.
_START_BISECTIONS = 16
_RUN = 1024
_FEWEST_RUNS = 8
_THINNING = 4
_ROUGH_UNDECIDED_FACTOR = 3
_ROUGH_TOLERANCE = 0.02
_ROUGH_STEPS = 25


class Dual(NamedTuple):
    log_kappa: Array
    tilt: Array  # b
    residual: Array  # The largest violation of a relaxed condition.
    temperature: Array  # The final eps.
    converged: Array


def _combine(coefficients: Array, rows: Array) -> Numeric:
    """coefficients @ rows. Written out, it vectorises together with the operations around it."""
    return sum(coefficients[i] * rows[i] for i in range(len(rows)))


def excess(log_h: Array, x: Array, log_kappa: Array, tilt: Array) -> Array:
    """h / kappa - 1 - x'b, positive where the test rejects. `x` has one column per point."""
    return jnp.exp(jnp.minimum(log_h - log_kappa, MAX_EXPONENT)) - 1 - _combine(tilt, x)


class _LineSearch(NamedTuple):
    step_size: Array
    descent: Array  # Minus the dual's slope there.


def _step_size(
    logit: Array, change: Numeric, weights: Array, target: Array, first_descent: Array, limit: Array
) -> Array:
    """Backtrack from `limit` until the dual's slope along a Newton step has not turned far uphill.

    A whole step lowers each point's `logit` of rejection by `change`, and raises the dual's linear term by `target`.
    """

    def tried(step_size: Array) -> _LineSearch:
        return _LineSearch(step_size, jnp.sum(weights * jax.nn.sigmoid(logit - step_size * change) * change) - target)

    def shorten(state: _LineSearch) -> _LineSearch:
        return tried(state.step_size * secant_share(first_descent, state.descent))

    def overshoots(state: _LineSearch) -> Array:
        return (state.descent < -_OVERSHOOT * first_descent) & (state.step_size > _SHORTEST_STEP * limit)

    return jax.lax.while_loop(overshoots, shorten, tried(limit)).step_size


class _Descent(NamedTuple):
    dual: Dual
    steps: Numeric


def _descend(
    log_h: Array, x: Array, weights: Array, alpha: Array, start: Dual, undecided: float, tolerance: float, steps: int
) -> Dual:
    """Newton steps and cooling from `start`, until the stopping rule of `solve` holds or `steps` are used up."""
    design = jnp.concatenate([jnp.ones_like(log_h)[None], x])
    target = jnp.zeros(len(design), log_h.dtype).at[0].set(alpha)
    variance = alpha * (1 - alpha)
    coldest = _COLDEST_IN_ROUNDINGS * jnp.finfo(log_h.dtype).eps

    def unfinished(state: _Descent) -> Array:
        return ~state.dual.converged & (state.steps < steps)

    def step(state: _Descent) -> _Descent:
        log_kappa = state.dual.log_kappa
        tilt = state.dual.tilt
        eps = state.dual.temperature
        logit = excess(log_h, x, log_kappa, tilt) / eps
        phi = jax.nn.sigmoid(logit)
        violations = design @ (weights * phi) - target
        hessian = (design * (weights * phi * (1 - phi))) @ design.T
        residual = jnp.max(jnp.abs(violations))
        undecided_mass = hessian[0, 0]
        cold = (undecided_mass <= undecided * variance) | (eps < coldest)
        converged = cold & (residual <= tolerance * variance)

        # The step is in units of eps, and moves the plane to kappa (1 + x'b + change[0] + x'change[1:]).
        damping = _DAMPING * residual + coldest * undecided_mass + TINY
        damped = hessian + damping * jnp.eye(len(design), dtype=eps.dtype)
        newton = jax.scipy.linalg.solve(damped, violations, assume_a="pos")
        limit = jnp.minimum(1.0, _MAX_KAPPA_FALL / jnp.maximum(-eps * newton[0], TINY))
        step_size = _step_size(logit, _combine(newton, design), weights, newton @ target, newton @ violations, limit)
        change = newton * jnp.where(converged, 0, eps * step_size)

        eps = jnp.where(~cold & (residual < _SETTLED * undecided_mass), _COOLING * eps, eps)
        dual = Dual(log_kappa + jnp.log1p(change[0]), (tilt + change[1:]) / (1 + change[0]), residual, eps, converged)
        return _Descent(dual, state.steps + 1)

    return jax.lax.while_loop(unfinished, step, _Descent(start, steps=0)).dual


def _thinned(values: Array) -> Array:
    """The first part of each run, along the last axis."""
    *leading, count = values.shape
    runs = values.reshape(*leading, count // _RUN, _RUN)
    return runs[..., : _RUN // _THINNING].reshape(*leading, count // _THINNING)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4, 5))
def solve(
    log_h: Array, x: Array, weights: Array, alpha: Array, undecided: float = 0.02, tolerance: float = 1e-4
) -> Dual:
    """Solve on N weighted points: `log_h` and `weights` have shape (N,), and `x` has shape (d, N).

    It stops once E[phi (1 - phi)] is below `undecided` and every condition holds within `tolerance`, both
    as shares of alpha (1 - alpha). Derivatives come from the implicit function theorem.
    """
    # A point with h = 0 rejects with probability sigmoid(-1 / eps). This keeps that near alpha^2, or else below 2%.
    warmest = (0.5 / jnp.maximum(jnp.log((1 - alpha) / alpha), 2.0)).astype(log_h.dtype)
    no_tilt = jnp.zeros(len(x), log_h.dtype)
    unsolved = jnp.array(False)
    quantile = upper_quantile(log_h, weights, alpha, _START_BISECTIONS)
    start = Dual(quantile, no_tilt, jnp.ones_like(warmest), warmest, unsolved)
    if len(log_h) % _RUN == 0 and len(log_h) >= _FEWEST_RUNS * _RUN:
        points = _thinned(log_h), _thinned(x), _THINNING * _thinned(weights)
        rough = _descend(*points, alpha, start, _ROUGH_UNDECIDED_FACTOR * undecided, _ROUGH_TOLERANCE, _ROUGH_STEPS)
        start = jax.tree.map(lambda a, b: jnp.where(rough.converged, a, b), rough._replace(converged=unsolved), start)
    return _descend(log_h, x, weights, alpha, start, undecided, tolerance, _MAX_STEPS)


@solve.defjvp
def _implicit_tangent(undecided: float, tolerance: float, primals: tuple, tangents: tuple) -> tuple[Dual, Dual]:
    """The multipliers move so that the conditions continue to hold, at the final temperature."""
    dual = solve(*primals, undecided, tolerance)

    def conditions(multipliers: Array, log_h: Array, x: Array, weights: Array, alpha: Array) -> Array:
        phi = weights * jax.nn.sigmoid(excess(log_h, x, multipliers[0], multipliers[1:]) / dual.temperature)
        return jnp.append(phi.sum() - alpha, x @ phi)

    multipliers = jnp.append(dual.log_kappa, dual.tilt)
    direct_effect = jax.jvp(functools.partial(conditions, multipliers), primals, tangents)[1]
    change = -jnp.linalg.solve(jax.jacfwd(conditions)(multipliers, *primals), direct_effect)
    zero = jnp.zeros_like(dual.residual)
    return dual, Dual(change[0], change[1:], zero, zero, jnp.zeros((), jax.dtypes.float0))
