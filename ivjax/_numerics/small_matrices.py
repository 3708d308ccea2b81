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
_MOST_SWEEPS = 30  # LAPACK's limit for Jacobi's method. Three to six are usual.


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


def _triangle(columns: Array) -> Array:
    """The columns of R in the QR decomposition, which has the same singular values and right vectors.

    Gram and Schmidt's modified method gives R as accurately as reflections do (Bjorck 1967).
    """
    found = []
    for place in range(columns.shape[-2]):
        length = jnp.linalg.norm(columns[..., :1, :], axis=-1, keepdims=True)
        unit = stored(columns[..., :1, :] / jnp.maximum(length, TINY))
        loadings = stored(jnp.sum(columns * unit, axis=-1))
        found.append(jnp.concatenate([jnp.zeros((*loadings.shape[:-1], place), loadings.dtype), loadings], axis=-1))
        columns = stored(columns[..., 1:, :] - loadings[..., 1:, None] * unit)
    return jnp.stack(found, axis=-1)


def _made_orthogonal(table: jax.Array, rows: int) -> jax.Array:
    """Jacobi's one-sided method: turn each pair of columns until their first `rows` entries are orthogonal.

    The table is columns x entries x the stack. A pair that is already orthogonal to rounding is left exactly as it is,
    so a matrix's result does not depend on how many sweeps the others need.
    """
    pairs = jnp.asarray(np.transpose(np.triu_indices(len(table), 1)))
    rounding = len(table) * jnp.finfo(table.dtype).eps
    negligible = rounding**4 * jnp.sum(table[:, :rows] ** 2, axis=(0, 1))  # A column that should be zero never settles.

    def turn(table: jax.Array, pair: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, y = stored((table[pair[0]], table[pair[1]]))
        xx, yy, xy = (jnp.sum(a[:rows] * b[:rows], axis=0) for a, b in ((x, x), (y, y), (x, y)))
        turns = jnp.abs(xy) > jnp.maximum(rounding * jnp.sqrt(xx) * jnp.sqrt(yy), negligible)
        cotangent = (yy - xx) / jnp.where(turns, 2 * xy, 1)  # Of twice the angle.
        tangent = jnp.where(turns, 1 / (cotangent + jnp.copysign(jnp.hypot(1, cotangent), cotangent)), 0)
        cosine, tangent = stored((jax.lax.rsqrt(1 + tangent**2), tangent))
        table = table.at[pair[0]].set(cosine * (x - tangent * y))
        return table.at[pair[1]].set(cosine * (y + tangent * x)), turns.any()

    def sweep(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        table, turned = jax.lax.scan(turn, state[0], pairs)
        return table, turned.any(), state[2] + 1

    start: tuple[jax.Array, ...] = table, jnp.array(True), jnp.array(0)
    return jax.lax.while_loop(lambda state: state[1] & (state[2] < _MOST_SWEEPS), sweep, start)[0]


def singular(matrices: Array) -> tuple[Array, Array]:
    """The squared singular values, ascending, and the square of the last entry of each one's right vector.

    A GPU's own routine takes matrices of over 32 rows one by one, each with a square of that size.
    """
    *stack, rows, count = matrices.shape
    if namespace(matrices) is np:
        _, values, vectors = np.linalg.svd(matrices, full_matrices=False)
        return values[..., ::-1] ** 2, vectors[..., ::-1, -1] ** 2
    columns = jnp.moveaxis(_triangle(matrices.mT) if rows > count else matrices.mT, (-2, -1), (0, 1))
    last = jnp.zeros((count, 1, *stack), matrices.dtype).at[-1].set(1)
    table = jnp.concatenate([columns, last], axis=1)
    table = _made_orthogonal(table, columns.shape[1]) if count > 1 else table
    squares, entries = jnp.sum(table[:, :-1] ** 2, axis=1), table[:, -1] ** 2
    # Counting the smaller ones is quicker than a sort, for so few.
    earlier = np.tri(count, k=-1, dtype=bool).reshape(count, count, *[1] * len(stack))
    ranks = jnp.sum(jnp.where(earlier, squares[None] <= squares[:, None], squares[None] < squares[:, None]), axis=1)
    is_at = ranks[..., None] == np.arange(max(count - rows, 0), count)
    return jnp.sum(is_at * squares[..., None], axis=0), jnp.sum(is_at * entries[..., None], axis=0)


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
