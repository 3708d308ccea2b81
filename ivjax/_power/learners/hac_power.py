"""The power of a WAP test for any Sigma, as a differentiable function of its weight.

The draws of T are fixed (`shared_draws`). At each, the region is solved along rays with no derivatives taken. A second
pass then moves its radii by the implicit function theorem, so that differentiation never enters the solver's loops.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._engines import shared_draws
from ..._engines.options import Options
from ..._model import coordinates
from ..._model.cells import Cells
from ..._numerics import checks
from ..._numerics.implicit import with_derivative
from ..._procedures.weighting.finite_mixtures import Factors, GaussianMixture, PointMasses
from ..._procedures.weighting.priors import NULL_DISTANCE
from ..._procedures.weighting.weights import Weight
from ..._regions.calibration import directions, ray_response
from ..._regions.calibration.ray_conditions import FAILED_RESIDUAL, Level, Region
from ..._regions.calibration.ray_response import Response
from ..._runtime import jax_settings
from ..._runtime.arrays import Array, cast

MAX_CELLS = 2000  # Every draw of T serves every cell, so time and memory grow with the square of their number.
_MAX_DRAWS = 2**20  # Of T in all. The radii of each are kept for the second pass, some gigabytes at this number.
# By default, this many in all for an error of about 0.001, and enough about each cell for one with no neighbours.
_DEFAULT_DRAWS = 2048
_FEWEST_PER_CELL = 32
_NO_MASS = -1e20  # As a log. Minus infinity would make gradients NaN.
# Draws at a time. On a CPU the solver's loops gain nothing from waiting for one another, but the second pass has no
# loops. An accelerator needs many to keep it busy.
_SOLVING_WIDTH = 1
_RESPONDING_WIDTH = 8
_ACCELERATOR_WIDTH = 256


def as_floats(*arrays: Array) -> list[jax.Array]:
    return [jnp.asarray(array, jnp.result_type(*arrays, float)) for array in arrays]


def are_known(*arrays: Array) -> bool:
    """Whether their values can be checked."""
    return not any(isinstance(array, jax.core.Tracer) for array in arrays)


def root(square: Array) -> Array:
    return jnp.sqrt(jnp.where(square == 0, 1e-30, square))  # Keeps the derivative finite.


def direction_of(cells: Cells) -> np.ndarray | None:
    """That of the design's first stages, if they all have one. Lambda then fixes a first stage."""
    mu = cells.setting.mu
    if mu is None or not (lengths := np.linalg.norm(mu, axis=1)).any():
        return None if cells.kind != "native" else cells.direction
    direction = mu[lengths.argmax()] / lengths.max()
    return direction if np.allclose(mu, np.outer(lengths, direction), rtol=0, atol=1e-9 * lengths.max()) else None


def checked_native(beta: Any, lam: Any, mass: Any) -> list[jax.Array]:
    beta, lam, mass = as_floats(*jnp.broadcast_arrays(*(jnp.ravel(jnp.asarray(part)) for part in (beta, lam, mass))))
    if are_known(beta, lam):
        checks.finite("beta", beta)
        checks.finite("lam", lam, low=0)
    return [beta, lam, mass]


def log_masses(mass: Array, squared_distance: Array) -> Array:
    """As in `Weight`, points on the null are left out."""
    tiny = jnp.finfo(mass.dtype).tiny ** 0.5  # Keeps the derivative finite at a mass of zero.
    return jnp.where(squared_distance >= NULL_DISTANCE**2, jnp.log(mass + tiny), _NO_MASS)


def require_few_cells(count: int, subject: str) -> None:
    if not 0 < count <= MAX_CELLS:
        raise ValueError(
            f"the design has {count:,} cells off the null; where it must draw, {subject} needs 1 to {MAX_CELLS:,}"
        )


