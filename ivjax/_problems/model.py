"""A user's sampler, density and tests as compiled programs take them, and mixtures of parameter values.

In here theta and y are flat vectors, and the draws lie along the last axis.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import elementary, nets
from .._runtime import devices
from .._runtime.arrays import HUGE, TINY, Array, pytree
from .._runtime.compiler import stored

CHUNK = 8  # Parameter values that a loop takes at a time.
USUAL_PLACES = 512


@pytree
class Points:
    """Values of theta with masses. They fill the first of a fixed number of places, so any count shares a program."""

    thetas: Array  # places x parameters
    masses: Array
    count: Array

    @classmethod
    def of(cls, thetas: np.ndarray, masses: Any = 1.0, places: int = USUAL_PLACES) -> "Points":
        count = len(thetas)
        spare = (places if count <= places else 1 << (count - 1).bit_length()) - count
        masses = np.pad(np.broadcast_to(masses, count), (0, spare))
        return cls(np.pad(thetas, ((0, spare), (0, 0)), "edge"), masses, np.array(count, np.int32))

    def folded(self, step: Callable[[Any, Array, "Points"], Any], start: Any) -> Any:
        """`step(state, first place, chunk)` for each chunk that is in use."""

        def advance(index: Array, state: Any) -> Any:
            first = index * CHUNK
            thetas, masses = (jax.lax.dynamic_slice_in_dim(part, first, CHUNK) for part in (self.thetas, self.masses))
            return step(state, first, Points(thetas, masses, self.count))

        return jax.lax.fori_loop(0, -(-self.count // CHUNK), advance, start)


@pytree
class Model:
    draw: Any  # Each is a `FrozenFunction`.
    log_density: Any

    def draws(self, thetas: Array, bits: Array) -> Array:
        """One for each row of `thetas`, from points of a net."""
        return stored(jax.vmap(self.draw, (0, 1), 1)(thetas, stored(nets.normals(bits, thetas.dtype))))

    def log_densities(self, thetas: Array, y: Array) -> Array:
        """thetas x draws"""
        return stored(jax.vmap(jax.vmap(self.log_density, (None, 1)), (0, None))(thetas, y))

    def log_mixture(self, points: Points, y: Array) -> Array:
        """The log of the sum of mass times density. It is about -HUGE where that is zero."""

        def add(state: tuple[Array, Array], _: Array, chunk: Points) -> tuple[Array, Array]:
            top, total = state
            log_masses = stored(jnp.log(chunk.masses))
            terms = list(self.log_densities(chunk.thetas, y) + log_masses[:, None])
            higher = stored(jax.tree.reduce(jnp.maximum, terms, top))
            return higher, total * jnp.exp(top - higher) + sum(jnp.exp(term - higher) for term in terms)

        zeros = jnp.zeros_like(y[0])
        top, total = points.folded(add, (zeros - HUGE, zeros))
        return stored(top + elementary.log(total + TINY) + 0 * total)  # The last term keeps a NaN.


@pytree
class RatioTest:
    """It rejects where the alternatives' mixture has a higher density than the null's, unless it switches."""

    model: Model
    alternatives: Points
    atoms: Points
    switch: Any  # A function of y that gives whether to switch, and the usual test's decision; or None.

    def usual(self, y: Array) -> tuple[Array, Array]:
        """Where it switches, and where the usual test rejects."""
        if self.switch is None:
            return jnp.zeros(y.shape[1], bool), jnp.zeros(y.shape[1], bool)
        switches, rejects = jax.vmap(self.switch, 1, 1)(y) > 0
        return switches, rejects

    def __call__(self, y: Array) -> Array:
        """One to reject, zero not to, and NaN if a density is."""
        log_ratio = self.model.log_mixture(self.alternatives, y) - self.model.log_mixture(self.atoms, y)
        switches, rejects = self.usual(y)
        return jnp.where(switches, rejects, jnp.where(jnp.isnan(log_ratio), np.nan, log_ratio > 0)).astype(y.dtype)


def _applied(function: Any, row: Array) -> Array:
    return function(row)


def on_host(function: Any, rows: np.ndarray) -> np.ndarray:
    """A recorded function of one vector, at each row."""
    return devices.map_rows(_applied, function, rows, batch=256, width=256, devices=devices.host())
