"""The one pass over a data set's rows that serves every cell and test.

The reduced form's residuals do not depend on the cell, so neither does the estimated covariance. What is left for a
cell is work on k x k matrices. The few tests that need the rows themselves read them here, as `readers`.
"""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._data.forms.covariance import Covariance
from ..._model import coordinates
from ..._model.draws import block_key
from ..._model.setting import Setting
from ..._runtime import compiler, devices
from ..._runtime.arrays import Array, Numeric, namespace, pytree
from ..sample_statistics import floored
from .processes import Partialled, Process
from .units import Units

_NUMBERS_IN_CACHE = 2**14  # Of the data sets that a CPU works on at a time.
_NUMBERS_IN_A_CALL = 2**18  # Enough to hide the call's cost.
_MOST_AT_A_TIME = 16


class Reader(abc.ABC):
    """A `pytree` that computes something for each cell from the rows."""

    @abc.abstractmethod
    def __call__(self, data: Partialled, units: Units, key: Array) -> Any: ...

    @property
    def cost(self) -> int:
        """About how many times the pass's own."""
        return 1


class Sums(NamedTuple):
    loadings: Array
    squares: Array  # Of the residuals: 2 x 2.
    covariance: Array | None  # Of their scores, unless it is homoskedastic.
    rank: Numeric
    least_share: Numeric
    read: dict[str, Any]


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


class Grid(NamedTuple):
    """A design's cells, which are every pair of a truth and a null, with the truth changing slowest."""

    first_stages: np.ndarray  # truths x k: pi.
    directions: np.ndarray  # truths x 2: (beta, 1), or a multiple.
    root: np.ndarray  # From the two errors as drawn to those of y and x.
    nulls: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.directions), len(self.nulls)

    @property
    def responses(self) -> np.ndarray:
        """The weights of y and x on the instruments and the errors: truths x 2 x (k + 2)."""
        signal = self.directions[..., None] * self.first_stages[:, None]
        return np.concatenate([signal, np.broadcast_to(self.root, (len(signal), 2, 2))], axis=2)


def in_symmetric_basis(r: Array, sigma: Array, triangle: Array) -> tuple[np.ndarray, np.ndarray]:
    """R and Sigma as a fit has them, with the symmetric root of Z'Z. R has an axis of truths."""
    xp = namespace(r, sigma)
    left, _, right = xp.linalg.svd(triangle)
    rotation = (left @ right).mT
    both = xp.kron(np.eye(2), rotation)
    return rotation[..., None, :, :] @ r, both @ sigma @ both.mT


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """The reduced forms of some data sets, along the first axis, in float64 and in the design's units."""

    indices: np.ndarray
    sums: Sums
    grid: Grid
    covariance: Covariance
    n: int
    nested_rank: int = 0  # Of fixed effects within the clusters, which `sums.rank` leaves out.
    fixed_triangle: np.ndarray | None = None  # For instruments that were orthonormal before the pass.
    memo: dict[Any, Any] = dataclasses.field(default_factory=dict)  # What one test has computed and others can use.

    @property
    def k(self) -> int:
        return self.sums.loadings.shape[1]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.indices), *self.grid.shape

    @property
    def is_invariant(self) -> bool:
        return self.sums.covariance is None or self.k == 1

    @property
    def counted_dof(self) -> np.ndarray:
        """The degrees of freedom in a small-sample factor."""
        return self.n - self.k - np.asarray(self.sums.rank)

    @functools.cached_property
    def omega(self) -> np.ndarray:
        """The residuals' covariance."""
        dof = self.counted_dof - self.nested_rank
        return self.grid.root @ self.sums.squares @ self.grid.root.T / dof[:, None, None]

    @functools.cached_property
    def sigma(self) -> np.ndarray:
        """In the basis of Gram and Schmidt, as is `r`."""
        if self.sums.covariance is None:
            return np.kron(self.omega, np.eye(self.k))
        root = np.kron(self.grid.root, np.eye(self.k))
        factor = np.reshape(self.covariance.factor(self.n, self.counted_dof), (-1, 1, 1))
        return floored(factor * root @ self.sums.covariance @ root.T, self.omega)

    @property
    def metric(self) -> np.ndarray:
        """The omega of a test's setting. With one instrument, any Sigma is one."""
        return self.sigma if self.k == 1 else self.omega

    @functools.cached_property
    def r(self) -> np.ndarray:
        """data sets x truths x k x 2"""
        return np.tensordot(self.sums.loadings, self.grid.responses, (2, 2)).transpose(0, 2, 1, 3)

    @property
    def triangle(self) -> np.ndarray:
        """The orthonormal instruments times this are the data's own."""
        drawn = np.asarray(self.sums.loadings[..., : self.k], float)
        return drawn if self.fixed_triangle is None else np.broadcast_to(self.fixed_triangle, drawn.shape)

    @functools.cached_property
    def symmetric(self) -> tuple[np.ndarray, np.ndarray]:
        """Only a test that rotations change needs it."""
        return in_symmetric_basis(self.r, self.sigma, self.triangle)

    def settings(self, beta0: np.ndarray | float, invariant: bool) -> list[Setting]:
        """Each data set's, as `SampleStatistics.setting` gives it."""
        return [
            Setting(self.k, 1, invariant or self.is_invariant, omega, beta0, coordinates.Covariance(sigma, self.n))
            for omega, sigma in zip(self.metric, self.symmetric[1], strict=True)
        ]
