"""A user's `Rule` on data. Its draw holds the fit's own estimates and statistics."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ..._model.circle import Intervals
from ..._power.any_rule import draw
from ..._power.any_rule.known_covariance import require_fields
from ..._power.any_rule.rule import Rule
from ..._procedures.estimators import UNBIASED
from ..._regions.rules import Outcome
from ..._report.inference_results import Decision, TestResult
from ..._runtime.warning import warn
from ..estimation import estimates, leverage, regressions
from ..sample_statistics import SampleStatistics
from ..sets import search
from .procedure import Procedure

_GRID_POINTS = 1024  # A decision gives no hint of a piece between two points, so the grid is fine.
_TOLERANCE = 1e-10  # Of an end, in widths of the likelihood.


@dataclasses.dataclass(frozen=True, eq=False)
class AnyRuleProcedure(Procedure):
    rule: Rule
    procedure_for: Callable[[SampleStatistics, str], Procedure]

    def __post_init__(self) -> None:
        require_fields(self.function, self.statistics.k)

    @property
    def name(self) -> str:
        return self.rule.name

    @functools.cached_property
    def function(self) -> draw.Recorded:
        return self.rule._reading.at(self.statistics.k)

    @functools.cached_property
    def named(self) -> dict[str, Procedure]:
        """The tests whose decisions it reads, by field."""
        fields = [field for field in self.function.fields if field.startswith(draw.REJECTS)]
        return {field: self.procedure_for(self.statistics, field.removeprefix(draw.REJECTS)) for field in fields}

    @property
    def f_dof(self) -> int | None:
        return next((each.f_dof for each in self.named.values() if each.f_dof), None)

    def _field(self, field: str, alpha: float, beta0: np.ndarray) -> np.ndarray | float:
        statistics = self.statistics
        if field in self.named:
            return self.named[field].margins(alpha, beta0) < 0
        if field in draw.INVARIANTS:
            s, t = statistics.vectors(beta0)
            left, right = {"q_s": (s, s), "q_st": (s, t[..., 0]), "q_t": (t[..., 0], t[..., 0])}[field]
            return np.sum(left * right, axis=1)
        if field == "first_stage":
            terms = regressions.first_stage(statistics.full, 0)
            return np.tile((terms.estimates / terms.errors)[: statistics.k], (len(beta0), 1))
        if field == "t_ratio":
            terms = statistics.structural["2SLS"].endogenous
            return (terms.estimates - beta0[:, 0]) / terms.errors
        if field == "f":
            return estimates.rank_statistic(statistics.form)
        if field == UNBIASED:
            return estimates.unbiased(statistics.full, 1)
        return beta0[:, 0] if field == "beta0" else statistics.estimates[field].item()

    def _results(self, alpha: float, beta0: np.ndarray) -> np.ndarray:
        found = {field: np.asarray(self._field(field, alpha, beta0)) for field in self.function.fields}
        values = {field: value if value.ndim else np.full(len(beta0), value) for field, value in found.items()}
        return draw.apply_on_host(self.function, values, len(beta0)) > 0

    def margins(self, alpha: float, beta0: np.ndarray) -> np.ndarray:
        return margins_from(self._results(alpha, beta0))

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        rejects = self._results(leverage.LEVEL, beta0)[0].astype(float)
        return Outcome(rejects, 1 - rejects, 0 * rejects)

    def _warn_outside_the_event(self, beta0: np.ndarray) -> None:
        if not self._results(leverage.LEVEL, beta0.reshape(1, 1))[1:].all():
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
            return 1.0 - 2 * self._results(alpha, circle.beta(angle)[:, None])[0]

        landmarks = np.append(statistics.stationary_angles, circle.angle(estimate))
        grid = search.starting_grid(landmarks, statistics.peak_width**2, _GRID_POINTS)
        return search.accepted(margin, circle, grid, max(_TOLERANCE * statistics.peak_width, search.FINEST))


def margins_from(results: np.ndarray) -> np.ndarray:
    """From a rule's decisions and any event. Outside the event a margin is infinite."""
    return np.where(results[1:].all(axis=0), np.where(results[0], -1.0, 1.0), np.inf)
