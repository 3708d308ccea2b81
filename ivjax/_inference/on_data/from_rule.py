"""Running a test's rule on data: its statistic, its p-value and the set of null values that it accepts."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import scipy.special

from ..._model.circle import Intervals
from ..._model.coordinates import invariants
from ..._model.setting import Setting
from ..._procedures.base import Test, rule_for
from ..._procedures.families.anderson_rubin import ChiSquareRule
from ..._procedures.moments import MomentTest, batches, directions
from ..._regions.calibration.calibrated import NULL_DRAWS
from ..._regions.rules import InvariantRule, Outcome, VectorRule
from ..._runtime.warning import warn
from ..batched import calibrated
from ..batched.interface import BatchedTest, Simulation
from ..batched.invariants import ByInvariants, ByMoments, InHarForm, anderson_rubin
from ..estimation.leverage import Doubt
from ..sample_statistics import SampleStatistics, ar_critical
from ..sets import closed_form, projection, search
from .procedure import Procedure, Request

# The even part of a search's grid, by the cost of one null value: a simulation, a rule's solver, or a formula.
_SIMULATED_POINTS = 64
_COMPUTED_POINTS = 128
_FORMULA_POINTS = 256
_SCORE_POINTS = 512  # For the zeros of the HAR score, which can lie close together.
# A simulated end is found to this share of the likelihood's width, far within its simulation error.
_SIMULATED_TOLERANCE = 1e-4
# A computed end is found to this share of the square of that width, which is the width of LM's second piece.
_COMPUTED_TOLERANCE = 1e-10


@dataclasses.dataclass(frozen=True, eq=False)
class RuleProcedure(Procedure):
    """A test that the power engines know too."""

    test: Test

    @property
    def _simulation(self) -> tuple[int, int]:
        """The seed and the number of draws."""
        return self.request.seed, self.request.draws or NULL_DRAWS

    def _rule_at(self, beta0: np.ndarray | float) -> InvariantRule | VectorRule:
        return rule_for(self.test, self.statistics.setting(beta0, self.robust_invariant))

    @functools.cached_property
    def robust_invariant(self) -> bool:
        """Whether a test of Q runs on the robust statistics of Andrews, Moreira and Stock (2004)."""
        statistics = self.statistics
        if statistics.invariant or statistics.p > 1 or self.test._any_covariance:
            return False
        return self.request.har_form or self.test._vector_rule(statistics.setting(0.0)) is None

    @functools.cached_property
    def sample_rule(self) -> InvariantRule | VectorRule:
        return self._rule_at(0.0 if self.statistics.p == 1 else np.zeros(self.statistics.p))

    @property
    def name(self) -> str:
        return "HAR-" * self.robust_invariant + self.test.name

    @property
    def simulated(self) -> bool:
        return isinstance(self.sample_rule, VectorRule) and self.sample_rule.calibrated

    @property
    def is_anderson_rubin(self) -> bool:
        """With one instrument, LM and CLR are AR, and so is every SU test."""
        coincides = self.statistics.k == 1 and self.test._closed_form is not None
        return coincides or isinstance(self.sample_rule, ChiSquareRule)

    @property
    def f_dof(self) -> int | None:
        return self.statistics.form.f_dof if self.request.small_sample and self.is_anderson_rubin else None

    @property
    def has_projection(self) -> bool:
        return self.test._any_covariance

    @property
    def size_doubt(self) -> Doubt | None:
        return self.statistics.size_doubt(self.f_dof)

    def _ar_critical(self, alpha: float) -> float:
        return ar_critical(self.statistics.k, alpha, self.f_dof)

    def _invariant_rule(self, beta0: np.ndarray) -> tuple[InvariantRule, np.ndarray]:
        """One rule for all the rows of `beta0`, and each row's member."""
        rule = self._rule_at(beta0[:, 0])
        assert isinstance(rule, InvariantRule)
        return rule, rule.member(np.arange(len(beta0)))

    def _vector_rules(self, beta0: np.ndarray) -> Iterator[tuple[VectorRule, np.ndarray, np.ndarray]]:
        """The rule, S and T at each row of `beta0`."""
        for row in beta0:
            (s,), (t,) = self.statistics.vectors(row[None])
            rule = self._rule_at(row if len(row) > 1 else float(row[0]))
            assert isinstance(rule, VectorRule)
            yield rule, s, t

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        statistics = self.statistics
        if self.is_anderson_rubin:
            k = statistics.k
            q_s = statistics.exact_anderson_rubin(directions(beta0))
            p = scipy.special.fdtrc(k, self.f_dof, q_s / k) if self.f_dof else scipy.special.chdtrc(k, q_s)
            return Outcome(q_s / k, p, 0 * p)
        if isinstance(self.sample_rule, InvariantRule):
            rule, members = self._invariant_rule(beta0)
            return Outcome(*np.broadcast_arrays(*rule.outcome(*statistics.invariants(beta0), members)))
        found = [each.outcome(s, t, *self._simulation) for each, s, t in self._vector_rules(beta0)]
        return Outcome(*np.array(found, float).T)

    def margins(self, alpha: float, beta0: np.ndarray) -> np.ndarray:
        if self.is_anderson_rubin:
            return self._ar_critical(alpha) - self.statistics.anderson_rubin(directions(beta0))
        if isinstance(self.sample_rule, InvariantRule):
            rule, members = self._invariant_rule(beta0)
            return rule.margin(alpha, *self.statistics.invariants(beta0), members)
        found = [each.margin(alpha, s, t, *self._simulation) for each, s, t in self._vector_rules(beta0)]
        return np.array(found, float)

    def batched(self, simulation: Simulation) -> BatchedTest:
        if self.is_anderson_rubin:
            return anderson_rubin(self.statistics, simulation)
        if isinstance(self.sample_rule, InvariantRule):
            return ByInvariants(self.test, InHarForm(), self.statistics, simulation)
        return calibrated.of_vectors(self.test, self.sample_rule, simulation.options)

    def _margins(self, alpha: float, angle: np.ndarray) -> np.ndarray:
        return self.margins(alpha, self.statistics.circle.beta(angle)[:, None])

    def _exact_set(self, alpha: float) -> Intervals | None:
        spectrum = closed_form.Spectrum.of(self.statistics.form.r, self.statistics.omega)
        if self.is_anderson_rubin:
            return closed_form.anderson_rubin(spectrum, self._ar_critical(alpha))
        formula = closed_form.score if self.test._closed_form == "LM" else closed_form.conditional_lr
        return formula(spectrum, alpha) if self.test._closed_form else None

    def accepted(self, alpha: float) -> Intervals:
        statistics = self.statistics
        if statistics.invariant and (exact := self._exact_set(alpha)) is not None:
            return exact
        if doubt := self.test._set_doubt(statistics.k):
            warn(doubt)
        landmarks = statistics.stationary_angles
        if self.robust_invariant:

            def score(angle: np.ndarray) -> np.ndarray:
                return statistics.invariants(statistics.circle.beta(angle)[:, None])[1]

            grid = search.starting_grid(landmarks, statistics.peak_width**2, _SCORE_POINTS)
            landmarks = np.append(landmarks, search.roots(score, grid, score(grid), search.FINEST))
        width = statistics.peak_width
        grid = search.starting_grid(landmarks, width, _SIMULATED_POINTS if self.simulated else _COMPUTED_POINTS)
        tolerance = _SIMULATED_TOLERANCE * width if self.simulated else _COMPUTED_TOLERANCE * width**2
        return search.accepted(functools.partial(self._margins, alpha), statistics.circle, grid, tolerance)

    def projected(self, alpha: float, index: int) -> Intervals:
        if not self.has_projection:
            return super().projected(alpha, index)
        return projection.projected_set(self.statistics, index, self._ar_critical(alpha))


