"""Climbing the lower bound on the worst shortfall, over the masses of a weight.

For masses w on a design's cells, no test of a class has more average power than w's WAP test. Its average
shortfall is therefore a lower bound on every such test's worst one. That bound is concave in w, and its gradient is
the vector of shortfalls. Each round computes them and their Jacobian, and Adam then climbs the resulting quadratic
model within a trust region.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import devices
from .._numerics.arrays import Array, with_member_axis
from .._procedures.weights import Weight

_ADAM_STEPS = 600


class Model(NamedTuple):
    log_mass: np.ndarray
    shortfall: np.ndarray
    jacobian: np.ndarray  # Of power, in the masses.

    @property
    def bound(self) -> float:
        return np.exp(self.log_mass) @ self.shortfall


def _climb(shared: tuple[Array, Array], model: Model) -> Array:
    import optax

    radius, barrier = shared
    start = jnp.exp(model.log_mass)
    adam = optax.adam(optax.cosine_decay_schedule(1.0, _ADAM_STEPS, 0.002), eps=1e-14)

    def ascend(_: int, state: tuple) -> tuple:
        change, moments = state
        mass = jax.nn.softmax(model.log_mass + change)
        # The barrier keeps every mass positive, and costs at most its own size in regret.
        gradient = model.shortfall - model.jacobian @ (mass - start) + barrier / (len(mass) * mass)
        update, moments = adam.update(mass * (mass @ gradient - gradient), moments)
        return jnp.clip(change + 0.04 * radius * update, -radius, radius), moments

    change = jax.lax.fori_loop(0, _ADAM_STEPS, ascend, (0 * start, adam.init(start)))[0]
    return jax.nn.log_softmax(model.log_mass + change)


def ascend(
    linearise: Callable[[np.ndarray], Model], log_mass: np.ndarray, tolerance: float, steps: int, noise: float = 1e-7
) -> Model:
    """Until the worst shortfall is within the tolerance of the bound. A fall of less than `noise` is not trusted."""
    model, radius, barrier = linearise(log_mass), 1.5, tolerance / 4

    def value(model: Model) -> float:
        return model.bound + barrier * model.log_mass.mean()

    for _ in range(steps):
        if model.shortfall.max() - model.bound < 0.9 * tolerance:
            break
        rows = with_member_axis(model)
        trial = linearise(devices.map_rows(_climb, (radius, barrier), rows, batch=1, devices=devices.host())[0])
        model, radius = (trial, min(1.5 * radius, 1.5)) if value(trial) > value(model) - noise else (model, radius / 3)
    return model


class Bounds(NamedTuple):
    weight: Weight
    regret: float
    lower_bound: float
    error: float
