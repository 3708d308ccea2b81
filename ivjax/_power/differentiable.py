"""A WAP test's power as a differentiable function of its weight."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engines import options, quadrature
from .._model.design import Cells, Design, cells_of
from .._numerics import checks
from .._numerics.arrays import Array, cast
from .._procedures.base import refusal
from .._procedures.weighted_ratios import PointRatio
from .._procedures.weights import NULL_DISTANCE, Weight
from .._regions import boundary, convex


def invariant_cells(design: Design, subject: str) -> Cells:
    cells = cells_of(design)
    if cells.setting.p > 1 or not cells.setting.invariant:
        raise refusal(subject, cells.setting)
    return cells


def power_function(
    design: Design, *, alpha: float = 0.05, constraint: str = "similar", symmetric: bool = True
) -> Callable[[Any, Any, Any], jax.Array]:
    """A JAX function `f(r2, theta, mass)` that gives the power of a WAP test at every cell of the design.

    The test is `WAP(Weight.points(r2, theta, mass, symmetric), constraint)`, where `constraint` is "similar"
    or "LU". `f` has exact first derivatives in all three arguments, the critical values' response included,
    so any objective built from it can be given to optax. It follows its inputs' dtype, uses one fixed
    quadrature rule, and, being traced, can report a failed solve or a negative mass only as NaN.

    >>> f = power_function(Design.polar(5, 16.0, 0.5))
    >>> round(float(f(16.0, 0.5, 1.0)[0]), 4)
    0.3904
    """
    cells, alpha = invariant_cells(design, "power_function"), options.level(alpha)
    tilted = checks.choice("constraint", constraint, ("similar", "LU")) == "LU" and not symmetric
    if not (symmetric or tilted) and alpha > convex.LOPSIDED_LIMIT:
        raise ValueError(f"alpha={alpha:g}; a weight that is not symmetric needs alpha <= {convex.LOPSIDED_LIMIT}")
    k = cells.setting.k
    resolution = quadrature.Resolution(int(quadrature.first_index(k, cells.m).max()) + 1, 1)
    rows = resolution.tau_rule(k, cells.t)
    tau, inverse = np.unique(rows.tau, return_inverse=True)
    m, t = cells.m[rows.cell], cells.t[rows.cell]
    low, high = quadrature.radial_window(k, m)
    requests = convex.request(PointRatio(None, None, None, k, symmetric), tau, alpha, cap=high.max())
    constants = (
        quadrature.acceptance_at(k, symmetric, resolution),
        requests,
        (m, t, rows.tau, low, high),
        rows.weight,
    )

    @jax.jit
    def traced(r2: Array, theta: Array, mass: Array) -> Array:
        acceptance, requests, points, weights = jax.tree.map(jnp.asarray, cast(constants, r2.dtype))
        r, tiny = jnp.sqrt(jnp.where(r2 == 0, 1e-30, r2)), jnp.finfo(r2.dtype).tiny ** 0.5
        m = r * jnp.sin(theta)
        log_mass = jnp.where(jnp.abs(m) >= NULL_DISTANCE, jnp.log(mass + tiny), -1e20)  # As in `Weight`.
        statistic = PointRatio(m, r * jnp.cos(theta), log_mass, k, symmetric)
        radii = jax.vmap(
            lambda one: boundary.differentiable_radii(acceptance.rays, one._replace(statistic=statistic), tilted)
        )(requests)[inverse]
        # The integral moves with the radii only through its end points, which spares differentiating it.
        frozen = jax.lax.stop_gradient(radii)
        accepted = jax.lax.map(acceptance, (*points, frozen), batch_size=64)
        accepted += jnp.sum(jax.vmap(acceptance.density)(*points[:3], frozen) * (radii - frozen), axis=1)
        return jax.ops.segment_sum(weights * (1 - accepted), rows.cell, len(cells))

    def power(r2: Any, theta: Any, mass: Any) -> jax.Array:
        arrays = jnp.broadcast_arrays(*(jnp.ravel(jnp.asarray(part)) for part in (r2, theta, mass)))
        if not any(isinstance(array, jax.core.Tracer) for array in arrays):
            Weight.points(arrays[0], arrays[1], arrays[2])  # For its checks.
        return traced(*(array.astype(jnp.result_type(*arrays, float)) for array in arrays))

    return power
