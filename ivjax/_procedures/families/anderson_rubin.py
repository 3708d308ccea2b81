"""The Anderson-Rubin test, which rejects for large Q_S."""

import numpy as np
import scipy.special

from ..._model.setting import Setting
from ..._numerics.dof import AnyDof
from ..._regions.interfaces import Statistic
from ..._regions.rules import Cutoffs, InvariantRule, Outcome, constant_cutoffs
from ..._runtime.arrays import Array, pytree
from ..base import Test
from ..needs import Default, Errors, Needs, Situation


@pytree
class _Statistic(Statistic):
    k: AnyDof

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        return q_s


class ChiSquareRule(InvariantRule):
    symmetric = True

    def cutoffs(self, alpha: float, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        return constant_cutoffs(scipy.special.chdtri(self.k, alpha), tau)

    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return scipy.special.chdtrc(self.k, q_s)

    def outcome(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> Outcome:
        return Outcome(q_s / self.k, self.p_value(q_s, z, tau, member))

    def exact_power(self, alpha: float, m: np.ndarray, t: np.ndarray, level: int) -> np.ndarray:
        return power(self.k, alpha, m)


def power(k: int, alpha: float, m: np.ndarray) -> np.ndarray:
    return 1 - scipy.special.chndtr(scipy.special.chdtri(k, alpha), k, np.minimum(m * m, 1e4))


def rule(k: int) -> ChiSquareRule:
    return ChiSquareRule(_Statistic(k))


class AndersonRubin(Test):
    name = _closed_form = "AR"
    _needs = Needs(several_regressors=Errors.ANY, singular=Errors.ANY, invariant=False)
    _any_covariance = True

    def _default(self, situation: Situation) -> Default:
        return Default.ALWAYS

    def _invariant_rule(self, setting: Setting) -> InvariantRule:
        return rule(setting.k)
