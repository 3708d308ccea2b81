"""Running several tests for a summary, and what a reader must be told beside them."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..._engines.running import progress
from ..._numerics.errors import ConvergenceError
from ..._power.plan import distinct
from ..._procedures.families import conditional_wald
from ..._report.inference_results import RULE_SET, ConfidenceSet, TestResult
from ..estimation import estimates
from ..estimation.regressions import MENDED
from ..on_data import catalogue, jackknife_ar, remedies, two_step, wild
from ..on_data.any_rule import AnyRuleProcedure
from ..on_data.procedure import EachCoefficient, Procedure, Request, without_small_sample_form
from ..sample_statistics import SampleStatistics
from . import many_instruments

Row = tuple[TestResult, dict[str, ConfidenceSet]]  # The sets are keyed by regressor.


class Findings(NamedTuple):
    beta0: tuple[float, ...]
    level: float
    rows: list[Row]
    notes: list[str]
    subvector: dict[str, dict[str, ConfidenceSet]]  # With several regressors: by test, and then by regressor.
    dense: bool  # Whether some test ran on the dense model, so that a wide fit has it at hand.


def _notes(statistics: SampleStatistics, procedures: list[Procedure], by_default: bool) -> list[str]:
    notes = [*statistics.form.warnings, *statistics.form.notes]
    if not statistics.form.blind_spot and (singular := catalogue.singularity_note(statistics)) is not None:
        notes.append(f"Some tests do not exist here: {singular}.")
        if math.isinf(estimates.rank_statistic(statistics.form)):
            notes.append(
                "The first-stage F is infinite because part of the first stage has an estimated variance of zero. "
                f"That does not show the instruments to be strong{'; see the effective F' * (statistics.p == 1)}."
            )
    doubted = (each for each in procedures if each.size_doubt is not None)
    if (first := next(doubted, None)) and (warning := remedies.size_warning(first.statistics, first.size_doubt)):
        notes.append(warning)
    structural = statistics.structural["2SLS"]
    if structural.endogenous.mended:
        notes.append(MENDED)
    shows_j = statistics.k > statistics.p and not (statistics.wide or statistics.form.blind_spot)
    if shows_j and (doubt := structural.overidentification_doubt) is not None:
        notes.append(doubt)
    names = [procedure.name for procedure in procedures]
    if by_default and "CQLR" in names and "CLR" not in names and catalogue.likelihood_ratio_test(statistics) == "CLR":
        notes.append("CLR is slow with this many instruments, so ask for it by name. CQLR can have far less power.")
    notes += [conditional_wald.PRICE] * (conditional_wald.NAME in names)
    notes += [wild.OUR_OWN] * (wild.LR_NAME in names)
    rules = [each.name for each in procedures if isinstance(each, AnyRuleProcedure)]
    for name in rules:
        notes.append(f"{name} is a rule, so its p-value is only a decision: 0 if it rejects, and 1 if not. {RULE_SET}")
    return notes + many_instruments.notes(statistics, names) * by_default


def _is_subvector(procedure: Procedure) -> bool:
    """Whether the test has a form for one coefficient among several."""
    statistics = procedure.statistics
    return statistics.p > 1 and procedure.name in catalogue.coefficient_tests(statistics)


def sets_of(procedure: Procedure, level: float, small_sample: bool) -> dict[str, ConfidenceSet]:
    """Each regressor's set, from the subvector form of the test if it has one."""
    if _is_subvector(procedure):
        return catalogue.for_each(procedure.statistics, procedure.name, Request(small_sample)).sets(level)
    return labelled(procedure, procedure.sets(level))


def labelled(procedure: Procedure, sets: dict[str, ConfidenceSet]) -> dict[str, ConfidenceSet]:
    """A projection must not pass for the subvector set of the same name."""
    if len(sets) == 1 or procedure.name != "AR":
        return sets
    return {name: dataclasses.replace(found, test="projected AR") for name, found in sets.items()}


def gather(
    statistics: SampleStatistics,
    procedures: list[Procedure],
    by_default: bool,
    beta0: np.ndarray,
    level: float,
    small_sample: bool,
) -> Findings:
    rows = []
    notes = _notes(statistics, procedures, by_default)
    notes += filter(None, [without_small_sample_form(procedures)])
    alone = [each for each in procedures if _is_subvector(each) and not each.has_projection]
    if by_default:  # LM's sets have stray pieces, and add nothing to CLR's.
        alone = [each for each in alone if each.name != "LM"]
    if by_default and statistics.p > 1 and not alone and two_step.NAME in catalogue.coefficient_tests(statistics):
        if two_step.TwoStep.is_affordable(statistics) and level >= two_step.LEAST_LEVEL:
            alone.append(catalogue.for_each(statistics, two_step.NAME, Request(small_sample)))
        else:
            notes.append("For one coefficient's set without the loss from projection, ask for LC by name.")
    names = distinct([each.name for each in procedures])
    for each, name in progress.each_of(list(zip(procedures, names, strict=True)), names):
        if isinstance(each, EachCoefficient):
            continue
        try:
            sets = each.sets(level) if statistics.p == 1 or each.has_projection else {}
            rows.append((dataclasses.replace(each.at_level(level).result(beta0), test=name), labelled(each, sets)))
        except (ValueError, ConvergenceError) as error:
            # A test that nobody asked for must not cost the rest, as a simulated one can at an extreme level.
            if not (by_default and (each.simulated or each.name == jackknife_ar.NAME)):
                raise
            notes.append(f"{each.name} is left out: {error}.")
    names = [each.name for each in alone]
    subvector_sets = {each.name: sets_of(each, level, small_sample) for each in progress.each_of(alone, names)}
    dense = any(not each.statistics.wide for each in procedures)
    return Findings(tuple(beta0.tolist()), level, rows, notes, subvector_sets, dense)