def draws_of_t(cells: Cells, options: Options) -> shared_draws.Draws:
    require_few_cells(len(cells), "power_function")
    wanted = options.draws or max(_DEFAULT_DRAWS // len(cells), _FEWEST_PER_CELL)
    each = 1 << (wanted - 1).bit_length()
    if each * len(cells) > _MAX_DRAWS:
        raise ValueError(f"draws={each:,} about each of {len(cells):,} cells; the limit is {_MAX_DRAWS:,} in all")
    return shared_draws.draw(cells.mean_matrices()[..., 1], cells.setting.score_map, each, options.seed)


class _Constants(NamedTuple):
    transform: Array  # From the reduced form to (S, T).
    cell_means: Array  # cells x k x 2, of S and of T.
    draws: shared_draws.Draws
    rule: directions.Directions
    level: Level


class _Solved(NamedTuple):
    """What the first pass leaves at one T."""

    region: Region
    sensitivity: Array
    accepted: Array  # In each cell; NaN if the conditions were not met.


class HacPower:
    _direction: np.ndarray | None = None

    def __init__(self, cells: Cells, options: Options, symmetric: bool, unbiased: bool) -> None:
        setting = cells.setting
        means = cells.mean_matrices()
        draws = draws_of_t(cells, options)
        rule = directions.rule(setting.k, directions.ring_count(setting.k, options.alpha), options.alpha, options.seed)
        self._constants = _Constants(setting.transform, means, draws, rule, Level.of(setting.k, options.alpha))
        self._options = (symmetric, unbiased)
        self._setting = setting
        self._direction = direction_of(cells)

    def __call__(self, beta: Array, mu: Any = None, mass: Any = 1.0, *, lam: Any = None) -> jax.Array:
        with jax_settings.usual_arithmetic():
            if (mu is None) == (lam is None):
                raise TypeError("pass beta with either mu or lam, as in f(beta, mu, mass) or f(beta=, lam=, mass=)")
            if lam is not None:
                if self._direction is None:
                    raise ValueError("the design's first stages have no one direction, which lam= needs; pass mu")
                beta, lam, mass = checked_native(beta, lam, mass)
                mu = root(lam)[:, None] * self._direction.astype(lam.dtype)
            beta = jnp.ravel(jnp.asarray(beta))
            mu = jnp.atleast_2d(jnp.asarray(mu))
            mass = jnp.ravel(jnp.asarray(mass))
            if mu.shape[1:] != (self._setting.k,) or len({len(beta), len(mu), len(mass)} - {1}) > 1:
                raise ValueError(
                    f"beta, mu and mass have shapes {beta.shape}, {mu.shape} and {mass.shape}; each point needs one "
                    f"beta, one row of mu of length k={self._setting.k}, and one mass"
                )
            beta, mu, mass = as_floats(beta, mu, mass)
            if are_known(beta, mu, mass):
                count = max(len(beta), len(mu), len(mass))
                weight = Weight.hac(np.broadcast_to(beta, count), np.asarray(mu), np.broadcast_to(mass, count))
                weight._prior.vector(self._setting)  # For their checks.
            return self._power(_on_points, beta.dtype, beta, mu, mass)

    def at_scale(self, unit: GaussianMixture, scale: jax.Array) -> jax.Array:
        return self._power(_scaled, scale.dtype, cast(unit, scale.dtype), scale)

    def _power(self, build: Callable, dtype: np.dtype, *arguments: Any) -> jax.Array:
        return _traced(build, *self._options, cast(self._constants, dtype), arguments)


def _on_points(transform: Array, symmetric: bool, beta: Array, mu: Array, mass: Array) -> PointMasses:
    k = mu.shape[1]
    loadings = coordinates.loading(transform, jnp.stack([beta, jnp.ones_like(beta)], axis=1))
    means = jnp.sum(loadings * mu[:, None], axis=2)
    log_mass = log_masses(mass, jnp.sum(means[:, :k] ** 2, axis=1))
    weight = PointMasses(jnp.broadcast_to(means, (len(log_mass), 2 * k)), log_mass)
    return weight.mirrored() if symmetric else weight


def _scaled(transform: Array, symmetric: bool, unit: GaussianMixture, scale: Array) -> Factors:
    return GaussianMixture(jnp.sqrt(scale) * unit.loadings, unit.log_mass).factors()


def _gain(_: Array, radii: Array, shift: Array, constants: tuple[directions.Directions, Array]) -> Array:
    """In each cell's probability of acceptance, as the radii shift."""
    rule, s_means = constants
    return jnp.sum(ray_response.boundary_density(rule, radii, s_means) * shift, axis=(1, 2))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _traced(build: Callable, symmetric: bool, unbiased: bool, constants: _Constants, arguments: tuple) -> Array:
    """Power in each cell, for the weight that `build` makes of the arguments."""
    transform, cell_means, draws, rule, level = constants
    s_means = cell_means[..., 0]
    t_means = cell_means[..., 1]
    weight = build(transform, symmetric, *arguments)

    def solve(one: shared_draws.Draws) -> _Solved:
        score = jax.lax.stop_gradient(weight).exponents(one.t)
        region, response = shared_draws.calibrate(score, rule.turned(one.axes, one.frames), level, unbiased)
        accepted = ray_response.accepted(response.rule, response.radii, s_means)
        accepted += _gain(accepted, response.radii, response.newton_step(level), (response.rule, s_means))
        met = region.residual < FAILED_RESIDUAL * level.alpha
        return _Solved(region._replace(radii=response.radii), response.sensitivity, jnp.where(met, accepted, jnp.nan))

    @jax.checkpoint
    def respond(pair: tuple[shared_draws.Draws, _Solved]) -> tuple[Array, Array]:
        """One T's weighted probability of acceptance in each cell, now with its derivatives, and its weights."""
        one, (region, sensitivity, accepted) = pair
        response = Response(rule.turned(one.axes, one.frames), region.radii, sensitivity, unbiased)
        radii = ray_response.differentiable_radii(weight.exponents(one.t), response, region)
        weights = shared_draws.weights(t_means, one)
        return weights * with_derivative(_gain, accepted, radii, (response.rule, s_means)), weights

    solved = jax.lax.map(solve, draws, batch_size=width(len(draws.t), _SOLVING_WIDTH))
    accepted, weights = jax.lax.map(respond, (draws, solved), batch_size=width(len(draws.t), _RESPONDING_WIDTH))
    return 1 - accepted.sum(axis=0) / weights.sum(axis=0)


def width(count: int, on_cpu: int) -> int | None:
    """Draws at a time: a power of two that divides their number, so that no remainder needs a second program."""
    found = min(on_cpu if jax.default_backend() == "cpu" else _ACCELERATOR_WIDTH, count & -count)
    return found if found > 1 else None
