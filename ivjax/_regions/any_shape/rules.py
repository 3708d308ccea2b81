"""The rules of tests whose region may have any shape."""

import numpy as np

from ..._numerics.errors import ConvergenceWarning
from ..._runtime.arrays import Numeric
from ..._runtime.warning import warn
from ..rules import Cutoffs, InvariantRule, Outcome
from . import critical_values, p_values, precision
from .p_values import PValues
from .shape import LARGEST, Shape, require_defined

_SIZE_TOLERANCE = 2e-6  # Relative. A simulation would need 1e12 draws to feel it.
_ROWS_AT_ONCE = 512  # Their panels' crossings take some tens of megabytes.
# A p-value that comes without its error warns if that is more than this share of it: it has under three sure digits.
_WORTH_A_WARNING = 1e-3
_NEGLIGIBLE_ERROR = 1e-8  # No decision turns on so small an error in a p-value.


def _in_batches(count: int) -> list[slice]:
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, count, _ROWS_AT_ONCE)]


def _warn_if_inexact(p: np.ndarray, error: np.ndarray, tau: np.ndarray) -> None:
    if (inexact := error > np.maximum(_WORTH_A_WARNING * p, _NEGLIGIBLE_ERROR)).any():
        warn(
            f"the p-value at Q_T={tau[inexact][0] ** 2:.6g} may be off by {error[inexact][0]:.1g}, because the "
            "statistic is too rough there for quadrature to do better",
            ConvergenceWarning,
        )


class AnyShapeRule(InvariantRule):
    """Rejects for large values of any statistic, with conditional size alpha."""

    table_limit = 257

    def shape(self) -> Shape:
        """The region, as the solver takes it."""
        return Shape(self.statistic, "upper")

    def cutoffs(self, alpha: Numeric, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        shape = self.shape()
        alpha = np.broadcast_to(alpha, tau.shape)
        tolerance = np.full(len(tau), _SIZE_TOLERANCE)
        batches = [
            critical_values.solve(shape.of_members(member[rows]), alpha[rows], tau[rows], tolerance[rows])
            for rows in _in_batches(len(tau))
        ]
        found = critical_values.Thresholds(*map(np.concatenate, zip(*batches, strict=True)))
        upper = found.value[:, 0]
        rate = found.size_rate[:, 0]
        size_error = found.size_error.sum(axis=1)
        if self.form == "interval":
            return Cutoffs(upper, -found.value[:, -1], rate, found.size_rate[:, -1], size_error)
        return Cutoffs(upper, np.zeros_like(upper), rate, size_error=size_error)

    def solved_p_values(
        self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray, level: float | None = None
    ) -> PValues:
        """p-values and their errors. With a `level`, they are exact only near it."""
        shape = self.shape()
        observed = self._observed(q_s, z, tau, member)
        require_defined(np.isnan(observed), tau)
        if (huge := observed >= LARGEST).any():
            raise ValueError(f"the statistic overflows at Q_S={q_s[huge][0]:.6g}; return its logarithm instead")
        observed = np.maximum(observed, -LARGEST)
        batches = [
            p_values.solve(shape.of_members(member[rows]), q_s[rows], tau[rows], observed[rows], level)
            for rows in _in_batches(len(tau))
        ]
        return PValues(*map(np.concatenate, zip(*batches, strict=True)))

    def _observed(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        """The value of the statistic whose tails `shape` describes."""
        return self.value(q_s, z, tau, member)

    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        p, error = self.solved_p_values(q_s, z, tau, member)
        _warn_if_inexact(p, error, tau)
        return p

    def outcome(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> Outcome:
        return Outcome(self.value(q_s, z, tau, member), *self.solved_p_values(q_s, z, tau, member))

    def margin(self, alpha: float, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        margin = self.solved_p_values(q_s, z, tau, member, alpha).value - alpha
        # Far inside the p-value's tolerance its sign is noise. An exact zero tells the search for an end to stop.
        return np.where(np.abs(margin) < precision.TOLERANCE * alpha / 10, 0.0, margin)


class TwoTailedRule(AnyShapeRule):
    """Accepts between two critical values of a signed statistic, such that the size is alpha and E[z; reject] = 0."""

    form = "interval"
    table_limit = 129

    def shape(self) -> Shape:
        return Shape(self.statistic, "unbiased")
