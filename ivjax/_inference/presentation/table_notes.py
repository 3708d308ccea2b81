"""The notes below a table, each said once."""

import contextlib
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
from ..sample_statistics import SampleStatistics
from . import many_instruments
from .labels import Labels
from .table_cells import Column

_AFTER_A_SENTENCE = re.compile(r"(?<=\.) (?=[A-Z])")


def _joined(words: Sequence[str]) -> str:
    *others, last = words
    return f"{', '.join(others)}{' and ' * bool(others)}{last}"


def _size_notes(statistics: SampleStatistics, tests: Any) -> list[str | None]:
    """A table that shows only the tests that a `SizeWarning` recommends needs only their own doubts."""
    remedial = [name.lower() for name in catalogue.fallback_tests(statistics.situation)]
    remedial.append(wild.LR_NAME.lower())
    if tests is not None and all(isinstance(test, str) and test.lower() in remedial for test in listed(tests)):
        with contextlib.suppress(ValueError):  # A test that cannot run has a note of its own.
            doubts = [catalogue.procedure_for(statistics, test).size_doubt for test in listed(tests)]
            return [doubt.reason for doubt in doubts if doubt]
    return [remedies.size_warning(statistics, statistics.size_doubt(None))]


def doubts(column: Column, tests: Any, terms: Terms, first_stage: bool) -> list[str]:
    """What a reader must be told about this column."""
    statistics = column.fit._reported
    found: list[str | None] = []
    if (jackknife := column.jackknife) is not None:
        found.append(many_instruments.verdict(jackknife))
        found.append(jackknife.move_when_centred if column.estimator == UJIVE else None)
    if column.is_instrumented and (spot := statistics.form.blind_spot):
        found.append(f"The instruments' strength cannot be measured, as {spot.cause}.")
    elif column.is_instrumented:
        found += _size_notes(statistics, tests)
        names = [] if tests is None else [test.lower() for test in listed(tests) if isinstance(test, str)]
        found.append(wild.OUR_OWN if wild.LR_NAME.lower() in names else None)
        found.append(conditional_wald.PRICE if conditional_wald.NAME.lower() in names else None)
        if first_stage and statistics.wide:
            found.append(f"The first stage is left out, as it has {statistics.k:,} instruments.")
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
