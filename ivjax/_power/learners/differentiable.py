"""`power_function`, and a WAP test's power as a differentiable function of its weight."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._engines import options, quadrature
from ..._engines.quadrature import Acceptance
from ..._engines.vector_simulation import typical_t
from ..._model import coordinates
from ..._model.cells import Cells
from ..._model.design import Design, cells_of
from ..._numerics import checks
from ..._numerics.dof import Dof
from ..._numerics.implicit import with_derivative
from ..._procedures.base import refusal
from ..._procedures.families.conditional import Conditional
from ..._procedures.weighting.finite_mixtures import GaussianMixture
from ..._procedures.weighting.gaussian_scores import Sweep
from ..._procedures.weighting.line_ratio import LineRatio
from ..._procedures.weighting.weighted_ratios import CircleRatio, PointRatio
from ..._procedures.weighting.weights import Weight
from ..._regions.convex import boundary
from ..._regions.convex import rules as convex
from ..._regions.interfaces import Statistic
from ..._runtime import jax_settings
from ..._runtime.arrays import Array, cast, take
from .hac_power import HacPower, are_known, as_floats, checked_native, direction_of, log_masses, root
from .own_statistic import OwnPower

_MOST_STRETCH = 100  # The nodes of MM1 and MM2 serve every scale up to the square of this.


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
    _basis: np.ndarray | None = None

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
        self._basis = _native_basis(cells)

    def __setstate__(self, state: dict[str, Any]) -> None:
        acceptance, requests, *rest = state["_constants"]
        if isinstance(requests, boundary.Request):  # As an early release kept them.
            rays, nodes, weights, k, symmetric = vars(acceptance).values()
            acceptance = quadrature.Acceptance(rays, nodes, weights, Dof(k), symmetric)
            requests = requests[1:]
        vars(self).update(state, _constants=(acceptance, requests, *rest))

    def __call__(
        self, r2: Any = None, theta: Any = None, mass: Any = 1.0, *, beta: Any = None, lam: Any = None
    ) -> jax.Array:
        given = [part is not None for part in (r2, theta, beta, lam)]
        if given not in ([True, True, False, False], [False, False, True, True]):
            raise TypeError("pass either r2 and theta, or beta= and lam=, as in f(r2, theta, mass)")
        with jax_settings.usual_arithmetic():
            if beta is not None:
                return self._in_native_coordinates(*checked_native(beta, lam, mass))
            arrays = as_floats(*jnp.broadcast_arrays(*(jnp.ravel(jnp.asarray(part)) for part in (r2, theta, mass))))
            if are_known(*arrays):
                Weight.points(arrays[0], arrays[1], arrays[2])  # For its checks.
            return self._power(_on_polar_points, arrays[0].dtype, *arrays)

    def _in_native_coordinates(self, beta: jax.Array, lam: jax.Array, mass: jax.Array) -> jax.Array:
        if self._basis is None:
            raise ValueError(
                "beta= and lam= need a design with one beta0 and one direction of the first stage, such as "
                "Design.native; pass r2 and theta"
            )
        if are_known(beta, lam, mass):
            m, t = np.sqrt(lam) * (np.outer(self._basis[0], beta) + self._basis[1, :, None])
            Weight.points(m * m + t * t, np.arctan2(m, t), mass)  # For its checks.
        return self._power(_on_native_points, beta.dtype, self._basis.astype(beta.dtype), beta, lam, mass)

    def at_scale(self, unit: Statistic, scale: jax.Array) -> jax.Array:
        return self._power(_scaled, scale.dtype, cast(take(unit, 0), scale.dtype), scale)

    def _power(self, build: Callable, dtype: np.dtype, *arguments: Any) -> jax.Array:
        return _traced(build, self._tilted, self._cells, cast(self._constants, dtype), arguments)


def _native_basis(cells: Cells) -> np.ndarray | None:
    """(m, t) is the root of lambda times (beta, 1) times this matrix."""
    setting = cells.setting
    direction = direction_of(cells)
    if direction is None or setting.omega is None or cells.nulls_move:
        return None
    length = np.sqrt(direction @ np.linalg.solve(setting.covariance.unitless_factors[1], direction))
    return length * coordinates.invariant_basis(setting.omega, np.atleast_1d(setting.beta0))


def _point_ratio(acceptance: Acceptance, m: Array, t: Array, mass: Array) -> Statistic:
    return PointRatio(m, t, log_masses(mass, m * m), acceptance.k, acceptance.symmetric)


def _on_polar_points(acceptance: Acceptance, r2: Array, theta: Array, mass: Array) -> Statistic:
    return _point_ratio(acceptance, root(r2) * jnp.sin(theta), root(r2) * jnp.cos(theta), mass)


def _on_native_points(acceptance: Acceptance, basis: Array, beta: Array, lam: Array, mass: Array) -> Statistic:
    m, t = root(lam) * (basis[0, :, None] * beta + basis[1, :, None])
    return _point_ratio(acceptance, m, t, mass)


def _scaled(acceptance: Acceptance, unit: CircleRatio | LineRatio, scale: Array) -> Statistic:
    return unit.at_scale(scale)


def _gain(_: Array, radii: Array, shift: Array, constants: tuple[Acceptance, tuple[Array, ...]]) -> Array:
    """The integral moves with the radii only through its end points, which spares differentiating it."""
    acceptance, (m, t, tau) = constants
    return jnp.sum(jax.vmap(acceptance.density)(m, t, tau, radii) * shift, axis=1)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _traced(build: Callable, tilted: bool, cells: int, constants: tuple, arguments: tuple) -> Array:
    """Power in each cell, for the statistic that `build` makes of the arguments."""
    acceptance, requests, points, weights, inverse, cell = constants
    statistic = build(acceptance, *arguments)
    radii = jax.vmap(
        lambda one: boundary.differentiable_radii(acceptance.angles, boundary.Request(statistic, *one), tilted)
    )(requests)[inverse]
    accepted = jax.lax.map(acceptance, (*points, jax.lax.stop_gradient(radii)), batch_size=64)
    accepted = with_derivative(_gain, accepted, radii, (acceptance, points[:3]))
    return jax.ops.segment_sum(weights * (1 - accepted), cell, cells)


@dataclasses.dataclass(frozen=True, eq=False)
class _PowerByScale:
    power: Any
    unit: Statistic | GaussianMixture  # The weight at a scale of one.

    def __call__(self, scale: Any) -> jax.Array:
        with jax_settings.usual_arithmetic():
            (scale,) = as_floats(jnp.asarray(scale))
            if scale.size != 1:
                raise ValueError(f"scale has shape {scale.shape}; pass one number, and use jax.vmap for several")
            if are_known(scale):
                checks.between("scale", scale.item(), 0, np.inf)
            return self.power.at_scale(self.unit, scale.reshape(()))


def _require_origin(alpha: float, is_lopsided: bool) -> None:
    if is_lopsided and alpha > convex.LOPSIDED_LIMIT:
        raise ValueError(f"alpha={alpha:g}; a weight that is not symmetric needs alpha <= {convex.LOPSIDED_LIMIT}")


def _by_scale(weight: Weight, cells: Cells, checked: options.Options, constraint: str) -> _PowerByScale:
    if not isinstance(weight, Weight):
        raise TypeError(f"weight is a {type(weight).__name__}; build one with Weight.mm2, mm1 or gaussian")
    if (setting := cells.setting).p > 1:
        raise refusal("power_function", setting)
    if constraint == "LU":
        raise ValueError("constraint='LU' does not apply to a weight's scale; use 'SU', which implies it")
    cells.require_one_null("power_function")
    prior = weight._prior.with_unit_scale()
    unbiased = constraint == "SU"
    if setting.invariant and (statistic := prior.invariant(setting)) is not None:
        tilted = unbiased and not prior.symmetric
        _require_origin(checked.alpha, not (unbiased or prior.symmetric))
        return _PowerByScale(_InvariantPower(cells, checked.alpha, prior.symmetric, tilted), statistic)
    _require_origin(checked.alpha, not unbiased)
    score: Any = prior.vector(setting)
    unit = score.mixture(typical_t(cells.mean_matrices()), _MOST_STRETCH) if isinstance(score, Sweep) else score
    return _PowerByScale(HacPower(cells, checked, False, unbiased), unit)


def _by_params(test: Conditional, cells: Cells, checked: options.Options) -> OwnPower:
    if not isinstance(test, Conditional):
        raise TypeError(f"test={test!r:.60}; build one with ivjax.Conditional or Conditional.from_draw, and params=")
    if not test._parameters:
        raise ValueError(f"the {test.name} test has no params for its power to be a function of; make it with params=")
    if cells.setting.p > 1:
        raise refusal("power_function", cells.setting)
    cells.require_one_null("power_function")
    return OwnPower(test, cells, checked)


def power_function(
    design: Design,
    *,
    alpha: float = 0.05,
    constraint: str = "similar",
    symmetric: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
    weight: Weight | None = None,
    test: Conditional | None = None,
) -> Callable[..., jax.Array]:
    """The power of a `WAP` test at every cell of a design, as a JAX function of its weight.

    With `test`, it is the power of a statistic of your own, as a function of its `params`.

    The function has exact derivatives of every order in all its arguments, which include the response of the critical
    values. So any objective built from it can be given to an optimiser such as optax.

    Args:
        design: The alternatives, with one regressor.
        alpha: The significance level.
        constraint: The class of the test, as in `WAP`. It is "similar" or "LU" where invariant tests apply, and
            "similar" or "SU" on `Design.hac`.
        symmetric: Whether each mass is shared with its mirror image, as in `Weight`. By default it is in the first form
            below, and not in the second.
        draws: For the second and fourth forms, the draws of T about each cell. The default is about 2,048 in all, and
            at least 32 for each cell.
        seed: It fixes those draws.
        weight: One from `Weight.mm2`, `Weight.mm1` or `Weight.gaussian`, for the third form. Its own scale plays no
            part. The constraint is then "similar" or "SU" in any design.
        test: A `Conditional` test with `params`, for the fourth form.

    Returns:
        A function that gives an array with one power for each cell. It has one of four forms.

        - `f(r2, theta, mass)`, as in `Weight.points`, where invariant tests apply. It integrates numerically on a fixed
          grid.
        - `f(beta, mu, mass)`, as in `Weight.hac`, on `Design.hac` if Σ is not a Kronecker product or `constraint` is
          "SU". It averages over fixed draws, which all cells share. An optimiser can exploit them, so check its result
          with `power`.
        - `f(scale)`, if `weight` is given. It integrates where that weight's test is invariant, and otherwise draws.
        - `f(params)`, if `test` is given. It averages over fixed draws, with the step at the critical value smoothed,
          and has an error of about 0.002 by default. Where the statistic jumps as `params` move, the derivatives miss
          that. Check an optimiser's result with `power`.

        The first two also take `f(beta=..., lam=..., mass=...)`, as in `Design.native`, if the design has one `beta0`
        and its first stages have one direction.

        It follows its inputs' dtype. Under `jax.jit` or `jax.grad` it can report a negative mass, or a critical value
        that was not found, only as NaN.

    Raises:
        ValueError: If the design has several regressors, `constraint` does not suit it, or a similar test that is not
            symmetric has `alpha` above 0.4. The second and fourth forms need a single `beta0`, and at most 2,000
            cells. Also if `weight` has no scale or is given with `symmetric`, or `test` has no `params` or is given
            with any of those.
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
    if test is not None:
        if weight is not None or symmetric is not None or constraint != "similar":
            raise ValueError("weight=, symmetric= and constraint= do not apply with test=, which is similar; omit them")
        return _by_params(test, cells, checked)
    if weight is not None:
        if symmetric is not None:
            raise ValueError("symmetric= does not apply with weight=; pass weight.symmetrised()")
        return _by_scale(weight, cells, checked, constraint)
    general = is_on_first_stages(cells, "power_function", constraint == "SU")
    if general and constraint == "LU":
        raise ValueError("constraint='LU' needs sigma to be a Kronecker product; use 'SU', which implies it")
    symmetric = not general if symmetric is None else bool(symmetric)
    tilted = constraint != "similar" and not symmetric
    _require_origin(checked.alpha, not (symmetric or tilted))
    if general:
        return HacPower(cells, checked, symmetric, tilted)
    return _InvariantPower(cells, checked.alpha, symmetric, tilted)
