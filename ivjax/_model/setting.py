"""What a test may know before it sees S and T."""

import dataclasses
import functools

import numpy as np

from . import coordinates
from .coordinates import Covariance


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    k: int
    p: int = 1
    invariant: bool = True  # Whether Q is sufficient, so that invariant tests apply.
    omega: np.ndarray | None = None
    beta0: float | np.ndarray = 0.0  # An array tests many null values at once, or holds one for p > 1.
    sigma: Covariance | None = None  # Given when it is more than omega (x) I.
    mu: np.ndarray | None = None  # A design's first stages, one per row.
    coefficient: int | None = None  # With p > 1, the place of the only one that the null fixes.
    direction: np.ndarray | None = None  # Of the first stage, as a unit vector, where a design's cells give its length.

    @property
    def is_homoskedastic(self) -> bool:
        """Whether Sigma is a 2 x 2 matrix times the identity."""
        if self.sigma is None or not self.invariant:
            return self.invariant
        unitless = self.sigma.unitless
        return np.allclose(unitless, np.kron(unitless[:: self.k, :: self.k], np.eye(self.k)), rtol=0, atol=1e-10)

    def require_omega(self, name: str) -> np.ndarray:
        if self.omega is None:
            raise ValueError(
                f"the {name} test depends on the error covariance and on beta0, which polar coordinates leave out; "
                "in Python, use Design.native, or pass rho= or omega="
            )
        return self.omega

    def endogeneity(self, name: str) -> np.ndarray:
        return np.atleast_1d(coordinates.endogeneity(self.require_omega(name), self.beta0))

    @functools.cached_property
    def covariance(self) -> Covariance:
        return self.sigma or Covariance(np.kron(np.eye(2) if self.omega is None else self.omega, np.eye(self.k)))

    @functools.cached_property
    def transform(self) -> np.ndarray:
        return self.covariance.transform(self.beta0)

    @functools.cached_property
    def score_map(self) -> np.ndarray:
        return np.eye(self.k) if self.sigma is None else coordinates.score_map(self.transform, self.beta0)


def correlation_matrix(rho: float) -> np.ndarray:
    return np.array([[1.0, rho], [rho, 1.0]])
