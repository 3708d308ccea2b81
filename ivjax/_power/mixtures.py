"""Upper and lower bounds on the nonsimilar envelope, from least favourable mixtures."""

import dataclasses
import functools
import warnings

import numpy as np
import scipy.special

from .._engines import quadrature
from .._engines.jobs import Job
from .._engines.options import Options
from .._engines.simulation import DEFAULT_DRAWS
from .._model.densities import log_tau_kernel
from .._numerics.arrays import logsumexp
from .._numerics.errors import ConvergenceWarning
from .._procedures import anderson_rubin, weighted_ratios
from .._regions import level_table, nonsimilar
from .._regions.convex import LOPSIDED_LIMIT, ConvexRule
from .._regions.interfaces import as_points
from .._regions.nonsimilar import Mixture, NonsimilarRule
from .._report.least_favorable import LeastFavorable
from .point_optimal import similar_job

MAX_GAP = 1e-4
CHUNK = 136
RIGHT_ANGLE = 1e-7  # A t below this is zero but for rounding.
_NOTHING_TO_GAIN = 2e-7
_LEVELS = 2  # The bounds are widened by their quadrature error, so it need not be driven to the usual size.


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


def _dual_bound(
    rule: ConvexRule,
    alpha: float,
    mixtures: dict[int, Mixture],
    cells: np.ndarray,
    resolution: quadrature.Resolution,
) -> np.ndarray:
    """E max(L - kappa, 0) + alpha sum(w), which no valid test's power exceeds, whatever the masses w."""
    k, m, t = rule.k, as_points(rule.statistic).m[:, 0], as_points(rule.statistic).t[:, 0]
    rows, acceptance = (
        resolution.tau_rule(k, t[cells]),
        quadrature.acceptance_at(k, rule.symmetric, resolution),
    )
    member = cells[rows.cell]

    def log_mixture(mixture: Mixture, tau: np.ndarray) -> np.ndarray:
        return logsumexp(mixture.log_masses[:, None] + log_tau_kernel(k, mixture.atoms[:, None], tau))

    functions = {cell: functools.partial(log_mixture, mixtures[cell]) for cell in cells}
    wanted = used = nonsimilar.by_member(functions, rows.tau, member) - log_tau_kernel(k, t[member], rows.tau)
    options = {"rays": acceptance.rays, "cap": quadrature.radial_window(k, m[cells])[1].max()}
    if not rule.symmetric:
        # Below this the region may lose the origin. The value rises by at most as much as kappa falls.
        used = np.maximum(wanted, rule.solve(rows.tau, member, level_table.top_level(rule, alpha), **options).threshold)
    found = rule.solve(rows.tau, member, alpha, used, **options)
    power = quadrature.conditional_power(acceptance, m[member], t[member], rows.tau, found.radii)
    value = power - np.exp(used) * found.size + (np.exp(used) - np.exp(wanted))
    return np.bincount(rows.cell, rows.weight * value) + [alpha * np.exp(mixtures[c].log_masses).sum() for c in cells]


def _support(mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The atoms that hold more than the trace of mass that the interior-point method leaves on all."""
    masses = np.exp(mixture.log_masses - logsumexp(mixture.log_masses))
    kept = masses > 1e-6
    atoms, inverse = np.unique(mixture.atoms[kept], return_inverse=True)
    return atoms, np.bincount(inverse, masses[kept]) / masses[kept].sum()


def solve(k: int, m: np.ndarray, t: np.ndarray, two_sided: bool, options: Options, steps: int) -> list[LeastFavorable]:
    alpha = options.alpha
    similar, similar_error, upper, settled = _similar_and_ceiling(k, m, t, two_sided, options)
    lower, error = np.maximum(similar - similar_error, 0), similar_error.copy()
    rule = ConvexRule(weighted_ratios.point_optimal(k, m, t, two_sided), len(m), two_sided)
    mixtures: dict[int, Mixture] = {}
    gains = np.zeros(len(m), bool)

    if (cells := np.flatnonzero(~settled)).size:
        mixtures = dict(
            zip(cells.tolist(), nonsimilar.least_favourable_mixtures(rule, alpha, cells, steps), strict=True)
        )
        dual, dual_error = quadrature.refine(
            functools.partial(_dual_bound, rule, alpha, mixtures), k, m, cells, _LEVELS
        )
        profiles = {alpha: {cell: mixture.profile for cell, mixture in mixtures.items()}}
        valid = NonsimilarRule(rule.statistic, len(m), two_sided, profiles)
        primal, primal_error = quadrature.integrate(valid, alpha, m, t, cells, _LEVELS)
        gains[cells] = primal - primal_error > lower[cells]
        upper[cells] = np.fmin(upper[cells], dual + dual_error)
        lower[cells] = np.fmax(lower[cells], primal - primal_error)
        error[cells] = np.maximum(dual_error, np.where(gains[cells], primal_error, similar_error[cells]))

    gap = upper - lower
    if options.method == "simulation":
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
        warnings.warn(
            f"the least favourable search did not converge in {count} of {total} cells; "
            "the bounds are still valid, but further apart than they need be",
            ConvergenceWarning,
            stacklevel=3,
        )


class NonsimilarJob(Job):
    def __init__(self, kind: str, k: int, m: np.ndarray, t: np.ndarray, options: Options) -> None:
        self.curves, self.units = (f"{kind} lower", f"{kind} upper"), len(m)
        self._problem, self._options = (k, m, t, kind == "nonsimilar"), options
        if kind != "nonsimilar" and options.alpha > LOPSIDED_LIMIT:
            raise ValueError(f"alpha={options.alpha:g}; the {kind} envelope needs alpha <= {LOPSIDED_LIMIT}")
        self.method = "simulation" if options.simulates(kind, True) else "quadrature"
        self.draws = (options.draws or DEFAULT_DRAWS) if self.method == "simulation" else None

    @property
    def chunk(self) -> int:
        return CHUNK

    def run(self, start: int, stop: int) -> np.ndarray:
        (k, m, t, two_sided), total = self._problem, np.zeros((4, self.units))
        results = solve(k, m[start:stop], t[start:stop], two_sided, self._options, nonsimilar.STEPS)
        total[:, start:stop] = np.transpose([(r.lower, r.upper, r.error, not r.converged) for r in results])
        return total

    def finish(self, total: np.ndarray) -> np.ndarray:
        warn_unconverged(int(total[3].sum()), self.units)
        return np.stack([total[:2], total[[2, 2]]])
