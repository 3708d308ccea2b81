"""Rules whose acceptance region is convex in S."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.special

from ..._numerics import chi
from ..._numerics.errors import ConvergenceError
from ..._runtime import devices
from ..._runtime.arrays import Numeric, take
from ..any_shape.rules import AnyShapeRule
from ..interfaces import Statistic
from ..rules import Cutoffs, InvariantRule, excess
from . import boundary
from .angles import Angles, fine_angles
from .boundary import Boundary

# A lopsided region is sure to hold the origin only while it holds more than half the null probability.
LOPSIDED_LIMIT = 0.4
# The range of levels that inverting a test searches. Beyond it, a region's size is lost in the solver's tolerance.
SMALLEST_INVERTED_P = 1e-12
_LARGEST_INVERTED_P = 0.99
_LOGIT_TOLERANCE = 1e-8  # So the p-value has about eight digits.
_CONVENTIONAL_LEVELS = (1e-8, 1e-5, 1e-3, 0.01, 0.05, 0.1, 0.3, 0.7)
_POINTS_IN_CACHE = 4096  # Of boundaries that a CPU solves together.


def reach(k: int, q_s: Numeric = 0.0) -> np.ndarray:
    """A radius beyond which the null has no mass that matters, even to the p-value of this Q_S.

    A chi exceeds its centre by 6.5 with probability below 1e-9, and the density underflows beyond Q_S = 1600.
    """
    return np.sqrt(np.minimum(q_s, 1600.0) + (np.sqrt(k) + 6.5) ** 2)


def request(
    statistic: Statistic, tau: np.ndarray, level: Numeric, threshold: Numeric | None = None, cap: Numeric | None = None
) -> boundary.Request:
    level = np.broadcast_to(level, tau.shape)
    levels, inverse = np.unique(level, return_inverse=True)
    ball = chi.isf(statistic.k, levels)[inverse]
    edge = chi.isf(1, levels)[inverse]
    cap = np.maximum(ball + boundary.CAP_MARGIN, 0 if cap is None else cap)
    fixed = np.full(tau.shape, threshold is not None)
    threshold = np.broadcast_to(0.0 if threshold is None else threshold, tau.shape)
    return boundary.Request(statistic, tau, level, threshold, fixed, ball, edge, cap)


@dataclasses.dataclass(frozen=True, eq=False)
class ConvexRule(InvariantRule):
    """Rejects for large values of a statistic that is convex in S, with conditional size alpha."""

    symmetric: bool = False
    kernel = staticmethod(boundary.similar)

    def width(self, angles: Angles) -> int:
        """How many boundaries a CPU should solve at a time."""
        return max(8, min(256, _POINTS_IN_CACHE // len(angles.cosines)) // (1 if self.statistic.points < 8 else 8))

    def require(self, converged: np.ndarray, tau: np.ndarray) -> None:
        if not converged.all():
            raise ConvergenceError(
                f"the critical value did not converge at Q_T={tau[~converged][0] ** 2:.6g} with k={self.k}; "
                "this happens when a weight lies so close to the null that its statistic is almost constant"
            )

    def solve(
        self,
        tau: np.ndarray,
        member: np.ndarray,
        level: Numeric = 0.05,
        threshold: Numeric | None = None,
        angles: Angles | None = None,
        cap: Numeric | None = None,
    ) -> Boundary:
        """The boundary with conditional size `level` or, if one is given, at `threshold`."""
        angles = angles or fine_angles(self.k, self.symmetric, alpha=float(np.min(level)))
        rows = request(take(self.statistic, member), tau, level, threshold, cap)
        width = self.width(angles)  # A batch of one such group compiles a third faster than a loop over several.
        found = devices.map_rows(self.kernel, angles, rows, batch=width, width=width)
        self.require(found.converged, tau)
        return found

    def region(
        self, alpha: float, tau: np.ndarray, member: np.ndarray, angles: Angles | None = None, cap: float | None = None
    ) -> Boundary:
        """The test's own boundary. Nonsimilar rules override this."""
        return self.solve(tau, member, alpha, angles=angles, cap=cap)

    def holds_origin(self, alpha: float) -> bool:
        """If the region may not, it is solved as one of any shape."""
        return self.symmetric or alpha <= LOPSIDED_LIMIT

    def radii(self, alpha: float, tau: np.ndarray, member: np.ndarray, angles: Angles, cap: float) -> np.ndarray:
        return self.region(alpha, tau, member, angles=angles, cap=cap).radii

    def cutoffs(self, alpha: float, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        if not self.holds_origin(alpha):
            return AnyShapeRule(self.statistic, self.members).cutoffs(alpha, tau, member)
        found = self.region(alpha, tau, member)
        sensitivity = found.sensitivity.sum(axis=1)
        return Cutoffs(found.threshold, found.tilt, sensitivity, 2 * sensitivity * (self.form == "tilted"))

    def tail(self, tau: np.ndarray, member: np.ndarray, threshold: Numeric, cap: Numeric | None = None) -> np.ndarray:
        return self.solve(tau, member, threshold=threshold, cap=cap).size

    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        p = self.tail(tau, member, self.value(q_s, z, tau, member), reach(self.k, q_s))
        if not self.symmetric and (large := p > LOPSIDED_LIMIT).any():
            general = AnyShapeRule(self.statistic, self.members)
            p[large] = general.p_value(q_s[large], z[large], tau[large], member[large])
        return p


@dataclasses.dataclass(frozen=True, eq=False)
class ThresholdRule(ConvexRule):
    """Rejects above a given function of (tau, member), whatever conditional size that has."""

    thresholds: Callable[[np.ndarray, np.ndarray], np.ndarray] = dataclasses.field(kw_only=True)

    def region(
        self, alpha: float, tau: np.ndarray, member: np.ndarray, angles: Angles | None = None, cap: float | None = None
    ) -> Boundary:
        return self.solve(tau, member, alpha, self.thresholds(tau, member), angles=angles, cap=cap)


class UnbiasedRule(ConvexRule):
    """A convex statistic against a line in z, chosen so that power has zero slope at the null."""

    form = "tilted"
    kernel = staticmethod(boundary.unbiased)

    def holds_origin(self, alpha: float) -> bool:
        return True  # The region's centre of mass is the origin.

    def margin(self, alpha: Numeric, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        found = self.solve(tau, member, alpha)
        return -np.arcsinh(excess(self.form, self.value(q_s, z, tau, member), z, found.threshold, found.tilt))

    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        def margin(alpha: Numeric, rows: np.ndarray) -> np.ndarray:
            return self.margin(alpha, q_s[rows], z[rows], tau[rows], member[rows])

        return invert_levels(margin, len(tau), SMALLEST_INVERTED_P, _LARGEST_INVERTED_P, _LOGIT_TOLERANCE)


def invert_levels(
    margin: Callable[[np.ndarray, np.ndarray], np.ndarray],
    count: int,
    lowest: float,
    highest: float,
    tolerance: float,
) -> np.ndarray:
    """p-values as the level at which `margin(levels, rows)` turns negative; `lowest` or 1 beyond the range.

    A bracket moves outwards from 5% through the conventional levels, so a p-value always agrees with the decision at
    each of them. Chandrupatla's method then narrows it until the level's logit is within `tolerance`.
    """
    from scipy.optimize.elementwise import find_root

    def at(logit: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return margin(scipy.special.expit(logit), rows.astype(int))

    between = [level for level in _CONVENTIONAL_LEVELS if lowest < level < highest]
    logits = scipy.special.logit([lowest, *between, highest])
    rows = np.arange(count)
    position = np.full(count, between.index(0.05) + 1)
    direction = np.where(at(logits[position], rows) >= 0, 1, -1)
    moving = rows
    while moving.size:
        position[moving] += direction[moving]
        moving = moving[(position[moving] >= 0) & (position[moving] < len(logits))]
        if moving.size:
            moving = moving[(at(logits[position[moving]], moving) >= 0) == (direction[moving] > 0)]
    p = np.where(direction > 0, 1.0, lowest)
    if (found := rows[(position >= 0) & (position < len(logits))]).size:
        ends = np.sort([logits[position[found]], logits[position[found] - direction[found]]], axis=0)
        p[found] = scipy.special.expit(find_root(at, tuple(ends), args=(found,), tolerances={"xatol": tolerance}).x)
    return p
