"""A user's table, as columns by name. Only those asked for are ever looked at."""

import contextlib
import difflib
import os
import unicodedata
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..formulas.syntax import EffectNames, effect_names
from . import totals
from .cell_text import UNCALCULATED
from .columns import FILE_ROW, Column, describe_row, is_pandas, other_library, single_column, to_pandas
from .labels import Grouping, groupings

_Source = tuple[str, Callable[[], Any]]  # A name, and a way to get the values.


def _index_level(frame: Any, level: int) -> Any:
    return frame.index.get_level_values(level).to_series(index=frame.index)


def _sources(data: Any) -> list[_Source]:
    if isinstance(data, Mapping):
        return [(str(key), partial(data.__getitem__, key)) for key in data]
    if is_pandas(data) and data.ndim == 2:
        keys = data.columns.tolist()
        levels = [(place, name) for place, name in enumerate(data.index.names) if name is not None and name not in keys]
        return [(str(key), partial(data.__getitem__, key)) for key in keys] + [
            (str(name), partial(_index_level, data, place)) for place, name in levels
        ]
    frame = other_library(data)
    if frame is None or len(frame.shape) != 2:
        raise TypeError(
            f"data has type {type(data).__name__}; pass a pandas or polars DataFrame, a dict of columns or a path"
        )
    return [(name, partial(lambda key: to_pandas(frame[key]), name)) for name in frame.columns]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _are_names(given: Any) -> bool:
    return isinstance(given, list | tuple) and all(isinstance(item, str) for item in given)


class Table:
    def __init__(self, data: Any) -> None:
        self._from_file = isinstance(data, str | os.PathLike)
        if self._from_file:
            from .reading import read_table

            data = read_table(data)
            data.index = np.arange(1, len(data) + 1)
            data.index.name = FILE_ROW
        self._sources = _sources(data)[: len(data.columns) if self._from_file else None]
        self.names = [name for name, _ in self._sources]
        self._columns: dict[str, Column] = {}  # A column with two roles is then examined once.

    def _matches(self, name: str) -> list[_Source]:
        """The columns of exactly this name or, failing that, of this name in another letter case."""
        exact = [source for source in self._sources if source[0] == name]
        return exact or [source for source in self._sources if _folded(source[0]) == _folded(name)]

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def own_name(self, name: str) -> str:
        """The data's spelling of a column that exists."""
        return self._matches(name)[0][0]

    def column(self, name: str, argument: str) -> Column:
        if name not in self._columns:
            self._columns[name] = self._read(name, argument)
        return self._columns[name]

    def _read(self, name: str, argument: str) -> Column:
        matches = self._matches(name)
        if len(matches) > 1 and matches[0][0] == name:
            raise ValueError(f"{argument}: the data have several columns named {name!r}; rename all but one")
        if len(matches) != 1:
            raise ValueError(f"{argument}: the data have no column {name!r}; {self._suggestion(name)}")
        column = Column(name, single_column(matches[0][1](), f"data[{name!r}]").values)
        if self._from_file and not column.has_numeric_type and (lost := column.values.isin([UNCALCULATED])).any():
            raise ValueError(
                f"{argument}: column {name!r} has an Excel formula with no saved value in "
                f"{describe_row(column.index, int(np.argmax(lost)))}; open the workbook in a spreadsheet program "
                "and save it again, so that the values are calculated"
            )
        return column

    def labelled_as_totals(self) -> np.ndarray | None:
        """In a file, the rows in which some text reads like "Total". A frame's other columns are not looked at."""
        if not self._from_file:
            return None
        found = np.zeros(len(self._sources[0][1]()), bool)
        for values in (source() for _, source in self._sources):
            if values.ndim == 1 and values.dtype.kind in "OUT":
                with contextlib.suppress(TypeError, NotImplementedError):  # It holds lists.
                    texts = (label for label in values.unique() if isinstance(label, str))
                    found |= values.isin(list(filter(totals.LABEL.search, texts))).to_numpy(bool)
        return found

    def _suggestion(self, name: str) -> str:
        close = difflib.get_close_matches(_folded(name), set(map(_folded, self.names)))
        if meant := [known for match in close for known in self.names if _folded(known) == match]:
            return f"did you mean {' or '.join(map(repr, meant))}?"
        listed = ", ".join(map(repr, self.names[:12])) + (", ..." if len(self.names) > 12 else "")
        return f"choose from {listed}" if listed else "they have no columns at all"

    def optional(self, given: Any, argument: str) -> Column | None:
        """The column that `given` names or holds."""
        if given is None:
            return None
        if _are_names(given) and all(map(self._matches, given)):
            if len(given) != 1:
                raise ValueError(f"{argument}={given!r:.60} names {len(given)} columns; give exactly one")
            given = given[0]
        return self.column(given, argument) if isinstance(given, str) else single_column(given, argument)

    def grouping(self, names: EffectNames, argument: str) -> Grouping:
        parts, slopes = (
            tuple(self.column(name if self._matches(name) else name.strip().strip("`"), argument) for name in each)
            for each in (names.groups, names.slopes)
        )
        return Grouping(parts, slopes, names.intercepts)

    def _named_groupings(self, text: str, argument: str) -> list[Grouping]:
        """A column's name, or names joined as in "firm[year] + state^year"."""
        groupings = []
        for term in [text] if self._matches(text) else text.split("+"):
            names = EffectNames((term,) if self._matches(term) else tuple(term.split("^")))
            if not all(self._matches(name) or self._matches(name.strip()) for name in names.groups):
                names = effect_names(term)
            if names.slopes and argument != "absorb":
                raise ValueError(f"{argument}: {term.strip()!r} has slopes, as only fixed effects can; name the groups")
            groupings.append(self.grouping(names, argument))
        return groupings

    def groupings(self, given: Any, argument: str, rows: int) -> list[Grouping]:
        """The groups that `given` names or holds."""
        if isinstance(given, str):
            return self._named_groupings(given, argument)
        # A list of strings is one vector of labels if there is one for each row, and else column names.
        if not isinstance(given, list | tuple) or len(given) == rows:
            return groupings(given, argument, rows)
        if not any(isinstance(item, str) for item in given):
            return groupings(given, argument, rows)
        return [grouping for item in given for grouping in self.groupings(item, argument, rows)]
