"""The simulation engine for tests that need the vectors S and T.

A test that is calibrated afresh for each T is averaged over many fresh S at that T. Each T then gives one
independent estimate of power, and their spread covers both levels of simulation.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.draws import block_key
from .._numerics.errors import ConvergenceError
from .._regions.interfaces import Decider
from .._regions.rules import VectorRule
from .._runtime import devices
from .._runtime.arrays import Array, Numeric, cast, pytree, static, take
from .running.jobs import Job
from .simulation import binomial, block_rows

BLOCK = 1024  # Draws of S in a block. Each has its own T, or all share one if the test is calibrated.
DEFAULT_CALIBRATED_DRAWS = 512  # Of T. Each takes milliseconds, and this many leave an error of some thousandths.
_BATCH = 2  # Blocks in a call on a CPU. One is work enough to hide the call's cost, so more would only add padding.
_BATCHES_PER_CHUNK = 32  # Between chances to show progress and to save.
# A score's nodes are checked at a few draws of T in a few cells, since the number needed changes slowly with strength.
_TYPICAL_CELLS = 5
_TYPICAL_DRAWS = 3
RAREST_EVENT = 1e-4  # A rate that is conditional on a rarer one would rest on too few draws.


@pytree
class _Block:
    """Counts the rejections in one block, for one cell."""

    decide: Decider
    common: Any  # The parameters, if all cells have the same.
    seed: Numeric
    calibrated: bool = static()

    def __call__(self, row: tuple) -> tuple[Array, Array]:
        block, used, means, parameters = row
        for_s, for_t, for_test = jax.random.split(block_key(self.seed, block), 3)
        s = means[:, 0] + jax.random.normal(for_s, (BLOCK, len(means)), means.dtype)
        t_shape = means[:, 1:].shape if self.calibrated else (BLOCK, *means[:, 1:].shape)
        t = means[:, 1:] + jax.random.normal(for_t, t_shape, means.dtype)
        rejected, succeeded = self.decide(self.common if parameters is None else parameters, s, t, for_test)
        return jnp.sum(rejected & (jnp.arange(BLOCK) < used), axis=-1, dtype=jnp.int32), jnp.asarray(succeeded)


def not_calibrated(dtype: np.dtype) -> str:
    """The causes, and what to try."""
    causes = "a statistic must never be NaN, nor tie at its critical value, and a weight must not lie too near the null"
    return causes if dtype == np.float64 else f"{causes}; or try dtype='float64'"


def rare_event(name: str, where: str, remedy: str) -> ValueError:
    return ValueError(
        f"the event on which {name} is conditional almost never happens {where}; {remedy}, or widen the event"
    )


def require_event(name: str, chance: np.ndarray) -> None:
    if (rare := np.flatnonzero(chance < RAREST_EVENT)).size:
        where = f"in {len(rare)} of the cells, where its chance is below {RAREST_EVENT:g}"
        raise rare_event(name, where, "leave those out")


def typical_t(means: np.ndarray) -> np.ndarray:
    """A few draws of T at each of a few cells, from the weakest to the strongest."""
    t_means = means[..., 1:]
    by_strength = np.argsort(np.sum(t_means**2, axis=(1, 2)))
    chosen = by_strength[np.linspace(0, len(t_means) - 1, _TYPICAL_CELLS).astype(int)]
    centres = np.repeat(t_means[chosen], _TYPICAL_DRAWS, axis=0)
    return centres + np.random.default_rng(0).standard_normal(centres.shape)


@dataclasses.dataclass
class VectorSimulationJob(Job):
    """A unit is a block. The totals are each cell's counts of rejections, and their squares or the event's counts."""

    curves: tuple[str, ...]
    rule: VectorRule
    alpha: float
    means: np.ndarray
    draws: int  # Of T.
    seed: int
    dtype: np.dtype

    method = "simulation"

    def __post_init__(self) -> None:
        self.units = math.ceil(self._pairs / BLOCK)

    @property
    def _pairs(self) -> int:
        return self.draws * (BLOCK if self.rule.calibrated else 1)

    @property
    def chunk(self) -> int:
        full = devices.layout(_Block.__call__, self._decider[0], self._rows(0, 1), _BATCH, 1, devices.current())
        return max(full.size * _BATCHES_PER_CHUNK // len(self.means), _BATCH * len(devices.current()))

    @functools.cached_property
    def _decider(self) -> tuple[_Block, Any]:
        decide, parameters = self.rule.decider(self.alpha, self.seed, typical_t(self.means))
        common, own = (None, parameters) if self.rule.has_members else (take(parameters, 0), None)
        return cast((_Block(decide, common, np.uint32(self.seed), self.rule.calibrated), own), self.dtype)

    def _rows(self, start: int, stop: int) -> tuple:
        cell = np.repeat(np.arange(len(self.means)), stop - start)
        blocks = (np.tile(part, len(self.means)) for part in block_rows(start, stop, self._pairs, BLOCK))
        return *blocks, self.means[cell].astype(self.dtype), take(self._decider[1], cell)

    def run(self, start: int, stop: int) -> np.ndarray:
        block = self._decider[0]
        rows = self._rows(start, stop)
        counts, succeeded = devices.map_rows(_Block.__call__, block, rows, batch=_BATCH, devices=devices.current())
        if not succeeded.all():
            raise ConvergenceError(
                f"the {self.curves[0]} test could not be calibrated for {np.sum(~succeeded)} draws of T in "
                f"{self.dtype}; {not_calibrated(self.dtype)}"
            )
        if self.rule.has_event:
            return counts.reshape(len(self.means), -1, 2).sum(axis=1, dtype=np.int64).T
        counts = counts.reshape(len(self.means), -1).astype(np.int64)
        return np.stack([counts.sum(axis=1), (counts**2).sum(axis=1)])

    def finish(self, total: np.ndarray) -> np.ndarray:
        self.remarks = {self.curves[0]: self.rule.remarks(self.alpha)}
        if self.rule.has_event:
            require_event(self.curves[0], total[1] / self._pairs)
        power, error = binomial(total[0], total[1] if self.rule.has_event else self._pairs)
        if self.rule.calibrated:
            variance = np.maximum(total[1] / (self.draws * BLOCK**2) - power**2, 0) / max(self.draws - 1, 1)
            # With few draws of T their spread can be small by chance, but never truly below the binomial one.
            error = np.maximum(np.sqrt(variance), error) if self.draws > 1 else np.full_like(power, 0.5)
        return np.stack([power, error])[:, None]
