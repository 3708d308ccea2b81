"""What a statistic, a score and a decider must supply.

Each is a `pytree`: its arrays are the input of a compiled program, and its static fields are part of the program.
"""

import abc
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._numerics.dof import Dof
from .._runtime.arrays import Array, Flag
from .calibration.exponents import Exponents, LocalScore

OfS = Callable[[Array], Array]  # One value for each row of S.


class Statistic(abc.ABC):
    """A statistic that is invariant to rotations of the instruments.

    In a rule, each leaf has a leading axis of members. It is called on one member at a time.
    """

    k: Any  # An int on the host and, unless the field is static, a `TracedDof` inside a program.

    def __post_init__(self) -> None:
        if type(self.k) is int:
            object.__setattr__(self, "k", Dof(self.k))

    @property
    def points(self) -> int:
        """How many terms one value costs."""
        return 1

    @abc.abstractmethod
    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        """Elementwise in Q_S, z = Q_ST / tau and tau = |T|, which broadcast together."""


class PointStatistic(Statistic):
    """A likelihood ratio against masses on the alternatives (m, t)."""

    m: Array
    t: Array
    log_mass: Array


class Score(abc.ABC):
    """A statistic of the vectors S and T, large values of which reject."""

    may_tie = False  # Nothing is known of it, so its size must be checked.

    @abc.abstractmethod
    def given(self, t: Array) -> tuple[OfS, Array]:
        """The score as a function of S at this k x p value of T, and the term in T alone that it leaves out."""

    @property
    def terms(self) -> int:
        """How many numbers one value holds in memory."""
        return 1

    def resolved(self, typical_t: np.ndarray) -> Self:
        """The score with enough quadrature nodes, if it has any, for such values of T."""
        return self

    def observe(self, s: np.ndarray, t: np.ndarray) -> float | None:
        """The value at one point, if `given` is accurate only where the null puts S."""
        return None


class QuadraticScore(Score):
    """A score that is made of convex quadratics in S, which lets its region be found along rays."""

    @abc.abstractmethod
    def near(self, samples: np.ndarray, fewest_nodes: int = 0) -> list[LocalScore]:
        """One for each row of `samples`, which holds a centre and then other values of T that it must serve."""

    @abc.abstractmethod
    def with_fixed_nodes(self, t: Array) -> Exponents:
        """At one T. Unlike `near` it checks nothing, so a score that has a choice of nodes may be inexact."""

    def as_mixture(self) -> "FiniteMixture":
        """For a score that is the log of a weight's density."""
        raise NotImplementedError

    @property
    def scale(self) -> float:
        """The score over the value of its local form."""
        return 1.0

    @property
    def local_size(self) -> int:
        """The numbers in a local form."""
        return self.terms


class FiniteMixture(QuadraticScore):
    """The log density of a mixture of normal distributions of (S, T)."""

    @abc.abstractmethod
    def factors(self) -> Any:
        """A pytree whose `at(t)` gives `Quadratics`: each component's log density of (S, T), over the null's of S."""

    @abc.abstractmethod
    def of_t_alone(self) -> Self:
        """With the same distribution of T, and S as under the null."""

    @abc.abstractmethod
    def components_of_t(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their means, covariances and log masses."""

    def with_fixed_nodes(self, t: Array) -> Exponents:
        return Exponents(self.factors().at(t), False)

    def as_mixture(self) -> Self:
        return self


class Decider(abc.ABC):
    """A test's decision on draws of S and T."""

    fixed_fields: tuple[str, ...] = ()  # Large ones that neither Sigma nor the null changes, which data sets can share.

    @abc.abstractmethod
    def __call__(self, parameters: Any, s: Array, t: Array, key: Array) -> tuple[Array, Flag]:
        """The rejections, and whether its solver succeeded.

        `parameters` is one member's pytree. `s` has one row per draw; `t` is a single draw if the rule is
        calibrated, and has one per row otherwise.
        """


def as_points(statistic: Statistic) -> PointStatistic:
    assert isinstance(statistic, PointStatistic)
    return statistic
