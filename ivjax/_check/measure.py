"""Runs one workload on a device and on the host, and compares and times the two."""

import functools
import math
import sys
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime import devices
from .answers import MOST_ERRORS_OFF, Answer, Target, Workload


class Row(NamedTuple):
    """`check` says what the fields mean."""

    workload: str
    device: str
    agrees: bool = False
    errors_off: float = math.nan
    first: float = math.nan
    warm: float = math.nan
    host_first: float = math.nan
    host_warm: float = math.nan
    speed_up: float = math.nan
    programs: int = 0
    memory: float = math.nan
    repeats: bool = False
    note: str = ""


@functools.cache
def _compilations() -> list[float]:
    """It grows by one for each program that is compiled. Older versions of JAX cannot remove a listener."""
    durations: list[float] = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if "backend_compile" in event:
            durations.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return durations


def describe(on: Target) -> str:
    count = f"{len(on.devices)} x " if len(on.devices) > 1 else ""
    return f"{count}{on.devices[0].device_kind}, {on.dtype.name}"


def _peak_gigabytes(chosen: devices.Devices) -> float:
    if chosen[0].platform != "cpu":
        own = (device for device in chosen if device.process_index == jax.process_index())
        return max((device.memory_stats() or {}).get("peak_bytes_in_use", math.nan) for device in own) / 1e9
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _timed(workload: Workload, on: Target) -> tuple[Answer, float]:
    start = time.perf_counter()
    answer = workload.run(on)
    return answer, time.perf_counter() - start


def _on_the_host(workload: Workload, host: Target) -> tuple[Answer, float, float]:
    """Its answer, and its first and warm times. Those for all the draws lie on the line through two shares of them."""
    answer, first = _timed(workload, host)
    _, warm = _timed(workload, host)
    if host.share == 1:
        return answer, first, warm
    answer, doubled = _timed(workload, host._replace(share=2 * host.share))
    rest = max(doubled - warm, 0) * (1 / host.share - 1)
    return answer, first + rest, warm + rest


def _measured(row: Row, workload: Workload, on: Target) -> Row:
    before = len(_compilations())
    answer, first = _timed(workload, on)
    again, warm = _timed(workload, on)
    repeats = np.array_equal(answer.values, again.values)
    row = row._replace(programs=len(_compilations()) - before, memory=_peak_gigabytes(on.devices), repeats=repeats)

    host = Target(devices.host(), np.dtype(np.float64), on.full)
    others = {"a repeat": again}
    host_first, host_warm = first, warm
    if host != on:
        host = host._replace(share=workload.host_share if on.full else 1.0)
        others["the host's float64"], host_first, host_warm = _on_the_host(workload, host)
    if workload.other_method:
        others["another method"] = workload.other_method(host)

    distances = {name: answer.errors_off(other) for name, other in others.items()}
    wrong = [name for name, distance in distances.items() if not distance <= MOST_ERRORS_OFF]
    notes = [f"differs from {' and '.join(wrong)}"] if wrong else []
    if not np.isfinite(answer).all():
        notes = ["gives NaN or infinity"]
    if len(others) == 1:
        notes.append("has no other answer to compare")
    if host.share < 1:
        notes.append(f"the host's times are scaled from {2 * host.share:.0%} of the draws")
    times = {"first": first, "warm": warm, "host_first": host_first, "host_warm": host_warm}
    errors_off = float(np.max(list(distances.values())))
    row = row._replace(agrees=not wrong, errors_off=errors_off, speed_up=host_warm / warm, note="; ".join(notes))
    return row._replace(**times)  # type: ignore[arg-type]


def measure(name: str, workload: Workload, on: Target) -> Row:
    row = Row(name, describe(on))
    try:
        return _measured(row, workload, on)
    except Exception as error:  # Whatever a device raises, the other workloads must still be tried.
        return row._replace(note=f"{type(error).__name__}: {' '.join(str(error).split())}"[:300])
