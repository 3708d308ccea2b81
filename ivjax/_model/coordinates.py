"""From the reduced form R = (Z'Z)^(-1/2) Z'Y to the independent statistics S and T."""

import dataclasses
import functools

import numpy as np

from .._runtime.arrays import Array, SameArray, matrix_power, namespace

Invariants = tuple[np.ndarray, np.ndarray, np.ndarray]  # Q_S, z and tau.


def invariant_basis(omega: SameArray, beta0: SameArray) -> SameArray:
    """B such that [S T] = R B under homoskedasticity. `beta0` has shape (..., p), and omega may have those axes too."""
    xp = namespace(omega, beta0)
    scale = xp.sqrt(xp.diagonal(omega, axis1=-2, axis2=-1))
    correlation = omega / (scale[..., None] * scale[..., None, :])
    null = beta0 * scale[..., 1:] / scale[..., :1]
    p = null.shape[-1]
    b0 = xp.concatenate([xp.ones_like(null[..., :1]), -null], axis=-1)[..., None]
    a0 = xp.concatenate([null[..., None, :], xp.broadcast_to(xp.eye(p), (*null.shape, p))], axis=-2)
    lower = xp.linalg.cholesky(correlation)
    frame, triangle = xp.linalg.qr(xp.linalg.solve(lower, a0))
    frame = frame * xp.sign(xp.diagonal(triangle, axis1=-2, axis2=-1))[..., None, :]
    for_s = b0 / xp.linalg.norm(lower.mT @ b0, axis=-2, keepdims=True)
    return xp.concatenate([for_s, xp.linalg.solve(lower.mT, frame)], axis=-1) / scale[..., None]


def null_frame(omega: np.ndarray, beta0: float) -> np.ndarray:
    """Rows that are orthonormal in omega's metric: the direction (beta0, 1), and the one towards larger beta."""
    return (omega @ invariant_basis(omega, namespace(omega, beta0).array([beta0]))).T[::-1]


def endogeneity(omega: np.ndarray, beta0: np.ndarray | float) -> np.ndarray:
    """The correlation between the structural error under the null and the first-stage error.

    It is all that the t, Wald and one-sided LR statistics need to know of omega and beta0.
    """
    basis = invariant_basis(omega, np.asarray(beta0, float)[..., None])
    limit = 1 - 1e-12  # At a distant beta0, this keeps the first stage's part along T above rounding error.
    return np.clip(basis[..., 0] @ omega[:, 1] / np.sqrt(omega[1, 1]), -limit, limit)


def invariants(s: SameArray, t: SameArray) -> tuple[SameArray, SameArray, SameArray]:
    """Q_S, z and tau from vectors S and T along the last axis."""
    xp = namespace(s, t)
    tau = xp.linalg.norm(t, axis=-1)
    return xp.sum(s * s, axis=-1), xp.sum(s * t, axis=-1) / xp.maximum(tau, xp.finfo(tau.dtype).tiny), tau


def kronecker_factors(sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest omega (x) phi in Frobenius norm, with tr(phi) = k (Van Loan and Pitsianis 1993)."""
    xp = namespace(sigma)
    k = len(sigma) // 2
    rearranged = sigma.reshape(2, k, 2, k).transpose(0, 2, 1, 3).reshape(4, k * k)
    phi = xp.linalg.svd(rearranged, full_matrices=False)[2][0].reshape(k, k)
    phi = (phi + phi.T) / 2 * (k / xp.trace(phi))
    omega = (rearranged @ phi.ravel() / xp.sum(phi * phi)).reshape(2, 2)
    return (omega + omega.T) / 2, phi


@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """Sigma, the covariance of vec R for one regressor, and what the MM weights need with it.

    A program may use `transform` and the Kronecker factors, on a Sigma that it has estimated. For `transform`, Sigma
    may have leading axes.
    """

    sigma: np.ndarray
    sample_size: int | None = None  # Set when Sigma was estimated from data.
    # Without these two, Z'Z is the identity and Omega is Sigma's Kronecker factor.
    root_zz: np.ndarray | None = None  # Its product with R is Z'Y.
    residual_omega: np.ndarray | None = None
    # A sample's limit rescales R so that lambda is the squared length of mu. The sample's own R is this multiple of it.
    r_scale: float = 1.0

    @property
    def k(self) -> int:
        return self.sigma.shape[-1] // 2

    @functools.cached_property
    def units(self) -> np.ndarray:
        """Units of y1 and y2 in which both diagonal blocks have trace k."""
        return self.sigma.diagonal(axis1=-2, axis2=-1).reshape(*self.sigma.shape[:-2], 2, -1).mean(axis=-1) ** 0.5

    @property
    def traces(self) -> np.ndarray:
        """Of the four blocks, over k. Unlike `omega`, they follow every linear change of y1 and y2."""
        return namespace(self.sigma).einsum("iaja->ij", self.sigma.reshape(2, self.k, 2, self.k)) / self.k

    @functools.cached_property
    def unitless(self) -> np.ndarray:
        scale = self.units.repeat(self.k, axis=-1)
        return self.sigma / (scale[..., None] * scale[..., None, :])

    @functools.cached_property
    def precision(self) -> np.ndarray:
        return namespace(self.sigma).linalg.inv(self.unitless)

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
        xp = namespace(self.sigma, beta0)
        angle = xp.arctan2(xp.asarray(beta0) * (self.units[..., 1] / self.units[..., 0]), 1.0)[..., None, None]
        eye = np.eye(self.k)
        b0 = xp.concatenate([xp.cos(angle) * eye, -xp.sin(angle) * eye], axis=-1)
        a0 = xp.concatenate([xp.sin(angle) * eye, xp.cos(angle) * eye], axis=-1)
        for_s = matrix_power(b0 @ self.unitless @ b0.mT, -0.5) @ b0
        for_t = matrix_power(a0 @ self.precision @ a0.mT, -0.5) @ a0 @ self.precision
        return xp.concatenate([for_s, for_t], axis=-2) / self.units.repeat(self.k, axis=-1)[..., None, :]

    def vectors(self, r: np.ndarray, beta0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S and T for each null value."""
        both = self.transform(beta0) @ r.T.ravel()
        return both[..., : self.k], both[..., self.k :]

    def har_rotations(self, beta0: np.ndarray) -> np.ndarray:
        """From our S and T to those of Andrews, Moreira and Stock (2004, 9.3-9.4), as 2 x nulls x k x k.

        Theirs standardise Z'Y rather than R, by symmetric roots, so each is a rotation of ours.
        """
        xp = namespace(self.sigma, beta0)
        k = self.k
        a0 = xp.stack([beta0, xp.ones_like(beta0)], axis=1)
        b0 = a0[:, ::-1] * np.array([1, -1])
        of_s = matrix_power(xp.einsum("ni,iajb,nj->nab", b0, self.sigma.reshape(2, k, 2, k), b0), 0.5)
        of_t = xp.linalg.inv(loading(self.transform(beta0), a0)[:, k:])
        left, _, right = xp.linalg.svd((np.eye(k) if self.root_zz is None else self.root_zz) @ xp.stack([of_s, of_t]))
        return left @ right

    def har_invariants(self, r: np.ndarray, beta0: np.ndarray) -> Invariants:
        """Their Q_S, z and tau, for each null value."""
        both = namespace(self.sigma, beta0).stack(self.vectors(r, beta0))
        return invariants(*(self.har_rotations(beta0) @ both[..., None])[..., 0])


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
