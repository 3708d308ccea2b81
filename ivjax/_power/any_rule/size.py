"""`size`: the worst rejection rate under the null."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._engines.options import Options, in_float64
from ..._engines.running import progress
from ..._engines.running.tolerance import warn_if_missed
from ..._model.cells import MAX_K
from ..._model.design import Design
from ..._numerics import checks
from ..._procedures.base import Test, rule_for
from ..._procedures.draws.users_function import Draw
from ..._procedures.families import har
from ..._procedures.registry import listed, resolve
from ..._regions.calibration.calibrated import CalibratedRule
from ..._runtime.devices import Choice as DeviceChoice
from ..plan import Plan, distinct_names
from . import worst_case
from .as_written import is_of_t_ratio
from .nulls import Nulls
from .rule import Rule
from .surfaces import RuleSurface, TestSurface, setting_of

if TYPE_CHECKING:
    import pandas as pd

_TYPICAL_ROOT = 3  # Of the strength at which a similar test is measured.


def _decision(test: Test, d: Draw) -> Any:
    return d.rejects(test)


def _searched(surface: worst_case.Surface) -> dict[str, Any]:
    nulls = surface.nulls
    rate, point = worst_case.search(surface)
    if isinstance(surface, RuleSurface) and rate == -np.inf:
        raise surface.rare_event(point)
    found = dict(zip(("size", "error"), surface.measured(point), strict=True)) | nulls.cell(point)
    shows_mu = len(nulls.starts) > 1 or not nulls.is_homoskedastic
    return found | {"mu": nulls.mu(point), "shows_mu": shows_mu, "note": " ".join(surface.scope)}


def _at_one_cell(test: Test, nulls: Nulls, point: np.ndarray, options: Options) -> dict[str, Any]:
    design = Design.hac(nulls.sigma(point), nulls.mu(point), 0)
    (row,) = Plan(design, options, tests=[test]).run(False, None).to_frame().itertuples()
    note = "The test is calibrated to be similar, so one cell was measured."
    found = {"size": row.power, "error": row.error} | nulls.cell(point)
    return found | {"mu": nulls.mu(point), "shows_mu": not nulls.is_homoskedastic, "note": note}


def _work_for(test: Test, nulls: Nulls, options: Options) -> Callable[[], dict[str, Any]]:
    """What gives a test's row. Any refusal comes now."""
    if not isinstance(test, Rule):
        typical = np.array([np.clip(_TYPICAL_ROOT, *nulls.roots), nulls.angles.mean(), *nulls.starts[0]])
        setting = setting_of(nulls.sigma(typical))
        rule = rule_for(har.where_needed(test, setting), setting)
        if isinstance(rule, CalibratedRule) and rule.level_profile(options.alpha) is None:
            return functools.partial(_at_one_cell, test, nulls, typical, options)
        # The tests of the t ratio are worst at a correlation of one, which no design reaches.
        if nulls.is_homoskedastic and not is_of_t_ratio(test):
            return functools.partial(_searched, TestSurface(test, nulls.along_one_direction(), options))
        test = Rule(functools.partial(_decision, test), name=test.name)
    nulls = nulls if test._sees_direction(nulls.k) else nulls.along_one_direction()
    return functools.partial(_searched, RuleSurface(test.name, test._function, nulls, options))


def size(
    tests: Any,
    k: int,
    *,
    lam: Any = (0, np.inf),
    rho: Any = (-1, 1),
    covariance: Any = "homoskedastic",
    first_stage: Any = None,
    alpha: float = 0.05,
    tolerance: float | None = None,
    seed: int = 0,
    devices: DeviceChoice = None,
) -> "pd.DataFrame":
    """The largest chance of rejecting a true null, over the instruments' strength and the errors' correlation.

    The covariance is known, and β = β0 = 0. The search reaches no first stage, an infinite one and a correlation of
    ±1. Where the first stage's direction or sign matters to a test, it searches that too. The worst cell is then
    measured on fresh draws, so that the search does not bias it upward.

    Args:
        tests: A `Rule`, a name or a `Test`, or a list of them.
        k: The number of instruments.
        lam: The least and the greatest strength λ, or one value.
        rho: The same for the correlation of the structural and the first-stage errors.
        covariance: The errors under which to search.

            - "homoskedastic", with variances of one. With one instrument that covers every covariance, for a rule
              that does not depend on the units of y and x. With more, a rule that is valid here can reject far too
              often under another.
            - A 2k × 2k matrix Σ, as in `Design.hac`. It fixes `rho`.
            - "any", for up to 20 instruments. The search moves Σ too, and what it finds is only a lower bound.

        first_stage: The first stage's direction, with a number for each instrument, if it is known.
        alpha: The level of named tests, also within a rule.
        tolerance: The standard error to reach. The default is 4e-5 with one instrument, and 5e-4 with more.
        seed: It fixes the draws.
        devices: As in `power`. They must have float64.

    Returns:
        A pandas frame with a row for each test. It holds the name as "curve", the "size" and its "error", and the "lam"
        and "rho" at which it lies. Where the rate is the same everywhere, as for a similar test, those mean nothing.
        If they were searched, "mu" and "sigma" give that cell to `Design.hac`. The "note" says what the search cannot
        rule out.

    Raises:
        ValueError: If a test does not exist for this k, a range is not one, `covariance` is none of those, or a
            rule's event almost never happens somewhere in the range.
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
    nulls = Nulls.of(k, lam, rho, covariance, first_stage)
    tests = [resolve(test) for test in listed(tests)]
    names = distinct_names(tests)
    work = [_work_for(test, nulls, options) for test in tests]
    frame = pd.DataFrame([row() for row in progress.each_of(work, names)])
    if not frame.pop("shows_mu").any():
        del frame["mu"]
    if options.tolerance is not None:
        for name, error in zip(names, frame.error, strict=True):
            warn_if_missed(name, np.array(error), options.tolerance, options.worst_case)
    frame.insert(0, "curve", names)
    return frame
