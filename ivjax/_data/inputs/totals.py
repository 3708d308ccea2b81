"""Rows that hold the totals or means of other rows, as spreadsheets put them below a table or a group."""

import itertools
import re
from collections.abc import Callable, Sequence

import numpy as np

LABEL = re.compile(r"\b(?:(?:sub)?totals?|sums?|means?|averages?|all)\b", re.IGNORECASE)
# A total may have been taken before its parts were rounded, and a mean is itself rounded. A label allows the second.
_TOLERANCE = 1e-3
_LABELLED_TOLERANCE = 5e-3
_FEWEST_ROWS = 8  # Among fewer, a row may be the sum of the others by chance.
_COLUMNS_TRIED = 8
_NEAR_AN_END = 3  # Labelled rows, such as a total, a mean and a last subtotal.


def _agreeing(
    columns: Sequence[np.ndarray], row: int, parts: slice | np.ndarray, statistic: Callable, tolerance: float
) -> list[np.ndarray]:
    """The columns in which the row holds that statistic of the parts. A value that one of them has shows nothing."""
    found = []
    for column in columns:
        values = column[parts]
        values = values[np.isfinite(values)]
        if len(values) > 1 and abs(column[row] - (own := statistic(values))) < tolerance * abs(own):
            found += [values] * (column[row] not in values)
    return found


def _at_an_end(columns: Sequence[np.ndarray], row: int, parts: slice) -> bool:
    """Without a label it takes the outcome, which comes first, and another column."""
    if not _agreeing(columns[:1], row, parts, np.sum, _TOLERANCE):
        return False
    sums = _agreeing(columns, row, parts, np.sum, _TOLERANCE)
    return len(sums) > 1 and any(abs(values.sum()) > np.abs(values).max() for values in sums)


def _labelled(columns: Sequence[np.ndarray], labelled: np.ndarray) -> list[int]:
    """Those that sum up the run of rows before or after them or, near an end of the table, all the others."""
    found = []
    count = len(labelled)
    edges = [-1, *np.flatnonzero(labelled).tolist(), count]
    runs = [slice(before + 1, after) for before, after in itertools.pairwise(edges)]
    for place, row in enumerate(edges[1:-1]):
        tried: list[slice | np.ndarray] = [runs[place], runs[place + 1]]
        if place < _NEAR_AN_END or place >= len(runs) - 1 - _NEAR_AN_END:
            tried.append(~labelled)
        for parts in tried:
            sums, means = (_agreeing(columns, row, parts, each, _LABELLED_TOLERANCE) for each in (np.sum, np.mean))
            found += [row] * bool(sums or len(means) > 1)
    return found


def summary_rows(columns: Sequence[np.ndarray], labelled: np.ndarray | None = None) -> np.ndarray:
    """A mask, from a model's numeric columns. `labelled` marks the rows in which some cell matches `LABEL`."""
    columns, count = columns[:_COLUMNS_TRIED], len(columns[0])
    found = np.zeros(count, bool)
    if labelled is not None and 0 < labelled.sum() <= count / 3:  # More often than that, it names a category.
        found[_labelled(columns, labelled)] = True
    if count >= _FEWEST_ROWS and not found.any():
        found[0] = _at_an_end(columns, 0, slice(1, None))
        found[-1] = _at_an_end(columns, -1, slice(-1))
        if _at_an_end(columns, -2, slice(-2)):
            found[-2:] = True, len(_agreeing(columns, -1, slice(-2), np.mean, _LABELLED_TOLERANCE)) > 1
    return found
