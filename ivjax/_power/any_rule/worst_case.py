"""The search for the largest null rejection rate.

For one shape of the first stage and the covariance, a grid covers every strength and correlation, with their limits.
The highest of its peaks are each followed by a stencil that shrinks. Where the shape matters, the worst of some starts
is moved uphill first. All cells share their draws, so that the surface is smooth. The largest of many noisy rates is
too large, so the winning cell is measured again, on fresh draws.
"""

import abc
import enum
from typing import NamedTuple

import numpy as np

from .nulls import Nulls

# In the root of lambda, a rate's features are at least about one wide. They lie where the first stage's F passes some
# cut-off, so the grid is even at first, and then geometric out to where a cut-off is no longer usual.
_EVEN_STEP = 0.35
_RATIO = 1.05
_USUAL = 30
_DISTANT_RATIO = 2.5
_ANGLES = 13  # Evenly spread in arcsin(rho), which crowds them near one.
# Beyond that, a few draws at each of these steps show a peak, which is at least three quarters of its height at one.
SCANNED_ROOT = 1000
_SCAN_STEP = 1.5
_STANDS_OUT = 0.02  # By this much above the scan's median, which is about three times its noise.
_PEAKS = 4  # A symmetric rule has them in pairs, so this follows two of different kinds.
_ROUNDS_FOR_ALL = 3  # After these only the highest peak is followed.
_MOST_ROUNDS = 14  # The stencil is then under 1e-4 of the grid's step.
_ROUNDS_TO_LEAVE_AN_EDGE = 4
_STENCIL = np.linspace(-1, 1, 5)
_SHRINK = 0.5

# The search over shapes. A coarse grid ranks the starts. The best then moves, in each round, to the mean of the best
# quarter of some random steps, which averages out the rates' noise (an evolution strategy; Hansen 2016).
_COARSE_ROOTS = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 6, 9, 13, 20, 30, 60, 300, np.inf])
_COARSE_ANGLES = 5
_STARTS_RANKED = 8
_STARTS_SEARCHED = 2
# Before that, it jumps in one instrument's first stage at a time, in sweeps over them.
_MOST_SWEEPS = 3
_JUMPS_IN_A_SWEEP = 20
_MOST_AT_A_JUMP = 3  # So a sweep tries up to 60 instruments.
_STEPS = 24
_STEP_SIZES = 0.5 * 0.8 ** np.arange(12)
_CLEAR_GAIN = 0.015  # Times the root of a rate: three standard errors at the effort `PEAKS`.


class Effort(enum.IntEnum):
    GLANCE = 0
    GRID = 1
    PEAKS = 2  # Enough to tell them apart.
    FULL = 3  # As precise as `Surface.measured`.


class Surface(abc.ABC):
    """Null rejection rates at the points of `nulls`."""

    nulls: Nulls
    resolution: float  # Rates that differ by less than this need not be told apart.
    # Roots of lambda at which the rate may have a narrow peak. None if it can have none among strong instruments.
    landmarks: np.ndarray | None = None

    @abc.abstractmethod
    def rough(self, points: np.ndarray, effort: Effort) -> np.ndarray:
        """Minus infinity at a point that is left out."""

    @abc.abstractmethod
    def measured(self, point: np.ndarray) -> tuple[float, float]:
        """The rate and its error, from draws that `rough` does not use."""

    @property
    def scope(self) -> list[str]:
        """What a search of it cannot rule out."""
        return self.nulls.scope


class Top(NamedTuple):
    rate: float
    point: np.ndarray


def _axes(nulls: Nulls) -> tuple[np.ndarray, np.ndarray]:
    """The grid's values of the root of lambda, and of arcsin(rho)."""
    low, high = nulls.roots
    roots = [low]
    while roots[-1] < high:
        ratio = _RATIO if roots[-1] < _USUAL * nulls.k**0.25 else _DISTANT_RATIO
        roots.append(min(max(roots[-1] + _EVEN_STEP, ratio * roots[-1]), high))
    return np.array(roots), _angles(nulls, _ANGLES)


def _angles(nulls: Nulls, count: int) -> np.ndarray:
    return np.unique(np.linspace(nulls.angles[0], nulls.angles[1], count))


