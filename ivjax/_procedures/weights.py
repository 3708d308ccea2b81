"""Weights over alternatives, for weighted-average-power tests."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._model import coordinates
from .._model.design import MAX_R2, Design, cells_of
from .._model.setting import Setting
from .._numerics import checks, quadrature
from .._numerics.arrays import matrix_power
from .._regions.interfaces import Score, Statistic
from . import gaussian_scores, weighted_ratios
from .line_ratio import LineRatio

MAX_POINTS = 20_000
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
class _Polar(Prior):
    r2: np.ndarray
    theta: np.ndarray

    def invariant(self, setting: Setting) -> Statistic | None:
        m, t = np.sqrt(self.r2) * [np.sin(self.theta), np.cos(self.theta)]
        m, t, log_mass = self.off_null(m, m, t)
        return weighted_ratios.PointRatio(m[None], t[None], log_mass[None], setting.k, self.symmetric)


@dataclasses.dataclass(frozen=True, eq=False)
class _Matrices(Prior):
    factors: np.ndarray

    def vector(self, setting: Setting) -> Score | None:
        if self.factors.shape[-1] != setting.p + 1:
            raise ValueError(f"the weight is for p={self.factors.shape[-1] - 1} regressors, but here p={setting.p}")
        factors, log_mass = self.off_null(np.linalg.norm(self.factors[..., 0], axis=1), self.factors)
        return weighted_ratios.MatrixRatio(factors, log_mass, self.symmetric)


@dataclasses.dataclass(frozen=True, eq=False)
class _FirstStages(Prior):
    a: np.ndarray
    mu: np.ndarray

    def vector(self, setting: Setting) -> Score | None:
        k = setting.k
        if self.mu.shape[1] != k:
            raise ValueError(f"the weight's mu has length {self.mu.shape[1]}, but here k={k}")
        setting.require_omega("WAP")
        means = (coordinates.loading(setting.transform, self.a) @ self.mu[..., None])[..., 0]
        means, log_mass = self.off_null(np.linalg.norm(means[:, :k], axis=1), means)
        if self.symmetric:
            means, log_mass = (
                np.vstack([means, means * np.repeat([-1, 1], k)]),
                np.tile(log_mass - np.log(2), 2),
            )
        return gaussian_scores.PointMasses(means, log_mass)


@dataclasses.dataclass(frozen=True, eq=False)
class _Gaussian(Prior):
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
class _Moreira(Prior):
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


def _flag(symmetric: object) -> bool:
    if not isinstance(symmetric, bool | np.bool_):
        raise TypeError(f"symmetric={symmetric!r}; pass True or False")
    return bool(symmetric)


def _masses(mass: ArrayLike | None, distance: np.ndarray) -> np.ndarray:
    """Checked masses for points whose S has a mean of this length."""
    if len(distance) > MAX_POINTS:
        raise ValueError(f"the weight has {len(distance):,} points; the limit is {MAX_POINTS:,}")
    mass = checks.masses(mass, len(distance))
    Prior(mass, False).off_null(distance)
    return mass


def _scale(scale: float) -> float:
    return checks.between("scale", scale, 0, np.inf)


class Weight:
    """A distribution over alternatives. `WAP(weight)` is the test with the most power on average over it.

    A symmetric weight shares each mass equally between theta and -theta, which makes its test two-sided.
    """

    def __init__(self, prior: Prior) -> None:
        if not isinstance(prior, Prior):
            raise TypeError("build a Weight with Weight.points, from_design, from_density, gaussian, mm1 or mm2")
        self._prior = prior

    @classmethod
    def points(cls, r2: ArrayLike, theta: ArrayLike, mass: ArrayLike | None = None, symmetric: bool = True) -> "Weight":
        """Masses on the pairs (r2[i], theta[i]); a scalar is repeated. Masses are equal by default.

        >>> Weight.points([4.0, 16.0], 0.5, mass=[3, 1]).mass.tolist()
        [0.75, 0.25]
        """
        r2, theta = checks.finite("r2", r2, 0, MAX_R2), checks.finite("theta", theta)
        try:
            r2, theta = (array.flatten() for array in np.broadcast_arrays(r2, theta))
        except ValueError:
            raise ValueError(
                f"r2 has shape {r2.shape} and theta {theta.shape}; they are paired, so use from_design for a grid"
            ) from None
        if not r2.size:
            raise ValueError("r2 and theta are empty; a weight needs at least one point")
        return cls(_Polar(_masses(mass, np.sqrt(r2) * np.sin(theta)), _flag(symmetric), r2, theta))

    @classmethod
    def from_design(cls, design: Design, mass: ArrayLike | None = None, symmetric: bool | None = None) -> "Weight":
        """One mass on each cell of a design. It is symmetric by default, unless the design is `hac`."""
        cells = cells_of(design)
        symmetric = _flag(cells.kind != "hac" if symmetric is None else symmetric)
        if cells.kind == "multivariate":
            factors = weighted_ratios.noncentrality_factors(cells.mean_matrices())
            return cls(_Matrices(_masses(mass, cells.m), symmetric, factors))
        if cells.kind == "hac":
            assert cells.a is not None and cells.mu is not None
            return cls(_FirstStages(_masses(mass, cells.m), symmetric, cells.a, cells.mu))
        return cls.points(cells.columns["r2"], cells.columns["theta"], mass, symmetric)

    @classmethod
    def from_density(
        cls,
        density: Callable[[np.ndarray, np.ndarray], ArrayLike],
        r2: tuple[float, float],
        theta: tuple[float, float] = (0.0, np.pi / 2),
        nodes: int | tuple[int, int] = 10,
        symmetric: bool = True,
    ) -> "Weight":
        """`density(r2, theta)`, up to a constant, on a rectangle, as a Gauss rule with `nodes` a side."""
        if not callable(density):
            raise TypeError(f"density={density!r}; pass a function of (r2, theta)")
        if np.shape(nodes) not in ((), (2,)):
            raise ValueError(f"nodes={nodes!r}; pass a number, or a pair for r2 and theta")
        rules = []
        for name, ends, count in zip(("r2", "theta"), (r2, theta), np.broadcast_to(nodes, 2), strict=True):
            limits = checks.grid(name, ends)
            if len(limits) != 2 or limits[0] >= limits[1]:
                raise ValueError(f"{name}={ends!r}; pass the range as (low, high)")
            rules.append(quadrature.panels(limits, checks.whole_number("nodes", count, 1, 1000)))
        points = np.meshgrid(rules[0][0], rules[1][0], indexing="ij")
        values = checks.finite("density", density(*points), low=0)
        if values.shape not in ((), points[0].shape):
            raise ValueError(f"density returned shape {values.shape} for inputs of shape {points[0].shape}")
        return cls.points(points[0], points[1], values * np.outer(rules[0][1], rules[1][1]), symmetric)

    @classmethod
    def gaussian(
        cls, beta: ArrayLike, mass: ArrayLike | None = None, *, cov: ArrayLike | None = None, scale: float = 10.0
    ) -> "Weight":
        """Masses on values of beta, each with mu ~ N(0, scale cov). `cov` is Sigma's factor Phi by default."""
        beta = checks.grid("beta", beta)
        if cov is not None:
            cov = checks.symmetric_matrix("cov", cov, len(np.atleast_1d(checks.finite("cov", cov))), singular=True)
        return cls(_Gaussian(_masses(mass, np.ones_like(beta)), False, beta, cov, _scale(scale)))

    @classmethod
    def mm1(cls, scale: float = 10.0) -> "Weight":
        """beta ~ N(beta0, 1) and mu ~ N(0, scale Phi), as in Moreira and Moreira (2015)."""
        return cls(_Moreira(np.ones(1), False, _scale(scale), "MM1"))

    @classmethod
    def mm2(cls, scale: float = 10.0) -> "Weight":
        """A uniform direction of (beta, 1) and a Gaussian mu, as in Moreira and Moreira (2015)."""
        return cls(_Moreira(np.ones(1), True, _scale(scale), "MM2"))

    def _polar(self) -> _Polar:
        if not isinstance(self._prior, _Polar):
            raise AttributeError("only a weight on polar or native points has r2 and theta")
        return self._prior

    @property
    def r2(self) -> np.ndarray:
        return self._polar().r2.copy()

    @property
    def theta(self) -> np.ndarray:
        return self._polar().theta.copy()

    @property
    def mass(self) -> np.ndarray:
        return self._prior.mass.copy()

    @property
    def symmetric(self) -> bool:
        return self._prior.symmetric

    def __repr__(self) -> str:
        if isinstance(self._prior, _Moreira):
            return f"<Weight: {self._prior.label}>"
        return f"<Weight: {len(self.mass)} point{'s' * (len(self.mass) > 1)}{', symmetric' * self.symmetric}>"


def named_weight(label: str) -> Weight:
    return Weight(_Moreira(np.ones(1), label == "MM2", None, label))


def is_multivariate(prior: Prior) -> bool:
    return isinstance(prior, _Matrices)
