"""A user's rule under a known covariance, as one more kind of `VectorRule`."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._model.setting import Setting
from ..._procedures.base import Test, rule_for
from ..._procedures.draws import evaluation
from ..._procedures.draws.fields import OF_VECTORS, Fields, Model
from ..._procedures.draws.users_function import Recorded
from ..._procedures.families import har, wald
from ..._procedures.registry import resolve
from ..._regions.calibration.null_draws import Calibration, FreshCalibration
from ..._regions.interfaces import Decider
from ..._regions.rules import InvariantRule, Outcome, Precision, VectorRule
from ..._regions.tabulated import Tabulated
from ..._runtime.arrays import Array, Flag, pytree, static, take, with_member_axis

# By default, draws go on until the error is below this, or reach the limit. With one instrument they have two
# dimensions, in which nets are all but exact.
TOLERANCE_WITH_ONE = 4e-5
TOLERANCE = 5e-4
MOST_DRAWS = 2**25
# See `Precision.spread`.
_SPREAD_WITH_ONE = 0.025
_SPREAD = 0.2


def is_of_t_ratio(test: Test) -> bool:
    """Whether its decision follows from a draw's own t ratio and F, whatever the covariance."""
    return isinstance(test, wald.Wald | wald.AdjustedT)


@pytree
class _ByTRatio:
    exceeds: wald.Threshold

    def __call__(self, draws: Fields, key: Array) -> tuple[Array, Flag]:
        return self.exceeds(jnp.abs(draws["t_ratio"]), jnp.sqrt(draws["f"])), True


@pytree
class _ByDecider:
    decide: Decider
    parameters: Any
    calibrated: bool = static()

    def __call__(self, draws: Fields, key: Array) -> tuple[Array, Flag]:
        s, t = draws["s"], draws["t"]
        t = t if self.calibrated else jnp.broadcast_to(t, s.shape)
        rejected, succeeded = self.decide(self.parameters, s, t[..., None], key)
        return rejected.reshape(-1, len(s))[0], succeeded  # A rule with an event gives that too.


@pytree
class Evaluate(Decider):
    """A recorded function's results, for each draw along the last axis."""

    function: Any
    tests: dict[str, _ByTRatio | _ByDecider]  # By field.
    fields: tuple[str, ...] = static()

    def _run(self, model: Model, s: Array, t: Array, key: Array) -> tuple[Array, Flag]:
        draws = model.at_vectors(s, t[..., 0])
        decisions = {field: test(draws, key) for field, test in self.tests.items()}
        values = {
            field: decisions[field][0].astype(s.dtype) if field in decisions else draws[field] for field in self.fields
        }
        succeeded = jnp.all(jnp.array([each for _, each in decisions.values()], bool))
        return evaluation.in_program(self.function, values, len(s)), succeeded

    def results(self, model: Model, s: Array, t: Array, key: Array) -> Array:
        return self._run(model, s, t, key)[0]

    def __call__(self, model: Model, s: Array, t: Array, key: Array) -> tuple[Array, Flag]:
        results, succeeded = self._run(model, s, t, key)
        rejected, *event = results > 0
        return (jnp.stack([rejected & event[0], event[0]]) if event else rejected), succeeded


@dataclasses.dataclass(frozen=True, eq=False)
class AsWritten(VectorRule):
    """With `models`, it has a member for each cell, and `setting` serves only the tests whose decisions it reads."""

    name: str
    function: Recorded
    setting: Setting
    has_event: bool = False
    models: Model | None = None

    calls_no_library = True

    def __post_init__(self) -> None:
        reads_t_ratio = any(map(is_of_t_ratio, self._tests.values()))
        if reads_t_ratio or not set(self.function.fields) <= {*OF_VECTORS, *self._tests}:
            self.setting.require_omega(self.name)
        if self.has_event:
            self.require_uncalibrated("given=")

    @functools.cached_property
    def _tests(self) -> dict[str, Test]:
        return {field: resolve(test) for field, test in self.function.tests.items()}

    @functools.cached_property
    def _rules(self) -> dict[str, InvariantRule | VectorRule]:
        setting = self.setting
        return {field: rule_for(har.where_needed(test, setting), setting) for field, test in self._tests.items()}

    @property
    def _calibrated_tests(self) -> list[str]:
        rules = self._rules.items()
        return [self._tests[field].name for field, rule in rules if isinstance(rule, VectorRule) and rule.calibrated]

    @property
    def calibrated(self) -> bool:  # type: ignore[override]
        return bool(self._calibrated_tests)

    def require_uncalibrated(self, subject: str) -> None:
        if names := self._calibrated_tests:
            raise ValueError(
                f"{subject} cannot go with rejects({names[0]!r}) under this covariance, since that test would be "
                "calibrated afresh for every draw; use 'CQLR', 'LM' or 'AR', or simulate whole data sets with sample="
            )

    @property
    def has_members(self) -> bool:
        return self.models is not None

    @property
    def usual_precision(self) -> Precision:  # type: ignore[override]
        if self.setting.k > 1:
            return Precision(TOLERANCE, MOST_DRAWS, _SPREAD)
        return Precision(TOLERANCE_WITH_ONE, MOST_DRAWS, _SPREAD if self.has_event else _SPREAD_WITH_ONE)

    def _decision(self, field: str, alpha: float, seed: int, typical_t: np.ndarray) -> _ByTRatio | _ByDecider:
        test, rule = self._tests[field], self._rules[field]
        if is_of_t_ratio(test):
            return _ByTRatio(wald.Threshold.of(alpha, adjusted=isinstance(test, wald.AdjustedT)))
        if isinstance(rule, InvariantRule):
            return _ByDecider(Tabulated.up_to(rule, alpha, typical_t), None, False)
        decide, parameters = rule.decider(alpha, seed, typical_t)
        decide = FreshCalibration.of(decide) if isinstance(decide, Calibration) else decide
        return _ByDecider(decide, take(parameters, 0), rule.calibrated)

    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Evaluate, Model]:
        models = with_member_axis(Model.in_setting(self.setting)) if self.models is None else self.models
        tests = {field: self._decision(field, alpha, seed, typical_t) for field in self._tests}
        return Evaluate(self.function, tests, self.function.fields), models

    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        raise NotImplementedError("on data, a rule reads the fit's own estimates")
