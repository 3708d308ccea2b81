"""Root finders that run inside compiled programs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .arrays import Array


def bisect(function: Callable[[Array], Array], low: Array, high: Array, steps: int) -> tuple[Array, Array]:
    """Narrow brackets, elementwise, on which `function` goes from at most zero to above zero."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        above = function(middle) > 0
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    return jax.lax.fori_loop(0, steps, halve, (low, high))


def upper_quantile(values: Array, weights: Array, alpha: Array, steps: int = 32) -> Array:
    """The value exceeded with weight alpha. Counting beats sorting on every device."""

    def shortfall(warped: Array) -> Array:
        return alpha - jnp.sum(jnp.where(values > jnp.sinh(warped), weights, 0))

    # Bisecting arcsinh keeps a few huge values from using up the steps.
    ends = jnp.arcsinh(jnp.clip(jnp.stack([values.min(), values.max()]), -1e30, 1e30))
    return jnp.sinh(bisect(shortfall, ends[0], ends[1], steps)[1])
