"""Climbing the lower bound on the worst shortfall, over the masses of a weight.

For masses w on a design's cells, no test of a class has more average power than w's WAP test. Its average
shortfall is therefore a lower bound on every such test's worst one. That bound is concave in w, and its gradient is
the vector of shortfalls. Each round computes them and their Jacobian, and Adam then climbs the resulting quadratic
model within a trust region.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._runtime import devices
from ..._runtime.arrays import Array, with_member_axis
from .family import Model
from .optimiser import Method, State

_MAX_RADIUS = 1.5  # Of the change in each log mass, so that a mass may change by a factor of 4.5 in a round.

# Adam moves each log mass by about its step size, whatever the gradient's scale. The first steps could cross the trust
# region in 25, and the last are 500 times shorter, so that it comes to rest. All cost less than one round's powers.
_ADAM_STEPS = 600
_FIRST_STEP_SHARE = 0.04
_FINAL_DECAY = 0.002
_ADAM_EPSILON = 1e-14  # The gradient in a log mass is as small as the mass, and Adam's usual 1e-8 would swamp it.

# Shares of the tolerance. A log barrier keeps every mass positive, and at its optimum leaves a gap of at most its own
# size. The search stops a little inside the tolerance, which leaves room for the error of the final powers.
_BARRIER_SHARE = 0.25
_STOPPING_SHARE = 0.9


class _Climb(NamedTuple):
    change: Array  # In the log masses, before they are scaled to sum to one.
    adam_state: Any


def _climb(shared: tuple[Array, Array], model: Model) -> Array:
    """The log masses that maximise the model's bound plus the barrier in the trust region, by projected Adam."""
    import optax

    radius, barrier = shared
    start = jnp.exp(model.log_mass)
    adam = optax.adam(optax.cosine_decay_schedule(1.0, _ADAM_STEPS, _FINAL_DECAY), eps=_ADAM_EPSILON)

    def step(_: int, state: _Climb) -> _Climb:
        mass = jax.nn.softmax(model.log_mass + state.change)
        gradient = model.shortfall - model.jacobian @ (mass - start) + barrier / (len(mass) * mass)
        # The chain rule through the softmax, and a change of sign, since optax minimises.
        update, adam_state = adam.update(mass * (mass @ gradient - gradient), state.adam_state)
        return _Climb(jnp.clip(state.change + _FIRST_STEP_SHARE * radius * update, -radius, radius), adam_state)

    last = jax.lax.fori_loop(0, _ADAM_STEPS, step, _Climb(0 * start, adam.init(start)))
    return jax.nn.log_softmax(model.log_mass + last.change)


@dataclasses.dataclass(frozen=True)
class Ascent(Method):
    """In the log masses, until the worst shortfall is within the tolerance of the bound."""

    tolerance: float
    noise: float  # The error in evaluating the bound.

    easing = 1.5
    tightening = 3
    least_caution = 1 / _MAX_RADIUS

    def log_mass(self, position: np.ndarray) -> np.ndarray:
        return position

    def propose(self, state: State) -> np.ndarray:
        limits = 1 / state.caution, _BARRIER_SHARE * self.tolerance
        return devices.map_rows(_climb, limits, with_member_axis(state.model), batch=1, devices=devices.host())[0]

    def accepts(self, trial: State, state: State) -> bool:
        from_barrier = _BARRIER_SHARE * self.tolerance * np.mean(trial.position - state.position)
        return trial.model.bound - state.model.bound + from_barrier > -self.noise

    def is_finished(self, state: State) -> bool:
        return state.model.shortfall.max() - state.model.bound < _STOPPING_SHARE * self.tolerance
