"""What a test must supply to decide on a batch of simulated data sets."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from ..._engines.qmc import Sampling
from ..._runtime.arrays import Array
from .batch import Batch, Grid, Partialled
from .units import Units


class Simulation(NamedTuple):
    """What is known before any data set is drawn."""

    options: Sampling
    grid: Grid
    units: Units
    controls: int  # Their number, with the constant.
    t: np.ndarray  # The lengths of T's mean in the design.
    # Where all data sets have the same controls, it gives `bootstrap.left_out_controls` of them.
    left_out_controls: Callable[[], np.ndarray] | None = None


class Reader(abc.ABC):
    """A `pytree` that computes something for each cell from the rows, in the one pass over them."""

    @abc.abstractmethod
    def __call__(self, data: Partialled, units: Units, key: Array) -> Any: ...

    @property
    def cost(self) -> int:
        """About how many times the pass's own."""
        return 1

    def merged(self, other: Self) -> Self:
        """One that serves two tests."""
        return self


class BatchedTest(abc.ABC):
    cost: float = 1  # Of one cell, in microseconds on a CPU. It only sets how often progress is shown and saved.

    def readers(self) -> list[Reader]:
        """`Sums.read` holds each one's result under the name of its class."""
        return []

    @abc.abstractmethod
    def margins(self, batch: Batch) -> np.ndarray:
        """For each data set, truth and null: negative where it rejects, and NaN where only a fit can tell.

        A margin is infinite outside the event on which a rule is conditional.
        """


class ByFits(BatchedTest):
    """For a test that has no other form."""

    cost = 10_000

    def margins(self, batch: Batch) -> np.ndarray:
        return np.full(batch.shape, np.nan)
