"""The kinds of weight, and the statistic that each gives. Checkpoints and saved weights rest on their fields."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from ..._model import coordinates
from ..._model.circle import Circle
from ..._model.setting import Setting
from ..._regions.interfaces import Score, Statistic
from ..._runtime.arrays import Array, matrix_power
from . import finite_mixtures, gaussian_scores, weighted_ratios
from .line_ratio import LineRatio

NULL_DISTANCE = 1e-6
# A weight for the vectors S and T is padded to one of these sizes, so that many share a program. Padding is paid for
# in every draw, so they are close together, and a larger weight, whose run dwarfs its compilation, is left as it is.
_PADDED_SIZES = (1, 4, 10, 24, 56, 112, 224)
_SAME_MASS = 1e-3  # Relative. Two searches on the same problem agree this well.
_SYMMETRISED = "-sym"  # Ends the label of MM1 or MM2.


def _padded(points: np.ndarray, log_mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same weight, with the last point's mass shared among copies of it."""
    copies = np.ones(len(points), int)
    copies[-1] += next((size - len(points) for size in _PADDED_SIZES if size >= len(points)), 0)
    return np.repeat(points, copies, axis=0), np.repeat(log_mass - np.log(copies), copies)


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    """The inside of a `Weight`. It supplies a statistic of Q, one of the vectors S and T, or both.

    A kind of weight is a frozen dataclass that overrides `invariant`, `vector` or both. Its fields are its
    fingerprint in a checkpoint and its content in a file, so those of a released kind keep their names and order.
    """

    mass: np.ndarray
    symmetric: bool

    label = "WAP"  # Names the weight's tests.
    several_regressors = False  # Whether `vector` serves p > 1.
    needs_omega = False  # Whether `invariant` changes with omega or beta0.
    is_tied_to_null = False  # Whether it lies on values of beta, which stay put while the null moves.

    def invariant(self, setting: Setting) -> Statistic | None:
        """The log of the weighted likelihood ratio as a function of Q, with one member. It must be convex in S."""
        return None

    def vector(self, setting: Setting) -> Score | None:
        """The same as a function of S and T, for any Sigma."""
        return None

    def symmetrised(self) -> "Prior":
        return dataclasses.replace(self, symmetric=True)

    def following(self, setting: Setting) -> "Prior":
        """A weight on Q is stated relative to the null, and so follows it already."""
        return self

    def with_unit_scale(self) -> "Prior":
        if not hasattr(self, "scale"):
            raise ValueError("this weight has no scale; use Weight.mm2, mm1 or gaussian, or omit weight=")
        return dataclasses.replace(self, scale=1.0)  # type: ignore[call-arg]

    @property
    def has_vector_form(self) -> bool:
        return type(self).vector is not Prior.vector

    def off_null(self, distance: Array, *arrays: Array) -> list[np.ndarray]:
        """The arrays, and then the log masses, at the points that have mass and whose S has a mean.

        Given T, a point on the null only adds a constant to the statistic, which can swamp the rest.
        """
        kept = (self.mass > 0) & (np.abs(distance) >= NULL_DISTANCE)
        if not kept.any():
            raise ValueError(
                "the weight puts all its mass on the null, so it defines no test; add a point off the null"
            )
        return [np.asarray(array)[kept] for array in arrays] + [np.log(self.mass[kept])]


@dataclasses.dataclass(frozen=True, eq=False)
class Polar(Prior):
    r2: np.ndarray
    theta: np.ndarray

    def invariant(self, setting: Setting) -> Statistic | None:
        m, t = np.sqrt(self.r2) * [np.sin(self.theta), np.cos(self.theta)]
        m, t, log_mass = self.off_null(m, m, t)
        return weighted_ratios.PointRatio.of_weight(m, t, log_mass, setting.k, self.symmetric)


