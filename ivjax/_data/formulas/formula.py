"""From a formula and a table to a sample."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inputs.columns import Column, check_same_rows
from ..inputs.table import Table
from ..inputs.totals import summary_rows
from ..samples import leave_out
from ..samples.rows import Given, NamedArrays, Rows, Structure, select_rows
from ..samples.sample import DataSet, assemble
from . import endogeneity, lag_spellings, operators
from .shifts import Shift, is_called_in
from .syntax import ParsedFormula, Term, mentions, parse_formula, variable_of
from .variables import Shifter, Variable, by_key, column_names, from_column, roles_of

if TYPE_CHECKING:
    import pandas as pd

    from .terms import TermEvaluator


def _check_dating(shifts: list[Shift], has_calls: bool, given: Given) -> None:
    if given.unit is not None and not (shifts or (has_calls and given.time is not None)):
        raise ValueError(
            "unit would be ignored, as the formula has no lag, lead or diff; omit unit, and give fixed effects with "
            "absorb= and clusters with clusters="
        )
    if given.unit is not None and given.time is None:
        raise _needs_time(shifts[0])


def _needs_time(shift: Shift) -> ValueError:
    return ValueError(f"formula: {shift.written!r} needs to know the periods; fit it {lag_spellings.NEEDS}")


def _evaluated(parsed: ParsedFormula, variables: "dict[str, np.ndarray | pd.Series]", rows: Rows) -> DataSet:
    """`variables` are on the rows in use."""

    @cache
    def evaluator() -> "TermEvaluator":
        from .terms import TermEvaluator

        return TermEvaluator(variables, rows, parsed.intercept or bool(rows.roles.absorb))

    def values_of(term: Term) -> Any:
        source = variable_of(term)
        return None if source is None else variables.get(source if isinstance(source, str) else source.key)

    def are_plain(terms: Sequence[Term]) -> bool:
        return all(isinstance(values_of(term), np.ndarray) for term in terms)

    def evaluate(terms: Sequence[Term], after: Sequence[Term] = ()) -> NamedArrays:
        if are_plain(terms):
            return [(str(term), values_of(term)) for term in terms]
        return evaluator().columns(terms, after)

    if values_of(parsed.outcome) is not None and not are_plain([parsed.outcome]):
        raise ValueError(
            f"formula: the outcome {str(parsed.outcome)!r} holds categories such as "
            f"{str(values_of(parsed.outcome).iloc[0])!r}; convert it to numbers"
        )
    outcome = evaluate([parsed.outcome])
    if len(outcome) != 1:
        raise ValueError(f"formula: the outcome '{parsed.outcome}' gives {len(outcome)} columns; use one")
    endogenous = evaluate(parsed.endogenous, after=parsed.controls)
    dense = list(parsed.instruments)
    sparse = None
    if not are_plain(dense):
        dense, sparse = evaluator().sparse_columns(dense, after=parsed.controls)
    instruments = evaluate(dense, after=parsed.controls)
    controls = evaluate(parsed.controls)
    sample = assemble(outcome[0], endogenous, instruments, controls, parsed.intercept, rows, sparse)
    return sample if are_plain(parsed.terms) else replace(sample, contractions=evaluator().contractions)


def _in_row_order(
    parsed: ParsedFormula, variables: "dict[str, np.ndarray | pd.Series]", rows: Rows, shift: Shift
) -> DataSet:
    """Without time=, formulaic's own lag serves a term that fills the first rows, as in I(lag(x).fillna(0))."""
    doubt = (
        f"Without time=, {shift.written!r} takes the rows in use in the order given, across any units and gaps. To "
        f"follow the periods, fit it {lag_spellings.NEEDS}."
    )
    try:
        return _evaluated(parsed, variables, replace(rows, warnings=(*rows.warnings, doubt)))
    except ValueError:
        raise _needs_time(shift) from None


