"""Critical values of a region of any shape, with their errors.

For each tau and tail, the equation is P(tail at threshold c) = target. The target is alpha, or the share of alpha that
`TailSplit` gives to that tail of an unbiased test. Each round

1. integrates the null over the tails, on the present panels;
2. moves the split, if there is one;
3. takes a Newton step in c on the log of the size, or bisects where that is not safe; and
4. cuts the panels whose error matters beside the residual that is left.

So the panels close in on tangencies and corners as those settle, and no work goes into the region of a wrong
threshold. A tau is finished once its residual and its quadrature error both meet the tolerance, or once no more can
be done: its panels are used up, its bracket has closed on a tie, or the rounds have run out. The result's errors say
what was reached. All residuals and errors are put as changes in the size of a tail, so that they can be compared.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._numerics import lobatto
from ..._numerics.roots import Bracket
from ..._runtime.arrays import Array, Numeric, take
from . import null_tails
from .lines import breadth, first_panels, pieces_to_cut
from .null_tails import Domain, Tails
from .rough_quantiles import RoughQuantiles, midpoint
from .shape import Shape
from .tail_split import TailSplit

_MOST_ROUNDS = 70  # Enough for bisection alone to close a bracket on a tie. Newton's method takes five to ten.
_MOST_PANELS = 48  # For one tau. Each tangency takes about eight, and a statistic that needs more is rough all over.
_UNNEEDED_REACH = 1.0  # The domain's bound on a chi's tail is loose by this many standard deviations.

_CERTAIN = 3.0  # A size that misses its target by this many errors is certainly on that side of it.
_SLOW = 0.7  # A Newton step that leaves more than this share of the residual does no better than bisection.
# A bracket this narrow is down to the statistic's rounding error.
_CLOSED_RELATIVE = 1e-13
_CLOSED_ABSOLUTE = 1e-16

_SMALLEST_SCALE = 0.1  # The tolerance is relative to a tail's size, or to this share of alpha if that is more.
_RESIDUAL_SLACK = 2.0  # The residual may be this many tolerances, since a last Newton step follows,
_LEFT_BY_LAST_STEP = 0.25  # which leaves at most this share of it, even where the rate is inexact.
_AHEAD_OF_RESIDUAL = 0.01  # Panels are cut until their error is this share of the residual: about the next residual.
_TIE = 0.05  # A closed bracket whose size is off by this share of alpha, or of 1 - alpha, is an atom of the statistic.
_EMPTY_TAIL = 2.0  # A tail with no more than this many tolerances of alpha is as good as empty.
_LEAST_RATE = 1e-100  # Stands for the zero density of a tail with no boundary.


class Thresholds(NamedTuple):
    """One row for each tau, and one column for each threshold: two for an unbiased test, and otherwise one."""

    value: np.ndarray
    size: np.ndarray  # What the tail is meant to have.
    size_error: np.ndarray
    size_rate: np.ndarray  # How fast the size falls as the threshold rises.

    @property
    def value_error(self) -> np.ndarray:
        return self.size_error / np.maximum(self.size_rate, _LEAST_RATE)


class _Step(NamedTuple):
    value: np.ndarray
    bracket_closed: np.ndarray


class _SafeguardedNewton:
    """Steps towards the threshold that gives a tail its target size.

    The target moves with the split, so a bracket cannot simply be narrowed. Every trial is kept, and the bracket for
    the present target is read from them.
    """

    def __init__(self, widest: Bracket) -> None:
        self._widest = widest
        self._values, self._sizes, self._errors = np.zeros((3, _MOST_ROUNDS, *widest.low.shape))
        self._trials = 0

    def step(self, rows: np.ndarray, value: np.ndarray, tails: Tails, error: np.ndarray, target: np.ndarray) -> _Step:
        now = self._trials
        size, _, rate, _ = tails
        self._values[now, rows] = value
        self._sizes[now, rows] = size
        self._errors[now, rows] = error
        self._trials += 1

        values, sizes, errors = (part[: now + 1, rows] for part in (self._values, self._sizes, self._errors))
        too_low = sizes - _CERTAIN * errors > target
        too_high = sizes + _CERTAIN * errors < target
        by_trial = take(self._widest, rows).narrowed(values, too_low, too_high)
        bracket = Bracket(by_trial.low.max(axis=0), by_trial.high.min(axis=0))

        # The log of a tail's size is close to linear in its threshold, where the size itself is far from it.
        newton = value + np.log((size + 1e-300) / target) * size / np.maximum(rate, _LEAST_RATE)
        slow = (now > 0) & (np.abs(size - target) > _SLOW * np.abs(sizes[max(now - 1, 0)] - target))
        bisection_helps = too_low.any(axis=0) & too_high.any(axis=0) & (too_low[now] | too_high[now])
        safe = bracket.holds(newton) & (rate > 0) & (size > 0) & ~(slow & bisection_helps)
        closed = np.abs(bracket.width) <= _CLOSED_RELATIVE * np.abs(value) + _CLOSED_ABSOLUTE
        return _Step(np.where(safe, newton, midpoint(bracket)), closed)


def _starting_point(shape: Shape, alpha: np.ndarray, rough: RoughQuantiles) -> tuple[np.ndarray, Bracket]:
    """Rough thresholds, for equal tails if there are two, and their first bracket."""
    lowest, highest = rough.bracket()
    if shape.tails != "unbiased":
        return rough.exceeded_with(alpha)[:, None], Bracket(lowest[:, None], highest[:, None])
    value = np.stack([rough.exceeded_with(alpha / 2), -rough.exceeded_with(1 - alpha / 2)], axis=1)
    return value, Bracket(np.stack([lowest, -highest], axis=1), np.stack([highest, -lowest], axis=1))


def _refuse_ties(alpha: np.ndarray, tau: np.ndarray, size: np.ndarray) -> None:
    if (off := np.abs(size - alpha) > _TIE * np.minimum(alpha, 1 - alpha)).any():
        raise ValueError(
            f"no critical value gives size alpha={alpha[off][0]:g} at Q_T={tau[off][0] ** 2:.6g} (the nearest gives "
            f"{size[off][0]:.3g}), because the statistic ties or overflows there; use a continuous one"
        )


class _Miss(NamedTuple):
    """How far each tail's size may be from its target."""

    target: np.ndarray
    residual: np.ndarray
    error: np.ndarray  # Of quadrature,
    panel_error: np.ndarray  # and each panel's part in that.


