"""The conditional integrated likelihood test, CIL (Moreira, Sharifvaghefi and Ridder 2017).

Given T, it rejects for a large integral over beta of

    exp((AR(beta0) - AR(beta)) / 2) |Sigma(beta)|^(-1/2) |beta - beta0|^(k - 2),

where Sigma(beta) is the covariance of the moments at beta. No change of units or of instruments alters it.
"""

from ..._model.setting import Setting
from ..._regions.calibration.calibrated import CalibratedRule
from ..._regions.rules import VectorRule
from ..base import Test
from ..needs import Needs
from ..weighting import gaussian_scores


class IntegratedLikelihood(Test):
    name = "CIL"
    _needs = Needs(least_k=2, invariant=False)  # The integral diverges at k = 1.

    def _vector_rule(self, setting: Setting) -> VectorRule:
        return CalibratedRule(setting, gaussian_scores.CIL(setting))

    def _recipe(self, setting: Setting) -> gaussian_scores.Recipe:
        return gaussian_scores.CIL