def _grid(*axes: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def _peaks(rates: np.ndarray) -> np.ndarray:
    """The places of the highest local maxima."""
    padded = np.pad(rates, 1, constant_values=-np.inf)
    highest_near = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).max(axis=(2, 3))
    places = np.argwhere((rates >= highest_near) & (rates > -np.inf))
    return places[np.argsort(-rates[tuple(places.T)], kind="stable")[:_PEAKS]]


class _Plane:
    """The cells of one shape, as pairs (root of lambda, arcsin(rho)). A stencil's half-widths are its reach."""

    def __init__(self, surface: Surface, shape: np.ndarray) -> None:
        self._surface = surface
        self._shape = shape
        self._ends = np.array([surface.nulls.roots, surface.nulls.angles]).T

    def rates(self, pairs: np.ndarray, effort: Effort) -> np.ndarray:
        distinct, inverse = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
        found = self._surface.rough(np.hstack([distinct, np.tile(self._shape, (len(distinct), 1))]), effort)
        return found[inverse].reshape(pairs.shape[:-1])

    def glance(self) -> Top:
        """The highest cell of a coarse grid."""
        nulls, landmarks = self._surface.nulls, self._surface.landmarks
        roots = np.append(_COARSE_ROOTS * nulls.k**0.25, [] if landmarks is None else landmarks + _SCAN_STEP)
        pairs = _grid(np.clip(roots, *nulls.roots), _angles(nulls, _COARSE_ANGLES)).reshape(-1, 2)
        rates = self.rates(pairs, Effort.GLANCE)
        return Top(rates.max(), np.append(pairs[rates.argmax()], self._shape))

    def _distant_peaks(self) -> np.ndarray:
        """Those that the grid may have stepped over: at most one for each of three correlations."""
        nulls, landmarks = self._surface.nulls, self._surface.landmarks
        if landmarks is None:
            return np.zeros((0, 2))
        about_landmarks = landmarks[:, None] + _SCAN_STEP * np.arange(-2, 3)
        roots = np.append(np.arange(_USUAL, SCANNED_ROOT, _SCAN_STEP), about_landmarks[about_landmarks > _USUAL])
        if not len(roots := roots[(nulls.roots[0] <= roots) & (roots <= nulls.roots[1])]):
            return np.zeros((0, 2))
        pairs = _grid(_angles(nulls, 3), roots)[..., ::-1]
        rates = np.maximum(self.rates(pairs, Effort.GLANCE), 0)
        stands_out = rates.max(axis=1) > np.median(rates, axis=1) * (1 + _STANDS_OUT) + _STANDS_OUT * self._noise_share
        return pairs[np.arange(len(pairs)), rates.argmax(axis=1)][stands_out]

    @property
    def _noise_share(self) -> float:
        """With one instrument, nets leave a quarter of the noise."""
        return 0.25 if self._surface.nulls.k == 1 else 1.0

    def _climbed(self, centres: np.ndarray, reach: np.ndarray, effort: Effort) -> Top:
        """The top of the highest of these peaks."""
        offsets = _grid(_STENCIL, _STENCIL).reshape(-1, 2)[:, ::-1]
        for rounds in range(1, 1 + (_MOST_ROUNDS if effort is Effort.FULL else 2 * _ROUNDS_FOR_ALL)):
            pairs = np.clip(centres[:, None] + reach[:, None] * offsets, *self._ends)
            found = self.rates(pairs, Effort.PEAKS if rounds <= _ROUNDS_FOR_ALL else effort)
            moved = pairs[np.arange(len(pairs)), found.argmax(axis=1)]
            centres = np.where(found.max(axis=1, keepdims=True) > -np.inf, moved, centres)
            reach = _SHRINK * reach
            if rounds >= _ROUNDS_TO_LEAVE_AN_EDGE:  # From here on, only noise would move it off.
                reach *= (centres != self._ends[0]) & (centres != self._ends[1])
            if rounds == _ROUNDS_FOR_ALL:
                best = [int(self.rates(centres, effort).argmax())]
                centres, reach = centres[best], reach[best]
            elif rounds > _ROUNDS_FOR_ALL and (found[found > -np.inf] > found.max() - self._surface.resolution).all():
                break
        return Top(float(found.max()), np.append(centres[0], self._shape))

    def highest(self, effort: Effort) -> Top:
        roots, angles = axes = _axes(self._surface.nulls)
        grid = _grid(*axes)
        steps = [np.diff(axis, prepend=axis[0], append=axis[-1]) for axis in axes]
        reach = _grid(*(np.maximum(step[:-1], step[1:]) for step in steps))
        if not len(places := _peaks(self.rates(grid, Effort.GRID))):
            return Top(-np.inf, np.append(grid[0, 0], self._shape))
        distant = self._distant_peaks()
        distant_reach = np.tile([_SCAN_STEP, np.ptp(angles) / 4], (len(distant), 1))
        centres = np.vstack([grid[tuple(places.T)], distant])
        top = self._climbed(centres, np.vstack([reach[tuple(places.T)], distant_reach]), effort)

        # A ridge often narrows as it rises to the end of rho's range, and a stencil stalls on it. So search that edge.
        root, angle = top.point[:2]
        edge = angles[0] if angle < angles.mean() else angles[-1]
        root_reach, angle_reach = reach[np.abs(roots - root).argmin(), 0]
        if 0 < abs(angle - edge) < angle_reach:
            on_edge = self._climbed(np.array([[root, edge]]), np.array([[root_reach, 0]]), effort)
            if on_edge.rate > top.rate - self._surface.resolution:
                return on_edge
        return top


