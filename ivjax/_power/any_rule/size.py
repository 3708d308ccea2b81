"""`size`: the worst rejection rate under the null."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._engines.options import Options, in_float64
from ..._engines.running import progress
from ..._engines.running.tolerance import warn_if_missed
from ..._model.cells import MAX_K
from ..._numerics import checks
from ..._procedures.base import Test
from ..._procedures.families import wald
from ..._procedures.registry import listed, resolve
from ..._runtime.devices import Choice as DeviceChoice
from ..plan import distinct_names
from . import worst_case
from .draw import Draw
from .rule import Rule
from .surfaces import RuleSurface, TestSurface

if TYPE_CHECKING:
    import pandas as pd


def _named_decision(name: str, d: Draw) -> Any:
    return d.rejects(name)


def _surface(test: Test, k: int, options: Options) -> worst_case.Surface:
    if isinstance(test, wald.Wald | wald.AdjustedT):  # They are worst at a correlation of one, beyond any design.
        test = Rule(functools.partial(_named_decision, test.name), name=test.name)
    return (
        RuleSurface(test.name, test._reading, k, options) if isinstance(test, Rule) else TestSurface(test, k, options)
    )


def size(
    tests: Any,
    k: int,
    *,
    lam: Any = (0, np.inf),
    rho: Any = (-1, 1),
    alpha: float = 0.05,
    tolerance: float | None = None,
    seed: int = 0,
    devices: DeviceChoice = None,
) -> "pd.DataFrame":
    """The largest chance of rejecting a true null, over the instruments' strength and the errors' correlation.

    The errors are homoskedastic with variances of one, their covariance is known, and β = β0 = 0. The search reaches
    no first stage, an infinite one and a correlation of ±1. The worst cell is then measured on fresh draws, so that
    the search does not bias it upward. A peak narrower than about a third of a unit of √λ can be missed.

    Args:
        tests: A `Rule`, a name or a `Test`, or a list of them.
        k: The number of instruments.
        lam: The least and the greatest strength λ, or one value.
        rho: The same for the correlation of the structural and the first-stage errors.
        alpha: The level of named tests, also within a rule.
        tolerance: The standard error to reach. The default is 4e-5 with one instrument, and 5e-4 with more.
        seed: It fixes the draws.
        devices: As in `power`. They must have float64.

    Returns:
        A pandas frame with a row for each test. It holds the name as "curve", the "size" and its "error", and the "lam"
        and "rho" at which it lies. Where the rate is the same everywhere, as for a similar test, those mean nothing.

    Raises:
        ValueError: If a test does not exist for this k, a range is not one, or a rule's event almost never happens
            somewhere in it.
        TypeError: If an argument has the wrong type.

    Warns:
        ConvergenceWarning: If an error stays above `tolerance`.

    References:
        Stock and Yogo (2005); Lee, McCrary, Moreira and Porter (2022).

    Example:
        >>> import ivjax as iv
        >>> rule = iv.Rule(lambda d: (abs(d.t_ratio) > 1.96) & (d.f > 10), name="t and F > 10")
        >>> iv.size(rule, k=1)[["curve", "size"]].round(3)
                  curve   size
        0  t and F > 10  0.113
    """
    import pandas as pd

    k = checks.whole_number("k", k, 1, MAX_K)
    options = in_float64(alpha, devices, seed=seed, tolerance=tolerance)
    limits = worst_case.Range.of(lam, rho)
    tests = [resolve(test) for test in listed(tests)]
    names = distinct_names(tests)
    surfaces = [_surface(test, k, options) for test in tests]
    frame = pd.DataFrame([worst_case.search(surface, k, limits) for surface in progress.each_of(surfaces, names)])
    if options.tolerance is not None:
        for name, error in zip(names, frame.error, strict=True):
            warn_if_missed(name, np.array(error), options.tolerance, options.worst_case)
    frame.insert(0, "curve", names)
    return frame
