"""Masses on a HAC design's cells, and those whose SU or similar test is nearest the SU envelope at its worst.

`optimiser` does the search. This module gives it the shortfalls and their Jacobian, on fixed draws of T.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..._engines import shared_draws
from ..._engines.options import Options
from ..._model.design import Design, cells_of
from ..._procedures.base import rule_for
from ..._procedures.families import anderson_rubin
from ..._procedures.families.wap import WAP
from ..._procedures.weighting.finite_mixtures import PointMasses
from ..._procedures.weighting.weights import Weight
from ..._regions.calibration import directions, ray_response
from ..._regions.calibration.calibrated import MAX_K
from ..._regions.calibration.directions import Directions
from ..._regions.calibration.ray_conditions import Level
from ..._regions.convex.rules import LOPSIDED_LIMIT
from ..._runtime import compiler, devices
from ..._runtime.arrays import TINY, Array, pytree, static, take
from .family import NEAREST_TO_NULL, Family, Lineariser, Model
from .hac_power import require_few_cells

# The draws grow with the inverse square.
DEFAULT_TOLERANCE = 0.008
LEAST_TOLERANCE = 5e-4

_FEWEST_DRAWS = 1024  # In all, at the first stage.
_DRAWS_GROWTH = 4  # From one stage to the next. It halves the gain that comes from fitting the draws.
# Shares of the tolerance. The fresh check's worst cell lies two or three standard errors high.
CHECK_SHARE = 1 / 7
_NOISE_SHARE = 0.03  # From the solver's residual.

_RUN = 16  # Draws of T in a row of the program. They share one matrix product, and return one Jacobian.
# The Jacobians held at once take 256 MB, or are enough for two cores.
_JACOBIAN_ELEMENTS = 2**26
_FEWEST_ROWS = 4
_MAX_LOG_GAIN = 60  # Only rays of no mass get this far from the plane. The cap keeps 0 * gain finite there.


@pytree
class _Linearisation:
    weight: PointMasses  # Its points are the cells.
    rule: Directions
    level: Level
    unbiased: bool = static()

    def _at(self, one: shared_draws.Draws) -> tuple[Array, Array, Array]:
        """At one T, for each cell: the weighted probability of acceptance, the weight, and a factor of the Jacobian.

        More mass on a cell adds its density to h, and moves the boundary by the part of that density which the plane
        does not follow (see `Response`). Another cell's power changes by its own density over that move. The Jacobian
        is therefore the covariance of those parts along the boundary, F F' for the factor F.
        """
        k = len(one.t)
        score = self.weight.exponents(one.t)
        s_means, t_means = self.weight.means[:, :k], self.weight.means[:, k:]
        rule = self.rule.turned(one.axes, one.frames)
        region, response = shared_draws.calibrate(score, rule, self.level, self.unbiased)
        weights = shared_draws.weights(t_means, one)
        mixture_weight = jnp.exp(self.weight.log_mass) @ weights + TINY
        log_intercept = score.at_origin + region.threshold

        log_gains = jnp.minimum(ray_response.log_ratios(rule, response.radii, s_means) - log_intercept, _MAX_LOG_GAIN)
        gains = (weights / mixture_weight)[:, None, None] * jnp.exp(log_gains)
        scale = jnp.sqrt(response.mass * mixture_weight * jnp.exp(log_intercept))
        factor = jax.vmap(response.regression_residual)(gains) * scale
        accepted = ray_response.accepted(rule, response.radii, s_means)
        return weights * accepted, weights, jnp.nan_to_num(factor.reshape(len(weights), -1))

    @compiler.side_by_side
    def __call__(self, row: shared_draws.Draws) -> tuple[Array, Array, Array]:
        """Totals over a run of draws. The Jacobian only steers the search, so float32 will do for it."""
        accepted, weights, factors = jax.lax.map(self._at, row)
        factor = factors.swapaxes(0, 1).reshape(weights.shape[1], -1).astype(jnp.float32)
        return accepted.sum(axis=0), weights.sum(axis=0), factor @ factor.T


def _linearise(problem: _Linearisation, draws: shared_draws.Draws, target: np.ndarray, log_mass: np.ndarray) -> Model:
    """The shortfalls of the test with these masses, and the Jacobian of its power."""
    problem = dataclasses.replace(problem, weight=dataclasses.replace(problem.weight, log_mass=log_mass))
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, _RUN, *leaf.shape[1:]), draws)
    totals = [np.zeros(())] * 3
    step = max(_JACOBIAN_ELEMENTS // len(log_mass) ** 2, _FEWEST_ROWS)
    for start in range(0, len(rows.t), step):
        some = take(rows, slice(start, start + step))
        parts = devices.map_rows(_Linearisation.__call__, problem, some, batch=2)
        totals = [total + part.sum(axis=0, dtype=float) for total, part in zip(totals, parts, strict=True)]
    accepted, weights, jacobian = totals
    return Model(log_mass, target - 1 + accepted / weights, jacobian)


class HacFamily(Family):
    simulated = True
    search_share = 0.35
    caveat = "Tuned to this design's first stages; it may be poor at others."

    def __init__(self, design: Design, options: Options, constraint: str, subject: str) -> None:
        self.design = design
        self.options = options
        self.constraint = constraint
        self.tests = constraint
        cells = cells_of(design)
        alpha = options.alpha
        k = cells.setting.k
        off_null = np.abs(cells.m) > NEAREST_TO_NULL
        self._means = cells.mean_matrices()[off_null]
        self.point = np.where(off_null, np.cumsum(off_null) - 1, -1)
        require_few_cells(len(self), subject)
        if k > MAX_K or (constraint == "similar" and alpha > LOPSIDED_LIMIT):
            raise ValueError(
                f"k={k} and alpha={alpha:g}; on a HAC design {subject} needs k <= {MAX_K}, and for a similar test "
                f"alpha <= {LOPSIDED_LIMIT}"
            )
        self._problem = _Linearisation(
            PointMasses(self._means.mT.reshape(len(self), 2 * k), self.equal_log_masses),
            directions.rule(k, directions.ring_count(k, alpha), alpha, options.seed),
            Level.of(k, alpha),
            constraint == "SU",
        )

    def weight(self, mass: np.ndarray) -> Weight:
        return Weight.from_design(self.design, np.where(self.point >= 0, mass[self.point], 0))

    def lineariser(self, stage: int) -> Lineariser:
        each = max(1 << (_FEWEST_DRAWS // len(self)).bit_length(), _RUN) * _DRAWS_GROWTH**stage
        score_map = cells_of(self.design).setting.score_map
        draws = shared_draws.draw(self._means[..., 1], score_map, each, self.options.seed + stage)
        return functools.partial(_linearise, self._problem, draws)

    def envelope(self) -> np.ndarray:
        power = anderson_rubin.power(1, self.options.alpha, cells_of(self.design).m[self.point >= 0])
        return np.stack([power, 0 * power])

    def fresh_power(self, mass: np.ndarray, tolerance: float, stage: int) -> np.ndarray:
        cells = cells_of(self.design)
        fresh = dataclasses.replace(self.options.reseeded(stage), tolerance=CHECK_SHARE * tolerance)
        rule = rule_for(WAP(self.weight(mass), self.constraint), cells.setting)
        return fresh.job("learned", rule, cells).result()[:, 0, self.point >= 0]

    def noise(self, tolerance: float) -> float:
        return _NOISE_SHARE * tolerance