@dataclasses.dataclass(frozen=True, eq=False)
class Truths(Prior):
    """Masses on truths, each of which counts against a range of nulls.

    Truths and nulls are angles on the `Circle` of omega. No change of units, or of y to y + b x, alters those, and a
    truth lies at the difference of the two from the null.
    """

    r2: np.ndarray
    angle: np.ndarray
    low: np.ndarray  # The range of nulls, ends included.
    high: np.ndarray
    label: str = "WAP"

    needs_omega = True

    def _counts(self, nulls: np.ndarray) -> np.ndarray:
        return (self.low <= nulls[:, None]) & (nulls[:, None] <= self.high) & (self.mass > 0)

    @property
    def has_limit(self) -> bool:
        """Whether the two infinite nulls, which are one on the circle, get the same masses."""
        ends = self._counts(np.array([-np.pi, np.pi]) / 2)
        left, right = (np.stack([self.r2, self.angle, self.mass])[:, counts] for counts in ends)
        return left.shape == right.shape and np.allclose(left, right, rtol=_SAME_MASS)

    def invariant(self, setting: Setting) -> Statistic:
        nulls = Circle.of(setting.require_omega(self.label)).angle(np.atleast_1d(setting.beta0))
        theta = self.angle - nulls[:, None]
        m, t = np.sqrt(self.r2) * np.sin(theta), np.sqrt(self.r2) * np.cos(theta)
        return weighted_ratios.MovingRatio.of(m, t, self.mass * self._counts(nulls), setting.k, self.symmetric)


@dataclasses.dataclass(frozen=True, eq=False)
class Matrices(Prior):
    factors: np.ndarray

    several_regressors = True

    def vector(self, setting: Setting) -> Score | None:
        if self.factors.shape[-1] != setting.p + 1:
            raise ValueError(f"the weight is for p={self.factors.shape[-1] - 1} regressors, but here p={setting.p}")
        factors, log_mass = self.off_null(np.linalg.norm(self.factors[..., 0], axis=1), self.factors)
        return weighted_ratios.MatrixRatio(*_padded(factors, log_mass), self.symmetric)


class Native(Prior):
    """A weight that is stated in beta and mu."""

    def following(self, setting: Setting) -> Prior:
        self.vector(setting)  # For its checks.
        covariance = setting.covariance
        home = covariance.sigma, covariance.sample_size, float(setting.beta0)
        return Following(self.mass, self.symmetric, self, *home)


@dataclasses.dataclass(frozen=True, eq=False)
class FirstStages(Native):
    a: np.ndarray
    mu: np.ndarray

    is_tied_to_null = True

    @property
    def holds_opposites(self) -> bool:
        """Whether -mu has the same mass as mu at every beta."""
        points = (np.column_stack([self.a, sign * self.mu, self.mass]).round(9).tolist() for sign in (1, -1))
        as_given, opposite = map(sorted, points)
        return as_given == opposite

    def vector(self, setting: Setting) -> Score | None:
        k = setting.k
        if self.mu.shape[1] != k:
            raise ValueError(f"the weight's mu has length {self.mu.shape[1]}, but here k={k}")
        setting.require_omega("WAP")
        means = (coordinates.loading(setting.transform, self.a) @ self.mu[..., None])[..., 0]
        means, log_mass = self.off_null(np.linalg.norm(means[:, :k], axis=1), means)
        weight = finite_mixtures.PointMasses(*_padded(means, log_mass))
        return weight.mirrored() if self.symmetric else weight


@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian(Native):
    beta: np.ndarray
    cov: np.ndarray | None
    scale: float

    is_tied_to_null = True

    def vector(self, setting: Setting) -> Score | None:
        setting.require_omega("WAP")
        units, _, phi = gaussian_scores.prior_frame(setting)
        cov = phi * units[1] ** 2 if self.cov is None else self.cov
        if len(cov) != setting.k:
            raise ValueError(f"the weight's cov is {len(cov)} x {len(cov)}, but here k={setting.k}")
        a = np.stack([self.beta, np.ones_like(self.beta)], axis=1)
        loadings = coordinates.loading(setting.transform, a) @ matrix_power(self.scale * cov, 0.5)
        loadings, log_mass = self.off_null(np.linalg.norm(loadings[:, : setting.k], axis=(1, 2)), loadings)
        weight = finite_mixtures.GaussianMixture(*_padded(loadings, log_mass))
        return weight.mirrored() if self.symmetric else weight


