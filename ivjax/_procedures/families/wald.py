"""The conventional Wald test of 2SLS, whose size is wrong with weak instruments, and tF, which mends it at k = 1."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special

from ..._model import strength
from ..._model.densities import log_density_tau
from ..._model.setting import Setting
from ..._numerics import lobatto, quadrature
from ..._numerics.dof import AnyDof
from ..._regions.interfaces import Decider, Statistic
from ..._regions.rules import Cutoffs, InvariantRule, Outcome, VectorRule, constant_cutoffs
from ..._runtime.arrays import Array, Flag, namespace, pytree, take
from ..base import Limit, Test
from ..estimators import two_stage
from ..needs import Needs
from . import tf_curve

_TABLE = 4097  # Knots of tF's critical value, between which simulation interpolates.
_PANEL_TOLERANCE = 1e-7  # Of each panel's integral, a tenth of what quadrature promises for the power.
_SPLIT = 3  # The parts into which a panel that misses it is cut.
_MAX_DEPTH = 24  # A panel is then 1e-11 of its first width, so even a jump inside it is negligible.


@pytree
class _Statistic(Statistic):
    """In units of the errors, the first stage is c S + sqrt(1 - c^2) T, where c is the `endogeneity`."""

    endogeneity: Array
    k: AnyDof

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        xp = namespace(q_s, z, tau, self.endogeneity)
        c = self.endogeneity
        s = xp.sqrt(1 - c * c)
        across = xp.maximum(q_s - z * z, 0) * (self.k > 1)
        length = (c * z + s * tau) ** 2 + c * c * across + 1e-30
        estimate = (z * (c * z + s * tau) + c * across) / length
        return estimate**2 * length / ((estimate - c) ** 2 + s * s + 1e-30)


def _rejection(k: int, critical: float, c: float, m: float, t: float, f: np.ndarray, level: int) -> np.ndarray:
    """The power given the first stage's length f.

    Given its angle to its mean too, S's part w along it is normal, and the test rejects where a quadratic in w is
    positive: between the roots if f^2 is below the critical value, and outside them otherwise.
    """
    s = np.sqrt(1 - c * c)
    f = f[..., None]
    mean, shift = c * m + s * t, s * m - c * t
    mean, shift = abs(mean), shift * (-1 if mean < 0 else 1)
    cosine = np.array([-1.0, 1.0])
    log_weight = np.zeros(2)
    if k > 1:
        end = np.pi if mean < 14 + np.sqrt(k) else np.arcsin((np.sqrt(k) + 6.5) / (mean - 6.5))
        pieces = int(2 + 0.15 * end * np.hypot(np.hypot(mean, np.sqrt(k)), shift * min(end, 1)))
        angle, weight = quadrature.panels(np.linspace(0, end, pieces + 1), 16 + 3 * level)
        cosine = np.cos(angle)
        log_weight = np.log(weight) + (k - 2) * np.log(np.sin(angle))
    log_weight = log_weight + mean * f * cosine
    weight = np.exp(log_weight - log_weight.max(axis=-1, keepdims=True))

    spread = abs(c) * critical + np.sqrt(critical * np.maximum(f * f - critical * s * s, 0)) + 1e-300
    side = -1 if c < 0 else 1
    excess = np.where(f * f == critical, 1e-100, f * f - critical)
    near, far = (
        (root - abs(c) * f) / s - side * shift * cosine for root in (critical * f / spread, -spread * f / excess)
    )
    chance = (scipy.special.ndtr(far) - scipy.special.ndtr(near) + (excess > 0)) * (f * f > critical * s * s)
    return np.sum(weight * chance, axis=-1) / weight.sum(axis=-1)


def _power(k: int, critical: float, c: float, m: float, t: float, level: int) -> float:
    """The integral over the first stage's length f of its density times `_rejection`.

    The integrand has kinks and steep steps, so the quadrature is adaptive: Gauss-Lobatto panels are cut until each
    one's error estimate is below `_PANEL_TOLERANCE`. Each `level` halves that, and starts from more panels.
    """
    mean = abs(c * m + np.sqrt(1 - c * c) * t)

    def examine(state: lobatto.Refinement) -> lobatto.Verdict:
        f = state.panels.nodes
        density = np.exp(log_density_tau(k, np.array(mean), f))
        part, error = state.panels.integral(density * _rejection(k, critical, c, m, t, f, level))
        return lobatto.Verdict(_SPLIT * (error > _PANEL_TOLERANCE / 2**level), part)

    low, high = strength.window(k, np.array([mean]))
    whole = lobatto.Panels(np.zeros(1, int), np.clip(np.sqrt(critical * (1 - c * c)), low, high - 1e-9), high)
    return lobatto.refine(examine, whole.cut(np.array([10 + 3 * level])), _MAX_DEPTH).item()


class _InvariantWald(InvariantRule):
    statistic: _Statistic

    def cutoffs(self, alpha: float, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        return constant_cutoffs(scipy.special.chdtri(1, alpha), tau)

    def value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return np.asarray(take(self.statistic, member)(q_s, z, tau))

    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return scipy.special.chdtrc(1, self.value(q_s, z, tau, member))

    def exact_power(self, alpha: float, m: np.ndarray, t: np.ndarray, level: int) -> np.ndarray:
        critical = scipy.special.chdtri(1, alpha)
        c = np.broadcast_to(self.statistic.endogeneity, m.shape)
        return np.array([_power(self.k, critical, *cell, level) for cell in zip(c, m, t, strict=True)])


@pytree
class _Ratios:
    to_moments: Array  # From S and T to R b0 and the first stage, each in the units of its errors.

    def __call__(self, s: Array, t: Array) -> tuple[Array, Array]:
        """|t| for 2SLS, and the root of the effective F."""
        xp = namespace(s, t)
        moments, first_stage = xp.split(xp.concatenate([s, t[..., 0]], axis=-1) @ self.to_moments.T, 2, axis=-1)
        estimate, error = two_stage(moments, first_stage, self.to_moments)
        return xp.abs(estimate) / error, xp.sqrt(xp.mean(first_stage**2, axis=-1) + 1e-30)


@pytree
class Threshold:
    """Whether |t| exceeds its critical value, which for tF depends on the first stage's t ratio f."""

    edge: Array
    reciprocals: Array  # Of the critical value, at even steps of sqrt(1 - (edge / f)^2).

    @classmethod
    def of(cls, alpha: float, adjusted: bool) -> "Threshold":
        edge = -scipy.special.ndtri(alpha / 2)
        if not adjusted:
            return cls(edge, np.full(2, 1 / edge))
        return cls(edge, tf_curve.curve(alpha).reciprocal(np.sqrt(1 - np.linspace(0, 1, _TABLE) ** 2)))

    def __call__(self, ratio: Array, f: Array) -> Array:
        place = jnp.sqrt(jnp.maximum(1 - (self.edge / f) ** 2, 0)) * (len(self.reciprocals) - 1)
        index = jnp.minimum(place.astype(jnp.int32), len(self.reciprocals) - 2)
        low, high = jnp.asarray(self.reciprocals)[index], jnp.asarray(self.reciprocals)[index + 1]
        return ratio * (low + (place - index) * (high - low)) > 1


