"""The size violation F of the best one-point distribution, and the two bounds that it gives.

They are those of Andrews, Moreira and Stock (2008, equation 33). Unlike the search, they use neither a
table nor a relaxation, and fresh draws when simulating.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._engines.options import Options
from ..._engines.simulation import DEFAULT_DRAWS
from ..._model import strength
from ..._procedures.weighting import weighted_ratios
from ..._regions.convex.rules import ConvexRule, ThresholdRule
from ..._regions.least_favorable import level_table
from ..._report.least_favorable import LeastFavorable
from ..._runtime.arrays import Array
from ..point_optimal import SIMULATED
from . import atom_search, conditional_sizes, mixtures

_CHECK_NODES = 176  # Of tau, for the bounds: about twice the search's, and at other places.
_MAX_STEPS = 25  # In the offset. Newton's method needs about three, and the secant on counts about six.
_SLOPE_CHANGE = 4  # The most in one step. A count is a staircase, whose secants can be flat or all but vertical.
_NUDGE = 1e-6  # In normal quantiles, for the slope of a supremum over r by a difference.
_NOISE_SHARE = 0.02  # Of a simulated size's standard error: the tolerance, which then adds nothing visible.
_EXACT_TOLERANCE = 2e-8  # Times sqrt(alpha). It moves power by about 1e-7.
_MANY_INSTRUMENTS = 20
_NEAR_NULL = 5e-4  # Below this m, power is within 1e-7 of alpha.
_Size = Callable[[np.ndarray, np.ndarray], np.ndarray]  # Of the rates of some cells, and those cells.


class _Trial(NamedTuple):
    offset: Any
    rates: np.ndarray  # Of rejection under the null, by cell and r.
    derivatives: np.ndarray  # In the offset; zero for counted rates.


def _near(slope: Array, estimate: Array) -> np.ndarray:
    """The estimate of a negative slope, held near the last one."""
    return np.clip(estimate, _SLOPE_CHANGE * slope, slope / _SLOPE_CHANGE)


@dataclasses.dataclass(frozen=True, eq=False)
class _Family:
    """The Neyman-Pearson tests against each cell's atom, which differ by an offset in the critical value."""

    rule: ConvexRule
    m: np.ndarray
    t: np.ndarray
    atom: atom_search.Atom
    options: Options

    @property
    def draws(self) -> int | None:
        return (self.options.draws or DEFAULT_DRAWS) if self.options.method in SIMULATED else None

    @property
    def line(self) -> strength.HalfLine:
        return strength.half_line(self.rule.k, atom_search.NODES if self.draws else _CHECK_NODES)

    def _log_density_ratio(self, tau: np.ndarray, cells: np.ndarray) -> Any:
        return atom_search.log_density_ratio(self.rule.k, self.t[cells], self.atom.distance[cells], tau)

    def trial(self, offset: Array, cells: np.ndarray) -> _Trial:
        tau = self.line.tau
        member = cells[:, None]
        critical = offset[:, None] + self._log_density_ratio(tau, member)
        if draws := self.draws:
            sizes = conditional_sizes.counted(self.rule, cells, tau, critical, draws, self.options.seed)
            rates = self.line.rates(sizes)
            return _Trial(offset, rates, 0 * rates)
        found = self.rule.solve(np.tile(tau, len(cells)), np.repeat(cells, len(tau)), threshold=critical.ravel())
        return _Trial(
            offset, *self.line.rates(np.reshape([found.size, -found.sensitivity.sum(axis=1)], (2, -1, len(tau))))
        )

    def at_atom(self, rates: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return strength.rates_at(self.line.r, rates, (self.t + self.atom.distance)[cells], np.arange(len(cells)))

    def calibrate(self, size: _Size, start: _Trial, target: float, tolerance: float) -> _Trial:
        """Solves log size(offset) = log target, until `size` lies within the tolerance of the target.

        The steps are Newton's, or the secant's where counts have no derivative. The first slope is a normal tail's.
        """

        def log_gap(rates: np.ndarray, cells: np.ndarray) -> np.ndarray:
            return np.log(np.maximum(size(rates, cells), 1e-9 * target) / target)

        state = offset, rates, derivatives = _Trial(*map(np.copy, start))
        slope = -2 / self.atom.scale
        cells = np.arange(len(offset))
        gap = log_gap(rates, cells)
        for _ in range(_MAX_STEPS):
            cells = cells[np.abs(gap[cells]) * target > tolerance]
            if not cells.size:
                break
            if not self.draws:
                nudge = _NUDGE * self.atom.scale[cells]
                tangent = (log_gap(rates[cells] + nudge[:, None] * derivatives[cells], cells) - gap[cells]) / nudge
                slope[cells] = _near(slope[cells], tangent)
            step = -gap[cells] / slope[cells]
            offset[cells], rates[cells], derivatives[cells] = self.trial(offset[cells] + step, cells)
            new_gap = log_gap(rates[cells], cells)
            slope[cells] = _near(slope[cells], (new_gap - gap[cells]) / step)
            gap[cells] = new_gap
        return state

    def power(self, offset: np.ndarray) -> np.ndarray:
        def thresholds(tau: np.ndarray, cells: np.ndarray) -> np.ndarray:
            return offset[cells] + self._log_density_ratio(tau, cells)

        test = ThresholdRule(self.rule.statistic, len(offset), True, thresholds=thresholds)
        return self.options.invariant_job("nonsimilar", test, self.m, self.t).result()[:, 0]


def _best_family(k: int, m: np.ndarray, t: np.ndarray, options: Options, steps: int) -> _Family:
    rule = ConvexRule(weighted_ratios.point_optimal(k, m, t, True), len(m), True)
    tau = strength.half_line_nodes(atom_search.NODES)
    if options.method in SIMULATED:
        table = conditional_sizes.relaxed_table(rule, options.alpha, tau, options.seed)
    else:
        # With many instruments and a huge tau, the region of a higher level is a slab too thin for the angles.
        top = level_table.top_level(rule, options.alpha) if k <= _MANY_INSTRUMENTS else 1 - (1 - options.alpha) / 5
        cells = np.arange(len(m))
        coarsening = 2 if k <= 5 else 1
        table = level_table.tabulate(rule, options.alpha, np.tile(tau, (len(m), 1)), cells, coarsening, top)
    return _Family(rule, m, t, atom_search.search(k, t, table, options.alpha, steps), options)


def _bounds(family: _Family) -> list[LeastFavorable]:
    alpha = family.options.alpha
    draws = family.draws
    atom = family.atom
    cells = np.arange(len(family.m))
    if draws:
        tolerance = min(max(_NOISE_SHARE * np.sqrt(alpha / draws), 1 / draws), alpha / 4)
    else:
        tolerance = min(_EXACT_TOLERANCE * np.sqrt(alpha), 1e-4 * alpha)
    # Aiming to one side keeps each bound on its own side of the envelope.
    exact = family.calibrate(family.at_atom, family.trial(atom.offset, cells), alpha + tolerance, tolerance)
    violation = np.maximum(strength.peak(exact.rates) - alpha - tolerance, 0)
    start = family.trial(exact.offset + np.log1p(violation / alpha) * atom.scale / 2, cells) if draws else exact
    valid, rates, _ = family.calibrate(lambda rates, _: strength.peak(rates), start, alpha - tolerance, tolerance)

    upper, upper_error = family.power(exact.offset)
    lower, lower_error = family.power(valid)
    error = np.maximum(upper_error, lower_error)
    if draws:  # An error in the size moves power by the critical likelihood ratio.
        error = np.hypot(error, np.exp(exact.offset) * np.sqrt(alpha * (1 - alpha) / draws))
    else:
        lower, upper = np.maximum(lower - lower_error, 0), np.minimum(upper + upper_error, 1)
    converged = atom.converged & (strength.peak(rates) <= alpha + 1e-12)
    atoms = (family.t + atom.distance)[:, None]
    figures = list(zip(map(float, violation), map(float, lower), map(float, upper), map(float, error), strict=True))
    sizes = [strength.RateCurve(family.line.r, row) for row in rates]
    return [LeastFavorable(alpha, atoms[i], np.ones(1), *figures[i], bool(converged[i]), sizes[i]) for i in cells]


def solve(k: int, m: np.ndarray, t: np.ndarray, options: Options, steps: int) -> list[LeastFavorable]:
    # At t = 0, and at the null, the similar test is best and the mixture solver returns one atom at t.
    trivial = (t < mixtures.RIGHT_ANGLE) | (m < _NEAR_NULL)
    results: dict[int, LeastFavorable] = {}
    if (cells := np.flatnonzero(trivial)).size:
        results |= zip(cells.tolist(), mixtures.solve(k, m[cells], t[cells], True, options, steps), strict=True)
    if (cells := np.flatnonzero(~trivial)).size:
        results |= zip(cells.tolist(), _bounds(_best_family(k, m[cells], t[cells], options, steps)), strict=True)
    return [results[cell] for cell in range(len(m))]
