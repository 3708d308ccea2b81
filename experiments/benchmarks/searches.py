"""The least favourable searches."""

from collections.abc import Iterator

import baselines
import numpy as np

import ivjax as iv

from .timing import CELLS, K, Result, per_cell, speed


def least_favourable() -> Iterator[Result]:
    theirs = 10 * per_cell(baselines.one_point_cell, 10_000, CELLS[1:4])
    against, grid = (
        "ten cells of the paper's search",
        (np.sqrt(K) * 2.0 ** np.arange(-1, 7), np.linspace(0, np.pi / 2, 34)),
    )
    for support in ("mixture", "one-point"):
        yield speed(
            f"Least favourable {support}, 272 cells",
            lambda s=support: iv.least_favorable(K, *grid, support=s),
            against,
            theirs,
            1,
            1,
        )
