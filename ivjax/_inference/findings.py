"""Running several tests for a summary, and what a reader must be told beside them."""

import math
from typing import NamedTuple

import numpy as np

from .._numerics.errors import ConvergenceError
from .._report.inference_results import ConfidenceSet, TestResult
from . import catalogue, estimates
from .procedure import Procedure
from .sample_statistics import SampleStatistics

Row = tuple[TestResult, dict[str, ConfidenceSet]]  # The sets are keyed by regressor.


class Findings(NamedTuple):
    beta0: tuple[float, ...]
    level: float
    rows: list[Row]
    notes: list[str]


def _notes(statistics: SampleStatistics, procedures: list[Procedure], by_default: bool) -> list[str]:
    notes = [*statistics.form.warnings, *statistics.form.notes]
    if (singular := catalogue.singularity_note(statistics)) is not None:
        notes.append(f"Some tests do not exist here: {singular}.")
        if math.isinf(estimates.rank_statistic(statistics.form)):
            notes.append(
                "The first-stage F is infinite because part of the first stage has an estimated variance of zero. "
                f"That does not show the instruments to be strong{'; see the effective F' * (statistics.p == 1)}."
            )
    notes += [doubt for procedure in procedures if (doubt := procedure.size_doubt) is not None][:1]
    names = [procedure.name for procedure in procedures]
    if by_default and "CQLR" in names and "CLR" not in names:
        notes.append("CLR is slow with this many instruments, so ask for it by name. CQLR can have far less power.")
    return notes


def gather(
    statistics: SampleStatistics, procedures: list[Procedure], by_default: bool, beta0: np.ndarray, level: float
) -> Findings:
    rows, notes = [], _notes(statistics, procedures, by_default)
    for each in procedures:
        try:
            rows.append((each.result(beta0), each.sets(level) if statistics.p == 1 or each.has_projection else {}))
        except (ValueError, ConvergenceError) as error:
            # A simulated test that nobody asked for must not cost the rest, as at an extreme level.
            if not (by_default and each.simulated):
                raise
            notes.append(f"{each.name} is left out: {error}.")
    return Findings(tuple(beta0.tolist()), level, rows, notes)
