"""The values that a formula's terms see, on all of the user's rows: the data's columns, and their shifts."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..inputs.columns import Column, describe_row
from ..inputs.table import Table
from ..samples.rows import Rows
from .shifts import Shift
from .syntax import Mention, mentions_in

if TYPE_CHECKING:
    import pandas as pd

    from ..samples.panel import Panel

# A shift is suspect if under this share of a unit's steps from row to row are short enough for it, among this many.
_FEW = 0.2
_ENOUGH_GAPS = 50


class Variable(NamedTuple):
    name: str
    values: "np.ndarray | pd.Series"  # Floats, or labels.
    missing: np.ndarray  # For want of data. A NaN that a transform makes is not, and so is an error later.


def roles_of(mentions: Iterable[Mention], table: Table) -> dict[str | Shift, set[str]]:
    """The columns and shifts that are mentioned, and the ways in which each is used."""
    roles: dict[str | Shift, set[str]] = {}
    functions = set()
    for mention in mentions:
        if mention.role == "function":
            functions.add(mention.name)
            continue
        if mention.role == "value" and mention.shift is None and mention.name not in table.names:
            from .terms import is_predefined

            if is_predefined(mention.name):
                continue
        roles.setdefault(mention.shift or mention.name, set()).add(mention.role)
    if clashes := sorted(functions & roles.keys()):
        raise ValueError(f"formula: {clashes[0]!r} is used as a column and as a function; rename the column")
    return roles


def _roles_within(shift: Shift, table: Table) -> dict[str | Shift, set[str]]:
    # A name with a full stop, as R writes them, would be taken for an attribute.
    if shift.code.replace(".", "_").isidentifier() and table.has(shift.code):
        return {shift.code: {"bare"}}
    return roles_of(mentions_in(shift.code), table)


def column_names(sources: Iterable[str | Shift], table: Table) -> list[str]:
    """Of these columns, and of those that these shifts draw on."""
    found = [[each] if isinstance(each, str) else column_names(_roles_within(each, table), table) for each in sources]
    return list(dict.fromkeys(name for names in found for name in names))


def from_column(column: Column, roles: set[str]) -> Variable:
    is_date = column.values.dtype.name.startswith(("datetime", "timedelta", "timestamp", "period", "interval"))
    if roles == {"category"} or (is_date and "bare" not in roles) or column.is_categorical():
        import pandas as pd

        return Variable(column.name, pd.Series(column.values), column.factorize()[0] < 0)
    values = column.numbers()
    return Variable(column.name, values, np.isnan(values))


def by_key(variables: Mapping[str | Shift, Variable]) -> "dict[str, np.ndarray | pd.Series]":
    """The values, under the names that they have in code."""
    return {source if isinstance(source, str) else source.key: each.values for source, each in variables.items()}


class Shifter:
    """Shifts are taken before any row is dropped, so a row that the fit cannot use still serves its neighbours."""

    def __init__(self, table: Table, panel: "Panel") -> None:
        self._table = table
        self._panel = panel
        self.warnings: list[str] = []

    def variable(self, source: str | Shift, roles: set[str]) -> Variable:
        if isinstance(source, str):
            return from_column(self._table.column(source, "formula"), roles)
        found = self._shifted(source, roles)
        if roles != {"filled"}:
            return found
        # Every term that uses it fills its gaps, so they cost no rows.
        _, values, gaps = found
        values = np.where(gaps, np.nan, values) if isinstance(values, np.ndarray) else values.mask(gaps)
        return Variable(found.name, values, np.zeros_like(gaps))

    def _shifted(self, source: Shift, roles: set[str]) -> Variable:
        _, own, is_missing = self._unshifted(source, {"bare"} if source.kind == "diff" else roles)
        others = self._panel.earlier(source.back)
        missing = others < 0
        if np.count_nonzero(missing) > (1 - _FEW) * len(missing):
            self._doubt_the_step(source, bool(missing.all()))
        if is_missing.any():
            missing |= is_missing.take(others)
        if source.kind != "diff":
            return Variable(source.written, own.take(others), missing)
        if not isinstance(own, np.ndarray):
            raise ValueError(f"formula: {source.written!r} needs numbers, but {source.code!r} holds categories")
        with np.errstate(all="ignore"):
            return Variable(source.written, own - own.take(others), missing | is_missing)

    def _unshifted(self, shift: Shift, roles: set[str]) -> Variable:
        inner = _roles_within(shift, self._table)
        if not inner:
            raise ValueError(f"formula: {shift.written!r} uses no column of the data; write a column's name in it")
        if list(inner.values()) == [{"bare"}]:
            return self.variable(next(iter(inner)), roles)
        from .terms import one_column

        variables = {source: self.variable(source, its_roles) for source, its_roles in inner.items()}
        missing = reduce(np.logical_or, [each.missing for each in variables.values()], ~self._panel.placed)
        if missing.all():
            return Variable(shift.code, np.full(len(missing), np.nan), missing)
        values = one_column(shift, {name: each[~missing] for name, each in by_key(variables).items()})
        return Variable(shift.code, values.take(np.cumsum(~missing) - 1), missing)

    def _doubt_the_step(self, shift: Shift, is_empty: bool) -> None:
        """For a shift that few rows have, as when the data are for every fifth year."""
        dating, gaps = self._panel.dating, self._panel.gaps()
        are_too_long = np.count_nonzero(gaps <= abs(shift.periods)) < _FEW * len(gaps)
        remedy = "check time= and unit=, or use fewer periods"
        if are_too_long:
            usual = int(np.quantile(gaps, 0.5, method="lower"))
            remedy = f"the rows are typically {usual} steps apart, so write {shift.kind}({shift.code}, {usual})"
            if np.count_nonzero(gaps % usual) > _FEW * len(gaps):  # As are months that Stata or Excel counts in days.
                remedy = f"the rows are about {usual} steps apart, but unevenly, so convert any counts of days to dates"
            remedy += ", or number the periods 1, 2, 3, ... and pass that as time="
        rows = f"rows of one {dating.unit}" if dating.unit else "rows"
        reach = f"{rows} are that far apart, in steps of {dating.step}; {remedy}"
        if is_empty:
            raise ValueError(f"formula: {shift.written!r} leaves no usable rows, as no {reach}")
        if are_too_long and len(gaps) >= _ENOUGH_GAPS:
            self.warnings.append(f"Most rows are dropped for {shift.written!r}, as few {reach}.")

    def check_finite(self, shift: Shift, values: "np.ndarray | pd.Series", rows: Rows) -> None:
        """`values` are on the rows in use. The fault may lie in another row, which the message must name."""
        if isinstance(values, np.ndarray) and not (finite := np.isfinite(values)).all():
            position = int(np.argmin(finite))
            other = describe_row(rows.index, int(self._panel.earlier(shift.back)[rows.used][position]))
            raise ValueError(
                f"{shift.written!r} is {values[position]} in {rows.describe(position)}, which draws on {other}; every "
                "value must be finite, so correct the data or change the transform"
            )
