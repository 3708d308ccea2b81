"""The box of the nuisance parameters, measured in the data's standard deviations.

A *place* is a point of the box in those units. Whatever the test, its size is a smooth function of the place, with
features at least about one wide. So one spacing serves every problem, however the user has scaled it.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np
import scipy

from .._numerics import checks
from . import users_code
from .model import on_host
from .pairs import Pairs, text

MOST_DIMENSIONS = 4
_FIRST_MARKS = 256
_RULER_STEP = 0.7  # An axis is cut until no piece is longer.
_MOST_CUTS = 30  # Only a jump in theta is still longer after these.
# The grid takes the finest of these spacings that leaves it few points, or else the last.
_SPACINGS = (0.7, 0.85, 1.0, 1.2, 1.5)
_FEW_POINTS = 500
_MOST_POINTS = 4096
_CHECKED_PAIRS = 8
_SAME = 1e-5  # Two thetas whose log densities differ by less give the same distribution.


def _ends(nuisance: Any) -> tuple[np.ndarray, np.ndarray]:
    remedy = "pass (low, high), each a number or a list with a number for each nuisance parameter"
    try:
        low, high = nuisance
    except (TypeError, ValueError):
        raise ValueError(f"nuisance={nuisance!r:.40}; {remedy}") from None
    low, high = checks.finite("nuisance", low), checks.finite("nuisance", high)
    if max(low.ndim, high.ndim) > 1 or (low.ndim and high.ndim and low.shape != high.shape):
        raise ValueError(f"nuisance has ends of the shapes {low.shape} and {high.shape}; {remedy}")
    low, high = np.broadcast_arrays(low, high)
    if low.size > MOST_DIMENSIONS:
        raise ValueError(f"nuisance has {low.size} dimensions, and the limit is {MOST_DIMENSIONS}; {remedy}")
    if not low.size or (low > high).any():
        raise ValueError(f"nuisance=({text(low)}, {text(high)}) is an empty box; {remedy}, with low <= high")
    if low.size > 1 and (low == high).all():  # Most likely, a pair of ends was given for each parameter.
        raise ValueError(f"nuisance=({text(low)}, {text(high)}) holds a single point; {remedy}")
    return low, high


def _lattice(axes: list[np.ndarray]) -> np.ndarray:
    return np.array(list(itertools.product(*axes)))


def _first_marks(low: float, high: float, count: int) -> np.ndarray:
    """They are many, and crowd at the ends and at zero, since theta may go out and come back between two of them."""
    near = (high - low) * np.geomspace(1e-7, 0.1, count // 8)
    return np.unique(np.clip([*np.linspace(low, high, count), *(low + near), *(high - near), *near, *-near], low, high))


class Null:
    """The user's map from the nuisance parameters to theta."""

    def __init__(self, null: Any, nuisance: Any) -> None:
        low, high = _ends(nuisance)
        self.low, self.high = low.ravel(), high.ravel()
        # A single nuisance parameter may be read as a number or as a vector, however its ends were written.
        shapes = [low.shape, (1,)[low.ndim :]] if low.size == 1 else [low.shape]
        shape = next((each for each in shapes if users_code.runs(null, each)), low.shape)
        self.function, self.theta_shape = users_code.array_function("null", null, nuisance=shape)

    def __call__(self, nuisance: np.ndarray) -> np.ndarray:
        thetas = on_host(self.function, nuisance)
        if (bad := ~np.isfinite(thetas).all(axis=1)).any():
            raise ValueError(f"null gives NaN or infinity at {text(nuisance[bad][0])}; it must be finite in the box")
        return thetas


