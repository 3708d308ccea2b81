"""Counting an invariant test's rejections. One block of draws serves every cell."""

import abc
import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np

from .._model import draws as sampling
from .._regions import cutoff_table
from .._regions.cutoff_table import CutoffTable
from .._regions.interfaces import Statistic
from .._regions.rules import InvariantRule, excess
from .._runtime import devices
from .._runtime.arrays import Array, cast, pytree, static, take
from .._runtime.compiler import side_by_side, stored

BLOCK = 4096  # Part of what a seed means: changing it changes every simulated result.
_CELLS_PER_TILE = 512
_ELEMENTS_PER_CALL = 2**22


class NoiseSource(abc.ABC):
    @abc.abstractmethod
    def __call__(self, row: tuple, k: int, dtype: np.dtype) -> tuple[sampling.Noise, Array]:
        """The `BLOCK` draws that a row stands for, and how many of them count."""


@pytree
class _Tile:
    statistic: Statistic
    m: Array
    t: Array
    table: CutoffTable
    source: NoiseSource
    form: str = static()
    width: int = static()

    @side_by_side
    def __call__(self, row: tuple) -> Array:
        """Rejections, and undefined statistics, in one block at each cell."""
        base, used = self.source(row, self.statistic.k, self.m.dtype)
        counted = jnp.arange(BLOCK) < used

        def count(cell: tuple) -> Array:
            statistic, m, t, placement = cell
            q_s, z, tau = sampling.invariants(base, m, t)
            cutoffs = CutoffTable(self.table.values, *placement)(tau)
            gap = stored(excess(self.form, stored(statistic(q_s, z, tau)), z, *cutoffs))
            return jnp.sum(jnp.where(counted, (gap > 0) + 2 * BLOCK * jnp.isnan(gap), 0), dtype=jnp.int32)

        return devices.in_groups(count, (self.statistic, self.m, self.t, self.table[1:]), self.width)


@dataclasses.dataclass
class Counter:
    name: str
    rule: InvariantRule
    alpha: float
    m: np.ndarray
    t: np.ndarray
    source: NoiseSource
    dtype: np.dtype
    tolerance: float  # For the error that tabulating the critical values causes in the size.

    @functools.cached_property
    def _tiles(self) -> list[tuple[_Tile, np.ndarray]]:
        tiles = []
        tolerance = max(self.tolerance, 1e-6 * self.alpha)
        for cells in np.array_split(np.arange(len(self.m)), math.ceil(len(self.m) / _CELLS_PER_TILE)):
            table, error = cutoff_table.build(self.rule, self.alpha, self.t, cells, tolerance)
            statistic = take(self.rule.statistic, self.rule.member(cells))
            width = min(devices.inner_width(1, BLOCK), _CELLS_PER_TILE)
            tile = _Tile(statistic, self.m[cells], self.t[cells], table, self.source, self.rule.form, width)
            tiles.append((cast(tile, self.dtype), error))
        return tiles

    @property
    def _batch(self) -> int:
        return min(max(_ELEMENTS_PER_CALL // (BLOCK * len(self._tiles[0][0].m)), 1), 32)

    def rows_per_chunk(self, example: tuple) -> int:
        full = devices.layout(_Tile.__call__, self._tiles[0][0], example, self._batch, 1, devices.current())
        return full.size * max(8 // len(self._tiles), 1)

    def counts(self, rows: tuple) -> np.ndarray:
        """By row and cell."""
        run = functools.partial(devices.map_rows, _Tile.__call__, batch=self._batch, devices=devices.current())
        counts = np.hstack([run(tile, rows) for tile, _ in self._tiles])
        if (undefined := (counts > BLOCK).any(axis=0)).any():
            r2 = (self.m**2 + self.t**2)[undefined][0]
            raise ValueError(
                f"the {self.name} statistic gives NaN on {self.dtype} draws at r2={r2:.6g}; "
                "it must be defined for every q_s >= 0, q_t >= 0 and q_st^2 <= q_s q_t"
            )
        return counts

    def table_error(self, power: np.ndarray) -> np.ndarray:
        return leverage(power, self.alpha) * np.concatenate([error for _, error in self._tiles])


def leverage(power: np.ndarray, alpha: float) -> np.ndarray:
    """An error in size moves power by about the ratio of the two normal densities, which this exceeds."""
    return np.maximum(np.sqrt(power * (1 - power)) / alpha / 2, 1) * (power > 0) * (power < 1)
