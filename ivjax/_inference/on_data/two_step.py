"""The LC set of I. Andrews (2018) for one coefficient, under any covariance, and the Wald interval's distortion.

LC = K + a AR, where K is the score statistic of this coefficient alone, with the weights of 2SLS.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
import scipy.special

from ..._data.forms.dense import DenseForm
from ..._model.circle import Intervals
from ..._numerics import extrema, quadrature
from ..._procedures.moments import Moments, directions
from ..._procedures.needs import Errors, Needs
from ..._regions.rules import Outcome
from ..._report.inference_results import ConfidenceSet, TwoStepSet
from ..._runtime.arrays import Array, namespace
from ..batched.batch import Batch
from ..batched.interface import BatchedTest, Simulation
from ..batched.invariants import Standardisation
from ..estimation import leverage
from ..sample_statistics import SampleStatistics
from ..sets import search
from .procedure import CoefficientForm, Request
from .t_ratio import CoefficientWald

NAME = "LC"
LEAST_DISTORTION = 0.05
LEAST_LEVEL = 0.051
_USUAL_ALPHA = 0.05
# Beyond these, the search over the nuisance takes more than a few seconds.
_MOST_QUICK_K = 20
_MOST_QUICK_P = 3
# The levels at which a p-value is bracketed, outwards from the usual one.
_ABOVE = (0.1, 0.2, 0.5, 0.9, 1 - LEAST_LEVEL)
_BELOW = (0.025, 0.01, 1e-3, 1e-5, 1e-10, 1e-30, 1e-100, 1e-290)

_CHI_REACH = 9  # A chi variable exceeds the root of its degrees of freedom by this with probability below 1e-17.
_WEIGHT_TOLERANCE = 1e-14  # Near rounding error, since the p-value's root finder differences the weight's effect.
_LOG_LEVEL_TOLERANCE = 1e-9  # The relative error of a p-value, a little above that of the minima behind it.
_END_TOLERANCE = 1e-11  # Of an end's angle.


class _Grids(NamedTuple):
    """Numbers of null values. In the split's angles, a set has a width of order one."""

    for_set: int
    for_distortion: int


# Each null value costs a search over the nuisance if there is one, and only a formula otherwise.
_WITH_NUISANCE = _Grids(96, 48)
_WITHOUT_NUISANCE = _Grids(1024, 512)
_FINEST_PIECE = 0.1  # The grid is refined to this width about the Wald interval's ends, near which the set's lie.
# The distortion's two lowest dips are refined. Each round keeps a third of the bracket, which leaves an error in the
# minimum far below the two digits that are shown.
_DIPS = 2
_ZOOM_ROUNDS = 4
_ZOOM_POINTS = 7


def tail(k: int, a: float, x: float) -> float:
    """The probability that (1 + a) chi-square(1) + a chi-square(k - 1) exceeds x."""
    beyond = scipy.special.chdtrc(1, x / (1 + a))
    if k == 1 or a == 0 or x == 0:
        return float(beyond)
    end = np.arcsin(min((k**0.5 + _CHI_REACH) * np.sqrt(a * (1 + a) / x), 1))
    angle, weights = quadrature.panels(np.array([0, end]), 48 + 4 * int(k**0.5))
    edge = np.sqrt(x / (1 + a))
    density = np.sqrt(2 / np.pi) * np.exp(-((edge * np.cos(angle)) ** 2) / 2) * edge * np.sin(angle)
    return float(beyond + weights @ (density * scipy.special.chdtrc(k - 1, x * np.sin(angle) ** 2 / a)))


@functools.lru_cache(maxsize=64)
def weight(k: int, alpha: float) -> float:
    """The a at which the chi-square(1) critical value q would lose `LEAST_DISTORTION` of coverage.

    It solves tail(k, a, q) = alpha + LEAST_DISTORTION, by Brent's method. The tail rises with a, from alpha at zero.
    The statistic is at least a times a chi-square(k), which gives the bracket's upper end.
    """
    q = scipy.special.chdtri(1, alpha)
    size = alpha + LEAST_DISTORTION
    return scipy.optimize.brentq(
        lambda a: tail(k, a, q) - size, 0, q / scipy.special.chdtri(k, size), xtol=_WEIGHT_TOLERANCE
    )