class Box:
    def __init__(self, null: Null, pairs: Pairs) -> None:
        self.null = null
        self._pairs = pairs
        self._rulers = [self._ruler(axis) for axis in range(len(null.low))]
        self.lengths = np.array([marks[-1] for marks, _ in self._rulers])
        self._require_matching_density()
        for spacing in _SPACINGS:
            counts = np.ceil(self.lengths / spacing).astype(int) + 1
            if counts.prod() <= _FEW_POINTS:
                break
        if counts.prod() > _MOST_POINTS:
            raise self._too_large(" x ".join(f"{length:.3g}" for length in self.lengths))
        self.grid = _lattice(list(map(np.linspace, 0 * counts, self.lengths, counts)))
        # Half as fine. Draws from these places reach wherever the null's draws do.
        self.cover = _lattice(list(map(np.linspace, 0 * counts, self.lengths, counts // 2 + 1)))
        self.centres = _lattice(
            [(np.arange(n) + 0.5) * (end / n) for end, n in zip(self.lengths, np.maximum(counts - 1, 1), strict=True)]
        )

    def _require_matching_density(self) -> None:
        """At some places along the diagonal, and a step from each."""
        first = np.linspace(0, self.lengths, _CHECKED_PAIRS)
        second = np.where(first + 1 < self.lengths, first + 1, np.maximum(first - 1, 0))
        second = np.where(self.lengths <= 1, self.lengths - first, second)
        self._pairs.require_matching_density(self.thetas(first), self.thetas(second))

    @staticmethod
    def _too_large(size: str) -> ValueError:
        return ValueError(
            f"the nuisance box spans {size} standard deviations of the data, which takes a grid of over "
            f"{_MOST_POINTS:,} points; narrow it, and use switch= for the rest"
        )

    def _ruler(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Places along an axis, and the parameter's values there. A piece's length is its greatest on some lines."""
        low, high = self.null.low, self.null.high
        if low[axis] == high[axis]:
            return np.zeros(1), low[[axis]]
        lines = _lattice(
            [np.linspace(*ends, 1 if each == axis else 3) for each, ends in enumerate(zip(low, high, strict=True))]
        )
        values = _first_marks(low[axis], high[axis], _FIRST_MARKS // len(low))
        for cuts in range(_MOST_CUTS + 1):
            points = np.where(np.arange(len(low)) == axis, values[:, None, None], lines)
            thetas = self.null(points.reshape(-1, len(low))).reshape(len(values), len(lines), -1)
            steps = self._pairs.distances(thetas[:-1], thetas[1:]).reshape(-1, len(lines)).max(axis=1)
            if not (is_long := steps > _RULER_STEP).any() or cuts == _MOST_CUTS:
                break
            if len(values) > _MOST_POINTS / len(low) ** 2:
                raise self._too_large(f"over {steps.sum():,.0f}")
            values = np.sort(np.append(values, (values[:-1] + values[1:])[is_long] / 2))
        return np.append(0, np.cumsum(steps)), values

    def nuisance(self, places: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(along, *ruler) for along, ruler in zip(places.T, self._rulers, strict=True)])

    def thetas(self, places: np.ndarray) -> np.ndarray:
        return self.null(self.nuisance(places))

    def nearest(self, thetas: np.ndarray) -> np.ndarray:
        """For each theta, the place of the cover that is most likely to give its draws."""
        of_cover = self.thetas(self.cover)
        parts = np.array_split(thetas, math.ceil(len(thetas) * len(of_cover) / 2**14))
        misses = [np.abs(self._pairs.log_ratios(part[:, None], of_cover)).mean(axis=1) for part in parts if len(part)]
        return self.cover[np.concatenate(misses).reshape(len(thetas), -1).argmin(axis=1)]

    def holds(self, thetas: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """Whether each theta gives the same distribution as some point of the null."""
        free = self.lengths > 0

        def ratios(theta: np.ndarray, moved: np.ndarray) -> np.ndarray:
            place = np.zeros((1, len(free)))
            place[0, free] = moved
            return np.arctan(self._pairs.log_ratios(theta, self.thetas(place))[0])

        found = np.zeros(len(thetas), bool)
        reach = _SPACINGS[-1] * np.sqrt(len(free))
        for row in np.flatnonzero(self._pairs.distances(thetas, self.thetas(nearest)) < reach):
            misses, at = functools.partial(ratios, thetas[row]), nearest[row, free]
            if free.any():
                # Counted from one, since the solver's first step is as long as its start.
                ends = 1, self.lengths[free] + 1
                at = (
                    scipy.optimize.least_squares(lambda x, f=misses: f(x - 1), at + 1, bounds=ends, method="dogbox").x
                    - 1
                )
            found[row] = np.abs(misses(at)).max() < _SAME
        return found
