"""The masses of a least favourable mixture, inside one compiled program.

The dual bound on power is convex in the masses w >= 0, and its gradient is each atom's slack: alpha less the size there
of the Neyman-Pearson test against w. So the minimum solves

    slack >= 0,   w >= 0,   w * slack = 0.

A primal-dual interior-point method solves w * slack = barrier for ever smaller barriers, and stops once it has solved
the last.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.arrays import Array, Numeric
from .._runtime.compiler import stored
from . import roots
from .small_matrices import eliminate

# Shares of the longest feasible step, among which the line search chooses before it divides the gap to the next. They
# crowd near one, where a good step lies, and reach down to 2^-24 for a bound that is nearly piecewise linear.
LENGTHS = np.append(0, 2.0 ** -(24 * np.linspace(1, 0, 31) ** 2))

_BARRIER_CUT = 10  # A deeper cut would leave the last solution too far from the next for Newton's method.
_CENTRED = 0.9  # A barrier is solved once every w * slack is within this share of it, which makes every slack positive.
_TO_BOUNDARY = 0.99  # The share of the way to a zero mass that a step may go.
_ESTIMATE_RANGE = 100  # The estimated slack stays within this factor of barrier / w, or its steps could diverge.
RIDGE = 1e-13  # Relative to the Hessian's diagonal. It keeps the condition number within double precision.


class DualProblem(abc.ABC):
    """What the interior-point method needs. The slack is alpha - null_masses @ levels(masses @ null_masses)."""

    alpha: Numeric  # Or one for each atom.
    null_masses: Array  # atoms x points of the sample space

    @abc.abstractmethod
    def levels(self, mixed: Array) -> Array:
        """How much the Neyman-Pearson test rejects at each point, given the mixture's mass there."""

    @abc.abstractmethod
    def linearised(self, mixed: Array) -> tuple[Array, Array]:
        """The levels, and a matrix F with few columns for which F F' is the bound's Hessian, or near it."""

    def newton_step(self, factor: Array, diagonal: Array, gradient: Array) -> Array:
        """For the Hessian factor factor' + diag(diagonal), by Woodbury's identity."""
        diagonal = diagonal + RIDGE * jnp.sum(factor * factor, axis=1)
        scaled = stored(factor / diagonal[:, None])
        inner = factor.T @ scaled + jnp.eye(factor.shape[1])
        return scaled @ eliminate(inner, gradient @ scaled) - gradient / diagonal


class _InteriorState(NamedTuple):
    masses: Array
    slack_estimate: Array  # The dual variables. Unlike the slack itself, they are always positive.
    barrier: Numeric
    converged: Array
    steps: Numeric


def solve(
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
        step = stored(problem.newton_step(stored(factor), estimate / masses, slack - barrier / masses))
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
