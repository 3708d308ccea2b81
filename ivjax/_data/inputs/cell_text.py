"""From the cells of a text file or a sheet to typed columns: missing values, numbers and labels."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np

from .periods import would_be_spoilt_as_numbers

MISSING = frozenset(["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "<NA>"])

# Columns wait as one string each: millions of separate cells would take several times the file's size.
JOINER = "\0"

# Stands in a sheet for a formula with no saved value, which is an error only if its column is used.
UNCALCULATED = "=(no saved value)"

_CELLS_TO_INSPECT = 200
_PERIOD_OR_NUMBER = re.compile(r"\d{4}\.\d\d?|\d\d?\.\d{4}|\d{8}")
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_GROUPERS = {".": ",'’ \u00a0\u202f", ",": ".'’ \u00a0\u202f"}
_NUMBER = {
    mark: re.compile(rf"[-+−]?(?:[1-9]\d{{0,2}}(?:[{groupers}]\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?")
    for mark, groupers in _GROUPERS.items()
}
_TO_PLAIN = {
    mark: str.maketrans({**dict.fromkeys(groupers), mark: ".", "−": "-"}) for mark, groupers in _GROUPERS.items()
}


def clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip())


def _possible_marks(cell: str) -> str:
    """The decimal marks under which `cell` is a number."""
    has_digit = any(map(str.isdigit, cell))
    return "".join(mark for mark, number in _NUMBER.items() if has_digit and number.fullmatch(cell))


def _punctuated(column: str) -> list[str]:
    """The first cells with a point or a comma, which are those that can show the decimal mark."""
    if "." not in column and "," not in column:
        return []
    cells = (match[0].strip() for match in re.finditer(f"[^{JOINER}]+", column))
    marked = (cell for cell in cells if ("." in cell or "," in cell) and cell != ".")
    return list(islice(marked, _CELLS_TO_INSPECT))


def _proven_marks(cells: Iterable[str]) -> set[str]:
    # Exponent notation with a point is written by programs, whatever the convention around it.
    marks = {_possible_marks(cell) for cell in cells if "," in cell or "e" not in cell.lower()}
    return marks & {".", ","}


def _as_floats(cells: Sequence[str]) -> np.ndarray | None:
    try:
        return np.array([np.nan if cell in MISSING else float(cell) for cell in cells])
    except ValueError:
        return None


def _holds_periods(column: str) -> bool:
    """They stay text, which is still read as numbers wherever numbers are needed."""
    first_cells = {cell.strip() for cell in column.split(JOINER, _CELLS_TO_INSPECT)[:_CELLS_TO_INSPECT]} - MISSING
    if not first_cells or not all(map(_PERIOD_OR_NUMBER.fullmatch, first_cells)):
        return False
    return would_be_spoilt_as_numbers({cell.strip() for cell in column.split(JOINER)} - MISSING)


def _typed(column: str, mark: str | None) -> np.ndarray:
    """Floats if every cell is a number or missing; otherwise text, to be judged only if it is used."""
    is_plain = "_" not in column and not _holds_periods(column)  # float() would read the label "1_2" as 12.
    if is_plain and not (mark == "," and "." in column):
        numbers = _as_floats((column.replace(",", ".") if mark == "," else column).split(JOINER))
        # Long identifiers would merge if they were rounded to floats.
        if numbers is not None and not (np.abs(numbers) >= 2**53).any():
            return numbers

    cells = [clean(cell) for cell in column.split(JOINER)]
    present = set(cells) - MISSING
    if all(cell.lower() in _TRUTH_VALUES for cell in present):
        return np.array([_TRUTH_VALUES.get(cell.lower(), np.nan) for cell in cells])
    if mark is not None:
        plain = {cell: cell.translate(_TO_PLAIN[mark]) for cell in present if mark in _possible_marks(cell)}
        cells = [plain.get(cell, cell) for cell in cells]
    is_identifier = any(cell.isdigit() and len(cell) > 15 for cell in present)
    if is_plain and not is_identifier and (numbers := _as_floats(cells)) is not None:
        return numbers
    return np.array([None if cell in MISSING else cell for cell in cells], dtype=object)


def typed_columns(names: Sequence[str], columns: Sequence[str], semicolons: bool) -> list[np.ndarray]:
    """Convert joined columns. The decimal mark is the one a column proves, else the one the file proves.

    Failing both, 1,234 stays text, and 1.234 is a decimal unless semicolons suggest otherwise.
    """
    samples = [_punctuated(column) for column in columns]
    proven = [_proven_marks(sample) for sample in samples]
    in_file: set[str] = set().union(*proven)
    typed = []
    for name, column, sample, in_column in zip(names, columns, samples, proven, strict=True):
        marks = in_column or in_file
        mark = next(iter(marks)) if len(marks) == 1 else None if sample else "."
        if mark is None and (semicolons or "," in in_column):
            for cell in sample:
                if "." in cell and len(_possible_marks(cell)) == 2:
                    raise ValueError(
                        f"{cell!r} in column {name!r} could have a decimal point or a thousands point; save "
                        "the file with commas between fields, decimal points and no thousands separators"
                    )
        typed.append(_typed(column, mark))
    return typed
