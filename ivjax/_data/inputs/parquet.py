"""Parquet files, alone or in a folder, without loss from their types."""

import json
from pathlib import Path
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

from .arrow import usable

# What pandas and Arrow raise for a type that they do not know, or a value that does not fit it.
_UNCONVERTIBLE = (TypeError, ValueError, NotImplementedError, OverflowError, LookupError, pa.ArrowException)


def _with_notes_on(table: pa.Table, names: list[str]) -> pa.Table:
    """With pandas' notes on these columns alone. It reads every note, even on a column that is not there."""
    if (notes := table.schema.pandas_metadata) is None:
        return table
    notes["columns"] = [each for each in notes["columns"] if each.get("field_name", each["name"]) in names]
    notes["index_columns"] = [each for each in notes["index_columns"] if isinstance(each, dict) or each in names]
    return table.replace_schema_metadata({"pandas": json.dumps(notes)})


def _converts(table: pa.Table) -> bool:
    try:
        table.to_pandas()
    except _UNCONVERTIBLE:
        return False
    return True


def _converted(table: pa.Table) -> pd.DataFrame:
    """A column that pandas cannot rebuild, such as one of lists, must not cost the others."""
    try:
        return table.to_pandas()
    except _UNCONVERTIBLE:
        names = table.column_names
    sound = [name for name in names if _converts(_with_notes_on(table.select([name]), [name]))]
    frame = _with_notes_on(table.select(sound), sound).to_pandas()
    for name in (name for name in names if name not in sound):
        plain = table.select([name]).replace_schema_metadata()
        frame[name] = plain.to_pandas()[name].array if _converts(plain) else pd.arrays.ArrowExtensionArray(table[name])
    # In the file's order, which a range of columns follows.
    places = {name: place for place, name in enumerate(names)}
    return frame[sorted(frame.columns, key=lambda name: places.get(str(name), len(names)))]


def _to_frame(table: pa.Table) -> pd.DataFrame:
    """A named index becomes a column."""
    table = pa.table(list(map(usable, table.columns)), table.column_names, metadata=table.schema.metadata)
    frame = _converted(table)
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
