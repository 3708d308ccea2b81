"""The homoskedastic tests of one coefficient, on data: their roots from a fit, and their sets."""

import functools
from typing import ClassVar

import numpy as np
import scipy.special

from ..._model.circle import Intervals
from ..._procedures.families import likelihood_ratio, subvector
from ..._procedures.families.subvector import Roots, SubvectorTest
from ..._regions.rules import Outcome
from ..batched import invariants
from ..batched.interface import BatchedTest, ByFits, Simulation
from ..estimation.leverage import Doubt
from ..sample_statistics import ar_critical
from ..sets import projection, search
from .procedure import CoefficientForm

_GRID_POINTS = 513  # For a set that is searched for. A null value costs one small SVD, so the grid can be fine.


class SubvectorAR(CoefficientForm):
    """The least root against chi-square. It is also the base of the other tests, which can all come down to it."""

    test: ClassVar[SubvectorTest] = subvector.AR
    name = test.name
    needs = test._needs

    @property
    def _dof(self) -> int:
        return self.split.k - self.split.nuisance

    @property
    def f_dof(self) -> int | None:
        return self.statistics.form.dof if self.request.small_sample and self._is_anderson_rubin else None

    @property
    def _is_anderson_rubin(self) -> bool:
        return self.test.is_anderson_rubin(self._dof, self.split.nuisance)

    @property
    def size_doubt(self) -> Doubt | None:
        return self.statistics.size_doubt(self.f_dof)

    @functools.cached_property
    def _unrestricted(self) -> np.ndarray:
        """The roots, with no null imposed."""
        return self.split.roots(np.eye(self.split.nuisance + 2)[None])[0]

    def _roots(self, angle: np.ndarray) -> Roots:
        split = self.split
        weights = (split.circle.directions(angle + np.pi / 2) @ split.eigenvectors[:2]) ** 2
        return Roots(split.roots(split.spans(angle)), np.broadcast_to(self._unrestricted, weights.shape), weights)

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        test = subvector.AR if self._is_anderson_rubin else self.test
        statistic, p, _ = test.outcome(self._dof, self._roots(self.split.angle(beta0[:, 0])))
        if self.f_dof:
            p = scipy.special.fdtrc(self._dof, self.f_dof, statistic)
        return Outcome(statistic, p, 0 * p)

    def batched(self, simulation: Simulation) -> BatchedTest:
        """A simulated data set has one regressor, and so no nuisance."""
        return invariants.anderson_rubin(self.statistics, simulation) if self._is_anderson_rubin else ByFits()

    def _least_root_at_most(self, critical: float) -> Intervals:
        split = self.split
        return projection.shadow(split.r.T @ split.r - critical * split.omega, split.circle)

    def _grid(self) -> np.ndarray:
        """In the split's angles a set has a width of order one, so an even grid needs no landmarks."""
        return np.linspace(-search.END, search.END, _GRID_POINTS)

    def _own_set(self, alpha: float) -> Intervals:
        """Where the test is not AR."""

        def margin(angle: np.ndarray) -> np.ndarray:
            return self.test.margin(self._dof, alpha, self._roots(angle))

        return search.accepted(margin, self.split.circle, self._grid(), search.FINEST)

    def accepted(self, alpha: float) -> Intervals:
        if self._is_anderson_rubin:
            return self._least_root_at_most(ar_critical(self._dof, alpha, self.f_dof))
        return self._own_set(alpha)


class SubvectorGKM(SubvectorAR):
    test = subvector.GKM
    name = test.name
    rejects_for = "Large subvector AR, given the [others' greatest strength](methods-data.md#several-regressors)"


class SubvectorHW(SubvectorAR):
    test = subvector.HW
    name = test.name
    rejects_for = "The same, given their least strength"


class SubvectorCLR(SubvectorAR):
    test = subvector.CLR
    name = test.name

    def _own_set(self, alpha: float) -> Intervals:
        least, second = self._unrestricted[:2]  # LR + Q_T is the second root, so one equation gives the largest LR.
        largest_lr = likelihood_ratio.critical_values(self._dof, alpha, np.array([second]), -1.0)[0][0]
        return self._least_root_at_most(least + largest_lr)


class SubvectorLM(SubvectorAR):
    test = subvector.LM
    name = test.name

    def _grid(self) -> np.ndarray:
        """Every piece of the set, however narrow, holds the coefficient of an eigenvector, where K is zero."""
        first, second = self.split.eigenvectors[:2]
        landmarks = (np.arctan2(second, first) + np.pi / 2) % np.pi - np.pi / 2
        return np.union1d(super()._grid(), np.clip(landmarks, -search.END, search.END))
