"""A computation as a sum over numbered units, which is all that progress and checkpoints need of it."""

import sys
import time
from typing import Any

import numpy as np

from .._numerics import devices
from .checkpoint import Checkpoint, Progress

_SAVE_SECONDS = 1.0


class Job:
    """Computes one or more curves. Set-up that takes time belongs in `run`, after every check has passed."""

    curves: tuple[str, ...]
    method: str
    draws: int | None
    units: int

    @property
    def chunk(self) -> int:
        """Units between chances to report and to save."""
        raise NotImplementedError

    def run(self, start: int, stop: int) -> np.ndarray:
        """The contribution of these units to the total."""
        raise NotImplementedError

    def finish(self, total: np.ndarray) -> np.ndarray:
        """Power and error from the total, as an array of 2 x curves x cells."""
        raise NotImplementedError

    def result(self) -> np.ndarray:
        """Run it now, as a step of some larger piece of work."""
        return execute([self], devices.current(), progress=False)[0]


def _bar(jobs: int, progress: bool | None, chosen: devices.Devices) -> Any:
    from tqdm import tqdm

    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(
        total=jobs,
        delay=2,
        leave=False,
        bar_format=layout,
        disable=not (progress and devices.is_first_process(chosen)),
    )


def execute(
    jobs: list[Job], chosen: devices.Devices, progress: bool | None, checkpoint: Checkpoint | None = None
) -> list[np.ndarray]:
    state = checkpoint.load() if checkpoint else {}
    results, last_save = [], time.monotonic()
    with _bar(len(jobs), progress, chosen) as bar, devices.using(chosen):
        try:
            for index, job in enumerate(jobs):
                done, total = state.get(index, (0, np.zeros((), np.int64)))
                bar.set_description_str(job.curves[0].removesuffix(" lower"), refresh=False)
                while done < job.units:
                    stop = min(done + job.chunk, job.units)
                    state[index] = done, total = Progress(stop, total + job.run(done, stop))
                    bar.update(index + done / job.units - bar.n)
                    if checkpoint and time.monotonic() - last_save > _SAVE_SECONDS:
                        checkpoint.save(state, last=False)
                        last_save = time.monotonic()
                results.append(job.finish(total))
        finally:
            if checkpoint:
                checkpoint.save(state, last=True)
    return results
