"""The HAR form of an invariant test, which is robust to heteroskedasticity and autocorrelation.

Andrews, Moreira and Stock (2004, section 9) standardise Z'Y so that S and T have unit covariance under any Sigma, and
apply the test's homoskedastic rule to them. Their means then need not be parallel, which is where power is lost.
"""

import dataclasses
import re

import numpy as np

from ..._model.setting import Setting
from ..._regions.rules import InvariantRule, VectorRule
from ..._regions.tabulated import TurnedRule
from ..._runtime.frozen import FrozenFunction
from ..base import Limit, Test, rule_for

PREFIXED = re.compile(r"HA?R-(.+)", re.IGNORECASE)


def _as_if_homoskedastic(setting: Setting) -> Setting:
    """As on data, a statistic that needs Omega gets that of the residuals, if it is known."""
    if setting.invariant:
        return setting
    omega = setting.covariance.residual_omega
    return dataclasses.replace(setting, invariant=True, omega=setting.omega if omega is None else omega)


class HarForm(Test):
    def __init__(self, test: Test) -> None:
        self.name = f"HAR-{test.name}"
        self._test = test
        self._needs = test._needs
        self._needs_omega = test._needs_omega
        self._any_covariance = test._any_covariance

    def _invariant_rule(self, setting: Setting) -> InvariantRule | None:
        return self._test._invariant_rule(setting)

    def _vector_rule(self, setting: Setting) -> VectorRule | None:
        if setting.p > 1 or self._any_covariance or (setting.invariant and self._invariant_rule(setting) is not None):
            return None
        rule = rule_for(self._test, _as_if_homoskedastic(setting))
        if isinstance(rule, VectorRule):  # The test has no invariant form, so on data too the prefix changes nothing.
            return self._test._vector_rule(setting)
        (of_s,), (of_t,) = setting.covariance.har_rotations(np.atleast_1d(setting.beta0))
        return TurnedRule(rule, of_s.T @ of_t)

    def _limit(self, setting: Setting) -> Limit:
        return self._test._limit(setting)

    def _identity(self, setting: Setting) -> object:
        covariance = setting.covariance
        return self.name, self._test._identity(setting), covariance.root_zz, covariance.residual_omega

    def _users_code(self, setting: Setting) -> FrozenFunction | None:
        return self._test._users_code(setting)


def where_needed(test: Test, setting: Setting) -> Test:
    """A test that knows only Q takes its HAR form under any other Sigma, as it does on data."""
    knows_only_q = test._needs.invariant and not test._any_covariance and not isinstance(test, HarForm)
    return HarForm(test) if knows_only_q and setting.p == 1 and not setting.invariant else test
