"""`ivjax check`: rows as they arrive, until the time is up."""

import atexit
import csv
import io
import os
import platform
import queue
import shutil
import sys
import threading
import time
from pathlib import Path

import jax

from .._report import files
from .._runtime import devices
from .answers import Target, Workload
from .measure import Row, describe, measure

_OUT_OF_TIME = 3  # An exit status. A workload that hangs must not look like one that passed.
_HEADINGS = (
    "agrees",
    "errors off",
    "first s",
    "warm s",
    "host first",
    "host warm",
    "speed-up",
    "programs",
    "GB",
    "repeats",
)


def _line(name: str, cells: tuple, note: str, width: int) -> str:
    shown = (
        ("yes" if cell else "NO") if isinstance(cell, bool) else f"{cell:.2f}" if isinstance(cell, float) else str(cell)
        for cell in cells
    )
    aligned = (cell.rjust(max(len(heading), 5)) for cell, heading in zip(shown, _HEADINGS, strict=True))
    return "  ".join([name.ljust(width), *aligned, note]).rstrip()


def _save(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([Row._fields, *rows])
    files.write_atomically(path, text.getvalue().encode())


def _leave_at_once(worker: threading.Thread, status: int) -> None:
    """Nothing can interrupt XLA, and it may crash if Python shuts down around it."""
    if worker.is_alive():
        sys.stdout.flush()
        os._exit(status)


def run(chosen: dict[str, Workload], on: Target, minutes: float, out: Path | None) -> int:
    """The exit status."""
    deadline = time.monotonic() + 60 * minutes
    arrived: queue.SimpleQueue[Row] = queue.SimpleQueue()
    stop = threading.Event()

    def work() -> None:
        for name, workload in chosen.items():
            if not stop.is_set():
                arrived.put(measure(name, workload, on))

    print(f"Checking {describe(on)}, with JAX {jax.__version__} on Python {platform.python_version()}.")
    if on.devices[0].platform == "cpu" and shutil.which("nvidia-smi"):
        print("This machine may have a GPU that JAX is not using: install ivjax[cuda], and unset JAX_PLATFORMS.")
    width = max(map(len, chosen))
    print(_line("", _HEADINGS, "", width), flush=True)
    out = out if devices.is_first_process(on.devices) else None
    rows: list[Row] = []
    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    status = 130  # If it is interrupted.
    try:
        while len(rows) < len(chosen):
            if out:
                _save(out, rows)
            try:
                rows.append(row := arrived.get(timeout=max(deadline - time.monotonic(), 0)))
            except queue.Empty:
                break
            print(_line(row.workload, row[2:-1], row.note, width), flush=True)
        if out:
            _save(out, rows)
        status = 1 if not all(row.agrees for row in rows) else 0 if len(rows) == len(chosen) else _OUT_OF_TIME
    finally:
        stop.set()
        atexit.register(_leave_at_once, worker, status)
    print(f"{sum(row.agrees for row in rows)} of the {len(rows)} workloads that ran agree.")
    if left := list(chosen)[len(rows) :]:
        print(f"Not checked within --minutes {minutes:g}: {'; '.join(left)}.")
    return status
