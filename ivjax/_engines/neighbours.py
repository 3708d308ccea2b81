"""Groups of cells whose means of T are so close that one calibrated T can serve them all, by importance weights."""

from typing import NamedTuple

import numpy as np

# A cell's mean of T lies within this distance d of its group's centre. Its importance weights then have the variance
# exp(d^2) - 1, at most 0.43, and the draws needed grow by about that share.
_MAX_DISTANCE = 0.6
_WEIGHT_VARIANCE = 0.4
_CELL_COST = 0.2  # Of scoring one cell's draws of S, as a share of a calibration.
_PLACES = 6  # In a group. Their draws of S then cost as much as the calibration, so larger groups would save little.
_LOOK_AHEAD = 256  # Neighbours are sought among this many later cells, which keeps the search linear in a large grid.


class Groups(NamedTuple):
    cells: np.ndarray  # groups x places; a short group repeats its last cell.
    centres: np.ndarray  # The average of each group's means of T.

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's group, and its place there."""
        return np.divmod(np.unique(self.cells, return_index=True)[1], self.cells.shape[1])


def _greedy(points: np.ndarray, capacity: int) -> np.ndarray:
    """Each free point in turn takes its nearest free neighbours, and drops the furthest until all fit."""
    free = np.ones(len(points), bool)
    groups = []
    for first in range(len(points)):
        if not free[first]:
            continue
        others = first + np.flatnonzero(free[first : first + _LOOK_AHEAD])
        members = others[np.argsort(np.linalg.norm(points[others] - points[first], axis=1), kind="stable")[:capacity]]
        while np.linalg.norm(points[members] - points[members].mean(axis=0), axis=1).max() > _MAX_DISTANCE:
            members = members[:-1]
        free[members] = False
        groups.append(np.pad(members, (0, capacity - len(members)), "edge"))
    return np.array(groups)


def _cost(cells: np.ndarray) -> float:
    """Of a given error with these groups, in calibrations."""
    shared = cells.shape[1] > 1
    return (len(cells) + _CELL_COST * cells.size) * (1 + _WEIGHT_VARIANCE * shared)


def alone(t_means: np.ndarray) -> Groups:
    """Each cell in a group of its own."""
    return Groups(np.arange(len(t_means))[:, None], t_means)


def grouped(t_means: np.ndarray) -> Groups:
    """Cells are grouped only if that saves enough to pay for the weights' noise."""
    points = t_means.reshape(len(t_means), -1)
    best = min(alone(t_means).cells, _greedy(points, _PLACES), key=_cost)
    return Groups(best, np.array([t_means[np.unique(cells)].mean(axis=0) for cells in best]))
