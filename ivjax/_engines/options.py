"""The options that every power calculation takes, and the choice of engine."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._model.design import Cells
from .._numerics import checks
from .._regions.rules import InvariantRule, VectorRule
from .._runtime import devices
from . import calibrated_qmc, qmc, vector_simulation
from .calibrated_qmc import CalibratedQmcJob
from .counting import BLOCK
from .exact import quadrature_job
from .qmc import Budget, InvariantQmcJob
from .running.jobs import Backup, Job
from .running.tolerance import UntilPrecise
from .simulation import DEFAULT_DRAWS, SimulationJob
from .vector_qmc import VectorQmcJob
from .vector_simulation import DEFAULT_CALIBRATED_DRAWS, VectorSimulationJob

MAX_DRAWS = 10**12
MIN_ALPHA = 1e-8


@dataclasses.dataclass(frozen=True)
class Options:
    alpha: float
    method: str
    draws: int | None
    seed: int
    dtype: np.dtype
    devices: devices.Devices
    tolerance: float | None = None

    def reseeded(self, offset: int) -> "Options":
        return dataclasses.replace(self, seed=(self.seed + offset) % 2**32)

    def simulates(self, name: str, has_quadrature: bool) -> bool:
        if self.method == "quadrature" and not has_quadrature:
            raise ValueError(
                f"method='quadrature' does not apply to {name} here: it needs an invariant test, one regressor and "
                "a sigma that is a Kronecker product; use method='auto', 'qmc' or 'simulation'"
            )
        return self.method in ("simulation", "qmc") or not has_quadrature

    @property
    def _budget(self) -> Budget:
        return Budget(self.draws, self.tolerance)

    def _plain_draws(self, default: int) -> int:
        return self.draws or (default if self.tolerance is None else self._budget.worst_case)

    def _staged(self, job: Job, draws_per_unit: int, first_stage: int) -> Job:
        return job if self.tolerance is None else UntilPrecise(job, self.tolerance, draws_per_unit, first_stage)

    def invariant_job(
        self, name: str, rule: InvariantRule, m: np.ndarray, t: np.ndarray, floor: np.ndarray | None = None
    ) -> Job:
        if not self.simulates(name, rule.has_quadrature(self.alpha)):
            job = quadrature_job(name, rule, self.alpha, m, t, floor)
            if rule.tentative and self.method == "auto":
                job.backup = Backup(
                    dataclasses.replace(self, method="qmc").invariant_job(name, rule, m, t), rule.accuracy
                )
            return job
        if self.method == "simulation":
            draws = self._plain_draws(DEFAULT_DRAWS)
            return self._staged(SimulationJob((name,), rule, self.alpha, m, t, draws, self.seed, self.dtype), BLOCK, 1)
        nets = InvariantQmcJob(name, rule, self.alpha, m, t, self._budget, self.seed, self.dtype)
        return self._staged(nets, nets.block, qmc.FEWEST_BLOCKS)

    def calibrated_job(self, rules: Mapping[str, VectorRule], cells: Cells) -> Job:
        self.simulates(next(iter(rules)), False)
        job = CalibratedQmcJob(rules, self.alpha, cells.mean_matrices(), self._budget, self.seed, self.dtype)
        return self._staged(job, job.block, calibrated_qmc.FEWEST_BLOCKS)

    def job(self, name: str, rule: InvariantRule | VectorRule, cells: Cells) -> Job:
        if isinstance(rule, InvariantRule):
            return self.invariant_job(name, rule, cells.m, cells.t)
        self.simulates(name, False)
        if self.method == "simulation":
            draws = self._plain_draws(DEFAULT_CALIBRATED_DRAWS if rule.calibrated else DEFAULT_DRAWS)
            job = VectorSimulationJob((name,), rule, self.alpha, cells.mean_matrices(), draws, self.seed, self.dtype)
            return self._staged(job, 1, 64) if rule.calibrated else self._staged(job, vector_simulation.BLOCK, 4)
        if rule.calibrated:
            return self.calibrated_job({name: rule}, cells)
        nets = VectorQmcJob(name, rule, self.alpha, cells.mean_matrices(), self._budget, self.seed, self.dtype)
        return self._staged(nets, nets.block, qmc.FEWEST_BLOCKS)


def level(alpha: Any) -> float:
    alpha = checks.probability("alpha", alpha)
    if not MIN_ALPHA <= alpha <= 0.999:
        raise ValueError(f"alpha={alpha:g}; power is computed for alpha from {MIN_ALPHA:g} to 0.999")
    return alpha


def _dtype(dtype: Any, chosen: devices.Devices) -> np.dtype:
    if dtype is None:
        return devices.default_dtype(chosen)
    try:
        found = np.dtype(dtype)
    except TypeError:
        found = np.dtype(object)
    if found not in (np.float32, np.float64):
        raise ValueError(f"dtype={dtype!r}; choose 'float32' or 'float64'")
    if found == np.float64 and not devices.has_float64(chosen):
        raise ValueError(f"dtype='float64', but {chosen[0].platform} devices have no float64; use 'float32'")
    return found


def checked(
    alpha: Any,
    method: Any = "auto",
    draws: Any = None,
    seed: Any = 0,
    dtype: Any = None,
    chosen: Any = None,
    tolerance: Any = None,
) -> Options:
    alpha, method = level(alpha), checks.choice("method", method, ("auto", "quadrature", "qmc", "simulation"))
    draws = None if draws is None else checks.whole_number("draws", draws, 1, MAX_DRAWS)
    seed, chosen = checks.whole_number("seed", seed, 0, 2**32 - 1), devices.choose(chosen)
    tolerance = None if tolerance is None else checks.between("tolerance", tolerance, 1e-8, 1)
    return Options(alpha, method, draws, seed, _dtype(dtype, chosen), chosen, tolerance)
