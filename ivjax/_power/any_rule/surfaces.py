"""Null rejection rates at any cells, for the search: a rule's by qmc, and a named test's by its usual engine."""

import dataclasses

import numpy as np

from ..._engines.options import Options
from ..._engines.qmc import FEWEST_BLOCKS
from ..._engines.vector_qmc import LONGEST_NET, VectorQmcJob
from ..._engines.vector_simulation import rare_event
from ..._model.cells import native_cells
from ..._model.design import Design, cells_of
from ..._model.setting import Setting
from ..._procedures.base import Test
from ..._runtime import devices
from ..plan import Plan
from .draw import Reading
from .known_covariance import AsItStands, Model, require_fields
from .worst_case import LARGEST_LAM, LEAST_COSINE, Surface

_DRAWS_BY_EFFORT = (2**12, 2**15)  # In one net. With one instrument they leave about 7e-4 and 1.5e-4.
_MORE_FOR_AN_EVENT = 16
_FEWEST_EVENTS = 20
# Up to which quadrature's accuracy is tested.
_LARGEST_R2 = 1e4
_LARGEST_NAMED_RHO = 0.9999


class RuleSurface(Surface):
    def __init__(self, name: str, reading: Reading, k: int, options: Options) -> None:
        self._name = name
        self._function = reading.at(k)
        self._has_event = reading.has_event
        self._k = k
        self._options = options
        self._draws: int | None = None  # That the tolerance takes.
        self.resolution = 0.0
        require_fields(self._function, k)

    def _rule_and_means(self, lam: np.ndarray, rho: np.ndarray) -> tuple[AsItStands, np.ndarray]:
        """Under the null, R is [S, rho S + sqrt(1 - rho^2) T]."""
        cosine = np.maximum(np.sqrt(1 - rho**2), LEAST_COSINE)
        one, zero = np.ones_like(rho), np.zeros_like(rho)
        to_r, omega = np.moveaxis(np.array([[[one, zero], [rho, cosine]], [[one, rho], [rho, one]]]), -1, 1)
        means = np.zeros((len(lam), self._k, 2))
        means[:, 0, 1] = np.sqrt(np.minimum(lam, LARGEST_LAM)) / cosine
        models = Model(to_r, omega, zero)
        return AsItStands(self._function, Setting(self._k), self._has_event, models), means

    def _measured(self, lam: float, rho: float, options: Options) -> tuple[float, float, int]:
        rule, means = self._rule_and_means(np.array([lam]), np.array([rho]))
        with devices.using(options.devices):
            job = options.vector_job(self._name, rule, means)
            size, error = job.result().ravel()
        return float(size), float(error), job.draws or 0

    def measured(self, lam: float, rho: float) -> tuple[float, float]:
        return self._measured(lam, rho, self._options)[:2]

    def rough(self, lam: np.ndarray, rho: np.ndarray, effort: int) -> np.ndarray:
        options = self._options.reseeded(2**31)
        if effort < 2:
            draws = _DRAWS_BY_EFFORT[effort] * (_MORE_FOR_AN_EVENT if self._has_event else 1)
        else:
            if self._draws is None:
                pilots = [self._measured(*cell, options) for cell in zip(lam, rho, strict=True)]
                _, self.resolution, self._draws = max(pilots)
            draws = self._draws // 2  # In longer nets, half as many are as precise.
        block = min(draws, LONGEST_NET)
        rule, means = self._rule_and_means(lam, rho)
        job = VectorQmcJob(
            self._name, rule, means, dataclasses.replace(options, draws=FEWEST_BLOCKS * block, tolerance=None)
        )
        with devices.using(options.devices):
            found = job.estimates(np.arange(-(-draws // block)), np.ones(len(lam), bool))
        rate, chance = (part.mean(axis=(0, 1)) for part in np.broadcast_arrays(found.rate, found.weight))
        if (rare := chance * draws < _FEWEST_EVENTS).any():
            raise rare_event(self._name, f"at lam={lam[rare][0]:.3g} and rho={rho[rare][0]:.3g}", "narrow lam=")
        return rate / chance


class TestSurface(Surface):
    """Under the null, a test knows only the correlation that a null value implies. So one omega serves every cell."""

    resolution = 1e-6

    def __init__(self, test: Test, k: int, options: Options) -> None:
        self._test = test
        self._setting = cells_of(Design.native(k, 1, 0)).setting
        self._options = options

    def _rates(self, lam: np.ndarray, rho: np.ndarray, options: Options) -> np.ndarray:
        rho = np.clip(rho, -_LARGEST_NAMED_RHO, _LARGEST_NAMED_RHO)
        null = -rho / np.sqrt(1 - rho**2)
        cells = native_cells(self._setting, np.minimum(lam, _LARGEST_R2 * (1 - rho**2)), null, null)
        frame = Plan(Design(cells), options, tests=[self._test]).run(False, None).to_frame()
        return frame[["power", "error"]].to_numpy()

    def rough(self, lam: np.ndarray, rho: np.ndarray, effort: int) -> np.ndarray:
        rates, errors = self._rates(lam, rho, self._options.reseeded(2**31)).T
        self.resolution = max(TestSurface.resolution, 4 * errors.max())
        return rates

    def measured(self, lam: float, rho: float) -> tuple[float, float]:
        ((size, error),) = self._rates(np.array([lam]), np.array([rho]), self._options)
        return float(size), float(error)
