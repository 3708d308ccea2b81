"""The projections on the controls and on many instruments, applied without any matrix of n x n or of n x k.

Every row is multiplied by the root of its weight. F is the sparse orthonormal basis of the largest fixed effect, or of
the intercept, and U a dense orthonormal basis of the other effects and the controls, net of F. So

    M = I - F F' - U U'

annihilates them all. P projects on M Z, and is B Gamma B', with B = [V, D - F F'D]. Here D holds the sparse
instruments, and V is U beside an orthonormal basis of the dense ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy.linalg import lapack

from .absorb import Effects, largest_first
from .collinearity import Factor, triangular_factor, triangular_inverse
from .conditioning import variation, with_same_span
from .effects import Effect
from .sample import DataSet

# Of U, which is dense: 0.8 GB, and a few seconds for each product with itself.
MAX_CONTROL_ENTRIES = 10**8
MAX_CONTROL_WORK = 10**11
# A sparse column is redundant if others explain all but this share of its sum of squares. Cross-products keep half the
# digits that a QR decomposition does, which is ample for dummies.
_REDUNDANT = 1e-10
EXACT = 1e-8  # A row is fitted exactly if its leverage is this close to 1. Rounding error is a hundred times less.
_CHUNK_ENTRIES = 2**21
_WIDEST_CHUNK = math.isqrt(_CHUNK_ENTRIES)  # A chunk of groups makes a square matrix too.
_DENSE_ENOUGH = 0.05  # The share of nonzero entries from which a dense product is the quicker.


def chunks(rows: int, width: int) -> Iterator[slice]:
    step = max(_CHUNK_ENTRIES // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def scaled(matrix: Any, factors: np.ndarray) -> Any:
    """A dense or CSR matrix with each row multiplied by its factor."""
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return scipy.sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def _diagonal(left: scipy.sparse.csr_array, middle: np.ndarray, right: scipy.sparse.csr_array) -> np.ndarray:
    """That of left @ middle @ right.T, from the pairs of entries within each row."""
    counts = np.diff(left.indptr)
    result = np.zeros(left.shape[0])
    rows = np.repeat(np.arange(len(counts)), np.diff(right.indptr))
    for offset in range(counts.max()):
        present = counts[rows] > offset
        places = left.indptr[rows[present]] + offset
        products = left.data[places] * middle[left.indices[places], right.indices[present]] * right.data[present]
        result += np.bincount(rows[present], products, len(counts))
    return result


def _cross_product(left: scipy.sparse.csr_array, right: scipy.sparse.csr_array) -> np.ndarray:
    if left.nnz > _DENSE_ENOUGH * np.prod(left.shape):
        return left.toarray().T @ right.toarray()
    return (left.T @ right).toarray(order="C")


def _independent(gram: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A largest set of independent columns, by pivoted Cholesky, and their upper triangular factor.

    It overwrites `gram`. `squares` are the columns' sums of squares before anything was partialled out.
    """
    lengths = np.sqrt(np.where(squares > 0, squares, 1))
    gram /= lengths
    gram /= lengths[:, None]
    if not len(gram) or gram.diagonal().max() <= _REDUNDANT:  # LAPACK would accept the first pivot regardless.
        return np.zeros(0, int), np.zeros((0, 0))
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, tol=_REDUNDANT, overwrite_a=True)
    kept = pivots[:rank] - 1
    triangle = np.tril(factor[:rank, :rank].T).T
    triangle *= lengths[kept]
    return kept, triangle


def effects_of(sample: DataSet) -> list[Effect]:
    """The largest first."""
    intercept = [Effect(np.zeros(len(sample.values), int))] * sample.intercept
    return largest_first(sample.rows.effects) or intercept


def dense_controls(sample: DataSet) -> int:
    """At most how many columns U has."""
    return len(sample.controls) + sum(effect.size for effect in effects_of(sample)[1:])


def are_affordable(sample: DataSet, rows: int) -> bool:
    count = dense_controls(sample)
    return rows * count <= MAX_CONTROL_ENTRIES and rows * count**2 <= MAX_CONTROL_WORK


