"""What a confidence set will look like: its chance of being unbounded, and its expected length.

A set holds beta0 when the test accepts it. So it is unbounded with probability 1 - power(inf), and its expected length
within d of the truth is the integral of 1 - power(beta0) from beta - d to beta + d (Pratt 1961). An envelope in place
of the power bounds both from below, for the tests of its class. Over the angle on the circle of nulls, the same
integral is the expected arc length (Mikusheva 2010, lemma 1).
"""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._engines.options import checked
from .._model.cells import Cells
from .._model.circle import Circle
from .._model.design import Design, cells_of
from .._numerics import checks, extrema, lobatto
from .._numerics.errors import ConvergenceWarning
from .._numerics.lobatto import Panels
from .._procedures.registry import listed, resolve
from .api import DeviceChoice
from .plan import Plan

if TYPE_CHECKING:
    import pandas as pd

_KINDS = ("similar", "one-sided", "LU", "SU")
_WIDEST_PANEL = 2.5  # In u. Power climbs from alpha to about one over such a range.
# For the error estimate of one panel, as a share of the peak's width plus the panel's own integral. The estimate
# overstates the error of a smooth integrand many times over.
_TOLERANCE = 3e-6
# A panel can then shrink to 2e-6 of its first width.
_SPLIT = 3
_MAX_DEPTH = 12
# These place a stationary point within 1e-7 of the range of u.
_SURVEYED = 129
_ZOOM_ROUNDS = 6
_STEP = 1e-6  # In standard units, for the slope of S's mean at the truth.
_WITHIN = 2.0
_NEAR_INFINITY = 1e-4  # As an angle. Nearer than this some solvers lose accuracy, so the limit stands in.


def _distinct_truths(cells: Cells) -> np.ndarray:
    """The first row of each pair of first stage and beta."""
    if "beta" not in cells.columns:
        raise ValueError(
            f"set_length needs one regressor and its units, which Design.{cells.kind} does not give; use "
            "Design.native, Design.hac, Design.moreira or fit.design"
        )
    truths = np.column_stack([cells.columns["lam"] if cells.mu is None else cells.mu, cells.columns["beta"]])
    return np.sort(np.unique(truths, axis=0, return_index=True)[1])


