"""The best nonsimilar test against a weight, for any Sigma: equations (3.20) and (3.21) of Moreira and Moreira (2015).

Write R(s, t) for the weight's density over the null density of S. For any measure kappa on the null mean tau of T, and
g(t) its mixture of the densities of T, no test of size alpha has more weighted power than

    upper = the integral over t of E max(R(S, t) - g(t), 0) + alpha g(t),        S ~ N(0, I).

The test that rejects when R > g has the size a(t) given T. At the least upper bound, its size E a(T) is at most alpha
at every tau, and equal to alpha wherever kappa has mass. The search multiplies kappa's density up where the size is too
large, and down where it is too small. Both that density and a(t) are functions on a `Lattice`.

The test returned is the best one with the size a(t) given T, after a(t) is scaled down until the size is nowhere above
alpha. It is valid however the search ended, and its weighted power is the lower bound. Where the weight has next to no
mass, a(t) stays at alpha, so there it is the similar test. Both bounds are then measured on fresh points and draws.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._numerics import nets
from ..._runtime import compiler, devices
from ..._runtime.arrays import Array, logsumexp, pytree
from ..calibration import null_draws
from ..convex.rules import LOPSIDED_LIMIT
from ..interfaces import FiniteMixture
from .lattice import Lattice, LevelProfile, along_axes

# Of the weight's mass: beyond the lattice, and at the vertices that are left out. Both are added to the upper bound.
_OUTSIDE = 2e-5
_LEFT_OUT = 5e-5
_NULL_DRAWS = 1024  # At each vertex. They are drawn afresh, so their errors average out over the lattice.
_VERTICES_AT_A_TIME = 2048  # Their draws take 32 MB.
# A size given T lies from this share of alpha, which costs the lower bound at most 2e-4, to `LOPSIDED_LIMIT`, beyond
# which a region need not hold the origin. Critical values are tabulated at this many levels on each side of alpha.
_LEAST_SHARE = 2e-3
_LEVELS_A_SIDE = 12

_STEPS = 500
_MOMENTUM = 0.9
# In the log of kappa's density. From so deep it can still come back.
_LONGEST_STEP = 0.5
_DEEPEST_FALL = 15
_LEAST_ELASTICITY = 0.2  # Of the size in g. Where it is all but flat, Newton's step would be far too long.
_SHRINKINGS = 6  # Rounds in which only the neighbourhood of too large a size is scaled down.
# At this share of a step, the trapezoidal rule loses its leading error from the kinks of a(t).
_GAUSS_SHIFT = (1 - 3**-0.5) / 2
_STANDARD_ERRORS = 3  # By which each bound is widened.


class Bounds(NamedTuple):
    """On the weighted power of the best test of size alpha, widened by their error; and the similar test's."""

    lower: float
    upper: float
    similar: float
    error: float


@pytree
class _Densities:
    joint: Any  # `FiniteMixture.factors`
    of_t: Any
    net: nets.Net

    @compiler.side_by_side
    def marginal(self, t: Array) -> Array:
        """The log of the weight's density of T, but for a constant."""
        return logsumexp(self.of_t.at(t).constant)

    @compiler.side_by_side
    def conditional(self, row: tuple[Array, Array]) -> tuple[Array, Array]:
        """At weighted null draws of S, the log of R over that density."""
        t, shifts = row
        null = null_draws.fresh_draws(self.net, shifts, t.dtype)
        return logsumexp(self.joint.at(t)(compiler.stored(null.s))) - self.marginal(t), null.weights


class _Ranked(NamedTuple):
    """For each vertex, the draws from the largest R to the least. R is in units of the weight's density of T."""

    log_ratios: np.ndarray
    weights: np.ndarray

    def thresholds(self, levels: np.ndarray) -> np.ndarray:
        """The log critical values, for a row of levels at each vertex."""
        sizes = np.cumsum(self.weights, axis=1) - self.weights / 2
        return np.array([np.interp(*each) for each in zip(levels, sizes, self.log_ratios, strict=True)])

    def value(self, log_g: np.ndarray, level: np.ndarray | float) -> np.ndarray:
        """E max(R - g, 0) + level g. R has mean one, so only its bounded part min(R, g) is averaged."""
        capped = np.exp(np.minimum(self.log_ratios, log_g[:, None]))
        return 1 - np.sum(self.weights * capped, axis=1) + level * np.exp(log_g)

    def power(self, level: np.ndarray) -> np.ndarray:
        return self.value(self.thresholds(level[:, None])[:, 0], level)


