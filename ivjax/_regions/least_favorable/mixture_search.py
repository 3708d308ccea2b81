"""Minimising the dual bound over the masses of a mixture, inside one compiled program.

The bound (see `nonsimilar` and `two_roots`) is convex in the masses w >= 0, and its gradient is each atom's slack:
alpha less the size there of the Neyman-Pearson test against w. So the minimum solves

    slack >= 0,   w >= 0,   w * slack = 0.

Adam takes a fixed number of steps in log w, to find the neighbourhood. A primal-dual interior-point method then solves
w * slack = barrier for ever smaller barriers, and stops once it has solved the last.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import elementary, roots
from ..._numerics.small_matrices import eliminate
from ..._runtime.arrays import Array, Numeric
from ..._runtime.compiler import stored
from .level_table import LevelTable

# Shares of the longest feasible step, among which the line search chooses before it divides the gap to the next. They
# crowd near one, where a good step lies, and reach down to 2^-24 for a bound that is nearly piecewise linear.
LENGTHS = np.append(0, 2.0 ** -(24 * np.linspace(1, 0, 31) ** 2))

_ADAM_RATE = 0.1  # In units of the statistic's spread: a step moves the sizes by about a tenth of a normal quantile.
# Of the spread; and between rounding error and a visible mass.
_TRACE_SHARE = 0.01
_TRACE_LIMITS = (1e-8, 1e-4)

# The bound exceeds its minimum by at most the barrier for each atom, so the last leaves about 1e-8 at the 5% level.
_LAST_BARRIER = 1e-9  # As a share of alpha.
_BARRIER_CUT = 10  # A deeper cut would leave the last solution too far from the next for Newton's method.
_CENTRED = 0.9  # A barrier is solved once every w * slack is within this share of it, which makes every slack positive.
_TO_BOUNDARY = 0.99  # The share of the way to a zero mass that a step may go.
_ESTIMATE_RANGE = 100  # The estimated slack stays within this factor of barrier / w, or its steps could diverge.
_RIDGE = 1e-13  # Relative to the Hessian's diagonal. It keeps the condition number within double precision.


class DualProblem(abc.ABC):
    """What the interior-point method needs. The slack is alpha - null_masses @ levels(masses @ null_masses)."""

    alpha: Numeric
    null_masses: Array  # atoms x points of the sample space

    @abc.abstractmethod
    def levels(self, mixed: Array) -> Array:
        """How much the Neyman-Pearson test rejects at each point, given the mixture's mass there."""

    @abc.abstractmethod
    def linearised(self, mixed: Array) -> tuple[Array, Array]:
        """The levels, and a matrix F with few columns for which F F' is the bound's Hessian, or near it."""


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


def _newton_step(factor: Array, diagonal: Array, gradient: Array) -> Array:
    """For the Hessian factor factor' + diag(diagonal), by Woodbury's identity."""
    diagonal = diagonal + _RIDGE * jnp.sum(factor * factor, axis=1)
    scaled = stored(factor / diagonal[:, None])
    inner = factor.T @ scaled + jnp.eye(factor.shape[1])
    return scaled @ eliminate(inner, gradient @ scaled) - gradient / diagonal


class _InteriorState(NamedTuple):
    masses: Array
    slack_estimate: Array  # The dual variables. Unlike the slack itself, they are always positive.
    barrier: Numeric
    converged: Array
    steps: Numeric


def interior_point(
    problem: DualProblem, masses: Array, barriers: tuple[Numeric, Numeric], steps: Numeric, lengths_at_once: int
) -> tuple[Array, Array]:
    """The masses, and whether the last barrier was solved within `steps`. `barriers` are the first and the last."""
    first_barrier, last_barrier = barriers

    def advance(state: _InteriorState) -> _InteriorState:
        """One Newton step towards masses * slack = barrier, as far as the barrier function falls along it."""
        masses = state.masses
        estimate = state.slack_estimate
        barrier = state.barrier
        mixed = masses @ problem.null_masses
        level, factor = problem.linearised(mixed)
        slack = problem.alpha - problem.null_masses @ level
        centred = jnp.max(jnp.abs(slack * masses - barrier)) < _CENTRED * barrier
        last = barrier < 2 * last_barrier
        step = stored(_newton_step(stored(factor), estimate / masses, slack - barrier / masses))
        step_at_knots = step @ problem.null_masses

        def directional_derivative(length: Array) -> Array:
            of_masses = jnp.sum(step * (problem.alpha - barrier / (masses + length * step)))
            return of_masses - jnp.sum(step_at_knots * problem.levels(mixed + length * step_at_knots))

        longest = _TO_BOUNDARY / jnp.maximum(jnp.max(-step / masses), _TO_BOUNDARY)
        moved = masses + step * roots.refined_crossing(directional_derivative, longest * LENGTHS, 2, lengths_at_once)
        central = barrier / moved
        estimate = jnp.clip((barrier - estimate * step) / masses, central / _ESTIMATE_RANGE, central * _ESTIMATE_RANGE)
        barrier = jnp.where(centred & ~last, jnp.maximum(barrier / _BARRIER_CUT, last_barrier), barrier)
        converged = centred & last
        return _InteriorState(jnp.where(converged, masses, moved), estimate, barrier, converged, state.steps + 1)

    start = _InteriorState(masses, first_barrier / masses, first_barrier, converged=jnp.array(False), steps=0)
    found = jax.lax.while_loop(lambda state: ~state.converged & (state.steps < steps), advance, start)
    return found.masses, found.converged
