"""The robust LM test in Kleibergen's (2005) form, which does not invert the covariance of the whole reduced form."""

import dataclasses

import numpy as np
import scipy.special

from .._regions.rules import Outcome
from . import search
from .circle import Intervals
from .procedure import Procedure
from .sample_statistics import directions


@dataclasses.dataclass(frozen=True, eq=False)
class SingularScore(Procedure):
    @property
    def name(self) -> str:
        return "LM"

    def _statistic(self, b: np.ndarray) -> np.ndarray:
        statistics, r = self.statistics, self.statistics.form.r
        other = b @ statistics.form.metric @ np.array([[0.0, 1.0], [-1.0, 0.0]])  # Never parallel to b.
        variance = statistics.between(b, b)
        solved = np.linalg.solve(variance, (b @ r.T)[..., None])
        first_stage = (other @ r.T)[..., None] - statistics.between(other, b) @ solved
        length = first_stage.mT @ np.linalg.solve(variance, first_stage)
        return ((first_stage.mT @ solved) ** 2 / np.maximum(length, 1e-300)).ravel()

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        statistic = self._statistic(directions(beta0))
        return Outcome(statistic, scipy.special.chdtrc(1, statistic), 0 * statistic)

    def accepted(self, alpha: float) -> Intervals:
        statistics, critical = self.statistics, scipy.special.chdtri(1, alpha)
        circle, grid = statistics.circle, search.starting_grid(statistics.stationary_angles, statistics.peak_width, 256)
        return search.accepted(lambda angle: critical - self._statistic(circle.directions(angle)), circle, grid, 1e-14)
