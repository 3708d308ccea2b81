"""The places in the box at which a test's size is highest."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy

from .box import Box

Surface = Callable[[np.ndarray], np.ndarray]  # From places to values.

# The first reaches across the coarsest grid's half cells. After the last, a peak's height is known to about 1e-6.
_STEPS = (0.4, 0.4, 0.2, 0.1, 0.04)
_DISTINCT = 0.05
_SMOOTHING = 1e-6  # It keeps the interpolation steady where two places all but coincide.


@dataclasses.dataclass(frozen=True, eq=False)
class Corrected:
    """A rough surface, corrected to pass through values that were measured at some places."""

    rough: Surface
    correction: Surface

    @classmethod
    def through(cls, rough: Surface, places: np.ndarray, values: np.ndarray) -> "Corrected":
        return cls(rough, interpolated(places, values - rough(places)))

    def __call__(self, places: np.ndarray) -> np.ndarray:
        return self.rough(places) + self.correction(places)


def interpolated(places: np.ndarray, values: np.ndarray) -> Surface:
    """With the kernel exp(-d^2 / 4), which is the correlation of two sizes' errors at a distance d in normal means."""
    return scipy.interpolate.RBFInterpolator(places, values, None, _SMOOTHING, "gaussian", epsilon=0.5, degree=0)


def highest(surface: Surface, box: Box, starts: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Distinct local maxima and their values, highest first, from the best of the starts and of the box's cells.

    Each step fits a parabola along every axis. It needs no derivative, which a user's density may lack.
    """
    places = np.vstack([starts, box.grid, box.centres])
    values = surface(places)
    best = np.argsort(-values, kind="stable")[:most]
    places, values = places[best], values[best]
    axes = np.eye(places.shape[1])
    for step in _STEPS:
        sides = np.clip(places[:, None, None] + step * np.stack([-axes, axes]), 0, box.lengths)
        found = surface(sides.reshape(-1, len(axes))).reshape(len(places), 2, -1)
        below, above = np.moveaxis(found - values[:, None, None], 1, 0)
        shift = (above - below) / 2 / np.maximum(-above - below, abs(above - below) / 2 + 1e-300)
        vertex = np.clip(places + step * shift, 0, box.lengths)
        tried = np.hstack([places[:, None], vertex[:, None], sides.reshape(len(places), -1, len(axes))])
        heights = np.column_stack([values, surface(vertex), found.reshape(len(places), -1)])
        chosen = np.arange(len(places)), heights.argmax(axis=1)
        places, values = tried[chosen], heights[chosen]
        order = np.argsort(-values, kind="stable")
        kept = order[is_new(places[order], np.zeros((0, len(axes))), max(step / 2, _DISTINCT))]
        places, values = places[kept], values[kept]
    return places, values


def is_new(places: np.ndarray, known: np.ndarray, distance: float = _DISTINCT) -> np.ndarray:
    """Whether each place lies apart from the known ones, and from those before it."""
    is_near = scipy.spatial.distance.cdist(places, np.vstack([known, places])) < distance
    return ~np.tril(is_near, len(known) - 1).any(axis=1)
