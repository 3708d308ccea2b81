"""Tests that need only Q_S, z and tau, or two such numbers, of each data set and cell."""

import abc
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from ..._model import coordinates, strength
from ..._model.setting import Setting
from ..._procedures.base import Test, rule_for
from ..._procedures.moments import MomentTest
from ..._procedures.registry import NAMED
from ..._regions.rules import InvariantRule
from ..._regions.tabulated import Tabulated
from ..._runtime import devices
from ..._runtime.arrays import HUGE, Array, joined, pytree, static
from ..sample_statistics import SampleStatistics
from .batch import Batch
from .interface import BatchedTest, Simulation

_NUMBERS_IN_A_CALL = 2**17
_TABLE_ERROR = 1e-3  # In the size, as a share of alpha.
_TABLE_REACH = (0.5, 1, 2)  # An estimated covariance moves T's length by up to about these factors.


@dataclasses.dataclass(frozen=True)
class Standardisation(abc.ABC):
    """From a reduced form to the few numbers that a test needs, as a fit finds them. Equal ones share their work."""

    reads_sigma = True
    reads_triangle = False

    @abc.abstractmethod
    def __call__(self, r: Any, sigma: Any, omega: Any, triangle: Any, nulls: Any) -> tuple[Array, ...]:
        """For one null value, of shape 1 x 1."""

    def of(self, batch: Batch) -> tuple[np.ndarray, ...]:
        """Each has the batch's shape."""
        if self not in batch.memo:
            numbers = math.prod(batch.grid.shape) * batch.k
            if self.reads_sigma:
                numbers += len(batch.grid.nulls) * 4 * batch.k**2
            sigma = batch.sigma if self.reads_sigma else None
            rows = batch.r, sigma, batch.metric, batch.triangle if self.reads_triangle else None
            with devices.using(devices.precise()):
                kernel = Standardise(batch.grid.nulls, devices.inner_width(1, numbers), self)
            size = int(np.clip(_NUMBERS_IN_A_CALL // numbers, 1, 256))
            batch.memo[self] = devices.map_rows(Standardise.__call__, kernel, rows, batch=size)
        return batch.memo[self]


class _ByOmega(Standardisation):
    reads_sigma = False

    def __call__(self, r: Any, sigma: Any, omega: Any, triangle: Any, nulls: Any) -> tuple[Array, ...]:
        both = r @ coordinates.invariant_basis(omega, nulls)
        return coordinates.invariants(both[..., 0], both[..., 1])


class InHarForm(Standardisation):
    reads_triangle = True

    def __call__(self, r: Any, sigma: Any, omega: Any, triangle: Any, nulls: Any) -> tuple[Array, ...]:
        return coordinates.Covariance(sigma, root_zz=triangle.T).har_invariants(r, nulls[:, 0])


@dataclasses.dataclass(frozen=True)
class ByMoments(Standardisation):
    test: MomentTest

    def __call__(self, r: Any, sigma: Any, omega: Any, triangle: Any, nulls: Any) -> tuple[Array, ...]:
        s, d = self.test._standardised(r, sigma, omega, nulls)
        return coordinates.invariants(s, d[..., 0])


@pytree
class Standardise:
    """A kernel that standardises one data set in every cell.

    A CPU takes one data set and one null at a time. Two batched calls of LAPACK in one program can hang each other.
    """

    nulls: Array
    at_a_time: int = static()
    standardisation: Standardisation = static()

    def __call__(self, row: tuple) -> tuple[Array, ...]:
        r, sigma, omega, triangle = row
        of_truths = jax.vmap(self.standardisation.__call__, (0, None, None, None, None))
        found = devices.in_groups(
            lambda null: of_truths(r, sigma, omega, triangle, null.reshape(1, 1)), self.nulls, self.at_a_time
        )
        return tuple(part[..., 0].T for part in found)


class ByInvariants(BatchedTest):
    """A test with an `InvariantRule`. `robust` serves where Q is not sufficient, and `example` is any one data set."""

    def __init__(self, test: Test, robust: Standardisation, example: SampleStatistics, simulation: Simulation) -> None:
        self._test = test
        self._standardisation = _ByOmega() if example.invariant else robust
        self._simulation = simulation
        self._rule = self._rule_in(example.setting(simulation.grid.nulls, invariant=True))
        self.cost = 1000 if test._needs_omega else 1

    def _rule_in(self, setting: Setting) -> InvariantRule:
        rule = rule_for(self._test, setting)
        assert isinstance(rule, InvariantRule)
        return rule

    @functools.cached_property
    def _table(self) -> tuple[Tabulated, float, float]:
        """The critical values, and the range of tau that they cover."""
        t = np.outer(_TABLE_REACH, np.quantile(np.abs(self._simulation.t), [0, 0.5, 1])).ravel()
        kernel = Tabulated.of(self._rule, self._simulation.options.alpha, t, _TABLE_ERROR)
        return kernel, float(kernel.table.origin**2), strength.window(self._rule.k, t)[1].max()

    def margins(self, batch: Batch) -> np.ndarray:
        values = np.reshape(self._standardisation.of(batch), (3, -1))
        data_set, _, null = np.indices(batch.shape).reshape(3, -1)
        rule = self._rule
        members = rule.member(null)
        margins = np.full(len(null), np.nan)
        solved = np.isfinite(values).all(axis=0)
        if self._test._needs_omega:
            statistics = [self._rule_in(setting).statistic for setting in batch.settings(batch.grid.nulls, True)]
            members = data_set * rule.members + members
            count = len(statistics) * rule.members
            rule = dataclasses.replace(rule, statistic=joined(statistics, np.concatenate), members=count)
        elif rule.members == 1 and not self._test._closed_form:
            kernel, low, high = self._table
            margins = devices.map_rows(Tabulated.margin, kernel, tuple(values), batch=2048, width=256)
            solved &= (values[2] < low) | (values[2] > high)
        if solved.any():
            q_s, z, tau = values[:, solved]
            margins[solved] = rule.margin(self._simulation.options.alpha, q_s, z, tau, members[solved])
        return np.minimum(margins, HUGE).reshape(batch.shape)


def anderson_rubin(example: SampleStatistics, simulation: Simulation) -> ByInvariants:
    """LM's S is AR's, and needs no inverse of Sigma."""
    score = NAMED["LM"]
    assert isinstance(score, MomentTest)
    return ByInvariants(NAMED["AR"], ByMoments(score), example, simulation)
