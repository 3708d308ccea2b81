"""The two kinds of rule by which a test rejects.

An `InvariantRule` needs only Q_S, z and tau, and a `VectorRule` the vectors S and T. Rules serve every engine,
p-values and confidence sets alike.
"""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from .._runtime import devices
from .._runtime.arrays import Array, namespace, take
from .convex.angles import Angles
from .interfaces import Decider, Statistic


class Cutoffs(NamedTuple):
    """Critical values at each tau."""

    upper: np.ndarray
    second: np.ndarray  # The lower critical value of an "interval" rule, or the tilt of a "tilted" one.
    sensitivity: np.ndarray  # How fast the conditional size moves with them; it sets interpolation grids.
    second_sensitivity: np.ndarray | float = 0.0
    size_error: np.ndarray | float = 0.0  # How far the size may be from alpha, where that is not negligible.


class Outcome(NamedTuple):
    statistic: Any
    pvalue: Any
    error: Any = 0.0  # The standard error of a simulated p-value.


def excess(form: str, value: Array, z: Array, upper: Array, second: Array) -> Array:
    """Positive where a rule of this form rejects."""
    xp = namespace(value, z, upper)
    if form == "interval":
        return xp.maximum(value - upper, second - value)
    if form == "tilted":
        return xp.expm1(xp.minimum(value - upper, 40)) - second * z
    return value - upper


def _evaluate(_: None, row: tuple) -> Array:
    statistic, q_s, z, tau = row
    return statistic(q_s, z, tau)


@dataclasses.dataclass(frozen=True, eq=False)
class InvariantRule(abc.ABC):
    """A statistic of (Q_S, z, tau) and its critical region.

    The statistic's leaves have a leading axis of `members`: one for a
    test, one per cell for an envelope, and one per null value in the search for a confidence set.
    """

    statistic: Statistic
    members: int = 1
    member_of: np.ndarray | None = dataclasses.field(default=None, kw_only=True)  # By cell, where cells share members.

    form = "upper"
    symmetric = False  # Unchanged when z changes sign.
    tentative = False  # Its quadrature may fail, as nothing is known of the statistic; "auto" then falls back.
    coarsening = 1  # Its power by quadrature may have this many times the usual error.
    table_limit = 513  # The most values of tau at which simulation may ask for critical values.

    @property
    def k(self) -> int:
        return self.statistic.k

    def member(self, index: np.ndarray) -> np.ndarray:
        if self.member_of is not None:
            return self.member_of[index]
        return index if self.members > 1 else np.zeros_like(index)

    def for_cells(self, cells: np.ndarray) -> Self:
        """The rule with only these cells' members."""
        if self.members == 1:
            return self
        return dataclasses.replace(
            self, statistic=take(self.statistic, self.member(cells)), members=len(cells), member_of=None
        )

    @abc.abstractmethod
    def cutoffs(self, alpha: float, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        """The critical values at each pair of tau and member."""

    @abc.abstractmethod
    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        """Row by row."""

    def exact_power(self, alpha: float, m: np.ndarray, t: np.ndarray, level: int) -> np.ndarray | None:
        """Power from a formula of the rule's own, if it has one, at a level of refinement.

        The rule has one member, or one for each entry of m and t.
        """
        return None

    def kinks(self, alpha: float, member: int) -> Array | None:
        """Equally spaced values of tau at which the region does not vary smoothly, if there are any."""
        return None

    def radii(self, alpha: float, tau: np.ndarray, member: np.ndarray, angles: Angles, cap: float) -> np.ndarray:
        """How far the acceptance region, convex about the origin, reaches along each ray."""
        raise NotImplementedError

    def value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return devices.map_rows(_evaluate, None, (take(self.statistic, member), q_s, z, tau), batch=256, width=256)

    def critical_value(self, alpha: float, tau: np.ndarray) -> tuple[np.ndarray, ...]:
        """The critical values as a user sees them."""
        upper, second, *_ = self.cutoffs(alpha, tau, np.zeros(len(tau), int))
        return {"upper": (upper,), "interval": (second, upper), "tilted": (upper, second)}[self.form]

    def outcome(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> Outcome:
        return Outcome(self.value(q_s, z, tau, member), self.p_value(q_s, z, tau, member))

    def margin(self, alpha: float, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        """Not negative exactly where the test accepts, and continuous in the data."""
        return self.p_value(q_s, z, tau, member) - alpha


class Precision(NamedTuple):
    tolerance: float
    most_draws: int
    spread: float  # About the error times the root of the draws. It only guides the length of a block.


class VectorRule(abc.ABC):
    """A test that needs S (length k) and T (k x p) themselves."""

    members = 1
    calibrated = False  # Whether each T costs a simulation, so that it should serve many S.
    # Whether its rate is conditional on an event. Its decider then gives the rejections within it, and the event.
    has_event = False
    calls_no_library = False  # Such as LAPACK. Its programs may then run side by side.
    usual_precision: Precision | None = None  # In place of a number of draws.

    @property
    def has_members(self) -> bool:
        """Whether each cell has parameters of its own."""
        return self.members > 1

    def remarks(self, alpha: float) -> dict[str, Any]:
        """What to add to the settings of its power curve."""
        return {}

    def require_data(self) -> None:  # noqa: B027
        """Raises if it is only a yardstick for power."""

    @abc.abstractmethod
    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Decider, Any]:
        """The decider, and its parameters: a pytree with a leading axis of `members`."""

    @abc.abstractmethod
    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        """The test on data. `seed` and `draws` matter only if its p-value is simulated."""

    def margin(self, alpha: float, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> float:
        return float(self.outcome(s, t, seed, draws).pvalue) - alpha


def constant_cutoffs(value: float, tau: np.ndarray) -> Cutoffs:
    return Cutoffs(np.full(tau.shape, value), np.zeros(tau.shape), np.zeros(tau.shape))
