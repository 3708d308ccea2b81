"""Linear algebra on small matrices by plain arithmetic.

It batches well, and calls no LAPACK, whose batched routines can hang when several programs run at once.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.arrays import TINY, Array
from .._runtime.compiler import stored

# The ridge, in rounding errors of the trace: more than elimination loses, so that no pivot turns negative.
_RIDGE = 30


def eliminate(matrix: Array, vector: Array) -> Array:
    """Solve matrix x = vector by Gauss-Jordan elimination. A positive definite matrix needs no pivoting."""

    def clear(index: Array, table: Array) -> Array:
        """The table holds the equations as its columns."""
        pivot = stored(table[:, index] / table[index, index])[:, None]
        return jnp.where(np.arange(len(vector)) == index, pivot, table - pivot * stored(table[index]))

    return jax.lax.fori_loop(0, len(vector), clear, jnp.vstack([matrix, vector]))[-1]


def solve_definite(matrix: Array, vector: Array) -> Array:
    """The same for a matrix that may be only semidefinite."""
    eye = np.eye(len(vector), dtype=vector.dtype)
    return eliminate(matrix + (_RIDGE * jnp.finfo(vector.dtype).eps * jnp.sum(matrix * eye) + TINY) * eye, vector)
