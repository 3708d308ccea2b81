"""From the reduced form R = (Z'Z)^(-1/2) Z'Y to the independent statistics S and T."""

import dataclasses
import functools

import numpy as np

from .._runtime.arrays import Array, matrix_power


def invariant_basis(omega: np.ndarray, beta0: np.ndarray) -> np.ndarray:
    """B such that [S T] = R B under homoskedasticity. `beta0` has shape (..., p)."""
    scale = np.sqrt(np.diag(omega))
    correlation = omega / np.outer(scale, scale)
    beta0 = beta0 * scale[1:] / scale[0]
    p = beta0.shape[-1]
    b0 = np.concatenate([np.ones_like(beta0[..., :1]), -beta0], axis=-1)[..., None]
    a0 = np.concatenate([beta0[..., None, :], np.broadcast_to(np.eye(p), (*beta0.shape, p))], axis=-2)
    lower = np.linalg.cholesky(correlation)
    frame, triangle = np.linalg.qr(np.linalg.solve(lower, a0))
    frame = frame * np.sign(np.diagonal(triangle, axis1=-2, axis2=-1))[..., None, :]
    for_s = b0 / np.linalg.norm(lower.T @ b0, axis=-2, keepdims=True)
    return np.concatenate([for_s, np.linalg.solve(lower.T, frame)], axis=-1) / scale[:, None]


def endogeneity(omega: np.ndarray, beta0: np.ndarray | float) -> np.ndarray:
    """The correlation between the structural error under the null and the first-stage error.

    It is all that the t, Wald and one-sided LR statistics need to know of omega and beta0.
    """
    basis = invariant_basis(omega, np.asarray(beta0, float)[..., None])
    limit = 1 - 1e-12  # At a distant beta0, this keeps the first stage's part along T above rounding error.
    return np.clip(basis[..., 0] @ omega[:, 1] / np.sqrt(omega[1, 1]), -limit, limit)


def invariants(s: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Q_S, z and tau from vectors S and T along the last axis."""
    tau = np.linalg.norm(t, axis=-1)
    return np.sum(s * s, axis=-1), np.sum(s * t, axis=-1) / np.maximum(tau, 1e-300), tau


def kronecker_factors(sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest omega (x) phi in Frobenius norm, with tr(phi) = k (Van Loan and Pitsianis 1993)."""
    k = len(sigma) // 2
    rearranged = sigma.reshape(2, k, 2, k).transpose(0, 2, 1, 3).reshape(4, k * k)
    phi = np.linalg.svd(rearranged, full_matrices=False)[2][0].reshape(k, k)
    phi = (phi + phi.T) / 2 * (k / np.trace(phi))
    omega = (rearranged @ phi.ravel() / np.sum(phi * phi)).reshape(2, 2)
    return (omega + omega.T) / 2, phi


@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """Sigma, the covariance of vec R for one regressor, and what the MM weights need with it."""

    sigma: np.ndarray
    sample_size: int | None = None  # Set when Sigma was estimated from data.

    @property
    def k(self) -> int:
        return len(self.sigma) // 2

    @functools.cached_property
    def units(self) -> np.ndarray:
        """Units of y1 and y2 in which both diagonal blocks have trace k."""
        return np.sqrt(np.diag(self.sigma).reshape(2, -1).mean(axis=1))

    @functools.cached_property
    def unitless(self) -> np.ndarray:
        scale = np.repeat(self.units, self.k)
        return self.sigma / np.outer(scale, scale)

    @functools.cached_property
    def precision(self) -> np.ndarray:
        return np.linalg.inv(self.unitless)

    @functools.cached_property
    def unitless_factors(self) -> tuple[np.ndarray, np.ndarray]:
        return kronecker_factors(self.unitless)

    @property
    def omega(self) -> np.ndarray:
        """The 2 x 2 Kronecker factor, found free of units and put back in them."""
        return self.unitless_factors[0] * np.outer(self.units, self.units)

    @functools.cached_property
    def kronecker_gap(self) -> float:
        """The largest relative error in any direction's variance from treating Sigma as a Kronecker product."""
        root = matrix_power(self.precision, 0.5)
        return float(np.abs(np.linalg.eigvalsh(root @ np.kron(*self.unitless_factors) @ root) - 1).max())

    @property
    def is_kronecker(self) -> bool:
        return self.kronecker_gap < 1e-8

    def transform(self, beta0: np.ndarray | float) -> np.ndarray:
        """M such that (S, T) = M vec R: equation (2.2) of Moreira and Moreira (2015). Batched over beta0."""
        angle = np.arctan(np.asarray(beta0) * (self.units[1] / self.units[0]))[..., None, None]
        eye = np.eye(self.k)
        b0 = np.concatenate([np.cos(angle) * eye, -np.sin(angle) * eye], axis=-1)
        a0 = np.concatenate([np.sin(angle) * eye, np.cos(angle) * eye], axis=-1)
        for_s = matrix_power(b0 @ self.unitless @ b0.mT, -0.5) @ b0
        for_t = matrix_power(a0 @ self.precision @ a0.mT, -0.5) @ a0 @ self.precision
        return np.concatenate([for_s, for_t], axis=-2) / np.repeat(self.units, self.k)


def loading(transform: Array, a: Array) -> Array:
    """The 2k x k matrix that takes mu to the mean of (S, T) when E R = mu a'. `a` has shape (..., 2)."""
    k = transform.shape[-1] // 2
    return a[..., 0, None, None] * transform[..., :k] + a[..., 1, None, None] * transform[..., k:]


def score_map(transform: np.ndarray, beta0: np.ndarray | float) -> np.ndarray:
    """C D^-1 of Moreira and Moreira (2015), up to scale: LM projects S on its product with T."""
    k = transform.shape[-1] // 2
    a0 = np.stack(np.broadcast_arrays(beta0, 1.0), axis=-1)
    product = transform[..., :k, :k] @ np.linalg.inv(loading(transform, a0)[..., k:, :])
    return product / np.abs(product).max(axis=(-2, -1), keepdims=True)
