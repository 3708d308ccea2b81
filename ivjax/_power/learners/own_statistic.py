"""A conditional test's power as a differentiable function of its `params`.

Whether a statistic v exceeds its critical value c is a step, which has no useful derivative. So the test is smoothed:
it rejects with the chance logistic((v - c) / h). At each T, the width h is set by the two null quantiles of v that hold
a small share of alpha between them, and c makes the mean chance alpha over draws of S under the null. The smoothed test
is therefore similar too, and has all but the same power. All draws are fixed, and c moves with the parameters by the
implicit function theorem.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._engines import shared_draws
from ..._engines.options import Options
from ..._model import coordinates
from ..._model.cells import Cells
from ..._numerics import nets, roots
from ..._numerics.errors import ConvergenceError
from ..._procedures.base import rule_for
from ..._procedures.families import har
from ..._procedures.families.conditional import Conditional
from ..._regions.calibration import null_draws
from ..._regions.calibration.calibrated import CalibratedRule
from ..._regions.calibration.directions import reflected
from ..._regions.interfaces import OfS, Score, Statistic
from ..._regions.rules import InvariantRule, VectorRule
from ..._regions.tabulated import TurnedRule
from ..._runtime import jax_settings
from ..._runtime.arrays import Array, cast, is_common, pytree
from .hac_power import are_known, as_floats, draws_of_t, width

# At each T, and more at a lower level than the usual one. Its own shift makes their errors average out over T.
_NULL_DRAWS = 2048
_MOST_DOUBLINGS = 4
_DRAWS_OF_S = 64  # At each T, for each cell.
_BAND = 0.24  # That share. It costs about 0.0004 in power, and leaves some dozens of the null draws to fix c.
_NEWTON_STEPS = 8
_MISSED = 1e-3  # As a share of alpha. A size that misses by more counts as no solution.
_DRAWS_AT_A_TIME = 4  # Of T, on a CPU.


@pytree
class _OfInvariants(Score):
    """A statistic of Q, with T turned if it runs in its HAR form."""

    statistic: Statistic
    turn: Array

    def given(self, t: Array) -> tuple[OfS, Array]:
        return lambda s: self.statistic(*coordinates.invariants(s, self.turn @ t[:, 0])), jnp.zeros((), t.dtype)


def _score_of(rule: InvariantRule | VectorRule, k: int) -> Score:
    if isinstance(rule, InvariantRule):
        return _OfInvariants(rule.statistic, np.eye(k))
    if isinstance(rule, TurnedRule):
        return _OfInvariants(rule.rule.statistic, rule.turn)
    assert isinstance(rule, CalibratedRule)
    return rule.score


class _Constants(NamedTuple):
    cell_means: Array  # cells x k x 2, of S and of T.
    draws: shared_draws.Draws
    shifts: Array  # For each T: those of the null draws, and then that of the cells' draws.
    net: nets.Net
    alpha: Array


class OwnPower:
    def __init__(self, test: Conditional, cells: Cells, options: Options) -> None:
        setting = cells.setting
        k = setting.k
        self._name = test.name
        self._places = test._places
        self._shapes = [leaf.shape for leaf in test._parameters]
        self._score = _score_of(rule_for(har.where_needed(test, setting), setting), k)
        function = test._users_code(setting)
        if not function.is_current():
            raise ValueError(
                f"a variable that the {test.name} statistic reads has changed since the test was made; pass that "
                "variable as params=, or make the test anew"
            )
        self._recordings = {np.dtype(float): function.as_input(np.dtype(float)), np.dtype("f4"): function.in_32_bits()}
        draws = draws_of_t(cells, options)
        count = null_draws.shift_count(k) + k + 1
        shifts = np.random.default_rng(options.seed).integers(2**32, size=(len(draws.t), count), dtype=np.uint32)
        doublings = int(np.clip(np.ceil(np.log2(0.05 / options.alpha) / 2), 0, _MOST_DOUBLINGS))
        net = null_draws.fresh_net(k, _NULL_DRAWS << doublings)
        self._constants = _Constants(cells.mean_matrices(), draws, shifts, net, np.array(options.alpha))

    def _leaves(self, params: Any) -> list[jax.Array]:
        try:
            leaves = jax.tree.leaves(jax.tree.map(lambda _, leaf: jnp.asarray(leaf), self._places, params))
        except (TypeError, ValueError) as error:
            raise TypeError(f"params must have the structure of the test's own: {error}") from None
        if (shapes := [leaf.shape for leaf in leaves]) != self._shapes:
            raise ValueError(f"params holds the shapes {shapes}, but the test's own are {self._shapes}")
        return leaves

    def __call__(self, params: Any) -> jax.Array:
        with jax_settings.usual_arithmetic():
            leaves = self._leaves(params)
            dtype = np.dtype(as_floats(*leaves)[0].dtype)
            recording = self._recordings[dtype].with_parameters(leaves)

            def in_place(node: Any) -> Any:
                return recording if is_common(node) and node.is_users_code else node

            score = jax.tree.map(in_place, cast(self._score, dtype), is_leaf=is_common)
            power = _traced(score, cast(self._constants, dtype))
            if are_known(power) and jnp.isnan(power).any():
                raise ConvergenceError(
                    f"the {self._name} test has no critical value at these params; its statistic must be continuous in "
                    "S and never NaN"
                )
            return power


def _critical_value_and_width(values: Array, weights: Array, alpha: Array) -> tuple[Array, Array]:
    """c, by Newton's method, and h. The first is NaN if that fails."""
    levels = alpha + _BAND * alpha * (1 - alpha) / 2 * np.array([1, -1], values.dtype)
    fixed = jax.lax.stop_gradient(values)
    low, high = jax.vmap(lambda level: roots.upper_quantile(fixed, weights, level))(levels)
    # Each quantile is one of the values, and moves with it.
    high = jnp.max(jnp.where(fixed <= high, values, -jnp.inf))
    low = jnp.max(jnp.where((fixed <= low) & (fixed < high), values, -jnp.inf))
    centre, step = (low + high) / 2, (high - low) / 4  # A logistic step has about the effect of a ramp of 4 h.

    def miss(shift: Array) -> Array:
        return weights @ jax.nn.sigmoid((values - centre) / step - shift) / alpha - 1

    def newton(function: Any, start: Array) -> Array:
        def improved(_: int, shift: Array) -> Array:
            value, slope = jax.jvp(function, (shift,), (jnp.ones_like(shift),))
            return shift - jnp.clip(value / slope, -1, 1)

        return jax.lax.fori_loop(0, _NEWTON_STEPS, improved, start)

    shift = jax.lax.custom_root(miss, jnp.zeros_like(centre), newton, lambda linear, y: y / linear(jnp.ones_like(y)))
    return centre + step * shift + jnp.where(jnp.abs(miss(shift)) < _MISSED, 0, jnp.nan), step


