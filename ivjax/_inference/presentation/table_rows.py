"""The rows of a table that describe its columns: hidden controls, fixed effects, and the user's own."""

import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np

from ..._data.forms.reduced_form import ReducedForm
from ..._data.formulas.syntax import EffectNames, effect_names
from ..._report.latex_text import Figures
from .labels import Labels, grouping_of
from .table_cells import Column, number

Row = list[str]


def _yes_or_no(heading: str, columns: list[Column], answers: Iterable[bool]) -> Row:
    """Published estimates do not say what their regressions held."""
    cells = ("Yes" if answer else "No" for answer in answers)
    return [heading, *("" if each.fit._statistics.published else c for each, c in zip(columns, cells, strict=True))]


def hidden_controls(columns: list[Column], shown: Sequence[Collection[str]]) -> list[Row]:
    """`shown` has the names of each column's coefficients that are in the table."""
    controls = [set(column.fit._form.controls) - {"Intercept"} for column in columns]
    hidden = [own.difference(names) for own, names in zip(controls, shown, strict=True)]
    if not any(hidden):
        return []
    return [_yes_or_no("Controls" if hidden == controls else "Other controls", columns, map(bool, hidden))]


def _groups(names: Sequence[str], label: Labels) -> frozenset[str]:
    crossed = "^".join(names)
    return frozenset([label(crossed)] if crossed in label else map(label, names))


def _effects(form: ReducedForm, label: Labels) -> dict[tuple[frozenset[str], str], str]:
    """The headings of a fit's effects and slopes. The keys are the same for state^year as for year^state."""
    has_slopes = form.sample is None or any(effect.slopes for effect in form.sample.rows.effects)
    found = {}
    for name in form.roles.absorb:
        names = effect_names(name) if has_slopes else EffectNames(tuple(name.split("^")))  # A name may hold brackets.
        crossed = "^".join(names.groups)
        groups = _groups(names.groups, label)
        if names.intercepts:
            found[groups, ""] = label(crossed)
        for slope in map(str.strip, names.slopes):
            spellings = (name, f"{crossed}[{slope}]", f"{crossed}[[{slope}]]")
            own = [label(each) for each in spellings if each in label]
            found[groups, label(slope)] = own[0] if own else f"Slopes on {label(slope)} by {label(crossed)}"
    return found


def fixed_effects(columns: list[Column], label: Labels) -> list[Row]:
    by_column = [_effects(column.fit._form, label) for column in columns]
    headings = {key: heading for own in reversed(by_column) for key, heading in own.items()}  # The first spelling.
    if not headings:
        return []
    keys = sorted((key for own in by_column for key in own), key=lambda key: bool(key[1]))  # Slopes come last.
    # A column that enters an effect as dummies has it too, though that alone makes no row.
    dummies = [{(_groups(grouping_of(name), label), "") for name in column.fit._form.controls} for column in columns]
    held = [{headings.get(key) for key in (*own, *more)} for own, more in zip(by_column, dummies, strict=True)]
    rows = [
        _yes_or_no(heading, columns, (heading in own for own in held))
        for heading in dict.fromkeys(headings[key] for key in keys)
    ]
    return [["Fixed effects", *[""] * len(columns)], *rows]


def _users_cell(heading: str, value: Any, digits: int | None) -> str:
    import pandas as pd

    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if pd.isna(value) is True:
        return ""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"rows[{heading!r}] holds {value!r:.60}; pass text, a number, True, False or None")
    return Figures(value) if isinstance(value, numbers.Integral) else number(float(value), digits)


def users_own(rows: Any, count: int, digits: int | None) -> list[Row]:
    if rows is None:
        return []
    if not isinstance(rows, Mapping):
        raise TypeError(f"rows={rows!r:.60}; pass a dict of lists, such as {{'Sample': ['All', 'Men']}}")
    found = []
    needed = f"a list with one entry for each of the table's {count} column{'s' if count > 1 else ''}"
    for heading, values in rows.items():
        if not isinstance(heading, str):
            raise TypeError(f"rows has the key {heading!r:.60}; pass text, which heads the row")
        if not heading.strip():
            raise ValueError("rows has a blank key; pass text, which heads the row")
        if isinstance(values, str | bytes | Mapping | Set) or not np.iterable(values):
            raise TypeError(f"rows[{heading!r}] is {values!r:.60}; pass {needed}")
        cells = [_users_cell(heading, value, digits) for value in values]
        if len(cells) != count:
            entries = f"{len(cells)} {'entry' if len(cells) == 1 else 'entries'}"
            raise ValueError(f"rows[{heading!r}] has {entries}; pass {needed}, and None for an empty cell")
        found.append([heading, *cells])
    return found
