"""Writing files so that a crash never leaves half of one, and reading them back."""

import contextlib
import hashlib
import json
import os
import stat
import tempfile
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

_Saved = TypeVar("_Saved")
# Windows refuses to replace a file that a viewer, a virus scanner or a synchroniser has open, mostly for a moment.
_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)


def as_path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name}={value!r}; pass a path")
    return Path(value).expanduser()


def require_writable_file(name: str, path: Path) -> None:
    """Create its folder if need be, and prove that this takes a file."""
    if path.is_dir():
        raise ValueError(f"{name}={str(path)!r} is a folder; name a file")
    folder = Path(os.path.realpath(path)).parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise ValueError(f"{name}: cannot write to the folder {str(folder)!r} ({reason}); choose another") from error


def _copy_permissions(old: os.stat_result, new: Path) -> None:
    for owner in (old.st_uid, -1):  # Only root may give a file away, but others may keep its group.
        with contextlib.suppress(OSError):
            os.chown(new, owner, old.st_gid)
    mode = stat.S_IMODE(old.st_mode)
    if new.stat().st_gid != old.st_gid:  # Another group gets no more than everyone had.
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    with contextlib.suppress(OSError):  # Mounted drives may have no modes.
        new.chmod(mode)


def _write_like(target: Path, temporary: Path, data: bytes) -> None:
    """Write a file with the target's permissions and owner, which is at no time more open than the target."""
    old = target.stat() if os.name == "posix" and target.exists() else None
    with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if old else 0o666)) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    if old:
        _copy_permissions(old, temporary)


def _replace(temporary: Path, target: Path, pauses: tuple[float, ...]) -> None:
    for pause in pauses:
        with contextlib.suppress(PermissionError):
            return os.replace(temporary, target)
        time.sleep(pause)
    os.replace(temporary, target)


def write_atomically(path: Path, data: bytes, *, insist: bool = True) -> None:
    """Replace the file, or the one that it links to, in one step.

    If it is locked, wait a moment; then leave the data beside it and say where. Without `insist`, do neither.
    """
    if path.exists() and not (path.is_file() or path.is_dir()):  # A pipe or a device must not be replaced.
        path.write_bytes(data)
        return
    require_writable_file("path", path)
    target = Path(os.path.realpath(path))
    tag = uuid.uuid4().hex
    temporary = target.with_name(f".{tag}.tmp")
    try:
        _write_like(target, temporary, data)
        try:
            _replace(temporary, target, _PAUSES if insist else ())
        except PermissionError as error:
            if not insist:
                raise
            spare = target.with_name(f"{target.stem}-{tag[:6]}{target.suffix}")
            os.rename(temporary, spare)
            raise PermissionError(
                f"cannot replace {str(path)!r}, which is read-only or open in another program; "
                f"the new content is in {str(spare)!r}"
            ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def read_saved(path: Path, kind: str, version: int, build: Callable[[dict], _Saved], writer: str) -> _Saved:
    """What `build` makes of a JSON file of this format, in any version up to this one."""
    try:
        content = json.loads(path.read_bytes())
        if content["format"] != kind:
            raise ValueError
        if content["format_version"] <= version:
            return build(content)
    except OSError as error:
        raise ValueError(f"cannot read {str(path)!r}: {error.strerror}") from error
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{str(path)!r} is damaged, or was not written by {writer}") from None
    raise ValueError(f"{str(path)!r} has format version {content['format_version']}; upgrade ivjax to read it")


def checksum(content: dict) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
