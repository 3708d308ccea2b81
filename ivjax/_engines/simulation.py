"""Plain simulation of invariant tests, from independent draws."""

import dataclasses
import math

import numpy as np

from .._model import draws as sampling
from .._regions.rules import InvariantRule
from .._runtime.arrays import Array, Numeric, pytree
from .counting import BLOCK, Counter, NoiseSource
from .running.jobs import Job

DEFAULT_DRAWS = 100_000


@pytree
class _Pseudorandom(NoiseSource):
    seed: Numeric

    def __call__(self, row: tuple[Array, Array], k: int, dtype: np.dtype) -> tuple[sampling.Noise, Array]:
        block, used = row
        return sampling.noise(sampling.block_key(self.seed, block), k, BLOCK, dtype), used


def block_rows(start: int, stop: int, draws: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Block numbers, and how many draws of each count."""
    blocks = np.arange(start, stop)
    return blocks.astype(np.uint32), np.minimum(draws - size * blocks, size).astype(np.int32)


def binomial(count: np.ndarray, draws: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
        self.units = math.ceil(self.draws / BLOCK)
        tolerance = 0.01 * self.alpha / math.sqrt(self.draws)
        source = _Pseudorandom(np.uint32(self.seed))
        self._counter = Counter(self.curves[0], self.rule, self.alpha, self.m, self.t, source, self.dtype, tolerance)

    @property
    def chunk(self) -> int:
        return self._counter.rows_per_chunk(block_rows(0, 1, self.draws, BLOCK))

    def run(self, start: int, stop: int) -> np.ndarray:
        return self._counter.counts(block_rows(start, stop, self.draws, BLOCK)).sum(axis=0, dtype=np.int64)

    def finish(self, total: np.ndarray) -> np.ndarray:
        power, error = binomial(total, self.draws)
        return np.stack([power, np.hypot(error, self._counter.table_error(power))])[:, None]