class _Solver:
    """The rounds that the module describes. The split takes `z_sign` times z to rise with the statistic."""

    def __init__(
        self, shape: Shape, alpha: np.ndarray, tau: np.ndarray, tolerance: np.ndarray, start: Thresholds | None
    ) -> None:
        self.shape = shape
        self.alpha = alpha
        self.tau = tau
        self.tolerance = tolerance
        self.scale = np.minimum(alpha, 1 - alpha)
        self.domain = Domain.for_probability(shape.k, self.scale)
        value, bracket = _starting_point(shape, alpha, RoughQuantiles.of(shape, tau, self.domain))
        self.newton = _SafeguardedNewton(bracket)
        self.split = TailSplit(alpha, alpha / 2 if start is None else start.size[:, -1])
        self.found = Thresholds(value if start is None else start.value.copy(), *np.zeros((3, *value.shape)))

    def _miss(self, owners: lobatto.Owners, tails: Tails, errors: Tails, panel_errors: Tails) -> _Miss:
        """After moving the split, if there is one."""
        rows, row_of, _ = owners
        if self.shape.tails != "unbiased":
            target = self.alpha[rows, None]
            return _Miss(target, np.abs(tails.size - target), errors.size, panel_errors.size)
        moved = self.split.step(rows, tails, errors)
        target = self.split.sizes(rows)
        residual = np.maximum(np.abs(tails.size - target), moved.distance[:, None])
        # An error in the moments moves the split, though never by more than alpha or out of its bracket.
        by_panel = np.minimum(moved.size_per_moment[row_of] * panel_errors.moment.sum(axis=1), self.alpha[rows[row_of]])
        in_all = np.minimum(np.bincount(row_of, by_panel), self.split.bracket.width[rows])
        return _Miss(target, residual, errors.size + in_all[:, None], panel_errors.size + by_panel[:, None])

    def _record(self, rows: np.ndarray, tails: Tails, miss: _Miss, step: _Step, solved: Array, finished: Array) -> None:
        """No round checks a finished row's last step, so it is taken only if the residual calls for one that large."""
        if self.shape.tails != "unbiased":
            tied = finished & ~solved[:, 0]
            _refuse_ties(self.alpha[rows[tied]], self.tau[rows[tied]], tails.size[tied, 0])
        value = self.found.value[rows]
        polished = solved & (np.abs(step.value - value) * tails.size_rate <= 2 * miss.residual)
        self.found.value[rows] = np.where(finished[:, None] & ~polished, value, step.value)
        self.found.size[rows] = miss.target
        self.found.size_rate[rows] = tails.size_rate
        self.found.size_error[rows] = miss.error + miss.residual * np.where(polished, _LEFT_BY_LAST_STEP, 1)

    def _examine(self, z_sign: int, state: lobatto.Refinement) -> lobatto.Verdict:
        panels = state.panels
        rows, row_of, panel_count = owners = panels.owners
        integrands = null_tails.at_nodes(self.shape, self.tau, self.domain, self.found.value, panels)
        by_panel, panel_errors = null_tails.integrate(integrands.with_z_times(z_sign), panels)
        tails, errors = (take(each.total(panels, len(self.tau)), rows) for each in (by_panel, panel_errors))
        target, residual, error, panel_error = miss = self._miss(owners, tails, errors, panel_errors)
        step = self.newton.step(rows, self.found.value[rows], tails, errors.size, target)

        # With no panels left to cut, the residual need only come down to the error. With k = 1 there is no angle.
        scale = self.scale[rows, None]
        allowed = self.tolerance[rows, None] * np.clip(target, _SMALLEST_SCALE * scale, scale)
        exhausted = (panel_count >= _MOST_PANELS * breadth())[:, None] | (self.shape.k == 1)
        solved = residual <= np.maximum(_RESIDUAL_SLACK * allowed, exhausted * error.max(axis=1, keepdims=True))
        finished = ((solved & ((error <= allowed) | exhausted)) | step.bracket_closed).all(axis=1) | state.is_last
        self._record(rows, tails, miss, step, solved, finished)

        goal = np.maximum(allowed, _AHEAD_OF_RESIDUAL * residual)
        needs_cutting = np.any((error > goal) & ~exhausted, axis=1)
        excess = np.max(panel_error / goal[row_of], axis=1) * needs_cutting[row_of]
        return lobatto.Verdict(pieces_to_cut(excess, panel_count[row_of]) * ~finished[row_of])

    def run(self, z_sign: int) -> Thresholds:
        panels = first_panels(self.shape.k, self.tau, self.domain.reach - _UNNEEDED_REACH)
        lobatto.refine(functools.partial(self._examine, z_sign), panels, _MOST_ROUNDS)
        return self.found