class Projections:
    """M and P for some of a sample's rows, which may repeat; by default for all, with their weights."""

    def __init__(self, sample: DataSet, rows: np.ndarray | None = None, weighted: bool = True) -> None:
        chosen = np.arange(len(sample.values)) if rows is None else rows
        weights = sample.rows.weights[chosen] if weighted and sample.rows.weights is not None else np.ones(len(chosen))
        self.root_weights = root = np.sqrt(weights)
        effects = [effect.on(chosen) for effect in effects_of(sample)]
        system = Effects(effects, weights)
        self.largest = system.largest
        self.within = system.within
        self.codes = effects[0].codes if effects else np.zeros(len(chosen), int)
        self.terms = effects[0].orthonormal_terms(weights) if effects else []  # F's entries, row by row.

        values = sample.values[chosen]
        self.responses = root[:, None] * values[:, [-1, -2]]  # The outcome and the regressor, as given.
        others = self._other_effects(system)
        columns, kept = self._orthonormal(values[:, :-2], sample.contractions_of(sample.names[:-2]), weights, others)
        self._dense = np.hstack([others, columns])
        self.controls = self._dense[:, : others.shape[1] + np.count_nonzero(kept < len(sample.controls))]

        matrix = sample.sparse.matrix[chosen] if sample.sparse else scipy.sparse.csr_array((len(chosen), 0))
        if sample.sparse:
            matrix = with_same_span(matrix, sample.contractions_of(sample.sparse.names), self._are_spanned)
        self._use(scaled(matrix, root))
        independent = self._solve()
        self.kept = np.append(kept, values.shape[1] - 2 + independent)  # Among the controls, then the instruments.
        self.rank = self._dense.shape[1] - self.controls.shape[1] + len(independent)

    def _other_effects(self, system: Effects) -> np.ndarray:
        kept, triangle = _independent(system.schur_complement(), np.ones(system.others.shape[1]))
        if not len(kept):
            return np.zeros((len(self.codes), 0))
        basis = self.within(system.others[:, kept] @ triangular_inverse(triangle))
        # Cross-products leave nearly dependent effects orthonormal to few digits. A second pass restores the rest.
        return self.within(basis @ triangular_inverse(np.linalg.cholesky(basis.T @ basis).T))

    def _orthonormal(
        self, values: np.ndarray, contractions: list[float], weights: np.ndarray, others: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal basis of the columns net of the effects, in their order; and which are not redundant."""
        if not values.shape[1]:
            return values, np.zeros(0, int)
        columns = scaled(values, np.sqrt(weights))
        size = np.linalg.norm(columns, axis=0)
        spread = np.sqrt(weights @ (values - weights @ values / weights.sum()) ** 2)
        spread = np.minimum(spread, variation(values, contractions))
        for _ in range(2):  # The second pass removes what rounding left of a large mean.
            columns = self.within(columns)
            columns -= others @ (others.T @ columns)
        # A column of zeros at the end is always redundant, and so keeps the factor from becoming empty.
        padded = Factor(np.pad(triangular_factor(columns), (0, 1)), np.append(spread, 0), np.append(size, 0))
        factor, kept, _ = padded.without_redundant(values.shape[1])
        basis = columns[:, kept[:-1]]
        return basis @ triangular_inverse(factor.triangle[:-1, :-1]) if kept[:-1] else basis, np.array(kept[:-1], int)

    def _use(self, sparse: scipy.sparse.csr_array) -> None:
        self._sparse = sparse
        self._overlap = (self.largest.T @ sparse).tocsr()

    def _are_spanned(self, dummies: scipy.sparse.csr_array, candidates: scipy.sparse.csr_array) -> np.ndarray:
        """With only these as the sparse instruments."""
        self._use(scaled(dummies, self.root_weights))
        self._solve()
        candidates = scaled(candidates, self.root_weights)
        loadings = scipy.sparse.csr_array(self.on_basis(candidates))
        explained = sum(((candidates.T @ basis) ** 2).sum(axis=1) for basis in (self.largest, self.controls))
        explained += loadings.multiply(loadings @ self.gamma).sum(axis=1)
        return explained > (1 - EXACT) * (candidates**2).sum(axis=0)

    def _solve(self) -> np.ndarray:
        """Keep the sparse instruments that add to the others, and return their places. Set Gamma."""
        dense = self._dense.shape[1]
        count = self.controls.shape[1]
        loadings = self._sparse.T @ self._dense
        kept = np.zeros(0, int)
        self.gamma = np.zeros((dense, dense))
        if self._sparse.shape[1]:
            gram = self._sparse_gram(np.ones(len(self.codes)))
            if dense:
                gram -= loadings @ loadings.T
            kept, triangle = _independent(gram, np.bincount(self._sparse.indices, self._sparse.data**2, len(gram)))
            del gram
            self._use(self._sparse[:, kept])
        if len(kept):
            upper = lapack.dpotri(triangle, overwrite_c=True)[0]
            self.gamma = np.zeros((dense + len(kept),) * 2)
            inverse = np.add(upper, upper.T, out=self.gamma[dense:, dense:])
            np.fill_diagonal(inverse, upper.diagonal())
            self.gamma[dense:, :dense] = -inverse @ loadings[kept]
            self.gamma[:dense, dense:] = self.gamma[dense:, :dense].T
            self.gamma[:dense, :dense] = -self.gamma[:dense, dense:] @ loadings[kept]
        self.gamma[np.arange(count, dense), np.arange(count, dense)] += 1
        return kept

    def _sparse_gram(self, factors: np.ndarray) -> np.ndarray:
        """(D - F E)' S (D - F E) = D'S D + E'Y + Y'E, with E = F'D and Y = F'S (F E / 2 - D)."""
        weighted = scaled(self._sparse, factors)
        overlap = self._overlap
        half = (self.largest.T @ scaled(self.largest, factors / 2)) @ overlap - self.largest.T @ weighted
        gram = _cross_product(*(scipy.sparse.vstack(pair, format="csr") for pair in ((overlap, half), (half, overlap))))
        own = (self._sparse.T @ weighted).tocoo()
        gram[own.coords] += own.data
        return gram

    def gram(self, factors: np.ndarray) -> np.ndarray:
        """B' diag(factors) B."""
        if not self._dense.shape[1]:
            return self._sparse_gram(factors)
        first = self.on_basis(scaled(self._dense, factors))
        if not self._sparse.shape[1]:
            return first.T
        return np.block([[first], [first[:, len(first) :].T, self._sparse_gram(factors)]])

    def on_basis(self, columns: Any) -> Any:
        """columns' B, which is sparse if the columns are and some instruments are too."""
        dense = columns.T @ self._dense
        if not self._sparse.shape[1]:
            return dense
        sparse = columns.T @ self._sparse - (columns.T @ self.largest) @ self._overlap
        if isinstance(columns, np.ndarray):
            return np.hstack([dense, sparse])
        return scipy.sparse.hstack([scipy.sparse.csr_array(dense), sparse.tocsr()], format="csr")

    def net_of_controls(self, columns: np.ndarray) -> np.ndarray:
        """M times the columns."""
        columns = self.within(columns)
        return columns - self.controls @ (self.controls.T @ columns)

    def on_instruments(self, columns: np.ndarray) -> np.ndarray:
        """P times the columns."""
        dense, sparse = np.split(self.gamma @ self.on_basis(self.net_of_controls(columns)).T, [self._dense.shape[1]])
        return self._dense @ dense + self.within(self._sparse @ sparse)

    def on_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """L, W and w such that, on these rows, P is L W L' and I - M is L diag(w) L'.

        L holds V, and those columns of D and of F that the rows touch.
        """
        dense = self._dense.shape[1]
        sparse, largest = self._sparse[rows], self.largest[rows]
        instruments, levels = np.unique(sparse.indices), np.unique(largest.indices)
        own = np.append(np.arange(dense), dense + instruments)
        solved = self._overlap[levels] @ self.gamma[dense:]
        middle = np.block(
            [
                [self.gamma[np.ix_(own, own)], -solved[:, own].T],
                [-solved[:, own], self._overlap[levels] @ solved[:, dense:].T],
            ]
        )
        factor = np.hstack([self._dense[rows], sparse[:, instruments].toarray(), largest[:, levels].toarray()])
        return factor, middle, np.append(own < self.controls.shape[1], np.ones(len(levels)))

    @cached_property
    def control_leverage(self) -> np.ndarray:
        """The diagonal of I - M."""
        return sum(term**2 for term in self.terms) + np.einsum("ij,ij->i", self.controls, self.controls)

    @cached_property
    def leverage(self) -> np.ndarray:
        """The diagonal of P."""
        dense = self._dense.shape[1]
        if not self._sparse.shape[1]:
            return np.sum(self._dense[:, self.controls.shape[1] :] ** 2, axis=1)
        inverse = self.gamma[dense:, dense:]
        product = self._dense @ self.gamma[:dense, :dense] + 2 * self.within(self._sparse @ self.gamma[dense:, :dense])
        result = np.einsum("ij,ij->i", product, self._dense) + _diagonal(self._sparse, inverse, self._sparse)
        if not self.terms:
            return result
        # What netting out the largest effect adds, for some of its groups at a time.
        order = np.argsort(self.codes, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(self.codes)))
        for chunk in chunks(len(starts) - 1, len(self.terms) * max(len(inverse), _WIDEST_CHUNK)):
            rows = order[starts[chunk.start] : starts[min(chunk.stop, len(starts) - 1)]]
            largest = self.largest[rows]
            columns = np.unique(largest.indices)
            largest = largest[:, columns]
            overlap = self._overlap[columns]
            solved = (overlap @ self.gamma[dense:])[:, dense:]  # Whole rows of Gamma need no copy.
            result[rows] += _diagonal(largest, overlap @ solved.T, largest) - 2 * _diagonal(
                largest, solved, self._sparse[rows]
            )
        return result

    @cached_property
    def unexplained(self) -> np.ndarray:
        """The diagonal of M - P."""
        return 1 - self.control_leverage - self.leverage

    @property
    def fitted_exactly(self) -> np.ndarray:
        return self.unexplained < EXACT
