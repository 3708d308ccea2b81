"""Tables from files as people save them. Nothing in a file is ever evaluated."""

import codecs
import csv
import io
import os
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import IO, TypeVar

import pandas as pd
from pandas.io.stata import StataReader

from ..formulas.syntax import first_line
from .cell_text import JOINER, MISSING, UNCALCULATED, clean, typed_columns
from .columns import looks_numeric
from .compression import unpacked
from .workbooks import read_sheets

Record = tuple[int, list[str]]  # a line number and its cells
_Content = TypeVar("_Content")

_HEAD_ROWS = 200
_CHUNK_ROWS = 2_000
# Commas and spaces come last, as they also occur inside the fields of other formats.
_SEPARATORS = "\t;|, "
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_FORMATS = "save it as CSV, TSV, Excel, Stata .dta or Parquet"
_NO_TABLE = "no table was found; it needs a row of column names with rows of numbers below"


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read delimited text, Excel, Stata or Parquet, compressed or not, or a folder of Parquet files."""
    file = Path(os.path.expanduser(path))
    try:
        if file.is_dir():
            return _read_folder(file)
        with file.open("rb") as stream:
            return _read_by_content(*unpacked(stream, file.name))
    except OSError as error:
        problem = f"{error.strerror or error}; give the path of a readable file"
    except (UnicodeError, csv.Error) as error:
        problem = f"{first_line(error)}; look for an unclosed quote, or save it again as UTF-8 CSV"
    except ValueError as error:
        problem = str(error)
    raise ValueError(f"cannot read {os.fspath(path)!r}: {problem}")


def _read_by_content(stream: IO[bytes], name: str) -> pd.DataFrame:
    start = stream.read(4096)
    stream.seek(0)
    if not start:
        raise ValueError("the file is empty; export the data again")
    if start.startswith(b"PAR1"):
        from . import parquet

        return _read_binary("Parquet", lambda: parquet.read_file(stream))
    if start.startswith(b"<stata_dta>") or name.lower().endswith(".dta"):
        return _read_binary("Stata", lambda: _Stata.read_whole(stream))
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _table_in_workbook(_read_binary("Excel", lambda: read_sheets(stream)))
    return _read_text(stream, _encoding(start))


class _Stata(StataReader):
    @classmethod
    def read_whole(cls, stream: IO[bytes]) -> pd.DataFrame:
        """As in Stata, labelled values and dates are numbers."""
        with cls(stream, convert_categoricals=False, convert_dates=False) as reader:
            return reader.read()

    def _decode(self, s: bytes) -> str:
        """Stata itself leaves Latin-1 in files that it converts. pandas reads that too, but with a warning."""
        try:
            return s.partition(b"\0")[0].decode(self._encoding)
        except UnicodeDecodeError:
            return s.partition(b"\0")[0].decode("latin-1")


def _read_binary(kind: str, reader: Callable[[], _Content]) -> _Content:
    try:
        return reader()
    except Exception as error:  # damaged files raise errors of many unrelated types
        raise ValueError(f"it is not a readable {kind} file ({first_line(error)}); {_FORMATS}") from None


def _read_folder(folder: Path) -> pd.DataFrame:
    from . import parquet

    if not any(next(folder.glob(pattern), None) for pattern in ("*.parq*", "*.pq", "part*", "*=*")):
        raise ValueError("it is a folder without Parquet files; give the path of a readable file")
    return _read_binary("Parquet", lambda: parquet.read_folder(folder))


def _table_in_workbook(sheets: dict[str, list[list[str]]]) -> pd.DataFrame:
    tables = {}
    for name, rows in sheets.items():
        records = list(_non_blank(enumerate(rows, start=1)))
        # A model needs three columns, so a narrower sheet holds notes.
        if _is_table(records[:_HEAD_ROWS], columns=3 if len(sheets) > 1 else 2):
            tables[name] = records
    if not tables:
        raise ValueError(_NO_TABLE)
    if len(tables) > 1:
        raise ValueError(
            f"the sheets {', '.join(map(repr, tables))} each hold a table; save the one you want as a file "
            "of its own, or pass pandas.read_excel(path, sheet_name=...) as the data"
        )
    (records,) = tables.values()
    return _frame(iter(records), semicolons=False)


def _encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 100:
        raise ValueError(f"it is in an unknown binary format; {_FORMATS}")
    return "utf-8-sig"


def _lines(stream: io.TextIOBase) -> Iterator[str]:
    for line in stream:
        # Bytes that are not UTF-8 are taken as Windows-1252. Another code page would change how labels
        # are spelled, but no number, and not which labels are equal.
        yield (line if line.isascii() else line.translate(_WINDOWS_1252)).replace(JOINER, "")


def _non_blank(records: Iterable[Record]) -> Iterator[Record]:
    return (record for record in records if any(map(str.strip, record[1])))


def _records(lines: Iterable[str], separator: str) -> Iterator[Record]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return _non_blank((reader.line_num, cells) for cells in reader)


def _is_table(head: list[Record], columns: int = 2) -> bool:
    wide = [cells for _, cells in head if len(cells) >= columns]
    numbers = sum(looks_numeric(cell) or cell == UNCALCULATED for cells in wide for cell in cells)
    return len(wide) >= max(2, len(head) / 2) and numbers >= len(wide) / 2


def _read_text(content: IO[bytes], encoding: str) -> pd.DataFrame:
    errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
    with io.TextIOWrapper(content, encoding=encoding, errors=errors) as stream:
        lines = _lines(stream)
        head = list(islice(lines, _HEAD_ROWS))
        candidates = _SEPARATORS
        if head and (declared := re.fullmatch(r'"?sep=([^"\n])"?\s*', head[0])):
            candidates = declared[1]
            head[0] = "\n"
        for separator in candidates:
            if _is_table(list(_records(head, separator))):
                records = _with_closed_quotes(_records(chain(head, lines), separator), separator)
                return _frame(records, semicolons=separator == ";")
    raise ValueError(_NO_TABLE)


def _holds_rows(cells: list[str], place: int, above: list[str], separator: str) -> bool:
    """Whether, without one cell's quotes, its record would be several rows as wide and as numeric as that `above`."""
    plain = [cell if each == place else "0" * looks_numeric(cell) for each, cell in enumerate(cells)]
    rows = [line.split(separator) for line in separator.join(plain).splitlines()]
    widths = {len(cells), len(above)} - {1}
    numbers = max(1, sum(map(looks_numeric, above)) // 2)
    return sum(len(row) in widths and sum(map(looks_numeric, row)) >= numbers for row in rows) > 1


def _with_closed_quotes(records: Iterator[Record], separator: str) -> Iterator[Record]:
    """Refuse a quoted cell that has swallowed whole rows, which would otherwise vanish unnoticed."""
    previous = 0
    above = list[str]()
    for line, cells in records:
        if line > previous + 1 and separator != " ":
            for place, cell in enumerate(cells):
                if "\n" in cell and _holds_rows(cells, place, above, separator):
                    raise ValueError(f"a quote opened after line {previous} runs on to line {line}; close it")
        previous = line
        above = cells
        yield line, cells


def _header_place(head: list[Record]) -> int:
    """The header is the first row with the most distinct words: titles have fewer, and data have numbers."""

    def words(cells: list[str]) -> int:
        return sum(not looks_numeric(cell) for cell in set(map(str.strip, cells)) - MISSING)

    counts = [words(cells) for _, cells in head]
    if max(counts) < 2:
        raise ValueError("no row of column names was found; add one above the data")
    return counts.index(max(counts))


def _is_note(cells: list[str]) -> bool:
    first = cells[0].strip()
    return not any(map(str.strip, islice(cells, 1, None))) and first not in MISSING and not looks_numeric(first)


def _body(records: Iterable[Record], header: list[str]) -> Iterator[list[str]]:
    """The rows of data, each as wide as the header, without the notes below the table."""
    width = len(header)
    needed = max(place for place, name in enumerate(header, start=1) if name)
    waiting: list[Record] = []
    for record in records:
        waiting.append(record)
        if _is_note(record[1]):
            continue
        for line, cells in waiting:
            if len(cells) < needed or any(map(str.strip, cells[width:])):
                raise ValueError(
                    f"line {line} has {len(cells)} fields but the header has {width}; give every column a "
                    "name and every row a field for it, and put quotes around values that hold the separator"
                )
            yield cells if len(cells) == width else (cells + [""] * width)[:width]
        waiting.clear()


def _frame(records: Iterator[Record], semicolons: bool) -> pd.DataFrame:
    head = list(islice(records, _HEAD_ROWS))
    place = _header_place(head)
    header = [clean(cell) for cell in head[place][1]]
    rows = _body(chain(head[place + 1 :], records), header)
    chunks = []
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        chunks.append([JOINER.join(cells) for cells in zip(*chunk, strict=True)])
    if not chunks:
        raise ValueError(_NO_TABLE)
    columns = [JOINER.join(pieces) for pieces in zip(*chunks, strict=True)]
    del chunks
    kept = [place for place, name in enumerate(header) if name or columns[place].strip(JOINER + " ")]
    names = [header[place] or f"Unnamed: {place}" for place in kept]
    frame = pd.DataFrame(dict(enumerate(typed_columns(names, [columns[place] for place in kept], semicolons))))
    frame.columns = names
    return frame
