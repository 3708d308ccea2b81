"""Designs calibrated to a data set, and grids across which power rises."""

import dataclasses
from typing import Any

import numpy as np
import scipy.special

from .._model.cells import hac_cells
from .._model.design import Design, cells_of
from .._numerics import checks
from .._procedures.moments import directions
from .._procedures.registry import NAMED
from .on_data import catalogue, wild
from .sample_statistics import SampleStatistics

TOLERANCE = 0.005
_POINTS_A_SIDE = 14
_FINAL_POWER = 0.99
# A grid of nulls reaches this many times as far as a grid of truths, since power then nears its limit only slowly. Its
# steps are even in the arcsinh of the distance, in units of this share of that reach.
_NULL_REACH = 1.5
_NULL_CORE = 0.3


def _require_design(statistics: SampleStatistics) -> None:
    if (singularity := statistics.form.singularity) is not None:
        raise ValueError(f"a design needs a covariance of full rank, and this one is singular: {singularity.cause}")


def design(statistics: SampleStatistics, beta: Any, beta0: Any, scale: float = 1.0) -> Design:
    """With `scale` times the rows, the mean of R grows by the root of that and its covariance stays."""
    _require_design(statistics)
    first_stage = np.sqrt(scale) * statistics.form.r[:, 1:]
    k = statistics.k
    p = statistics.p
    if p > 1:
        if not statistics.invariant and statistics.published:
            raise ValueError(
                f"a design with p={p} regressors needs a homoskedastic covariance: a {p + 1} x {p + 1} matrix times "
                "the inverse of gram, as a Kronecker product"
            )
        if not statistics.invariant:
            raise ValueError(f"a design with p={p} regressors needs cov='homoskedastic', not {statistics.form.cov!r}")
        return Design.multivariate(k, first_stage.T @ first_stage, beta, statistics.omega, beta0=beta0)
    # The MM weights take their scale from the sample size, as they do on the data.
    covariance = statistics.covariance
    if scale != 1 and covariance.sample_size:
        covariance = dataclasses.replace(covariance, sample_size=max(round(scale * covariance.sample_size), 1))
    if not statistics.invariant:
        return Design(hac_cells(covariance, first_stage.T, checks.grid("beta", beta), beta0))
    cells = cells_of(Design.multivariate(k, first_stage.T @ first_stage, beta, statistics.omega, beta0=beta0))
    length = np.linalg.norm(first_stage)
    return Design(cells.with_setting(sigma=covariance, direction=first_stage[:, 0] / length if length else None))


def _reach(statistics: SampleStatistics, null: np.ndarray, alpha: float) -> float:
    """How far a truth must lie from this null for AR all but always to reject. S's mean grows in proportion."""
    first_stage = statistics.form.r[:, 1]
    b = directions(null[None])[0]
    if first_stage @ first_stage < 1e-12 * statistics.omega[1, 1]:
        raise ValueError("the estimated first stage is zero, so no test has any power; use other instruments")
    slope = b[0] * np.sqrt(first_stage @ np.linalg.solve(statistics.between(b, b), first_stage))
    miss = (1 - _FINAL_POWER) * (1 - alpha)
    return np.sqrt(scipy.special.chndtrinc(scipy.special.chdtri(statistics.k, alpha), statistics.k, miss)) / slope


def _require_one_regressor(statistics: SampleStatistics) -> None:
    if statistics.p > 1:
        raise ValueError(
            f"power() chooses its grid for one endogenous regressor, not p={statistics.p}; under homoskedasticity, "
            "choose the alternatives yourself with ivjax.power(tests, fit.design(beta, beta0))"
        )
    _require_design(statistics)


def over_truths(statistics: SampleStatistics, null: np.ndarray, alpha: float, scale: float) -> Design:
    _require_one_regressor(statistics)
    reach = _reach(statistics, null, alpha) / np.sqrt(scale)
    beta = null.item() + reach * np.arange(-_POINTS_A_SIDE, _POINTS_A_SIDE + 1) / _POINTS_A_SIDE
    return design(statistics, beta, null.item(), scale)


def over_nulls(statistics: SampleStatistics, beta0: Any, alpha: float, scale: float) -> Design:
    """The truth is the 2SLS estimate. Unless they are given, the nulls lie about it and at both infinities."""
    _require_one_regressor(statistics)
    truth = statistics.estimates["2SLS"]
    if beta0 is None:
        reach = _NULL_REACH * _reach(statistics, truth, alpha) / np.sqrt(scale)
        steps = np.arcsinh(1 / _NULL_CORE) * np.arange(-_POINTS_A_SIDE, _POINTS_A_SIDE + 1) / _POINTS_A_SIDE
        beta0 = [-np.inf, *(truth + reach * _NULL_CORE * np.sinh(steps)), np.inf]
    return design(statistics, truth, checks.grid("beta0", beta0, infinite=True), scale)


def default_tests(statistics: SampleStatistics, sample: bool) -> list[str]:
    """A summary's. With one instrument LM and CLR are AR, so the t ratio's tests take their place."""
    names = [name for name in catalogue.default_tests(statistics, True) if name in NAMED]
    wild_tests = [wild.NAME, wild.LR_NAME][: statistics.k] if sample else []
    on_data = [name for name in wild_tests if name in catalogue.joint_tests(statistics)]
    return (["AR", "CW", "tF", "Wald"] if statistics.k == 1 else names) + on_data
