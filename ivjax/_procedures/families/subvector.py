"""Tests of one coefficient under homoskedasticity, whose size holds however weakly the others are identified.

Each is a function of the roots of |R'R - root omega| = 0, with and without the null imposed. The same functions give
p-values on data, in NumPy, and verdicts on draws, inside a compiled program.
"""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ..._model.setting import Setting
from ..._numerics import chi, quadrature
from ..._numerics.small_matrices import singular
from ..._regions.interfaces import Decider
from ..._regions.rules import InvariantRule, Outcome, VectorRule
from ..._runtime.arrays import Array, Numeric, namespace, pytree, static
from ..base import Test
from ..needs import Errors, Needs
from . import anderson_rubin, least_score, likelihood_ratio, lr_distribution

_CHI_REACH = 9  # A chi variable exceeds the root of its degrees of freedom by this with probability below 1e-17.
_SMALLEST = 1e-30  # Keeps a root, or the width of a range of angles, from being zero. It suits float32 too.


class Roots(NamedTuple):
    """All that the tests use. Each part has a row for each null value or draw."""

    restricted: Array  # Ascending, for y - x beta0 and the nuisance regressors. The least is the least AR.
    unrestricted: Array  # Ascending, for y and every regressor.
    weights: Array  # For each of those, the square of the null's constraint at its eigenvector b, with b'omega b = 1.

    @classmethod
    def of(cls, whitened: Array) -> "Roots":
        """From R in units in which omega is the identity, and the null gives its last column no weight."""
        return cls(singular(whitened[..., :-1])[0], *singular(whitened))


def conditional_tail(dof: int, least: Array, given: Array) -> Array:
    """The mass above `least` of the density x^(dof/2 - 1) exp(-x/2) sqrt(given - x), with x = given sin^2."""
    xp = namespace(least, given)
    nodes = (64 + 4 * int(dof**0.5)) // (1 if xp is np else 2)  # A verdict on a draw needs fewer digits.
    unit, weights = (part.astype(least.dtype) for part in quadrature.panels(np.array([0, 1]), nodes))
    given = xp.maximum(given, _SMALLEST)[:, None]

    def log_mass(start: Array) -> Array:
        low, high = (
            xp.arctan2(xp.sqrt(x), xp.sqrt(xp.maximum(given - x, 0)))
            for x in (start, start + (dof**0.5 + _CHI_REACH) ** 2)
        )
        sine = xp.sin(low + (high - low) * unit)
        log_density = (dof - 1) * xp.log(sine) - given * sine**2 / 2
        peak = log_density.max(axis=1, keepdims=True)
        terms = (high - low) * weights * (1 - sine**2) * xp.exp(log_density - peak)
        return peak[:, 0] + xp.log(terms.sum(axis=1) + _SMALLEST)

    return xp.minimum(xp.exp(log_mass(least[:, None]) - log_mass(0 * given)), 1)


def _chi_square_tail(dof: int, x: Array) -> Array:
    return scipy.special.chdtrc(dof, x) if namespace(x) is np else chi.sf(dof, jnp.sqrt(x))


class SubvectorTest(Test, abc.ABC):
    """Throughout, `dof` is k less the number of nuisance coefficients."""

    _needs = Needs(
        coefficient=True,
        errors=Errors.HOMOSKEDASTIC,
        several_regressors=Errors.HOMOSKEDASTIC,
        singular=Errors.HOMOSKEDASTIC,
        invariant=False,
    )

    @abc.abstractmethod
    def is_anderson_rubin(self, dof: int, nuisance: int) -> bool:
        """Whether it is the subvector AR test here. The other methods serve only where it is not."""

    @abc.abstractmethod
    def outcome(self, dof: int, roots: Roots) -> Outcome: ...

    def margin(self, dof: int, alpha: Numeric, roots: Roots) -> Any:
        """Not negative exactly where the test accepts."""
        return self.outcome(dof, roots).pvalue - alpha

    def _vector_rule(self, setting: Setting) -> VectorRule | None:
        nuisance = setting.p - 1
        dof = setting.k - nuisance
        return _Rule(AR if self.is_anderson_rubin(dof, nuisance) else self, dof) if nuisance else None


