"""The fields of a draw under a known covariance, and a user's rule as one more kind of `VectorRule`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._model import coordinates
from ..._model.setting import Setting
from ..._procedures import estimators
from ..._procedures.base import rule_for
from ..._procedures.families import har, wald
from ..._procedures.registry import resolve
from ..._regions.interfaces import Decider
from ..._regions.rules import InvariantRule, Outcome, Precision, VectorRule
from ..._regions.tabulated import Tabulated
from ..._runtime.arrays import Array, Flag, pytree, static, with_member_axis
from .draw import INVARIANTS, REJECTS, Fields, Recorded, apply

# By default, draws go on until the error is below this, or reach the limit. With one instrument they have two
# dimensions, in which nets are all but exact.
TOLERANCE_WITH_ONE = 4e-5
TOLERANCE = 5e-4
MOST_DRAWS = 2**25
# See `Precision.spread`.
_SPREAD_WITH_ONE = 0.025
_SPREAD = 0.2


@pytree
class Model:
    """What a draw's fields need to know, besides S and T."""

    to_r: Array  # From the stacked (S, T) to R's stacked columns; 2 x 2 if each instrument has the same map.
    omega: Array
    beta0: Array
    to_invariant: Array | None = None  # From R to the S and T of homoskedastic errors, if the errors are not.
    precision: Array | None = None  # Of the first stage, likewise.

    @classmethod
    def of(cls, setting: Setting) -> "Model":
        omega = np.eye(2) if setting.omega is None else setting.omega
        beta0 = np.array(float(setting.beta0))
        sigma = setting.covariance.sigma
        k = setting.k
        if setting.invariant and np.allclose(setting.covariance.unitless_factors[1], np.eye(k), rtol=0, atol=1e-10):
            return cls(omega @ coordinates.invariant_basis(omega, beta0[None]), omega, beta0)
        basis = coordinates.invariant_basis(omega, np.zeros(1))
        return cls(sigma @ setting.transform.T, omega, beta0, basis, np.linalg.inv(sigma[k:, k:]))

    def fields(self, s: Array, t: Array) -> dict[str, Array]:
        """All but the named tests' decisions. XLA leaves out whatever a function does not read."""
        k = s.shape[-1]
        q_s, z, tau = invariants = coordinates.invariants(s, t)
        if self.to_invariant is None or self.precision is None:
            y, x = (row[0] * s + row[1] * t for row in self.to_r)
            variances: Array = self.omega[1, 1]
            wald_statistic = jnp.sum(x * x, axis=-1) / variances
        else:
            y, x = jnp.split(jnp.hstack([s, t]) @ self.to_r.T, 2, axis=1)
            variances = jnp.sum(self.to_r[k:] ** 2, axis=1)
            wald_statistic = jnp.sum(x @ self.precision * x, axis=-1)
            invariants = coordinates.invariants(*(column[0] * y + column[1] * x for column in self.to_invariant.T))
        estimate, error = wald.two_stage(y, x, self.to_r)
        found = dict(zip(INVARIANTS, (q_s, z * tau, tau * tau), strict=True))
        found |= {"f": wald_statistic / k, "first_stage": x / jnp.sqrt(variances)}
        found |= {"t_ratio": (estimate - self.beta0) / error, "beta0": jnp.broadcast_to(self.beta0, q_s.shape)}
        found |= estimators.k_class(y, x, self.omega, invariants)
        return found | ({estimators.UNBIASED: estimators.unbiased(y[:, 0], x[:, 0], self.omega)} if k == 1 else {})


def _named_decider(name: str, setting: Setting, alpha: float, seed: int, typical_t: np.ndarray) -> Any:
    test = resolve(name)
    if isinstance(test, wald.Wald | wald.AdjustedT):
        rule_for(test, dataclasses.replace(setting, omega=np.eye(2)))  # It refuses tF with several instruments.
        return wald.Threshold.of(alpha, adjusted=isinstance(test, wald.AdjustedT))
    rule = rule_for(har.where_needed(test, setting), setting)
    if isinstance(rule, InvariantRule):
        return Tabulated.up_to(rule, alpha, typical_t)
    if rule.calibrated:
        raise ValueError(
            f"rejects({name!r}) would have to calibrate that test afresh for every draw in this design; use 'CQLR', "
            "'LM' or 'AR', or pass sample="
        )
    return rule.decider(alpha, seed, typical_t)[0]


@pytree
class Evaluate(Decider):
    """A recorded function's results, for each draw along the last axis."""

    function: Any
    tests: dict[str, Any]  # By field: a decider, or the threshold of a t ratio.
    fields: tuple[str, ...] = static()

    @classmethod
    def of(cls, function: Recorded, setting: Setting, alpha: float, seed: int, typical_t: np.ndarray) -> "Evaluate":
        names = [field for field in function.fields if field.startswith(REJECTS)]
        tests = {name: _named_decider(name.removeprefix(REJECTS), setting, alpha, seed, typical_t) for name in names}
        return cls(function, tests, function.fields)

    def results(self, model: Model, s: Array, t: Array, key: Array) -> Array:
        values: Fields = model.fields(s, t[..., 0])
        decisions = {
            field: (
                test(jnp.abs(values["t_ratio"]), jnp.sqrt(values["f"]))
                if isinstance(test, wald.Threshold)
                else test(None, s, t, key)[0]
            ).astype(s.dtype)
            for field, test in self.tests.items()
        }
        return apply(self.function, self.fields, {**values, **decisions}, len(s))

    def __call__(self, model: Model, s: Array, t: Array, key: Array) -> tuple[Array, Flag]:
        rejected, *event = self.results(model, s, t, key) > 0
        return (jnp.stack([rejected & event[0], event[0]]) if event else rejected), True


def require_fields(function: Recorded, k: int, setting: Setting | None = None, name: str = "") -> None:
    if estimators.UNBIASED in function.fields and k > 1:
        raise ValueError(f"the unbiased estimator needs k = 1, not k={k}; use 'Fuller'")
    needs_no_omega = [field in INVARIANTS or field.startswith(REJECTS) for field in function.fields]
    reads_t_ratio = any(field.lower() in (f"{REJECTS}wald", f"{REJECTS}tf") for field in function.fields)
    if setting is not None and (reads_t_ratio or not all(needs_no_omega)):
        setting.require_omega(name)


@dataclasses.dataclass(frozen=True, eq=False)
class AsItStands(VectorRule):
    """Nothing is calibrated. With `models`, it has a member for each cell, and `setting` serves only named tests."""

    function: Recorded
    setting: Setting
    has_event: bool = False
    models: Model | None = None

    calls_no_library = True

    @property
    def has_members(self) -> bool:
        return self.models is not None

    @property
    def usual_precision(self) -> Precision:  # type: ignore[override]
        if self.setting.k > 1:
            return Precision(TOLERANCE, MOST_DRAWS, _SPREAD)
        return Precision(TOLERANCE_WITH_ONE, MOST_DRAWS, _SPREAD if self.has_event else _SPREAD_WITH_ONE)

    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Evaluate, Model]:
        models = with_member_axis(Model.of(self.setting)) if self.models is None else self.models
        return Evaluate.of(self.function, self.setting, alpha, seed, typical_t), models

    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        raise NotImplementedError("on data, a rule reads the fit's own estimates")
