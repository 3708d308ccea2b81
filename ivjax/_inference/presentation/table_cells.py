"""What one column of a table holds."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._engines.running import progress
from ..._numerics.errors import ConvergenceError
from ..._power.plan import distinct
from ..._procedures.registry import listed
from ..._report.inference_results import RULE_SET, ConfidenceSet, NonrobustSet, RuleSet
from ..._report.latex_text import Figures
from ..._runtime.warning import warn
from ..estimation import regressions, strength
from ..estimation.jackknife import Jackknife
from ..estimation.regressions import LeastSquares, Structural, Terms
from ..fit import Fit
from ..on_data import catalogue, jackknife_ar, two_step
from ..on_data.procedure import Procedure, Request, without_small_sample_form
from ..sample_statistics import SampleStatistics
from . import many_instruments, summary
from .findings import sets_of
from .labels import Labels

Cells = dict[tuple[str, str], str]  # By the row's label, and a tag for the line below it.
MEAN_ROW = "Mean of outcome"
J_ROW = ("J test p-value", "")
MOST_DIGITS = 15
_EFFICIENT = ("CLR", two_step.NAME)  # Quick sets that lose little to spare instruments. The first that runs is shown.


class Style(NamedTuple):
    digits: int | None
    label: Labels


class Column(NamedTuple):
    heading: str
    fit: Fit
    estimator: str

    @property
    def regression(self) -> Structural | Jackknife:
        return self.fit._regression(self.estimator)

    @property
    def jackknife(self) -> Jackknife | None:
        """If the column shows UJIVE, or has many instruments."""
        regression = self.regression
        if isinstance(regression, Jackknife):
            return regression
        return many_instruments.leading(self.fit._statistics) if self.is_instrumented else None

    @property
    def is_instrumented(self) -> bool:
        return not isinstance(self.regression, LeastSquares)

    @property
    def has_strength(self) -> bool:
        """Whether it has a first stage whose covariance is at hand, and can be trusted."""
        return self.is_instrumented and not (self.fit._form.blind_spot or self.fit._reported.wide)


def number(value: float, digits: int | None) -> Figures:
    """Four significant digits, or else `digits` decimals: more, if it takes more to show that the value is not 0."""
    if digits is None:
        return Figures(f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:#.4g}".removesuffix("."))
    if value and not round(value, digits):
        return Figures(f"{value:.1g}")
    return Figures(f"{value:.{digits}f}")


def _set(found: ConfidenceSet, digits: int | None) -> Figures:
    """With more than `digits` decimals where it takes more to tell two ends apart."""
    if digits is None or not found.intervals:
        return Figures(found)
    ends = {end for piece in found.intervals for end in piece}
    while digits < MOST_DIGITS and len({number(end, digits) for end in ends}) < len(ends):
        digits += 1
    pieces = [
        f"{'[('[math.isinf(low)]}{number(low, digits)}, {number(high, digits)}{'])'[math.isinf(high)]}"
        for low, high in found.intervals
    ]
    return Figures(" U ".join(pieces))


def _default_tests(statistics: SampleStatistics) -> list[str]:
    """AR and an efficient test, or the one that suffices; and the fallbacks that a summary would show."""
    offered = catalogue.default_tests(statistics, False)
    of_one = catalogue.coefficient_tests(statistics)
    efficient = [name for name in _EFFICIENT if name in of_one][: statistics.k > 1]
    if statistics.p > 1:  # Of the joint tests only AR has a set to show, its projection.
        is_quick = statistics.homoskedastic or two_step.TwoStep.is_affordable(statistics)
        return efficient if is_quick else ["AR"] * ("AR" in offered)
    if statistics.published and "CQLR" in offered:  # Variants often disagree, and LC's part of AR then narrows it.
        efficient = ["CQLR"]
    if statistics.wide:
        return [name for name in offered if name in (jackknife_ar.NAME, "CLR")]
    first = [name for name in offered if name == jackknife_ar.NAME and many_instruments.leading(statistics)]
    offered = [name for name in offered if name not in first]
    plain = ["AR"] * ("AR" in offered and not (efficient and statistics.homoskedastic))
    return (
        first + plain + efficient + [name for name in offered if name in catalogue.fallback_tests(statistics.situation)]
    )


def _requests(statistics: SampleStatistics, tests: Any, small_sample: bool) -> list[tuple[Any, bool]]:
    """Each test, and whether it is referred to F. That is the remedy under homoskedasticity."""
    if tests is not None:
        return [(test, small_sample) for test in listed(tests)]
    doubted = statistics.homoskedastic and statistics.size_doubt(None) is not None
    requests = [(test, small_sample) for test in _default_tests(statistics)] + [("AR", True)] * doubted
    return list(dict.fromkeys(requests))


class Sets(NamedTuple):
    """By column."""

    cells: list[Cells]
    notes: list[list[str]]  # Why a cell or a set is empty.
    robust: list[list[Procedure]]  # The tests behind the sets that are robust to weak instruments.


def sets(columns: list[Column], tests: Any, level: float, request: Request, style: Style) -> Sets:
    """A test that was asked for and runs on no column is an error."""
    robust: list[list[Procedure]] = [[] for _ in columns]
    cells: list[Cells] = [{} for _ in columns]
    reasons: list[list[str]] = [[] for _ in columns]
    refusals: dict[int, list[Exception]] = {}  # By the test's place.
    instrumented = [place for place, column in enumerate(columns) if column.is_instrumented]
    for place in progress.each_of(instrumented, [columns[place].heading for place in instrumented]):
        fit = columns[place].fit
        for order, (test, small_sample) in enumerate(_requests(fit._reported, tests, request.small_sample)):
            try:
                procedure = catalogue.procedure_for(fit._statistics, test, small_sample, request.seed, request.draws)
                found = sets_of(procedure, level, small_sample)
            except (ValueError, ConvergenceError) as error:
                refusals.setdefault(order, []).append(error)
                # The reason comes before the semicolon, and the advice after it is not for a paper's reader.
                reasons[place].append(f"{str(error).partition('; ')[0]}.")
                continue
            reasons[place] += filter(None, [without_small_sample_form([procedure])])
            if not any(isinstance(each, NonrobustSet) for each in found.values()):
                robust[place].append(procedure)
            for name, each in found.items():
                if not each.intervals:  # The quotes make the name take its label.
                    reasons[place] += filter(None, [summary.explanation(fit._reported, each, repr(name))])
                mark = f" ({each.note})" if isinstance(each, NonrobustSet) else ""
                mark += " (small sample)" * bool(procedure.f_dof)
                row = f"{each.test} set for {style.label(name)}{mark}"
                if isinstance(each, RuleSet):
                    reasons[place].append(RULE_SET)
                else:
                    row = f"{100 * level:g}% {row}"
                cells[place][distinct([*(key[0] for key in cells[place]), row])[-1], ""] = _set(each, style.digits)
    if tests is not None and not instrumented:
        warn("tests is ignored, since an OLS column has no sets")
    has_ujive = any(columns[place].jackknife for place in instrumented)
    for refused in refusals.values():
        if len(refused) == len(instrumented) and (tests is not None or not (any(cells) or has_ujive)):
            raise refused[0]
    return Sets(cells, reasons, robust)


def coefficients(terms: Terms, shown: Sequence[str], style: Style, stars: Mapping[str, int] | None = None) -> Cells:
    style.label.require_distinct(name for name in terms.names if name in shown)
    cells: Cells = {}
    for name, estimate, error in zip(terms.names, terms.estimates, terms.errors, strict=True):
        if name in shown:
            cells[style.label(name), ""] = Figures(number(estimate, style.digits) + "*" * (stars or {}).get(name, 0))
            cells[style.label(name), "error"] = Figures(f"({number(error, style.digits)})")
    return cells


def first_stages(column: Column, style: Style) -> dict[str, Cells]:
    """The instruments' coefficients, by the regressor's label."""
    if not column.has_strength:
        return {}
    form = column.fit._reported.full
    return {
        style.label(name): coefficients(regressions.first_stage(form, place), form.instruments, style)
        for place, name in enumerate(form.endogenous)
    }


def reduced_form(column: Column, style: Style) -> Cells:
    if not column.has_strength:
        return {}
    form = column.fit._reported.full
    return coefficients(regressions.reduced_form(form), form.instruments, style)


def outcome_mean(column: Column, digits: int | None) -> Cells:
    if (sample := column.fit._form.sample) is None:
        return {}
    return {(MEAN_ROW, ""): number(float(np.average(sample.values[:, -1], weights=sample.rows.weights)), digits)}


def diagnostics(column: Column, label: Labels) -> Cells:
    fit = column.fit
    cells = Cells()
    if (jackknife := column.jackknife) is not None and jackknife.has_test:
        cells["Jackknife strength", ""] = Figures(f"{jackknife.strength:.2f}")
    if not column.has_strength:
        return cells
    if fit.effective_f is None:
        values = {f"Conditional F for {label(name)}": value for name, value in fit.conditional_f.items()}
        values |= {"Rank statistic": fit.rank_statistic, "Rank critical value": strength.rank_critical(fit._reported)}
    else:
        values = {"First-stage F": fit.first_stage_f, "Effective F": fit.effective_f}
        values["Its critical value"] = fit.effective_f_critical()
    cells |= {(row, ""): Figures(f"{value:.2f}") for row, value in values.items()}
    with contextlib.suppress(ValueError):  # There is no spare instrument.
        cells[J_ROW] = Figures(f"{fit._reported.structural['2SLS'].overidentification().pvalue:.3f}")
    return cells


def model(column: Column, label: Labels) -> Cells:
    instruments = Figures(column.fit.k) if column.is_instrumented else ""
    facts = {"Observations": Figures(column.fit.n) if column.fit.n else "", "Instruments": instruments}
    if (jackknife := column.jackknife) is not None and jackknife.dropped_rows:
        facts["Jackknife's observations"] = Figures(jackknife.sums.rows)
        facts["Jackknife's instruments"] = Figures(jackknife.sums.rank)
    facts |= summary.specification(column.fit._form, label)
    facts.pop("Fixed effects", None)  # Each has a row of its own.
    return {(row, ""): value for row, value in facts.items()}
