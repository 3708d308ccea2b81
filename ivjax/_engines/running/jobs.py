"""A computation as a sum over numbered units, which is all that progress and checkpoints need of it."""

import contextlib
import dataclasses
import time
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..._numerics.errors import ConvergenceError, ConvergenceWarning
from ..._regions.rules import InvariantRule
from ..._runtime import devices
from ..._runtime.warning import warn
from .checkpoint import Checkpoint, Progress
from .progress import Bar

_SAVE_SECONDS = 1.0


class Job:
    """Computes one or more curves. Set-up that takes time belongs in its steps, after every check has passed."""

    curves: tuple[str, ...]
    method: str
    draws: int | None
    units: int
    residual: np.ndarray | None = None  # After `finish`, for each curve: by how much its conditions were missed.
    remarks: Mapping[str, dict[str, Any]] = {}  # After `finish`: what to add to each curve's settings.
    backup: "Job | None" = None  # It takes over from an `ExactJob` that misses its accuracy.

    @property
    def chunk(self) -> int:
        """Units between chances to report and to save."""
        raise NotImplementedError

    def compiling_meanwhile(self) -> contextlib.AbstractContextManager[None]:
        """Entered while the job before this one runs, for a job whose program is slow to compile."""
        return contextlib.nullcontext()

    def run(self, start: int, stop: int) -> np.ndarray:
        """The contribution of these units to the total."""
        raise NotImplementedError

    def advance(self, start: int, stop: int, total: np.ndarray) -> np.ndarray:
        return total + self.run(start, stop)

    def goal(self, done: int, total: np.ndarray) -> int:
        """The number of units at which to look again; `done` itself if the job is finished."""
        return self.units

    def share_done(self, done: int) -> float:
        return done / self.units

    def least_error(self, total: np.ndarray) -> np.ndarray | float:
        """The part of each error that more draws would leave."""
        return 0.0

    def retire(self, total: np.ndarray, settled: np.ndarray) -> np.ndarray:
        """Note in the total which curves and cells need no more draws, if the job can spare them."""
        return total

    def finish(self, total: np.ndarray) -> np.ndarray:
        """Power and error from the total, as an array of 2 x curves x cells."""
        raise NotImplementedError

    def result(self) -> np.ndarray:
        """Run it now, as a step of some larger piece of work."""
        return execute([self], devices.current(), progress=False)[0][1]


@dataclasses.dataclass
class ExactJob(Job):
    """A job by quadrature. A unit is a cell, and the total is the result."""

    curves: tuple[str, ...]
    rule: InvariantRule
    alpha: float
    m: np.ndarray
    t: np.ndarray

    method = "quadrature"
    draws = None
    accuracy: ClassVar[float]  # An error above this is warned of, unless a backup takes over.

    def __post_init__(self) -> None:
        self.units = len(self.m)

    def finish(self, total: np.ndarray) -> np.ndarray:
        if self.backup is None and (unsettled := ~(total[1] <= self.accuracy)).any():
            warn(
                f"quadrature for {self.curves[0]} did not reach {self.accuracy:g} in {unsettled.sum()} cells; the "
                f"error column shows what it reached (up to {total[1].max():.1g})",
                ConvergenceWarning,
            )
        return total


@dataclasses.dataclass
class _Runner:
    _jobs: int
    _bar: Bar
    _checkpoint: Checkpoint | None
    _state: dict[int, Progress]
    _last_save: float = dataclasses.field(default_factory=time.monotonic)

    def _complete(self, job: Job, index: int) -> np.ndarray:
        done, total = self._state.get(index, (0, np.zeros((), np.int64)))
        if done:
            self._bar.skip_to(index % self._jobs + job.share_done(done))
        while done < (goal := job.goal(done, total)):
            stop = min(done + job.chunk, goal)
            self._state[index] = done, total = Progress(stop, job.advance(done, stop, total))
            self._bar.show(job.curves[0].removesuffix(" lower"), index % self._jobs + job.share_done(done))
            if self._checkpoint and time.monotonic() - self._last_save > _SAVE_SECONDS:
                self._checkpoint.save(self._state, last=False)
                self._last_save = time.monotonic()
        return job.finish(total)

    def __call__(self, job: Job, index: int) -> tuple[Job, np.ndarray]:
        if job.backup is None or not isinstance(job, ExactJob):
            return job, self._complete(job, index)
        with contextlib.suppress(ConvergenceError):
            result = self._complete(job, index)
            if result[1].max() <= job.accuracy:
                return job, result
        message = f"quadrature for {job.curves[0]} did not converge, so its power falls back to method='qmc'"
        warn(message, ConvergenceWarning)
        return job.backup, self._complete(job.backup, self._jobs + index)


def execute(
    jobs: list[Job], chosen: devices.Devices, progress: bool | None, checkpoint: Checkpoint | None = None
) -> list[tuple[Job, np.ndarray]]:
    """Each job's result, with the job that gave it."""
    state = checkpoint.progress([job.curves for job in jobs]) if checkpoint else {}
    with contextlib.closing(Bar(len(jobs), progress, chosen)) as bar, devices.using(chosen):
        try:
            run = _Runner(len(jobs), bar, checkpoint, state)
            results = []
            for index, job in enumerate(jobs):
                with jobs[index + 1].compiling_meanwhile() if index + 1 < len(jobs) else contextlib.nullcontext():
                    results.append(run(job, index))
            return results
        finally:
            if checkpoint:
                checkpoint.save(state, last=True)
