"""The size violation F of the best one-point distribution, and the two bounds that it gives.

They are those of Andrews, Moreira and Stock (2008, equation 33). Unlike the search, they use neither a
table nor a relaxation, and fresh draws when simulating.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._engines.options import Options
from .._engines.simulation import DEFAULT_DRAWS
from .._model import strength
from .._procedures import weighted_ratios
from .._regions import level_table
from .._regions.convex import ConvexRule, ThresholdRule
from .._report.least_favorable import LeastFavorable
from . import atom_search, conditional_sizes, mixtures

_CHECK_NODES = 176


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
        return (self.options.draws or DEFAULT_DRAWS) if self.options.method == "simulation" else None

    @property
    def line(self) -> strength.HalfLine:
        return strength.half_line(self.rule.k, atom_search.NODES if self.draws else _CHECK_NODES)

    def _shape(self, tau: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return atom_search.log_density_ratio(self.rule.k, self.t[cells], self.atom.distance[cells], tau)

    def rates(self, offset: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Null rejection rates, by cell and r."""
        tau = self.line.tau
        critical = offset[:, None] + self._shape(tau, cells[:, None])
        if draws := self.draws:
            pairs = zip(cells, critical, strict=True)
            sizes = np.array(
                [conditional_sizes.counted(self.rule, i, tau, c, draws, self.options.seed) for i, c in pairs]
            )
        else:
            sizes = self.rule.tail(np.tile(tau, len(cells)), np.repeat(cells, len(tau)), critical.ravel())
        return sizes.reshape(critical.shape) @ self.line.averaging.T

    def size_at_atom(self, offset: np.ndarray, cells: np.ndarray) -> np.ndarray:
        pairs = zip(self.rates(offset, cells), (self.t + self.atom.distance)[cells], strict=True)
        return np.array([self.line.between(rates)(atom) for rates, atom in pairs])

    def size(self, offset: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return strength.peak(self.rates(offset, cells))

    def calibrate(self, size: Callable, offset: np.ndarray, target: float, tolerance: float) -> np.ndarray:
        """Secant steps in the offset until `size` lies within the tolerance of the target."""
        offset, slope, cells = offset.copy(), -2 / self.atom.scale, np.arange(len(offset))
        gap = np.log(np.maximum(size(offset, cells), 1e-9 * target) / target)
        for _ in range(25):
            cells = cells[np.abs(gap[cells]) * target > tolerance]
            if not cells.size:
                break
            step = -gap[cells] / slope[cells]
            offset[cells] += step
            new_gap = np.log(np.maximum(size(offset[cells], cells), 1e-9 * target) / target)
            slope[cells] = np.clip((new_gap - gap[cells]) / step, 4 * slope[cells], slope[cells] / 4)
            gap[cells] = new_gap
        return offset

    def power(self, offset: np.ndarray) -> np.ndarray:
        test = ThresholdRule(
            self.rule.statistic, len(offset), True, thresholds=lambda tau, i: offset[i] + self._shape(tau, i)
        )
        return self.options.invariant_job("nonsimilar", test, self.m, self.t).result()[:, 0]


def _best_family(k: int, m: np.ndarray, t: np.ndarray, options: Options, steps: int) -> _Family:
    rule = ConvexRule(weighted_ratios.point_optimal(k, m, t, True), len(m), True)
    tau = strength.half_line_nodes(atom_search.NODES)
    if options.method == "simulation":
        table = conditional_sizes.relaxed_table(rule, options.alpha, tau, options.seed)
    else:
        table = level_table.tabulate(rule, options.alpha, np.tile(tau, (len(m), 1)), np.arange(len(m)))
    return _Family(rule, m, t, atom_search.search(k, t, table, options.alpha, steps), options)


def _bounds(family: _Family) -> list[LeastFavorable]:
    alpha, draws, atom, cells = family.options.alpha, family.draws, family.atom, np.arange(len(family.m))
    tolerance = max(0.02 * np.sqrt(alpha / draws), 1 / draws) if draws else min(2e-8 * np.sqrt(alpha), 1e-4 * alpha)
    tolerance = min(tolerance, alpha / 4)
    # Aiming to one side keeps each bound on its own side of the envelope.
    exact = family.calibrate(family.size_at_atom, atom.offset, alpha + tolerance, tolerance)
    violation = np.maximum(family.size(exact, cells) - alpha - tolerance, 0)
    valid = family.calibrate(
        family.size, exact + np.log1p(violation / alpha) * atom.scale / 2, alpha - tolerance, tolerance
    )
    rates = family.rates(valid, cells)

    (upper, upper_error), (lower, lower_error) = family.power(exact), family.power(valid)
    error = np.maximum(upper_error, lower_error)
    if draws:  # An error in the size moves power by the critical likelihood ratio.
        error = np.hypot(error, np.exp(exact) * np.sqrt(alpha * (1 - alpha) / draws))
    else:
        lower, upper = np.maximum(lower - lower_error, 0), np.minimum(upper + upper_error, 1)
    converged = atom.converged & (strength.peak(rates) <= alpha + 1e-12)
    return [
        LeastFavorable(
            alpha,
            np.array([family.t[i] + atom.distance[i]]),
            np.ones(1),
            float(violation[i]),
            float(lower[i]),
            float(upper[i]),
            float(error[i]),
            bool(converged[i]),
            family.line.between(rates[i]),
        )
        for i in cells
    ]


def solve(k: int, m: np.ndarray, t: np.ndarray, options: Options, steps: int) -> list[LeastFavorable]:
    # At t = 0, and at the null, the similar test is best and the mixture solver returns one atom at t.
    trivial = (t < mixtures.RIGHT_ANGLE) | (m < 5e-4)
    results: dict[int, LeastFavorable] = {}
    if (cells := np.flatnonzero(trivial)).size:
        results |= zip(cells.tolist(), mixtures.solve(k, m[cells], t[cells], True, options, steps), strict=True)
    if (cells := np.flatnonzero(~trivial)).size:
        results |= zip(cells.tolist(), _bounds(_best_family(k, m[cells], t[cells], options, steps)), strict=True)
    return [results[cell] for cell in range(len(m))]
