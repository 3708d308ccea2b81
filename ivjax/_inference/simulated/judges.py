"""How each kind of test decides on a batch of simulated data sets.

A judge gives a margin for each data set, truth and null: negative where the test rejects, and NaN where only a fit can
tell. `job` runs those on the host. It is infinite outside the event on which a rule is conditional.
"""

import abc
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ..._model import coordinates, strength
from ..._model.setting import Setting, correlation_matrix
from ..._procedures.base import Test, rule_for
from ..._procedures.families import tf_curve
from ..._procedures.moments import Moments, MomentTest, directions
from ..._regions.rules import InvariantRule
from ..._regions.tabulated import Tabulated
from ..._runtime import devices
from ..._runtime.arrays import HUGE, Array, joined, pytree, static
from ..on_data import two_step
from .one_pass import Batch, Grid, Reader
from .processes import Partialled
from .units import Units

_NUMBERS_IN_A_CALL = 2**17
_TABLE_ERROR = 1e-3  # In the size, as a share of alpha.
_TABLE_REACH = (0.5, 1, 2)  # An estimated covariance moves T's length by up to about these factors.


class Judge(abc.ABC):
    cost: float = 1  # Of one cell, in microseconds on a CPU. It only sets how often progress is shown and saved.

    reads_t_ratio = False

    @property
    def parts(self) -> list["Judge"]:
        """Itself, and any others that it asks."""
        return [self]

    @abc.abstractmethod
    def margins(self, batch: Batch) -> np.ndarray: ...


class OnTheHost(Judge):
    """For a test that has no other."""

    cost = 10_000

    def margins(self, batch: Batch) -> np.ndarray:
        return np.full(batch.shape, np.nan)


@pytree
class Standardise:
    """A kernel from one data set's reduced forms to Q_S, z and tau in every cell, in one of a fit's ways.

    A CPU takes one data set and one null at a time. Two batched calls of LAPACK in one program can hang each other.
    """

    nulls: Array
    at_a_time: int = static()
    way: Any = static()  # "invariant", "vectors", "HAR", "LC" (for its K and AR), or a `MomentTest`.

    def _of_cell(self, null: Any, r: Any, sigma: Any, omega: Any, triangle: Any) -> tuple[Array, ...]:
        nulls = null.reshape(1, 1)
        if self.way == "invariant":
            both = r @ coordinates.invariant_basis(omega, nulls)
            return coordinates.invariants(both[..., 0], both[..., 1])
        if self.way == "vectors":
            return coordinates.invariants(*coordinates.Covariance(sigma).vectors(r, nulls[:, 0]))
        if self.way == "HAR":
            return coordinates.Covariance(sigma, root_zz=triangle.T).har_invariants(r, nulls[:, 0])
        if self.way == two_step.NAME:
            b = directions(nulls)
            found = Moments.at(r, sigma, b)
            across = jnp.linalg.solve(omega, (b[:, ::-1] * np.array([-1, 1])).T).T  # Any but b itself would do.
            return two_step.score_and_ar(jnp.sum(found.first_stage * across[:, None], axis=2), *found[:3])
        s, d = self.way._standardised(r, sigma, omega, nulls)
        return coordinates.invariants(s, d[..., 0])

    def __call__(self, row: tuple) -> tuple[Array, ...]:
        of_truths = jax.vmap(self._of_cell, (None, 0, None, None, None))
        found = devices.in_groups(lambda null: of_truths(null, *row), self.nulls, self.at_a_time)
        return tuple(part[..., 0].T for part in found)


