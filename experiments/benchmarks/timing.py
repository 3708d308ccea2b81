"""Measuring time and memory."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import baselines
import jax
import numpy as np
from common import paper_grid

from ivjax._runtime import compiler, programs

K, GRID = 5, paper_grid(5)
CELLS = [
    (r * np.sin(theta), r * np.cos(theta)) for r, theta in ((1.5, 0.3), (3, 1.2), (4.2, 0.6), (8.5, 0.15), (6, 0.9))
]


class Result(NamedTuple):
    task: str
    ours: str
    first_call: str
    against: str
    ratio: float
    target: float
    at_most: bool = False

    @property
    def met(self) -> bool:
        return self.ratio <= self.target if self.at_most else self.ratio >= self.target


def seconds(function: Callable, repeats: int = 1) -> float:
    """The median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def show(duration: float) -> str:
    return (
        f"{duration:,.0f} s"
        if duration >= 100
        else f"{duration:.3g} s"
        if duration >= 0.1
        else f"{1000 * duration:.3g} ms"
    )


def speed(
    task: str, ours: Callable, against: str, theirs: float, target: float, repeats: int = 3, per: int = 1
) -> Result:
    first, warm = seconds(ours), seconds(ours, repeats) / per
    return Result(task, show(warm), show(first), f"{against}: {show(theirs)}", theirs / warm, target)


def beside(task: str, ours: Callable, name: str, theirs: Callable, target: float, repeats: int) -> Result:
    """Our warm time over that of another call of ivjax."""
    first, _ = seconds(ours), seconds(theirs)
    warm, other = seconds(ours, repeats), seconds(theirs, repeats)
    return Result(task, show(warm), show(first), f"{name}: {show(other)}", warm / other, target, True)


def programs_compiled(work: Callable) -> int:
    """By XLA, or read from its cache."""
    seen: list[str] = []

    def listener(event: str, duration: float, **_: object) -> None:
        seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    work()
    jax.monitoring.unregister_event_duration_listener(listener)
    return seen.count("/jax/core/compile/backend_compile_duration")


def per_cell(method: Callable, draws: int, cells: list = CELLS) -> float:
    base = baselines.noise(K, draws)
    return seconds(lambda: [method(K, m, t, base) for m, t in cells]) / len(cells)


def outside_programs(work: Callable) -> Result:
    """The share of a warm call's time that no accelerator could save.

    Programs are awaited one at a time, so the host's work counts in full even where it would overlap a program's.
    """
    real, inside = programs.kept, []

    def timed(*which: object) -> Callable:
        def run(*arguments: object) -> object:
            start = time.perf_counter()
            result = jax.block_until_ready(real(*which)(*arguments))
            inside.append(time.perf_counter() - start)
            return result

        return run

    with (
        mock.patch.object(programs, "kept", timed),
        mock.patch.object(compiler, "runs_side_by_side", return_value=False),
    ):
        whole = seconds(work)
    host = whole - sum(inside)
    return Result(
        "Its time outside compiled programs", show(host), "", f"in all: {show(whole)}", host / whole, 0.1, True
    )


def fresh_process(work: str, set_up: str = "") -> tuple[float, float, float]:
    """The whole process's time, the work's time and the peak memory in GB, with no compilation cache."""
    code = f"import time, numpy as np, ivjax as iv\n{set_up}\n"
    code += f"start = time.perf_counter()\n{work}\nprint(time.perf_counter() - start)"
    # Linux's getrusage counts the parent's memory too, so ask for this program's own.
    code += """
import pathlib, re, resource
status = pathlib.Path("/proc/self/status")
own = status.exists() and re.search(r"VmHWM:\\s*(\\d+)", status.read_text())
print(1024 * int(own[1]) if own else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"""
    # Python keeps its own bytecode, as it does for any installed package.
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONDONTWRITEBYTECODE": ""}
    start, environment = time.perf_counter(), os.environ | settings
    printed = subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, env=environment
    ).stdout.split()
    return time.perf_counter() - start, float(printed[0]), float(printed[1]) / 1e9
