"""Drawing the invariant statistics from five numbers, whatever k is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import chi
from .._numerics.dof import AnyDof
from .._runtime.arrays import Array, Numeric
from .._runtime.compiler import stored


class Noise(NamedTuple):
    """S and T less their means, along the first stage and along the rest of T. It serves every cell."""

    s_along: Array
    t_along: Array
    s_across: Array
    t_across: Array
    s_rest2: Array


def block_key(seed: Numeric, block: Numeric) -> Array:
    """Draws are keyed by block, so they do not depend on how blocks are batched or shared out."""
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), block)


def noise(key: Array, k: AnyDof, count: int, dtype: np.dtype) -> Noise:
    normal = stored(jax.random.normal(key, (5, count), dtype))
    s_across = normal[2] if k > 1 else jnp.zeros(count, dtype)
    t_across = chi.from_normal(k - 1, normal[3])
    s_rest = chi.from_normal(k - 2, normal[4])
    return stored(Noise(normal[0], normal[1], s_across, t_across, s_rest**2))


def invariants(base: Noise, m: Array, t: Array) -> tuple[Array, Array, Array]:
    """Q_S, z and tau."""
    s_along, t_along = m + base.s_along, t + base.t_along
    tau = jnp.maximum(jnp.sqrt(t_along * t_along + base.t_across**2), 1e-15)
    z = (s_along * t_along + base.s_across * base.t_across) / tau
    return s_along * s_along + (base.s_across**2 + base.s_rest2), z, tau
