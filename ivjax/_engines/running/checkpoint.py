"""The file from which an interrupted run resumes."""

import hashlib
import json
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._report import files
from ..._runtime import devices
from ..._runtime.warning import warn

FORMAT = "ivjax-checkpoint"
VERSION = 1
_TOLERATED_FAILURES = 10  # In a row, before a warning.


class Progress(NamedTuple):
    done: int
    total: np.ndarray


def digest(value: Any) -> str:
    """A short fingerprint of nested numbers, arrays and text."""
    parts = hashlib.sha256()
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, str):
            parts.update(leaf.encode())
        else:
            # Single precision hides last-digit differences between one machine's linear algebra and another's.
            array = np.asarray(leaf, np.float64)
            fraction, exponent = np.frexp(array)
            parts.update(
                repr(array.shape).encode() + fraction.astype("<f4").tobytes() + exponent.astype("<i4").tobytes()
            )
    return parts.hexdigest()[:20]


def _from_first_process(data: bytes | None, chosen: devices.Devices) -> bytes | None:
    """Hosts need not share a file system, so all use what the first one read."""
    size = int(devices.from_first_process(np.array([-1 if data is None else len(data)], np.int32), chosen)[0])
    if size <= 0:
        return None if size else b""
    return devices.from_first_process(np.frombuffer((data or b"").ljust(size)[:size], np.uint8), chosen).tobytes()


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], chosen: devices.Devices) -> None:
        self.path = files.as_path("checkpoint", path)
        self._devices = chosen
        self.settings: dict[str, Any] = {}  # Of this run.
        self.statistics: dict[str, str | None] = {}  # The fingerprints of its users' functions, by curve.
        self._failures = 0
        if devices.is_first_process(chosen):
            files.require_writable_file("checkpoint", self.path)
        self._content = self._read()

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {str(self.path)!r} {reason}; it was left as it is, so delete it or name another file"
        )

    def _read(self) -> dict[str, Any]:
        data = self.path.read_bytes() if self.path.is_file() else None
        if devices.spans_processes(self._devices):
            data = _from_first_process(data, self._devices)
        if data is None:
            return {}
        try:
            content = json.loads(data)
            ours = content["format"] == FORMAT
            version = content["version"]
            intact = ours and content.pop("checksum") == files.checksum(content)
        except (ValueError, KeyError, TypeError):
            intact = False
        if not intact:
            raise self.refusal("is damaged, or is not a checkpoint")
        if version > VERSION:
            raise self.refusal(f"has format version {version}, which needs a newer ivjax")
        return content

    @property
    def methods(self) -> list[str]:
        """The engines that wrote the file, by job."""
        return self._content["settings"]["method"] if self._content else []

    @property
    def dtype(self) -> np.dtype | None:
        """Of the file's draws, if there is a file."""
        return np.dtype(self._content["settings"]["dtype"]) if self._content else None

    def progress(self, jobs: Sequence[tuple[str, ...]]) -> dict[int, Progress]:
        """By the index of each job, given here by its curves. A job's backup comes `len(jobs)` later.

        The file cannot vouch for a user's statistic if it holds no fingerprint of it from this version of JAX. Nothing
        that is known to differ is resumed, and the work for such a statistic is done again.
        """
        if not (content := self._content):
            return {}
        saved = content["settings"]
        changed = [name for name in self.settings | saved if saved.get(name) != self.settings.get(name)]
        known = content.get("statistics", {}) if content.get("jax") == jax.__version__ else {}
        if not changed and any(self.statistics.get(curve) != fingerprint for curve, fingerprint in known.items()):
            changed = ["tests"]
        if changed:
            raise self.refusal(f"comes from a run with other settings ({', '.join(changed)})")
        for curve in (curve for curve, fingerprint in known.items() if fingerprint is None):
            raise self.refusal(f"cannot tell whether the {curve} statistic has changed, since that calls Python")
        doubtful = self.statistics.keys() - known.keys()
        state = {int(index): Progress(done, np.array(total)) for index, (done, total) in content["jobs"].items()}
        return {index: each for index, each in state.items() if doubtful.isdisjoint(jobs[index % len(jobs)])}

    def save(self, state: dict[int, Progress], last: bool) -> None:
        """A file that cannot be written is no reason to lose the work, so this only warns."""
        if not devices.is_first_process(self._devices):
            return
        jobs = {str(index): [done, total.tolist()] for index, (done, total) in state.items()}
        content = {"format": FORMAT, "version": VERSION, "settings": self.settings, "jobs": jobs}
        content |= {"statistics": self.statistics, "jax": jax.__version__}
        try:
            data = json.dumps(content | {"checksum": files.checksum(content)}).encode()
            files.write_atomically(self.path, data, insist=last)
            self._failures = 0
        except (OSError, ValueError) as error:
            self._failures += 1
            if last or self._failures == _TOLERATED_FAILURES:
                warn(f"the checkpoint was not saved, but the run is not affected: {error}")
