"""Fixed draws of T that serve every cell of a design at once, by importance weights.

Power is then a smooth function of the test, as an optimiser needs: given T it is an integral along rays.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._numerics import quadrature
from .._regions.calibration import ray_solver
from .._regions.calibration.directions import Directions, random_frames
from .._regions.calibration.exponents import Exponents
from .._regions.calibration.ray_conditions import Level, Region
from .._regions.calibration.ray_response import Response
from .._runtime.arrays import Array, logsumexp, namespace


class Draws(NamedTuple):
    t: Array
    log_density: Array  # Of the mixture that they come from, times their number.
    axes: Array  # Those of the directions at each T. They are LM's, and so stay put while the test changes.
    frames: Array  # These turn the directions about them.


def log_density(t_means: Array, t: Array) -> Array:
    """Of one T in each cell, up to a constant."""
    return -namespace(t_means, t).sum((t_means - t) ** 2, axis=-1) / 2


def draw(t_means: np.ndarray, score_map: np.ndarray, each: int, seed: int) -> Draws:
    """`each` draws, a power of two, about every cell's mean. They are runs of one net, so neighbours fill in."""
    cells, k = t_means.shape
    rng = np.random.default_rng(seed)
    noise = quadrature.sobol_normals(1 << (cells * each - 1).bit_length(), k, seed)[: cells * each]
    t = np.repeat(t_means, each, axis=0) + noise
    mixture = [logsumexp(log_density(t_means[:, None], part)) for part in np.split(t, cells)]
    frames = random_frames(rng.standard_normal((len(t), k, k)))
    return Draws(t, np.concatenate(mixture) + np.log(each), t @ score_map.T, frames)


def calibrate(score: Exponents, rule: Directions, level: Level, unbiased: bool) -> tuple[Region, Response]:
    """The SU or the similar region at one T, and its linearisation."""
    rise = ray_solver.rise_along(score, rule)
    (region,) = ray_solver.solve(rise, rule, level, (unbiased,)).regions
    return region, Response.of(rise, rule, level, region, unbiased)


def weights(t_means: Array, one: Draws) -> Array:
    """Each cell's importance weight on one draw. Over the draws they sum to about one."""
    return jnp.exp(log_density(t_means, one.t) - one.log_density)
