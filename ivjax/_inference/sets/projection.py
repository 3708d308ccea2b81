"""With several regressors: the values of one coefficient that lie in the joint AR region."""

import numpy as np

from ..._model.circle import Circle, Intervals
from ..sample_statistics import SampleStatistics
from . import search
from .split import Split

_GRID_POINTS = 64  # Few, since each costs a search. In the split's angles, a set has a width of order one.
_FINEST_PIECE = 0.01  # The grid is refined to this width about LIML, where a set that is all but empty lies.
_TOLERANCE = 1e-11  # Of an end's angle, which is about what the minima's own errors allow.


def shadow(quadric: np.ndarray, circle: Circle) -> Intervals:
    """Where a quadratic form can be negative, given its first two coordinates, which are the circle's.

    That is a Schur complement's sign (Dufour and Taamouti 2005).
    """
    nuisance = quadric[2:, 2:]
    cross = quadric[2:, :2]
    if np.any(np.linalg.eigvalsh(nuisance) <= 0):
        return [(-np.inf, np.inf)]
    values, vectors = np.linalg.eigh(quadric[:2, :2] - cross.T @ np.linalg.solve(nuisance, cross))
    return circle.arc(np.arctan2(vectors[1, 0], vectors[0, 0]), -values[0], values[1])


def projected_set(statistics: SampleStatistics, index: int, critical: float) -> Intervals:
    """The values of one coefficient at which the least AR over the others, infinite ones too, is at most `critical`."""
    split = Split.of(statistics.full, statistics.form.endogenous[index])
    if statistics.homoskedastic:
        return shadow(split.r.T @ split.r - critical * split.omega, split.circle)

    def margin(angle: np.ndarray) -> np.ndarray:
        return critical - split.least(lambda _, b: statistics.anderson_rubin(b @ split.to_data.T), angle)

    liml = split.angle(statistics.estimates["LIML"][index : index + 1])
    return search.accepted(margin, split.circle, search.starting_grid(liml, _FINEST_PIECE, _GRID_POINTS), _TOLERANCE)
