"""One column of a user's data, as numbers or as group labels.

Plain arrays never import pandas. Frames and series of other libraries, such as polars, become pandas objects.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..._numerics import checks

if TYPE_CHECKING:
    import narwhals as nw
    import pandas as pd

FILE_ROW = "data row"  # The name of a file's index, which counts from 1.
_DRESSED_NUMBER = re.compile(r"[-+−($€£¥\s]*[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[%$€£¥)\s]*")


def looks_numeric(text: str) -> bool:
    """Whether a person would read `text` as a number, as they would 1,234 or 12% or $5."""
    return _DRESSED_NUMBER.fullmatch(text) is not None


def is_pandas(values: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame)


def other_library(values: Any) -> nw.DataFrame[Any] | nw.Series[Any] | None:
    """`values` behind narwhals' interface, if it is a frame or series of a library such as polars."""
    if isinstance(values, np.ndarray | list | tuple | str):
        return None
    import narwhals as nw

    wrapped: object = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        return wrapped.collect()
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def to_pandas(values: nw.DataFrame[Any] | nw.Series[Any]) -> pd.DataFrame | pd.Series:
    import narwhals as nw
    import pandas as pd

    if isinstance(values, nw.DataFrame):
        return pd.DataFrame({name: to_pandas(values[name]) for name in values.columns})
    if values.implementation is nw.Implementation.PYARROW:
        from .arrow import usable

        values = cast(Any, nw.from_native(usable(values.to_native()), series_only=True)).alias(values.name)
    if values.dtype.is_integer() and values.null_count():  # As floats, long identifiers would merge.
        return pd.Series(pd.array(values.to_list()), name=values.name or None)
    # By way of a frame, as a lone Arrow column of categories would lose its missing values.
    return values.to_frame().to_pandas().iloc[:, 0].rename(values.name or None)


def as_array(values: Any, argument: str) -> np.ndarray | pd.DataFrame | pd.Series:
    """`values` as a NumPy array, unless it is a frame or a series, whose types and row labels are of use."""
    checks.untraced(argument, values)
    if is_pandas(values):
        return values
    if hasattr(values, "tocsr"):  # One of SciPy's sparse matrices.
        return values.toarray()
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(values, pandas.Index | pandas.api.extensions.ExtensionArray):
        return pandas.Series(values)
    if (wrapped := other_library(values)) is not None:
        return to_pandas(wrapped)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{argument} has rows of different lengths; pass a rectangular array") from None
    if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
        # NumPy would turn a NaN among strings into the label "nan".
        return np.asarray(values, dtype=object)
    return array


