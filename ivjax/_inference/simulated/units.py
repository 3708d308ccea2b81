"""A covariance's units (rows, clusters or periods), laid out so that a program can sum within them quickly."""

import jax
import jax.numpy as jnp
import numpy as np

from ..._data.forms.covariance import Covariance, long_run_factor
from ..._runtime.arrays import Array, pytree, static
from ..._runtime.compiler import stored

_PIECES_PER_GROUP = 4  # On average. Padding then adds about an eighth to the rows.


@pytree
class Units:
    """Groups are cut into pieces of one length, and padded with rows of zeros, which change no sum or projection.

    The rows then form a table with a column for each piece.
    """

    order: Array | None  # Where each place in that table gets its row; past the end for padding.
    owners: Array | None  # Each piece's group, unless they are the same.
    count: int = static()
    piece: int = static()
    lags: int = static()
    kind: str = static()

    @classmethod
    def of(cls, covariance: Covariance, rows: int) -> "Units":
        if not covariance.groups:
            return cls(None, None, rows, 1, covariance.lags, covariance.kind)
        (codes,) = covariance.groups
        sizes = np.bincount(codes)
        piece = int(sizes[0] if np.ptp(sizes) == 0 else max(sizes.mean() / _PIECES_PER_GROUP, 1))
        pieces = -(-sizes // piece)
        padding = np.cumsum(piece * pieces - sizes) - (piece * pieces - sizes)  # Before each group.
        order = np.full(piece * pieces.sum(), rows, np.int32)
        order[np.arange(rows) + np.repeat(padding, sizes)] = np.argsort(codes, kind="stable")
        owners = np.repeat(np.arange(len(sizes), dtype=np.int32), pieces) if pieces.max() > 1 else None
        return cls(order.reshape(-1, piece).T.ravel(), owners, len(sizes), piece, covariance.lags, covariance.kind)

    def arranged(self, columns: Array) -> Array:
        """Each entry of `columns` holds all the rows."""
        if self.order is None:
            return columns
        padded = jnp.pad(columns, ((0, 0), (0, 1)))
        return padded.at[:, self.order].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def products(self, left: Array, right: Array) -> Array:
        """The sums within each unit of the products of arranged columns: left x right x units."""
        left, right = (each.reshape(len(each), self.piece, -1) for each in stored((left, right)))
        sums = jnp.sum(left[:, None] * right, axis=2)
        if self.owners is not None:
            # Told that the owners are sorted, XLA unrolls this for a GPU, and can take many minutes to compile it.
            sums = jax.ops.segment_sum(sums.T, self.owners, self.count).T
        return stored(sums)

    def covariance(self, left: Array, right: Array) -> Array:
        """As `Covariance.of_products`."""
        factor = long_run_factor(self.products(left, right).reshape(-1, self.count), self.lags)
        return factor @ factor.T


def random_signs(key: Array, count: int, units: int, lags: int, dtype: np.dtype) -> Array:
    """count x units. With lags, blocks of lags + 1 periods share a sign, and each draw starts its blocks at random."""
    for_signs, for_starts = jax.random.split(key)
    blocks = units // (lags + 1) + 2 if lags else units
    words = jax.random.bits(for_signs, (count, 1, -(-blocks // 32)), jnp.uint32)
    bits = (stored(words) >> np.arange(32, dtype=np.uint32)[:, None] & 1).reshape(count, -1)[:, :blocks]
    signs = stored(1 - 2 * bits.astype(dtype))
    if not lags:
        return signs
    starts = jax.random.randint(for_starts, (count, 1), 0, lags + 1, jnp.int32)
    return stored(jnp.take_along_axis(signs, (starts + np.arange(units, dtype=np.int32)) // (lags + 1), axis=1))
