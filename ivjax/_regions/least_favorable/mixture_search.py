"""The dual bound with one regressor, and a start for the search over the masses of its mixture.

Adam takes a fixed number of steps in the logs of the masses, to find the neighbourhood. `interior_point` does the rest.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._numerics import elementary
from ..._numerics.interior_point import DualProblem
from ..._runtime.arrays import Array, Numeric
from ..._runtime.compiler import stored
from .level_table import LevelTable

_ADAM_RATE = 0.1  # In units of the statistic's spread: a step moves the sizes by about a tenth of a normal quantile.
# Of the spread; and between rounding error and a visible mass.
_TRACE_SHARE = 0.01
_TRACE_LIMITS = (1e-8, 1e-4)

# The bound exceeds its minimum by at most the barrier for each atom, so the last leaves about 1e-8 at the 5% level.
_LAST_BARRIER = 1e-9  # As a share of alpha.


@dataclasses.dataclass(frozen=True, eq=False)
class Problem(DualProblem):
    """With one regressor. The points are knots in tau, which is sufficient for the null strength."""

    alpha: Numeric
    table: LevelTable
    null_masses: Array  # atoms x knots: the probability of each knot's share of tau, at each atom.
    log_alternative: Array  # The same under the weight, in units that make the masses sum to about one.

    @property
    def spread(self) -> Array:
        """Of the statistic. Near the null it is tiny, and every change in the masses must be small beside it."""
        return jnp.median(self.table.scale)

    @property
    def trace(self) -> Array:
        """A mass that the test hardly feels."""
        return jnp.clip(_TRACE_SHARE * self.spread, *_TRACE_LIMITS)

    @property
    def barriers(self) -> tuple[Numeric, Numeric]:
        return self.trace * self.alpha, _LAST_BARRIER * self.alpha

    def levels(self, mixed: Array) -> Array:
        """The Neyman-Pearson test's conditional sizes, given the mixture's mass at each knot."""
        return stored(self.table.size(stored(elementary.log(mixed) - self.log_alternative)))

    def linearised(self, mixed: Array) -> tuple[Array, Array]:
        """The Hessian is N diag(curvature) N'. N is so smooth that neighbouring knots can be merged."""
        levels, slope = jax.jvp(self.levels, (mixed,), (jnp.ones_like(mixed),))
        curvature = jnp.maximum(-slope, 0)
        weighted = self.null_masses * curvature
        return levels, (weighted[:, ::2] + weighted[:, 1::2]) / jnp.sqrt(curvature[::2] + curvature[1::2] + 1e-300)

    def slack(self, masses: Array) -> Array:
        return self.alpha - self.null_masses @ self.levels(masses @ self.null_masses)


class _AdamState(NamedTuple):
    log_masses: Array
    moments: Any


def adam(problem: Problem, log_masses: Array, steps: Array) -> Array:
    """The masses after so many steps. Adam ignores the gradient's scale, so the slack serves for log w too."""
    import optax

    optimiser = optax.adam(_ADAM_RATE * jnp.minimum(problem.spread, 1))

    def descend(_: int, state: _AdamState) -> _AdamState:
        update, moments = optimiser.update(problem.slack(jnp.exp(state.log_masses)), state.moments)
        return _AdamState(state.log_masses + update, moments)

    return jnp.exp(jax.lax.fori_loop(0, steps, descend, _AdamState(log_masses, optimiser.init(log_masses))).log_masses)
