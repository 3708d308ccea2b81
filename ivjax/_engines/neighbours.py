"""Groups of cells whose means of T are so close that one calibrated T can serve them all, by importance weights."""

from typing import NamedTuple

import numpy as np

_REACH = 0.6  # From a group's centre. The weights' variance is then at most exp(0.36) - 1.
_PLACES, _LOOK_AHEAD = 6, 256
_MEMBER_COST = 0.2  # Of one more cell's draws of S, beside a calibration.


class Groups(NamedTuple):
    cells: np.ndarray  # groups x places; a short group repeats its last cell.
    centres: np.ndarray

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's group, and its place there."""
        return np.divmod(np.unique(self.cells, return_index=True)[1], self.cells.shape[1])


def _greedy(points: np.ndarray, capacity: int) -> np.ndarray:
    free, groups = np.ones(len(points), bool), []
    for first in range(len(points)):
        if not free[first]:
            continue
        others = first + np.flatnonzero(free[first : first + _LOOK_AHEAD])
        members = others[np.argsort(np.linalg.norm(points[others] - points[first], axis=1), kind="stable")[:capacity]]
        while np.linalg.norm(points[members] - points[members].mean(axis=0), axis=1).max() > _REACH:
            members = members[:-1]
        free[members] = False
        groups.append(np.pad(members, (0, capacity - len(members)), "edge"))
    return np.array(groups)


def alone(of_t: np.ndarray) -> Groups:
    return Groups(np.arange(len(of_t))[:, None], of_t)


def grouped(of_t: np.ndarray) -> Groups:
    """Cells are grouped only if that saves enough to pay for the weights' noise."""
    points = of_t.reshape(len(of_t), -1)
    candidates = alone(of_t).cells, _greedy(points, _PLACES)
    best = min(
        candidates, key=lambda cells: (len(cells) + _MEMBER_COST * cells.size) * (1 + 0.4 * (cells.shape[1] > 1))
    )
    return Groups(best, np.array([of_t[np.unique(cells)].mean(axis=0) for cells in best]))
