"""Upper and lower bounds on the nonsimilar envelope, from least favourable mixtures."""

import dataclasses
import functools

import numpy as np
import scipy.special

from ..._engines.options import Options
from ..._engines.running.jobs import Job
from ..._numerics.errors import ConvergenceWarning
from ..._procedures.families import anderson_rubin
from ..._procedures.weighting import weighted_ratios
from ..._regions.convex.rules import LOPSIDED_LIMIT, ConvexRule
from ..._regions.least_favorable import nonsimilar
from ..._regions.least_favorable.nonsimilar import Mixture, NonsimilarRule
from ..._report.least_favorable import LeastFavorable
from ..._runtime import devices
from ..._runtime.arrays import logsumexp
from ..._runtime.warning import warn
from ..point_optimal import SIMULATED, similar_job
from . import mixture_bounds

MAX_GAP = 1e-4
CHUNK = 512  # Cells at a time on a CPU.
RIGHT_ANGLE = 1e-7  # A t below this is zero but for rounding.
_NOTHING_TO_GAIN = 2e-7


def chunk() -> int:
    """Cells at a time on the current devices. On an accelerator, enough that their tables fill it."""
    return max(devices.inner_width(CHUNK, 2048), CHUNK) * len(devices.current())


def _similar_and_ceiling(
    k: int, m: np.ndarray, t: np.ndarray, two_sided: bool, options: Options
) -> tuple[np.ndarray, ...]:
    """The similar envelope and its error, and where it leaves a nonsimilar test no room to gain.

    The ceiling is the power of the best test that is told the first stage, which bounds every valid test.
    At t = 0 it is the similar envelope itself: AR is then best (Andrews, Moreira and Stock 2008, theorem 2).
    """
    alpha = options.alpha
    power, error = similar_job(k, m, t, two_sided, dataclasses.replace(options, method="quadrature")).result()[:, 0]
    ceiling = anderson_rubin.power(1, alpha, m) if two_sided else scipy.special.ndtr(m + scipy.special.ndtri(alpha))
    ceiling = np.minimum(np.where(t < RIGHT_ANGLE, power + error, np.maximum(ceiling, power)), 1)
    return power, error, ceiling, ceiling - power < _NOTHING_TO_GAIN + error


def _support(mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The atoms that hold more than the trace of mass that the interior-point method leaves on all."""
    masses = np.exp(mixture.log_masses - logsumexp(mixture.log_masses))
    kept = masses > 1e-6
    atoms, inverse = np.unique(mixture.atoms[kept], return_inverse=True)
    return atoms, np.bincount(inverse, masses[kept]) / masses[kept].sum()


def solve(k: int, m: np.ndarray, t: np.ndarray, two_sided: bool, options: Options, steps: int) -> list[LeastFavorable]:
    alpha = options.alpha
    similar, similar_error, upper, settled = _similar_and_ceiling(k, m, t, two_sided, options)
    lower = np.maximum(similar - similar_error, 0)
    error = similar_error.copy()
    mixtures: dict[int, Mixture] = {}
    gains = np.zeros(len(m), bool)

    if (cells := np.flatnonzero(~settled)).size:
        rule = ConvexRule(weighted_ratios.point_optimal(k, m[cells], t[cells], two_sided), len(cells), two_sided)
        found = nonsimilar.least_favourable_mixtures(rule, alpha, np.arange(len(cells)), steps)
        mixtures = dict(zip(cells.tolist(), found, strict=True))
        primal, primal_error, dual, dual_error = mixture_bounds.evaluate(rule, alpha, found)
        gains[cells] = primal - primal_error > lower[cells]
        upper[cells] = np.fmin(upper[cells], dual + dual_error)
        lower[cells] = np.fmax(lower[cells], primal - primal_error)
        error[cells] = np.maximum(dual_error, np.where(gains[cells], primal_error, similar_error[cells]))

    gap = upper - lower
    if options.method in SIMULATED:
        # The valid test's power is simulated. The gap between the bounds is far below what draws can resolve.
        lower, error = similar_job(k, m, t, two_sided, options).result()[:, 0]
        if (cells := np.flatnonzero(gains)).size:
            statistic = weighted_ratios.point_optimal(k, m[cells], t[cells], two_sided)
            valid = NonsimilarRule(
                statistic, len(cells), two_sided, {alpha: [mixtures[c].profile for c in cells.tolist()]}
            )
            lower[cells], error[cells] = options.invariant_job("nonsimilar", valid, m[cells], t[cells]).result()[:, 0]
        upper = np.minimum(lower + gap, 1)

    results = []
    for cell in range(len(m)):
        mixture = mixtures.get(cell)
        atoms, masses = _support(mixture) if mixture else (np.array([t[cell] * (t[cell] >= RIGHT_ANGLE)]), np.ones(1))
        size = mixture.profile.size if mixture and gains[cell] else functools.partial(np.full_like, fill_value=alpha)
        converged = gap[cell] <= (MAX_GAP if mixture is None or mixture.converged else MAX_GAP / 10)
        violation = mixture.violation if mixture else 0.0
        bounds = float(lower[cell]), float(upper[cell]), float(error[cell])
        results.append(LeastFavorable(alpha, atoms, masses, violation, *bounds, bool(converged), size))
    return results


def warn_unconverged(count: int, total: int) -> None:
    if count:
        warn(
            f"the least favourable search did not converge in {count} of {total} cells; "
            "the bounds are still valid, but further apart than they need be",
            ConvergenceWarning,
        )


class NonsimilarJob(Job):
    def __init__(self, kind: str, k: int, m: np.ndarray, t: np.ndarray, options: Options) -> None:
        self.curves = (f"{kind} lower", f"{kind} upper")
        self.units = len(m)
        self._problem = (k, m, t, kind == "nonsimilar")
        self._options = options
        if kind != "nonsimilar" and options.alpha > LOPSIDED_LIMIT:
            raise ValueError(f"alpha={options.alpha:g}; the {kind} envelope needs alpha <= {LOPSIDED_LIMIT}")
        similar = similar_job(*self._problem, options)  # The valid test runs on the same engine.
        self.method = similar.method
        self.draws = similar.draws

    @property
    def chunk(self) -> int:
        return chunk()

    def run(self, start: int, stop: int) -> np.ndarray:
        k, m, t, two_sided = self._problem
        total = np.zeros((4, self.units))
        results = solve(k, m[start:stop], t[start:stop], two_sided, self._options, nonsimilar.STEPS)
        total[:, start:stop] = np.transpose([(r.lower, r.upper, r.error, not r.converged) for r in results])
        return total

    def finish(self, total: np.ndarray) -> np.ndarray:
        warn_unconverged(int(total[3].sum()), self.units)
        return np.stack([total[:2], total[[2, 2]]])
