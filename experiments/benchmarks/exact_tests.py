"""The cost of quadrature for regions of any shape, beside CLR's; and over null values, beside truths."""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import ivjax as iv

from .timing import K, Result, seconds, show

USERS = iv.Conditional(lambda q_s, q_st, q_t: jnp.maximum(q_s / 2, q_st**2 / q_t), name="a user's max(AR, LM)")
TESTS = ("CLR1", "t-2SLS", "t-Fuller-sigma", "Wald-2SLS", "MM1", "MM1-SU", USERS)


def exact_tests() -> Iterator[Result]:
    for lam in ([10.0], np.geomspace(2.5, 80, 12)):
        design = iv.Design.native(K, lam, np.linspace(-2, 2, 25), rho=0.5)
        iv.power("CLR", design)
        clr = seconds(functools.partial(iv.power, "CLR", design), 5)
        for test in TESTS:
            run = functools.partial(iv.power, test, design, method="quadrature")
            first, warm = seconds(run), seconds(run, 3)
            task = f"Exact power of {test if isinstance(test, str) else test.name}, {len(design)} cells"
            yield Result(task, show(warm), show(first), f"CLR: {show(clr)}", warm / clr, 25, at_most=True)


def null_grids() -> Iterator[Result]:
    grid = np.linspace(-2, 2, 25)
    truths = iv.Design.native(K, 10, grid, rho=0.5)
    nulls = iv.Design.native(K, 10, 0, rho=0.5, beta0=[-np.inf, *grid[1:-1], np.inf])

    def curves(design: iv.Design) -> iv.Curves:
        return iv.envelope(design) + iv.power(["CLR", "minimax", "LM", "AR"], design)

    first = seconds(functools.partial(curves, nulls))
    curves(truths)
    warm, against = (seconds(functools.partial(curves, design), 5) for design in (nulls, truths))
    task = "The envelope, CLR, minimax, LM and AR over 25 nulls"
    yield Result(task, show(warm), show(first), f"25 truths: {show(against)}", warm / against, 2, at_most=True)
