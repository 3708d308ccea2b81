"""A weight as a file: JSON with a format version and a checksum."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..._model.cells import MAX_R2
from ..._numerics import checks
from ..._report import files
from .priors import FirstStages, Gaussian, Matrices, Moreira, Polar, Prior

FORMAT, VERSION = "ivjax-weight", 1
KINDS: dict[str, type[Prior]] = {
    "polar": Polar,
    "first stages": FirstStages,
    "matrices": Matrices,
    "gaussian": Gaussian,
    "moreira": Moreira,
}
_AXES = {"mass": 1, "r2": 1, "theta": 1, "beta": 1, "a": 2, "mu": 2, "factors": 3}  # Of fields with a row a point.


def save(prior: Prior, path: Path) -> None:
    fields = {name: np.asarray(value).tolist() for name, value in dataclasses.asdict(prior).items()}
    kind = next(name for name, cls in KINDS.items() if isinstance(prior, cls))
    content = {"format": FORMAT, "format_version": VERSION, "kind": kind, "fields": fields}
    files.write_atomically(path, json.dumps(content | {"checksum": files.checksum(content)}).encode() + b"\n")


def _field(name: str, value: Any, points: int) -> Any:
    if name in _AXES:
        array = checks.finite(name, value, 0 if name in ("mass", "r2") else -np.inf, MAX_R2 if name == "r2" else np.inf)
        if array.ndim != _AXES[name] or len(array) != points:
            raise ValueError
        return array
    return checks.finite(name, value) if isinstance(value, list) else value


def _prior(content: dict[str, Any]) -> Prior:
    if content.pop("checksum") != files.checksum(content):
        raise ValueError
    kind = KINDS[content["kind"]]
    fields = {name: _field(name, value, len(content["fields"]["mass"])) for name, value in content["fields"].items()}
    return Moreira.from_fields(**fields) if kind is Moreira else kind(**fields)


def load(path: Path) -> Prior:
    return files.read_saved(path, FORMAT, VERSION, _prior, "Weight.save")
