"""Quasi-Monte Carlo for tests of the vectors S and T that need no calibration."""

import functools
from collections.abc import Callable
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
from .._runtime import compiler, devices, host_random
from .._runtime.arrays import Array, Numeric, cast, pytree, take
from .qmc import FEWEST_BLOCKS, Estimates, QmcJob, Sampling, Sums, run_rows
from .vector_simulation import require_event, typical_t

_RUN_LENGTH = 1024  # Draws in one row of the program, few enough for their vectors to stay in cache.
_RUNS = 64  # In the longest net. Its table of flips has this many rows for every job.
LONGEST_NET = _RUNS * _RUN_LENGTH
_DEFAULT_DRAWS = 2**16  # For an error of about 0.001.
# The error of power times the root of the draws: half a coin's, as nets gain less in this many dimensions. It only
# guides the length of a block.
_TYPICAL_SPREAD = 0.25
# Runs in a call on a CPU, and calls between chances to show progress and to save.
_BATCH = 16
_BATCHES_PER_CHUNK = 16
_BATCH_OF_RULES = 128  # A user's rule costs so little that it takes more runs to hide a call.


@pytree
class _Run:
    """Counts the rejections in one run of a block's net, for one cell."""

    decide: Decider
    parameters: Any
    net: nets.Net
    seed: Numeric

    def _arguments(self, row: tuple) -> tuple:
        """The decider's."""
        block, run, _, shift, means, own = row
        k, columns = means.shape
        bits = self.net.run(run, shift)
        drawn = k + (k > 2)  # Otherwise `nets.polar` has no use for the last dimension.
        noise = nets.normals(bits[: drawn * columns], means.dtype).reshape(drawn, columns, _RUN_LENGTH)
        noise = nets.polar(noise) if k > 2 else noise
        # For S and each column of T, the net's best dimension goes along the mean.
        both = means + jnp.stack([reflected(noise[:, j].T, means[:, j]) for j in range(columns)], axis=-1)
        key = jax.random.fold_in(block_key(self.seed, block), run)
        return self.parameters if own is None else own, *compiler.stored((both[..., 0], both[..., 1:])), key

    def __call__(self, row: tuple) -> tuple[Array, Array]:
        rejected, succeeded = self.decide(*self._arguments(row))
        return jnp.sum(rejected & (jnp.arange(_RUN_LENGTH) < row[2]), axis=-1, dtype=jnp.int32), jnp.asarray(succeeded)

    @compiler.side_by_side
    def side_by_side(self, row: tuple) -> tuple[Array, Array]:
        return self(row)

    @compiler.side_by_side
    def values(self, row: tuple) -> Array:
        return self.decide.results(*self._arguments(row))  # type: ignore[attr-defined]


class VectorQmcJob(QmcJob):
    def __init__(self, name: str, rule: VectorRule, means: np.ndarray, sampling: Sampling) -> None:
        spread = rule.usual_precision.spread if rule.usual_precision else _TYPICAL_SPREAD
        block, blocks = sampling.blocks(_DEFAULT_DRAWS, spread, FEWEST_BLOCKS, LONGEST_NET)
        super().__init__((name,), len(means), block, blocks)
        self._rule = rule
        self._means = means
        self._sampling = sampling

    @functools.cached_property
    def _run_and_members(self) -> tuple[_Run, Any]:
        """The second holds each cell's parameters, if they differ."""
        decide, parameters = self._rule.decider(self._sampling.alpha, self._sampling.seed, typical_t(self._means))
        _, k, columns = self._means.shape
        net = nets.net((k + 1) * columns, _RUN_LENGTH, _RUNS)
        common, own = (None, parameters) if self._rule.has_members else (take(parameters, 0), None)
        return cast((_Run(decide, common, net, np.uint32(self._sampling.seed)), own), self._sampling.dtype)

    def _rows(self, blocks: np.ndarray, cells: np.ndarray) -> tuple:
        run, members = self._run_and_members
        runs = run_rows(blocks, self.block, _RUN_LENGTH)
        # The host draws the shifts, so that a test which uses no key has no generator to compile.
        keys = host_random.fold_in(host_random.key(self._sampling.seed), runs[0])
        shifts = host_random.bits(keys, len(run.net.first_run))
        cell, place = np.divmod(np.arange(len(cells) * len(keys)), len(keys))
        means = self._means[cells[cell]].astype(self._sampling.dtype)
        return *take((*runs, shifts), place), means, take(members, cells[cell])

    @property
    def _kernel(self) -> tuple[Callable, int]:
        """With a CPU's batch."""
        return (_Run.side_by_side, _BATCH_OF_RULES) if self._rule.calls_no_library else (_Run.__call__, _BATCH)

    @property
    def chunk(self) -> int:
        rows = self._rows(np.arange(1), np.arange(1))
        kernel, batch = self._kernel
        full = devices.layout(kernel, self._run_and_members[0], rows, batch, 1, devices.current())
        return max(_BATCHES_PER_CHUNK * full.size // (len(rows[0]) * len(self._means)), 1)

    def estimates(self, blocks: np.ndarray, cells: np.ndarray) -> Estimates:
        rows = self._rows(blocks, np.flatnonzero(cells))
        run = self._run_and_members[0]
        each_row = functools.partial(devices.map_rows, batch=self._kernel[1], devices=devices.current())
        if self._rule.calls_no_library:  # Each kernel is named here, so that the GPU check can list it.
            counts, succeeded = each_row(_Run.side_by_side, run, rows)
        else:
            counts, succeeded = each_row(_Run.__call__, run, rows)
        if not succeeded.all():
            dtype = self._sampling.dtype
            raise ConvergenceError(f"the {self.curves[0]} test is not defined on some {dtype} draws; try float64")
        rates = np.zeros((1 + self._rule.has_event, len(blocks), 1, len(cells)))
        rates[:, :, 0, cells] = counts.reshape(cells.sum(), len(blocks), -1, len(rates)).sum(axis=2).T / self.block
        return Estimates(*rates)

    def values(self) -> np.ndarray:
        """In place of counts, a decider's `results` at every draw of the first cell, block by block."""
        rows = self._rows(np.arange(self.units), np.arange(1))
        run = self._run_and_members[0]
        found = devices.map_rows(_Run.values, run, rows, batch=_BATCH_OF_RULES, devices=devices.current())
        return np.hstack(found[..., : self.block])

    def finish(self, total: np.ndarray) -> np.ndarray:
        sums = Sums(*total)
        require_event(self.curves[0], sums.y / sums.blocks)
        return super().finish(total)

    def other_error(self, power: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return np.zeros_like(power)
