"""The smooth dual of a Neyman-Pearson problem with side conditions.

Among tests phi with E[phi] = alpha and E[phi x] = 0, the one that maximises E[phi h] rejects when
h > kappa (1 + x'b). Its multipliers minimise the convex function

    alpha kappa + E max(h - kappa (1 + x'b), 0).

Replacing max(u, 0) by eps softplus(u / eps) makes that smooth, with the side conditions as its gradient.
The solver lowers eps until little mass is left undecided. It measures h and eps in units of the current
kappa, so h may span hundreds of orders of magnitude.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .arrays import Array
from .roots import upper_quantile

_COOLING = 0.3
_MAX_STEPS = 200
_RUN = 1024


class Dual(NamedTuple):
    log_kappa: Array
    tilt: Array  # b
    residual: Array  # The largest violation of a relaxed condition.
    temperature: Array  # The final eps.
    converged: Array


def _combine(coefficients: Array, rows: Array) -> Array:
    """coefficients @ rows. Written out, it vectorises together with the operations around it."""
    return sum(coefficients[i] * rows[i] for i in range(len(rows)))


def excess(log_h: Array, x: Array, log_kappa: Array, tilt: Array) -> Array:
    """h / kappa - 1 - x'b, positive where the test rejects. `x` has one column per point."""
    return jnp.exp(jnp.minimum(log_h - log_kappa, 40)) - 1 - _combine(tilt, x)


def _step_length(gap: Array, change: Array, weights: Array, target: Array, descent: Array, limit: Array) -> Array:
    """Shorten a Newton step until the dual's slope along it has not turned far uphill."""

    def slope(length: Array) -> Array:
        return jnp.sum(weights * jax.nn.sigmoid(gap - length * change) * change) - target

    def shorten(state: tuple[Array, Array]) -> tuple[Array, Array]:
        length, value = state
        length *= jnp.clip(descent / (descent - value), 0.1, 0.7)
        return length, slope(length)

    def overshoots(state: tuple[Array, Array]) -> Array:
        return (state[1] < -0.3 * descent) & (state[0] > 1e-9 * limit)

    return jax.lax.while_loop(overshoots, shorten, (limit, slope(limit)))[0]


def _descend(
    log_h: Array, x: Array, weights: Array, alpha: Array, start: Dual, undecided: float, tolerance: float, steps: int
) -> Dual:
    design = jnp.concatenate([jnp.ones_like(log_h)[None], x])
    target = jnp.zeros(len(design), log_h.dtype).at[0].set(alpha)
    spread = alpha * (1 - alpha)
    coldest = 100 * jnp.finfo(log_h.dtype).eps

    def iterate(state: tuple[Dual, Array]) -> tuple[Dual, Array]:
        (log_kappa, tilt, _, eps, _), count = state
        gap = excess(log_h, x, log_kappa, tilt) / eps
        phi = jax.nn.sigmoid(gap)
        gradient = design @ (weights * phi) - target
        curvature = (design * (weights * phi * (1 - phi))) @ design.T
        residual = jnp.max(jnp.abs(gradient))
        cold = (curvature[0, 0] <= undecided * spread) | (eps < coldest)
        done = cold & (residual <= tolerance * spread)

        damping = 1e-3 * residual + coldest * curvature[0, 0] + 1e-30
        step = jax.scipy.linalg.solve(
            curvature + damping * jnp.eye(len(design), dtype=eps.dtype), gradient, assume_a="pos"
        )
        limit = jnp.minimum(1.0, 0.9 / jnp.maximum(-eps * step[0], 1e-9))  # kappa stays positive
        length = _step_length(gap, _combine(step, design), weights, step @ target, step @ gradient, limit)
        step *= jnp.where(done, 0, eps * length)
        cool = ~cold & (residual < 0.5 * curvature[0, 0])
        return Dual(
            log_kappa + jnp.log1p(step[0]),
            (tilt + step[1:]) / (1 + step[0]),
            residual,
            jnp.where(cool, _COOLING * eps, eps),
            done,
        ), count + 1

    return jax.lax.while_loop(lambda s: ~s[0].converged & (s[1] < steps), iterate, (start, 0))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(4, 5))
def solve(
    log_h: Array, x: Array, weights: Array, alpha: Array, undecided: float = 0.02, tolerance: float = 1e-4
) -> Dual:
    """Solve on N weighted points: `log_h` and `weights` have shape (N,), and `x` has shape (d, N).

    It stops once E[phi (1 - phi)] is below `undecided` and every condition holds within `tolerance`, both
    as shares of alpha (1 - alpha). Derivatives come from the implicit function theorem.
    """
    # Any warmer, and points with h = 0 would use up alpha by themselves.
    warmest = (0.5 / jnp.maximum(jnp.log((1 - alpha) / alpha), 2.0)).astype(log_h.dtype)
    no_tilt, unsolved = jnp.zeros(len(x), log_h.dtype), jnp.array(False)
    start = Dual(upper_quantile(log_h, weights, alpha, 16), no_tilt, jnp.ones_like(warmest), warmest, unsolved)
    if len(log_h) % _RUN == 0 and len(log_h) >= 8 * _RUN:
        # The warm steps need only some of the points. Runs of Sobol points are evenly spread; strides are not.
        some = [
            part.reshape(*part.shape[:-1], len(log_h) // _RUN, _RUN)[..., : _RUN // 4] for part in (log_h, x, weights)
        ]
        some = [part.reshape(*part.shape[:-2], len(log_h) // 4) for part in some]
        rough = _descend(some[0], some[1], 4 * some[2], alpha, start, 3 * undecided, 0.02, 25)
        start = jax.tree.map(lambda a, b: jnp.where(rough.converged, a, b), rough._replace(converged=unsolved), start)
    return _descend(log_h, x, weights, alpha, start, undecided, tolerance, _MAX_STEPS)


@solve.defjvp
def _implicit_tangent(undecided: float, tolerance: float, primals: tuple, tangents: tuple) -> tuple[Dual, Dual]:
    dual = solve(*primals, undecided, tolerance)

    def conditions(multipliers: Array, log_h: Array, x: Array, weights: Array, alpha: Array) -> Array:
        phi = weights * jax.nn.sigmoid(excess(log_h, x, multipliers[0], multipliers[1:]) / dual.temperature)
        return jnp.append(phi.sum() - alpha, x @ phi)

    multipliers = jnp.append(dual.log_kappa, dual.tilt)
    pushed = jax.jvp(functools.partial(conditions, multipliers), primals, tangents)[1]
    change = -jnp.linalg.solve(jax.jacfwd(conditions)(multipliers, *primals), pushed)
    still = jnp.zeros_like(dual.residual)
    return dual, Dual(change[0], change[1:], still, still, jnp.zeros((), jax.dtypes.float0))
