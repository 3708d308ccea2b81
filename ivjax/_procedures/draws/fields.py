"""A draw's fields, from R, the covariances and the null. Designs, samples and fits all get them here.

R = [y x] is the reduced form with Z'Z = I. A matrix that acts on its stacked columns is 2k x 2k, or only 2 x 2 where
all instruments have the same, as under homoskedasticity.
"""

import dataclasses
import functools

import numpy as np

from ..._model import coordinates
from ..._model.setting import Setting
from ..._runtime.arrays import Array, namespace, pytree
from .. import estimators

OF_VECTORS = ("s", "t", "q_s", "q_st", "q_t")  # The fields that take nothing but S and T.
NAMES = (*OF_VECTORS, "f", "first_stage", "t_ratio", "beta0", "r", "sigma", "omega")  # Each estimator is one too.
# These change when the instruments are rotated or reflected, so the first stage's direction matters to them.
DIRECTED = ("s", "t", "r", "first_stage", estimators.UNBIASED)
# These change with the units of y and x.
IN_UNITS = ("r", "sigma", "omega", *estimators.NAMES)


def shape_of(field: str, k: int) -> tuple[int, ...]:
    shapes = {"s": (k,), "t": (k,), "first_stage": (k,), "r": (k, 2), "sigma": (2 * k, 2 * k), "omega": (2, 2)}
    return shapes.get(field, ())


def _times(matrix: Array, vector: Array) -> Array:
    return namespace(matrix, vector).einsum("...ij,...j->...i", matrix, vector)


def _mapped(matrix: Array, first: Array, second: Array) -> tuple[Array, Array]:
    if matrix.shape[-1] == 2:
        top, bottom = (matrix[..., row, :1] * first + matrix[..., row, 1:] * second for row in (0, 1))
        return top, bottom
    k = first.shape[-1]
    both = _times(matrix[..., :k], first) + _times(matrix[..., k:], second)
    return both[..., :k], both[..., k:]


@pytree
class Model:
    """What is known beside R. Any leading axes broadcast with those of the draws."""

    sigma: Array
    omega: Array  # The residuals' covariance, which LIML and Fuller use.
    beta0: Array
    whitener: Array  # From R to two columns whose omega is the identity.
    to_vectors: Array | None  # From R to S and T,
    to_r: Array | None  # and back.
    precision: Array | None = None  # Of x, unless sigma is 2 x 2.
    to_t_ratios: Array | None = None  # From x to the instruments' own t ratios, unless that takes only a scale.

    @classmethod
    def of(
        cls, sigma: np.ndarray, omega: np.ndarray, beta0: np.ndarray, root_zz: np.ndarray | None, vectors: bool = True
    ) -> "Model":
        """`root_zz` times R is Z'Y. The maps for `vectors` cost most, and may be left out."""
        is_compact = sigma.shape[-1] == 2
        half = sigma.shape[-1] // 2
        of_x = sigma[..., half:, half:]
        to_vectors = to_t_ratios = None
        if vectors and is_compact:
            to_vectors = coordinates.invariant_basis(sigma, beta0[..., None]).mT
        elif vectors:
            to_vectors = coordinates.Covariance(sigma).transform(beta0)
        if root_zz is not None or not is_compact:
            to_pi = np.eye(half) if root_zz is None else np.linalg.inv(root_zz)
            variances = np.sum((to_pi * of_x if is_compact else to_pi @ of_x) * to_pi, axis=-1, keepdims=True)
            to_t_ratios = to_pi / np.sqrt(variances)
        whitener = coordinates.invariant_basis(omega, np.zeros(1)).mT
        to_r = None if to_vectors is None else sigma @ to_vectors.mT  # The inverse, as S and T have unit covariance.
        precision = None if is_compact else np.linalg.inv(of_x)
        return cls(sigma, omega, beta0, whitener, to_vectors, to_r, precision, to_t_ratios)

    @classmethod
    def in_setting(cls, setting: Setting) -> "Model":
        covariance = setting.covariance
        sigma = covariance.sigma[:: setting.k, :: setting.k] if setting.is_homoskedastic else covariance.sigma
        omega = np.eye(2) if setting.omega is None else setting.omega
        if covariance.residual_omega is not None:
            omega = covariance.residual_omega
        return cls.of(covariance.r_scale**2 * sigma, omega, np.array(float(setting.beta0)), covariance.root_zz)

    def at_vectors(self, s: Array, t: Array) -> "Fields":
        assert self.to_r is not None
        return Fields(self, *_mapped(self.to_r, s, t), (s, t))

    def at_r(self, r: Array) -> "Fields":
        y, x = r[..., 0], r[..., 1]
        return Fields(self, y, x, None if self.to_vectors is None else _mapped(self.to_vectors, y, x))


@dataclasses.dataclass(frozen=True, eq=False)
class Fields:
    """Each is computed when it is asked for. One that is the same in every draw may lack the draws' axes."""

    model: Model
    y: Array
    x: Array
    vectors: tuple[Array, Array] | None

    def __getitem__(self, field: str) -> Array:
        model, y, x = self.model, self.y, self.x
        xp = namespace(y, x)
        k = x.shape[-1]
        if field in OF_VECTORS:
            assert self.vectors is not None
            s, t = self.vectors
            products = {"q_s": (s, s), "q_st": (s, t), "q_t": (t, t)}
            return xp.sum(xp.multiply(*products[field]), axis=-1) if field in products else {"s": s, "t": t}[field]
        match field:
            case "beta0" | "omega":
                return getattr(model, field)
            case "r":
                return xp.stack([y, x], axis=-1)
            case "sigma":
                return model.sigma if model.precision is not None else xp.kron(model.sigma, np.eye(k, dtype=x.dtype))
            case "f":
                solved = x / model.sigma[..., 1, 1:] if model.precision is None else _times(model.precision, x)
                return xp.sum(solved * x, axis=-1) / k
            case "first_stage" if model.to_t_ratios is None:
                return x / xp.sqrt(model.sigma[..., 1, 1:])
            case "first_stage" if model.to_t_ratios is not None:
                return _times(model.to_t_ratios, x)
            case "t_ratio":
                assert model.to_r is not None
                estimate, error = estimators.two_stage(y, x, model.to_r)
                return (estimate - model.beta0) / error
            case estimators.UNBIASED:
                return estimators.unbiased(y[..., 0], x[..., 0], model.sigma)
        return self._k_class[field]

    @functools.cached_property
    def _k_class(self) -> dict[str, Array]:
        invariants = coordinates.invariants(*_mapped(self.model.whitener, self.y, self.x))
        return estimators.k_class(self.y, self.x, self.model.omega, invariants)


def require_fields(fields: tuple[str, ...], k: int) -> None:
    if estimators.UNBIASED in fields and k > 1:
        raise ValueError(f"the unbiased estimator needs k = 1, not k={k}; use 'Fuller'")
