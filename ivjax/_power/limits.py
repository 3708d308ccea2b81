"""Power at an infinite beta0, for a test whose critical values cannot be found there.

Write beta0 = centre + scale / x, which joins -inf and inf at x = 0. Where the power P is smooth in x, the mean M(h) of
P(h) and P(-h) is P(0) + O(h^2), and (4 M(h / 2) - M(h)) / 3 removes that term (Richardson's extrapolation). The change
from M(h) to M(h / 2) overstates the error that is left.
"""

import numpy as np

from .._model.cells import Cells
from .._model.setting import Setting
from .._procedures.base import Limit, Test

# The x at which power is computed. The solvers reach their usual accuracy at these, and lose it at a fiftieth of them.
_PLACES = 0.01 * np.array([1, -1, 0.5, -0.5])
_WEIGHTS = np.array([-1, -1, 4, 4]) / 6


def limit_of(test: Test, setting: Setting) -> Limit:
    if (limit := test._limit(setting)) is Limit.NONE:
        raise ValueError(
            f"the {test.name} test has no limit at an infinite beta0: it does not tend to one and the same test at "
            "inf and at -inf; use power() with finite values of beta0, or a test such as 'CLR'"
        )
    return limit


class Approach:
    """A design's cells, with four distant null values in place of each infinite one."""

    def __init__(self, cells: Cells) -> None:
        beta0 = cells.columns["beta0"]
        omega = cells.setting.omega
        assert omega is not None
        self._infinite = np.isinf(beta0)
        centre = omega[0, 1] / omega[1, 1]
        distant = centre + np.sqrt(omega[0, 0] / omega[1, 1] - centre**2) / _PLACES
        finite = np.flatnonzero(~self._infinite)
        infinite = np.flatnonzero(self._infinite)
        self.cells = cells.at_nulls(
            np.append(finite, np.repeat(infinite, len(_PLACES))),
            np.append(beta0[finite], np.tile(distant, len(infinite))),
        )

    def limit(self, found: np.ndarray) -> np.ndarray:
        """Power and error in the design's own cells, from those in `cells`."""
        result = np.empty((2, len(self._infinite)))
        count = np.sum(~self._infinite)
        power, error = found[:, count:].reshape(2, -1, len(_PLACES))
        change = np.abs(power[:, :2].mean(axis=1) - power[:, 2:].mean(axis=1))
        result[:, ~self._infinite] = found[:, :count]
        result[:, self._infinite] = np.clip(power @ _WEIGHTS, 0, 1), error @ np.abs(_WEIGHTS) + change
        return result
