"""Quasi-Monte Carlo for tests of the vectors S and T that need no calibration."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.draws import block_key
from .._numerics import nets
from .._numerics.errors import ConvergenceError
from .._regions.calibration.directions import reflected
from .._regions.interfaces import Decider
from .._regions.rules import VectorRule
from .._runtime import devices, host_random
from .._runtime.arrays import Array, Numeric, cast, pytree, take
from .qmc import FEWEST_BLOCKS, Estimates, QmcJob, Sampling, run_rows
from .vector_simulation import typical_t

_RUN_LENGTH = 1024  # Draws in one row of the program, few enough for their vectors to stay in cache.
_RUNS = 64  # In the longest net. Its table of flips has this many rows for every job.
_DEFAULT_DRAWS = 2**16  # For an error of about 0.001.
# The error of power times the root of the draws: half a coin's, as nets gain less in this many dimensions. It only
# guides the length of a block.
_TYPICAL_SPREAD = 0.25
_BATCH, _BATCHES_PER_CHUNK = 16, 16  # Runs in a call on a CPU, and calls between chances to show progress and to save.


@pytree
class _Run:
    """Counts the rejections in one run of a block's net, for one cell."""

    decide: Decider
    parameters: Any
    net: nets.Net
    seed: Numeric

    def __call__(self, row: tuple) -> tuple[Array, Array]:
        block, run, used, shift, means = row
        k, columns = means.shape
        key = block_key(self.seed, block)
        bits = self.net.run(run, shift)
        noise = nets.polar(nets.normals(bits, means.dtype).reshape(k + 1, columns, _RUN_LENGTH))
        # For S and each column of T, the net's best dimension goes along the mean.
        both = means + jnp.stack([reflected(noise[:, j].T, means[:, j]) for j in range(columns)], axis=-1)
        rejected, succeeded = self.decide(self.parameters, both[..., 0], both[..., 1:], jax.random.fold_in(key, run))
        return jnp.sum(rejected & (jnp.arange(_RUN_LENGTH) < used), dtype=jnp.int32), jnp.asarray(succeeded)


class VectorQmcJob(QmcJob):
    def __init__(self, name: str, rule: VectorRule, means: np.ndarray, sampling: Sampling) -> None:
        block, blocks = sampling.blocks(_DEFAULT_DRAWS, _TYPICAL_SPREAD, FEWEST_BLOCKS, _RUNS * _RUN_LENGTH)
        super().__init__((name,), len(means), block, blocks)
        self._rule = rule
        self._means = means
        self._sampling = sampling

    @functools.cached_property
    def _run(self) -> _Run:
        decide, parameters = self._rule.decider(self._sampling.alpha, self._sampling.seed, typical_t(self._means))
        _, k, columns = self._means.shape
        net = nets.net((k + 1) * columns, _RUN_LENGTH, _RUNS)
        return cast(_Run(decide, take(parameters, 0), net, np.uint32(self._sampling.seed)), self._sampling.dtype)

    def _rows(self, blocks: np.ndarray, means: np.ndarray) -> tuple:
        runs = run_rows(blocks, self.block, _RUN_LENGTH)
        # The host draws the shifts, so that a test which uses no key has no generator to compile.
        keys = host_random.fold_in(host_random.key(self._sampling.seed), runs[0])
        shifts = host_random.bits(keys, len(self._run.net.first_run))
        cell, run = np.divmod(np.arange(len(means) * len(keys)), len(keys))
        return *take((*runs, shifts), run), means[cell].astype(self._sampling.dtype)

    @property
    def chunk(self) -> int:
        rows = self._rows(np.arange(1), self._means[:1])
        full = devices.layout(_Run.__call__, self._run, rows, _BATCH, 1, devices.current())
        return max(_BATCHES_PER_CHUNK * full.size // (len(rows[0]) * len(self._means)), 1)

    def estimates(self, blocks: np.ndarray, cells: np.ndarray) -> Estimates:
        rows = self._rows(blocks, self._means[cells])
        rates = np.zeros((len(blocks), 1, len(cells)))
        counts, succeeded = devices.map_rows(_Run.__call__, self._run, rows, batch=_BATCH, devices=devices.current())
        if not succeeded.all():
            dtype = self._sampling.dtype
            raise ConvergenceError(f"the {self.curves[0]} test is not defined on some {dtype} draws; try float64")
        rates[:, 0, cells] = counts.reshape(cells.sum(), len(blocks), -1).sum(axis=2).T / self.block
        return Estimates(rates)

    def other_error(self, power: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return np.zeros_like(power)
