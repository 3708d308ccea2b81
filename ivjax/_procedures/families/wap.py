"""Weighted-average-power tests."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from ..._model.cells import first_stages
from ..._model.setting import Setting
from ..._numerics import checks
from ..._regions.calibration.calibrated import CalibratedRule
from ..._regions.calibration.locally_unbiased import LocallyUnbiasedRule
from ..._regions.convex.rules import ConvexRule, UnbiasedRule
from ..._regions.least_favorable.any_covariance import NonsimilarVectorRule
from ..._regions.least_favorable.nonsimilar import NonsimilarRule
from ..._regions.rules import InvariantRule, VectorRule
from ..base import Limit, Test, checked_name
from ..needs import Errors, Needs
from ..weighting.gaussian_scores import Recipe
from ..weighting.line_ratio import LineRatio
from ..weighting.priors import MM1, FirstStages, Following, Moreira, Truths, at_home
from ..weighting.weighted_ratios import PointRatio
from ..weighting.weights import Weight
from . import anderson_rubin

MATRIX_NULL_DRAWS = 4096


class _CostlyRule(ConvexRule):
    def margin(self, alpha: float, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        """From the critical value, since a large p-value takes a survey of the statistic."""
        return np.arcsinh(self.cutoffs(alpha, tau, member).upper - self.value(q_s, z, tau, member))


class _MovingRule(_CostlyRule):
    # Each null has boundaries of its own, against many points. Where two of those vie, the last digit of power would
    # take four fifths of the time.
    coarsening = 30


class WAP(Test):
    """The test of a class with the most weighted average power (WAP) over the alternatives that you care about.

    It rejects for large values of the likelihood ratio averaged over the weight. A weight on one point gives the
    point-optimal test, which touches the envelope there. The test works in `power`, `Fit.test` and
    `Fit.confidence_set`, and if it is invariant, in `critical_value` and `p_value`.

    Args:
        weight: The `Weight` over the alternatives.
        constraint: The class of tests among which it is best. For an invariant weight "LU" and "SU" are the same, and a
            symmetric one meets them already.

            - "similar": the size is α at every strength of the instruments.
            - "LU" (locally unbiased): similar, and power has zero slope at the null. For a weight that is not invariant
              this holds at each first stage in `mu`, and the test has no p-value.
            - "SU" (strongly unbiased): similar, and uncorrelated with S under the null. That implies "LU" at every
              first stage.
            - "nonsimilar": the size is at most α. It has no p-value. With a weight on polar or native points it has no
              power at strengths far from the weight's. Any other weight needs k ≤ 3, serves any covariance, and does
              not run on data. `Curves.settings` then holds "bounds" on the most weighted power that a test can have.

        name: The test's name in results. The default is "WAP", "MM1" or "MM2", followed by any constraint but
            "similar".
        mu: For "LU", up to 16 first stages μ, one in each row. The default is those of the design. An invariant
            test, and any with one instrument, meets the condition at every μ, and so at these.

    Raises:
        TypeError: If `weight` is not a `Weight`, or `name` or `constraint` is not text.
        ValueError: If `constraint` is unknown, or `mu` is given with any constraint but "LU".

    Attributes:
        weight: The weight that was given.
        constraint: The constraint that was given.

    References:
        Andrews, Moreira and Stock (2004), sections 4, 6.4 and 7; Moreira and Moreira (2015), sections 3 and 4.

    Example:
        >>> import ivjax as iv
        >>> test = iv.WAP(iv.Weight.points(r2=16, theta=0.5), name="mine")
        >>> design = iv.Design.polar(k=5, r2=16, theta=0.5)
        >>> (iv.envelope(design) + iv.power(test, design)).to_frame()[["curve", "power"]].round(3)
             curve  power
        0  similar   0.39
        1     mine   0.39
    """

    def __init__(
        self, weight: Weight, constraint: str = "similar", name: str | None = None, *, mu: ArrayLike | None = None
    ) -> None:
        if not isinstance(weight, Weight):
            raise TypeError(f"weight is a {type(weight).__name__}; build one with Weight.points or Weight.mm2")
        self.weight = weight
        self.constraint = checks.choice("constraint", constraint, ("similar", "LU", "SU", "nonsimilar"))
        self.name = checked_name(name, weight._prior.label + f"-{self.constraint}" * (self.constraint != "similar"))
        if mu is not None and self.constraint != "LU":
            raise ValueError(f"mu was given with constraint={self.constraint!r}; it is used only by 'LU'")
        self._mu = None if mu is None else first_stages(mu)

    @property
    def _needs(self) -> Needs:  # type: ignore[override]
        prior = self.weight._prior
        several = Errors.HOMOSKEDASTIC if prior.several_regressors else Errors.NONE
        return Needs(several_regressors=several, invariant=not prior.has_vector_form)

    @property
    def _needs_omega(self) -> bool:  # type: ignore[override]
        return self.weight._prior.needs_omega

    @property
    def _knows_only_the_nulls_angle(self) -> bool:  # type: ignore[override]
        return isinstance(self.weight._prior, Truths)

    def _breaks(self) -> np.ndarray:
        """Where a truth starts or stops counting. If there is only one beta, the test changes sides there too."""
        prior = self.weight._prior
        if not isinstance(prior, Truths):
            return super()._breaks()
        low, angle, high = (np.unique(each[prior.mass > 0]) for each in (prior.low, prior.angle, prior.high))
        return np.concatenate([low, high, angle if len(angle) == 1 else []])

    @property
    def _unbiased(self) -> bool:
        return self.constraint in ("LU", "SU")

    def _invariant_rule(self, setting: Setting) -> InvariantRule | None:
        if self._mu is not None:
            first_stages(self._mu, setting.k)
        if setting.k == 1 and self._unbiased:  # AR is the uniformly most powerful unbiased test.
            return anderson_rubin.rule(1)
        prior = self.weight._prior
        statistic = prior.invariant(setting)
        if statistic is None:
            return None
        members = len(statistic.m) if isinstance(statistic, PointRatio) else 1
        if self.constraint == "nonsimilar":
            return NonsimilarRule(statistic, members, prior.symmetric) if isinstance(statistic, PointRatio) else None
        if isinstance(statistic, LineRatio):
            if prior.symmetric:
                return _CostlyRule(statistic, len(statistic.m_slope), True)
            if self.constraint == "LU":  # Its conditions hold only at the listed mu, which rotations would move.
                return None
            return (UnbiasedRule if self._unbiased else _CostlyRule)(statistic, len(statistic.m_slope))
        # A symmetric region is unbiased already, and for an invariant one SU and LU are the same condition.
        if self._unbiased and not prior.symmetric:
            return UnbiasedRule(statistic, members)
        return (_MovingRule if isinstance(prior, Truths) else ConvexRule)(statistic, members, prior.symmetric)

    def _simulates_vectors(self, setting: Setting) -> bool:
        """MM1's reduction to Q is worth checking, and its draws for a seed are those of S and T."""
        return isinstance(self.weight._prior, MM1)

    def _limit(self, setting: Setting) -> Limit:
        prior = self.weight._prior
        if isinstance(prior, Truths):
            return Limit.REGULAR if prior.has_limit else Limit.NONE
        if isinstance(prior, Following):  # From inf to -inf, its first stages change sign.
            has_sign = isinstance(points := at_home(prior), FirstStages) and not points.holds_opposites
            return Limit.NONE if has_sign and not (setting.k == 1 and self._unbiased) else Limit.REGULAR
        # Seen from a distant null, MM1's weight is one-sided, and its side is the sign of beta0.
        return Limit.NONE if isinstance(prior, MM1) and not (self._unbiased or prior.symmetric) else Limit.REGULAR

    def _set_doubt(self, k: int) -> str | None:
        if not self.weight._prior.is_tied_to_null or (k == 1 and self._unbiased):
            return None
        return (
            f"the weight of the {self.name} test is tied to one null, and stays put while a set moves through the "
            "others. The set is valid, but may be needlessly long, and does not shift with y; use "
            "weight.following(design)"
        )

    def _vector_rule(self, setting: Setting) -> VectorRule | None:
        prior = self.weight._prior
        if setting.k == 1 and self._unbiased:
            return None
        score = prior.vector(setting)
        if score is None:
            return None
        if self.constraint == "nonsimilar":
            return NonsimilarVectorRule(setting, score)
        if setting.p > 1:
            return CalibratedRule(setting, score, self._unbiased, null_count=MATRIX_NULL_DRAWS)
        if self.constraint != "LU":
            return CalibratedRule(setting, score, self._unbiased)
        mu = setting.mu if self._mu is None else first_stages(self._mu, setting.k)
        return LocallyUnbiasedRule(setting, score, mu=mu)

    def _recipe(self, setting: Setting) -> Recipe | None:
        prior = self.weight._prior
        return prior.recipe(setting) if isinstance(prior, Moreira) else None

    def _identity(self, setting: Setting) -> object:
        return self.name, self.constraint, self._mu, dataclasses.astuple(self.weight._prior)