@dataclasses.dataclass(frozen=True, eq=False)
class MomentProcedure(Procedure):
    """A `MomentTest` under a robust covariance, for any p: its homoskedastic rule, on the standardised moments."""

    test: MomentTest

    @property
    def name(self) -> str:
        return self.test.name

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        statistics = self.statistics
        known = statistics.form.r, statistics.sigma, statistics.form.metric
        pieces = [self.test._standardised(*known, beta0[rows]) for rows in batches(statistics.form.r, len(beta0))]
        s, d = map(np.concatenate, zip(*pieces, strict=True))
        rule = rule_for(self.test, Setting(statistics.k, statistics.p))
        if isinstance(rule, InvariantRule):
            return Outcome(*np.broadcast_arrays(*rule.outcome(*invariants(s, d[..., 0]), np.zeros(len(s), int))))
        return Outcome(*np.array([rule.outcome(*pair, self.request.seed, 0) for pair in zip(s, d, strict=True)]).T)

    def batched(self, simulation: Simulation) -> BatchedTest:
        return ByInvariants(self.test, ByMoments(self.test), self.statistics, simulation)

    def accepted(self, alpha: float) -> Intervals:
        circle = self.statistics.circle

        def margin(angle: np.ndarray) -> np.ndarray:
            return self.outcomes(circle.beta(angle)[:, None]).pvalue - alpha

        grid = search.starting_grid(self.statistics.stationary_angles, self.statistics.peak_width, _FORMULA_POINTS)
        return search.accepted(margin, circle, grid, search.FINEST)


def procedure_of_rule(test: Test, statistics: SampleStatistics, request: Request) -> Procedure:
    has_har_form = request.har_form and statistics.p == 1
    if isinstance(test, MomentTest) and not statistics.invariant and not has_har_form:
        return MomentProcedure(statistics, request, test)
    return RuleProcedure(statistics, request, test)