@functools.lru_cache(maxsize=64)
def critical_value(k: int, alpha: float) -> float:
    """The x with tail(k, a, x) = alpha, by Brent's method. The statistic is at most (1 + a) chi-square(k)."""
    a = weight(k, alpha)
    return scipy.optimize.brentq(lambda x: tail(k, a, x) - alpha, 0, (2 + a) * scipy.special.chdtri(k, alpha))


def score_and_ar(axis: Array, moments: Array, variance: Array, solved: Array) -> tuple[Array, Array]:
    """K and AR for each row, from the direction in which the score looks. `variance` is a matrix or a number."""
    xp = namespace(axis)
    along = xp.einsum("ni,nij,nj->n", axis, variance, axis) if variance.ndim > 1 else variance
    return xp.sum(axis * moments, axis=1) ** 2 / along, xp.sum(moments * solved, axis=1)


class _ScoreAndAr(Standardisation):
    def __call__(self, r: Any, sigma: Any, omega: Any, triangle: Any, nulls: Any) -> tuple[Array, ...]:
        b = directions(nulls)
        found = Moments.at(r, sigma, b)
        across = jnp.linalg.solve(omega, (b[:, ::-1] * np.array([-1, 1])).T).T  # Any but b itself would do.
        return score_and_ar(jnp.sum(found.first_stage * across[:, None], axis=2), *found[:3])


@dataclasses.dataclass
class _Batched(BatchedTest):
    alpha: float

    def margins(self, batch: Batch) -> np.ndarray:
        score, anderson_rubin = _ScoreAndAr().of(batch)
        return critical_value(batch.k, self.alpha) - score - weight(batch.k, self.alpha) * anderson_rubin


