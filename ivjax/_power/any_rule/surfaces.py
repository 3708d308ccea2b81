"""Null rejection rates at any cells, for the search: a rule's by qmc, and another test's by its usual engine."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..._engines.options import Options
from ..._engines.qmc import FEWEST_BLOCKS
from ..._engines.vector_qmc import LONGEST_NET, VectorQmcJob
from ..._engines.vector_simulation import rare_event
from ..._model.cells import native_cells
from ..._model.coordinates import Covariance
from ..._model.design import Design, cells_of
from ..._model.setting import Setting
from ..._procedures.base import Test
from ..._procedures.draws.fields import IN_UNITS, Model
from ..._procedures.draws.users_function import FunctionOfDraw
from ..._procedures.registry import resolve
from ..._runtime import devices
from ..plan import Plan
from .as_written import AsWritten, is_of_t_ratio
from .nulls import LARGEST_RHO, LEAST_COSINE, Nulls, UnderSigma
from .worst_case import SCANNED_ROOT, Effort, Surface

# In one net, at the usual level. With one instrument the last two leave about 7e-4 and 1.5e-4.
_DRAWS = {Effort.GLANCE: 2**10, Effort.GRID: 2**12, Effort.PEAKS: 2**15}
_MOST_DRAWS = 2**22  # At each of a stencil's points. Only a rare event or a tiny level would take more.
_MORE_FOR_AN_EVENT = 16
_RAREST_EVENT = 3e-4
_FEWEST_EVENTS = 20
_MOST_CONSTANTS = 16  # Of a rule's largest, that are tried as cut-offs.
_LARGEST_R2 = 1e4  # Up to which quadrature's accuracy is tested.


def setting_of(sigma: np.ndarray) -> Setting:
    covariance = Covariance(sigma)
    return Setting(covariance.k, 1, covariance.is_kronecker, covariance.omega, sigma=covariance)


class RuleSurface(Surface):
    """`more_draws` multiplies those of a rough rate, as a small one needs."""

    def __init__(
        self, name: str, function: FunctionOfDraw, nulls: Nulls, options: Options, more_draws: int = 1
    ) -> None:
        self.nulls = nulls
        self._name = name
        self._function = function.at(nulls.k)
        self._has_event = function.has_event
        self._options = options
        self._more_draws = more_draws
        self._full_draws: int | None = None  # That the tolerance takes.
        self._has_left_out = False
        self.resolution = 0.0
        tests = map(resolve, self._function.tests.values())
        self._is_one_rule = nulls.is_homoskedastic and all(is_of_t_ratio(one) or not one._needs_omega for one in tests)

    @property
    def landmarks(self) -> np.ndarray:  # type: ignore[override]
        """Each of the rule's constants, taken as a cut-off for F, for k F, or for one or all of the t ratios."""
        numbers = self._function.as_input(np.dtype(float)).numbers
        constants = np.abs(np.concatenate([[0.0], *(np.ravel(each) for each in numbers if each.dtype.kind in "fi")]))
        large = np.unique(constants[np.isfinite(constants) & (constants > 10)])[-_MOST_CONSTANTS:]
        return np.unique(np.outer([1, np.sqrt(self.nulls.k)], [*np.sqrt(large), *large]))

    @property
    def scope(self) -> list[str]:
        found = super().scope
        if not isinstance(self.nulls, UnderSigma) and not set(self._function.fields).isdisjoint(IN_UNITS):
            found.append("If the rule depends on the units of y and x, other variances of the errors can give more.")
        if self._has_left_out:
            found.append(f"Cells in which the event has a chance below {_RAREST_EVENT:g} were left out.")
        if self.nulls.roots[1] > SCANNED_ROOT:
            found.append(f"A narrow peak beyond F = {SCANNED_ROOT**2 / self.nulls.k:.0e} can be missed.")
        return found

    def _homoskedastic(self, points: np.ndarray) -> tuple[AsWritten, np.ndarray]:
        """One rule for all the points, which reaches a correlation of one. R is [S, rho S + sqrt(1 - rho^2) T]."""
        rho = np.sin(points[:, 1])
        cosine = np.maximum(np.sqrt(1 - rho**2), LEAST_COSINE)
        one, zero = np.ones_like(rho), np.zeros_like(rho)
        matrices = [[one, rho], [rho, one]], [[one, zero], [rho, cosine]], [[one, zero], [-rho / cosine, 1 / cosine]]
        omega, to_r, to_vectors = np.moveaxis(np.array(matrices), -1, 1)
        models = Model(omega, omega, zero, to_vectors, to_vectors, to_r)
        t_means = points[:, :1] / cosine[:, None] * points[:, 2:]
        rule = AsWritten(self._name, self._function, Setting(self.nulls.k, omega=np.eye(2)), self._has_event, models)
        return rule, np.stack([0 * t_means, t_means], axis=-1)

    def _in_one_setting(self, points: np.ndarray) -> tuple[AsWritten, np.ndarray]:
        k = self.nulls.k
        setting = setting_of(self.nulls.sigma(points[0]))
        t_means = np.array(list(map(self.nulls.mu, points))) @ setting.transform[k:, k:].T
        return AsWritten(self._name, self._function, setting, self._has_event), np.stack(
            [0 * t_means, t_means], axis=-1
        )

    def _rules(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, AsWritten, np.ndarray]]:
        """Groups of the points' rows, each with its rule and its means of S and T."""
        groups = np.zeros(len(points), int)
        if not self._is_one_rule:
            groups = np.unique(self.nulls.covariance_of(points), axis=0, return_inverse=True)[1].ravel()
        for group in range(groups.max() + 1):
            rows = np.flatnonzero(groups == group)
            rule, means = (self._homoskedastic if self._is_one_rule else self._in_one_setting)(points[rows])
            rule.require_uncalibrated("a search for the worst size")
            yield rows, rule, means

    def _measured(self, point: np.ndarray, options: Options) -> tuple[float, float, int]:
        ((_, rule, means),) = self._rules(point[None])
        with devices.using(options.devices):
            job = options.vector_job(self._name, rule, means)
            size, error = job.result().ravel()
        return float(size), float(error), job.draws or 0

    def measured(self, point: np.ndarray) -> tuple[float, float]:
        return self._measured(point, self._options)[:2]

    def _draws(self, points: np.ndarray, effort: Effort, options: Options) -> int:
        if effort is Effort.GLANCE:
            return _DRAWS[effort]
        if effort is not Effort.FULL:
            return _DRAWS[effort] * self._more_draws * (_MORE_FOR_AN_EVENT if self._has_event else 1)
        if self._full_draws is None:
            kept = points[self.rough(points, Effort.PEAKS) > -np.inf] if self._has_event else points
            pilots = [self._measured(point, options) for point in (kept if len(kept) else points)]
            _, self.resolution, self._full_draws = max(pilots)
        return min(self._full_draws // 2, _MOST_DRAWS)  # In longer nets, half as many are as precise.

    def rough(self, points: np.ndarray, effort: Effort) -> np.ndarray:
        options = self._options.reseeded(2**31)
        draws = self._draws(points, effort, options)
        block = min(draws, LONGEST_NET)
        sampling = dataclasses.replace(options, draws=FEWEST_BLOCKS * block, tolerance=None)
        rate, chance = np.empty((2, len(points)))
        with devices.using(options.devices):
            for rows, rule, means in self._rules(points):
                job = VectorQmcJob(self._name, rule, means, sampling)
                found = job.estimates(np.arange(-(-draws // block)), np.ones(len(rows), bool))
                rate[rows], chance[rows] = np.mean(np.broadcast_arrays(found.rate, found.weight), axis=(1, 2))
        is_rare = chance < max(_RAREST_EVENT, _FEWEST_EVENTS / draws)
        if is_rare.any() and effort is not Effort.GLANCE:
            # An event that asks for a direction is bound to be rare in the opposite one.
            if len(self.nulls.starts) == 1:
                raise self.rare_event(points[is_rare][0])
            self._has_left_out = True
        return np.where(is_rare, -np.inf, rate / np.maximum(chance, _RAREST_EVENT))

    def rare_event(self, point: np.ndarray) -> ValueError:
        cell = self.nulls.cell(point)
        return rare_event(self._name, f"at lam={cell['lam']:.3g} and rho={cell['rho']:.3g}", "narrow lam=")


class TestSurface(Surface):
    """Under homoskedasticity, a test knows only the correlation that a null value implies. So one omega serves all."""

    resolution = 1e-6

    def __init__(self, test: Test, nulls: Nulls, options: Options) -> None:
        self.nulls = nulls
        self._test = test
        self._setting = cells_of(Design.native(nulls.k, 1, 0)).with_setting(direction=nulls.direction).setting
        self._options = options

    def _rates(self, points: np.ndarray, options: Options) -> np.ndarray:
        rho = np.clip(np.sin(points[:, 1]), -LARGEST_RHO, LARGEST_RHO)
        null = -rho / np.sqrt(1 - rho**2)
        cells = native_cells(self._setting, np.minimum(points[:, 0] ** 2, _LARGEST_R2 * (1 - rho**2)), null, null)
        frame = Plan(Design(cells), options, tests=[self._test]).run(False, None).to_frame()
        return frame[["power", "error"]].to_numpy()

    def rough(self, points: np.ndarray, effort: Effort) -> np.ndarray:
        rates, errors = self._rates(points, self._options.reseeded(2**31)).T
        self.resolution = max(TestSurface.resolution, 4 * errors.max())
        return rates

    def measured(self, point: np.ndarray) -> tuple[float, float]:
        ((size, error),) = self._rates(point[None], self._options)
        return float(size), float(error)