@dataclasses.dataclass
class _Vertices:
    """The lattice at one shift, and those of its vertices where the weight has mass."""

    densities: _Densities
    lattice: Lattice
    shift: float
    log_total: float  # Of the weight's density, whose constant this removes.

    def __post_init__(self) -> None:
        points = self.lattice.points(self.shift)
        every = points.reshape(-1, points.shape[-1])
        log_density = devices.map_rows(_Densities.marginal, self.densities, every, batch=1024, width=64)
        self.density = np.exp(log_density - self.log_total).reshape(self.lattice.shape)
        self.weights = self.lattice.weights(self.shift)
        mass = np.sort(self.weights * self.density, axis=None)
        self.used = self.weights * self.density >= mass[np.searchsorted(np.cumsum(mass), _LEFT_OUT)]
        self.mass = (self.weights * self.density)[self.used]
        self._points = points[self.used]

    def reduced(self, seed: int, reduce: Callable[[_Ranked, slice], np.ndarray]) -> np.ndarray:
        """`reduce` is given some of the used vertices at a time."""
        count, k = self._points.shape
        shifts = np.random.default_rng(seed).integers(2**32, size=(count, null_draws.shift_count(k)), dtype=np.uint32)
        found = []
        for start in range(0, count, _VERTICES_AT_A_TIME):
            some = slice(start, start + _VERTICES_AT_A_TIME)
            rows = self._points[some], shifts[some]
            draws = devices.map_rows(_Densities.conditional, self.densities, rows, batch=64)
            order = np.argsort(-draws[0], axis=1)
            found.append(reduce(_Ranked(*(np.take_along_axis(part, order, axis=1) for part in draws)), some))
        return np.concatenate(found)


class _State(NamedTuple):
    log_kappa: np.ndarray  # Its density, at the used vertices.
    velocity: np.ndarray