def standardised(batch: Batch, way: str | MomentTest) -> tuple[np.ndarray, ...]:
    if way not in batch.memo:
        sigma = None if way == "invariant" else batch.sigma
        triangle = batch.triangle if way == "HAR" else None
        numbers = math.prod(batch.grid.shape) * batch.k + (sigma is not None) * len(batch.grid.nulls) * 4 * batch.k**2
        size = int(np.clip(_NUMBERS_IN_A_CALL // numbers, 1, 256))
        rows = batch.r, sigma, batch.metric, triangle
        with devices.using(devices.precise()):
            kernel = Standardise(batch.grid.nulls, devices.inner_width(1, numbers), way)
        batch.memo[way] = devices.map_rows(Standardise.__call__, kernel, rows, batch=size)
    return batch.memo[way]


@dataclasses.dataclass
class ByInvariants(Judge):
    """A test with an `InvariantRule`."""

    test: Test
    way: str | MomentTest
    alpha: float
    k: int
    n: int
    nulls: np.ndarray
    t: np.ndarray  # The lengths of T's mean in the design.

    def __post_init__(self) -> None:
        self._rule, other = (self._rule_in(self._made_up_setting(rho)) for rho in (0.3, -0.6))
        leaves = (jax.tree.leaves(rule.statistic) for rule in (self._rule, other))
        self._needs_omega = not all(map(np.array_equal, *leaves))
        self.cost = 1000 if self._needs_omega else 1

    def _made_up_setting(self, rho: float) -> Setting:
        omega = correlation_matrix(rho)
        return Setting(
            self.k, 1, True, omega, self.nulls, coordinates.Covariance(np.kron(omega, np.eye(self.k)), self.n)
        )

    def _rule_in(self, setting: Setting) -> InvariantRule:
        rule = rule_for(self.test, setting)
        assert isinstance(rule, InvariantRule)
        return rule

    @functools.cached_property
    def _table(self) -> tuple[Tabulated, float, float]:
        """The critical values, and the range of tau that they cover."""
        t = np.outer(_TABLE_REACH, np.quantile(np.abs(self.t), [0, 0.5, 1])).ravel()
        kernel = Tabulated.of(self._rule, self.alpha, t, _TABLE_ERROR)
        return kernel, float(kernel.table.origin**2), strength.window(self.k, t)[1].max()

    def margins(self, batch: Batch) -> np.ndarray:
        values = np.reshape(standardised(batch, self.way), (3, -1))
        data_set, _, null = np.indices(batch.shape).reshape(3, -1)
        rule = self._rule
        members = rule.member(null)
        margins = np.full(len(null), np.nan)
        solved = np.isfinite(values).all(axis=0)
        if self._needs_omega:
            statistics = [self._rule_in(setting).statistic for setting in batch.settings(self.nulls, True)]
            members = data_set * rule.members + members
            count = len(statistics) * rule.members
            rule = dataclasses.replace(rule, statistic=joined(statistics, np.concatenate), members=count)
        elif rule.members == 1 and not self.test._closed_form:
            kernel, low, high = self._table
            margins = devices.map_rows(Tabulated.margin, kernel, tuple(values), batch=2048, width=256)
            solved &= (values[2] < low) | (values[2] > high)
        if solved.any():
            q_s, z, tau = values[:, solved]
            margins[solved] = rule.margin(self.alpha, q_s, z, tau, members[solved])
        return np.minimum(margins, HUGE).reshape(batch.shape)


@dataclasses.dataclass
class TwoStep(Judge):
    alpha: float

    def margins(self, batch: Batch) -> np.ndarray:
        score, anderson_rubin = standardised(batch, two_step.NAME)
        statistic = score + two_step.weight(batch.k, self.alpha) * anderson_rubin
        return two_step.critical_value(batch.k, self.alpha) - statistic


@pytree
class TwoStage(Reader):
    """For each truth, the 2SLS estimate and its variance before any factor, in the units of the weights."""

    responses: Array

    NAME = "2SLS"

    @staticmethod
    def units_of(grid: Grid) -> np.ndarray:
        return np.linalg.norm(grid.root, axis=1)

    @classmethod
    def of(cls, grid: Grid) -> "TwoStage":
        return cls(grid.responses / cls.units_of(grid)[:, None])

    def __call__(self, data: Partialled, units: Units, key: Array) -> Array:
        def of_truth(weights: Array) -> Array:
            outcome, first_stage = weights @ data.loadings.T
            influence = first_stage / (first_stage @ first_stage)
            estimate = outcome @ influence
            residuals = data.columns(weights[:1] - estimate * weights[1:])
            if units.kind == "homoskedastic":
                return jnp.stack([estimate, jnp.sum(residuals**2) * (influence @ influence)])
            return jnp.stack([estimate, units.covariance(residuals, (influence @ data.instruments)[None])[0, 0]])

        return jax.lax.map(of_truth, self.responses)

    @classmethod
    def estimates_and_errors(cls, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """data sets x truths"""
        estimate, variance = np.moveaxis(np.asarray(batch.sums.read[cls.NAME], float), -1, 0)
        dof = batch.counted_dof[:, None] + batch.k - 1
        factor = (
            1 / (dof - batch.nested_rank) if batch.sums.covariance is None else batch.covariance.factor(batch.n, dof)
        )
        scale = np.divide(*cls.units_of(batch.grid))
        return scale * estimate, scale * np.sqrt(factor * variance)


@dataclasses.dataclass
class ByTRatio(Judge):
    """Wald, or tF."""

    alpha: float
    adjusted: bool

    reads_t_ratio = True

    def margins(self, batch: Batch) -> np.ndarray:
        estimate, error = (part[..., None] for part in TwoStage.estimates_and_errors(batch))
        ratio = np.abs(estimate - batch.grid.nulls) / error
        if not self.adjusted:
            return -scipy.special.ndtri(self.alpha / 2) - ratio
        curve = tf_curve.curve(self.alpha)
        f = np.abs(batch.r[..., 1]) / np.sqrt(batch.sigma[:, 1:, 1:])
        return 1 - ratio * curve.reciprocal(curve.edge / f)


@dataclasses.dataclass
class ByBootstrap(Judge):
    name: str
    alpha: float

    NAME = "bootstrap"

    def margins(self, batch: Batch) -> np.ndarray:
        return np.asarray(batch.sums.read[self.NAME][self.name], float).reshape(batch.shape) - self.alpha