def _groups_among_controls(parsed: ParsedFormula, variables: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Fixed effects that are entered as dummies."""
    found = (each for term in parsed.controls for each in mentions(term) if each.name in variables and not each.shift)
    names = [each.name for each in found if each.role == "category" or not isinstance(variables[each.name], np.ndarray)]
    return {name: Column(name, variables[name]).factorize()[0] for name in dict.fromkeys(names)}


def _explained(formula: str, error: ValueError, table: Table | None = None) -> ValueError:
    """The error, in terms of what the user probably meant."""
    if hint := lag_spellings.hint(formula, table.has if table else None):
        return ValueError(f"formula {formula!r}: {hint}")
    if table and (names := operators.unquoted_names(formula, table.names)):
        return ValueError(f"{error} (for the column {names[0]!r}, write `{names[0]}` with the backticks)")
    return error


def _sample(formula: str, parsed: ParsedFormula, table: Table, given: Given) -> DataSet:
    roles = roles_of((mention for term in parsed.terms for mention in mentions(term)), table)
    shifts = [source for source in roles if isinstance(source, Shift)]
    columns = [table.column(name, "formula") for name in column_names(roles, table)]
    if not columns:
        raise ValueError(f"formula {formula!r} uses no column of the data; write its terms with column names")
    # A minus may have removed them all, as in x - lag(x). Then the fault is the minus, and not time= or unit=.
    has_calls = bool(shifts) or is_called_in(formula)
    _check_dating(shifts, has_calls, given)
    length = len(columns[0].values)
    effects = [table.grouping(names, "formula") for names in parsed.effects]
    effects += table.groupings(given.absorb, "absorb", length)
    clusters = table.groupings(given.clusters, "clusters", length)
    time = table.groupings(given.time, "time", length)
    unit = [part for grouping in table.groupings(given.unit, "unit", length) for part in grouping.parts]
    structure = Structure(effects, clusters, time, table.optional(given.weights, "weights"), given)
    check_same_rows([*columns, *structure.columns, *unit])

    # Text that only a shift uses is left for that to read, as numbers or as labels.
    read = [column for column in columns if column.name in roles or column.has_numeric_type or not time]
    own = {column.name: from_column(column, roles.get(column.name, {"value"})) for column in read}
    numbers = [each.values for each in own.values() if isinstance(each.values, np.ndarray)]
    totals = summary_rows(numbers, table.labelled_as_totals()) if numbers else np.zeros(length, bool)
    shifter = None
    found: dict[str | Shift, Variable] = dict(own.items())
    if has_calls and time:
        from ..samples.panel import Panel

        panel = Panel([part for grouping in time for part in grouping.parts], unit, totals)
        structure = replace(structure, dating=panel.dating)
        shifter = Shifter(table, panel)
        found = {name: own[name] for name in roles if isinstance(name, str)}
        found |= {shift: shifter.variable(shift, roles[shift]) for shift in shifts}

    unfilled = [each for source, each in found.items() if roles.get(source) != {"filled"}]
    categories = [Column(each.name, each.values) for each in unfilled if not isinstance(each.values, np.ndarray)]
    missing = [(each.name, each.missing) for each in found.values()]
    rows = select_rows(missing, totals, columns[0].index, structure, categories)
    respelled = endogeneity.in_one_spelling(formula, {each.name: table.own_name(each.name) for each in columns})
    doubts = endogeneity.doubts(respelled)
    variables = {name: rows.take(values) for name, values in by_key(found).items()}
    if shifter:
        for shift in (each for each in shifts if roles[each] != {"filled"}):
            shifter.check_finite(shift, variables[shift.key], rows)
        rows = replace(rows, warnings=(*rows.warnings, *dict.fromkeys(shifter.warnings)))
    misread = operators.doubts(formula, parsed, table.names, variables)
    slopes = endogeneity.doubts_about_slopes(respelled, effects)
    rows = replace(rows, warnings=misread + doubts + slopes + rows.warnings)
    if shifts and not time:
        sample = _in_row_order(parsed, variables, rows, shifts[0])
    else:
        sample = _evaluated(parsed, variables, rows)
    sample = leave_out.with_doubts(sample, _groups_among_controls(parsed, variables))
    return replace(sample, meant=endogeneity.corrected(respelled) if doubts else None, misread=misread)


def sample_from_formula(formula: str, data: Any, given: Given) -> DataSet:
    """Evaluate `outcome ~ controls + [endogenous ~ instruments]` on a frame, a dict of columns or a file.

    Shifts are taken first. Then incomplete rows go, so that transforms and categories see only the rows in use.
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula has type {type(formula).__name__}; pass text like 'y ~ w + [x ~ z]'")
    try:
        parsed = parse_formula(formula)
    except ValueError as error:
        raise _explained(formula, error) from None
    endogeneity.check_roles(formula, parsed)
    table = Table(data)
    try:
        return _sample(formula, parsed, table, given)
    except ValueError as error:
        raise _explained(formula, error, table) from None
