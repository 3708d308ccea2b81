"""Arrow's types that pandas cannot work with, as others that hold the same values."""

import pyarrow as pa

_FOR_VIEWS = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}


def _usable_type(kind: pa.DataType) -> pa.DataType:
    if not pa.types.is_dictionary(kind):
        return _FOR_VIEWS.get(str(kind), kind)
    keys = pa.int64() if pa.types.is_unsigned_integer(kind.index_type) else kind.index_type
    return pa.dictionary(keys, _usable_type(kind.value_type), kind.ordered)


def usable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Without views of text, and without unsigned keys of a dictionary. Polars writes both."""
    kind = _usable_type(column.type)
    return column if kind == column.type else column.cast(kind)
