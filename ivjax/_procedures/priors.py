"""The kinds of weight, and the statistic that each gives. Checkpoints and saved weights rest on their fields."""

import dataclasses

import numpy as np

from .._model import coordinates
from .._model.setting import Setting
from .._numerics.arrays import matrix_power
from .._regions.interfaces import Score, Statistic
from . import gaussian_scores, weighted_ratios
from .line_ratio import LineRatio

NULL_DISTANCE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    """The inside of a `Weight`. It supplies a statistic of Q, one of the vectors S and T, or both."""

    mass: np.ndarray
    symmetric: bool

    label = "WAP"

    def invariant(self, setting: Setting) -> Statistic | None:
        return None

    def vector(self, setting: Setting) -> Score | None:
        return None

    def off_null(self, distance: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        """The arrays, and then the log masses, at the points that have mass and whose S has a mean.

        Given T, a point on the null only adds a constant to the statistic, which can swamp the rest.
        """
        kept = (self.mass > 0) & (np.abs(distance) >= NULL_DISTANCE)
        if not kept.any():
            raise ValueError(
                "the weight puts all its mass on the null, so it defines no test; add a point off the null"
            )
        return [array[kept] for array in arrays] + [np.log(self.mass[kept])]


@dataclasses.dataclass(frozen=True, eq=False)
class Polar(Prior):
    r2: np.ndarray
    theta: np.ndarray

    def invariant(self, setting: Setting) -> Statistic | None:
        m, t = np.sqrt(self.r2) * [np.sin(self.theta), np.cos(self.theta)]
        m, t, log_mass = self.off_null(m, m, t)
        return weighted_ratios.PointRatio(m[None], t[None], log_mass[None], setting.k, self.symmetric)


@dataclasses.dataclass(frozen=True, eq=False)
class Matrices(Prior):
    factors: np.ndarray

    def vector(self, setting: Setting) -> Score | None:
        if self.factors.shape[-1] != setting.p + 1:
            raise ValueError(f"the weight is for p={self.factors.shape[-1] - 1} regressors, but here p={setting.p}")
        factors, log_mass = self.off_null(np.linalg.norm(self.factors[..., 0], axis=1), self.factors)
        return weighted_ratios.MatrixRatio(factors, log_mass, self.symmetric)


@dataclasses.dataclass(frozen=True, eq=False)
class FirstStages(Prior):
    a: np.ndarray
    mu: np.ndarray

    def vector(self, setting: Setting) -> Score | None:
        k = setting.k
        if self.mu.shape[1] != k:
            raise ValueError(f"the weight's mu has length {self.mu.shape[1]}, but here k={k}")
        setting.require_omega("WAP")
        means = (coordinates.loading(setting.transform, self.a) @ self.mu[..., None])[..., 0]
        means, log_mass = self.off_null(np.linalg.norm(means[:, :k], axis=1), means)
        weight = gaussian_scores.PointMasses(means, log_mass)
        return weight.mirrored() if self.symmetric else weight


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian(Prior):
    beta: np.ndarray
    cov: np.ndarray | None
    scale: float

    def vector(self, setting: Setting) -> Score | None:
        setting.require_omega("WAP")
        units, _, phi = gaussian_scores.prior_frame(setting)
        cov = phi * units[1] ** 2 if self.cov is None else self.cov
        if len(cov) != setting.k:
            raise ValueError(f"the weight's cov is {len(cov)} x {len(cov)}, but here k={setting.k}")
        a = np.stack([self.beta, np.ones_like(self.beta)], axis=1)
        loadings = coordinates.loading(setting.transform, a) @ matrix_power(self.scale * cov, 0.5)
        return gaussian_scores.GaussianMixture(
            *self.off_null(np.linalg.norm(loadings[:, : setting.k], axis=(1, 2)), loadings)
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Moreira(Prior):
    scale: float | None  # None takes the paper's choice: 10 in a design, and n / 10 on data.
    label: str = "MM2"

    def _scale(self, setting: Setting) -> float:
        return self.scale or (setting.covariance.sample_size or 100) / 10

    def invariant(self, setting: Setting) -> Statistic | None:
        scale = self._scale(setting)
        if self.label == "MM1":
            return LineRatio.of(setting, scale)
        return weighted_ratios.CircleRatio(np.array([scale / (1 + scale)]), setting.k)

    def vector(self, setting: Setting) -> Score | None:
        return gaussian_scores.sweep(setting, self.label, self._scale(setting))
