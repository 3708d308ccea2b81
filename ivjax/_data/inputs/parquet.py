"""Parquet files, alone or in a folder, without loss from their types."""

from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

from .arrow import usable


def _to_frame(table: pa.Table) -> pd.DataFrame:
    """A named index becomes a column."""
    table = pa.table(list(map(usable, table.columns)), table.column_names, metadata=table.schema.metadata)
    frame = table.to_pandas()
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    for name, column in zip(table.column_names, table.columns, strict=True):
        # Whole numbers with gaps have become floats, in which long identifiers would merge.
        if pa.types.is_integer(column.type) and column.null_count and name in frame:
            values = frame[name]
            if values.dtype.kind == "f" and (values.abs() >= 2**53).any():
                frame[name] = pd.arrays.ArrowExtensionArray(column)
    return frame


def _common_type(types: list[pa.DataType]) -> pa.DataType:
    """A type that holds all their values: text if there is no other, which is still read as numbers where it can be."""
    if len(set(types)) == 1:
        return types[0]
    if not all(map(pa.types.is_dictionary, types)):
        types = [each.value_type if pa.types.is_dictionary(each) else each for each in types]
    try:
        return pa.unify_schemas([pa.schema([("", each)]) for each in types], promote_options="permissive").types[0]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.large_string()


def read_file(stream: IO[bytes]) -> pd.DataFrame:
    return _to_frame(pyarrow.parquet.read_table(stream))


def read_folder(folder: Path) -> pd.DataFrame:
    """The files as one table. A subfolder such as year=1990 gives a column, of numbers if it can."""
    files = pyarrow.dataset.dataset(folder, partitioning="hive")
    # Arrow looks at the first file alone, and would force the others into its columns and types.
    types: dict[str, list[pa.DataType]] = {}
    for schema in (files.schema, *(part.physical_schema for part in files.get_fragments())):
        for field in schema:
            types.setdefault(field.name, []).append(field.type)
    if any(len(set(each)) > 1 for each in types.values()) or len(types) > len(files.schema):
        common = pa.schema([(name, _common_type(each)) for name, each in types.items()])
        files = pyarrow.dataset.dataset(folder, schema=common, partitioning="hive")
    return _to_frame(files.to_table())
