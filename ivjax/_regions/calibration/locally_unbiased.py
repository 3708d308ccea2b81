"""The WAP-LU test for any Sigma: equations (4.28) to (4.31) of Moreira and Moreira (2015).

Power must have zero slope at each first stage mu_l of a list. The test rejects when

    h(S, T) - sum_l c_l f_l(T) x_l'S > kappa(T),

where f_l is the null density of T at mu_l and x_l the direction in which S's mean leaves zero. kappa(T) is
a conditional quantile, so the test is similar whatever c is. The multipliers c solve

    E_l[phi(S, T) x_l'S] = 0 for each l,

where E_l is over the null at mu_l. Those slopes are estimated on fixed draws, with phi smoothed as in `_numerics.dual`
so that they have derivatives. SciPy's trust-region least squares then drives them to the noise of the draws.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from ..._model import coordinates
from ..._numerics import dual, quadrature, roots
from ..._numerics.errors import ConvergenceError
from ..._runtime import devices
from ..._runtime.arrays import MAX_EXPONENT, Array, Numeric, logsumexp, pytree, with_member_axis
from ..interfaces import Decider, OfS, Score
from .calibrated import CalibratedRule
from .null_draws import Calibration, NullDraws

MAX_FIRST_STAGES = 16  # The table of draws grows with the square of their number, and is 2 GB at this one.
# For each first stage, a million pairs. If independent, they would leave about 0.01 alpha in a slope at 5%.
_T_DRAWS = 256
_S_DRAWS = 4096
# Slopes, as shares of alpha. The search stops below the first, which is beneath the noise of the draws. It has failed
# if it ends above the second, which is well clear of that noise.
_SLOPE_TOLERANCE = 2e-3
_FAILED_SLOPE = 0.04
_BATCH = 16  # Draws of T in a call on a CPU.
_MAX_EVALUATIONS = 60  # Each is a pass over the table. A search that takes more is stuck.
# The share of alpha (1 - alpha) that the smoothed test leaves undecided. Only those draws inform a derivative, so it
# is several times what a decision would take.
_UNDECIDED = 0.1
# Below MAX_EXPONENT, the cap on log h, so that where both are capped the adjustment does not overturn h.
_MAX_LOG_RATIO = 30


def _adjusted(log_h: Array, adjustment: Array) -> Array:
    return jnp.exp(jnp.minimum(log_h, MAX_EXPONENT)) - adjustment


def _coefficients(multipliers: Array, log_ratios: Array) -> Array:
    """c_l f_l(T), in the units of h."""
    return multipliers * jnp.exp(jnp.minimum(log_ratios, _MAX_LOG_RATIO))


@pytree
class _AdjustedScore(Score):
    """h(S, T) - sum_l c_l f_l(T) x_l'S, divided at each T by h's own critical value to keep it of order one."""

    score: Score
    null: NullDraws
    alpha: Numeric
    null_means: Array  # Of T, one row per first stage.
    directions: Array  # x_l, of unit length.
    multipliers: Array  # c, in units of exp(log_units)
    log_units: Array

    def parts(self, t: Array) -> tuple[OfS, Array]:
        """log h in units of its own critical value, and log f_l in those units."""
        log_h, base = self.score.given(t)
        unit = roots.upper_quantile(log_h(self.null.s), self.null.weights, self.alpha)
        return lambda s: log_h(s) - unit, self.log_densities(t) - base - unit + self.log_units

    @property
    def terms(self) -> int:
        return self.score.terms

    def log_densities(self, t: Array) -> Array:
        return -((t[:, 0] - self.null_means) ** 2).sum(axis=1) / 2

    def given(self, t: Array) -> tuple[OfS, Array]:
        log_h, log_ratios = self.parts(t)
        tilt = _coefficients(self.multipliers, log_ratios) @ self.directions
        return lambda s: _adjusted(log_h(s), s @ tilt), jnp.zeros((), t.dtype)


class _Table(NamedTuple):
    """All that the slopes need of one draw of T. None of it depends on the multipliers."""

    log_h: Array  # At each draw of S.
    projections: Array  # x_l'S, as first stages x draws of S.
    log_ratios: Array  # log f_l(T), in the units of h.
    shares: Array  # f_l(T) over its sum. As importance weights, they let each T serve every first stage.


def _tabulate(shared: tuple[Calibration, _AdjustedScore], row: tuple[Array, Array]) -> _Table:
    calibration, score = shared
    t, index = row
    s = calibration.draws(t, jax.random.key(index))
    log_h, log_ratios = score.parts(t)
    log_densities = score.log_densities(t)
    return _Table(log_h(s), score.directions @ s.T, log_ratios, jnp.exp(log_densities - logsumexp(log_densities)))


def _slopes(shared: tuple[Array, Array, Array], table: _Table) -> tuple[Array, Array]:
    """One T's part in each slope, and in their Jacobian in arcsinh(c)."""
    arcsinh_c, weights, alpha = shared
    no_conditions = table.projections[:0]

    def slopes(arcsinh_c: Array) -> tuple[Array, Array]:
        coefficients = _coefficients(jnp.sinh(arcsinh_c), table.log_ratios)
        # Scaled to order one, since the dual takes it for a logarithm, and so smooths over a fixed width.
        statistic = _adjusted(table.log_h, coefficients @ table.projections) / jnp.sqrt(1 + coefficients @ coefficients)
        quantile = dual.solve(statistic, no_conditions, weights, alpha, _UNDECIDED)
        excess = dual.excess(statistic, no_conditions, quantile.log_kappa, quantile.tilt)
        value = table.shares * (table.projections @ (weights * jax.nn.sigmoid(excess / quantile.temperature)))
        return value, value

    jacobian, value = jax.jacfwd(slopes, has_aux=True)(arcsinh_c)
    return value, jacobian


