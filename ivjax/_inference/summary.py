"""A fit in words, and as plain data."""

import math
import re
import textwrap

from .._data.reduced_form import ReducedForm
from .._report.inference_results import ConfidenceSet, TestResult, Text
from .findings import Findings, Row

_WIDTH = 96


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


def _specification(form: ReducedForm) -> dict[str, str]:
    roles = form.roles
    facts = {
        "Fixed effects": ", ".join(roles.absorb),
        "Weights": f"{roles.weights} ({roles.weight_type})" if roles.weights else "",
        "Covariance": form.cov_description,
        "Clustered by": " and ".join(map(repr, roles.clusters)),
        "Time": roles.time,
    }
    return {label: value for label, value in facts.items() if value}


def _results(form: ReducedForm, rows: list[Row], level: float) -> list[str]:
    single = len(form.endogenous) == 1
    table = [["Test", "Statistic", "p-value", f"{100 * level:g}% confidence set" if single else ""]]
    for result, found in rows:
        p = f"{result.pvalue:.4g}" + f" (se {result.error:.1g})" * (result.error > 0)
        if result.error == result.pvalue > 0:  # Too small for the draws to resolve.
            p = f"< {result.pvalue:.2g}"
        table.append([result.test, f"{result.statistic:.5g}", p, str(found[form.endogenous[0]]) if single else ""])
    projections = [[name, str(one)] for _, found in rows for name, one in found.items() if not single]
    if not projections:
        return ["", *_table(table)] if rows else []
    return ["", *_table(table), "", *_table([["Coefficient", f"{100 * level:g}% projected AR set"], *projections])]


def text(form: ReducedForm, estimates: dict[str, list[float]], strength: dict[str, float], findings: Findings) -> Text:
    causes = ", ".join(f"{cause}: {count}" for cause, count in form.dropped_rows_by_cause.items())
    beta0, level, rows, notes = findings
    null = " and ".join(f"beta({name}) = {value:g}" for name, value in zip(form.endogenous, beta0, strict=True))
    facts = {
        "Outcome": form.outcome,
        "Endogenous": _names(form.endogenous),
        "Instruments": f"{_names(form.instruments)} (k = {len(form.instruments)})",
        "Controls": _names(form.controls),
        **_specification(form),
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
    lines += _results(form, rows, level)
    notes = notes + [note for _, found in rows for name, one in found.items() if (note := _explanation(one, name))]
    wrapped = [textwrap.fill(note, _WIDTH, break_on_hyphens=False) for note in notes]
    return Text("\n".join(lines + [""] * bool(notes) + wrapped))


def _number(value: float | None) -> float | str | None:
    return value if value is None or math.isfinite(value) else str(value)


def _test_record(result: TestResult, found: dict[str, ConfidenceSet]) -> dict[str, object]:
    entry: dict[str, object] = {"statistic": _number(result.statistic), "pvalue": result.pvalue, "error": result.error}
    ends = {name: [list(map(_number, piece)) for piece in one.intervals] for name, one in found.items()}
    if ends:
        entry["intervals"] = ends if len(ends) > 1 else next(iter(ends.values()))
    return entry


def record(
    form: ReducedForm, estimates: dict[str, list[float]], strength: dict[str, float | None], findings: Findings
) -> dict[str, object]:
    """Fit for strict JSON, which has no infinity: it becomes the string "inf" or "-inf"."""
    single = len(form.endogenous) == 1
    return {
        "outcome": form.outcome,
        "endogenous": form.endogenous,
        "instruments": form.instruments,
        "controls": form.controls,
        "cov": form.cov,
        **form.roles._asdict(),
        "cluster_counts": form.rows.covariance.counts if form.rows and form.rows.covariance.is_clustered else (),
        "lags": form.rows.covariance.lags if form.rows and form.cov in ("HAC", "driscoll-kraay") else None,
        "n": form.n,
        "dropped_rows": form.dropped_rows,
        "dropped_columns": dict(form.dropped_columns),
        "k": len(form.instruments),
        "beta0": findings.beta0[0] if single else findings.beta0,
        "level": findings.level,
        "estimates": {name: values[0] if single else values for name, values in estimates.items()},
        **{name: _number(value) for name, value in strength.items()},
        "tests": {result.test: _test_record(result, found) for result, found in findings.rows},
        "notes": findings.notes,
    }
