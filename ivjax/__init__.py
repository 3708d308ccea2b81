"""Power envelopes and optimal tests for instrumental-variables regression with weak instruments."""

from . import _moved, special  # noqa: F401  (With `_moved`, the pickles of released versions load.)
from ._check.api import check
from ._inference.fit import Fit
from ._inference.fitting import fit, fit_arrays
from ._inference.from_estimates import fit_estimates
from ._inference.presentation.table import table
from ._inference.simulated.sample import Sample
from ._model.design import Design
from ._model.kronecker import nearest_kronecker
from ._numerics.errors import ConvergenceError, ConvergenceWarning, SizeWarning
from ._power.any_rule.risk import risk
from ._power.any_rule.rule import Rule
from ._power.any_rule.size import size
from ._power.api import envelope, power
from ._power.bounds.least_favorable import least_favorable
from ._power.learners.differentiable import power_function
from ._power.learners.improvement import improve
from ._power.learners.learning import learn_weight
from ._power.set_length import set_length
from ._problems.best_test import BestTest
from ._problems.problem import Problem
from ._procedures.base import Test
from ._procedures.critical_and_p_values import critical_value, p_value
from ._procedures.families.conditional import Conditional
from ._procedures.families.pstar import PStar
from ._procedures.families.wap import WAP
from ._procedures.weighting.weights import Weight
from ._report.curves import Curves, load
from ._report.inference_results import ConfidenceSet, TestResult
from ._report.least_favorable import LeastFavorable

__version__ = "0.1.0"

__all__ = [
    "WAP",
    "BestTest",
    "Conditional",
    "ConfidenceSet",
    "ConvergenceError",
    "ConvergenceWarning",
    "Curves",
    "Design",
    "Fit",
    "LeastFavorable",
    "PStar",
    "Problem",
    "Rule",
    "Sample",
    "SizeWarning",
    "Test",
    "TestResult",
    "Weight",
    "check",
    "critical_value",
    "envelope",
    "fit",
    "fit_arrays",
    "fit_estimates",
    "improve",
    "learn_weight",
    "least_favorable",
    "load",
    "nearest_kronecker",
    "p_value",
    "power",
    "power_function",
    "risk",
    "set_length",
    "size",
    "special",
    "table",
]
