"""The score (LM) test of Kleibergen (2002) and Moreira (2001), and its one-sided forms."""

import dataclasses
from typing import Any

import numpy as np
import scipy.special

from ..._model import strength
from ..._model.setting import Setting
from ..._numerics import quadrature
from ..._numerics.dof import AnyDof
from ..._regions.interfaces import Decider, Statistic
from ..._regions.rules import Cutoffs, InvariantRule, Outcome, VectorRule, constant_cutoffs
from ..._runtime.arrays import Array, Flag, namespace, pytree, static
from ..base import Test
from ..moments import MomentTest
from ..needs import Default, Situation


@pytree
class _Statistic(Statistic):
    k: AnyDof
    side: int = static()  # 0 for the two-sided test.

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        return self.side * z if self.side else z * z


def _angle_rule(k: int, r: float, level: int) -> tuple[np.ndarray, np.ndarray]:
    """Cosines and log weights, fine enough for features of width 1 / r."""
    if k == 1:
        return np.array([-1.0, 1.0]), np.zeros(2)
    pieces = int(2 + 0.45 * np.sqrt(r * r + k))
    angles, weights = quadrature.panels(np.linspace(0, np.pi, pieces + 1), 16 + 3 * level)
    return np.cos(angles), np.log(weights) + (k - 2) * np.log(np.sin(angles))


class NormalRule(InvariantRule):
    statistic: _Statistic

    def _edge(self, alpha: float) -> float:
        return -scipy.special.ndtri(alpha if self.statistic.side else alpha / 2)

    def cutoffs(self, alpha: float, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        return constant_cutoffs(self._edge(alpha) ** (1 if self.statistic.side else 2), tau)

    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        side = self.statistic.side
        return scipy.special.ndtr(-side * z) if side else 2 * scipy.special.ndtr(-np.abs(z))

    def exact_power(self, alpha: float, m: np.ndarray, t: np.ndarray, level: int) -> np.ndarray:
        """Given the angle psi between T and the first stage, z is normal with mean m cos(psi)."""
        edge = self._edge(alpha)
        sides = [self.statistic.side] if self.statistic.side else [-1, 1]
        rows = strength.tau_rule(self.k, t, 12 + 2 * level)
        starts = np.searchsorted(rows.cell, np.arange(len(t) + 1))
        power = np.empty(len(t))
        for cell in range(len(t)):
            own = slice(starts[cell], starts[cell + 1])
            cosines, log_weights = _angle_rule(self.k, np.hypot(m[cell], t[cell]), level)
            log_density = log_weights + t[cell] * rows.tau[own, None] * cosines
            density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
            rejection = sum(scipy.special.ndtr(side * m[cell] * cosines - edge) for side in sides)
            power[cell] = rows.weight[own] @ (density @ rejection / density.sum(axis=1))
        return power


def rule(k: int, side: int) -> NormalRule:
    return NormalRule(_Statistic(k, side))


def projection(direction_map: Array, s: Array, t: Array) -> Array:
    """The squared length of S projected on the columns of `direction_map` T. Leading axes are draws."""
    xp = namespace(s, t)
    columns = list(xp.moveaxis(direction_map @ t, -1, 0))
    total = xp.zeros((), s.dtype)
    while columns:
        unit = columns[0] / xp.maximum(xp.linalg.norm(columns[0], axis=-1, keepdims=True), 1e-30)
        total = total + xp.sum(unit * s, axis=-1) ** 2
        columns = [column - unit * xp.sum(unit * column, axis=-1, keepdims=True) for column in columns[1:]]
    return total


@pytree
class _Decider(Decider):
    direction_map: Array
    critical: Array

    def __call__(self, _: None, s: Array, t: Array, key: Array) -> tuple[Array, Flag]:
        return projection(self.direction_map, s, t) > self.critical, True


@dataclasses.dataclass(frozen=True, eq=False)
class _ProjectionRule(VectorRule):
    setting: Setting

    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Decider, Any]:
        return _Decider(self.setting.score_map, scipy.special.chdtri(self.setting.p, alpha)), None

    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        statistic = projection(self.setting.score_map, s, t)
        return Outcome(statistic, scipy.special.chdtrc(self.setting.p, statistic))


class LagrangeMultiplier(MomentTest):
    """LM, which under a robust covariance is Kleibergen's (2005) K."""

    name = _closed_form = "LM"

    def _default(self, situation: Situation) -> Default:
        return Default.ALWAYS

    def _invariant_rule(self, setting: Setting) -> InvariantRule:
        return rule(setting.k, 0)

    def _vector_rule(self, setting: Setting) -> VectorRule:
        return _ProjectionRule(setting)


class OneSidedLagrangeMultiplier(Test):
    def __init__(self, name: str, side: int) -> None:
        self.name = name
        self._side = side

    def _invariant_rule(self, setting: Setting) -> InvariantRule:
        return rule(setting.k, self._side)
