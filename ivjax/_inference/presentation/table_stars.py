"""Stars for the endogenous regressors, from a test that is robust to weak instruments."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._numerics.errors import ConvergenceError
from ..on_data import catalogue
from ..on_data.procedure import Procedure
from .findings import sets_of

LEVELS = (0.1, 0.05, 0.01)


class Stars(NamedTuple):
    test: str
    counts: dict[str, int]  # By regressor.


def _stars(procedure: Procedure) -> Stars:
    statistics = procedure.statistics
    names = statistics.form.endogenous
    test = f"small-sample {procedure.name}" if procedure.f_dof else procedure.name
    if statistics.p == 1:
        parts = [procedure]
    elif procedure.name in catalogue.coefficient_tests(statistics):
        small_sample = procedure.request.small_sample
        parts = [catalogue.procedure_for(statistics, procedure.name, small_sample, coefficient=name) for name in names]
    else:  # A projection has sets, and no p-value.
        sets = [sets_of(procedure, 1 - alpha, procedure.request.small_sample) for alpha in LEVELS]
        return Stars(f"projected {test}", {name: sum(0 not in each[name] for each in sets) for name in names})
    pvalues = [part.result(np.zeros(1)).pvalue for part in parts]
    return Stars(test, {name: sum(p < alpha for alpha in LEVELS) for name, p in zip(names, pvalues, strict=True)})


def _needs_a_remedy(procedure: Procedure) -> bool:
    return (doubt := procedure.size_doubt) is not None and doubt.noisy_covariance


def from_first(robust: Sequence[Procedure]) -> Stars | None:
    """Of the first test that runs; but one that a `SizeWarning` would replace gives way to the others."""
    for procedure in sorted(robust, key=_needs_a_remedy):
        with contextlib.suppress(ValueError, ConvergenceError):
            return _stars(procedure)
    return None