@dataclasses.dataclass(frozen=True, eq=False)
class Moreira(Native):
    """The weights of Moreira and Moreira (2015), `MM1` and `MM2`: mu ~ N(0, scale Phi), and a prior on beta."""

    scale: float | None  # None takes the paper's choice: 10 in a design, and n / 10 on data.
    label: str = "MM2"  # A field, because files and checkpoints hold it.

    @staticmethod
    def from_fields(**fields: Any) -> "Moreira":
        return _moreira_class(fields["label"])(**fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Released versions pickled both weights as this class."""
        self.__dict__.update(state)
        object.__setattr__(self, "__class__", _moreira_class(state["label"]))

    def _scale(self, setting: Setting) -> float:
        return self.scale or (setting.covariance.sample_size or 100) / 10

    @property
    def is_symmetrised(self) -> bool:
        """MM2 is `symmetric` from the start, which makes its test even in S only if Sigma is a Kronecker product."""
        return self.label.endswith(_SYMMETRISED)

    def symmetrised(self) -> Prior:
        return dataclasses.replace(self, symmetric=True, label=self.label.removesuffix(_SYMMETRISED) + _SYMMETRISED)

    def recipe(self, setting: Setting) -> gaussian_scores.Recipe:
        kind = gaussian_scores.Integrand(self.label.removesuffix(_SYMMETRISED))
        return gaussian_scores.Recipe(kind, self._scale(setting), self.is_symmetrised)

    def vector(self, setting: Setting) -> Score:
        return self.recipe(setting)(setting)


class MM1(Moreira):
    """beta ~ N(beta0, 1)."""

    needs_omega = True

    @classmethod
    def with_scale(cls, scale: float | None) -> Self:
        return cls(np.ones(1), False, scale, "MM1")

    def invariant(self, setting: Setting) -> Statistic:
        return LineRatio.of(setting, self._scale(setting), self.symmetric)


class MM2(Moreira):
    """The direction of (beta, 1) is uniform."""

    @classmethod
    def with_scale(cls, scale: float | None) -> Self:
        return cls(np.ones(1), True, scale, "MM2")

    def invariant(self, setting: Setting) -> Statistic:
        scale = self._scale(setting)
        return weighted_ratios.CircleRatio(np.array([scale / (1 + scale)]), setting.k)


def _moreira_class(label: str) -> type[Moreira]:
    return {"MM1": MM1, "MM2": MM2}[label.removesuffix(_SYMMETRISED)]


@dataclasses.dataclass(frozen=True, eq=False)
class _Carried(Setting):
    """A weight's home, except that its alternatives are carried to another setting and meet the S and T there."""

    there: Setting = dataclasses.field(kw_only=True)

    @functools.cached_property
    def transform(self) -> np.ndarray:
        frames = (coordinates.null_frame(each.covariance.traces, float(each.beta0)) for each in (self, self.there))
        return self.there.transform @ np.kron(np.linalg.solve(*frames).T, np.eye(self.k))


@dataclasses.dataclass(frozen=True, eq=False)
class Following(Prior):
    """A weight that keeps the aim that it has at home, under this Sigma and null.

    An alternative's mean is mu a', with a = (beta, 1). It keeps mu, and the coordinates of a in the `null_frame` of
    Sigma's traces. So its angle from the null, its length and the direction of its first stage all stay.
    """

    at_home: Prior
    sigma: np.ndarray
    sample_size: int | None
    beta0: float

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.at_home.label

    def symmetrised(self) -> Prior:
        return dataclasses.replace(self, symmetric=True, at_home=self.at_home.symmetrised())

    def with_unit_scale(self) -> Prior:
        return dataclasses.replace(self, at_home=self.at_home.with_unit_scale())

    def vector(self, setting: Setting) -> Score | None:
        home = coordinates.Covariance(self.sigma, self.sample_size)
        if home.k != setting.k:
            raise ValueError(f"the weight follows a design with k={home.k}, but here k={setting.k}")
        setting.require_omega(self.label)
        return self.at_home.vector(_Carried(home.k, omega=home.omega, beta0=self.beta0, sigma=home, there=setting))


def at_home(prior: Prior) -> Prior:
    return prior.at_home if isinstance(prior, Following) else prior
