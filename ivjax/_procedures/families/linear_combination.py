"""The plug-in conditional linear combination test, PI-CLC (I. Andrews 2016).

It rejects for large K + a J, where K is the LM statistic and J = AR - K. Any a(T) in [0, 1] gives a similar test. This
one has the least worst regret, among constant a, over the alternatives that agree with an estimate of T's mean. It is
chosen at the 5% level whatever the test's own, so that the regions are nested and have a p-value.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ..._model.setting import Setting
from ..._numerics import quadrature, roots
from ..._regions.calibration.calibrated import MAX_K
from ..._regions.calibration.directions import reflected
from ..._regions.interfaces import Decider
from ..._regions.rules import InvariantRule, Outcome, VectorRule
from ..._runtime import devices
from ..._runtime.arrays import Array, pytree
from ..base import Test
from ..needs import Needs
from ..weighting import gaussian_scores
from . import anderson_rubin, likelihood_ratio, score

_CANDIDATES = np.linspace(0, 1, 16) ** 2
_TUNING_LEVEL = 0.05
_GRID = 64
_T_DRAWS = 32
_SOFTNESS = 0.01  # Of the choice among the candidates, which makes it continuous in T.
_BISECTIONS = 36  # They leave 1e-11 of the bracket, beyond the ten digits of the p-values.


def _p_values(k: int, statistic: Array, a: np.ndarray) -> np.ndarray:
    """K + a J exceeds x exactly when LR does at Q_T = x (1 - a) / a."""
    return likelihood_ratio.p_values(k, statistic, statistic * (1 - a) / np.maximum(a, 1e-12))


@functools.lru_cache(maxsize=32)
def _critical_values(k: int, alpha: float, count: int) -> Array:
    """The x with P(K + a J > x) = alpha, at `count` equally spaced values of sqrt(a).

    It lies between the chi-square(1) and chi-square(k) quantiles, and all are found together by `_BISECTIONS` halvings.
    """
    a = np.linspace(0, 1, count) ** 2
    quantiles = roots.Bracket(*np.outer(scipy.special.chdtri([1, k], alpha), np.ones(count)))
    with devices.using(devices.host()):  # Each halving would be a trip to an accelerator, and the result is kept.
        return roots.bisect(lambda x: alpha - _p_values(k, x, a), quantiles, _BISECTIONS).high


def _spacing(k: int) -> float:
    """Of the table, in arcsinh(mean / 3) for the lengths of K's and J's means."""
    return float(np.arcsinh((30 + np.sqrt(k)) / 3) / (_GRID - 1))


@functools.lru_cache(maxsize=8)
def _acceptance_table(k: int) -> np.ndarray:
    """P(K + a J <= its critical value), by the two means and a."""
    means = 3 * np.sinh(_spacing(k) * np.arange(_GRID))
    critical = _critical_values(k, _TUNING_LEVEL, len(_CANDIDATES))
    angle, weights = quadrature.panels(np.array([-np.pi / 2, np.pi / 2]), 40)
    z, room = np.outer(np.sqrt(critical), np.sin(angle)), np.outer(np.sqrt(critical), np.cos(angle))
    of_k = weights * room * np.exp(-((z - means[:, None, None]) ** 2) / 2) / np.sqrt(2 * np.pi)
    of_j = scipy.special.chndtr(
        np.minimum(room**2 / (_CANDIDATES[:, None] + 1e-9), 1e4), k - 1, means[:, None, None] ** 2
    )
    return np.einsum("ian,jan->ija", of_k, of_j)


class _Tuning(NamedTuple):
    to_mean_of_s: Array  # From T's mean, one matrix for each alternative.
    direction_map: Array
    noise: Array
    table: Array

    @classmethod
    def of(cls, setting: Setting) -> "_Tuning":
        k = setting.k
        sweep = gaussian_scores.LR(setting)
        near = np.geomspace(1e-5, 0.07, 18)  # With strong instruments, all that matters lies close to the null.
        angle = np.concatenate([near, -near, np.pi * ((np.arange(36) + 0.5) / 36 - 0.5)])[:, None, None]
        loadings = np.cos(angle) * sweep.start + np.sin(angle) * sweep.turn
        noise = quadrature.antithetic_normals(_T_DRAWS, k, 0)
        return cls(loadings[:, :k] @ np.linalg.pinv(loadings[:, k:]), setting.score_map, noise, _acceptance_table(k))

    def weight_on_j(self, t: Array) -> Array:
        k = len(t)
        estimate = t * jnp.sqrt(jnp.maximum(1 - k / (t @ t), 0))
        means = self.to_mean_of_s @ estimate
        axes = (estimate + reflected(self.noise, t)) @ self.direction_map.T
        along = (means @ axes.T) ** 2 / jnp.sum(axes * axes, axis=1)
        lengths = jnp.sqrt(jnp.stack([along, jnp.maximum(jnp.sum(means * means, axis=1)[:, None] - along, 0)]))
        position = jnp.minimum(jnp.arcsinh(lengths / 3) / _spacing(k), _GRID - 1.001)
        i, j = position.astype(jnp.int32)
        x, y = (position % 1)[..., None]
        low, high = ((1 - y) * self.table[row, j] + y * self.table[row, j + 1] for row in (i, i + 1))
        accepted = ((1 - x) * low + x * high).mean(axis=1)
        regret = (accepted - accepted.min(axis=1, keepdims=True)).max(axis=0)
        # Where every candidate does alike, weak instruments call for AR and strong ones for LM.
        regret += 1e-5 * jnp.asarray(_CANDIDATES, t.dtype) * jnp.where(t @ t > 100 * k, 1, -1)
        shares = jax.nn.softmax((regret.min() - regret) / (_SOFTNESS * jnp.abs(regret.min()) + 1e-7))
        return jnp.where(t @ t > k, shares @ jnp.asarray(_CANDIDATES, t.dtype), 1)

    def statistic(self, row: tuple[Array, Array]) -> tuple[Array, Array]:
        s, t = row
        a = self.weight_on_j(t[:, 0])
        return (1 - a) * score.projection(self.direction_map, s, t) + a * jnp.sum(s * s, axis=-1), a


@pytree
class _Decider(Decider):
    tuning: _Tuning
    critical: Array

    fixed_fields = ("critical",)

    def __call__(self, _: None, s: Array, t: Array, key: Array) -> tuple[Array, Array]:
        statistic, a = self.tuning.statistic((s, t))
        critical = jnp.interp(jnp.sqrt(a), jnp.linspace(0, 1, len(self.critical), dtype=a.dtype), self.critical)
        return statistic > critical, ~jnp.isnan(a)


@dataclasses.dataclass(frozen=True, eq=False)
class _Rule(VectorRule):
    setting: Setting

    calibrated = True

    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Decider, Any]:
        return _Decider(_Tuning.of(self.setting), _critical_values(self.setting.k, alpha, 512)), None

    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        statistic, a = devices.map_rows(_Tuning.statistic, _Tuning.of(self.setting), (s[None], t[None]), batch=1)
        return Outcome(statistic[0], _p_values(self.setting.k, statistic, a)[0])


class LinearCombination(Test):
    name = "PI-CLC"
    _needs = Needs(most_k=MAX_K, invariant=False)

    def _invariant_rule(self, setting: Setting) -> InvariantRule | None:
        return anderson_rubin.rule(1) if setting.k == 1 else None

    def _vector_rule(self, setting: Setting) -> VectorRule | None:
        return _Rule(setting) if setting.k > 1 else None
