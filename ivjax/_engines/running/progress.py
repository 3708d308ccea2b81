"""The progress bar of a long call."""

import functools
import sys
import threading
from typing import Any

from ..._runtime import devices

_DELAY_SECONDS = 2  # Shorter work shows no bar.


@functools.cache
def _bar_class() -> Any:
    """tqdm without its monitor thread, and without its lock between processes, which would fix their start method."""
    from tqdm import tqdm

    return type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})


class Bar:
    """By default it shows in a terminal or a notebook."""

    def __init__(self, jobs: int, wanted: bool | None, chosen: devices.Devices) -> None:
        if wanted is None:
            wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._bar = None
        if wanted and devices.is_first_process(chosen):
            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = _bar_class()(total=jobs, delay=_DELAY_SECONDS, leave=False, bar_format=layout, miniters=0)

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
