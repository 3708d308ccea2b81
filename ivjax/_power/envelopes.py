"""Each envelope as the power of the test that is best at each cell."""

import numpy as np

from .._engines.options import Options
from .._engines.running.jobs import Job
from .._model.cells import Cells
from .._procedures.base import refusal
from .._procedures.families import anderson_rubin, score
from .._procedures.families.wap import MATRIX_NULL_DRAWS
from .._procedures.weighting import weighted_ratios
from .._regions.calibration.calibrated import CalibratedRule
from .._regions.convex.rules import ConvexRule, UnbiasedRule
from .bounds.mixtures import NonsimilarJob
from .bounds.subvector_bounds import SubvectorJob
from .point_optimal import aimed, similar_job

KINDS = ("similar", "one-sided", "LU", "SU", "nonsimilar", "nonsimilar-one-sided", "subvector")


def _matrix_job(kind: str, cells: Cells, options: Options) -> Job:
    means = cells.mean_matrices().copy()
    # At the null every test has power alpha, but the best one is not defined, so aim just off it.
    means[cells.m < 1e-9, 0, 0] = 1.0
    length = np.linalg.norm(means[..., 0], axis=1)
    means[..., 0] *= (np.maximum(length, 0.02 if options.dtype == np.float64 else 0.2) / length)[:, None]
    factors = weighted_ratios.noncentrality_factors(means)[:, None]
    statistic = weighted_ratios.MatrixRatio(factors, np.zeros((len(cells), 1)), kind == "similar")
    return options.job(kind, CalibratedRule(cells.setting, statistic, False, len(cells), MATRIX_NULL_DRAWS), cells)


def job(kind: str, cells: Cells, options: Options) -> Job:
    setting = cells.setting
    k = cells.setting.k
    m, t = np.abs(cells.m), np.abs(cells.t)  # Each class of tests holds the mirror image of its members.

    if kind == "subvector":
        return SubvectorJob(cells, options)
    if setting.coefficient is not None:
        raise ValueError(f"the {kind} envelope is for a test of all coefficients; with coefficient=, use 'subvector'")

    # These two know the direction of S's mean (Moreira and Moreira 2015, proposition 6), so S is a scalar.
    if kind == "SU":
        return options.invariant_job(kind, anderson_rubin.rule(1), m, 0 * t)
    if kind == "one-sided" and cells.kind == "hac":
        return options.invariant_job(kind, score.rule(1, side=1), m, np.full_like(t, 20.0))

    if setting.p > 1 and kind in ("similar", "one-sided"):
        return _matrix_job(kind, cells, options)
    if setting.p > 1 or not setting.invariant:
        raise refusal(f"the {kind} envelope", setting)
    if kind == "similar":
        return similar_job(k, m, t, True, options)
    if kind == "one-sided":
        return similar_job(k, m, t, False, options)
    if kind == "LU":
        rule: ConvexRule = UnbiasedRule(aimed(k, m, t, False, options), len(m))
        return options.invariant_job(kind, rule, m, t, anderson_rubin.power(k, options.alpha, m))
    return NonsimilarJob(kind, k, m, t, options)
