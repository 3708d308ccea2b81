"""The power of a WAP test for any Sigma, as a differentiable function of its points (beta, mu) and masses.

The draws of T are fixed (`shared_draws`). At each, the region is solved along rays with no derivatives taken. A second
pass then moves its radii by the implicit function theorem, so that differentiation never enters the solver's loops.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._engines import shared_draws
from ..._engines.options import Options
from ..._model import coordinates
from ..._model.cells import Cells
from ..._procedures.weighting.finite_mixtures import PointMasses
from ..._procedures.weighting.priors import NULL_DISTANCE
from ..._procedures.weighting.weights import Weight
from ..._regions.calibration import directions, ray_response
from ..._regions.calibration.ray_conditions import FAILED_RESIDUAL, Level
from ..._regions.calibration.ray_solver import rise_along
from ..._runtime import jax_settings
from ..._runtime.arrays import Array, cast

MAX_CELLS = 2000  # Every draw of T serves every cell, so time and memory grow with the square of their number.
_MAX_DRAWS = 2**20  # Of T in all. The radii of each are kept for the second pass, some gigabytes at this number.
# By default, this many in all for an error of about 0.001, and enough about each cell for one with no neighbours.
_DEFAULT_DRAWS, _FEWEST_PER_CELL = 2048, 32
_NO_MASS = -1e20  # As a log. Minus infinity would make gradients NaN.
# Draws at a time. On a CPU the solver's loops gain nothing from waiting for one another, but the second pass has no
# loops. An accelerator needs many to keep it busy.
_SOLVING_WIDTH, _RESPONDING_WIDTH, _ACCELERATOR_WIDTH = 1, 8, 256


def as_floats(*arrays: Array) -> list[jax.Array]:
    return [jnp.asarray(array, jnp.result_type(*arrays, float)) for array in arrays]


def log_masses(mass: Array, squared_distance: Array) -> Array:
    """As in `Weight`, points on the null are left out."""
    tiny = jnp.finfo(mass.dtype).tiny ** 0.5  # Keeps the derivative finite at a mass of zero.
    return jnp.where(squared_distance >= NULL_DISTANCE**2, jnp.log(mass + tiny), _NO_MASS)


def require_few_cells(count: int, subject: str) -> None:
    if not 0 < count <= MAX_CELLS:
        raise ValueError(
            f"the design has {count:,} cells off the null; on a HAC design {subject} needs 1 to {MAX_CELLS:,}"
        )


class _Constants(NamedTuple):
    transform: Array  # From the reduced form to (S, T).
    cell_means: Array  # cells x k x 2, of S and of T.
    draws: shared_draws.Draws
    rule: directions.Directions
    level: Level


class _Solved(NamedTuple):
    """What the first pass leaves at one T."""

    threshold: Array
    radii: Array
    sensitivity: Array
    accepted: Array  # In each cell; NaN if the conditions were not met.


class HacPower:
    def __init__(self, cells: Cells, options: Options, symmetric: bool, unbiased: bool) -> None:
        setting = cells.setting
        means = cells.mean_matrices()
        require_few_cells(len(cells), "power_function")
        wanted = options.draws or max(_DEFAULT_DRAWS // len(cells), _FEWEST_PER_CELL)
        each = 1 << (wanted - 1).bit_length()
        if each * len(cells) > _MAX_DRAWS:
            raise ValueError(f"draws={each:,} about each of {len(cells):,} cells; the limit is {_MAX_DRAWS:,} in all")
        draws = shared_draws.draw(means[..., 1], setting.score_map, each, options.seed)
        rule = directions.rule(setting.k, directions.ring_count(setting.k, options.alpha), options.alpha, options.seed)
        self._constants = _Constants(setting.transform, means, draws, rule, Level.of(setting.k, options.alpha))
        self._options = (symmetric, unbiased)
        self._setting = setting

    def __call__(self, beta: Array, mu: Array, mass: Array) -> jax.Array:
        with jax_settings.usual_arithmetic():
            beta, mu, mass = jnp.ravel(jnp.asarray(beta)), jnp.atleast_2d(jnp.asarray(mu)), jnp.ravel(jnp.asarray(mass))
            if mu.shape[1:] != (self._setting.k,) or len({len(beta), len(mu), len(mass)} - {1}) > 1:
                raise ValueError(
                    f"beta, mu and mass have shapes {beta.shape}, {mu.shape} and {mass.shape}; each point needs one "
                    f"beta, one row of mu of length k={self._setting.k}, and one mass"
                )
            beta, mu, mass = as_floats(beta, mu, mass)
            if not any(isinstance(array, jax.core.Tracer) for array in (beta, mu, mass)):
                count = max(len(beta), len(mu), len(mass))
                weight = Weight.hac(np.broadcast_to(beta, count), np.asarray(mu), np.broadcast_to(mass, count))
                weight._prior.vector(self._setting)  # For their checks.
            return _traced(*self._options, cast(self._constants, beta.dtype), beta, mu, mass)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(symmetric: bool, unbiased: bool, constants: _Constants, beta: Array, mu: Array, mass: Array) -> Array:
    """Power in each cell."""
    transform, cell_means, draws, rule, level = constants
    k = mu.shape[1]
    s_means = cell_means[..., 0]
    t_means = cell_means[..., 1]
    loadings = coordinates.loading(transform, jnp.stack([beta, jnp.ones_like(beta)], axis=1))
    point_means = jnp.sum(loadings * mu[:, None], axis=2)
    log_mass = log_masses(mass, jnp.sum(point_means[:, :k] ** 2, axis=1))
    weight = PointMasses(jnp.broadcast_to(point_means, (len(log_mass), 2 * k)), log_mass)
    weight = weight.mirrored() if symmetric else weight

    def solve(one: shared_draws.Draws) -> _Solved:
        score = jax.lax.stop_gradient(weight).exponents(one.t)
        region, response = shared_draws.calibrate(score, rule.turned(one.axes, one.frames), level, unbiased)
        accepted = ray_response.accepted(response.rule, response.radii, s_means)
        met = region.residual < FAILED_RESIDUAL * level.alpha
        return _Solved(region.threshold, response.radii, response.sensitivity, jnp.where(met, accepted, jnp.nan))

    @jax.checkpoint
    def respond(pair: tuple[shared_draws.Draws, _Solved]) -> tuple[Array, Array]:
        """One T's weighted probability of acceptance in each cell, now with its derivatives, and its weights."""
        one, solved = pair
        response = ray_response.Response(rule.turned(one.axes, one.frames), solved.radii, solved.sensitivity, unbiased)
        rise = rise_along(weight.exponents(one.t), response.rule)
        shift = ray_response.implicit_shift(rise, response, level, solved.threshold)
        gained = jnp.sum(ray_response.boundary_density(response.rule, solved.radii, s_means) * shift, axis=(1, 2))
        weights = shared_draws.weights(t_means, one)
        return weights * (solved.accepted + gained), weights

    solved = jax.lax.map(solve, draws, batch_size=_width(len(draws.t), _SOLVING_WIDTH))
    accepted, weights = jax.lax.map(respond, (draws, solved), batch_size=_width(len(draws.t), _RESPONDING_WIDTH))
    return 1 - accepted.sum(axis=0) / weights.sum(axis=0)


def _width(count: int, on_cpu: int) -> int | None:
    """Draws at a time: a power of two that divides their number, so that no remainder needs a second program."""
    width = min(on_cpu if jax.default_backend() == "cpu" else _ACCELERATOR_WIDTH, count & -count)
    return width if width > 1 else None
