"""How an unbiased test shares alpha between its two tails (Mills, section 3.1).

Give the lower tail size s and the upper tail alpha - s. The test is unbiased when its power has no slope at the null:

    imbalance(s) = E[z; upper tail] + E[z; lower tail] = 0.

Raising s trades the edge of the upper tail for that of the lower, so the imbalance falls at the rate
E[z | upper threshold] - E[z | lower threshold]. Newton's method solves for s, inside a bracket.

It takes one step in each round of `critical_values.solve`, without waiting for the thresholds to give the tails their
sizes. So the imbalance is known only to within an uncertainty, and the bracket moves only on a sign that is certain.
Where the equation is too flat to solve, s stays where it is, and the test is still similar. Where the imbalance does
not fall through zero, s goes to an end of its range, and the test is one-sided.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.roots import Bracket
from .null_tails import Tails

_LEAST_SHARE = 1e-7  # Of alpha, in either tail. An empty tail would have no threshold, and this one changes no result.
_RATE_ERROR = 0.05  # Relative. The rates have singular integrands at a tangency, and no panel is cut for their sake.
_CERTAIN = 2.0  # An imbalance of this many uncertainties has a certain sign,
_WORTH_A_STEP = 0.5  # and one of fewer than this many is noise, which a step would only chase.
# While the bracket still ends at an end of the range, the root is often at or near that end. So a bisection goes all
# but this share of the way there.
_SHORT_OF_END = 0.15


class SplitStep(NamedTuple):
    distance: np.ndarray  # How far s may have been from the root, before the step.
    size_per_moment: np.ndarray  # How far an error in the moments moves the root.


class TailSplit:
    """The lower tail's size for each tau, and the bracket that holds its solution."""

    def __init__(self, alpha: np.ndarray, lower_size: np.ndarray) -> None:
        self._alpha = alpha
        self._lower_size = lower_size.copy()
        self._range = Bracket(alpha * _LEAST_SHARE, alpha * (1 - _LEAST_SHARE))
        self.bracket = Bracket(*np.copy(self._range))

    def sizes(self, rows: np.ndarray) -> np.ndarray:
        """The sizes that the upper and the lower tail should have."""
        return np.stack([self._alpha[rows] - self._lower_size[rows], self._lower_size[rows]], axis=1)

    def _imbalance(self, rows: np.ndarray, tails: Tails, errors: Tails) -> tuple[np.ndarray, np.ndarray]:
        """What the imbalance would be if each tail had its size, to first order, and the uncertainty of that."""
        z = tails.z_at_threshold
        missing_size = self.sizes(rows) - tails.size
        imbalance = np.sum(tails.moment + z * missing_size, axis=1)

        # Over the missing size, z changes by no more than its own scale times the relative change in the tail.
        size = tails.size + 1e-300
        z_scale = np.abs(z) + np.abs(tails.moment) / size
        z_error = z_scale * (np.minimum(np.abs(missing_size) / size, 1) + _RATE_ERROR)
        uncertainty = np.sum(np.abs(missing_size) * z_error + np.abs(z) * errors.size + errors.moment, axis=1)
        # A tail that should hold something and has no boundary yet tells nothing. No moment is as large as one.
        unseen = np.any((tails.size_rate == 0) & (missing_size > 2 * self._range.low[rows, None]), axis=1)
        return imbalance, uncertainty + unseen

    def step(self, rows: np.ndarray, tails: Tails, errors: Tails) -> SplitStep:
        """Moves these rows' sizes towards the root, given the tails at their present thresholds."""
        here = self._lower_size[rows]
        imbalance, uncertainty = self._imbalance(rows, tails, errors)
        certain = np.abs(imbalance) > _CERTAIN * uncertainty
        low, high = self.bracket.narrow_rows(rows, here, certain & (imbalance > 0), certain & (imbalance < 0))

        fall = tails.z_at_threshold[:, 0] - tails.z_at_threshold[:, 1]
        size_per_moment = 1 / np.maximum(np.abs(fall), 1e-100)
        newton = here + imbalance * size_per_moment
        newton_is_safe = (fall > 0) & (newton > low) & (newton < high)
        is_open = [low == self._range.low[rows], high == self._range.high[rows]]
        share = np.select(is_open, [_SHORT_OF_END, 1 - _SHORT_OF_END], 0.5)
        proposed = np.where(newton_is_safe, newton, np.where(certain, low + share * (high - low), here))
        self._lower_size[rows] = np.where(np.abs(imbalance) > _WORTH_A_STEP * uncertainty, proposed, here)

        # After a bisection, only the bracket says where the root is.
        distance = np.where(newton_is_safe | ~certain, np.abs(imbalance) * size_per_moment, np.inf)
        return SplitStep(np.minimum(distance, high - low), size_per_moment)
