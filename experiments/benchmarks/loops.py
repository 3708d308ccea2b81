"""Loops of calls: a sweep over k from a cold start, and hundreds of statistics in one process."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .timing import Result, fresh_process, show

SWEEP = """
def sweep():
    for k in range(2, 21):
        design = iv.Design.polar(k, k**0.5 * 2.0 ** np.arange(-1, 7), np.linspace(0, np.pi / 2, 34))
        iv.envelope(design) + iv.power(["CLR", "LM", "AR"], design)
"""

# An exponent is part of a program, so every sixth statistic compiles: several times what a process keeps.
STATISTICS = """
maps = []
for i in range(300):
    test = iv.Conditional(lambda q_s, q_st, q_t: q_s + (1 + i / 100) * (q_st**2 / q_t + 1) ** (1 + i // 6 / 100))
    iv.power(test, iv.Design.polar(5, 9, [0.3, 1.2]))
    maps.append(len(open("/proc/self/maps").readlines()))
np.save({path!r}, maps)
"""


def loops() -> Iterator[Result]:
    (cold, _, _), (_, warm, _) = fresh_process("sweep()", SWEEP), fresh_process("sweep()", SWEEP + "sweep()")
    task = "Envelope, CLR, LM and AR, 272 cells, k = 2 to 20, with start-up and compilation"
    yield Result(task, show(cold), "", f"warm: {show(warm)}", cold / warm, 3.5, True)


def many_statistics() -> Iterator[Result]:
    if sys.platform != "linux":  # Only Linux lists a process's memory maps, and limits them.
        return
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "maps.npy"))
        _, _, memory = fresh_process(STATISTICS.format(path=path))
        maps = int(np.load(path).max())
    task = "Memory maps, 300 statistics of 50 forms in one process"
    yield Result(task, f"{maps:,}", "", "20,000", maps / 20_000, 1, True)
    yield Result("Memory of that process", f"{memory:.2f} GB", "", "1.5 GB", memory / 1.5, 1, True)
