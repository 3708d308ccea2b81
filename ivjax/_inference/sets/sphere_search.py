"""The least value of each of many functions of a direction, found together.

Each problem is to minimise f(x) over unit vectors x, where f(x) = f(-x) and f may have several local minima. The method
is Newton's on the sphere (Absil, Mahony and Sepulchre 2008), with finite differences and a line search, from several
starts. A start stops once a step lowers its value by less than `_TOLERANCE`, or after `_MAX_ITERATIONS`.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._numerics import quadrature

# Given which function each row is for, and a vector in each row whose length and sign do not matter.
Objective = Callable[[np.ndarray, np.ndarray], np.ndarray]

_STARTS = 4  # Beside the caller's guess. The lowest few minima of the coarse survey are the likely basins.
# The survey's points: 2 degrees apart on a circle, and powers of two, as Sobol points need, in more dimensions.
_CIRCLE_POINTS = 96
_SPHERE_POINTS = 256
_HYPERSPHERE_POINTS = 512
_DIFFERENCE = 1e-4  # The fourth root of the rounding unit, which balances a second difference's two errors.
_STEP_SIZES = np.array([1.0, 0.3, 0.05, 0.005])  # Shares of Newton's step. One call tries them all.
_TOLERANCE = 1e-10  # Of a step's decrease, relative to 1 + |f|. Convergence is quadratic, so far less remains.
_MAX_ITERATIONS = 60  # Newton's method needs a handful. This ends the crawl of a start along a flat valley.


class _State(NamedTuple):
    """A row for each start of each function."""

    x: np.ndarray  # Unit vectors.
    value: np.ndarray
    active: np.ndarray  # The indices of the rows that have not converged.


def _on_grid(objective: Objective, owner: np.ndarray, points: np.ndarray) -> np.ndarray:
    return objective(np.repeat(owner, points.shape[1]), points.reshape(-1, points.shape[2])).reshape(points.shape[:2])


def _starts(objective: Objective, guesses: np.ndarray) -> np.ndarray:
    """Each guess, and the lowest of those points of an even spread that are lower than their neighbours."""
    count, size = guesses.shape
    if size == 2:
        angle = np.pi * (np.arange(_CIRCLE_POINTS) + 0.5) / _CIRCLE_POINTS
        spread = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    else:
        spread = quadrature.sobol_normals(_SPHERE_POINTS if size == 3 else _HYPERSPHERE_POINTS, size, 0)
        spread = spread / np.linalg.norm(spread, axis=1, keepdims=True)
    values = _on_grid(objective, np.arange(count), np.broadcast_to(spread, (count, *spread.shape)))
    neighbours = np.argsort(-np.abs(spread @ spread.T), axis=1)[:, 1 : 2 * size - 1]
    best = np.lexsort((values, values > values[:, neighbours].min(axis=2)))[:, :_STARTS]
    return np.concatenate([guesses[:, None], spread[best]], axis=1)


def _newton_step(objective: Objective, owner: np.ndarray, x: np.ndarray, value: np.ndarray) -> np.ndarray:
    """-H^-1 g in the tangent plane, from finite differences.

    Each eigenvalue of H is replaced by its absolute value, so that the step descends, and is raised if need be to keep
    the step along its axis within half a radian.
    """
    tangent = np.linalg.qr(x[:, :, None], mode="complete")[0][:, :, 1:]
    eye = np.eye(free := tangent.shape[2])
    pairs = list(itertools.combinations(range(free), 2))
    offsets = _DIFFERENCE * np.vstack([eye, -eye, *(eye[i] + eye[j] for i, j in pairs)])
    rises = _on_grid(objective, owner, x[:, None] + offsets @ tangent.mT) - value[:, None]
    up, down = rises[:, :free], rises[:, free : 2 * free]
    hessian = (up + down)[:, :, None] * eye
    for place, (i, j) in enumerate(pairs):
        hessian[:, i, j] = hessian[:, j, i] = rises[:, 2 * free + place] - up[:, i] - up[:, j]
    curvature, axes = np.linalg.eigh(hessian)
    slope = _DIFFERENCE / 2 * ((up - down)[:, None] @ axes)[:, 0]
    lengths = -slope / (np.maximum(np.abs(curvature), 2 * np.abs(slope)) + 1e-300)
    return (tangent @ axes @ lengths[..., None])[..., 0]


def _iterate(objective: Objective, owner: np.ndarray, state: _State) -> _State:
    """One Newton step for each active row, with the step size that gives the least value."""
    x = state.x.copy()
    value = state.value.copy()
    active = state.active
    step = _newton_step(objective, owner[active], x[active], value[active])
    trials = x[active, None] + _STEP_SIZES[:, None] * step[:, None]
    values = _on_grid(objective, owner[active], trials)
    best = trials[np.arange(len(active)), values.argmin(axis=1)]
    lowest = values.min(axis=1)
    decrease = value[active] - lowest
    x[active[decrease > 0]] = (best / np.linalg.norm(best, axis=1, keepdims=True))[decrease > 0]
    value[active] = np.minimum(value[active], lowest)
    return _State(x, value, active[decrease > _TOLERANCE * (1 + np.abs(lowest))])


def least(objective: Objective, guesses: np.ndarray) -> np.ndarray:
    """The minimum of each function. `guesses` holds a unit vector for each."""
    count, size = guesses.shape
    if size == 1:
        return objective(np.arange(count), guesses)
    x = _starts(objective, guesses).reshape(-1, size)
    owner = np.repeat(np.arange(count), _STARTS + 1)
    state = _State(x, objective(owner, x), np.arange(len(x)))
    for _ in range(_MAX_ITERATIONS):
        state = _iterate(objective, owner, state)
        if not state.active.size:
            break
    return state.value.reshape(count, -1).min(axis=1)
