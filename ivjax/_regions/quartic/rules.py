"""The rule that rejects for a large |g| of `region`. Its critical value w solves size(w) = alpha at each tau."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._model import strength
from ..._numerics import chi, roots
from ..._numerics.errors import ConvergenceError
from ..._runtime import devices
from ..._runtime.arrays import TINY, Array, Numeric, take
from ..._runtime.compiler import side_by_side
from ..interfaces import Statistic
from ..rules import Cutoffs, InvariantRule, Outcome
from .region import Rule, Shape

_TOLERANCE = 1e-7  # In the log of the size.
_SLOW = 0.7  # A Newton step that leaves more than this share of the gap does no better than bisection.
_FAILED = 0.01  # Of the level, in the size.
_LEAST_TAU = 1e-5  # The test has reached its limit there, and w would lose its digits below.
_LEAST_W = 1e-15  # Stands in for zero, where the p-value is one.
_ROUNDING = 1e-10  # Of a p-value, relative.
_RADIAL_REACH = 5.7  # |S| lies this far from its centre with probability 1e-8.
_LINES_ON_THE_HOST = 512  # At a time, so that their nodes stay in cache.
# The usual lines give ten digits. With a weak T and little endogeneity, the roots sweep all of S between a few of them.
_ROUGH = 1e-5
_FINER = (4, 16)
_BATCH = 32


class QuarticStatistic(Statistic):
    """It gives |g|."""

    c: Array
    s: Array


class Solved(NamedTuple):
    w: Array
    size_rate: Array
    size_error: Array


@side_by_side
def _solve(shared: tuple[Rule, Rule], row: tuple[Shape, Array, Array, Array]) -> Array:
    """w, the size's rate and its relative error, by Newton's method on its log, which is nearly linear in w.

    The coarse rule finds the root, and the fine one takes a last step, whose length is the error.
    """
    fine, coarse = shared
    shape, alpha, start, highest = row

    def step(rule: Rule, w: Array) -> tuple[Array, Array, Array]:
        lines = rule.lines(shape, w)
        size, rate = rule.size(shape, lines) + TINY, rule.size_rate(shape, lines) + TINY
        gap = jnp.log(alpha / size)
        return gap, w - gap * size / rate, rate

    def newton(search: roots.Search) -> tuple[Array, Array]:
        """The size has a cusp where the hump appears, about which the method can cycle."""
        gap, proposal, _ = step(coarse, search.x)
        return gap, jnp.where(jnp.abs(gap) < _SLOW * jnp.abs(search.last_value), proposal, jnp.nan)

    first = roots.init(start, roots.Bracket(0 * highest, highest))
    w = roots.solve(newton, first, lambda search: jnp.abs(search.last_value) > _TOLERANCE).last_x
    gap, better, rate = step(fine, w)
    return jnp.stack([better, rate, jnp.abs(gap)])


@side_by_side
def _acceptance(rules: tuple[Rule, Rule], row: tuple) -> Array:
    shape, w, *alternative = row
    fine, coarse = (rule.acceptance(shape, rule.lines(shape, w), *alternative) for rule in rules)
    return jnp.stack([fine, jnp.abs(fine - coarse)])


def _tails(rules: tuple[Rule, Rule], rows: tuple[Shape, np.ndarray]) -> np.ndarray:
    """p-values and their relative errors. They are found on the host, so that a fit compiles nothing."""
    is_exact = rules[0].k == 1
    count = len(rows[1]) if is_exact else max(_LINES_ON_THE_HOST // len(rules[0].across[0]), 1)
    pieces = [take(rows, slice(start, start + count)) for start in range(0, len(rows[1]), count)]

    def by(rule: Rule) -> np.ndarray:
        return np.concatenate([rule.size(shape, rule.lines(shape, w)) for shape, w in pieces])

    p = by(rules[0])
    return np.column_stack([p, 0 * p if is_exact else np.abs(by(rules[1]) - p) / (p + TINY)])


@dataclasses.dataclass(frozen=True, eq=False)
class QuarticRule(InvariantRule):
    statistic: QuarticStatistic

    def _shape(self, tau: np.ndarray, member: np.ndarray) -> Shape:
        return Shape.of(self.statistic.c[member], self.statistic.s[member], np.maximum(tau, _LEAST_TAU))

    def _refined(self, run: Callable[[tuple[Rule, Rule], Any], np.ndarray], rows: Any) -> np.ndarray:
        """`run` gives columns for each row, the last an error on a scale of one. Where it is large, more lines do."""
        found = np.array(run(Rule.pair(self.k, 1), rows))
        for fineness in _FINER if self.k > 1 else ():
            if (rough := found[:, -1] > _ROUGH).any():
                found[rough] = run(Rule.pair(self.k, fineness), take(rows, rough))
        return found.T

    def _in_programs(self, kernel: Callable, rows: tuple) -> np.ndarray:
        width = _BATCH if self.k == 1 else 1
        return self._refined(functools.partial(devices.map_rows, kernel, batch=_BATCH * width, width=width), rows)

    def solve(self, alpha: Numeric, tau: np.ndarray, member: np.ndarray) -> Solved:
        """|g| is at most its largest value within AR's ball. The search starts from about CLR's radius instead."""
        shape = self._shape(tau, member)
        ball, edge = chi.isf(self.k, alpha), chi.isf(1, alpha)
        start = shape.at_most(edge + (ball - edge) / (1 + tau**2 / self.k))
        rows = shape, np.full(len(tau), alpha), start, shape.at_most(ball) * (1 + 1e-6)
        w, size_rate, miss = self._in_programs(_solve, rows)
        if (failed := ~(miss < _FAILED)).any():
            raise ConvergenceError(f"the critical value did not converge at Q_T={tau[failed][0] ** 2:.6g}, k={self.k}")
        return Solved(w, size_rate, alpha * miss)

    def cutoffs(self, alpha: float, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        w, size_rate, size_error = map(np.asarray, self.solve(alpha, tau, member))
        return Cutoffs(w, np.zeros_like(w), size_rate, size_error=size_error)

    def conditional_power(
        self, tau: np.ndarray, member: np.ndarray, w: Array, m: np.ndarray, t: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Power given tau, and its error."""
        mirrored = np.where(self.statistic.c[member] < 0, -m, m)
        rows = self._shape(tau, member), w, mirrored, t, strength.window(self.k, m, _RADIAL_REACH)
        accepted, error = self._in_programs(_acceptance, rows)
        return 1 - accepted, error

    def value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return np.asarray(take(self.statistic, member)(q_s, z, tau))

    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return self.outcome(q_s, z, tau, member).pvalue

    def margin(self, alpha: float, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        """In logs it is nearly linear, so a set's end takes few steps. An exact zero tells the search to stop."""
        margin = np.log((self.p_value(q_s, z, tau, member) + TINY) / alpha)
        return np.where(np.abs(margin) < _ROUNDING, 0.0, margin)

    def outcome(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> Outcome:
        value = self.value(q_s, z, np.maximum(tau, _LEAST_TAU), member)
        rows = take((self._shape(tau, member), np.maximum(value, _LEAST_W)), np.s_[:, None, None])
        p, error = self._refined(_tails, rows)
        return Outcome(value, np.minimum(p, 1), p * (error + _ROUNDING))
