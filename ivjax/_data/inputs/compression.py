"""Compressed files, recognised by their first bytes."""

import io
import re
import zipfile
from pathlib import PurePosixPath
from typing import IO

from ..formulas.syntax import first_line


def _only_member(stream: IO[bytes]) -> tuple[bytes, str] | None:
    """The one file in a zip archive; None for a workbook, which is such an archive too."""
    if not zipfile.is_zipfile(stream):
        return None
    with zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
        if {"[Content_Types].xml", "mimetype"} & set(names):
            return None
        files = [name for name in names if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")]
        if len(files) != 1:
            raise ValueError(f"the archive holds {len(files)} files, not one")
        return archive.read(files[0]), files[0]


def _unpack(stream: IO[bytes], start: bytes, name: str) -> tuple[bytes, str] | None:
    inner = PurePosixPath(name).stem
    if start.startswith(b"\x1f\x8b"):
        import gzip

        return gzip.decompress(stream.read()), inner
    if re.match(rb"BZh\d1AY&SY", start):
        import bz2

        return bz2.decompress(stream.read()), inner
    if start.startswith(b"\xfd7zXZ\x00"):
        import lzma

        return lzma.decompress(stream.read()), inner
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return pyarrow.input_stream(pyarrow.py_buffer(stream.read()), compression="zstd").read(), inner
    return _only_member(stream) if start.startswith(b"PK\x03\x04") else None


def unpacked(stream: IO[bytes], name: str) -> tuple[IO[bytes], str]:
    """The content and name of the file inside gzip, bzip2, xz, Zstandard or zip; any other file as it is."""
    start = stream.read(16)
    stream.seek(0)
    try:
        found = _unpack(stream, start, name)
    except Exception as error:  # damaged files raise errors of many unrelated types
        raise ValueError(f"it is compressed, and cannot be unpacked ({first_line(error)}); unpack it first") from None
    stream.seek(0)
    return (stream, name) if found is None else (io.BytesIO(found[0]), found[1])
