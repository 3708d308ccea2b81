"""The moments R b at a null value, and what R holds apart from them (Kleibergen 2005). Sigma is never inverted."""

from typing import NamedTuple

import numpy as np

from .._model import coordinates
from .base import Test
from .needs import Errors, Needs

_NUMBERS = 4_000_000  # Held at once for a batch of null values.


class Moments(NamedTuple):
    """Each has a leading axis of null values."""

    moments: np.ndarray  # R b
    variance: np.ndarray  # Sigma(b)
    solved: np.ndarray  # Sigma(b)^-1 R b
    first_stage: np.ndarray  # R less its regression on R b, and so independent of it. Its product with b is zero.

    @classmethod
    def at(cls, r: np.ndarray, sigma: np.ndarray, b: np.ndarray) -> "Moments":
        k, columns = r.shape
        cross = (b @ sigma.reshape(columns, -1)).reshape(len(b), k, columns, k)  # Cov((R b)_i, R_lj) at [i, j, l]
        moments = b @ r.T
        variance = np.einsum("nijl,nj->nil", cross, b)
        solved = np.linalg.solve(variance, moments[..., None])[..., 0]
        return cls(moments, variance, solved, r - np.einsum("nijl,ni->nlj", cross, solved))


def squared_length(r: np.ndarray, sigma: np.ndarray) -> float:
    """Of R in Sigma's metric. It is Q_S + Q_T at every null value."""
    units = np.sqrt(np.diag(sigma))
    unitless = r.T.ravel() / units
    return float(unitless @ np.linalg.solve(sigma / np.outer(units, units), unitless))


def batches(r: np.ndarray, count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), min(count, 1 + count * r.size * len(r) // _NUMBERS))


def directions(beta0: np.ndarray) -> np.ndarray:
    """A multiple of (1, -beta0) for each row, safe to square."""
    b = np.hstack([np.ones((len(beta0), 1)), -beta0])
    return b / np.abs(b).max(axis=1, keepdims=True)


class MomentTest(Test):
    """A test that meets any covariance by applying its homoskedastic rule to two standardised arrays.

    They are S = Sigma(b)^(-1/2) R b, and D = Sigma(b)^(-1/2) `first_stage` B in the place of T, where B is the basis
    that would give T if the errors were homoskedastic with the covariance `_omega`. That needs neither p = 1 nor the
    inverse of Sigma. In a design, where S and T are drawn, D is a linear map of T.
    """

    _needs = Needs(several_regressors=Errors.ANY, singular=Errors.ANY, invariant=False)

    def _omega(self, sigma: np.ndarray, root: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """The covariance that sets the scale of D, for each `root` = Sigma(b)^(-1/2). `omega` is the residuals'.

        Any will do if only the span of D matters.
        """
        return np.broadcast_to(omega, (len(root), *omega.shape))

    def _standardised(
        self, r: np.ndarray, sigma: np.ndarray, omega: np.ndarray, beta0: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """S and D (k x p) for each row of `beta0`."""
        s, d = [], []
        for rows in batches(r, len(beta0)):
            found = Moments.at(r, sigma, directions(beta0[rows]))
            root = np.linalg.inv(np.linalg.cholesky(found.variance))
            pairs = zip(self._omega(sigma, root, omega), beta0[rows], strict=True)
            basis = np.array([coordinates.invariant_basis(*pair) for pair in pairs])
            s.append((root @ found.moments[..., None])[..., 0])
            d.append(root @ found.first_stage @ basis[..., 1:])
        return np.concatenate(s), np.concatenate(d)
