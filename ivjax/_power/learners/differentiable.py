"""A WAP test's power as a differentiable function of its weight."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._engines import options, quadrature
from ..._model.cells import Cells
from ..._model.design import Design, cells_of
from ..._numerics import checks
from ..._numerics.dof import Dof
from ..._procedures.base import refusal
from ..._procedures.weighting.weighted_ratios import PointRatio
from ..._procedures.weighting.weights import Weight
from ..._regions.convex import boundary
from ..._regions.convex import rules as convex
from ..._runtime import jax_settings
from ..._runtime.arrays import Array, cast
from .hac_power import HacPower, as_floats, log_masses


def is_on_first_stages(cells: Cells, subject: str, strongly_unbiased: bool) -> bool:
    """Whether the weight must lie on pairs (beta, mu), as invariance does not apply."""
    if cells.setting.p > 1:
        raise refusal(subject, cells.setting)
    if strongly_unbiased and cells.kind != "hac":
        raise ValueError(
            f"constraint='SU' needs a design from Design.hac, not Design.{cells.kind}; here a symmetric weight is "
            "strongly unbiased already"
        )
    if general := strongly_unbiased or not cells.setting.invariant:
        cells.require_one_null(subject)
    return general


class _InvariantPower:
    def __init__(self, cells: Cells, alpha: float, symmetric: bool, tilted: bool) -> None:
        k = cells.setting.k
        resolution = quadrature.Resolution(int(quadrature.first_index(k, cells.m).max()) + 1, 1)
        rows = resolution.tau_rule(k, cells.t)
        tau, inverse = np.unique(rows.tau, return_inverse=True)
        m, t = cells.m[rows.cell], cells.t[rows.cell]
        low, high = quadrature.radial_window(k, m)
        requests = convex.request(PointRatio(m, t, 0 * m, k, symmetric), tau, alpha, cap=high.max())
        acceptance = quadrature.acceptance_at(k, symmetric, alpha, resolution)
        self._constants = (
            acceptance,
            requests[1:],  # All but the statistic: each call supplies its own, which all values of tau share.
            (m, t, rows.tau, low, high),
            rows.weight,
            inverse,
            rows.cell,
        )
        self._tilted = tilted
        self._cells = len(cells)

    def __setstate__(self, state: dict[str, Any]) -> None:
        acceptance, requests, *rest = state["_constants"]
        if isinstance(requests, boundary.Request):  # As an early release kept them.
            rays, nodes, weights, k, symmetric = vars(acceptance).values()
            acceptance = quadrature.Acceptance(rays, nodes, weights, Dof(k), symmetric)
            requests = requests[1:]
        vars(self).update(state, _constants=(acceptance, requests, *rest))

    def __call__(self, r2: Array, theta: Array, mass: Array) -> jax.Array:
        with jax_settings.usual_arithmetic():
            arrays = as_floats(*jnp.broadcast_arrays(*(jnp.ravel(jnp.asarray(part)) for part in (r2, theta, mass))))
            if not any(isinstance(array, jax.core.Tracer) for array in arrays):
                Weight.points(arrays[0], arrays[1], arrays[2])  # For its checks.
            return _traced(self._tilted, self._cells, cast(self._constants, arrays[0].dtype), *arrays)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(tilted: bool, cells: int, constants: tuple, r2: Array, theta: Array, mass: Array) -> Array:
    acceptance, requests, points, weights, inverse, cell = constants
    r = jnp.sqrt(jnp.where(r2 == 0, 1e-30, r2))
    m = r * jnp.sin(theta)
    statistic = PointRatio(m, r * jnp.cos(theta), log_masses(mass, m * m), acceptance.k, acceptance.symmetric)
    radii = jax.vmap(
        lambda one: boundary.differentiable_radii(acceptance.angles, boundary.Request(statistic, *one), tilted)
    )(requests)[inverse]
    # The integral moves with the radii only through its end points, which spares differentiating it.
    frozen = jax.lax.stop_gradient(radii)
    accepted = jax.lax.map(acceptance, (*points, frozen), batch_size=64)
    accepted += jnp.sum(jax.vmap(acceptance.density)(*points[:3], frozen) * (radii - frozen), axis=1)
    return jax.ops.segment_sum(weights * (1 - accepted), cell, cells)


def power_function(
    design: Design,
    *,
    alpha: float = 0.05,
    constraint: str = "similar",
    symmetric: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> Callable[..., jax.Array]:
    """The power of a `WAP` test at every cell of a design, as a JAX function of its weight.

    The function has exact first derivatives in all three of its arguments, which include the response of the critical
    values. So any objective built from it can be given to an optimiser such as optax.

    Args:
        design: The alternatives, with one regressor.
        alpha: The significance level.
        constraint: The class of the test, as in `WAP`. It is "similar" or "LU" where invariant tests apply, and
            "similar" or "SU" on `Design.hac`.
        symmetric: Whether each mass is shared with its mirror image, as in `Weight`. By default it is in the first form
            below, and not in the second.
        draws: For the second form, the draws of T about each cell. The default is about 2,048 in all, and at least 32
            for each cell.
        seed: It fixes those draws.

    Returns:
        A function that gives an array with one power for each cell. It has one of two forms.

        - `f(r2, theta, mass)`, as in `Weight.points`, where invariant tests apply. It integrates numerically on a fixed
          grid.
        - `f(beta, mu, mass)`, as in `Weight.hac`, on `Design.hac` if Σ is not a Kronecker product or `constraint` is
          "SU". It averages over fixed draws, which all cells share. An optimiser can exploit them, so check its result
          with `power`.

        It follows its inputs' dtype. Under `jax.jit` or `jax.grad` it can report a negative mass, or a critical value
        that was not found, only as NaN.

    Raises:
        ValueError: If the design has several regressors, `constraint` does not suit it, or a similar test that is not
            symmetric has `alpha` above 0.4. The second form also needs a single `beta0`, and at most 2,000 cells.
        TypeError: If `design` is not a `Design`, or another argument has the wrong type.

    References:
        The derivatives are ivjax's own. The tests are those of `WAP`.

    Example:
        >>> import ivjax as iv
        >>> import jax
        >>> f = iv.power_function(iv.Design.polar(k=5, r2=16, theta=0.5))
        >>> value, slope = jax.value_and_grad(lambda theta: f(16.0, theta, 1.0)[0])(1.2)
        >>> round(float(value), 2), round(float(slope), 2)  # Aiming nearer to 0.5 would raise the power.
        (0.35, -0.15)
    """
    cells = cells_of(design)
    checked = options.checked(alpha, draws=draws, seed=seed)
    constraint = checks.choice("constraint", constraint, ("similar", "LU", "SU"))
    general = is_on_first_stages(cells, "power_function", constraint == "SU")
    if general and constraint == "LU":
        raise ValueError("constraint='LU' needs sigma to be a Kronecker product; use 'SU', which implies it")
    symmetric = not general if symmetric is None else bool(symmetric)
    tilted = constraint != "similar" and not symmetric
    if not (symmetric or tilted) and checked.alpha > convex.LOPSIDED_LIMIT:
        raise ValueError(
            f"alpha={checked.alpha:g}; a weight that is not symmetric needs alpha <= {convex.LOPSIDED_LIMIT}"
        )
    if general:
        return HacPower(cells, checked, symmetric, tilted)
    return _InvariantPower(cells, checked.alpha, symmetric, tilted)
