"""Each row's unit and period, and the row that the same unit has in another period."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..inputs import labels
from ..inputs.columns import Column, describe_row
from ..inputs.spacing import spacing
from .rows import Dating

_CELLS_A_ROW = 8  # Up to here, a table of every unit and period is quicker than hashing.
_ROWS_A_CODE = 4


def _factorized(column: Column) -> tuple[np.ndarray, Any]:
    """As `Column.factorize`, but quicker. Whole numbers in a short range are their own codes, some perhaps unused."""
    if not (isinstance(column.values.dtype, np.dtype) and column.values.dtype.kind in "ifM" and len(column.values)):
        return column.factorize()
    values = np.asarray(column.values)
    if values.dtype.kind != "M":
        low, high = values.min().item(), values.max().item()
        if abs(low) < 2**53 and _ROWS_A_CODE * (high - low) < len(values):
            codes = values.astype(np.int64)
            if values.dtype.kind == "i" or np.array_equal(codes, values):
                codes -= int(low)
                return codes, np.arange(int(low), int(high) + 1)
    return pd.factorize(values, size_hint=1)  # Its table would have a place for every row, and overflow the cache.


class Panel:
    """Rows are counted as the user gave them. Those without a unit or a period, and rows of totals, have no place."""

    def __init__(self, time: Sequence[Column], unit: Sequence[Column], totals: np.ndarray) -> None:
        self._time, self._unit = time, unit
        factors = [_factorized(column) for column in (*time, *unit)]
        missing = [(each.name, codes < 0) for each, (codes, _) in zip((*time, *unit), factors, strict=True)]
        self.placed = ~reduce(np.logical_or, [mask for _, mask in missing], totals)
        if not self.placed.any():
            raise ValueError(f"the data have no usable rows: each lacks {' or '.join(name for name, _ in missing)}")
        self._rows = None if self.placed.all() else np.flatnonzero(self.placed)
        codes = [each if self._rows is None else each[self._rows] for each, _ in factors]

        moments = reduce(labels.crossed, codes[: len(time)])
        present = np.bincount(moments) > 0
        distinct = [np.flatnonzero(present)]
        if len(time) > 1:
            examples = np.unique(moments, return_index=True)[1]
            distinct = [each[examples] for each in codes[: len(time)]]
        found = spacing(time, [np.asarray(levels)[each] for each, (_, levels) in zip(distinct, factors, strict=False)])
        ranks = np.zeros(len(present), int)
        self._numbers, ranks[present] = np.unique(found.numbers, return_inverse=True)
        self._periods = moments if np.array_equal(ranks, np.arange(len(ranks))) else ranks.take(moments)

        units = reduce(labels.crossed, codes[len(time) :]) if unit else np.zeros(len(moments), int)
        self._width = len(self._numbers) + 1  # The last period of each unit is empty, and stands for any absent one.
        self._cells = units.astype(np.int64, copy=False) * self._width
        self._cells += self._periods
        self._by_cell = self._indexed(self._cells)
        self._others: dict[int, np.ndarray] = {}

        warnings = list(found.warnings)
        for place, column in enumerate(unit, len(time)):
            if not column.has_numeric_type:
                warnings += labels.similar_spellings(column.name, codes[place], factors[place][1])
        name = "^".join(column.name for column in unit) or None
        self.dating = Dating(name, found.step, self._on_all_rows(self._periods), missing, tuple(warnings))

    def _on_all_rows(self, values: np.ndarray) -> np.ndarray:
        if self._rows is None:
            return values
        spread = np.full(len(self.placed), -1)
        spread[self._rows] = values
        return spread

    def _indexed(self, cells: np.ndarray) -> "np.ndarray | pd.Index":
        size = int(cells.max()) + self._width
        index: np.ndarray | pd.Index
        if size <= _CELLS_A_ROW * len(cells):
            index = np.full(size, -1, np.min_scalar_type(-len(cells)))
            index[cells] = np.arange(len(cells), dtype=index.dtype)
            is_unique = np.count_nonzero(index >= 0) == len(cells)
        else:
            index = pd.Index(cells)
            is_unique = index.is_unique
        if not is_unique:
            raise self._repeated(cells)
        return index

    def _repeated(self, cells: np.ndarray) -> ValueError:
        twins = np.flatnonzero(cells == cells[np.argmax(pd.Index(cells).duplicated())])[:2]
        first, second = np.flatnonzero(self.placed)[twins].tolist()
        index = self._time[0].index
        shared = " and ".join(
            f"{each.name} {pd.Series(each.values).iloc[first]}" for each in (*self._unit, *self._time)
        )
        remedy = "a lag needs one row a period, so for a panel pass unit= too, as in unit='firm'"
        if self._unit:
            remedy = "a lag needs one row for each unit and period, so remove the duplicates or name a finer unit="
        return ValueError(
            f"{describe_row(index, first)} and {describe_row(index, second)} both have {shared}; {remedy}"
        )

    def gaps(self) -> np.ndarray:
        """The steps from each row to the next one of its unit."""
        units, periods = np.divmod(np.sort(self._cells), self._width)
        return np.diff(self._numbers[periods])[np.diff(units) == 0]

    def earlier(self, periods: int) -> np.ndarray:
        """For each row, its unit's row that many periods before, or -1."""
        if periods not in self._others:
            places = pd.Index(self._numbers).get_indexer(pd.Index(self._numbers - periods))
            moves = np.where(places < 0, len(places), places) - np.arange(len(places))
            cells = moves.take(self._periods)
            cells += self._cells
            by_cell = self._by_cell
            cells[:] = by_cell.take(cells) if isinstance(by_cell, np.ndarray) else by_cell.get_indexer(pd.Index(cells))
            if self._rows is not None:
                cells = self._on_all_rows(np.where(cells < 0, -1, self._rows[cells]))
            self._others[periods] = cells
        return self._others[periods]
