"""From a formula and a table to a sample."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inputs.columns import Column, check_same_rows
from ..inputs.table import Table
from ..inputs.totals import summary_rows
from ..samples.rows import Given, NamedArrays, Structure, select_rows
from ..samples.sample import DataSet, assemble
from . import endogeneity
from .syntax import ParsedFormula, Term, mentions, parse_formula

if TYPE_CHECKING:
    import pandas as pd

    from .terms import TermEvaluator


def _column_roles(parsed: ParsedFormula, table: Table) -> dict[str, set[str]]:
    """The columns that the formula uses, and the ways in which it uses each."""
    roles: dict[str, set[str]] = {}
    functions = set()
    for mention in (mention for term in parsed.terms for mention in mentions(term)):
        if mention.role == "function":
            functions.add(mention.name)
            continue
        if mention.role == "value" and mention.name not in table.names:
            from .terms import is_predefined

            if is_predefined(mention.name):
                continue
        roles.setdefault(mention.name, set()).add(mention.role)
    if clashes := sorted(functions & roles.keys()):
        raise ValueError(f"formula: {clashes[0]!r} is used as a column and as a function; rename the column")
    return roles


def _is_labels(column: Column, roles: set[str]) -> bool:
    is_date = column.values.dtype.name.startswith(("datetime", "timedelta", "timestamp", "period", "interval"))
    return roles == {"category"} or (is_date and "bare" not in roles) or column.is_categorical()


def _variables(columns: list[Column], roles: dict[str, set[str]]) -> "tuple[dict[str, pd.Series], NamedArrays]":
    """Each column as a float array or as a Series of labels, and where each is missing."""
    variables = {}
    missing = []
    for column in columns:
        if _is_labels(column, roles[column.name]):
            import pandas as pd

            variables[column.name] = pd.Series(column.values)
            missing.append((column.name, column.factorize()[0] < 0))
        else:
            variables[column.name] = column.numbers()
            missing.append((column.name, np.isnan(variables[column.name])))
    return variables, missing


def sample_from_formula(formula: str, data: Any, given: Given) -> DataSet:
    """Evaluate `outcome ~ controls + [endogenous ~ instruments]` on a frame, a dict of columns or a file.

    Incomplete rows go first, so that transforms and categories see only the rows in use.
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula has type {type(formula).__name__}; pass text like 'y ~ w + [x ~ z]'")
    parsed = parse_formula(formula)
    endogeneity.check_roles(formula, parsed)
    table = Table(data)
    roles = _column_roles(parsed, table)
    columns = [table.column(name, "formula") for name in roles]
    if not columns:
        raise ValueError(f"formula {formula!r} uses no column of the data; write its terms with column names")
    length = len(columns[0].values)
    effects = [table.grouping(names, "formula") for names in parsed.effects]
    effects += table.groupings(given.absorb, "absorb", length)
    clusters = table.groupings(given.clusters, "clusters", length)
    time = table.groupings(given.time, "time", length)
    structure = Structure(effects, clusters, time, table.optional(given.weights, "weights"), given)
    check_same_rows([*columns, *structure.columns])

    variables, missing = _variables(columns, roles)
    categories = [column for column in columns if not isinstance(variables[column.name], np.ndarray)]
    numbers = [values for values in variables.values() if isinstance(values, np.ndarray)]
    totals = summary_rows(numbers, table.labelled_as_totals()) if numbers else np.zeros(length, bool)
    rows = select_rows(missing, totals, columns[0].index, structure, categories)
    respelled = endogeneity.in_one_spelling(formula, {name: table.own_name(name) for name in roles})
    doubts = endogeneity.doubts(respelled)
    rows = replace(rows, warnings=doubts + endogeneity.doubts_about_slopes(respelled, effects) + rows.warnings)
    variables = {name: rows.take(values) for name, values in variables.items()}

    @cache
    def evaluator() -> "TermEvaluator":
        from .terms import TermEvaluator

        return TermEvaluator(variables, rows, parsed.intercept or bool(effects))

    def are_plain(terms: Sequence[Term]) -> bool:
        return all(isinstance(term, str) and isinstance(variables[term], np.ndarray) for term in terms)

    def evaluate(terms: Sequence[Term], after: Sequence[Term] = ()) -> NamedArrays:
        if are_plain(terms):
            return [(str(name), variables[str(name)]) for name in terms]
        return evaluator().columns(terms, after)

    if isinstance(parsed.outcome, str) and not isinstance(variables[parsed.outcome], np.ndarray):
        raise ValueError(
            f"formula: the outcome {parsed.outcome!r} holds categories such as "
            f"{str(variables[parsed.outcome].iloc[0])!r}; convert it to numbers"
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
    contractions = None if are_plain(parsed.terms) else evaluator().contractions
    return replace(sample, meant=endogeneity.corrected(respelled) if doubts else None, contractions=contractions)
