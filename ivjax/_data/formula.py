"""From a formula and a table to a sample."""

from __future__ import annotations

import difflib
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .columns import Column, check_same_rows, is_pandas, single_column
from .sample import NamedArrays, Sample, assemble, effect_columns, select_rows
from .syntax import ParsedFormula, Term, mentions, parse_formula


class _Table:
    """Columns by name. Only those asked for are ever looked at."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, str | os.PathLike):
            from .reading import read_table

            data = read_table(data)
            data.index = np.arange(1, len(data) + 1)
            data.index.name = "data row"
        if not isinstance(data, Mapping) and not (is_pandas(data) and data.ndim == 2):
            raise TypeError(
                f"data has type {type(data).__name__}; pass a pandas DataFrame, a dict of columns or a path"
            )
        self._data = data
        self._keys = data.columns.tolist() if is_pandas(data) else list(data)
        self.names = [str(key) for key in self._keys]

    def column(self, name: str, argument: str) -> Column:
        if name not in self.names:
            raise ValueError(f"{argument}: the data have no column {name!r}; {self._suggestion(name)}")
        if self.names.count(name) > 1:
            raise ValueError(f"{argument}: the data have several columns named {name!r}; rename all but one")
        values = self._data[self._keys[self.names.index(name)]]
        return Column(name, single_column(values, f"data[{name!r}]").values)

    def _suggestion(self, name: str) -> str:
        by_lower_case = {known.lower(): known for known in self.names}
        if close := difflib.get_close_matches(name.lower(), by_lower_case):
            return f"did you mean {' or '.join(repr(by_lower_case[match]) for match in close)}?"
        listed = ", ".join(map(repr, self.names[:12])) + (", ..." if len(self.names) > 12 else "")
        return f"choose from {listed}" if listed else "they have no columns at all"

    def optional(self, given: Any, argument: str) -> Column | None:
        """The column that `given` names or holds."""
        if given is None:
            return None
        if _are_names(given) and all(name in self.names for name in given):
            if len(given) != 1:
                raise ValueError(f"{argument}={given!r:.60} names {len(given)} columns; give exactly one")
            given = given[0]
        return self.column(given, argument) if isinstance(given, str) else single_column(given, argument)

    def effects(self, absorb: Any, rows: int) -> list[Column]:
        if isinstance(absorb, str):
            absorb = [absorb]
        # A list of strings is one effect's labels if there is one for each row, and else column names.
        if not isinstance(absorb, list | tuple) or (len(absorb) == rows and np.ndim(absorb[0]) == 0):
            return effect_columns(absorb)
        return [
            self.column(item, "absorb") if isinstance(item, str) else single_column(item, "absorb") for item in absorb
        ]


def _are_names(given: Any) -> bool:
    return isinstance(given, list | tuple) and all(isinstance(item, str) for item in given)


def _column_roles(parsed: ParsedFormula, table: _Table) -> dict[str, set[str]]:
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
    is_date = column.values.dtype.name.startswith(("datetime", "timedelta", "timestamp", "period"))
    return roles == {"category"} or (is_date and "bare" not in roles) or column.is_categorical()


def _variables(columns: list[Column], roles: dict[str, set[str]]) -> tuple[dict[str, Any], NamedArrays]:
    """Each column as a float array or as a Series of labels, and where each is missing."""
    variables, missing = {}, []
    for column in columns:
        if _is_labels(column, roles[column.name]):
            import pandas as pd

            variables[column.name] = pd.Series(column.values)
            missing.append((column.name, column.factorize()[0] < 0))
        else:
            variables[column.name] = column.numbers()
            missing.append((column.name, np.isnan(variables[column.name])))
    return variables, missing


def sample_from_formula(
    formula: str, data: Any, *, clusters: Any = None, weights: Any = None, absorb: Any = None
) -> Sample:
    """Evaluate `outcome ~ controls + [endogenous ~ instruments]` on a frame, a dict of columns or a file.

    Incomplete rows go first, so that transforms and categories see only the rows in use.
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula has type {type(formula).__name__}; pass text like 'y ~ w + [x ~ z]'")
    parsed = parse_formula(formula)
    table = _Table(data)
    roles = _column_roles(parsed, table)
    columns = [table.column(name, "formula") for name in roles]
    if not columns:
        raise ValueError(f"formula {formula!r} uses no column of the data; write its terms with column names")
    cluster_column, weight_column = table.optional(clusters, "clusters"), table.optional(weights, "weights")
    effects = table.effects(absorb, len(columns[0].values))
    check_same_rows([*columns, *effects, *filter(None, (cluster_column, weight_column))])

    variables, missing = _variables(columns, roles)
    rows = select_rows(missing, columns[0].index, cluster_column, weight_column, effects)
    variables = {name: rows.take(values) for name, values in variables.items()}
    evaluator = None

    def evaluate(terms: Sequence[Term], after: Sequence[Term] = ()) -> NamedArrays:
        nonlocal evaluator
        if all(isinstance(term, str) and isinstance(variables[term], np.ndarray) for term in terms):
            return [(name, variables[name]) for name in terms]
        from .terms import TermEvaluator

        evaluator = evaluator or TermEvaluator(variables, rows, parsed.intercept or bool(effects))
        return evaluator.columns(terms, after)

    if isinstance(parsed.outcome, str) and not isinstance(variables[parsed.outcome], np.ndarray):
        raise ValueError(
            f"formula: the outcome {parsed.outcome!r} holds categories such as "
            f"{str(variables[parsed.outcome].iloc[0])!r}; convert it to numbers"
        )
    outcome = evaluate([parsed.outcome])
    if len(outcome) != 1:
        raise ValueError(f"formula: the outcome '{parsed.outcome}' gives {len(outcome)} columns; use one")
    endogenous = evaluate(parsed.endogenous, after=parsed.controls)
    instruments = evaluate(parsed.instruments, after=parsed.controls)
    return assemble(outcome[0], endogenous, instruments, evaluate(parsed.controls), parsed.intercept, rows)
