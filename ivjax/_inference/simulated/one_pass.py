"""The one pass over a data set's rows that serves every cell and test.

The reduced form's residuals do not depend on the cell, so neither does the estimated covariance. What is left for a
cell is work on k x k matrices. The few tests that need the rows themselves read them here, as `readers`.
"""

import jax
import numpy as np

from ..._model.draws import block_key
from ..._runtime import compiler, devices
from ..._runtime.arrays import Array, Numeric, pytree
from ..batched.batch import Sums
from ..batched.interface import Reader
from ..batched.units import Units
from .processes import Process

_NUMBERS_IN_CACHE = 2**14  # Of the data sets that a CPU works on at a time.
_NUMBERS_IN_A_CALL = 2**18  # Enough to hide the call's cost.
_MOST_AT_A_TIME = 16


@pytree
class Pass:
    process: Process
    units: Units
    readers: dict[str, Reader]
    seed: Numeric

    def _keys(self, index: Array) -> Array:
        """For the data, and for the tests. A data set is keyed by its number, whatever the batch or the device."""
        return jax.random.split(block_key(self.seed, index))

    @compiler.side_by_side
    def __call__(self, index: Array) -> Sums:
        for_data, for_tests = self._keys(index)
        data = self.process.partialled(for_data, self.units)
        is_robust = self.units.kind != "homoskedastic"
        covariance = self.units.covariance(data.residuals, data.instruments) if is_robust else None
        read = {name: reader(data, self.units, for_tests) for name, reader in self.readers.items()}
        return Sums(data.loadings, data.residuals @ data.residuals.T, covariance, data.rank, data.least_share, read)

    def columns(self, index: Array) -> Array:
        return self.process(self._keys(index)[0])

    def load(self, numbers: int) -> tuple[int, int]:
        """A CPU's batch and width, for data sets of this many numbers."""
        numbers *= 1 + sum(reader.cost for reader in self.readers.values())
        width = int(np.clip(_NUMBERS_IN_CACHE // numbers, 1, _MOST_AT_A_TIME))
        return width * int(np.clip(_NUMBERS_IN_A_CALL // (numbers * width), 1, _MOST_AT_A_TIME)), width

    def run(self, indices: np.ndarray, numbers: int) -> Sums:
        batch, width = self.load(numbers)
        return devices.map_rows(Pass.__call__, self, indices, batch=batch, width=width, devices=devices.current())
