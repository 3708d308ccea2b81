"""The similar test that is best against each alternative (m, t), both non-negative."""

import numpy as np

from .._engines.options import Options
from .._engines.running.jobs import Job
from .._procedures.families import anderson_rubin
from .._procedures.weighting import weighted_ratios
from .._procedures.weighting.weighted_ratios import PointRatio, ShiftedNorm
from .._regions.convex.rules import ConvexRule

SIMULATED = ("simulation", "qmc")


def aimed(k: int, m: np.ndarray, t: np.ndarray, symmetric: bool, options: Options) -> PointRatio:
    """Statistics aimed at (m, t), or just far enough from the null to rise above rounding error.

    A two-sided best test has a limit as m goes to zero, and aiming at a small m in place of a smaller one
    costs power of order m^4.
    """
    single = options.dtype == np.float32 and options.method in SIMULATED
    return weighted_ratios.point_optimal(k, np.maximum(m, 0.08 * k**0.25 if single else 0.01), t, symmetric)


def similar_job(k: int, m: np.ndarray, t: np.ndarray, two_sided: bool, options: Options) -> Job:
    angle = np.maximum(np.arctan2(m, t), 1e-7)
    statistic = aimed(k, m, t, True, options) if two_sided else ShiftedNorm(np.sin(angle), np.cos(angle), k)
    name = "similar" if two_sided else "one-sided"
    floor = anderson_rubin.power(k, options.alpha, m)
    return options.invariant_job(name, ConvexRule(statistic, len(m), two_sided), m, t, floor)
