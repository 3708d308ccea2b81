"""The triangular factor of the data, and which columns repeat earlier ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, qr_delete

# A column is redundant if earlier ones explain it up to this share of its variation about its mean,
SPREAD_TOLERANCE = 1e-7
# or up to the rounding error of the columns involved, which grows with their size, means included.
ROUNDING_TOLERANCE = 1e-13

_BLOCK_ROWS = 4096


def triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """The square R of a QR decomposition, from blocks of rows small enough to stay in cache."""
    rows, columns = matrix.shape
    step = max(_BLOCK_ROWS, 8 * columns)
    if rows > step:
        blocks = [triangular_factor(matrix[start : start + step]) for start in range(0, rows, step)]
        return triangular_factor(np.vstack(blocks))
    if rows < columns:
        matrix = np.vstack([matrix, np.zeros((columns - rows, columns))])
    panel = min(columns, 4 if columns < 64 else 32)
    return np.triu(lapack.dgeqrt(panel, matrix)[0][:columns])


def triangular_inverse(triangle: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(triangle)[0]


@dataclass(frozen=True)
class Factor:
    """The triangular factor of some columns, with the yardsticks of what is negligible in each."""

    triangle: np.ndarray
    spread: np.ndarray  # norms about the mean, before anything was partialled out
    size: np.ndarray  # norms about zero

    def first_redundant(self) -> int | None:
        """The first column that is a linear combination of those before it."""
        unexplained = np.abs(np.diag(self.triangle)) - SPREAD_TOLERANCE * self.spread
        redundant = unexplained <= ROUNDING_TOLERANCE * self.size
        invertible = int(np.argmax(redundant)) if redundant.any() else len(redundant)
        if invertible:
            # Rounding in an earlier column counts too: z repeats z + 1e10 only to six digits.
            leading = self.triangle[:invertible, :invertible]
            coefficients = np.abs(triangular_inverse(leading) * np.diag(leading))
            rounding = ROUNDING_TOLERANCE * self.size[:invertible] @ coefficients
            redundant[:invertible] = unexplained[:invertible] <= rounding
        return int(np.argmax(redundant)) if redundant.any() else None

    def without(self, column: int) -> "Factor":
        identity = np.eye(len(self.triangle))
        triangle = qr_delete(identity, self.triangle, column, which="col")[1][:-1]
        return Factor(triangle, np.delete(self.spread, column), np.delete(self.size, column))

    def without_redundant(self, candidates: int) -> "tuple[Factor, list[int], int | None]":
        """Drop those of the first `candidates` columns that repeat earlier ones.

        Returns the factor of the columns kept, their original places, and the first that is still redundant.
        """
        factor = self
        kept = list(range(len(self.triangle)))
        while (redundant := factor.first_redundant()) is not None and kept[redundant] < candidates:
            factor = factor.without(redundant)
            del kept[redundant]
        return factor, kept, redundant

    def explains(self, columns: Sequence[int], target: int) -> bool:
        """Whether `target` is a linear combination of `columns`, which must be independent."""
        chosen = [*columns, target]
        subset = Factor(triangular_factor(self.triangle[:, chosen]), self.spread[chosen], self.size[chosen])
        return subset.first_redundant() is not None
