"""The least favourable searches."""

import functools
import time
from collections.abc import Callable, Iterator
from unittest import mock

import baselines
import jax
import numpy as np

import ivjax as iv
from ivjax._runtime import compiler, programs

from .timing import CELLS, K, Result, per_cell, seconds, show, speed


def outside_programs(work: Callable) -> tuple[float, float]:
    """The time that compiled work spends on the host, and its whole time.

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
    return whole - sum(inside), whole


def least_favourable() -> Iterator[Result]:
    theirs, against = 10 * per_cell(baselines.one_point_cell, 10_000, CELLS[1:4]), "ten cells of the paper's search"
    search = functools.partial(
        iv.least_favorable, K, np.sqrt(K) * 2.0 ** np.arange(-1, 7), np.linspace(0, np.pi / 2, 34)
    )
    yield speed("Least favourable mixture, 272 cells", search, against, theirs, 10, 1)
    host, whole = outside_programs(search)
    yield Result(
        "Its time outside compiled programs", show(host), "", f"in all: {show(whole)}", host / whole, 0.1, True
    )
    yield speed("Least favourable one-point, 272 cells", lambda: search(support="one-point"), against, theirs, 5, 1)

    design = iv.Design.moreira(2, 4, np.arange(-6, 7) / 2, kronecker=False)
    nonsimilar, unbiased = (
        functools.partial(iv.power, iv.WAP(iv.Weight.mm2(), constraint), design) for constraint in ("nonsimilar", "SU")
    )
    first, _, ours, theirs = seconds(nonsimilar), seconds(unbiased), seconds(nonsimilar, 3), seconds(unbiased, 3)
    task = "Nonsimilar MM2 test and its bounds, HAC, k = 2, 13 cells"
    yield Result(task, show(ours), show(first), f"MM2-SU: {show(theirs)}", ours / theirs, 100, True)