class TwoStep(CoefficientForm):
    name = NAME
    needs = Needs(coefficient=True, several_regressors=Errors.ANY, singular=Errors.ANY, invariant=False)
    rejects_for = "A large blend of AR and the score of [one coefficient](methods-data.md#several-regressors)"

    @classmethod
    def is_affordable(cls, statistics: SampleStatistics) -> bool:
        return statistics.k <= _MOST_QUICK_K and statistics.p <= _MOST_QUICK_P

    def batched(self, simulation: Simulation) -> BatchedTest:
        return _Batched(simulation.options.alpha)

    @property
    def size_doubt(self) -> leverage.Doubt | None:
        """A tested control acts as its own instrument, so its leverage counts too."""
        form = self.statistics.form
        control = self.split.control
        if not isinstance(form, DenseForm) or form.rows is None or control is None:
            return super().size_doubt
        critical = scipy.special.chdtri(1, leverage.LEVEL)
        size = max(each.size(critical) for each in leverage.approximations(form, control))
        if size <= leverage.LIMIT:
            return super().size_doubt
        return leverage.Doubt(
            f"The test of {self.coefficient!r} is likely to over-reject: on data like these, a 5% test rejects a true "
            f"null {leverage.how_often(size)}. Too few of the {form.rows.covariance.units} carry that control's "
            "variation, so its p-value is too small and its set too narrow."
        )

    def _parts(self, angle: np.ndarray, b: np.ndarray) -> np.ndarray:
        """K and AR, for each row b of weights on the split's columns."""
        split = self.split
        if self.statistics.homoskedastic:
            moments = b @ split.r.T
            cross = b @ split.omega
            variance = np.maximum(np.sum((b @ split.root_omega.T) ** 2, axis=1), 1e-24)
            solved = moments / variance[:, None]
            first_stage = split.r - solved[:, :, None] * cross[:, None]
        else:
            moments, variance, solved, first_stage = Moments.at(split.r, split.sigma, b)
        own = first_stage[..., :2] @ split.circle.directions(angle + np.pi / 2)[..., None]
        axis = np.linalg.qr(np.concatenate([first_stage[..., 2:], own], axis=2))[0][..., -1]
        return np.stack(score_and_ar(axis, moments, variance, solved))

    def _least(self, combine: Callable[[np.ndarray, np.ndarray], np.ndarray], angle: np.ndarray) -> np.ndarray:
        """The minimum of a function of K and AR over the nuisance, at each angle."""
        return self.split.least(lambda angles, b: combine(*self._parts(angles, b)), angle)

    def _statistic(self, alpha: float, angle: np.ndarray) -> np.ndarray:
        a = weight(self.split.k, alpha)
        return self._least(lambda score, anderson_rubin: score + a * anderson_rubin, angle)

    def _p_value(self, angle: float) -> float:
        """The weight changes with the level, so this is the level nearest to 5% at which the verdict changes.

        It solves log tail(alpha) = log alpha, where the tail is that of the statistic with the weight for alpha. Steps
        outwards from 5% bracket the root, and Brent's method finds it to `_LOG_LEVEL_TOLERANCE`. If the verdict never
        changes, the p-value is the tail at the last level.
        """
        k = self.split.k

        @functools.cache
        def log_excess(log_alpha: float) -> float:
            alpha = float(np.exp(log_alpha))
            return np.log(tail(k, weight(k, alpha), self._statistic(alpha, np.array([angle]))[0]) + 1e-305) - log_alpha

        accepts = log_excess(last := np.log(_USUAL_ALPHA)) >= 0
        for following in np.log(_ABOVE if accepts else _BELOW):
            if (log_excess(following) >= 0) != accepts:
                return float(np.exp(scipy.optimize.brentq(log_excess, last, following, xtol=_LOG_LEVEL_TOLERANCE)))
            last = following
        return min(float(np.exp(log_excess(last) + last)), 1.0)

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        angle = self.split.angle(beta0[:, 0])
        return Outcome(
            self._statistic(_USUAL_ALPHA, angle), np.array(list(map(self._p_value, angle))), np.zeros(len(angle))
        )

    @property
    def _grids(self) -> _Grids:
        return _WITH_NUISANCE if self.split.nuisance else _WITHOUT_NUISANCE

    def accepted(self, alpha: float) -> Intervals:
        if alpha > _ABOVE[-1]:
            raise ValueError(f"level={1 - alpha:g}; an LC set needs a level of at least {LEAST_LEVEL:g}")
        critical = critical_value(self.split.k, alpha)
        grid = search.starting_grid(self.split.angle(np.array(self._wald(alpha))), _FINEST_PIECE, self._grids.for_set)
        return search.accepted(
            lambda angle: critical - self._statistic(alpha, angle), self.split.circle, grid, _END_TOLERANCE
        )

    def _wald(self, alpha: float) -> tuple[float, float]:
        return CoefficientWald(self.statistics, Request(coefficient=self.coefficient)).accepted(alpha)[0]

    def _distortion(self, alpha: float) -> float:
        """From the least weight a at which the values with K + a AR below q all lie in the Wald interval.

        That weight is the maximum of (q - K) / AR outside the interval, found on a grid whose best points are refined.
        """
        q = scipy.special.chdtri(1, alpha)
        low, high = self.split.angle(np.array(self._wald(alpha)))
        negated = functools.partial(self._least, lambda score, anderson_rubin: (score - q) / (anderson_rubin + 1e-12))
        grid = np.linspace(high, low + np.pi, self._grids.for_distortion)
        values = negated(grid)
        if (dips := extrema.dips(values)).size:
            dips = dips[np.argsort(values[dips])[:_DIPS]]
            _, lowest = extrema.zoom(negated, grid[dips - 1], grid[dips + 1], _ZOOM_ROUNDS, _ZOOM_POINTS)
            values = np.append(values, lowest)
        return max(LEAST_DISTORTION, tail(self.split.k, max(-values.min(), 0), q) - alpha)

    def sets(self, level: float) -> dict[str, ConfidenceSet]:
        return {self.coefficient: TwoStepSet(NAME, level, self.accepted(1 - level), self._distortion(1 - level))}
