"""The least favourable searches."""

import functools
from collections.abc import Iterator

import baselines
import numpy as np

import ivjax as iv

from .timing import CELLS, K, Result, outside_programs, per_cell, seconds, show, speed


def least_favourable() -> Iterator[Result]:
    theirs, against = 10 * per_cell(baselines.one_point_cell, 10_000, CELLS[1:4]), "ten cells of the paper's search"
    search = functools.partial(
        iv.least_favorable, K, np.sqrt(K) * 2.0 ** np.arange(-1, 7), np.linspace(0, np.pi / 2, 34)
    )
    yield speed("Least favourable mixture, 272 cells", search, against, theirs, 10, 1)
    yield outside_programs(search)
    yield speed("Least favourable one-point, 272 cells", lambda: search(support="one-point"), against, theirs, 5, 1)

    design = iv.Design.moreira(2, 4, np.arange(-6, 7) / 2, kronecker=False)
    nonsimilar, unbiased = (
        functools.partial(iv.power, iv.WAP(iv.Weight.mm2(), constraint), design) for constraint in ("nonsimilar", "SU")
    )
    first, _, ours, theirs = seconds(nonsimilar), seconds(unbiased), seconds(nonsimilar, 3), seconds(unbiased, 3)
    task = "Nonsimilar MM2 test and its bounds, HAC, k = 2, 13 cells"
    yield Result(task, show(ours), show(first), f"MM2-SU: {show(theirs)}", ours / theirs, 100, True)
