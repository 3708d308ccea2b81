"""What a workload is given, what it returns, and how two answers are compared."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._report.curves import Curves
from .._runtime.devices import Devices

_ROUNDING = 1e-12  # The least error, which an exact value has.
MOST_ERRORS_OFF = 5  # Of 10,000 normal errors, one exceeds this in 0.6% of runs.


class Target(NamedTuple):
    """Where a workload runs, and at what size."""

    devices: Devices
    dtype: np.dtype
    full: bool = False
    share: float = 1.0  # Of the full number of draws.

    def draws(self, usual: int, full: float) -> int:
        return round(self.share * full) if self.full else usual

    @property
    def options(self) -> dict[str, Any]:
        """For `power` and `envelope`."""
        return {"devices": self.devices, "dtype": self.dtype, "progress": False}


class Answer(NamedTuple):
    values: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, values: ArrayLike, errors: ArrayLike) -> "Answer":
        return cls(*(np.ravel(part).astype(float) for part in np.broadcast_arrays(values, errors)))

    @classmethod
    def of_curves(cls, curves: Curves) -> "Answer":
        return cls(*(np.concatenate([columns[name] for _, columns in curves._parts]) for name in ("power", "error")))

    def errors_off(self, other: "Answer") -> float:
        """The largest difference, in units of its error. `other` may give only the first values. NaN if any is."""
        if not (np.isfinite(self).all() and np.isfinite(other).all()):
            return np.nan
        values, errors = (part[: len(other.values)] for part in self)
        return float(np.max(np.abs(values - other.values) / np.maximum(np.hypot(errors, other.errors), _ROUNDING)))


class Workload(NamedTuple):
    run: Callable[[Target], Answer]
    other_method: Callable[[Target], Answer] | None = None  # It runs on the host.
    host_share: float = 1.0  # Of the full draws, where the host would take too long over all of them.


def known(values: ArrayLike, errors: ArrayLike) -> Callable[[Target], Answer]:
    """From theory, or from a calculation that shares no code with ivjax."""
    return lambda _: Answer.of(values, errors)