class _Windows:
    """The null values near each truth, at a distance of width sinh(u) from it.

    `width` is that of the peak of 1 - power at the truth, so even steps of u resolve it at any strength and then
    cross a wide window quickly.
    """

    def __init__(self, cells: Cells, within: float) -> None:
        self._cells = cells
        self.rows = _distinct_truths(cells)
        self.beta = cells.columns["beta"][self.rows]
        unit = self._unit()
        slope = np.abs(cells.at_nulls(self.rows, self._nulls(self.beta, _STEP * unit)).m) / _STEP
        self.width = np.minimum(unit / np.maximum(slope, 1), within)
        self._reach = np.arcsinh(within / self.width)

    def _unit(self) -> np.ndarray:
        """The distance over which S turns appreciably."""
        omega = self._cells.setting.omega
        assert omega is not None
        return np.sqrt((omega[0, 0] - 2 * self.beta * omega[0, 1]) / omega[1, 1] + self.beta**2)

    def _nulls(self, beta: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return beta + distance

    def cells(self, truth: np.ndarray, u: np.ndarray) -> Cells:
        return self._cells.at_nulls(self.rows[truth], self._nulls(self.beta[truth], self.width[truth] * np.sinh(u)))

    def _signed_distance(self, truth: int, sign: int, u: np.ndarray) -> np.ndarray:
        return sign * np.abs(self.cells(np.full(len(u), truth), u).m)

    def _edges(self, truth: int) -> np.ndarray:
        """The truth, the ends, and wherever the length of S's mean is stationary.

        The score has mean zero there, so LM and its like lose power in a gap that could fall between any nodes.
        """
        grid = self._reach[truth] * np.linspace(-1, 1, _SURVEYED)
        distance = self._signed_distance(truth, 1, grid)
        edges = [grid[[0, _SURVEYED // 2, -1]]]
        for sign in (1, -1):
            dips = extrema.dips(sign * distance)
            if len(dips := dips[dips != _SURVEYED // 2]):
                signed = functools.partial(self._signed_distance, truth, sign)
                edges.append(extrema.zoom(signed, grid[dips - 1], grid[dips + 1], _ZOOM_ROUNDS)[0])
        return np.unique(np.concatenate(edges))

    @functools.cached_property
    def panels(self) -> Panels:
        edges = [self._edges(truth) for truth in range(len(self.rows))]
        owner = np.repeat(np.arange(len(edges)), [len(each) - 1 for each in edges])
        low, high = np.concatenate([each[:-1] for each in edges]), np.concatenate([each[1:] for each in edges])
        return Panels(owner, low, high).cut(np.ceil((high - low) / _WIDEST_PANEL).astype(int))


class _Arcs(_Windows):
    """The distance is an angle on the circle of nulls, which lies within a right angle of any truth."""

    def __init__(self, cells: Cells) -> None:
        super().__init__(cells, np.pi / 2)

    def _unit(self) -> np.ndarray:
        return np.ones_like(self.beta)

    def _nulls(self, beta: np.ndarray, distance: np.ndarray) -> np.ndarray:
        circle = Circle.of(self._cells.setting.covariance.traces)
        angle = circle.angle(beta) + distance
        return np.where(np.abs(np.cos(angle)) < _NEAR_INFINITY * np.cos(circle.angle(beta)), np.inf, circle.beta(angle))


def _windows(cells: Cells, metric: str, within: float | None) -> _Windows:
    if checks.choice("metric", metric, ("linear", "arc")) == "linear":
        return _Windows(cells, checks.between("within", _WITHIN if within is None else within, 0, 1e100))
    if within is not None:
        raise ValueError(f"within={within!r} does not apply to metric='arc', which counts the whole set; omit either")
    return _Arcs(cells)


def _expected_length(name: str, power_in: Callable[[Cells], np.ndarray], windows: _Windows) -> np.ndarray:
    """The length and its error at each truth. Panels are cut until their error is small, or below that of the power.

    Null values share their draws, so the errors of their powers are added as if they were fully dependent.
    """

    def examine(state: lobatto.Refinement) -> lobatto.Verdict:
        panels = state.panels
        u = panels.nodes
        power, error = power_in(windows.cells(np.repeat(panels.owner, lobatto.NODES), u.ravel())).reshape(2, *u.shape)
        width = windows.width[panels.owner]
        stretch = width[:, None] * np.cosh(u)
        length, of_rule = panels.integral((1 - power) * stretch)
        of_power = panels.integral(error * stretch)[0]
        rough = of_rule > np.maximum(_TOLERANCE * (width + length), of_power)
        if state.is_last and rough.any():
            message = f"the integral for the length of the {name} set did not settle; see the error column"
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        return lobatto.Verdict(_SPLIT * rough, np.stack([length, of_rule + of_power], axis=1))

    return lobatto.refine(examine, windows.panels, _MAX_DEPTH).T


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
            regressor. Its own `beta0` plays no part.
        within: Count the part of the set that lies within this distance of the truth, in the units of β. It is 2 by
            default.
        metric: "linear", or "arc" for the angle that the whole set covers on the circle of nulls. A null's angle is
            that of Ω^(-1/2) (β0, 1), so the whole line has length π. Under HAC errors Ω holds the traces of Σ's blocks.
        kind: The `envelope` to compare with, which is "similar", "LU", "one-sided" or "SU". The default is "similar"
            where invariant tests apply, and otherwise "SU".
        alpha: One less the sets' confidence level.
        method, draws, seed, dtype, devices, progress, tolerance: As in `power`, for the power at each null value.

    Returns:
        A pandas frame with a row for each curve and each truth. The envelope's rows come first, and are lower bounds
        for the tests of its class. The columns are these.

        - "curve", "lam", "beta": the test or envelope, and the true strength λ and coefficient β.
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

    cells = cells_of(design)
    tests = listed(tests)
    options = checked(alpha, method, draws, seed, dtype, devices, tolerance)
    windows = _windows(cells, metric, within)
    kind = checks.choice("kind", ("similar" if cells.setting.invariant else "SU") if kind is None else kind, _KINDS)

    def power_in(request: dict[str, list], some: Cells) -> np.ndarray:
        return Plan(Design(some), options, **request).run(progress, None).to_frame()[["power", "error"]].to_numpy().T

    infinite = Design(cells.at_nulls(windows.rows, np.full(len(windows.rows), np.inf)))
    frame = Plan(infinite, options, [kind], tests).run(progress, None).to_frame()
    for doubt in filter(None, (resolve(test)._set_doubt(cells.setting.k) for test in tests)):
        warnings.warn(doubt, UserWarning, stacklevel=2)
    requests = [{"kinds": [kind]}, *({"tests": [test]} for test in tests)]
    lengths = []
    for name, request in zip(frame["curve"][:: len(windows.rows)], requests, strict=True):
        lengths.append(_expected_length(name, functools.partial(power_in, request), windows))
    length, error = np.hstack(lengths)
    found = {"unbounded": 1 - frame["power"], "length": length, "error": error, "unbounded_error": frame["error"]}
    return pd.DataFrame({name: frame[name] for name in ("curve", "lam", "beta")} | found)
