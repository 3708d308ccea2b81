"""The moments R b at a null value, and what R holds apart from them (Kleibergen 2005). Sigma is never inverted.

These formulas also run in programs, on simulated data sets.
"""

from typing import NamedTuple

import numpy as np

from .._model import coordinates
from .._runtime.arrays import namespace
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
        xp = namespace(r, sigma, b)
        k, columns = r.shape
        cross = (b @ sigma.reshape(columns, -1)).reshape(len(b), k, columns, k)  # Cov((R b)_i, R_lj) at [i, j, l]
        moments = b @ r.T
        variance = xp.einsum("nijl,nj->nil", cross, b)
        solved = xp.linalg.solve(variance, moments[..., None])[..., 0]
        return cls(moments, variance, solved, r - xp.einsum("nijl,ni->nlj", cross, solved))


def squared_length(r: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Of R in Sigma's metric. It is Q_S + Q_T at every null value."""
    xp = namespace(r, sigma)
    units = xp.sqrt(xp.diag(sigma))
    unitless = r.T.ravel() / units
    return unitless @ xp.linalg.solve(sigma / xp.outer(units, units), unitless)


def batches(r: np.ndarray, count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), min(count, 1 + count * r.size * len(r) // _NUMBERS))


def directions(beta0: np.ndarray) -> np.ndarray:
    """A multiple of (1, -beta0) for each row, safe to square."""
    xp = namespace(beta0)
    b = xp.hstack([xp.ones((len(beta0), 1)), -beta0])
    return b / xp.abs(b).max(axis=1, keepdims=True)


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
        return namespace(omega).broadcast_to(omega, (len(root), *omega.shape))

    def _standardised(
        self, r: np.ndarray, sigma: np.ndarray, omega: np.ndarray, beta0: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """S and D (k x p) for each row of `beta0`."""
        xp = namespace(r, sigma)
        found = Moments.at(r, sigma, directions(beta0))
        root = xp.linalg.inv(xp.linalg.cholesky(found.variance))
        basis = coordinates.invariant_basis(self._omega(sigma, root, omega), beta0)
        return (root @ found.moments[..., None])[..., 0], root @ found.first_stage @ basis[..., 1:]