class _Search:
    def __init__(self, vertices: _Vertices, alpha: float) -> None:
        below, above = (np.geomspace(alpha, end, _LEVELS_A_SIDE + 1) for end in (_LEAST_SHARE * alpha, LOPSIDED_LIMIT))
        levels = np.append(below[::-1], above[1:])

        def tabulate(ranked: _Ranked, _: slice) -> np.ndarray:
            count = len(ranked.weights)
            return np.column_stack(
                [ranked.thresholds(np.tile(levels, (count, 1))), ranked.power(np.full(count, alpha))]
            )

        table = vertices.reduced(0, tabulate)
        self.similar = float(vertices.mass @ table[:, -1])
        self._thresholds = table[:, :-1] + np.log(vertices.density[vertices.used])[:, None]
        self._log_levels = np.log(levels)
        self._alpha = alpha
        self._used = vertices.used
        self._smoothing = vertices.lattice.smoothing(0)

    def on_lattice(self, values: np.ndarray, elsewhere: float) -> np.ndarray:
        whole = np.full(self._used.shape, elsewhere)
        whole[self._used] = values
        return whole

    def _smoothed(self, values: np.ndarray, elsewhere: float) -> np.ndarray:
        return along_axes(self._smoothing, self.on_lattice(values, elsewhere))[self._used]

    def levels(self, log_kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """a(t), and how fast its log falls with that of g."""
        log_g = np.log(self._smoothed(np.exp(log_kappa), 0.0))
        above = np.clip(np.sum(self._thresholds > log_g[:, None], axis=1), 1, len(self._log_levels) - 1)
        high, low = (self._thresholds[np.arange(len(above)), each] for each in (above - 1, above))
        least, most = self._log_levels[above - 1], self._log_levels[above]
        elasticity = (most - least) / np.maximum(high - low, 1e-6)
        return np.exp(np.clip(least + elasticity * (high - log_g), least, most)), elasticity

    def init(self) -> _State:
        """From the similar test's critical values."""
        return _State(self._thresholds[:, _LEVELS_A_SIDE], np.zeros(len(self._thresholds)))

    def step(self, state: _State) -> _State:
        """Newton's step for the log size at each tau, were kappa to grow alike all round; with Nesterov's momentum."""
        levels, elasticity = self.levels(state.log_kappa + _MOMENTUM * state.velocity)
        size = self._smoothed(levels, self._alpha)
        response = np.maximum(self._smoothed(levels * elasticity, 0.0) / size, _LEAST_ELASTICITY)
        velocity = _MOMENTUM * state.velocity + np.log(size / self._alpha) / response / 2
        moved = state.log_kappa + np.clip(velocity, -_LONGEST_STEP, _LONGEST_STEP)
        log_kappa = np.maximum(moved, self.init().log_kappa - _DEEPEST_FALL)
        return _State(log_kappa, log_kappa - state.log_kappa)


def _made_valid(lattice: Lattice, levels: np.ndarray, alpha: float) -> np.ndarray:
    for _ in range(_SHRINKINGS):
        levels = levels / scipy.ndimage.maximum_filter(np.maximum(lattice.largest_sizes(levels) / alpha, 1), 3)
    return levels * min(alpha / lattice.largest_sizes(levels).max(), 1)


def _measured(fresh: _Vertices, kappa: np.ndarray, levels: np.ndarray, alpha: float, similar: float) -> Bounds:
    """`similar` comes from the search's own vertices, so its change shows the error of the sum over the lattice."""
    g = along_axes(fresh.lattice.smoothing(fresh.shift), kappa)
    log_g = np.log(np.maximum(g[fresh.used] / fresh.density[fresh.used], 1e-300))
    own_levels = fresh.lattice.interpolated(levels, fresh.shift)[fresh.used]

    def integrands(ranked: _Ranked, some: slice) -> np.ndarray:
        at_alpha = np.full_like(log_g[some], alpha)
        return np.column_stack(
            [ranked.power(own_levels[some]), ranked.value(log_g[some], alpha), ranked.power(at_alpha)]
        )

    first, second = (fresh.mass[:, None] * fresh.reduced(seed, integrands) for seed in (1, 2))
    lower, upper, fresh_similar = (first + second).sum(axis=0) / 2
    of_lattice = abs(fresh_similar - similar) + max(abs(fresh.mass.sum() - 1) - _OUTSIDE - _LEFT_OUT, 0)
    error = _STANDARD_ERRORS * np.linalg.norm(first - second, axis=0).max() / 2 + of_lattice
    elsewhere = _OUTSIDE + _LEFT_OUT + alpha * np.sum((fresh.weights * g)[~fresh.used])
    return Bounds(lower - error, min(upper + elsewhere + error, 1), fresh_similar, error)


def best_test(weight: FiniteMixture, alpha: float) -> tuple[LevelProfile, Bounds]:
    means, covariances, log_mass = weight.components_of_t()
    k = means.shape[1]
    lattice = Lattice(means, covariances, scipy.special.softmax(log_mass), _OUTSIDE)
    densities = _Densities(weight.factors(), weight.of_t_alone().factors(), null_draws.fresh_net(k, _NULL_DRAWS))
    log_total = float(logsumexp(log_mass)) + k / 2 * np.log(2 * np.pi)

    search = _Search(_Vertices(densities, lattice, 0.0, log_total), alpha)
    state = search.init()
    for _ in range(_STEPS):
        state = search.step(state)
    levels = _made_valid(lattice, search.on_lattice(search.levels(state.log_kappa)[0], alpha), alpha)

    fresh = _Vertices(densities, lattice, _GAUSS_SHIFT, log_total)
    bounds = _measured(fresh, search.on_lattice(np.exp(state.log_kappa), 0.0), levels, alpha, search.similar)
    if bounds.lower < bounds.similar - bounds.error:  # Nothing was gained.
        levels = np.full_like(levels, alpha)
        bounds = bounds._replace(lower=bounds.similar - bounds.error)
    return lattice.profile(levels), Bounds(*map(float, bounds))