def _with_multipliers(score: _AdjustedScore, calibration: Calibration, t: np.ndarray) -> _AdjustedScore:
    """Solve the slope conditions on `t`, which holds `_T_DRAWS` draws for each first stage in turn."""
    count = len(score.directions)
    alpha = calibration.alpha
    table = devices.map_rows(_tabulate, (calibration, score), (t, np.arange(len(t))), batch=_BATCH)
    # In these units, c matters for no T below 1, and sinh spans the orders of magnitude above.
    own_log_ratios = table.log_ratios.reshape(count, _T_DRAWS, count)[np.arange(count), :, np.arange(count)]
    log_units = -own_log_ratios.max(axis=1)
    table = table._replace(log_ratios=table.log_ratios + log_units)
    fixed = calibration.null.weights, alpha
    over_table = devices.keep_rows(_slopes, (np.zeros(count), *fixed), table, batch=_BATCH)
    del table  # The devices have it now.

    @functools.lru_cache(maxsize=1)
    def slopes_and_jacobian(*arcsinh_c: float) -> list[np.ndarray]:
        return [part.sum(axis=0) / (alpha * _T_DRAWS) for part in over_table((np.array(arcsinh_c), *fixed))]

    def residuals(arcsinh_c: np.ndarray) -> np.ndarray:
        slopes = slopes_and_jacobian(*arcsinh_c)[0]
        return slopes * (np.abs(slopes).max() > _SLOPE_TOLERANCE)  # Zeros stop the search.

    found = scipy.optimize.least_squares(
        residuals, np.zeros(count), lambda arcsinh_c: slopes_and_jacobian(*arcsinh_c)[1], max_nfev=_MAX_EVALUATIONS
    )
    if np.abs(found.fun).max() > _FAILED_SLOPE:
        raise ConvergenceError(
            f"the LU conditions were not met (largest slope {alpha * np.abs(found.fun).max():.2g}); "
            "pass fewer or more distinct first stages as mu=, or use the SU test"
        )
    return dataclasses.replace(score, multipliers=np.sinh(found.x), log_units=log_units)


@dataclasses.dataclass(frozen=True, eq=False)
class LocallyUnbiasedRule(CalibratedRule):
    mu: np.ndarray | None = None  # The first stages, one per row.

    def has_rays(self, alpha: float) -> bool:
        return False

    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Decider, Any]:
        k = self.setting.k
        assert self.mu is not None
        mu = np.unique(self.mu[self.mu.any(axis=1)], axis=0)  # At mu = 0 the condition is empty.
        if not len(mu):
            return super().decider(alpha, seed, typical_t)
        if len(mu) > MAX_FIRST_STAGES:
            raise ValueError(f"the LU test was given {len(mu)} first stages; pass at most {MAX_FIRST_STAGES} as mu=")
        null_means = mu @ coordinates.loading(self.setting.transform, np.array([self.setting.beta0, 1.0]))[k:].T
        directions = mu @ self.setting.transform[:k, :k].T
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        t = (null_means[:, None] + quadrature.antithetic_normals(_T_DRAWS, k, seed)).reshape(-1, k, 1)

        fitting = self.calibration(alpha, seed, _S_DRAWS)
        zeros = np.zeros(len(mu))
        resolved = self.score.resolved(np.concatenate([typical_t, t[:: _T_DRAWS // 2]]))
        score = _AdjustedScore(resolved, fitting.null, alpha, null_means, directions, zeros, zeros)
        return self.calibration(alpha, seed, self.null_count), with_member_axis(_with_multipliers(score, fitting, t))

    def require_data(self) -> None:
        raise ValueError(
            "an LU test on a list of mu is a yardstick for power and has no p-value, since mu is unknown "
            "in data; use constraint='SU', which implies LU at every mu"
        )