def solve(
    shape: Shape, alpha: Numeric, tau: np.ndarray, tolerance: np.ndarray, start: Thresholds | None = None
) -> Thresholds:
    """Thresholds that give each tail its size to a relative tolerance. The statistic has one member for each tau.

    Larger values of a signed statistic usually go with larger z. Where that leaves an unbiased test with an empty
    tail, the opposite is tried: it can hold for a t statistic with an estimated sigma_u and a correlation near one.
    If neither gives two tails, no unbiased pair of critical values is found, and the first, one-sided test stands.
    """
    alpha = np.broadcast_to(alpha, tau.shape)
    found = _Solver(shape, alpha, tau, tolerance, start).run(z_sign=1)
    if shape.tails != "unbiased":
        return found
    empty = _EMPTY_TAIL * tolerance * np.minimum(alpha, 1 - alpha)
    if len(rows := np.flatnonzero(found.size.min(axis=1) <= empty)):
        other = _Solver(shape.of_members(rows), alpha[rows], tau[rows], tolerance[rows], None).run(z_sign=-1)
        two_tailed = other.size.min(axis=1) > np.maximum(empty[rows], other.size_error.max(axis=1))
        for part, better in zip(found, other, strict=True):
            part[rows[two_tailed]] = better[two_tailed]
    return found
