"""The simulation engine for invariant tests: one set of draws serves every cell, and rejections are counted."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._model import draws as sampling
from .._numerics import devices
from .._numerics.arrays import Array, cast, pytree, static, take
from .._regions.rules import InvariantRule, excess
from . import cutoff_table
from .cutoff_table import CutoffTable
from .jobs import Job

BLOCK = 4096  # Part of what a seed means: changing it changes every simulated result.
DEFAULT_DRAWS = 100_000
_CELLS_PER_TILE = 512
_ELEMENTS_PER_CALL = 2**22


@pytree
class _Tile:
    statistic: Any
    m: Array
    t: Array
    table: CutoffTable
    seed: Array
    form: str = static()
    width: int = static()

    def __call__(self, row: tuple[Array, Array]) -> Array:
        """Rejections, and undefined statistics, in one block at each cell."""
        block, used = row
        base = sampling.noise(sampling.block_key(self.seed, block), self.statistic.k, BLOCK, self.m.dtype)
        counted = jnp.arange(BLOCK) < used

        def count(cell: tuple) -> Array:
            statistic, m, t, placement = cell
            q_s, z, tau = sampling.invariants(base, m, t)
            gap = excess(self.form, statistic(q_s, z, tau), z, *CutoffTable(self.table.values, *placement)(tau))
            return jnp.sum(jnp.where(counted, (gap > 0) + 2 * BLOCK * jnp.isnan(gap), 0), dtype=jnp.int32)

        return devices.in_groups(count, (self.statistic, self.m, self.t, self.table[1:]), self.width)


def block_rows(start: int, stop: int, draws: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Block numbers, and how many draws of each count."""
    blocks = np.arange(start, stop)
    return blocks.astype(np.uint32), np.minimum(draws - size * blocks, size).astype(np.int32)


def binomial(count: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The rate and its standard error, which is never below that of a single rejection."""
    rate = count / draws
    return rate, np.sqrt(np.maximum(rate * (1 - rate), 1 / draws) / draws)


@dataclasses.dataclass
class SimulationJob(Job):
    curves: tuple[str, ...]
    rule: InvariantRule
    alpha: float
    m: np.ndarray
    t: np.ndarray
    draws: int
    seed: int
    dtype: np.dtype

    method = "simulation"

    def __post_init__(self) -> None:
        cells = len(self.m)
        self._groups = np.array_split(np.arange(cells), math.ceil(cells / _CELLS_PER_TILE))
        self._batch = min(max(_ELEMENTS_PER_CALL // (BLOCK * len(self._groups[0])), 1), 32)
        self.units = math.ceil(self.draws / BLOCK)
        self.chunk = devices.rows_per_call(self._batch, devices.current()) * max(8 // len(self._groups), 1)

    @functools.cached_property
    def _tiles(self) -> list[tuple[_Tile, np.ndarray]]:
        tolerance = max(0.01 * self.alpha / math.sqrt(self.draws), 1e-6 * self.alpha)
        tiles = []
        for cells in self._groups:
            table, error = cutoff_table.build(self.rule, self.alpha, self.t, cells, tolerance)
            statistic = take(self.rule.statistic, self.rule.member(cells))
            width = devices.widened(1, devices.current())
            tile = _Tile(statistic, self.m[cells], self.t[cells], table, np.uint32(self.seed), self.rule.form, width)
            tiles.append((cast(tile, self.dtype), error))
        return tiles

    def run(self, start: int, stop: int) -> np.ndarray:
        rows = block_rows(start, stop, self.draws, BLOCK)
        counts = np.hstack(
            [
                devices.map_rows(_Tile.__call__, tile, rows, batch=self._batch, devices=devices.current())
                for tile, _ in self._tiles
            ]
        )
        if (undefined := (counts > BLOCK).any(axis=0)).any():
            r2 = (self.m**2 + self.t**2)[undefined][0]
            raise ValueError(
                f"the {self.curves[0]} statistic gives NaN on {self.dtype} draws at r2={r2:.6g}; "
                "it must be defined for every q_s >= 0, q_t >= 0 and q_st^2 <= q_s q_t"
            )
        return counts.sum(axis=0, dtype=np.int64)

    def finish(self, total: np.ndarray) -> np.ndarray:
        power, error = binomial(total, self.draws)
        # An error in size moves power by about the ratio of the two normal densities.
        leverage = np.maximum(np.sqrt(power * (1 - power)) / self.alpha / 2, 1) * (power > 0) * (power < 1)
        return np.stack([power, np.hypot(error, leverage * np.concatenate([error for _, error in self._tiles]))])[
            :, None
        ]
