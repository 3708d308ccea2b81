"""Weighted densities for any Sigma that are finite sums: over points, or over values of beta with a Gaussian mu.

For a fixed direction a, a Gaussian prior on mu, or maximising over mu, gives a log density that is a
quadratic in S once T is known. A weight is a sum of their exponentials.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import small_matrices
from ..._regions.calibration.exponents import Exponents, LocalScore, Quadratics
from ..._regions.interfaces import FiniteMixture, OfS
from ..._runtime.arrays import Array, Numeric, logsumexp, namespace, pytree


class Factors(NamedTuple):
    """Each node's log density of (S, T), over phi(S), is |on_s S + on_t T|^2 / 2 - T'T / 2 + log_mass."""

    on_s: Array
    on_t: Array
    log_mass: Array

    def at(self, t: Array) -> Quadratics:
        xp = namespace(self.on_s, t)
        from_t = self.on_t @ t
        constant = (xp.sum(from_t * from_t, axis=1) - t @ t) / 2 + self.log_mass
        return Quadratics(self.on_s.mT @ self.on_s, xp.sum(self.on_s * from_t[..., None], axis=1), constant)

    def log_density(self, t: np.ndarray, s: np.ndarray | None) -> np.ndarray:
        """At one point, but for a constant; S is zero unless given."""
        return np.sum((self.on_t @ t + (0 if s is None else self.on_s @ s)) ** 2, axis=1) / 2 + self.log_mass

    def exponents(self, t: Array) -> Exponents:
        return Exponents(self.at(t), False)

    def weighted(self, log_weights: Numeric) -> "Factors":
        return self._replace(log_mass=self.log_mass + log_weights)

    def mirrored(self) -> "Factors":
        """With each node's mass shared between S and -S."""
        xp = namespace(self.on_s)
        on_s = xp.concatenate([self.on_s, -self.on_s])
        return Factors(on_s, xp.concatenate([self.on_t, self.on_t]), xp.tile(self.log_mass - math.log(2), 2))

    def near(self, centre: np.ndarray, base: Numeric, peak: bool = False) -> LocalScore:
        drift = np.sum(self.on_t * (self.on_t @ centre)[..., None], axis=1) - centre
        return LocalScore(centre, self.weighted(-base).at(centre), drift, self.on_s, self.on_t, peak)


def integrate_mu(loadings: Array, precision: Array | None, maximise: bool = False) -> Factors:
    """For (S, T) = loadings mu + noise, with mu ~ N(0, I / precision), or else flat or maximised out."""
    xp = namespace(loadings)
    k = loadings.shape[-1]
    information = loadings.mT @ loadings
    if precision is not None:
        information = information + precision[:, None, None] * xp.eye(k, dtype=loadings.dtype)
    whitened, diagonal = small_matrices.whitened(information, loadings.mT)
    log_mass = -xp.sum(xp.log(diagonal), axis=1) * (not maximise)
    return Factors(
        whitened[..., :k], whitened[..., k:], log_mass + (0 if precision is None else k / 2 * xp.log(precision))
    )


def _with_s_times(factor: int, means: Array) -> Array:
    """(S, T) is the second axis."""
    return means * np.repeat([factor, 1], means.shape[1] // 2).astype(means.dtype).reshape(-1, *[1] * (means.ndim - 2))


def _mirrored(means: Array, log_mass: Array) -> tuple[Array, Array]:
    """With each mass shared between its point and the one whose S has the opposite mean."""
    xp = namespace(means)
    return xp.concatenate([means, _with_s_times(-1, means)]), xp.tile(log_mass - math.log(2), 2)


@pytree
class PointMasses(FiniteMixture):
    means: Array  # Of (S, T), one per row.
    log_mass: Array

    @property
    def terms(self) -> int:
        return self.log_mass.shape[-1]

    @property
    def local_size(self) -> int:
        return self.means.size

    def _nodes(self, t: Array) -> tuple[Quadratics, Array]:
        of_s, of_t = self.means[:, : len(t)], self.means[:, len(t) :]
        evidence = self.log_mass - ((t - of_t) ** 2).sum(axis=1) / 2
        base = logsumexp(evidence)
        return Quadratics(None, of_s, evidence - base - (of_s**2).sum(axis=1) / 2), base

    def given(self, t: Array) -> tuple[OfS, Array]:
        nodes, base = self._nodes(t[:, 0])
        return Exponents(nodes, False), base

    def exponents(self, t: Array) -> Exponents:
        return Exponents(self._nodes(t)[0], False)

    def factors(self) -> "PointMasses":
        return self

    def at(self, t: Array) -> Quadratics:
        nodes, base = self._nodes(t)
        return nodes._replace(constant=nodes.constant + base)

    def of_t_alone(self) -> "PointMasses":
        return PointMasses(_with_s_times(0, self.means), self.log_mass)

    def components_of_t(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        means = np.hsplit(np.asarray(self.means), 2)[1]
        return means, np.tile(np.eye(means.shape[1]), (len(means), 1, 1)), np.asarray(self.log_mass)

    def mirrored(self) -> "PointMasses":
        return PointMasses(*_mirrored(self.means, self.log_mass))

    def near(self, samples: np.ndarray, fewest_nodes: int = 0) -> list[LocalScore]:
        return [LocalScore(t, self._nodes(t)[0], self.means[:, len(t) :] - t, None, None, False) for t in samples[:, 0]]


@pytree
class GaussianMixture(FiniteMixture):
    loadings: Array  # Of a standard normal mu, one per value of beta.
    log_mass: Array

    @property
    def terms(self) -> int:
        return self.log_mass.shape[-1]

    @property
    def local_size(self) -> int:
        return self.loadings.size

    def mirrored(self) -> "GaussianMixture":
        return GaussianMixture(*_mirrored(self.loadings, self.log_mass))

    def of_t_alone(self) -> "GaussianMixture":
        return GaussianMixture(_with_s_times(0, self.loadings), self.log_mass)

    def components_of_t(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        on_t = np.split(np.asarray(self.loadings), 2, axis=1)[1]
        return np.zeros(on_t.shape[:2]), np.eye(on_t.shape[1]) + on_t @ on_t.mT, np.asarray(self.log_mass)

    def factors(self) -> Factors:
        return integrate_mu(self.loadings, namespace(self.loadings).ones_like(self.log_mass)).weighted(self.log_mass)

    def given(self, t: Array) -> tuple[OfS, Array]:
        nodes = self.factors().at(t[:, 0])
        base = logsumexp(nodes.constant)
        return Exponents(nodes._replace(constant=nodes.constant - base), False), base

    def near(self, samples: np.ndarray, fewest_nodes: int = 0) -> list[LocalScore]:
        factors = self.factors()
        return [factors.near(t[0], logsumexp(factors.at(t[0]).constant)) for t in samples]
