"""Moreira's (2003) conditional likelihood ratio test, and its forms for HAC errors and several regressors."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ..._model import coordinates
from ..._model.setting import Setting
from ..._numerics import quadrature
from ..._numerics.dof import AnyDof, Dof
from ..._numerics.small_matrices import singular
from ..._regions.calibration.calibrated import CalibratedRule
from ..._regions.convex.angles import Angles
from ..._regions.interfaces import Decider, Statistic
from ..._regions.rules import Cutoffs, InvariantRule, Outcome, VectorRule
from ..._runtime import devices
from ..._runtime.arrays import Array, Numeric, matrix_power, namespace, pytree
from ..base import Test
from ..moments import MomentTest, squared_length
from ..needs import Default, Errors, Needs, Situation
from ..weighting import gaussian_scores
from . import lr_distribution, score
from .lr_distribution import eigenvalue_gaps

_MOST_K_FOR_A_SUMMARY = 10  # Beyond it, robust CLR's simulated set takes more than a few seconds.


@pytree
class LrStatistic(Statistic):
    k: AnyDof

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        return eigenvalue_gaps(q_s, z, tau)[0]

    def tail(self, row: tuple[Array, Array]) -> Array:
        return lr_distribution.single_tail(self.k, *row)


def _critical_value(shared: tuple, q_t: Array) -> tuple[Array, Array]:
    statistic, alpha, q_t_slope, ends = shared
    return lr_distribution.critical_value(statistic.k, alpha, q_t, q_t_slope, ends)


def critical_values(k: int, alpha: float, q_t: np.ndarray, q_t_slope: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    shared = (LrStatistic(k), alpha, q_t_slope, tuple(scipy.special.chdtri([1, k], alpha)))
    width = 1 if len(q_t) == 1 else 64
    return devices.map_rows(_critical_value, shared, q_t, batch=width, width=width)


def p_values(k: int, lr: Array, q_t: Array) -> np.ndarray:
    return devices.map_rows(LrStatistic.tail, LrStatistic(k), (lr, q_t), batch=2048 if len(lr) > 512 else 32, width=32)


class ClrRule(InvariantRule):
    symmetric = True

    def cutoffs(self, alpha: float, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        critical, density = critical_values(self.k, alpha, tau * tau)
        return Cutoffs(critical, np.zeros_like(tau), density)

    def value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return np.asarray(self.statistic(q_s, z, tau))

    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return p_values(self.k, self.statistic(q_s, z, tau), tau * tau)

    def radii(self, alpha: float, tau: np.ndarray, member: np.ndarray, angles: Angles, cap: float) -> np.ndarray:
        lr = self.cutoffs(alpha, tau, member).upper[:, None]
        q_t = tau[:, None] ** 2
        return np.sqrt(lr * (lr + q_t) / (lr + q_t * angles.cosines**2))


def _quasi_lr(maps: tuple[Array, Array | None], s: Array, t: Array) -> tuple[Array, Array]:
    """Equation (2.7) of Moreira and Moreira (2015), and its measure of strength: T'T, after any map of T."""
    xp = namespace(s, t)
    direction_map, strength_map = maps
    q_t = xp.sum((t if strength_map is None else strength_map @ t) ** 2, axis=(-2, -1))
    return eigenvalue_gaps(xp.sum(s * s, axis=-1), xp.sqrt(score.projection(direction_map, s, t)), xp.sqrt(q_t))[0], q_t