def _without_arrow_quirks(values: Any) -> Any:
    """A Series whose type pandas handles throughout.

    Arrow-backed and nullable floats can hold a NaN that is not "missing", and which would pass for a label.
    """
    if not is_pandas(values) or isinstance(values.dtype, np.dtype):
        return values
    import pandas as pd

    if values.dtype.kind == "f":
        plain = values.to_numpy(dtype=float, na_value=np.nan)
    elif not isinstance(values.dtype, pd.ArrowDtype):
        return values
    else:
        import pyarrow as pa

        from .arrow import usable

        array = usable(pa.chunked_array(pa.array(values.array)))
        kind = array.type
        if pa.types.is_dictionary(kind):
            array = array.unify_dictionaries().combine_chunks()
            entries = _without_arrow_quirks(pd.Series(pd.arrays.ArrowExtensionArray(array.dictionary)))
            places, levels = entries.factorize()
            codes = np.append(places, -1)[array.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
            plain = pd.Categorical.from_codes(codes, pd.Index(levels.tolist()), ordered=kind.ordered)
        elif pa.types.is_temporal(kind) or pa.types.is_decimal(kind):
            plain = array.to_pandas(date_as_object=False).array
        else:
            plain = pd.arrays.ArrowExtensionArray(array)
    return pd.Series(plain, index=values.index, name=values.name)


def describe_row(index: pd.Index | None, position: int) -> str:
    """A row as the user knows it: by its pandas label if there is one, else by position."""
    if index is None:
        return f"row {position}"
    return f"row {index[position]}" if index.name is None else f"{index.name} {index[position]}"


def _is_missing(value: object) -> bool:
    if isinstance(value, str):
        return not value.strip()
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value
        return True


def _to_float(value: Any) -> float | None:
    # float() would read the label "1_2" as 12.
    if isinstance(value, complex) or (isinstance(value, str) and "_" in value):
        return None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values, and each row's place among them. Small whole numbers need no sorting."""
    if values.dtype.kind == "i" and len(values) and values.min() >= 0 and values.max() < 4 * len(values):
        present = np.bincount(values) > 0
        return np.flatnonzero(present), (np.cumsum(present) - 1)[values]
    return np.unique(values, return_inverse=True)


@dataclass(frozen=True)
class Column:
    """A named one-dimensional NumPy array or pandas Series."""

    name: str
    values: pd.Series  # or an array, which has the members used here

    @property
    def index(self) -> pd.Index | None:
        return self.values.index if is_pandas(self.values) else None

    @property
    def has_numeric_type(self) -> bool:
        return self.values.dtype.kind in "biuf"

    def factorize(self) -> tuple[np.ndarray, Sequence[Any]]:
        """Each row's place among the distinct values, -1 where missing, and those values."""
        try:
            if is_pandas(self.values):
                codes, levels = self.values.factorize()
            elif self.values.dtype == object:
                places: dict[Any, int] = {}
                codes = np.array([places.setdefault(value, len(places)) for value in self.values], dtype=int)
                levels = list(places)
            else:
                levels, codes = _distinct(self.values)
        except (TypeError, NotImplementedError):  # The second is Arrow's.
            raise TypeError(f"column {self.name!r} holds lists or other containers; give one value a row") from None
        # Pandas has found the missing ones, and whole numbers have none.
        if self.has_numeric_type and (is_pandas(self.values) or self.values.dtype.kind in "biu"):
            return codes, levels
        listed = levels if isinstance(levels, list) else levels.tolist()
        missing = [place for place, level in enumerate(listed) if _is_missing(level)]
        return np.where(np.isin(codes, missing), -1, codes) if missing else codes, levels

    def is_categorical(self) -> bool:
        """True for a pandas categorical, and for text that holds no numbers at all."""
        if self.values.dtype.name == "category":
            return True
        if self.values.dtype.kind not in "OUT":
            return False
        present = [level for level in self.factorize()[1] if not _is_missing(level)]
        return bool(present) and all(isinstance(level, str) and not looks_numeric(level) for level in present)

    def numbers(self) -> np.ndarray:
        """The column in float64, NaN where missing. It may share memory with the user's data."""
        dtype = self.values.dtype
        if self.has_numeric_type:
            if isinstance(dtype, np.dtype):
                return np.asarray(self.values.values if is_pandas(self.values) else self.values, dtype=float)
            return self.values.to_numpy(dtype=float, na_value=np.nan)
        if dtype.kind not in "OUST" or dtype.name == "category":
            raise TypeError(
                f"column {self.name!r} has type {dtype.name} where real numbers are needed; convert it to "
                f"numbers, or write C({self.name}) in a formula to treat it as categories"
            )
        codes, levels = self.factorize()
        parsed = [np.nan if _is_missing(level) else _to_float(level) for level in levels]
        if None in parsed:
            place = parsed.index(None)
            raise self._not_a_number(str(levels[place]), int(np.argmax(codes == place)))
        return np.array([*parsed, np.nan])[codes]

    def _not_a_number(self, text: str, position: int) -> ValueError:
        remedy = (
            "write it with a decimal point and no thousands separators or symbols"
            if looks_numeric(text)
            else "correct it or mark it as missing"
        )
        return ValueError(
            f"column {self.name!r} holds the text {text!r} in {describe_row(self.index, position)} where a "
            f"number is needed; {remedy}, or write C({self.name}) in a formula if the column holds categories"
        )


def split_columns(values: Any, argument: str, stem: str) -> list[Column]:
    """The columns of a vector or matrix; those without a name are called `stem`, or stem1, stem2, ..."""
    array: Any = as_array(values, argument)
    if array.ndim == 0:
        raise TypeError(f"{argument}={values!r:.60} is not an array; pass one value for each row")
    if array.ndim > 2:
        raise ValueError(f"{argument} has shape {array.shape}; pass a vector, or a matrix of columns")
    if array.ndim == 1:
        named = [(array.name if is_pandas(array) else None, array)]
    elif is_pandas(array):
        named = list(array.items())
    else:
        named = [(None, column) for column in array.T]
    return [
        Column(
            name if isinstance(name, str) else f"{stem}{place if len(named) > 1 else ''}", _without_arrow_quirks(column)
        )
        for place, (name, column) in enumerate(named, start=1)
    ]


def single_column(values: Any, argument: str) -> Column:
    columns = split_columns(values, argument, argument)
    if len(columns) != 1:
        raise ValueError(f"{argument} has {len(columns)} columns; pass exactly one, with a value for each row")
    return columns[0]


def check_same_rows(columns: list[Column]) -> None:
    """Rows are matched by position, so lengths must agree and pandas labels must not say otherwise."""
    first = columns[0]
    for column in columns:
        if len(column.values) != len(first.values):
            raise ValueError(
                f"{column.name!r} has {len(column.values)} rows but {first.name!r} has {len(first.values)}; "
                "give every argument one entry for each row"
            )
    labelled = [(column.name, column.index) for column in columns if column.index is not None]
    for name, index in labelled[1:]:
        reference = labelled[0][1]
        if not index.equals(reference) and set(index) == set(reference):
            raise ValueError(
                f"{name!r} and {labelled[0][0]!r} have the same row labels in a different order; "
                "align them with .reindex(), or pass .to_numpy() to match rows by position"
            )
