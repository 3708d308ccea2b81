"""Linear algebra on small matrices by plain arithmetic, which batches well and calls no library."""

import jax
import jax.numpy as jnp

from .arrays import Array


def solve_definite(matrix: Array, vector: Array) -> Array:
    """By Gauss-Jordan elimination, with a ridge at the level of rounding error."""
    eye = jnp.eye(len(vector), dtype=vector.dtype)
    ridged = matrix + (30 * jnp.finfo(vector.dtype).eps * jnp.trace(matrix) + 1e-30) * eye

    def eliminate(index: Array, table: Array) -> Array:
        pivot_row = table[index] / table[index, index]
        return jnp.where(eye[index][:, None] > 0, pivot_row, table - jnp.outer(table[:, index], pivot_row))

    return jax.lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([ridged, vector]))[:, -1]


def orthonormal(rows: Array) -> Array:
    """By modified Gram-Schmidt, done twice so that single precision is enough."""

    def clear(index: Array, rows: Array) -> Array:
        unit, place = rows[index] / jnp.linalg.norm(rows[index]), jnp.arange(len(rows))[:, None]
        cleared = rows - jnp.sum(rows * unit, axis=1, keepdims=True) * unit
        return jnp.where(place > index, cleared, jnp.where(place == index, unit, rows))

    return jax.lax.fori_loop(0, 2 * len(rows), lambda step, rows: clear(step % len(rows), rows), rows)
