"""An invariant rule as a decision on the vectors S and T, with its critical values from a table."""

import dataclasses
from typing import Any

import numpy as np

from .._model import coordinates
from .._runtime.arrays import Array, Flag, pytree, static, take
from . import cutoff_table
from .cutoff_table import CutoffTable
from .interfaces import Decider, Statistic
from .rules import InvariantRule, Outcome, VectorRule, excess

_TABLE_ERROR = 2e-4  # In the size, as a share of alpha.
_LONGEST_T = 300  # Beyond it a critical value has reached its limit, to 1e-5 in the size.


@pytree
class Tabulated(Decider):
    statistic: Statistic
    table: CutoffTable
    form: str = static()
    turn: Array | None = None  # A rotation of T.

    @classmethod
    def of(cls, rule: InvariantRule, alpha: float, t: np.ndarray, error: float = _TABLE_ERROR) -> "Tabulated":
        """For means of T of these lengths, and those between. `error` is that in the size, as a share of alpha."""
        table = cutoff_table.build(rule, alpha, t, np.arange(len(t)), error * alpha)[0]
        return cls(take(rule.statistic, 0), table.of_cell(0), rule.form)

    @classmethod
    def up_to(cls, rule: InvariantRule, alpha: float, typical_t: np.ndarray) -> "Tabulated":
        return cls.of(rule, alpha, np.minimum(np.append(0, np.linalg.norm(typical_t, axis=(1, 2))), _LONGEST_T))

    def margin(self, invariants: tuple[Array, Array, Array]) -> Array:
        """Negative where it rejects."""
        q_s, z, tau = invariants
        return -excess(self.form, self.statistic(q_s, z, tau), z, *self.table(tau))

    def __call__(self, _: None, s: Array, t: Array, key: Array) -> tuple[Array, Flag]:
        turned = t[..., 0] if self.turn is None else t[..., 0] @ self.turn.T
        return self.margin(coordinates.invariants(s, turned)) < 0, True


@dataclasses.dataclass(frozen=True, eq=False)
class TurnedRule(VectorRule):
    """An invariant rule of S and a rotation of T. Under the null those are as S and T are, so its size stays."""

    rule: InvariantRule
    turn: np.ndarray

    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Decider, Any]:
        return dataclasses.replace(Tabulated.up_to(self.rule, alpha, typical_t), turn=self.turn), None

    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        return self.rule.outcome(*coordinates.invariants(s[None], t.T @ self.turn.T), np.zeros(1, int))
