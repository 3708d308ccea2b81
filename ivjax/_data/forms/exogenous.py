"""The controls and instruments as a triangular factor, from which every regression coefficient follows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..samples.collinearity import triangular_inverse


@dataclass(frozen=True)
class Exogenous:
    """Net of their means or fixed effects, the controls and instruments are an orthonormal basis times `triangle`."""

    triangle: np.ndarray
    centred_loadings: np.ndarray  # Of [outcome, endogenous] on that basis.
    residual_loadings: np.ndarray  # The same on a basis of the residuals.
    constant_row: np.ndarray | None  # With an intercept: its own length, and all those columns' loadings on it.

    @cached_property
    def loadings(self) -> np.ndarray:
        """One row for the intercept if there is one, for each control and for each instrument."""
        if self.constant_row is None:
            return self.centred_loadings
        return np.vstack([self.constant_row[1 + len(self.triangle) :], self.centred_loadings])

    @cached_property
    def to_coefficients(self) -> np.ndarray:
        """The upper triangular map from a column of loadings to its least-squares coefficients."""
        if self.constant_row is None:
            return triangular_inverse(self.triangle)
        first = self.constant_row[: 1 + len(self.triangle)]
        return triangular_inverse(np.vstack([first, np.pad(self.triangle, ((0, 0), (1, 0)))]))
