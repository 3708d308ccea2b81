"""The options that every power calculation takes, and the choice of engine."""

import dataclasses
from typing import Any

import numpy as np

from .._model.design import Cells
from .._numerics import checks, devices
from .._regions.rules import InvariantRule, VectorRule
from .jobs import Job
from .quadrature import QuadratureJob
from .simulation import DEFAULT_DRAWS, SimulationJob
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

    def simulates(self, name: str, has_quadrature: bool) -> bool:
        if self.method == "quadrature" and not has_quadrature:
            raise ValueError(
                f"method='quadrature' does not apply to {name} here: it needs an invariant test whose acceptance "
                "region is convex and holds the origin; use method='simulation' or 'auto'"
            )
        return self.method == "simulation" or not has_quadrature

    def invariant_job(self, name: str, rule: InvariantRule, m: np.ndarray, t: np.ndarray, floor: Any = None) -> Job:
        if not self.simulates(name, rule.has_quadrature(self.alpha)):
            return QuadratureJob((name,), rule, self.alpha, m, t, floor)
        return SimulationJob((name,), rule, self.alpha, m, t, self.draws or DEFAULT_DRAWS, self.seed, self.dtype)

    def job(self, name: str, rule: InvariantRule | VectorRule, cells: Cells) -> Job:
        if isinstance(rule, InvariantRule):
            return self.invariant_job(name, rule, cells.m, cells.t)
        self.simulates(name, False)
        draws = self.draws or (DEFAULT_CALIBRATED_DRAWS if rule.calibrated else DEFAULT_DRAWS)
        return VectorSimulationJob((name,), rule, self.alpha, cells.mean_matrices(), draws, self.seed, self.dtype)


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
    alpha: Any, method: Any = "auto", draws: Any = None, seed: Any = 0, dtype: Any = None, chosen: Any = None
) -> Options:
    alpha, method = level(alpha), checks.choice("method", method, ("auto", "quadrature", "simulation"))
    draws = None if draws is None else checks.whole_number("draws", draws, 1, MAX_DRAWS)
    seed, chosen = checks.whole_number("seed", seed, 0, 2**32 - 1), devices.choose(chosen)
    return Options(alpha, method, draws, seed, _dtype(dtype, chosen), chosen)
