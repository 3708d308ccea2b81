"""The cells of an Excel workbook, as text."""

import contextvars
import functools
import importlib
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import IO

import pandas as pd

from .cell_text import UNCALCULATED

_reading = contextvars.ContextVar("reading", default=False)
_WARN_ON_READING = "packaging.relationship packaging.custom worksheet._reader worksheet.header_footer reader.workbook"


@functools.cache
def _quieten_openpyxl() -> None:
    """It warns of styles and print areas, which change no number, and has no switch for that.

    The warning filters belong to all threads. So its own `warn` is made to pass over ivjax's reads, and no others.
    """

    def warn(message: str, category: type[Warning] = UserWarning, stacklevel: int = 1) -> None:
        if not _reading.get():
            warnings.warn(message, category, stacklevel + 1)

    for name in [*_WARN_ON_READING.split(), "styles.stylesheet"]:
        vars(importlib.import_module(f"openpyxl.{name}"))["warn"] = warn


def _text(value: object) -> str:
    # Exponent notation is exact, and cannot be mistaken for thousands.
    return f"{value:.16e}" if isinstance(value, float) else str(value)


def _has_formulas(stream: IO[bytes]) -> bool:
    if not zipfile.is_zipfile(stream):
        return False
    with zipfile.ZipFile(stream) as archive:
        sheets = (name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml"))
        return any(re.search(rb"<(?:\w+:)?f[\s>/]", archive.read(name)) for name in sheets)


def _uncalculated(stream: IO[bytes]) -> Iterator[tuple[str, int, int]]:
    """The sheet, row and column of each formula whose value was never saved. Pandas reads these as blank."""
    from openpyxl import load_workbook

    with (
        closing(load_workbook(stream, read_only=True)) as written,
        closing(load_workbook(stream, read_only=True, data_only=True)) as saved,
    ):
        for formulas, values in zip(written.worksheets, saved.worksheets, strict=True):
            formulas.reset_dimensions()
            values.reset_dimensions()
            for row in zip(formulas.rows, values.rows, strict=True):
                for formula, value in zip(*row, strict=True):
                    # A formula whose result is empty text has the type "str".
                    if formula.data_type == "f" and value.value is None and value.data_type != "str":
                        yield formulas.title, formula.row - 1, formula.column - 1


def read_sheets(stream: IO[bytes]) -> dict[str, list[list[str]]]:
    _quieten_openpyxl()
    return contextvars.copy_context().run(_read_quietly, stream)


def _read_quietly(stream: IO[bytes]) -> dict[str, list[list[str]]]:
    _reading.set(True)
    frames = pd.read_excel(stream, sheet_name=None, header=None, dtype=object, na_filter=False)
    sheets = {name: [list(map(_text, row)) for row in frame.to_numpy(dtype=object)] for name, frame in frames.items()}
    for name, row, column in _uncalculated(stream) if _has_formulas(stream) else ():
        rows = sheets[name]
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = UNCALCULATED
    for rows in sheets.values():
        width = max(map(len, rows), default=0)
        for cells in rows:
            cells += [""] * (width - len(cells))
    return sheets
