"""The progress bar of a long call."""

import functools
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from ..._runtime import devices

_DELAY_SECONDS = 2  # Shorter work shows no bar.
_TICK_SECONDS = 0.5
_Step = TypeVar("_Step")


@functools.cache
def _bar_class() -> Any:
    """tqdm without its monitor thread, and without its lock between processes, which would fix their start method."""
    from tqdm import tqdm

    return type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})


class Bar:
    """By default it shows in a terminal or a notebook."""

    def __init__(self, jobs: int, wanted: bool | None = None, chosen: devices.Devices | None = None) -> None:
        if wanted is None:
            wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._bar = None
        if wanted and (chosen is None or devices.is_first_process(chosen)):
            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = _bar_class()(total=jobs, delay=_DELAY_SECONDS, leave=False, bar_format=layout, miniters=0)

    @property
    def is_wanted(self) -> bool:
        return self._bar is not None

    def show(self, curve: str, jobs_done: float) -> None:
        if self._bar is not None:
            self._bar.set_description_str(curve, refresh=False)
            self._bar.update(max(jobs_done - self._bar.n, 0))

    def skip_to(self, jobs_done: float) -> None:
        """Work from a checkpoint took no time, so it must not count in the estimate of the time left."""
        if self._bar is not None:
            skipped = max(jobs_done - self._bar.n, 0)
            self._bar.n += skipped
            self._bar.last_print_n += skipped
            self._bar.initial += skipped

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def each_of(steps: Sequence[_Step], names: Sequence[str]) -> Iterator[_Step]:
    """The steps in turn, under a bar. They cannot report from within, so a thread keeps its clock going."""
    bar = Bar(len(steps)) if steps else Bar(0, wanted=False)
    finished = threading.Event()
    done = 0

    def tick() -> None:
        while not finished.wait(_TICK_SECONDS):
            bar.show(names[done], done)
        bar.close()

    if not bar.is_wanted:
        yield from steps
        return
    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        for done, step in enumerate(steps):  # noqa: B007  (The thread reads it.)
            yield step
    finally:
        finished.set()
        clock.join()
