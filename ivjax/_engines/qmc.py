"""Randomised quasi-Monte Carlo: each block is one Sobol net with its own random shift.

Blocks are independent, so their spread gives the standard error, and no result depends on how they are shared out.
"""

import abc
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._model.draws import Noise, block_key
from .._numerics import chi, nets
from .._regions.rules import InvariantRule
from .._runtime.arrays import Array, Numeric, pytree
from .counting import BLOCK, Counter, NoiseSource
from .running.jobs import Job

FEWEST_BLOCKS = 32  # Their spread then gives the error to within an eighth. More would leave the nets too short.
_FEWEST_FOR_AN_ERROR = 8  # Taken however few draws are asked for, since fewer blocks say too little of their spread.

# With a tolerance. An estimate from n tosses of a coin has a variance of at most 0.25 / n, and a fifth is added for
# the noise in the estimated error. The least number leaves room for a first stage; the greatest is that of `draws`.
_WORST_VARIANCE = 0.3
_LEAST_LIMIT = 4096
_GREATEST_LIMIT = 10**12
_LEAST_SHARE_OF_DEFAULT = 0.25  # Blocks are sized for at least this share of the default draws: short nets gain little.

# Invariant tests.
_RUNS = 128  # Of `BLOCK` points, in the longest net. Its table of flips has this many rows for every job.
_TYPICAL_SPREAD = 0.12  # The error of power times the root of the draws. It only guides the length of a block.
# The table of critical values may leave this times alpha / sqrt(draws) in the size, far below the draws' own error.
_TABLE_ERROR = 0.003
_DIMENSIONS = 5  # The numbers that fix a draw of (Q_S, z, tau).