@jax.jit
def _traced(score: Score, constants: _Constants) -> Array:
    """Power in each cell."""
    cell_means, draws, shifts, net, alpha = constants
    cells, k, _ = cell_means.shape

    @jax.checkpoint
    def at(row: tuple[shared_draws.Draws, Array]) -> tuple[Array, Array]:
        """One T's weighted chance of rejection in each cell, and its weights."""
        one, shift = row
        null = null_draws.fresh_draws(net, shift[: -k - 1], alpha.dtype)
        noise = nets.polar(nets.normals(net.first_run[:, :_DRAWS_OF_S] ^ shift[-k - 1 :, None], alpha.dtype)).T
        s = cell_means[:, None, :, 0] + reflected(noise, cell_means[..., 0])
        values = score.given(one.t[:, None])[0](jnp.vstack([null_draws.aligned(null.s, one.axes), s.reshape(-1, k)]))
        critical, step = _critical_value_and_width(values[: len(null.s)], null.weights / null.weights.sum(), alpha)
        weights = shared_draws.weights(cell_means[..., 1], one)
        return weights * jax.nn.sigmoid((values[len(null.s) :] - critical) / step).reshape(cells, -1).mean(
            axis=1
        ), weights

    rejected, weights = jax.lax.map(at, (draws, shifts), batch_size=width(len(draws.t), _DRAWS_AT_A_TIME))
    return rejected.sum(axis=0) / weights.sum(axis=0)
