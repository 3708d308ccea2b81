"""Tests by name."""

from typing import Any

import numpy as np

from .._numerics import checks
from .anderson_rubin import AndersonRubin
from .base import Test
from .integrated_likelihood import IntegratedLikelihood
from .kclass import ESTIMATORS, KClass, OneSidedLikelihoodRatio
from .likelihood_ratio import KroneckerQuasiLikelihoodRatio, LikelihoodRatio
from .linear_combination import LinearCombination
from .pstar import PStar
from .score import Score
from .wald import AdjustedT, Wald
from .wap import WAP
from .weights import named_weight

_TESTS = [
    AndersonRubin(),
    Score("LM"),
    LikelihoodRatio("CLR"),
    LikelihoodRatio("CQLR", quasi=True),
    KroneckerQuasiLikelihoodRatio("CQLR-kron"),
    LinearCombination(),
    IntegratedLikelihood(),
    Wald(),
    AdjustedT(),
    *(PStar(form) for form in ("P*", "P*B", "P*2004")),
    *(Score(name, side) for name, side in (("LM1", 1), ("LM1-less", -1))),
    *(OneSidedLikelihoodRatio(name, side) for name, side in (("CLR1", 1), ("CLR1-less", -1))),
    *(WAP(named_weight(label), constraint) for constraint in ("similar", "SU", "LU") for label in ("MM1", "MM2")),
    *(KClass(kind, name, sigma) for sigma in (False, True) for kind in ("t", "Wald") for name in ESTIMATORS),
]
NAMED = {test.name: test for test in _TESTS}


def register(test: Test) -> None:
    """Name a test that is defined above this layer."""
    NAMED[test.name] = test


def resolve(test: object) -> Test:
    return test if isinstance(test, Test) else NAMED[checks.choice("test", test, NAMED)]


def listed(tests: Any) -> list[Any]:
    """One test, or several, as a list."""
    tests = list(tests) if isinstance(tests, list | tuple | np.ndarray) else [tests]
    if not tests:
        raise ValueError("tests is empty; name at least one, such as 'CLR'")
    return tests
