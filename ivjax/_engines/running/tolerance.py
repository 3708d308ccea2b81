"""Drawing until every error is below a tolerance.

Errors are examined only after fixed numbers of units, so where a run stops does not depend on its devices or pauses.
"""

import contextlib
import copy
import math

import numpy as np

from ..._numerics.errors import ConvergenceWarning
from ..._runtime.warning import warn
from .jobs import Job

_GROWTH = 1.2  # From one stage to the next. At most a fifth of the draws are wasted, and the looks stay few.
# Part of an error may be a floor that no draws lower. Once that is this share of the tolerance, meeting the tolerance
# would take at least 25 times the usual draws. The run then settles for an error within this multiple of the floor.
_UNREACHABLE_SHARE = 0.98
_NEAR_FLOOR = 1.1


class UntilPrecise(Job):
    """Runs a job, whose own length is the most allowed, in stages."""

    def __init__(self, job: Job, tolerance: float, draws_per_unit: int, first_stage: int) -> None:
        self.curves = job.curves
        self.method = job.method
        self.draws = job.draws
        self.units = job.units
        self._job = job
        self._tolerance = tolerance
        self._draws_per_unit = draws_per_unit
        self._stages = [min(first_stage, job.units)]
        while self._stages[-1] < job.units:
            self._stages.append(min(math.ceil(_GROWTH * self._stages[-1]), job.units))
        self._done = 0
        self._expected = float(job.units)  # Units, for the progress bar.

    @property
    def chunk(self) -> int:
        return self._job.chunk

    def compiling_meanwhile(self) -> contextlib.AbstractContextManager[None]:
        return self._job.compiling_meanwhile()

    def _stopped(self, done: int) -> Job:
        """The job as if it had been asked for only these units."""
        stopped = copy.copy(self._job)
        stopped.draws = min(done * self._draws_per_unit, self._job.draws or 0)
        return stopped

    def _settled(self, done: int, total: np.ndarray) -> np.ndarray:
        """By curve and cell: whether the error is small enough, or as small as draws can make it."""
        error = self._stopped(done).finish(total)[1]
        self._expected = min(done * (error.max() / self._tolerance) ** 2, self.units)
        floor = self._job.least_error(total)
        return error < np.where(floor < _UNREACHABLE_SHARE * self._tolerance, self._tolerance, _NEAR_FLOOR * floor)

    def goal(self, done: int, total: np.ndarray) -> int:
        self._done = done
        if done in self._stages and self._settled(done, total).all():
            return done
        return next((stage for stage in self._stages if stage > done), done)

    def share_done(self, done: int) -> float:
        return min(done / max(self._expected, 1), 1)

    def advance(self, start: int, stop: int, total: np.ndarray) -> np.ndarray:
        total = self._job.advance(start, stop, total)
        if stop in self._stages:
            total = self._job.retire(total, self._settled(stop, total))
        return total

    def finish(self, total: np.ndarray) -> np.ndarray:
        stopped = self._stopped(self._done)
        result = stopped.finish(total)
        self.draws = stopped.draws
        self.residual = stopped.residual
        self.remarks = stopped.remarks
        return result


def warn_if_missed(name: str, error: np.ndarray, tolerance: float, draws: int | None) -> None:
    if missed := int(np.sum(error >= tolerance)):
        cause = (
            "quadrature goes no further"
            if draws is None
            else f"it stopped after {draws:,} draws, at the limit of draws= or of its solver"
        )
        message = f"the error of {name} is above tolerance={tolerance:g} in {missed} cells (up to {error.max():.2g})"
        warn(f"{message}; {cause}", ConvergenceWarning)