class _AndersonRubin(SubvectorTest):
    """The least root against chi-square (Guggenberger, Kleibergen, Mavroeidis and Chen 2012)."""

    name = "AR"

    def is_anderson_rubin(self, dof: int, nuisance: int) -> bool:
        return True

    def outcome(self, dof: int, roots: Roots) -> Outcome:
        least = roots.restricted[:, 0]
        return Outcome(least / dof, _chi_square_tail(dof, least))


class _ConditionalAndersonRubin(SubvectorTest):
    """The least root given another.

    That is the largest for Guggenberger, Kleibergen and Mavroeidis (2019), and the second least for Hoekstra and
    Windmeijer (2026).
    """

    def __init__(self, name: str, given: int) -> None:
        self.name = name
        self._given = given

    def is_anderson_rubin(self, dof: int, nuisance: int) -> bool:
        return not nuisance

    def outcome(self, dof: int, roots: Roots) -> Outcome:
        least = roots.restricted[:, 0]
        return Outcome(least / dof, conditional_tail(dof, least, roots.restricted[:, self._given]))

    def _invariant_rule(self, setting: Setting) -> InvariantRule:
        return anderson_rubin.rule(setting.k)


class _LikelihoodRatio(SubvectorTest):
    """The least root less its minimum over the coefficient, referred to CLR's distribution (Kleibergen 2021)."""

    name = "CLR"

    def is_anderson_rubin(self, dof: int, nuisance: int) -> bool:
        return dof == 1

    def outcome(self, dof: int, roots: Roots) -> Outcome:
        xp = namespace(roots.restricted)
        lr = xp.maximum(roots.restricted[:, 0] - roots.unrestricted[:, 0], 0)
        q_t = xp.maximum(roots.unrestricted[:, 1] - lr, 0)
        if xp is np:
            return Outcome(lr, likelihood_ratio.p_values(dof, lr, q_t))
        return Outcome(lr, jax.vmap(functools.partial(lr_distribution.single_tail, dof))(lr, q_t))


class _LagrangeMultiplier(SubvectorTest):
    """The least K over the nuisance against chi-square(1) (Londschien and Buehlmann 2024)."""

    name = "LM"

    def is_anderson_rubin(self, dof: int, nuisance: int) -> bool:
        return dof == 1

    def outcome(self, dof: int, roots: Roots) -> Outcome:
        rows = zip(roots.unrestricted, roots.weights, roots.restricted[:, 0], strict=True)
        statistic = np.array([least_score.statistic(*row) for row in rows])
        return Outcome(statistic, _chi_square_tail(1, statistic))

    def margin(self, dof: int, alpha: Numeric, roots: Roots) -> Any:
        """The verdict costs a tenth of the statistic."""
        edge = chi.isf(1, alpha) if namespace(alpha) is np else chi.traced_isf(1, alpha)
        return least_score.margin(roots.unrestricted, roots.weights, edge**2)


AR = _AndersonRubin()
CLR = _LikelihoodRatio()
LM = _LagrangeMultiplier()
GKM = _ConditionalAndersonRubin("GKM", given=-1)
HW = _ConditionalAndersonRubin("HW", given=1)
NAMED = {test.name: test for test in (AR, GKM, HW, CLR, LM)}
ALONE = {test.name: test for test in (GKM, HW)}  # No joint test has their names.


@pytree
class _Decider(Decider):
    alpha: Numeric
    test: SubvectorTest = static()
    dof: int = static()

    def __call__(self, _: None, s: Array, t: Array, key: Array) -> tuple[Array, Array]:
        margin = self.test.margin(self.dof, self.alpha, Roots.of(jnp.concatenate([s[..., None], t], axis=-1)))
        return margin < 0, ~jnp.isnan(margin).any()


@dataclasses.dataclass(frozen=True, eq=False)
class _Rule(VectorRule):
    """[S T] is R as `Roots.of` takes it, which `_model.one_coefficient` arranges."""

    test: SubvectorTest
    dof: int

    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Decider, Any]:
        return _Decider(alpha, self.test, self.dof), None

    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        statistic, p, _ = self.test.outcome(self.dof, Roots.of(np.column_stack([s, t])[None]))
        return Outcome(statistic[0], p[0])
