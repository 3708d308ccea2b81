"""What the solver is told of a critical region: a statistic, and which of its tails reject."""

import abc
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._runtime.arrays import Array, take
from ..interfaces import Statistic
from .lines import Lines

LARGEST = 1e300  # Values are clipped here, so that an overflowing statistic still has finite differences.


class ConfocalStatistic(Statistic):
    """A statistic that has a formula in the coordinates of `Lines`, and knows where it may change fastest."""

    @abc.abstractmethod
    def along(self, lines: Lines, a: Array) -> Array:
        """The value whose tails reject, at position a on each line."""

    @abc.abstractmethod
    def spike(self, lines: Lines) -> Array:
        """The position on each line near which it may have a peak that evenly spaced points would step over."""


class Shape(NamedTuple):
    """Reject for a large statistic, for a large absolute value, or in two tails that make the test unbiased.

    Throughout the solver, tail 0 is `statistic > thresholds[0]` and tail 1 is `-statistic > thresholds[1]`. So each
    tail shrinks as its threshold rises, and the lower critical value is minus the second threshold.
    """

    statistic: Statistic
    tails: Literal["upper", "absolute", "unbiased"]

    @property
    def k(self) -> int:
        return int(self.statistic.k)

    @property
    def tail_count(self) -> int:
        return 1 if self.tails == "upper" else 2

    def of_members(self, member: np.ndarray) -> "Shape":
        return Shape(take(self.statistic, member), self.tails)


def evaluate(statistic: Statistic, lines: Lines, a: Array) -> Array:
    """The statistic at position a on each line, inside a compiled program."""
    value = statistic.along(lines, a) if isinstance(statistic, ConfocalStatistic) else statistic(*lines.point(a))
    return jnp.clip(value, -LARGEST, LARGEST)


def require_defined(undefined: Any, tau: Array) -> None:
    if undefined.any():
        raise ValueError(
            f"the statistic gives NaN at Q_T={tau[undefined][0] ** 2:.6g}; it must be defined for every "
            "q_s >= 0, q_t >= 0 and q_st^2 <= q_s q_t"
        )
