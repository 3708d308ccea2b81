"""CW, the conditional Wald test of LIML with its robust standard error. It rejects for a large W given T, where

    W = (LIML - beta0)^2 h / V,    h = x'x - kappa omega_22,    V = x'Sigma(LIML) x / x'x,

kappa is the least root of |R'R - kappa omega| = 0 for R = [y x], and Sigma(b) is the covariance of y - x b.

Turn R so that omega is the identity and the first column is the null's residual. The first stage is then c and s times
the two columns, where c is the null's `endogeneity` and s^2 = 1 - c^2. If e is the leading eigenvector of R'R,

    s^2 W = LR (c e_1 + s e_2)^2 / V,    LR = e_1^2 times the gap between the eigenvalues,

with V now for residuals of unit variance, and so one under homoskedasticity. The solvers take this form, which has no
pole where LIML is infinite, and a limit as beta0 grows. Van de Sijpe and Windmeijer (2023) study the test's power.
"""

import jax.numpy as jnp
import numpy as np

from ..._model import coordinates
from ..._model.circle import Circle
from ..._model.setting import Setting
from ..._numerics.dof import AnyDof
from ..._regions.calibration.calibrated import CalibratedRule
from ..._regions.interfaces import OfS, Score
from ..._regions.quartic.rules import QuarticRule, QuarticStatistic
from ..._regions.rules import InvariantRule, Outcome, VectorRule
from ..._runtime.arrays import TINY, Array, namespace, pytree
from ..base import Test
from ..needs import Default, Errors, Needs, Situation
from .likelihood_ratio import LikelihoodRatio
from .lr_distribution import eigenvalue_gaps

NAME = "CW"
PRICE = (
    "CW's set is often shorter, at a price: the test is biased (it rejects some false values less often than the true "
    "one), and its set can be longer at high endogeneity or under strong heteroskedasticity. The test must be chosen "
    "before the sets are seen."
)
_MOST_K_FOR_A_SUMMARY = 500  # Under homoskedasticity. The solver is tested no further.


def _first_stage(omega: np.ndarray, beta0: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """c and s. Unlike sqrt(1 - c^2), this s keeps its digits at a distant null."""
    circle = Circle.of(omega)
    length = np.hypot(beta0 - circle.centre, circle.scale)
    return (circle.centre - beta0) / length, circle.scale / length


def _lr_and_share(c: Array, s: Array, q_s: Array, z: Array, tau: Array) -> tuple[Array, Array, Array, Array]:
    """LR, c e_1 + s e_2, and the two entries of e, from the invariants of the turned columns."""
    xp = namespace(q_s, z, tau)
    lr, rest = eigenvalue_gaps(q_s, z, tau)
    e_1, e_2 = xp.sqrt(lr / (lr + rest + TINY)), xp.where(z < 0, -1, 1) * xp.sqrt(rest / (lr + rest + TINY))
    return lr, c * e_1 + s * e_2, e_1, e_2


@pytree
class _Root(QuarticStatistic):
    """The square root of s^2 W under homoskedasticity, where Q's eigenvalues give e."""

    c: Array
    s: Array
    k: AnyDof

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        lr, share = _lr_and_share(self.c, self.s, q_s, z, tau)[:2]
        return namespace(lr).sqrt(lr) * abs(share)


class _InvariantRule(QuarticRule):
    """Users see W itself."""

    def outcome(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> Outcome:
        found = super().outcome(q_s, z, tau, member)
        return found._replace(statistic=(found.statistic / self.statistic.s[member]) ** 2)

    def critical_value(self, alpha: float, tau: np.ndarray) -> tuple[np.ndarray, ...]:
        return ((super().critical_value(alpha, tau)[0] / self.statistic.s[0]) ** 2,)


def invariant_rule(setting: Setting, name: str) -> InvariantRule:
    c, s = _first_stage(setting.require_omega(name), np.atleast_1d(setting.beta0))
    return _InvariantRule(_Root(c, s, setting.k), len(c))


@pytree
class _Score(Score):
    """s^2 W for any Sigma."""

    from_s: Array  # To the two turned columns of R, stacked: 2k x k.
    from_t: Array
    sigma: Array  # Their covariance.
    first_stage: Array  # (c, s)

    @property
    def terms(self) -> int:
        return 5 * self.from_s.shape[-1]

    def given(self, t: Array) -> tuple[OfS, Array]:
        k = len(t)
        c, sine = self.first_stage
        blocks = jnp.concatenate([self.sigma[:k, :k], self.sigma[:k, k:] + self.sigma[k:, :k], self.sigma[k:, k:]])

        def at(s: Array) -> Array:
            """The draws lie along the last axis, to vectorise."""
            first, second = (self.from_s @ s.T + self.from_t @ t).reshape(2, k, -1)
            lr, share, e_1, e_2 = _lr_and_share(c, sine, *coordinates.invariants(first.T, second.T))
            x = c * first + sine * second
            forms = jnp.sum((blocks @ x).reshape(3, k, -1) * x, axis=1) / (jnp.sum(x * x, axis=0) + TINY)
            variance = e_2 * e_2 * forms[0] - e_1 * e_2 * forms[1] + e_1 * e_1 * forms[2]
            return lr * share**2 / (variance + TINY)

        return at, jnp.zeros((), t.dtype)


class _VectorRule(CalibratedRule):
    score: _Score

    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        found = super().outcome(s, t, seed, draws)
        return found._replace(statistic=found.statistic / self.score.first_stage[1] ** 2)


def _omega(setting: Setting) -> np.ndarray:
    """LIML's, which is that of the residuals where it is known."""
    residual = setting.covariance.residual_omega
    return setting.require_omega(NAME) if residual is None else residual


class ConditionalWald(Test):
    name = NAME
    _needs = Needs(singular=Errors.HOMOSKEDASTIC, invariant=False, wide=Errors.HOMOSKEDASTIC)
    _needs_omega = True
    _knows_only_the_nulls_angle = True

    def _default(self, situation: Situation) -> Default:
        """Wherever a summary shows CLR."""
        is_shown = LikelihoodRatio()._default(situation) and situation.k <= _MOST_K_FOR_A_SUMMARY
        return Default.SLOW if is_shown else Default.NEVER

    def _invariant_rule(self, setting: Setting) -> InvariantRule:
        return invariant_rule(setting, self.name)

    def _vector_rule(self, setting: Setting) -> VectorRule | None:
        if setting.invariant:  # There the test first standardises the instruments, which the score cannot.
            return None
        omega = _omega(setting)
        turn = np.kron(coordinates.invariant_basis(omega, np.array([setting.beta0], float)).T, np.eye(setting.k))
        sigma = turn @ setting.covariance.sigma @ turn.T
        # The inverse of the transform is Sigma times its transpose, since S and T have unit covariance.
        from_s, from_t = np.hsplit(turn @ setting.covariance.sigma @ setting.transform.T, 2)
        return _VectorRule(setting, _Score(from_s, from_t, sigma, np.array(_first_stage(omega, setting.beta0))))

    def _identity(self, setting: Setting) -> object:
        return self.name, setting.covariance.residual_omega
