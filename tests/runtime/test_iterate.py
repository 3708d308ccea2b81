from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ivjax._runtime.loops import iterate


class Halving(NamedTuple):
    value: float
    history: np.ndarray
    steps: int


def halved(value):
    def step(state):
        return Halving(state.value / 2, state.history + state.value, state.steps + 1)

    return iterate(lambda state: state.value > 1, step, Halving(value, jnp.zeros(2, value.dtype), 0))


def test_each_row_stops_at_its_own_step():
    values = np.array([[0.5, 3], [40, 9]], np.float32)
    found = jax.jit(jax.vmap(jax.vmap(halved)))(values)
    np.testing.assert_array_equal(found.steps, [[0, 2], [6, 4]])
    np.testing.assert_allclose(found.value, values / 2.0**found.steps, rtol=1e-6)
    np.testing.assert_allclose(found.history[..., 1], 2 * (values - found.value), rtol=1e-6)
    assert jax.jit(halved)(values[1, 0]).steps == 6
