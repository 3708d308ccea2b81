"""The statistic's null distribution on a coarse grid, from which the solvers take their starting values."""

from typing import NamedTuple

import numpy as np

from ..._numerics.roots import Bracket
from ..._runtime import devices
from ..._runtime.arrays import Array
from .crossings import GOLDEN_RATIO
from .lines import Lines, largest_angle
from .null_tails import Domain
from .shape import Shape, evaluate, require_defined

# With the mirror images these make 384 points, which place a 5% quantile to about a fifth of its tail.
_ANGLES = 12
_POINTS = 16
_UNSEEN_REACH = 2.0  # So few points see nothing of the domain's last standard deviations, and are not spent on them.


def _values(_: None, row: tuple) -> Array:
    return evaluate(*row)


class RoughQuantiles(NamedTuple):
    """One row for each tau."""

    values: np.ndarray  # In falling order.
    upper_tail: np.ndarray  # The null probability down to each.

    @classmethod
    def of(cls, shape: Shape, tau: np.ndarray, domain: Domain) -> "RoughQuantiles":
        k = shape.k
        count = len(tau)
        angles = largest_angle(k, tau, domain.reach - _UNSEEN_REACH)[:, None] * (np.arange(_ANGLES) + 0.5) / _ANGLES
        lines = Lines.at(k, tau, angles, domain.inner, domain.outer)
        shares = (np.arange(_POINTS)[:, None] + (np.arange(1, 2 * _ANGLES + 1) * GOLDEN_RATIO) % 1) / _POINTS
        a = lines.start + (lines.end - lines.start) * shares[:, None]  # By point, tau and line.
        mass = (lines.density(k, a) * (lines.end - lines.start)).swapaxes(0, 1).reshape(count, -1)

        rows = shape.statistic, lines, a.swapaxes(0, 1)
        values = devices.map_rows(_values, None, rows, batch=16, width=16).reshape(count, -1)
        require_defined(np.isnan(values).any(axis=1), tau)
        if shape.tails == "absolute":
            values = np.abs(values)
        order = np.argsort(-values, axis=1)
        cumulative = np.cumsum(np.take_along_axis(mass, order, axis=1), axis=1)
        return cls(np.take_along_axis(values, order, axis=1), cumulative / cumulative[:, -1:])

    def exceeded_with(self, probability: Array) -> np.ndarray:
        """The value that the statistic exceeds with this probability, which may differ by row."""
        place = np.sum(self.upper_tail < np.reshape(probability, (-1, 1)), axis=1)
        return self.values[np.arange(len(place)), np.minimum(place, self.values.shape[1] - 1)]

    def probability_above(self, value: np.ndarray) -> np.ndarray:
        return np.max(self.upper_tail * (self.values > value[:, None]), axis=1)

    def bracket(self) -> Bracket:
        """Values between which any quantile lies. The grid misses the extremes, so its range is tripled."""
        seen = Bracket(self.values[:, -1], self.values[:, 0])
        return Bracket(seen.low - seen.width, seen.high + seen.width)


def midpoint(bracket: Bracket) -> np.ndarray:
    """Where to bisect a bracket of thresholds. On the scale of arcsinh, a huge end does not use up the steps."""
    return np.sinh(Bracket(*np.arcsinh(bracket)).middle)
