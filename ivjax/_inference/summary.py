"""A fit in words, and as plain data."""

import math
import re
import textwrap
from typing import Any

from .._data.reduced_form import ReducedForm
from .._report.inference_results import ConfidenceSet, TestResult, Text

_WIDTH = 96
Row = tuple[TestResult, dict[str, ConfidenceSet]]  # The sets are keyed by regressor.


def _explanation(found: ConfidenceSet, name: str) -> str | None:
    subject, intervals = f"The {found.test} set for {name}", found.intervals
    if not intervals:
        return (
            f"{subject} is empty: every value is rejected, which is evidence against the model (the instruments "
            "disagree with one another), not a precise estimate."
        )
    if re.search(r"(LM|CLR)1(-less)?$", found.test):
        return f"{subject} comes from a one-sided test, which can also reject far out on the other side."
    if intervals == [(-math.inf, math.inf)]:
        return f"{subject} is unbounded, the whole line: the instruments are too weak to rule out any value."
    if math.isinf(intervals[0][0]) or math.isinf(intervals[-1][1]):
        return f"{subject} is unbounded: this test cannot rule out arbitrarily large effects, as with weak instruments."
    if len(intervals) > 1:
        lm = " LM also accepts where the likelihood is lowest; prefer CLR." * found.test.endswith("LM")
        return f"{subject} has {len(intervals)} separate pieces, and all of them belong to it.{lm}"
    return None


def _table(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]


def _names(names: tuple[str, ...]) -> str:
    return ", ".join(names[:20]) + f" and {len(names) - 20} more" * (len(names) > 20) if names else "none"


def text(
    form: ReducedForm,
    estimates: dict[str, list[float]],
    strength: dict[str, float],
    rows: list[Row],
    level: float,
) -> Text:
    causes = ", ".join(f"{cause}: {count}" for cause, count in form.dropped_rows_by_cause.items())
    beta0 = rows[0][0].beta0 if len(form.endogenous) > 1 else [rows[0][0].beta0]
    null = " and ".join(f"beta({name}) = {value:g}" for name, value in zip(form.endogenous, beta0, strict=True))
    facts = {
        "Outcome": form.outcome,
        "Endogenous": _names(form.endogenous),
        "Instruments": f"{_names(form.instruments)} (k = {len(form.instruments)})",
        "Controls": _names(form.controls),
        "Covariance": form.cov_description,
        "Rows": f"n = {form.n}; {form.dropped_rows} dropped" + f" ({causes})" * bool(causes),
        "Columns dropped": "; ".join(f"{name} ({why})" for name, why in form.dropped_columns.items()) or "none",
        **{label: f"{value:.2f}" for label, value in strength.items()},
        "Hypothesis": f"H0: {null}",
    }
    lines = [
        textwrap.fill(value, _WIDTH, initial_indent=f"{label:<17}", subsequent_indent=" " * 17, break_long_words=False)
        for label, value in facts.items()
    ]
    lines += [
        "",
        *_table(
            [["Estimate", *form.endogenous]]
            + [[name, *(f"{v:.6g}" for v in values)] for name, values in estimates.items()]
        ),
    ]

    single = len(form.endogenous) == 1
    table = [["Test", "Statistic", "p-value", f"{100 * level:g}% confidence set" if single else ""]]
    for result, found in rows:
        p = f"{result.pvalue:.4g}" + f" (se {result.error:.1g})" * (result.error > 0)
        if result.error == result.pvalue > 0:  # Too small for the draws to resolve.
            p = f"< {result.pvalue:.2g}"
        table.append([result.test, f"{result.statistic:.5g}", p, str(found[form.endogenous[0]]) if single else ""])
    lines += ["", *_table(table)]
    every_set = [(name, one) for _, found in rows for name, one in found.items()]
    if every_set and not single:
        lines += [
            "",
            *_table(
                [["Coefficient", f"{100 * level:g}% projected AR set"]] + [[name, str(one)] for name, one in every_set]
            ),
        ]
    notes = [textwrap.fill(note, _WIDTH) for name, one in every_set if (note := _explanation(one, name))]
    return Text("\n".join(lines + [""] * bool(notes) + notes))


def record(
    form: ReducedForm, estimates: dict[str, Any], strength: dict[str, Any], rows: list[Row], level: float
) -> dict[str, Any]:
    """Fit for strict JSON, which has no infinity: an unbounded end is the string "inf" or "-inf"."""

    def ends(found: ConfidenceSet) -> list[list[Any]]:
        return [[end if math.isfinite(end) else str(end) for end in interval] for interval in found.intervals]

    tests = {}
    for result, found in rows:
        tests[result.test] = {"statistic": result.statistic, "pvalue": result.pvalue, "error": result.error}
        if found:
            by_name = {name: ends(one) for name, one in found.items()}
            tests[result.test]["intervals"] = by_name if len(found) > 1 else by_name[form.endogenous[0]]  # type: ignore[assignment]
    described = (
        "outcome",
        "endogenous",
        "instruments",
        "controls",
        "cov",
        "n",
        "dropped_rows",
        "dropped_columns",
    )
    return {name: getattr(form, name) for name in described} | {
        "k": len(form.instruments),
        "beta0": rows[0][0].beta0,
        "level": level,
        "estimates": estimates,
        **strength,
        "tests": tests,
    }