@dataclasses.dataclass(frozen=True)
class Sampling:
    """The options of a job that draws."""

    alpha: float
    draws: int | None  # With a tolerance, the most that may be taken.
    tolerance: float | None
    seed: int
    dtype: np.dtype

    def blocks(self, default: int, spread: float, fewest: int, largest: int) -> tuple[int, int]:
        """The length of a block, and the most blocks that may be taken.

        The length is the greatest power of two, up to `largest`, that splits the expected draws into `fewest` blocks.
        With a tolerance, those draws are guessed from `spread`, the error times their square root.
        """
        most = self.draws or (default if self.tolerance is None else self.worst_case)
        expected: float = most
        if self.tolerance is not None:
            expected = min(most, max((spread / self.tolerance) ** 2, _LEAST_SHARE_OF_DEFAULT * default))
        length = min(1 << max(int(expected // fewest).bit_length() - 1, 0), largest)
        return length, max(math.ceil(most / length), _FEWEST_FOR_AN_ERROR)

    @property
    def worst_case(self) -> int:
        """Draws that meet the tolerance even if each is a toss of a coin."""
        assert self.tolerance is not None
        return min(max(math.ceil(_WORST_VARIANCE / self.tolerance**2), _LEAST_LIMIT), _GREATEST_LIMIT)


class Estimates(NamedTuple):
    """Means over the draws of each block. They broadcast to blocks x curves x cells."""

    rate: Array  # Of rejection, times the importance weight.
    weight: Numeric = 1.0
    residual: Numeric = 0.0  # Of the solver that calibrated the test.


class Sums(NamedTuple):
    """Totals over blocks, by curve and cell, with x for the rate and y for the weight. Checkpoints hold this order."""

    blocks: np.ndarray
    x: np.ndarray
    y: np.ndarray
    xx: np.ndarray
    xy: np.ndarray
    yy: np.ndarray
    residual: np.ndarray
    retired: np.ndarray  # One where the tolerance is met, and no more blocks are added.


class QmcJob(Job):
    """A unit is a block. Power is the ratio of the totals of x and y, and its error comes from the delta method."""

    method = "qmc"

    def __init__(self, curves: tuple[str, ...], cells: int, block: int, blocks: int, trials_per_draw: int = 1) -> None:
        self.curves = curves
        self.units = blocks
        self.draws = block * blocks
        self.block = block
        self._shape = (len(Sums._fields), len(curves), cells)
        self._trials_per_block = block * trials_per_draw

    @abc.abstractmethod
    def estimates(self, blocks: np.ndarray, cells: np.ndarray) -> Estimates:
        """For these blocks. Only the cells marked true are needed."""

    @abc.abstractmethod
    def other_error(self, power: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """What the spread of the blocks cannot show."""

    def advance(self, start: int, stop: int, total: np.ndarray) -> np.ndarray:
        total = np.broadcast_to(total, self._shape).astype(float)
        active = Sums(*total).retired == 0
        x, y, residual = np.broadcast_arrays(*self.estimates(np.arange(start, stop), active.any(axis=0)))
        terms = np.stack(Sums(np.ones_like(x), x, y, x * x, x * y, y * y, residual, np.zeros_like(x)), axis=1)
        # Added one by one, so that rounding does not depend on where a run paused.
        return np.cumsum(np.concatenate([total[None], terms * active]), axis=0)[-1]

    def least_error(self, total: np.ndarray) -> np.ndarray:
        sums = Sums(*total)
        return self.other_error(np.minimum(sums.x / sums.y, 1), sums.residual / sums.blocks)

    def retire(self, total: np.ndarray, settled: np.ndarray) -> np.ndarray:
        return np.stack(Sums(*total)._replace(retired=settled.astype(float)))

    def finish(self, total: np.ndarray) -> np.ndarray:
        sums = Sums(*total)
        power = sums.x / sums.y
        residual = sums.residual / sums.blocks
        block_variance = np.maximum(sums.xx - 2 * power * sums.xy + power**2 * sums.yy, 0) / (sums.blocks - 1)
        # Blocks can agree by chance, so the error is never below that of a single rejection.
        error = np.maximum(np.sqrt(block_variance * sums.blocks) / sums.y, 1 / (sums.blocks * self._trials_per_block))
        self.residual = residual.max(axis=1) if residual.any() else None
        return np.stack([np.minimum(power, 1), np.hypot(error, self.least_error(total))])


def run_rows(blocks: np.ndarray, block: int, run_length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each run of each block: the block, the run, and how many of its points count."""
    runs = max(block // run_length, 1)
    used = np.full(len(blocks) * runs, min(block, run_length), np.int32)
    return np.repeat(blocks, runs).astype(np.uint32), np.tile(np.arange(runs, dtype=np.int32), len(blocks)), used


@pytree
class _ShiftedNet(NoiseSource):
    net: nets.Net
    seed: Numeric

    def __call__(self, row: tuple[Array, Array, Array], k: int, dtype: np.dtype) -> tuple[Noise, Array]:
        block, run, used = row
        shift = nets.shifts(block_key(self.seed, block), _DIMENSIONS)
        # A net's first dimensions are its best, so they go to the numbers on which power depends most.
        normal = nets.normals(self.net.run(run, shift), dtype)
        t_across = chi.from_normal(k - 1, normal[4])
        s_rest = chi.from_normal(k - 2, normal[3])
        return Noise(normal[0], normal[2], normal[1] * (k > 1), t_across, s_rest**2), used


class InvariantQmcJob(QmcJob):
    def __init__(self, name: str, rule: InvariantRule, m: np.ndarray, t: np.ndarray, sampling: Sampling) -> None:
        block, blocks = sampling.blocks(FEWEST_BLOCKS * BLOCK, _TYPICAL_SPREAD, FEWEST_BLOCKS, _RUNS * BLOCK)
        super().__init__((name,), len(m), block, blocks)
        source = _ShiftedNet(nets.net(_DIMENSIONS, BLOCK, _RUNS), np.uint32(sampling.seed))
        table_error = _TABLE_ERROR * sampling.alpha / math.sqrt(FEWEST_BLOCKS * block)
        self._counter = Counter(name, rule, sampling.alpha, m, t, source, sampling.dtype, table_error)

    @property
    def chunk(self) -> int:
        rows = run_rows(np.arange(1), self.block, BLOCK)
        return max(self._counter.rows_per_chunk(rows) // len(rows[0]), 1)

    def estimates(self, blocks: np.ndarray, cells: np.ndarray) -> Estimates:
        counts = self._counter.counts(run_rows(blocks, self.block, BLOCK))
        return Estimates(counts.reshape(len(blocks), -1, 1, len(cells)).sum(axis=1) / self.block)

    def other_error(self, power: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return self._counter.table_error(power)
