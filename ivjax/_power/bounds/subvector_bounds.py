"""Bounds on the power of any test of one coefficient among two that uses only the two roots.

The upper one is weak duality, and holds whatever the masses. The lower one is the power of a test whose size is bounded
at every nuisance strength. Both are integrated afresh, without the knots and nodes on which the mixture was found, and
are widened by the error of that quadrature.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ..._engines.options import Options
from ..._engines.running.jobs import Job
from ..._model import one_coefficient, profiles, root_densities, strength
from ..._model.cells import Cells
from ..._numerics import quadrature
from ..._procedures.families import anderson_rubin
from ..._regions.least_favorable import two_roots
from ..._regions.least_favorable.two_roots import Mixture
from .mixtures import warn_unconverged

MAX_GAP = 5e-4
_NOTHING_TO_GAIN = 1e-5  # Where the ceiling is this close to alpha, no search is made.
_RULES = ((2, 16), (3, 22))  # Gauss nodes between two knots, and on each side of the cut-off: a check, and the result.
_OUTSIDE = 1e-7  # Above any probability that the windows leave out, and the relative error of a density.
_SIZE_SHARE = 2e-5  # Of alpha. The size's bound may exceed its true supremum by this, which sets the grid of strengths.
_MARGIN = strength.REACH + two_roots.LIFT  # Under the null, s1 is all but never further from the root of r^2 + k.


class Bounds(NamedTuple):
    lower: float
    upper: float
    error: float


class _Integrals(NamedTuple):
    power: float  # Of the mixture's test.
    sizes: np.ndarray  # Of that test, at each strength of a grid.
    dual: float


def cutoffs_at(mixture: Mixture, s1: np.ndarray) -> np.ndarray:
    window = mixture.window
    return np.clip(scipy.interpolate.CubicSpline(mixture.knots, mixture.cutoffs)(s1), window.s2_low, window.top(s1))


def _integrals(
    k: int, alpha: float, kappas: tuple[float, float], mixture: Mixture, strengths: np.ndarray, rule: tuple[int, int]
) -> _Integrals:
    """Above the window of s2 the test rejects, and the null has no mass. So the alternative is needed only within."""
    window = mixture.window
    s1, s1_weights = quadrature.panels(np.array([window.s1_low, *mixture.knots, window.s1_high]), rule[0])
    edges = np.stack([np.full_like(s1, window.s2_low), cutoffs_at(mixture, s1), window.top(s1)])
    unit, unit_weights = quadrature.panels(np.array([0, 1]), rule[1])

    def side(low: np.ndarray, high: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        used = high - low > _OUTSIDE
        width = (high - low)[used, None]
        return (s1[used, None], low[used, None] + width * unit), s1_weights[used, None] * width * unit_weights

    def masses(kappa1: np.ndarray | float, kappa2: float, part: tuple) -> np.ndarray:
        return np.exp(root_densities.log_density(k, kappa1, kappa2, *part[0])) * part[1]

    accepted, rejected = side(*edges[:2]), side(*edges[1:])
    alternative = [masses(*kappas, part) for part in (accepted, rejected)]
    of_atoms = (masses(mixture.atoms[:, None, None] ** 2, 0.0, part) for part in (accepted, rejected))
    overlap = sum(
        np.minimum(own, np.tensordot(mixture.masses, null, 1)).sum()
        for own, null in zip(alternative, of_atoms, strict=True)
    )
    sizes = masses(strengths[:, None, None] ** 2, 0.0, rejected).sum(axis=(1, 2))
    return _Integrals(1 - alternative[0].sum(), sizes, 1 - overlap + alpha * mixture.masses.sum())


def evaluate(k: int, alpha: float, kappas: tuple[float, float], mixture: Mixture) -> Bounds:
    """If the test's size may exceed alpha, it is made to reject only with the probability that restores it."""
    first, last = mixture.window.strengths(k, _MARGIN)
    step = profiles.step_for(_SIZE_SHARE * alpha)
    strengths = first + step * np.arange(-2, math.ceil((last - first) / step) + 3)
    check, found = (_integrals(k, alpha, kappas, mixture, strengths, rule) for rule in _RULES)

    size_errors = np.abs(found.sizes - check.sizes)
    size = max(profiles.highest_rate(rates, step, 1.0) for rates in (check.sizes, 2 * found.sizes - check.sizes))
    size = size * (1 + _OUTSIDE) + two_roots.CERTAIN
    power_error = abs(found.power - check.power) + _OUTSIDE
    dual_error = abs(found.dual - check.dual) + _OUTSIDE
    lower = (found.power - power_error) * min(alpha / size, 1)
    return Bounds(lower, found.dual + dual_error, max(power_error, dual_error, size_errors.max()))


def bounds(k: int, alpha: float, kappa1: float, kappa2: float) -> Bounds:
    """A test that ignores the data has power alpha, and none beats one that is told all but the sign of the mean."""
    best = Bounds(alpha, max(float(anderson_rubin.power(1, alpha, np.sqrt(kappa2))), alpha), 0.0)
    if best.upper - alpha < _NOTHING_TO_GAIN:
        return best
    # s2 falls short of the root of kappa2 by no more than the length of the four errors in the means' rows.
    if np.sqrt(kappa2) > two_roots.Window.of(k, kappa1).s2_high + strength.REACH:
        return Bounds(1 - 2 * _OUTSIDE, 1.0, 0.0)
    for knots in (two_roots.KNOTS, 3 * two_roots.KNOTS):
        mixture = two_roots.least_favourable_mixture(k, alpha, kappa1, kappa2, knots)
        found = evaluate(k, alpha, (kappa1, kappa2), mixture)
        best = Bounds(np.fmax(best.lower, found.lower), np.fmin(best.upper, found.upper), found.error)
        if best.upper - best.lower <= MAX_GAP:
            break
    return best


class SubvectorJob(Job):
    """A unit is a cell."""

    curves = "subvector lower", "subvector upper"
    method = "quadrature"
    draws = None
    chunk = 1

    def __init__(self, cells: Cells, options: Options) -> None:
        setting = cells.setting
        if setting.p != 2:
            raise ValueError(
                f"the subvector envelope needs two endogenous regressors, not p={setting.p}; "
                "in Python, use Design.multivariate with a 2 x 2 lam"
            )
        if setting.coefficient is None:
            raise ValueError("the subvector envelope is for one coefficient; pass coefficient=0 or coefficient=1")
        if options.method not in ("auto", "quadrature"):
            raise ValueError(f"method={options.method!r}; the subvector envelope is found by quadrature, so use 'auto'")
        self.units = len(cells)
        self._k = setting.k
        self._alpha = options.alpha
        self._roots = one_coefficient.population_roots(cells)

    def run(self, start: int, stop: int) -> np.ndarray:
        total = np.zeros((len(Bounds._fields), self.units))
        for cell, (kappa2, kappa1) in enumerate(self._roots[start:stop].tolist(), start):
            total[:, cell] = bounds(self._k, self._alpha, kappa1, kappa2)
        return total

    def finish(self, total: np.ndarray) -> np.ndarray:
        warn_unconverged(int(np.sum(total[1] - total[0] > MAX_GAP)), self.units)
        return np.stack([total[:2], total[[2, 2]]])