@pytree
class _Decider(Decider):
    ratios: _Ratios
    exceeds: Threshold

    def __call__(self, _: None, s: Array, t: Array, key: Array) -> tuple[Array, Flag]:
        return self.exceeds(*self.ratios(s, t)), True


@dataclasses.dataclass(frozen=True, eq=False)
class _VectorWald(VectorRule):
    setting: Setting
    adjusted: bool

    @property
    def _ratios(self) -> _Ratios:
        k = self.setting.k
        to_moments = np.kron([[1, -float(self.setting.beta0)], [0, 1]], np.eye(k))
        to_moments = to_moments @ self.setting.covariance.sigma @ self.setting.transform.T
        to_moments /= np.repeat(np.linalg.norm(to_moments.reshape(2, -1), axis=1) / k**0.5, k)[:, None]
        return _Ratios(to_moments)

    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Decider, Any]:
        return _Decider(self._ratios, Threshold.of(alpha, self.adjusted)), None

    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        ratio, f = self._ratios(s, t)
        p = tf_curve.p_values(float(f), np.ravel(ratio))[0] if self.adjusted else scipy.special.chdtrc(1, ratio**2)
        return Outcome(ratio**2, p)


class Wald(Test):
    name = "Wald"
    _needs_omega = True
    _needs = Needs(invariant=False)

    def _limit(self, setting: Setting) -> Limit:
        return Limit.REJECTS

    def _invariant_rule(self, setting: Setting) -> InvariantRule | None:
        endogeneity = setting.endogeneity(self.name)
        # Under another Kronecker product, the estimator that is a function of Q is GMM and not 2SLS.
        if not np.allclose(setting.covariance.unitless_factors[1], np.eye(setting.k), atol=1e-8):
            return None
        return _InvariantWald(_Statistic(endogeneity, setting.k), len(endogeneity))

    def _vector_rule(self, setting: Setting) -> VectorRule:
        return _VectorWald(setting, False)


class AdjustedT(Test):
    name = "tF"
    _needs = Needs(most_k=1, invariant=False)

    def _vector_rule(self, setting: Setting) -> VectorRule:
        setting.require_omega(self.name)
        return _VectorWald(setting, True)
