"""Linear algebra on small matrices by plain arithmetic.

It batches well, and calls no LAPACK, whose batched routines can hang when several programs run at once.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.arrays import TINY, Array, namespace
from .._runtime.compiler import stored

# The ridge, in rounding errors of the trace: more than elimination loses, so that no pivot turns negative.
_RIDGE = 30
_LEAST_RIDGE = 1e-13  # As a share of the trace, for a covariance that has summed many rows.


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


def _with_ridge(matrices: Array) -> Array:
    """For right-hand sides in a matrix's span, a vanishing ridge gives the generalised inverse."""
    xp = namespace(matrices)
    share = max(_LEAST_RIDGE, 4 * xp.finfo(matrices.dtype).eps)
    trace = xp.trace(matrices, axis1=-2, axis2=-1)[..., None, None]
    return matrices + (share * trace + TINY) * np.eye(matrices.shape[-1], dtype=matrices.dtype)


def solve_columns(matrix: Array, columns: Array) -> Array:
    """With a semidefinite matrix. On the host, both may have leading axes."""
    if namespace(matrix, columns) is np:
        return np.linalg.solve(_with_ridge(matrix), columns)
    return jax.vmap(eliminate, (None, 1), 1)(_with_ridge(matrix), columns)


def inverse_forms(matrices: Array, vectors: Array) -> Array:
    """v' A^-1 v over the leading axes, for semidefinite A. A program eliminates with those axes last, to vectorise."""
    if namespace(matrices, vectors) is np and vectors.shape[-1] > 1:
        return np.sum(vectors * solve_columns(matrices, vectors[..., None])[..., 0], axis=-1)
    xp = namespace(matrices, vectors)
    matrix = xp.moveaxis(_with_ridge(matrices), (-2, -1), (0, 1))
    vector = xp.moveaxis(vectors, -1, 0)
    total = xp.zeros_like(vector[0])
    while len(vector):
        pivot = xp.maximum(matrix[0, 0], TINY)
        ratios = stored(matrix[1:, 0] / pivot)
        total = total + vector[0] ** 2 / pivot
        matrix, vector = stored((matrix[1:, 1:] - ratios[:, None] * matrix[0, 1:], vector[1:] - ratios * vector[0]))
    return total


def whitened(matrices: Array, right: Array) -> tuple[Array, Array]:
    """L^-1 times `right`, and the diagonal of L, for a stack of positive definite matrices with Cholesky factors L."""
    if namespace(matrices, right) is np:
        lower = np.linalg.cholesky(matrices)
        return np.linalg.solve(lower, right), np.diagonal(lower, axis1=1, axis2=2)
    k = matrices.shape[-1]
    rows = np.arange(k)[:, None, None]

    def clear(index: Array, table: Array) -> Array:
        """The table holds the stack along its last axis, to vectorise."""
        pivot = stored(table[index] / jnp.sqrt(table[index, index]))
        return jnp.where(rows == index, pivot, table - jnp.where(rows > index, pivot[:k, None], 0) * pivot)

    table = jax.lax.fori_loop(0, k, clear, jnp.moveaxis(jnp.concatenate([matrices, right], axis=2), 0, -1))
    return jnp.moveaxis(table[:, k:], -1, 0), jnp.diagonal(table)


def triangle(matrices: Array) -> Array:
    """R of the QR decomposition, which has the same singular values and right vectors. Wide matrices stay as they are.

    A GPU decomposes a batch of matrices of over 32 rows one by one, each with a square of that size. So a program takes
    R first, by Gram and Schmidt's modified method, which gives it as accurately as reflections do (Bjorck 1967).
    """
    rows, count = matrices.shape[-2:]
    if namespace(matrices) is np or rows <= count:
        return matrices
    left = matrices.mT
    found = []
    for place in range(count):
        length = jnp.linalg.norm(left[..., :1, :], axis=-1, keepdims=True)
        unit = stored(left[..., :1, :] / jnp.maximum(length, TINY))
        loadings = stored(jnp.sum(left * unit, axis=-1))
        found.append(jnp.concatenate([jnp.zeros((*loadings.shape[:-1], place), loadings.dtype), loadings], axis=-1))
        left = stored(left[..., 1:, :] - loadings[..., 1:, None] * unit)
    return jnp.stack(found, axis=-2)


def orthonormalise(columns: Array, count: int, tolerance: float) -> tuple[Array, Array]:
    """Gram and Schmidt's modified method on the first `count` entries of `columns`, each of which holds all the rows.

    It returns them orthonormal, with the rest net of them, and every column's loadings on them. A column of which
    less than `tolerance` of its length is left becomes zero.
    """
    least = tolerance**2 * jnp.sum(columns**2, axis=1)
    places = np.arange(len(columns))

    def step(place: Array, state: tuple[Array, jax.Array]) -> tuple[Array, jax.Array]:
        left, loadings = state
        column = stored(left[place])
        products = left @ column
        reciprocal = jnp.where(products[place] > least[place], jax.lax.rsqrt(products[place]), 0)
        own = jnp.where(places >= place, products * reciprocal, 0)
        shares = stored((own * reciprocal).at[place].set(-reciprocal))
        return jnp.where((places == place)[:, None], 0, left) - shares[:, None] * column, loadings.at[place].set(own)

    return jax.lax.fori_loop(0, count, step, (columns, jnp.zeros((count, len(columns)), columns.dtype)))
