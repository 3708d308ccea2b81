"""The options that every power calculation takes, and the choice of engine."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._model.cells import Cells
from .._numerics import checks
from .._regions.any_shape.rules import AnyShapeRule
from .._regions.any_shape.shape import Shape
from .._regions.convex.rules import ConvexRule
from .._regions.quartic.rules import QuarticRule
from .._regions.rules import InvariantRule, VectorRule
from .._runtime import devices
from .._runtime.warning import warn
from . import calibrated_qmc, qmc, vector_simulation
from .counting import BLOCK
from .quadrature import QuadratureJob
from .running.checkpoint import Checkpoint
from .running.jobs import Job
from .running.tolerance import UntilPrecise
from .shapes import ShapeJob
from .simulation import DEFAULT_DRAWS, SimulationJob
from .vector_qmc import VectorQmcJob
from .vector_simulation import DEFAULT_CALIBRATED_DRAWS, VectorSimulationJob

MAX_DRAWS = 10**12
MIN_ALPHA = 1e-8


@dataclasses.dataclass(frozen=True)
class Options(qmc.Sampling):
    method: str
    devices: devices.Devices

    def reseeded(self, offset: int) -> "Options":
        return dataclasses.replace(self, seed=(self.seed + offset) % 2**32)

    def plain_draws(self, default: int) -> int:
        return self.draws or (default if self.tolerance is None else self.worst_case)

    def within_event(self, has_event: bool) -> "Options":
        """Only the draws within an event count, so a tolerance may need that many times more."""
        if not has_event or self.tolerance is None or self.draws is not None:
            return self
        return dataclasses.replace(self, draws=min(round(self.worst_case / vector_simulation.RAREST_EVENT), MAX_DRAWS))

    def staged(self, job: Job, draws_per_unit: int, first_stage: int) -> Job:
        return job if self.tolerance is None else UntilPrecise(job, self.tolerance, draws_per_unit, first_stage)

    def invariant_job(
        self, name: str, rule: InvariantRule, m: np.ndarray, t: np.ndarray, floor: np.ndarray | None = None
    ) -> Job:
        task = (name,), rule, self.alpha, m, t
        is_lopsided = isinstance(rule, ConvexRule) and not rule.holds_origin(self.alpha)
        if self.method == "simulation":
            return self.staged(SimulationJob(*task, self.plain_draws(DEFAULT_DRAWS), self.seed, self.dtype), BLOCK, 1)
        if self.method == "qmc":
            nets = qmc.InvariantQmcJob(name, rule, m, t, self)
            return self.staged(nets, nets.block, qmc.FEWEST_BLOCKS)
        if isinstance(rule, QuarticRule):
            return ShapeJob(*task, rule)
        if not isinstance(rule, AnyShapeRule):
            return ShapeJob(*task, Shape(rule.statistic, "upper")) if is_lopsided else QuadratureJob(*task, floor)
        job = ShapeJob(*task, rule.shape())
        if rule.tentative and self.method == "auto":
            job.backup = dataclasses.replace(self, method="qmc").invariant_job(name, rule, m, t)
        return job

    def _refuse_quadrature(self, name: str) -> None:
        if self.method == "quadrature":
            raise ValueError(
                f"method='quadrature' does not apply to {name} here: it needs an invariant test, one regressor and "
                "a sigma that is a Kronecker product; use method='auto', 'qmc' or 'simulation'"
            )

    def calibrated_job(self, rules: Mapping[str, VectorRule], cells: Cells) -> Job:
        self._refuse_quadrature(next(iter(rules)))
        job = calibrated_qmc.CalibratedQmcJob(rules, cells.mean_matrices(), self)
        return self.staged(job, job.block, calibrated_qmc.FEWEST_BLOCKS)

    def job(self, name: str, rule: InvariantRule | VectorRule, cells: Cells) -> Job:
        if isinstance(rule, InvariantRule):
            return self.invariant_job(name, rule, cells.m, cells.t)
        self._refuse_quadrature(name)
        if self.method == "simulation":
            usual = DEFAULT_CALIBRATED_DRAWS if rule.calibrated else DEFAULT_DRAWS
            draws = self.within_event(rule.has_event).plain_draws(usual)
            job = VectorSimulationJob((name,), rule, self.alpha, cells.mean_matrices(), draws, self.seed, self.dtype)
            return self.staged(job, 1, 64) if rule.calibrated else self.staged(job, vector_simulation.BLOCK, 4)
        if rule.calibrated:
            return self.calibrated_job({name: rule}, cells)
        return self.vector_job(name, rule, cells.mean_matrices())

    def vector_job(self, name: str, rule: VectorRule, means: np.ndarray) -> Job:
        """By qmc, for a rule that needs no calibration."""
        own = self.within_event(rule.has_event)
        if (usual := rule.usual_precision) and self.draws is None and self.tolerance is None:
            own = dataclasses.replace(self, tolerance=usual.tolerance, draws=usual.most_draws)
        nets = VectorQmcJob(name, rule, means, own)
        return own.staged(nets, nets.block, qmc.FEWEST_BLOCKS)


def level(alpha: Any) -> float:
    alpha = checks.probability("alpha", alpha)
    if not MIN_ALPHA <= alpha <= 0.999:
        raise ValueError(f"alpha={alpha:g}; power is computed for alpha from {MIN_ALPHA:g} to 0.999")
    return alpha


def _saved_dtype(saved: Checkpoint, chosen: devices.Devices) -> np.dtype:
    """A run may resume on another kind of device, which has another default."""
    if saved.dtype is None:
        return devices.default_dtype(chosen)
    if saved.dtype == np.float64 and not devices.has_float64(chosen) and set(saved.methods) != {"quadrature"}:
        raise saved.refusal(f"holds float64 draws, which {chosen[0].platform} devices cannot continue")
    return saved.dtype


def _dtype(dtype: Any, chosen: devices.Devices, checkpoint: Any) -> np.dtype:
    if dtype is None:
        return (
            devices.default_dtype(chosen)
            if checkpoint is None
            else _saved_dtype(Checkpoint(checkpoint, chosen), chosen)
        )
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
    checkpoint: Any = None,
) -> Options:
    alpha = level(alpha)
    method = checks.choice("method", method, ("auto", "quadrature", "qmc", "simulation"))
    draws = None if draws is None else checks.whole_number("draws", draws, 1, MAX_DRAWS)
    seed = checks.whole_number("seed", seed, 0, 2**32 - 1)
    if method == "quadrature" and draws is not None:
        warn("draws is ignored, since method='quadrature' takes none")
    chosen = devices.choose(chosen)
    tolerance = None if tolerance is None else checks.between("tolerance", tolerance, 1e-8, 1)
    return Options(alpha, draws, tolerance, seed, _dtype(dtype, chosen, checkpoint), method, chosen)


def in_float64(alpha: Any, chosen: devices.Choice, **options: Any) -> Options:
    """For work that needs it. By default that runs on every device if they have it, and otherwise on the host."""
    if chosen is None and not devices.has_float64(devices.choose(None)):
        chosen = devices.host()
    if not devices.has_float64(found := devices.choose(chosen)):
        raise ValueError(f"devices={chosen!r}, but this needs float64, which {found[0].platform} devices lack; omit it")
    return checked(alpha, dtype="float64", chosen=chosen, **options)
