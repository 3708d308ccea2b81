"""The notes below a table, each said once."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from ..._procedures.families import conditional_wald
from ..._procedures.registry import listed
from ..._report.inference_results import NOT_ROBUST
from ..estimation import strength
from ..estimation.jackknife import UJIVE
from ..estimation.regressions import MENDED, Terms
from ..on_data import catalogue, jackknife_ar, remedies, wild
from ..on_data.procedure import Procedure
from ..sample_statistics import SampleStatistics
from . import many_instruments
from .labels import Labels
from .table_cells import Column
from .table_stars import LEVELS, Stars

_AFTER_A_SENTENCE = re.compile(r"(?<=\.) (?=[A-Z])")


def _joined(words: Sequence[str]) -> str:
    *others, last = words
    return f"{', '.join(others)}{' and ' * bool(others)}{last}"


def _size_notes(statistics: SampleStatistics, tests: Any, robust: list[Procedure]) -> list[str | None]:
    """A table that shows only the tests that a `SizeWarning` recommends needs only their own doubts."""
    remedial = [name.lower() for name in (*catalogue.fallback_tests(statistics.situation), wild.LR_NAME)]
    doubts = [each.size_doubt for each in robust if each.name.lower() in remedial]
    own: list[str | None] = [doubt.reason for doubt in doubts if doubt]
    if robust and tests is not None and all(isinstance(t, str) and t.lower() in remedial for t in listed(tests)):
        return own
    return [remedies.size_warning(statistics, statistics.size_doubt(None)), *own]


def doubts(column: Column, tests: Any, robust: list[Procedure], terms: Terms, panels: Sequence[str]) -> list[str]:
    """What a reader must be told about this column."""
    statistics = column.fit._reported
    found: list[str | None] = []
    if (jackknife := column.jackknife) is not None:
        found.append(many_instruments.verdict(jackknife))
        found.append(jackknife.move_when_centred if column.estimator == UJIVE else None)
    if column.is_instrumented and (spot := statistics.form.blind_spot):
        found.append(f"The instruments' strength cannot be measured, as {spot.cause}.")
        found += [f"The {panel} is left out for that reason." for panel in panels]
    elif column.is_instrumented:
        found += _size_notes(statistics, tests, robust)
        names = [] if tests is None else [test.lower() for test in listed(tests) if isinstance(test, str)]
        found.append(wild.OUR_OWN if wild.LR_NAME.lower() in names else None)
        found.append(conditional_wald.PRICE if conditional_wald.NAME.lower() in names else None)
        if statistics.wide:
            found += [f"The {panel} is left out, as it has {statistics.k:,} instruments." for panel in panels]
    found.append(MENDED if terms.mended else None)
    if column.has_strength and statistics.k > statistics.p:
        found.append(statistics.structural["2SLS"].overidentification_doubt)
    return [doubt for doubt in found if doubt]


def legend(columns: list[Column]) -> list[str]:
    instrumented = [column for column in columns if column.is_instrumented]
    if not instrumented:
        return ["OLS estimates, with standard errors in parentheses."]
    if len({column.estimator for column in columns}) == 1:
        subject = f"{columns[0].estimator} estimates. Their standard errors, in parentheses,"
    else:
        estimators = list(dict.fromkeys(column.estimator for column in instrumented))
        subject = f"Standard errors are in parentheses. Those of {_joined(estimators)}"
    measured = [column.fit._reported for column in columns if column.has_strength]
    has_j = any(statistics.k > statistics.p for statistics in measured)
    notes = [f"{subject} are {NOT_ROBUST}{', and nor is the J test' * has_j}."]
    if measured:
        notes.append(f"The critical value is for a 2SLS bias of {strength.TOLERANCE:.0%} of its worst case.")
    leading = [each for column in instrumented if (each := many_instruments.leading(column.fit._statistics))]
    sentences = [many_instruments.BIAS] * bool(leading)
    if any(not each.sums.clusters for each in leading):
        sentences.append(f"{jackknife_ar.NAME} assumes one effect, so {many_instruments.DIFFERING_EFFECTS}.")
    if any(column.estimator == UJIVE and column.fit._form.clusters for column in columns):
        sentences.append("With clusters, UJIVE leaves out each row's whole cluster.")
    return notes + [" ".join(sentences)] * bool(sentences)


def on_stars(columns: list[Column], stars: list[Stars | None]) -> list[str]:
    headings: dict[str, list[str]] = {}  # By test.
    for column, own in zip(columns, stars, strict=True):
        if own is not None:
            headings.setdefault(own.test, []).append(column.heading)
    if not headings:
        return []
    sources = [f"the {test} test" for test in headings]
    if len(headings) > 1:
        sources = [f"the {test} test in {_joined(own)}" for test, own in headings.items()]
    key = ", ".join(f"{'*' * count}{alpha:.0%}" for count, alpha in enumerate(LEVELS, start=1))
    of_ols = "" if all(column.is_instrumented for column in columns) else ", and none under OLS"
    return [
        f"Stars ({key}) are from {'; '.join(sources)}. They test a coefficient of zero, are robust to weak "
        f"instruments, and do not use the standard errors. Only endogenous regressors are tested{of_ols}."
    ]


def merged(columns: list[Column], by_column: Sequence[list[str]], label: Labels) -> list[str]:
    """Each sentence once, after the headings of the columns to which it applies."""
    headings: dict[str, dict[str, None]] = {}  # By sentence, in order.
    for column, notes in zip(columns, by_column, strict=True):
        for sentence in itertools.chain(*map(_AFTER_A_SENTENCE.split, notes)):
            headings.setdefault(sentence, {})[column.heading] = None
    together: dict[tuple[str, ...], list[str]] = {}
    for sentence, applies_to in headings.items():
        together.setdefault(tuple(applies_to), []).append(label.in_prose(sentence))
    found = []
    for own, sentences in sorted(together.items(), key=lambda item: len(item[0])):  # Shared remedies follow the doubts.
        subject = f"Column{'s' * (len(own) > 1)} {_joined(own)}"
        found.append(f"{'All columns' if 1 < len(own) == len(columns) else subject}: {' '.join(sentences)}")
    return found
