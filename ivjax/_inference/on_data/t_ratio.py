"""Tests on the t ratio of 2SLS: the Wald test, which is not robust to weak instruments, and tF, which is."""

import dataclasses

import numpy as np
import scipy.special

from ..._model.circle import Intervals
from ..._procedures.families import tf_curve
from ..._procedures.needs import Errors, Needs
from ..._regions.rules import Outcome
from ..._report.inference_results import ConfidenceSet, NonrobustResult, NonrobustSet, TestResult
from ..batched.interface import BatchedTest, Simulation
from ..batched.t_ratio import ByTRatio
from ..estimation import estimates
from ..estimation.regressions import Structural, t_quantile
from .procedure import Form


class WaldProcedure(Form):
    """The test of all the endogenous regressors, with the standard errors of the structural residuals."""

    name = "Wald"
    needs = Needs(several_regressors=Errors.ANY, own_variance=True, wide=Errors.ANY, invariant=False)

    @property
    def _names(self) -> tuple[str, ...]:
        """The coefficients under test."""
        return (self.request.coefficient,) if self.request.coefficient else self.statistics.form.endogenous

    @property
    def size_doubt(self) -> None:
        return None

    @property
    def has_projection(self) -> bool:
        return True

    @property
    def _structural(self) -> Structural:
        return self.statistics.structural["2SLS"]

    @property
    def f_dof(self) -> int | None:
        return self._structural.t_dof if self.request.small_sample else None

    def _estimate(self, name: str) -> tuple[float, float]:
        terms = self._structural.endogenous if name in self.statistics.form.endogenous else self._structural.terms
        return float(terms.estimates[place := terms.names.index(name)]), float(terms.errors[place])

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        names = self._names
        estimate, error = np.array([self._estimate(name) for name in names]).T
        if len(names) > 1:
            error = np.sqrt(np.diag(self._structural.covariance))
        ratios = np.clip((estimate - beta0) / np.maximum(error, 1e-150), -1e140, 1e140)
        if len(names) > 1:
            values, vectors = np.linalg.eigh(self._structural.covariance / np.outer(error, error))
            ratios = ratios @ vectors / np.sqrt(np.maximum(values, 1e-16))
        statistic = np.sum(ratios**2, axis=1)
        p = len(names)
        pvalue = scipy.special.fdtrc(p, self.f_dof, statistic / p) if self.f_dof else scipy.special.chdtrc(p, statistic)
        return Outcome(statistic, pvalue, 0 * pvalue)

    def batched(self, simulation: Simulation) -> BatchedTest:
        return ByTRatio(simulation, adjusted=False)

    def _interval(self, name: str, alpha: float) -> Intervals:
        estimate, error = self._estimate(name)
        half = t_quantile(alpha, self.f_dof) * error
        return [(estimate - half, estimate + half)]

    def accepted(self, alpha: float) -> Intervals:
        return self._interval(self._names[0], alpha)

    def result(self, beta0: np.ndarray) -> TestResult:
        return NonrobustResult(*dataclasses.astuple(super().result(beta0)))

    def sets(self, level: float) -> dict[str, ConfidenceSet]:
        return {name: NonrobustSet(self.name, level, self._interval(name, 1 - level)) for name in self._names}


class CoefficientWald(WaldProcedure):
    needs = dataclasses.replace(WaldProcedure.needs, coefficient=True)


class AdjustedTProcedure(Form):
    name = "tF"
    needs = Needs(most_k=1, own_variance=True, invariant=False)

    @property
    def _parts(self) -> tuple[float, float, float]:
        """The estimate, its standard error and the first stage's t ratio."""
        terms = self.statistics.structural["2SLS"].endogenous
        f = estimates.rank_statistic(self.statistics.form) ** 0.5
        return terms.estimates.item(), terms.errors.item(), f

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        estimate, error, f = self._parts
        t = np.clip((estimate - beta0[:, 0]) / max(error, 1e-150), -1e140, 1e140)
        p = tf_curve.p_values(f, t)
        return Outcome(t * t, p, p * (p <= tf_curve.SMALLEST_P))  # An error as large as p marks it as a bound.

    def batched(self, simulation: Simulation) -> BatchedTest:
        return ByTRatio(simulation, adjusted=True)

    def accepted(self, alpha: float) -> Intervals:
        if alpha > tf_curve.LARGEST_ALPHA:
            raise ValueError(f"level={1 - alpha:g}; a tF set needs a level of at least {1 - tf_curve.LARGEST_ALPHA:g}")
        estimate, error, f = self._parts
        half = tf_curve.curve(alpha).critical(f) * max(error, 1e-150)
        return [(estimate - half, estimate + half)]
