"""What a confidence set will look like: its chance of being unbounded, and its expected length.

A set holds beta0 when the test accepts it. So it is unbounded with probability 1 - power(inf), and its expected length
within d of the truth is the integral of 1 - power(beta0) from beta - d to beta + d (Pratt 1961). An envelope in place
of the power bounds both from below, for the tests of its class. Over the angle on the circle of nulls, the same
integral is the expected arc length (Mikusheva 2010, lemma 1).
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._engines.options import Options, checked
from .._model.cells import Cells
from .._model.design import Design, parts_of
from .._model.truths import Whitened, checked_window, distinct_rows
from .._numerics import checks, lobatto
from .._numerics.errors import ConvergenceWarning
from .._procedures.base import Test
from .._procedures.registry import listed, resolve
from .._runtime.warning import warn
from .api import DeviceChoice
from .plan import Plan
from .windows import Windows, windows_of

if TYPE_CHECKING:
    import pandas as pd

_KINDS = ("similar", "one-sided", "LU", "SU")
# For the error estimate of one panel, as a share of the peak's width plus the panel's own integral. The estimate
# overstates the error of a smooth integrand many times over.
_TOLERANCE = 3e-6
_FAR_TOO_ROUGH = 100  # Such a panel is cut in four, not two. Either keeps it on the lattice that truths share.
_MAX_DEPTH = 14


def _expected_length(name: str, power_in: Callable[[Cells], np.ndarray], windows: Windows) -> np.ndarray:
    """The length and its error at each truth. Panels are cut until their error is small, or below that of the power.

    Null values share their draws, so the errors of their powers are added as if they were fully dependent.
    """

    def examine(state: lobatto.Refinement) -> lobatto.Verdict:
        panels = state.panels
        u = windows.nodes(panels)
        # In the order of the nulls, so that the truths which share one are computed together.
        pairs, place = np.unique(u + 1j * panels.owner[:, None], return_inverse=True)
        power, error = power_in(windows.cells(pairs.imag.astype(int), pairs.real))[:, place.reshape(u.shape)]
        stretch = windows.stretch(u)
        length, of_rule = panels.integral((1 - power) * stretch)
        of_power = panels.integral(error * stretch)[0]
        excess = of_rule / np.maximum(_TOLERANCE * (windows.peak_length[panels.owner] + length), of_power)
        if state.is_last and (excess > 1).any():
            message = f"the integral for the length of the {name} set did not settle; see the error column"
            warn(message, ConvergenceWarning)
        pieces = 2 * (excess > 1) + 2 * (excess > _FAR_TOO_ROUGH)
        return lobatto.Verdict(pieces, np.stack([length, of_rule + of_power], axis=1))

    return lobatto.refine(examine, windows.panels, _MAX_DEPTH).T


def _lengths(
    name: str,
    asked: Test | str,
    parts: tuple[Cells, ...],
    within: float | None,
    options: Options,
    progress: bool | None,
) -> np.ndarray:
    """Of a test or a kind of envelope, at the truths of each rho in turn."""
    request: dict[str, Any] = {"tests" if isinstance(asked, Test) else "kinds": [asked]}

    def power_in(some: Cells) -> np.ndarray:
        return Plan(Design(some), options, **request).run(progress, None).to_frame()[["power", "error"]].to_numpy().T

    setting = parts[0].setting
    if isinstance(asked, Test) and asked._knows_only_the_nulls_angle and setting.invariant:
        # Its critical values are costly, and in one design every truth meets the same ones.
        truths = Whitened.of_all(parts, "set_length")
        reach = None if within is None else within / truths.unit
        windows = windows_of(truths.cells(setting.k), np.arange(len(truths.r2)), reach, asked._breaks())
        return _expected_length(name, power_in, windows) * (1 if within is None else truths.unit)
    each = (windows_of(part, distinct_rows(part, "set_length"), within, None) for part in parts)
    return np.hstack(list(map(functools.partial(_expected_length, name, power_in), each)))


def set_length(
    tests: Any,
    design: Design,
    within: float | None = None,
    *,
    metric: str = "linear",
    kind: str | None = None,
    alpha: float = 0.05,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    devices: DeviceChoice = None,
    progress: bool | None = None,
    tolerance: float | None = None,
) -> "pd.DataFrame":
    """How often each test's confidence set is unbounded, and its expected length near the truth.

    A set holds each null value β0 that its test accepts. So it is unbounded with probability one less the power at
    β0 = ∞, and its expected length is the integral of one less the power over β0. That is infinite for every valid
    test, so only the part near the truth is counted, unless it is measured as an arc.

    Args:
        tests: A test or a list of them, as in `power`.
        design: The true values, from `Design.native`, `Design.hac`, `Design.moreira` or `Fit.design`, with one
            regressor. It may have a grid of `rho`. Its own `beta0` plays no part.
        within: Count the part of the set that lies within this distance of the truth, in the units of β. It is 2 by
            default.
        metric: "linear", or "arc" for the angle that the whole set covers on the circle of nulls. A null's angle is
            that of Ω^(-1/2) (β0, 1), so the whole line has length π. Under HAC errors Ω holds the traces of Σ's blocks.
        kind: The `envelope` to compare with, which is "similar", "LU", "one-sided" or "SU". The default is "similar"
            where invariant tests apply, and otherwise "SU". It bounds only the sets of its own class, and "CW" or a
            test from `Weight.for_length` can be shorter than any but "one-sided".
        alpha: One less the sets' confidence level.
        method, draws, seed, dtype, devices, progress, tolerance: As in `power`, for the power at each null value.

    Returns:
        A pandas frame with a row for each curve and each truth. The envelope's rows come first, and are lower bounds
        for the tests of its class. The columns are these.

        - "curve", "lam", "beta": the test or envelope, and the true strength λ and coefficient β.
        - "rho": the errors' correlation, if that is a grid.
        - "unbounded", "unbounded_error": the chance that the set is unbounded, and its numerical error.
        - "length", "error": the expected length, which is at most twice `within` or π, and its numerical error.

    Raises:
        ValueError: If the design is polar or has several regressors, `within` is not positive or is given with
            "arc", or a test has no limit at an infinite β0, as "CLR1" and "MM1" have none; or as in `power`.
        TypeError: If an argument has the wrong type.
        ConvergenceError: If a test's critical values cannot be found.

    Warns:
        ConvergenceWarning: As in `power`, or if the integral for a length does not settle.
        UserWarning: If a test's weight is tied to one null.

    References:
        Pratt (1961), for the link between power and length. Mikusheva (2010), lemma 1, for arcs.

    Example:
        >>> import ivjax as iv
        >>> sets = iv.set_length("AR", iv.Design.native(k=5, lam=10, beta=0, rho=0.5))
        >>> sets[["curve", "unbounded", "length"]].round(2)
             curve  unbounded  length
        0  similar       0.28    2.22
        1       AR       0.32    2.45
    """
    import pandas as pd

    parts = parts_of(design)
    setting = parts[0].setting
    tests = [resolve(test) for test in listed(tests)]
    options = checked(alpha, method, draws, seed, dtype, devices, tolerance)
    rows = distinct_rows(parts[0], "set_length")
    within = checked_window(metric, within)
    kind = checks.choice("kind", ("similar" if setting.invariant else "SU") if kind is None else kind, _KINDS)

    at_infinity = (Design(part.at_nulls(rows, np.full(len(rows), np.inf))) for part in parts)
    frames = [Plan(each, options, [kind], tests).run(progress, None).to_frame() for each in at_infinity]
    for doubt in filter(None, (test._set_doubt(setting.k) for test in tests)):
        warn(doubt)
    if "rho" in parts[0].columns:
        frames = [each.assign(rho=part.columns["rho"][0]) for each, part in zip(frames, parts, strict=True)]
    names = frames[0]["curve"][:: len(rows)]
    frame = pd.concat([each[each["curve"] == name] for name in names for each in frames], ignore_index=True)
    lengths = (_lengths(*pair, parts, within, options, progress) for pair in zip(names, [kind, *tests], strict=True))
    length, error = np.hstack(list(lengths))
    found = {"unbounded": 1 - frame["power"], "length": length, "error": error, "unbounded_error": frame["error"]}
    return pd.DataFrame({name: frame[name] for name in ("curve", "lam", "beta", "rho") if name in frame} | found)
