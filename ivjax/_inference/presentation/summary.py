"""A fit in words, and as plain data."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Callable

import numpy as np

from ..._data.forms.dense import first_few
from ..._data.forms.published import GIVEN, PublishedForm
from ..._data.forms.reduced_form import ReducedForm
from ..._report import layout
from ..._report.inference_results import (
    NOT_ROBUST,
    ConfidenceSet,
    NonrobustResult,
    NonrobustSet,
    Overidentification,
    TestResult,
    Text,
    TwoStepSet,
)
from ..._report.layout import Facts, Grid
from ..estimation import estimates, rank, stock_yogo, strength
from ..estimation.jackknife import UJIVE, Jackknife
from ..estimation.regressions import Structural
from ..on_data import catalogue, jackknife_ar, wild
from ..sample_statistics import SampleStatistics
from . import many_instruments
from .findings import Findings


def explanation(statistics: SampleStatistics, found: ConfidenceSet, name: str) -> str | None:
    subject = f"The {found.test} set for {name}"
    intervals = found.intervals
    whole_line = intervals == [(-math.inf, math.inf)]
    if whole_line and found.test == wild.NAME and (units := wild.too_few_signs(statistics.form, 1 - found.level)):
        return f"{subject} is the whole line: {units} are too few for the bootstrap to reject anything at this level."
    if not intervals and found.test == jackknife_ar.NAME:
        return (
            f"{subject} is empty: every value is rejected. That can mean that effects differ between judges, or that "
            "some instruments are invalid. It is not a precise estimate."
        )
    holds_its_level = found.test in catalogue.fallback_tests(statistics.situation)
    if not intervals and not holds_its_level and statistics.size_doubt(None):
        return f"{subject} is empty, which may come from its over-rejection as well as from a wrong model."
    if not intervals:
        return (
            f"{subject} is empty: every value is rejected, which is evidence against the model (the instruments "
            "disagree with one another), not a precise estimate."
        )
    if re.search(r"(LM|CLR)1(-less)?$", found.test):
        return f"{subject} comes from a one-sided test, which can also reject far out on the other side."
    if whole_line:
        return f"{subject} is unbounded, the whole line: the instruments are too weak to rule out any value."
    if math.isinf(intervals[0][0]) or math.isinf(intervals[-1][1]):
        return f"{subject} is unbounded: this test cannot rule out arbitrarily large effects, as with weak instruments."
    if len(intervals) > 1:
        advice = f"; prefer {better}" if (better := catalogue.likelihood_ratio_test(statistics)) else ""
        lm = f" LM also accepts where the likelihood is lowest{advice}." * found.test.endswith("LM")
        return f"{subject} has {len(intervals)} separate pieces, and all of them belong to it.{lm}"
    return None


def _names(names: tuple[str, ...]) -> str:
    return first_few(names, 20) if names else "none"


def specification(form: ReducedForm, label: Callable[[str], str] | None = None) -> dict[str, str]:
    """With `label`, columns are given the names that it makes, and no quotes."""
    roles = form.roles
    name = label or str
    facts = {
        "Fixed effects": ", ".join(map(name, roles.absorb)),
        "Weights": f"{name(roles.weights)} ({roles.weight_type})" if roles.weights else "",
        "Covariance": form.cov_description,
        "Clustered by": " and ".join(map(label or repr, roles.clusters)),
        "Time": roles.time and name(roles.time),
    }
    return {heading: value for heading, value in facts.items() if value}


def _shifts(form: ReducedForm) -> dict[str, str]:
    if form.sample is None or (dating := form.sample.rows.dating) is None:
        return {}
    within = f", within {form.roles.unit}" if form.roles.unit else ""
    return {"Lags and leads": f"in steps of {dating.step}{within}"}


def _model(form: ReducedForm) -> Facts:
    causes = ", ".join(f"{cause}: {count}" for cause, count in form.dropped_rows_by_cause.items())
    instruments = first_few(form.instruments, 3) if len(form.r) > jackknife_ar.MANY else _names(form.instruments)
    facts = {
        "Outcome": form.outcome,
        "Endogenous": _names(form.endogenous),
        "Instruments": f"{instruments} (k = {len(form.instruments)})",
        "Controls": _names(form.controls),
        **specification(form),
        **_shifts(form),
        "Rows": f"n = {form.n}; {form.dropped_rows} dropped" + f" ({causes})" * bool(causes),
    }
    if isinstance(form, PublishedForm):
        del facts["Controls"]
        facts["Rows"] = "not at hand; the fit is from estimates" + f", with n = {form.n}" * bool(form.n)
    if form.dropped_columns:
        by_reason: dict[str, list[str]] = {}
        for name, why in form.dropped_columns.items():
            by_reason.setdefault(why, []).append(name)
        facts["Columns dropped"] = "; ".join(f"{first_few(names)} ({why})" for why, names in by_reason.items())
    return Facts(facts)


def _regressions(statistics: SampleStatistics) -> dict[str, Structural | Jackknife]:
    jackknife = many_instruments.leading(statistics)
    return {**({UJIVE: jackknife} if jackknife else {}), **statistics.structural}


def _estimates(statistics: SampleStatistics) -> Grid:
    regressions = _regressions(statistics)
    rows = [["Estimate (se)", *regressions]]
    for place, name in enumerate(statistics.form.endogenous):
        terms = [each.endogenous for each in regressions.values()]
        rows.append([name, *(f"{each.estimates[place]:.6g} ({each.errors[place]:.4g})" for each in terms)])
    return Grid(rows)


def _overidentification(statistics: SampleStatistics) -> Overidentification | None:
    if not (statistics.wide or statistics.form.blind_spot):
        with contextlib.suppress(ValueError):
            return statistics.structural["2SLS"].overidentification()
    return None


def _diagnostics(statistics: SampleStatistics) -> list[str]:
    found = _overidentification(statistics)
    conventional = f"These standard errors are {NOT_ROBUST}"
    if found is not None:
        conventional += f", and nor is {found.test}'s J of {found.statistic:.3g} (p = {found.pvalue:.2g})"
    jackknife = many_instruments.leading(statistics)
    spot = statistics.form.blind_spot
    first = [many_instruments.BIAS] * bool(statistics.wide or (spot and statistics.k >= jackknife_ar.MANY))
    if jackknife:
        first = [*many_instruments.sentences(jackknife), *filter(None, [jackknife.centring_doubt])]
    last = [strength.why_unmeasured(spot)] if spot else [] if statistics.wide else [strength.sentence(statistics)]
    last += [stock_yogo.sentence(statistics.k)] if statistics.homoskedastic and statistics.p == 1 else []
    return [*first, f"{conventional}.", *last]


def _shown(found: ConfidenceSet) -> str:
    if isinstance(found, TwoStepSet):
        return f"{found}, distortion {found.distortion:.2f}"
    return f"{found}, {found.note}" if isinstance(found, NonrobustSet) else str(found)


def _tests(form: ReducedForm, findings: Findings) -> list[layout.Block]:
    if not findings.rows:
        return []
    single = len(form.endogenous) == 1
    null = " and ".join(
        f"beta({name}) = {value:g}" for name, value in zip(form.endogenous, findings.beta0, strict=True)
    )
    heading = "Test of H0: " + null if single else "Joint test"
    table = [[heading, "Statistic", "p-value"] + [f"{100 * findings.level:g}% confidence set"] * single]
    for result, found in findings.rows:
        shows_in_digits = 0 < 1e-4 * result.pvalue < result.error
        p = f"{result.pvalue:.4g}" + f" (se {result.error:.1g})" * shows_in_digits
        if result.error == result.pvalue > 0:  # Too small to resolve.
            p = f"< {result.pvalue:.2g}"
        table.append([result.test, f"{result.statistic:.5g}", p] + [_shown(one) for one in found.values() if single])
    return [Grid(table)] if single else [Facts({"Hypothesis": f"H0: {null}"}), Grid(table)]


def text(statistics: SampleStatistics, findings: Findings) -> Text:
    form = statistics.form
    groups = [*findings.subvector.values(), *(found for _, found in findings.rows)]
    sets = [(name, group[name]) for name in form.endogenous for group in groups if group]
    blocks = [_model(form), _estimates(statistics), _diagnostics(statistics), *_tests(form, findings)]
    if statistics.p > 1 and sets:
        header = ["Coefficient", "Test", f"{100 * findings.level:g}% confidence set"]
        blocks.append(Grid([header, *([name, found.test, _shown(found)] for name, found in sets)]))
    explanations = [note for name, one in sets if (note := explanation(statistics, one, name))]
    return layout.page([*blocks, findings.notes + explanations])


def _number(value: float | None) -> float | str | None:
    return value if value is None or math.isfinite(value) else str(value)


def _sets_record(found: dict[str, ConfidenceSet]) -> dict[str, object]:
    """With several regressors, each entry is a dict by regressor."""
    entries: dict[str, dict[str, object]] = {
        "intervals": {name: [list(map(_number, piece)) for piece in one.intervals] for name, one in found.items()},
        "distortion": {name: one.distortion for name, one in found.items() if isinstance(one, TwoStepSet)},
    }
    return {key: each if len(each) > 1 else next(iter(each.values())) for key, each in entries.items() if each}


def _test_record(result: TestResult, found: dict[str, ConfidenceSet]) -> dict[str, object]:
    entry: dict[str, object] = {"statistic": _number(result.statistic), "pvalue": result.pvalue, "error": result.error}
    return entry | _sets_record(found) | ({"note": result.note} if isinstance(result, NonrobustResult) else {})


def _jackknife_record(found: Jackknife) -> dict[str, object]:
    value = _number(found.strength) if found.has_test else None
    return {"strength": value, "dropped_rows": found.dropped_rows, "k": found.sums.rank}


def _strength_record(statistics: SampleStatistics, jackknife: Jackknife | None) -> dict[str, object]:
    """What a wide fit would need its dense model for is None, and so is what the covariance cannot measure."""
    form = statistics.form
    single = statistics.p == 1
    is_measured = not form.blind_spot
    is_dense = is_measured and not statistics.wide
    has_effective_f = is_measured and single and form.first_stage_variance is not None
    conditional = strength.conditional_f(statistics.full) if is_dense else {}
    return {
        "first_stage_f": _number(estimates.rank_statistic(form)) if is_dense or statistics.homoskedastic else None,
        "effective_f": _number(estimates.effective_f(form)) if has_effective_f else None,
        "effective_f_critical": strength.effective_f_critical(statistics) if is_dense and single else None,
        "stock_yogo": dict(zip(("size", "bias"), stock_yogo.critical_values(statistics.k), strict=True))
        if statistics.homoskedastic and single
        else None,
        "rank_statistic": _number(rank.statistic(statistics)) if is_dense and not single else None,
        "rank_critical": strength.rank_critical(statistics) if is_dense and not single else None,
        "conditional_f": {name: _number(conditional.get(name)) for name in form.endogenous},
        "jackknife": jackknife and _jackknife_record(jackknife),
    }


def record(statistics: SampleStatistics, findings: Findings) -> dict[str, object]:
    """Fit for strict JSON, which has no infinity: it becomes the string "inf" or "-inf"."""
    in_full = statistics.in_full if findings.dense else many_instruments.recorded(statistics)
    form = in_full.form
    single = statistics.p == 1
    structural = _regressions(statistics) | in_full.structural
    terms = structural["2SLS"].terms
    overidentification = _overidentification(in_full)

    jackknife = many_instruments.leading(statistics)
    spot = form.blind_spot
    doubts = [strength.why_unmeasured(spot)] if spot else [many_instruments.UNRECORDED] * in_full.wide
    if jackknife and jackknife.centring_doubt:
        doubts.append(jackknife.centring_doubt)

    def by_regressor(values: np.ndarray) -> float | list[float]:
        return values.item() if single else values.tolist()

    return {
        "outcome": form.outcome,
        "endogenous": form.endogenous,
        "instruments": form.instruments,
        "controls": form.controls,
        "cov": GIVEN if statistics.published else form.cov,
        **form.roles._asdict(),
        "cluster_counts": form.rows.covariance.counts if form.rows and form.rows.covariance.is_clustered else (),
        "lags": form.rows.covariance.lags if form.rows and form.cov in ("HAC", "driscoll-kraay") else None,
        "n": form.n,
        "dropped_rows": form.dropped_rows,
        "dropped_rows_by_cause": dict(form.dropped_rows_by_cause),
        "dropped_columns": dict(form.dropped_columns),
        "k": len(form.instruments),
        "beta0": findings.beta0[0] if single else findings.beta0,
        "level": findings.level,
        "estimates": {name: by_regressor(each.endogenous.estimates) for name, each in structural.items()},
        "std_errors": {name: by_regressor(each.endogenous.errors) for name, each in structural.items()},
        "coefficients": {
            name: {"estimate": estimate, "std_error": error}
            for name, estimate, error in zip(terms.names, terms.estimates.tolist(), terms.errors.tolist(), strict=True)
        },
        **_strength_record(in_full, jackknife),
        "overidentification": overidentification and dataclasses.asdict(overidentification),
        "tests": {result.test: _test_record(result, found) for result, found in findings.rows},
        "subvector": {test: _sets_record(found) for test, found in findings.subvector.items()},
        "notes": findings.notes + doubts,
    }
