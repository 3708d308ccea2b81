"""Tests by name. Each registration is a row of the manual's table, and says what the test rejects for."""

from typing import Any

import numpy as np

from .._numerics import checks
from .base import Test, require_built
from .families import har, subvector
from .families.anderson_rubin import AndersonRubin
from .families.conditional_wald import ConditionalWald
from .families.integrated_likelihood import IntegratedLikelihood
from .families.kclass import KClass, OneSidedLikelihoodRatio
from .families.likelihood_ratio import KroneckerQuasiLikelihoodRatio, LikelihoodRatio, QuasiLikelihoodRatio
from .families.linear_combination import LinearCombination
from .families.pstar import PStar
from .families.score import LagrangeMultiplier, OneSidedLagrangeMultiplier
from .families.wald import AdjustedT, Wald
from .families.wap import WAP
from .weighting.priors import MM1, MM2
from .weighting.weights import Weight

NAMED: dict[str, Test] = {}
REJECTS_FOR: dict[str, str] = {}
ON_DATA_ONLY: set[str] = set()  # Tests with no rule, which the layer of fits names here.


def register(rejects_for: str, *tests: Test) -> None:
    for test in tests:
        NAMED[test.name] = test
        REJECTS_FOR[test.name] = rejects_for


def _k_class(kind: str, estimators: tuple[str, ...], estimate_sigma: bool = False) -> list[Test]:
    return [KClass(kind, estimator, estimate_sigma) for estimator in estimators]


def _constrained(weight: Weight) -> list[Test]:
    return [WAP(weight, constraint) for constraint in ("similar", "SU", "LU")]


register("Large Q_S", AndersonRubin())
register("Large score", LagrangeMultiplier())
register("Large likelihood ratio, given T", LikelihoodRatio())
register("Large [robust t² of LIML](#cw), given T", ConditionalWald())
register("CLR's formula applied to the robust AR and LM", QuasiLikelihoodRatio())
register("CQLR with [another measure of strength](#cqlr-kron-pi-clc-and-cil)", KroneckerQuasiLikelihoodRatio())
register("A large blend of LM and AR", LinearCombination())
register("Large integrated likelihood", IntegratedLikelihood())
register("Large density under the MM2 weight", *_constrained(Weight(MM2.with_scale(None))))
register("Large density under the MM1 weight", *_constrained(Weight(MM1.with_scale(None))))
register("One cut-off for all Q_T", PStar("P*"), PStar("P*B"), PStar("P*2004"))
register(
    "A large signed score, aimed at β > β0; at β < β0",
    OneSidedLagrangeMultiplier("LM1", 1),
    OneSidedLagrangeMultiplier("LM1-less", -1),
)
register("The same, by likelihood ratio", OneSidedLikelihoodRatio("CLR1", 1), OneSidedLikelihoodRatio("CLR1-less", -1))
register("t outside Mills's unbiased conditional critical values", *_k_class("t", ("2SLS", "Fuller")))
register("Large t², given Q_T", *_k_class("Wald", ("2SLS", "Fuller")))
register("This t is ±√LR, so both are CLR", KClass("t", "LIML", False), KClass("Wald", "LIML", False))
register("Those t tests, with an estimated standard deviation", *_k_class("t", ("2SLS", "LIML", "Fuller"), True))
register("Those Wald tests, likewise", *_k_class("Wald", ("2SLS", "LIML", "Fuller"), True))
register("Large t² of 2SLS. Not robust to weak instruments.", Wald())
register("t beyond a critical value that [depends on F](../how-to/tables.md#tf)", AdjustedT())


def resolve(test: object) -> Test:
    if isinstance(test, str) and (prefixed := har.PREFIXED.fullmatch(test)):
        plain = resolve(prefixed[1])
        return plain if isinstance(plain, Wald | AdjustedT) else har.HarForm(plain)  # Those two are robust already.
    if isinstance(test, str) and test.upper() in subvector.ALONE:
        raise ValueError(
            f"the {test.upper()} test is of one coefficient among several; in Python, pass coefficient= to Fit.test, "
            "or to power with Design.multivariate"
        )
    for name in ON_DATA_ONLY:
        if isinstance(test, str) and test.lower() == name.lower():
            raise ValueError(
                f"{name} has no power curve under a known covariance, and runs only on data; pass sample= to simulate "
                "whole data sets, use it in Fit.test or Fit.confidence_set, or choose among tests such as AR and CLR"
            )
    return require_built(test) if isinstance(test, Test) else NAMED[checks.choice("test", test, NAMED)]


def listed(tests: Any) -> list[Any]:
    """One test, or several, as a list."""
    tests = list(tests) if isinstance(tests, list | tuple | np.ndarray) else [tests]
    if not tests:
        raise ValueError("tests is empty; name at least one, such as 'CLR'")
    return tests
