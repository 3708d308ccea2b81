"""Conditional t and Wald tests from the 2SLS, LIML and Fuller estimators (Mills), and the one-sided CLR test.

In units of the error standard deviations, the first stage is c S + sqrt(1 - c^2) T, where c is the
`endogeneity` of the setting. Each statistic here follows from that and the eigenvalues of Q.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._model.setting import Setting
from ..._numerics.dof import AnyDof
from ..._regions.any_shape.lines import Lines
from ..._regions.any_shape.p_values import PValues
from ..._regions.any_shape.rules import AnyShapeRule, TwoTailedRule
from ..._regions.any_shape.shape import ConfocalStatistic, Shape
from ..._regions.convex.rules import invert_levels
from ..._regions.interfaces import Statistic
from ..._regions.rules import Cutoffs, InvariantRule, Outcome
from ..._runtime.arrays import Array, Numeric, namespace, pytree, take
from ..base import Limit, Test
from . import conditional_wald
from .likelihood_ratio import ClrRule, LrStatistic
from .lr_distribution import eigenvalue_gaps

ESTIMATORS = ("2SLS", "LIML", "Fuller")
_TINY = 1e-30  # Keeps a zero out of a denominator, in float32 too.
_LEAST_LEAD = 1e-6  # Puts a point clearly on the near side of a jump, beyond the tolerance of a crossing.
_MOST_LEAD = 0.05  # The survey's own points lie about this near a spike.

# The least ratio of T's part in the first stage, sqrt(1 - c^2) tau, to c. The unbiasedness equation is of the order
# of its cube, 3e-8, which leaves the solver eight digits. Without the estimated sigma_u, the test is then within
# about its square, 1e-5, of its limit.
_LEAST_T_PART = 0.003
# tau is raised to meet that ratio, but no further than this. Beyond it the cause is c near one, so c is lowered.
_MOST_RAISED_TAU = 0.03

_USUAL_LEVELS = (0.01, 0.05, 0.1)
_INVERTED_LEVELS = 1e-8, 0.999  # Beyond these, one tail or the middle is too thin for critical values to be found.
_LEVEL_TOLERANCE = 1e-5  # Relative, for a p-value found by inverting the level.
_AGREEMENT = 1e-3  # Relative. Two roots of the unbiasedness equation differ by far more, and two solvers by far less.


def _liml_parts(endogeneity: Array, q_s: Array, z: Array, tau: Array) -> tuple[Array, Array]:
    """sqrt(LR) and a signed first stage, whose ratio is LIML less beta0 in standard units."""
    xp = namespace(q_s, z, tau)
    lr, q_t_gap = eigenvalue_gaps(q_s, z, tau)
    return xp.sqrt(lr), endogeneity * xp.sqrt(lr) + xp.where(z < 0, -1, 1) * xp.sqrt((1 - endogeneity**2) * q_t_gap)


@pytree
class _TStatistic(ConfocalStatistic):
    """The t statistic of a k-class estimator, or its square.

    The options are data, one for each member, so that all the t and Wald tests share their compiled programs.
    """

    endogeneity: Array
    is_2sls: Array
    is_fuller: Array
    estimate_sigma: Array
    squared: Array
    k: AnyDof

    def _t_ratio(self, root_lr: Array, first_stage: Array, smallest_eigenvalue: Array) -> Array:
        """From `_liml_parts` and Q's smallest eigenvalue, LIML's kappa. Fuller's is one less, and 2SLS's is zero."""
        xp = namespace(root_lr)
        endogeneity = self.endogeneity
        below_liml = xp.where(self.is_2sls, smallest_eigenvalue, self.is_fuller)
        numerator = root_lr * first_stage + below_liml * endogeneity
        precision = first_stage**2 + below_liml + _TINY
        # The estimate less beta0 is numerator / precision. This is the residuals' variance there, over the null's.
        variance = (numerator / precision - endogeneity) ** 2 + (1 - endogeneity**2) + _TINY
        return numerator / xp.sqrt(precision * xp.where(self.estimate_sigma, variance, 1))

    def signed(self, q_s: Array, z: Array, tau: Array) -> Array:
        root_lr, first_stage = _liml_parts(self.endogeneity, q_s, z, tau)
        return self._t_ratio(root_lr, first_stage, namespace(q_s).maximum(q_s - root_lr**2, 0) * (self.k > 1))

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        t = self.signed(q_s, z, tau)
        return namespace(t).where(self.squared, t * t, t)

    def _t_part(self, lines: Lines) -> Array:
        """T's part in the first stage of `_liml_parts`, which is constant along a line."""
        return jnp.sqrt(1 - self.endogeneity**2) * lines.tau * lines.cosine

    def along(self, lines: Lines, a: Array) -> Array:
        """Always signed: the square would hide the thin strip that is accepted where t changes sign abruptly."""
        return self._t_ratio(a, self.endogeneity * a + self._t_part(lines), (lines.tau * lines.sine) ** 2)

    def spike(self, lines: Lines) -> Array:
        """Just before the first stage vanishes, where LIML is infinite and t changes sign.

        Near the axis, 2SLS's t has its extreme before that place by about the cube root of the place times Q's
        smallest eigenvalue. Further out the extreme is broad, and needs no help to be found.

        With an estimated sigma_u, 2SLS's t has a far narrower extreme just after that place, where the estimate
        passes the value at which the residuals' variance is least.
        """
        vanishes = -self._t_part(lines) / jnp.where(self.endogeneity == 0, _TINY, self.endogeneity)
        smallest_eigenvalue = (lines.tau * lines.sine) ** 2
        distance = jnp.abs(vanishes)
        lead = jnp.cbrt(distance * smallest_eigenvalue) * self.is_2sls + _LEAST_LEAD
        lag = smallest_eigenvalue * (1 - self.endogeneity**2) / (self.endogeneity**2 * distance + _TINY)
        shift = jnp.where(self.is_2sls * self.estimate_sigma * (lines.sine > 0), lag, -lead)
        most = jnp.minimum(_MOST_LEAD, distance / 2)
        return vanishes + jnp.clip(shift, -most, most)


