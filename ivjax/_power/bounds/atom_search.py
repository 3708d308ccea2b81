"""The search for the best single atom r0 >= t (Andrews, Moreira and Stock 2008, section 6.1).

With all mass on r0, the Neyman-Pearson test rejects when the log likelihood ratio exceeds
offset + log(f_r0 / f_t)(tau). The offset gives size alpha at r0, and the violation

    F(r0) = sup over r of size(r) - alpha

is to be minimised. Its minimum is often a kink, and may lie within 1e-3 of t. So the search scans log(r0 - t) on a
grid, and Adam then descends from the best point, with a soft maximum over r that hardens as the steps shrink. Sizes
come from a table. It takes a fixed number of steps, keeps the best point seen, and has converged if the last step could
no longer change F.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._model import strength
from ..._model.strength import HalfLine
from ..._numerics import dof, hypergeometric, roots
from ..._numerics.dof import AnyDof, Dof
from ..._regions.least_favorable.level_table import LevelTable
from ..._runtime import devices
from ..._runtime.arrays import Array, Numeric, pytree
from ..._runtime.compiler import side_by_side, stored

NODES = 80  # Of tau in the table. The bounds are computed afresh on more, so these need only place the atom.
_SCANNED = np.append(0, np.geomspace(1e-7, 3, 27))  # Values of r0 - t, a factor of two apart.

_OFFSET_BRACKET = 8  # In normal quantiles of the size, about the similar test's critical value.
_OFFSET_TOLERANCE = 1e-5  # In the same units. A last Newton step squares it.
_MISS_PENALTY = 2  # Added to F for each unit by which the size at r0 misses alpha, so that a miss never looks good.

# Short memories, as the gradient changes sign at a kink. F can be as small as 1e-9, so eps must be far below that.
_ADAM = {"b1": 0.6, "b2": 0.9, "eps": 1e-14}
_COOLING = 0.93  # Of the rate and the temperature at each step: a hundredfold in 64 steps.
# The first step is about a third of the scan's spacing.
_FIRST_RATE = 0.25
_LEAST_COOLING = 1e-4
# As shares of alpha. The soft maximum errs by a few times this.
_FIRST_TEMPERATURE = 2e-4
_LAST_TEMPERATURE = 2e-6
# In F; with fewer steps a small change says only that F is flat here.
_SETTLED_CHANGE = 1e-6
_FEWEST_STEPS = 30
_NO_VIOLATION = 1e-7  # The table's own error. Below it there is nothing to descend.


class Atom(NamedTuple):
    distance: Array  # r0 - t
    offset: Array
    scale: Array  # The change in the offset that moves the size by about one normal quantile.
    converged: Array


class _Candidate(NamedTuple):
    distance: Array
    offset: Array
    violation: Array


class _State(NamedTuple):
    log_distance: Array
    moments: Any  # Adam's.
    offset: Array  # At the last point, as a start for the next.
    best: _Candidate
    last_change: Array  # The most by which the last step could change F.


def log_density_ratio(k: AnyDof, t: Array, distance: Array, tau: Array) -> Array:
    """log(f_r0 / f_t) at r0 = t + distance, less its value at the typical tau."""

    def at(tau2: Array) -> Array:
        return hypergeometric.log_ratio(dof.half(k), t * t * tau2 / 4, distance * (2 * t + distance) * tau2 / 4)

    return at(tau * tau) - at(t * t + dof.value(k))


@pytree
class _Search:
    line: HalfLine
    alpha: Numeric
    steps: Numeric
    k: AnyDof

    def excess(self, table: LevelTable, t: Array, distance: Array, guess: Array) -> tuple[Array, Array]:
        """size(r) - alpha at every r, and the offset, which is sought near `guess`."""
        line = self.line
        fixed = jax.lax.stop_gradient
        log_ratio = stored(log_density_ratio(self.k, t, distance, line.tau))
        # The size at the atom is linear between those at the two nearest values of r.
        above = jnp.clip(jnp.sum(line.r <= t + distance), 1, len(line.r) - 2)
        share = jnp.minimum((t + distance - line.r[above - 1]) / (line.r[above] - line.r[above - 1]), 1)
        weights = stored((1 - share) * line.averaging[above - 1] + share * line.averaging[above])

        def slack(weights: Array, log_ratio: Array, offset: Array) -> Array:
            return self.alpha - jnp.sum(weights * stored(table.size(offset + log_ratio)))

        centre, scale = self.typical(table, t)
        # Moving the atom changes the log ratio by up to about distance (4 + distance) within the bulk of tau.
        reach = fixed(_OFFSET_BRACKET * scale + distance * (4 + distance))
        frozen = functools.partial(slack, fixed(weights), fixed(log_ratio))
        root = roots.newton(
            frozen, fixed(guess), roots.Bracket(centre - reach, centre + reach), _OFFSET_TOLERANCE * scale
        )
        # A last Newton step both polishes the offset and carries its implicit derivative.
        gap, slope = jax.jvp(functools.partial(slack, weights, log_ratio), (root,), (jnp.ones_like(root),))
        longest = _OFFSET_TOLERANCE * reach
        offset = root - jnp.clip(gap / jnp.maximum(fixed(slope), 1e-30), -longest, longest)
        sizes = stored(table.size(offset + log_ratio))
        missed = jnp.abs(fixed(self.alpha - jnp.sum(weights * sizes)))
        return line.averaging @ sizes - self.alpha + _MISS_PENALTY * missed, offset

    def typical(self, table: LevelTable, t: Array) -> tuple[Array, Array]:
        """The similar test's critical value at the typical tau, and its scale."""
        tau = jnp.sqrt(t * t + dof.value(self.k))
        return jnp.interp(tau, self.line.tau, table.similar), jnp.interp(tau, self.line.tau, table.scale)

    def scan(self, table: LevelTable, t: Array, first_offset: Array) -> _Candidate:
        """The best of the scanned distances."""

        def look(guess: Array, distance: Array) -> tuple[Array, _Candidate]:
            excess, offset = self.excess(table, t, distance, guess)
            return offset, _Candidate(distance, offset, excess.max())

        scanned = jax.lax.scan(look, first_offset, _SCANNED)[1]
        return _Candidate(*(part[scanned.violation.argmin()] for part in scanned))

    @side_by_side
    def __call__(self, row: tuple[LevelTable, Array]) -> Atom:
        import optax

        table, t = row
        adam = optax.scale_by_adam(**_ADAM)
        centre, scale = self.typical(table, t)

        def soft_violation(log_distance: Array, temperature: Array, guess: Array) -> tuple[Array, _Candidate]:
            distance = jnp.exp(log_distance)
            excess, offset = self.excess(table, t, distance, guess)
            return temperature * jax.nn.logsumexp(excess / temperature), _Candidate(distance, offset, excess.max())

        def descend(step: Array, state: _State) -> _State:
            cooling = _COOLING**step
            temperature = self.alpha * jnp.maximum(_FIRST_TEMPERATURE * cooling, _LAST_TEMPERATURE)
            gradient, here = jax.jacfwd(soft_violation, has_aux=True)(state.log_distance, temperature, state.offset)
            update, moments = adam.update(gradient, state.moments)
            rate = _FIRST_RATE * jnp.maximum(cooling, _LEAST_COOLING)
            best = jax.tree.map(functools.partial(jnp.where, here.violation < state.best.violation), here, state.best)
            return _State(state.log_distance - rate * update, moments, here.offset, best, rate * jnp.abs(gradient))

        start = self.scan(table, t, centre)
        log_distance = jnp.log(jnp.maximum(start.distance, _SCANNED[1]))
        state = _State(log_distance, adam.init(log_distance), start.offset, start, jnp.ones_like(t))
        state = jax.lax.fori_loop(0, self.steps, descend, state)
        settled = (state.last_change < _SETTLED_CHANGE) & (self.steps >= _FEWEST_STEPS)
        return Atom(state.best.distance, state.best.offset, scale, settled | (state.best.violation < _NO_VIOLATION))


def search(k: int, t: np.ndarray, table: LevelTable, alpha: float, steps: int) -> Atom:
    """`table` has one row for each alternative, at `strength.half_line_nodes(NODES)`."""
    shared = _Search(strength.half_line(k, NODES), alpha, steps, Dof(k))
    width = 8 if len(t) > 1 else 1
    return devices.map_rows(_Search.__call__, shared, (table, t), batch=width, width=width)
