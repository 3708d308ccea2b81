"""The rows of a robust fit, kept for what sufficient statistics cannot give: the bootstrap and leverage."""

from dataclasses import dataclass, replace

import numpy as np

from ..inputs.labels import summing
from ..samples.effects import Effect
from .covariance import Covariance

_ROWS_FOR_A_LOOP = 24  # From this mean group size, one matrix product for each group is the quicker way.


@dataclass(frozen=True)
class PartialledRows:
    """Arrays that the fit had to form anyway. Every row is multiplied by the root of its weight."""

    instruments: np.ndarray  # Orthonormal, net of the controls and fixed effects.
    residuals: np.ndarray  # An orthonormal basis of the reduced-form residuals.
    loadings: np.ndarray  # [instruments, residuals] @ loadings is [outcome, endogenous], net of the controls.
    centred_controls: np.ndarray  # Net of the intercept or fixed effects only.
    to_orthonormal: np.ndarray  # centred_controls @ this is orthonormal.
    has_constant: bool
    weights: np.ndarray | None
    effects: tuple[Effect, ...]
    nested: bool  # Whether every fixed effect is nested in the clusters.
    covariance: Covariance

    @property
    def units(self) -> int:
        """The number of clusters or, if there are none, of rows."""
        return self.covariance.cluster_count or len(self.instruments)

    def responses(self) -> np.ndarray:
        """The outcome and the endogenous regressors, net of the controls and fixed effects."""
        k = self.instruments.shape[1]
        return self.instruments @ self.loadings[:k] + self.residuals @ self.loadings[k:]

    def root_weights(self) -> np.ndarray:
        return np.ones(len(self.instruments)) if self.weights is None else np.sqrt(self.weights)

    def controls(self, constant: bool) -> np.ndarray:
        """An orthonormal basis of the controls, and of the constant if that is wanted and in the model."""
        basis = self.centred_controls @ self.to_orthonormal
        if not (constant and self.has_constant):
            return basis
        root = self.root_weights()
        return np.column_stack([root / np.linalg.norm(root), basis])

    def with_control_as_instrument(self, direction: np.ndarray) -> "PartialledRows":
        """The same regressors, with one unit `direction` of the controls as the only instrument. For leverage alone."""
        basis = self.controls(not self.effects) @ np.linalg.qr(direction[:, None], mode="complete")[0]
        others = np.hstack([basis[:, 1:], self.instruments])
        return replace(
            self,
            instruments=basis[:, :1],
            centred_controls=others,
            to_orthonormal=np.eye(others.shape[1]),
            has_constant=self.has_constant and bool(self.effects),
        )


def group_products(codes: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left'right within each group."""
    sizes = np.bincount(codes)
    if len(codes) < _ROWS_FOR_A_LOOP * len(sizes):
        right = np.ascontiguousarray(right)
        return np.stack([summing(codes, column) @ right for column in left.T], axis=1)
    order = np.argsort(codes.astype(np.min_scalar_type(len(sizes))), kind="stable")  # Narrow codes sort by radix.
    members = np.split(order, np.cumsum(sizes)[:-1])
    return np.array([left[rows].T @ right[rows] for rows in members])