class _KClassRule(AnyShapeRule):
    """Observed values are computed on the host, where they need no program."""

    statistic: _TStatistic

    def value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return np.asarray(take(self.statistic, member)(q_s, z, tau))

    def _observed(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return np.asarray(take(self.statistic, member).signed(q_s, z, tau))


class _WaldRule(_KClassRule):
    def shape(self) -> Shape:
        return Shape(self.statistic, "absolute")

    def cutoffs(self, alpha: Numeric, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        of_t = super().cutoffs(alpha, tau, member)
        return of_t._replace(upper=of_t.upper**2, sensitivity=of_t.sensitivity / (2 * of_t.upper))


class _JustIdentifiedTRule(_KClassRule):
    """With one instrument 2SLS is LIML, so t is +-z and equal tails are unbiased. The test is AR."""

    form = "interval"

    def shape(self) -> Shape:
        return Shape(self.statistic, "absolute")

    def critical_value(self, alpha: float, tau: np.ndarray) -> tuple[np.ndarray, ...]:
        """As in Mills's table, a critical value that the statistic cannot reach is given as the end of its range."""
        lower, upper = super().critical_value(alpha, tau)
        endogeneity = self.statistic.endogeneity[0]
        end = np.sqrt(1 - endogeneity**2) * tau / (abs(endogeneity) + _TINY)
        return (np.maximum(lower, -end), upper) if endogeneity > 0 else (lower, np.minimum(upper, end))


class _TRule(_KClassRule, TwoTailedRule):
    """As T's part in the first stage vanishes, the unbiasedness equation goes flat, like the cube of that part.

    That happens as Q_T goes to zero or beta0 to infinity. The test has a limit there, and a floor on T's part
    reaches it before rounding error does.
    """

    def _held_at_floor(self, tau: np.ndarray, member: np.ndarray) -> tuple["_TRule", np.ndarray]:
        """The rule, with one member for each row, and the tau at which T's part is no less than its floor."""
        statistic = take(self.statistic, member)
        needed = _LEAST_T_PART * np.abs(statistic.endogeneity) / np.sqrt(1 - statistic.endogeneity**2)
        tau = np.maximum(tau, np.minimum(needed, _MOST_RAISED_TAU))
        limit = tau / np.hypot(tau, _LEAST_T_PART)
        held = dataclasses.replace(statistic, endogeneity=np.clip(statistic.endogeneity, -limit, limit))
        return _TRule(held, len(tau)), tau

    def cutoffs(self, alpha: Numeric, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        held, tau = self._held_at_floor(tau, member)
        return TwoTailedRule.cutoffs(held, alpha, tau, np.arange(len(tau)))

    def solved_p_values(
        self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray, level: float | None = None
    ) -> PValues:
        held, tau = self._held_at_floor(tau, member)
        return TwoTailedRule.solved_p_values(held, q_s, z, tau, np.arange(len(tau)), level)


class _Room(NamedTuple):
    """Where t lies beside its nearer critical value."""

    inside: np.ndarray  # By how much; negative where the test rejects.
    as_size: np.ndarray  # About the null probability between the two.
    size_error: np.ndarray


class _EstimatedSigmaTRule(_TRule):
    """With an estimated sigma_u and a correlation near one, larger values of t need not go with larger z.

    The unbiasedness equation can then have several roots, or none, and a p-value's equation may pick another than
    the critical values do. So the critical values define the test. Sets come from them directly. A p-value is
    checked against them, and where it fails it is found as the level at which the decision changes.
    """

    def cutoffs(self, alpha: Numeric, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        # This statistic moves in proportion to T's part. So its equation is not so flat, and critical values from the
        # floor would not suit the statistic below it.
        return TwoTailedRule.cutoffs(self, alpha, tau, member)

    def _room(self, alpha: Numeric, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> _Room:
        rows = np.arange(len(tau))
        held, tau = self._held_at_floor(tau, member)
        found = TwoTailedRule.cutoffs(held, alpha, tau, rows)
        t = held.value(q_s, z, tau, rows)
        inside = np.minimum(found.upper - t, t - found.second)
        density = np.where(found.upper - t < t - found.second, found.sensitivity, found.second_sensitivity)
        # An empty tail has no density at its critical value, which must not make a distant t seem near it.
        least_density = alpha / (1 + np.abs(t)) / 100
        return _Room(inside, np.abs(inside) * np.maximum(density, least_density), np.asarray(found.size_error))

    def margin(self, alpha: Numeric, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        room = self._room(alpha, q_s, z, tau, member)
        # Far inside the tolerance the sign is noise. An exact zero tells a search for the change of sign to stop.
        return np.where(room.as_size < _LEVEL_TOLERANCE * alpha / 10, 0.0, np.arcsinh(room.inside))

    def _agrees_with_critical_values(self, p: np.ndarray, data: tuple[np.ndarray, ...]) -> np.ndarray:
        """Whether t is a critical value at the level p, and p gives the right decision at the usual levels."""
        levels = np.stack(np.broadcast_arrays(np.clip(p, *_INVERTED_LEVELS), *_USUAL_LEVELS))
        flat = self._room(levels.ravel(), *(np.tile(part, len(levels)) for part in data))
        room = _Room(*np.reshape(flat, (-1, *levels.shape)))
        on_boundary = room.as_size <= _AGREEMENT * levels + room.size_error
        same_decision = (room.inside < 0) == (p < levels)
        return np.where(np.abs(p - levels) <= _AGREEMENT * levels, on_boundary, same_decision).all(axis=0)

    def solved_p_values(
        self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray, level: float | None = None
    ) -> PValues:
        found = super().solved_p_values(q_s, z, tau, member)
        data = (q_s, z, tau, member)
        if len(rows := np.flatnonzero(~self._agrees_with_critical_values(found.value, data))):
            lowest, highest = _INVERTED_LEVELS

            def margin(alpha: Numeric, among: np.ndarray) -> np.ndarray:
                return self.margin(alpha, *take(data, rows[among]))

            p = found.value[rows] = invert_levels(margin, len(rows), lowest, highest, _LEVEL_TOLERANCE)
            error = self._room(np.minimum(p, highest), *take(data, rows)).size_error + _LEVEL_TOLERANCE * p
            found.error[rows] = np.select([p == lowest, p == 1], [lowest, 1 - highest], error)
        return found


@dataclasses.dataclass(frozen=True, eq=False)
class _LimlRule(ClrRule):
    """Without the estimated sigma_u, LIML's t statistic is +-sqrt(LR), so its t and Wald tests are CLR."""

    reported: _TStatistic = dataclasses.field(kw_only=True)

    def critical_value(self, alpha: float, tau: np.ndarray) -> tuple[np.ndarray, ...]:
        (critical,) = super().critical_value(alpha, tau)
        return (critical,) if self.reported.squared.any() else (-np.sqrt(critical), np.sqrt(critical))

    def outcome(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> Outcome:
        return Outcome(take(self.reported, member)(q_s, z, tau), self.p_value(q_s, z, tau, member))


class KClass(Test):
    def __init__(self, kind: str, estimator: str, estimate_sigma: bool) -> None:
        self.name = f"{kind}-{estimator}" + "-sigma" * estimate_sigma
        self._estimator = estimator
        self._estimate_sigma = estimate_sigma
        self._squared = kind == "Wald"

    @property
    def _needs_omega(self) -> bool:  # type: ignore[override]
        """Without the estimated sigma_u, LIML's test is CLR."""
        return self._estimate_sigma or self._estimator != "LIML"

    @property
    def _knows_only_the_nulls_angle(self) -> bool:  # type: ignore[override]
        """They all do, but this one is CW where Q is sufficient, and shares its way to the length of a set."""
        return self._squared and self._estimate_sigma and self._estimator == "LIML"

    def _limit(self, setting: Setting) -> Limit:
        """See `_TRule` and `_EstimatedSigmaTRule` for what happens to their equations."""
        if self._estimate_sigma:
            return Limit.EXTRAPOLATED if self._squared else Limit.NONE
        return Limit.REGULAR if self._squared or self._estimator == "LIML" else Limit.EXTRAPOLATED

    def _invariant_rule(self, setting: Setting) -> InvariantRule:
        if self._knows_only_the_nulls_angle:
            return conditional_wald.invariant_rule(setting, self.name)
        endogeneity = setting.endogeneity(self.name)
        members = len(endogeneity)
        statistic = _TStatistic(
            endogeneity,
            is_2sls=np.full(members, self._estimator == "2SLS"),
            is_fuller=np.full(members, self._estimator == "Fuller"),
            estimate_sigma=np.full(members, self._estimate_sigma),
            squared=np.full(members, self._squared),
            k=setting.k,
        )
        if self._estimator == "LIML" and not self._estimate_sigma:
            return _LimlRule(LrStatistic(setting.k), members, reported=statistic)
        if self._squared:
            return _WaldRule(statistic, members)
        if setting.k == 1 and self._estimator == "2SLS" and not self._estimate_sigma:
            return _JustIdentifiedTRule(statistic, members)
        return (_EstimatedSigmaTRule if self._estimate_sigma else _TRule)(statistic, members)


@pytree
class _OneSidedLR(Statistic):
    """Equation (3.7) of Andrews, Moreira and Stock (2004)."""

    endogeneity: Array
    side: Array  # 1 against beta > beta0, and -1 against beta < beta0.
    k: AnyDof

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        root_lr, first_stage = _liml_parts(self.endogeneity, q_s, z, tau)
        # On the wrong side, the best alternative is beta0 itself or infinity; this is AR's fall to the latter.
        part = jnp.sqrt(1 - self.endogeneity**2)
        fall = part * (part * (q_s - tau * tau) - 2 * self.endogeneity * z * tau)
        return jnp.where(self.side * first_stage >= 0, root_lr**2, jnp.maximum(fall, 0))


class OneSidedLikelihoodRatio(Test):
    _needs_omega = True

    def __init__(self, name: str, side: int) -> None:
        self.name = name
        self._side = side

    def _limit(self, setting: Setting) -> Limit:
        """It tends to CLR at one end, and to the one-sided LM test at the other."""
        return Limit.NONE

    def _invariant_rule(self, setting: Setting) -> InvariantRule:
        endogeneity = setting.endogeneity(self.name)
        statistic = _OneSidedLR(endogeneity, np.full_like(endogeneity, self._side), setting.k)
        return AnyShapeRule(statistic, len(endogeneity))
