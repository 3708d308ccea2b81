"""Running a test on data: its statistic, its p-value and the set of null values that it accepts."""

import dataclasses
import functools
import re
from typing import Any

import numpy as np
import scipy.special

from .._numerics import checks
from .._procedures.anderson_rubin import ChiSquareRule
from .._procedures.base import Test, refusal, rule_for
from .._procedures.registry import NAMED, resolve
from .._regions.rules import InvariantRule, Outcome, VectorRule
from . import projection, search, sets
from .circle import Intervals
from .sample_statistics import SampleStatistics

_ROBUST_PREFIX = re.compile(r"HA?R-(.+)", re.IGNORECASE)


@dataclasses.dataclass(frozen=True, eq=False)
class Procedure:
    """A test, applied to one data set."""

    statistics: SampleStatistics
    test: Test
    forced_invariant: bool
    small_sample: bool
    seed: int
    draws: int

    @classmethod
    def of(cls, statistics: SampleStatistics, test: Any, small_sample: Any, seed: Any, draws: Any) -> "Procedure":
        prefixed = _ROBUST_PREFIX.fullmatch(test) if isinstance(test, str) else None
        if not isinstance(small_sample, bool | np.bool_):
            raise TypeError(f"small_sample={small_sample!r}; pass True or False")
        seed, draws = (
            checks.whole_number("seed", seed, 0, 2**32 - 1),
            checks.whole_number("draws", draws, 1024, 2**22),
        )
        # Sobol points come in powers of two.
        return cls(
            statistics,
            resolve(prefixed[1] if prefixed else test),
            bool(prefixed),
            bool(small_sample),
            seed,
            1 << (draws - 1).bit_length(),
        )

    def _rule_at(self, beta0: np.ndarray | float) -> InvariantRule | VectorRule:
        statistics, test = self.statistics, self.test
        if statistics.p > 1 and not statistics.homoskedastic and not test._any_covariance:
            if test._vector_rule(statistics.setting(beta0)) is None:
                raise refusal(f"the {test.name} test", statistics.setting(beta0))
            raise ValueError(
                f"with p={statistics.p} regressors the {test.name} test needs cov='homoskedastic'; "
                f"under cov={statistics.form.cov!r} use AR"
            )
        return rule_for(test, statistics.setting(beta0, self.robust_invariant))

    @functools.cached_property
    def robust_invariant(self) -> bool:
        """Whether a test of Q runs on the robust statistics of Andrews, Moreira and Stock (2004)."""
        statistics = self.statistics
        if statistics.invariant or statistics.p > 1 or self.test._any_covariance:
            return False
        return self.forced_invariant or self.test._vector_rule(statistics.setting(0.0)) is None

    @functools.cached_property
    def _sample_rule(self) -> InvariantRule | VectorRule:
        return self._rule_at(0.0 if self.statistics.p == 1 else np.zeros(self.statistics.p))

    @property
    def name(self) -> str:
        return "HAR-" * self.robust_invariant + self.test.name

    @property
    def simulated(self) -> bool:
        return isinstance(self._sample_rule, VectorRule) and self._sample_rule.calibrated

    @property
    def is_anderson_rubin(self) -> bool:
        """With one instrument, LM and CLR are AR, and so is every SU test."""
        coincides = self.statistics.k == 1 and self.test in (NAMED["LM"], NAMED["CLR"], NAMED["CQLR"])
        return coincides or isinstance(self._sample_rule, ChiSquareRule)

    @property
    def f_dof(self) -> int | None:
        """The denominator degrees of freedom, if the statistic is referred to F."""
        form = self.statistics.form
        return (
            (form.clusters - 1 if form.clusters else form.dof) if self.small_sample and self.is_anderson_rubin else None
        )

    def _q_s(self, beta0: np.ndarray) -> np.ndarray:
        b = np.hstack([np.ones((len(beta0), 1)), -beta0])
        return self.statistics.anderson_rubin(b / np.abs(b).max(axis=1, keepdims=True))

    def _ar_critical(self, alpha: float) -> float:
        k = self.statistics.k
        return k * scipy.special.fdtri(k, self.f_dof, 1 - alpha) if self.f_dof else scipy.special.chdtri(k, alpha)

    def _apply(self, method: str, beta0: np.ndarray, *leading: float) -> Any:
        """Call a method that both kinds of rule have, for each row of `beta0`."""
        if isinstance(self._sample_rule, InvariantRule):
            rule = self._rule_at(beta0[:, 0])
            assert isinstance(rule, InvariantRule)
            return getattr(rule, method)(
                *leading, *self.statistics.invariants(beta0), rule.member(np.arange(len(beta0)))
            )
        results = []
        for row in beta0:
            (s,), (t,) = self.statistics.vectors(row[None])
            rule = self._rule_at(row if len(row) > 1 else float(row[0]))
            results.append(getattr(rule, method)(*leading, s, t, self.seed, self.draws))
        return np.array(results, float).T

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        if not self.is_anderson_rubin:
            return Outcome(*np.broadcast_arrays(*self._apply("outcome", beta0)))
        k, q_s = self.statistics.k, self._q_s(beta0)
        p = scipy.special.fdtrc(k, self.f_dof, q_s / k) if self.f_dof else scipy.special.chdtrc(k, q_s)
        return Outcome(q_s / k, p, 0 * p)

    def _margins(self, alpha: float, angle: np.ndarray) -> np.ndarray:
        beta0 = self.statistics.circle.beta(angle)[:, None]
        return (
            self._ar_critical(alpha) - self._q_s(beta0)
            if self.is_anderson_rubin
            else self._apply("margin", beta0, alpha)
        )

    def _exact_set(self, alpha: float) -> Intervals | None:
        spectrum = sets.Spectrum.of(self.statistics.form.r, self.statistics.omega)
        if self.is_anderson_rubin:
            return sets.anderson_rubin(spectrum, self._ar_critical(alpha))
        if self.test is NAMED["LM"]:
            return sets.score(spectrum, alpha)
        return sets.conditional_lr(spectrum, alpha) if self.test in (NAMED["CLR"], NAMED["CQLR"]) else None

    def accepted(self, alpha: float) -> Intervals:
        statistics = self.statistics
        if statistics.invariant and (exact := self._exact_set(alpha)) is not None:
            return exact
        landmarks = statistics.stationary_angles
        if self.robust_invariant:

            def score(angle: np.ndarray) -> np.ndarray:
                return statistics.invariants(statistics.circle.beta(angle)[:, None])[1]

            grid = search.starting_grid(landmarks, statistics.peak_width**2, 512)
            landmarks = np.append(landmarks, search.roots(score, grid, score(grid), 1e-14))
        grid = search.starting_grid(landmarks, statistics.peak_width, 64 if self.simulated else 128)
        tolerance = 1e-4 * statistics.peak_width if self.simulated else 1e-10 * statistics.peak_width**2
        return search.accepted(functools.partial(self._margins, alpha), statistics.circle, grid, tolerance)

    def projected(self, alpha: float, index: int) -> Intervals:
        if not self.test._any_covariance:
            raise ValueError(
                f"the {self.test.name} confidence set exists only for one endogenous regressor (p = 1), not "
                f"p={self.statistics.p}; use 'AR' for each coefficient's projected set, or plot() for the joint region"
            )
        return projection.projected_set(self.statistics, index, self._ar_critical(alpha))