def _kronecker_omega(sigma: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The omega for which omega (x) Sigma(b) is nearest to Sigma, for each `root` = Sigma(b)^(-1/2)."""
    k = root.shape[-1]
    columns = len(sigma) // k
    return namespace(sigma).einsum("iajb,...ab->...ij", sigma.reshape(columns, k, columns, k), root.mT @ root) / k


def _kronecker_strength_map(setting: Setting) -> np.ndarray:
    """The map from T to the D of `MomentTest`."""
    covariance = setting.covariance
    a0 = np.array([float(setting.beta0), 1.0]) / covariance.units
    a0 /= np.linalg.norm(a0)
    b0 = np.array([a0[1], -a0[0]])
    blocks = covariance.unitless.reshape(2, setting.k, 2, setting.k)
    root = matrix_power(np.einsum("i,iajb,j->ab", b0, blocks, b0), -0.5)
    omega = _kronecker_omega(covariance.unitless, root)
    to_t = coordinates.loading(setting.transform, a0 * covariance.units)[setting.k :]
    return root @ np.linalg.inv(to_t) * np.sqrt(a0 @ np.linalg.solve(omega, a0))


@pytree
class _QuasiDecider(Decider):
    maps: tuple[Array, Array | None]
    alpha: Numeric

    def __call__(self, _: None, s: Array, t: Array, key: Array) -> tuple[Array, Array]:
        p = jax.vmap(LrStatistic(s.shape[-1]).tail)(_quasi_lr(self.maps, s, t))
        return p < self.alpha, ~jnp.isnan(p).any()


@dataclasses.dataclass(frozen=True, eq=False)
class _QuasiRule(VectorRule):
    setting: Setting
    kronecker: bool = False

    @functools.cached_property
    def _maps(self) -> tuple[np.ndarray, np.ndarray | None]:
        return self.setting.score_map, _kronecker_strength_map(self.setting) if self.kronecker else None

    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Decider, Any]:
        return _QuasiDecider(self._maps, alpha), None

    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        lr, q_t = _quasi_lr(self._maps, s[None], t[None])
        return Outcome(lr[0], p_values(self.setting.k, lr, q_t)[0])


def _joint_lr(s: Array, t: Array) -> tuple[Array, Array]:
    """LR and the ascending eigenvalues of T'T. Singular values keep the digits that Q would lose."""
    xp = namespace(s, t)
    k, p = t.shape[-2:]
    smallest = singular(xp.concatenate([s[..., None], t], axis=-1))[0][..., 0] if k > p else 0
    return xp.maximum(xp.sum(s * s, axis=-1) - smallest, 0), singular(t)[0]


@functools.cache
def _direction_shares(p: int, count: int, seed: int) -> np.ndarray:
    """Squared coordinates of directions that fill the sphere evenly."""
    if p == 2:
        first = np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 2
        return np.stack([first, 1 - first], axis=1)
    squares = quadrature.sobol_normals(count, p, seed) ** 2
    return squares / squares.sum(axis=1, keepdims=True)


@pytree
class _JointDecider(Decider):
    alpha: Numeric

    def __call__(self, _: None, s: Array, t: Array, key: Array) -> tuple[Array, Array]:
        k, p = t.shape[-2:]
        shares = jnp.asarray(_direction_shares(2, 12, 0), s.dtype)
        if p > 2:
            # Fresh orthonormal frames: exact in the second moments, and their small error averages out.
            frames = jnp.linalg.qr(jax.random.normal(key, (-(-36 // p), p, p), s.dtype))[0]
            shares = frames.reshape(-1, p) ** 2
        nodes = lr_distribution.node_count(k) // 2 - 4
        tails = jax.vmap(lambda lr, d: lr_distribution.tail(k, lr, d, shares, nodes))(*_joint_lr(s, t))
        return tails < self.alpha, ~jnp.isnan(tails).any()


def _joint_tail(shared: tuple, shares: Array) -> Array:
    surplus, lr, eigenvalues = shared
    k = surplus + len(eigenvalues)
    return lr_distribution.tail(k, lr, eigenvalues, shares, lr_distribution.node_count(k))


class _JointRule(VectorRule):
    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Decider, Any]:
        return _JointDecider(alpha), None

    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        k, p = t.shape
        lr, eigenvalues = _joint_lr(s, t)
        repeats = 1 if p == 2 else 8
        shares = np.stack([_direction_shares(p, 128 if p == 2 else 1024, seed + j) for j in range(repeats)])
        tails = devices.map_rows(_joint_tail, (Dof(k - p), lr, eigenvalues), shares, batch=1)
        return Outcome(lr, tails.mean(), tails.std(ddof=1) / np.sqrt(repeats) if p > 2 else 0.0)


class _ClrWhereInvariant(Test):
    def _invariant_rule(self, setting: Setting) -> InvariantRule:
        return ClrRule(LrStatistic(setting.k))


class LikelihoodRatio(_ClrWhereInvariant):
    name = _closed_form = "CLR"
    _needs = Needs(several_regressors=Errors.HOMOSKEDASTIC, singular=Errors.HOMOSKEDASTIC, invariant=False)

    def _default(self, situation: Situation) -> Default:
        if situation.invariant:
            return Default.ALWAYS
        return Default.SLOW if situation.k <= _MOST_K_FOR_A_SUMMARY else Default.NEVER

    def _vector_rule(self, setting: Setting) -> VectorRule:
        if setting.p > 1:
            return _JointRule()
        if setting.k == 1:
            return _QuasiRule(setting)
        return CalibratedRule(setting, gaussian_scores.LR(setting))

    def _recipe(self, setting: Setting) -> gaussian_scores.Recipe:
        return gaussian_scores.LR


class QuasiLikelihoodRatio(MomentTest, _ClrWhereInvariant):
    """Kleibergen's adaptation of CLR's formula to HAC errors. Where Q is sufficient, it is CLR."""

    name = "CQLR"
    _closed_form = "CLR"
    _needs = Needs(singular=Errors.HOMOSKEDASTIC, invariant=False)

    def _default(self, situation: Situation) -> Default:
        return Default.NEVER if situation.invariant else Default.ALWAYS

    def _standardised(
        self, r: np.ndarray, sigma: np.ndarray, omega: np.ndarray, beta0: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """D is given the length of T. Q_S + Q_T is the same at every null value, so T itself is not needed."""
        s, d = super()._standardised(r, sigma, omega, beta0)
        xp = namespace(s)
        q_t = xp.maximum(squared_length(r, sigma) - xp.sum(s * s, axis=1), 0)
        return s, d * (xp.sqrt(q_t) / xp.maximum(xp.linalg.norm(d, axis=(1, 2)), 1e-300))[:, None, None]

    def _vector_rule(self, setting: Setting) -> VectorRule:
        return _QuasiRule(setting)


class KroneckerQuasiLikelihoodRatio(MomentTest, _ClrWhereInvariant):
    """CQLR with the measure of strength of Andrews and Guggenberger (2019), which no change of instruments alters."""

    name = "CQLR-kron"

    def _default(self, situation: Situation) -> Default:
        """It stands in where neither CLR nor CQLR exists."""
        return Default.ALWAYS if situation.p > 1 and not situation.invariant else Default.NEVER

    def _omega(self, sigma: np.ndarray, root: np.ndarray, omega: np.ndarray) -> np.ndarray:
        return _kronecker_omega(sigma, root)

    def _vector_rule(self, setting: Setting) -> VectorRule:
        return _JointRule() if setting.p > 1 else _QuasiRule(setting, kronecker=True)
