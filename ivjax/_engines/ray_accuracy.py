"""How many directions, and how tight a solver, a qmc job needs along rays.

More draws shrink the error that the blocks show, and so the errors that they cannot show must shrink too. There are
three: the rings' error, the solver's residual, and a bias in the SU test. The last arises because the directions are
turned at random for each T. The size on the given directions is alpha, so the true size varies about alpha with the
turn. An SU test also fits k slopes to that noise, which raises its mean size in proportion to the noise's variance.
"""

import math

import numpy as np

from .._regions.calibration import directions
from .._regions.calibration.conditional_tests import AlongRays
from .._regions.calibration.ray_conditions import RELATIVE_TOLERANCE, Level
from .._regions.calibration.ray_solver import Probe

# The usual rings and tolerance suit the default block, of 32 draws of T. The tolerance falls in proportion for longer
# ones, though not below what sums in float32 can meet. The rings' error falls far faster than their number grows, so
# doubling them once, at eight times the default block, is enough.
_USUAL_BLOCK = 32
_FLOAT32_TOLERANCE = 1e-4
_DOUBLE_RINGS_FROM_BLOCK = 256

# The SU test's bias in size is taken as this many times variance / alpha. The factor is empirical, not derived.
_BIAS_PER_VARIANCE = 4
# The size at one T may have a standard deviation of this share of alpha, in a block of this length. The bias is then
# 0.0002 at 5%, about the standard error of such a job's size. The variance allowed is inverse to the block's length,
_SIZE_NOISE = 0.03
_SIZE_NOISE_BLOCK = 48
_SHORTEST_BLOCK = 16  # but grows no further below this length, so that no rough job has a bias above 1% of alpha.
_MAX_REFINEMENT = 8  # Time grows in proportion. What bias is left beyond this goes into the reported error.


def tests_along_rays(
    k: int, alpha: float, unbiased: tuple[bool, ...], block: int, dtype: np.dtype, seed: int, refinement: int = 1
) -> AlongRays:
    """The tests for blocks of this length. An SU test has `refinement` times the usual directions."""
    rings = directions.ring_count(k, alpha) * (2 if block >= _DOUBLE_RINGS_FROM_BLOCK else 1)
    tolerance = RELATIVE_TOLERANCE * min(_USUAL_BLOCK / block, 1)
    if dtype == np.float32:
        tolerance = max(tolerance, _FLOAT32_TOLERANCE)
    counts = dict.fromkeys(rings * refinement if is_unbiased else rings for is_unbiased in unbiased)
    rules = tuple(directions.rule(k, count, alpha, seed) for count in counts)
    return AlongRays(rules, Level.of(k, alpha, tolerance), unbiased)


def size_variance(probes: Probe) -> float:
    """The variance of the size over turns at one T, by the delta method, from probes of shape draws of T x turns."""
    return float(np.mean(probes.threshold.var(axis=1, ddof=1) * probes.size_slope.mean(axis=1) ** 2))


def needed_refinement(variance: float, alpha: float, block: int) -> int:
    """The multiple of the directions that brings the variance down to what is allowed.

    It is rounded to a power of two, since each number of directions is a program to compile.
    """
    needed = variance / (_SIZE_NOISE * alpha) ** 2 * (max(block, _SHORTEST_BLOCK) / _SIZE_NOISE_BLOCK)
    return min(2 ** round(math.log2(max(needed, 1))), _MAX_REFINEMENT)


def size_bias(variance: float, alpha: float, refinement: int) -> float:
    """Of the SU test, after refinement."""
    return _BIAS_PER_VARIANCE * variance / refinement / alpha