def _highest_of(surface: Surface, points: np.ndarray, effort: Effort) -> Top:
    rates = surface.rough(points, effort)
    return Top(float(rates.max()), points[rates.argmax()])


def _uphill(surface: Surface, top: Top) -> np.ndarray:
    """Moves in every coordinate. It gives the point at which it ends, and the highest that it met."""
    nulls = surface.nulls
    generator = np.random.default_rng(0)
    for _ in range(_MOST_SWEEPS if nulls.direction is None else 0):
        before = top
        for instruments in np.array_split(generator.permutation(nulls.k), min(nulls.k, _JUMPS_IN_A_SWEEP)):
            found = _highest_of(surface, nulls.jumps(top.point, instruments[:_MOST_AT_A_JUMP]), Effort.PEAKS)
            if found.rate > top.rate + _CLEAR_GAIN * np.sqrt(top.rate):
                top = found
        if top is before:
            break

    def moved(point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        roots = np.clip(point[0] + steps[:, 0] * np.sqrt(1 + point[0]), *nulls.roots)
        angles = np.clip(point[1] + steps[:, 1] / 2, *nulls.angles)
        return np.column_stack([roots, angles, nulls.moved(point[2:], steps[:, 2:])])

    point = top.point
    for size in _STEP_SIZES:
        half = size * generator.standard_normal((_STEPS // 2, len(point)))
        steps = np.vstack([half, -half])
        rates = surface.rough(points := moved(point, steps), Effort.PEAKS)
        if rates.max() > top.rate:
            top = Top(float(rates.max()), points[rates.argmax()])
        (point,) = moved(point, steps[np.argsort(-rates)[: _STEPS // 4]].mean(axis=0, keepdims=True))
    return np.array([point, top.point])


def _worst_shape(surface: Surface, effort: Effort) -> np.ndarray:
    starts = surface.nulls.starts
    if len(starts) > _STARTS_SEARCHED:
        glances = sorted((_Plane(surface, shape).glance() for shape in starts), key=lambda top: -top.rate)
        points = np.array([top.point for top in glances[:_STARTS_RANKED]])
        starts = points[np.argsort(-surface.rough(points, Effort.PEAKS), kind="stable")[:_STARTS_SEARCHED], 2:]
    if len(starts) == 1 and not surface.nulls.has_moves:
        return starts[0]
    top = max((_Plane(surface, shape).highest(Effort.PEAKS) for shape in starts), key=lambda top: top.rate)
    if surface.nulls.has_moves and top.rate > -np.inf:
        top = _highest_of(surface, np.vstack([top.point, _uphill(surface, top)]), effort)
    return top.point[2:]


def search(surface: Surface, effort: Effort = Effort.FULL) -> Top:
    """The rate is a rough one, and is biased upward by the search."""
    return _Plane(surface, _worst_shape(surface, effort)).highest(effort)
