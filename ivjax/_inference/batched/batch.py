"""What one pass leaves of a batch of data sets, and the design's cells."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._data.forms.covariance import Covariance
from ..._model import coordinates
from ..._model.setting import Setting
from ..._procedures.draws.evaluation import ReducedForms
from ..._runtime.arrays import Array, Numeric, namespace
from ..sample_statistics import floored


class Partialled(NamedTuple):
    """One data set, with the rows along the last axis in the order of its `Units`.

    Any column of a cell, such as y, x or y - x beta0, is given by k + 2 weights: on the instruments, then the errors.
    """

    controls: Array  # Orthonormal, with the constant. A redundant one is zero.
    instruments: Array  # Orthonormal, and net of the controls.
    residuals: Array  # The two errors, net of both.
    loadings: Array  # k x (k + 2): of the instruments as drawn and of the errors, on the orthonormal instruments.
    rank: Numeric  # Of the controls.
    least_share: Numeric  # Of any column's length, that is left once those before it are partialled out.

    def residuals_of(self, weights: Array) -> Array:
        return weights[..., -2:] @ self.residuals

    def columns(self, weights: Array) -> Array:
        """Net of the controls."""
        return weights @ self.loadings.T @ self.instruments + self.residuals_of(weights)


class Sums(NamedTuple):
    loadings: Array
    squares: Array  # Of the residuals: 2 x 2.
    covariance: Array | None  # Of their scores, unless it is homoskedastic.
    rank: Numeric
    least_share: Numeric
    read: dict[str, Any]


class Grid(NamedTuple):
    """A design's cells, which are every pair of a truth and a null, with the truth changing slowest."""

    first_stages: np.ndarray  # truths x k: pi.
    directions: np.ndarray  # truths x 2: (beta, 1), or a multiple.
    root: np.ndarray  # From the two errors as drawn to those of y and x.
    nulls: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.directions), len(self.nulls)

    def in_parts(self, size: int) -> Iterator["Grid"]:
        """Of at most this many cells each, in order."""
        truths = max(size // len(self.nulls), 1)
        for first, start in itertools.product(range(0, len(self.directions), truths), range(0, len(self.nulls), size)):
            own = slice(first, first + truths)
            yield Grid(self.first_stages[own], self.directions[own], self.root, self.nulls[start : start + size])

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

    @functools.cached_property
    def root_zz(self) -> np.ndarray:
        _, values, right = np.linalg.svd(self.triangle)
        return right.mT * values[:, None] @ right

    @property
    def reduced_forms(self) -> ReducedForms:
        r, sigma = self.symmetric
        return ReducedForms(r, self.metric if self.is_invariant else sigma, self.omega, self.root_zz)

    def settings(self, beta0: np.ndarray | float, invariant: bool) -> list[Setting]:
        """Each data set's, as `SampleStatistics.setting` gives it."""
        covariances = map(coordinates.Covariance, self.symmetric[1], itertools.repeat(self.n), self.root_zz, self.omega)
        return [
            Setting(self.k, 1, invariant or self.is_invariant, metric, beta0, covariance)
            for metric, covariance in zip(self.metric, covariances, strict=True)
        ]
