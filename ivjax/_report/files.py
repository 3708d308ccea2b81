"""Writing files so that a crash never leaves half of one."""

import os
import tempfile
import uuid
from pathlib import Path
from typing import Any

from .._numerics import devices


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name}={value!r}; pass a path")
    return Path(value).expanduser()


def require_writable_folder(name: str, folder: Path) -> None:
    """Create the folder if need be, and prove that it takes a file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise ValueError(f"{name}: cannot write to the folder {str(folder)!r} ({reason}); choose another") from error


def require_writable_file(name: str, path: Path) -> None:
    if path.is_dir():
        raise ValueError(f"{name}={str(path)!r} is a folder; name a file")
    require_writable_folder(name, path.parent)


def write_atomically(path: Path, data: bytes) -> None:
    """Replace the file in one step. With several processes, only the first writes."""
    if not devices.is_first_process():
        return
    require_writable_file("path", path)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
