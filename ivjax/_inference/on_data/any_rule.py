"""A user's `Rule` on data. Its draw holds the fit's own estimates and statistics."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ..._model.circle import Intervals
from ..._power.any_rule.rule import Rule
from ..._procedures.base import Test
from ..._procedures.draws.evaluation import ReducedForms
from ..._procedures.draws.users_function import Recorded
from ..._regions.rules import Outcome
from ..._report.inference_results import ConfidenceSet, Decision, RuleSet, TestResult
from ..._runtime.warning import warn
from ..batched.any_rule import ByRule, margins_from
from ..batched.interface import BatchedTest, Simulation
from ..estimation import estimates, leverage, regressions
from ..sample_statistics import SampleStatistics
from ..sets import search
from .procedure import Procedure

_GRID_POINTS = 1024  # A decision gives no hint of a piece between two points, so the grid is fine.
_TOLERANCE = 1e-10  # Of an end, in widths of the likelihood.


@dataclasses.dataclass(frozen=True, eq=False)
class AnyRuleProcedure(Procedure):
    rule: Rule
    procedure_for: Callable[[SampleStatistics, Test | str], Procedure]
    alpha: float = leverage.LEVEL  # Of the tests that it reads, where no other is given.

    def __post_init__(self) -> None:
        _ = self.function  # What is wrong with it at this k is said at once.

    @property
    def name(self) -> str:
        return self.rule.name

    @functools.cached_property
    def function(self) -> Recorded:
        return self.rule._function.at(self.statistics.k)

    @functools.cached_property
    def tests(self) -> dict[str, Procedure]:
        """Those whose decisions it reads, by field."""
        return {field: self.procedure_for(self.statistics, test) for field, test in self.function.tests.items()}

    @property
    def f_dof(self) -> int | None:
        return next((each.f_dof for each in self.tests.values() if each.f_dof), None)

    def at_level(self, level: float) -> Procedure:
        return dataclasses.replace(self, alpha=1 - level)

    def batched(self, simulation: Simulation) -> BatchedTest:
        return ByRule(
            self.function, {field: test.batched(simulation) for field, test in self.tests.items()}, simulation
        )

    def _from_the_rows(self, beta0: np.ndarray) -> dict[str, np.ndarray]:
        """The fields that take more than the reduced form, so that they are the ones which the fit reports."""
        statistics = self.statistics
        terms = statistics.structural["2SLS"].endogenous
        found = {"t_ratio": (terms.estimates - beta0) / terms.errors}
        if statistics.full.unrepaired is not None:  # A two-way covariance is mended only as far as each one needs.
            first_stage = regressions.first_stage(statistics.full, 0)
            found["first_stage"] = (first_stage.estimates / first_stage.errors)[: statistics.k]
            found["f"] = np.array(estimates.rank_statistic(statistics.form))
        return found

    def values(self, alpha: float, beta0: np.ndarray) -> np.ndarray:
        """The function's and any event's, for each row of `beta0`."""
        statistics = self.statistics
        sigma = statistics.omega if statistics.invariant else statistics.sigma
        form = statistics.full
        forms = ReducedForms(form.r[None, None], sigma[None], form.metric[None], form.root_zz[None])
        known = {field: test.margins(alpha, beta0) < 0 for field, test in self.tests.items()}
        known |= self._from_the_rows(beta0[:, 0])
        return forms.results(self.function, self.function.fields, beta0[:, 0], known)[:, 0, 0]

    def margins(self, alpha: float, beta0: np.ndarray) -> np.ndarray:
        return margins_from(self.values(alpha, beta0) > 0)

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        rejects = self.values(self.alpha, beta0)[0]
        return Outcome(rejects, 1 - rejects, 0 * rejects)

    def _warn_outside_the_event(self, beta0: np.ndarray) -> None:
        if not self.values(self.alpha, beta0.reshape(1, 1))[1:].all():
            message = (
                f"the event on which {self.name} is conditional does not hold in these data; its decision ignores that"
            )
            warn(message)

    def result(self, beta0: np.ndarray) -> TestResult:
        self._warn_outside_the_event(beta0)
        found = super().result(beta0)
        return Decision(found.test, found.beta0, found.statistic, found.pvalue, found.error, bool(found.statistic))

    def accepted(self, alpha: float) -> Intervals:
        statistics = self.statistics
        circle = statistics.circle
        estimate = statistics.estimates["2SLS"]
        self._warn_outside_the_event(estimate)

        def margin(angle: np.ndarray) -> np.ndarray:
            return 1.0 - 2 * self.values(alpha, circle.beta(angle)[:, None])[0]

        landmarks = np.append(statistics.stationary_angles, circle.angle(estimate))
        grid = search.starting_grid(landmarks, statistics.peak_width**2, _GRID_POINTS)
        return search.accepted(margin, circle, grid, max(_TOLERANCE * statistics.peak_width, search.FINEST))

    def sets(self, level: float) -> dict[str, ConfidenceSet]:
        return {name: RuleSet(found.test, level, found.intervals) for name, found in super().sets(level).items()}
