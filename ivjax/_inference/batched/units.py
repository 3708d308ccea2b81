"""A covariance's units (rows, clusters or periods), laid out so that a program can sum within them quickly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._data.forms.covariance import Covariance, long_run_factor
from ..._runtime.arrays import Array, pytree, static
from ..._runtime.compiler import stored

_PIECES_PER_GROUP = 4  # On average. Padding then adds about an eighth to the rows.
_PIECES_IN_A_SUM = 8  # One round of sums then serves every group of up to twice the mean size.


def _table(sizes: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Cuts consecutive runs of items, of these sizes, into pieces of one length.

    It gives the items' numbers in a column for each piece, with the count of all items as padding, and how many pieces
    each run has.
    """
    pieces = -(-sizes // length)
    padding = length * pieces - sizes
    items = np.arange(sizes.sum())
    table = np.full(length * pieces.sum(), len(items), np.int32)
    table[items + np.repeat(np.cumsum(padding) - padding, sizes)] = items
    return table.reshape(-1, length).T, pieces


def _gathered(values: Array, places: Array) -> Array:
    """Along the last axis, with zero for the place past its end."""
    padded = jnp.concatenate([values, jnp.zeros_like(values[..., :1])], axis=-1)
    return padded.at[..., places].get(mode="promise_in_bounds", wrap_negative_indices=False)


@pytree
class Units:
    """Groups are cut into pieces of one length, and padded with rows of zeros, which change no sum or projection.

    The rows then form a table with a column for each piece. The pieces' sums are added in the same way, in rounds,
    until each group has one. A scatter would be shorter, but a GPU adds that in no fixed order.
    """

    order: Array | None  # Where each place in that table gets its row; past the end for padding.
    rounds: tuple[Array, ...]  # A table of pieces for each.
    count: int = static()
    piece: int = static()
    lags: int = static()
    kind: str = static()

    @classmethod
    def of(cls, covariance: Covariance, rows: int) -> "Units":
        if not covariance.groups:
            return cls(None, (), rows, 1, covariance.lags, covariance.kind)
        (codes,) = covariance.groups
        sizes = np.bincount(codes)
        piece = int(sizes[0] if np.ptp(sizes) == 0 else max(sizes.mean() / _PIECES_PER_GROUP, 1))
        table, pieces = _table(sizes, piece)
        order = np.append(np.argsort(codes, kind="stable"), rows).astype(np.int32)[table.ravel()]
        rounds = []
        while pieces.max() > 1:
            table, pieces = _table(pieces, min(pieces.max(), _PIECES_IN_A_SUM))
            rounds.append(table)
        return cls(order, tuple(rounds), len(sizes), piece, covariance.lags, covariance.kind)

    @property
    def are_clusters(self) -> bool:
        """Periods with no lags between them are."""
        return self.order is not None and not self.lags

    def arranged(self, columns: Array) -> Array:
        """Each entry of `columns` holds all the rows."""
        return columns if self.order is None else _gathered(columns, self.order)

    def products(self, left: Array, right: Array) -> Array:
        """The sums within each unit of the products of arranged columns: left x right x units."""
        left, right = (each.reshape(len(each), self.piece, -1) for each in stored((left, right)))
        sums = jnp.sum(left[:, None] * right, axis=2)
        for table in self.rounds:
            sums = jnp.sum(_gathered(stored(sums), table), axis=2)
        return stored(sums)

    def covariance(self, left: Array, right: Array) -> Array:
        """As `Covariance.of_products`."""
        factor = long_run_factor(self.products(left, right).reshape(-1, self.count), self.lags)
        return factor @ factor.T


class RandomSigns(NamedTuple):
    """A bit for each unit or block, along a leading axis of draws. Only a few draws need be unpacked at a time."""

    words: Array
    starts: Array  # Of the blocks.

    @classmethod
    def of(cls, key: Array, count: int, units: int, lags: int) -> "RandomSigns":
        """With lags, blocks of lags + 1 periods share a sign, and each draw starts its blocks at random."""
        for_signs, for_starts = jax.random.split(key)
        blocks = units // (lags + 1) + 2 if lags else units
        words = jax.random.bits(for_signs, (count, 1, -(-blocks // 32)), jnp.uint32)
        return cls(stored(words), jax.random.randint(for_starts, (count, 1), 0, lags + 1, jnp.int32))

    def unpacked(self, units: int, lags: int, dtype: np.dtype) -> Array:
        """draws x units"""
        bits = (self.words >> np.arange(32, dtype=np.uint32)[:, None] & 1).reshape(len(self.words), -1)
        if not lags:
            return stored(1 - 2 * bits[:, :units].astype(dtype))
        blocks = (self.starts + np.arange(units, dtype=np.int32)) // (lags + 1)
        return stored(jnp.take_along_axis(stored(1 - 2 * bits.astype(dtype)), blocks, axis=1))
