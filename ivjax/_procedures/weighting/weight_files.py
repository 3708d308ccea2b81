"""A weight as a file: JSON with a format version and a checksum."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..._model.cells import MAX_R2
from ..._numerics import checks
from ..._report import files
from .priors import FirstStages, Following, Gaussian, Matrices, Moreira, Polar, Prior, Truths

FORMAT = "ivjax-weight"
VERSION = 3
KINDS: dict[str, type[Prior]] = {
    "polar": Polar,
    "first stages": FirstStages,
    "matrices": Matrices,
    "gaussian": Gaussian,
    "moreira": Moreira,
    "following": Following,
    "truths": Truths,
}
# Of the fields with a row for each point.
_AXES = {"mass": 1, "r2": 1, "theta": 1, "beta": 1, "a": 2, "mu": 2, "factors": 3}
_AXES |= dict.fromkeys(("angle", "low", "high"), 1)


def _record(prior: Prior) -> dict[str, Any]:
    values = {field.name: getattr(prior, field.name) for field in dataclasses.fields(prior)}
    fields = {
        name: _record(one) if isinstance(one, Prior) else np.asarray(one).tolist() for name, one in values.items()
    }
    return {"kind": next(name for name, cls in KINDS.items() if isinstance(prior, cls)), "fields": fields}


def _least_version(prior: Prior) -> int:
    """Each version adds kinds, which an earlier reader must refuse. Any other weight stays open to it."""
    if isinstance(prior, Truths):
        return 3
    is_symmetrised = prior.is_symmetrised if isinstance(prior, Moreira) else prior.symmetric
    return 2 if isinstance(prior, Following) or (isinstance(prior, Gaussian | Moreira) and is_symmetrised) else 1


def save(prior: Prior, path: Path) -> None:
    content = {"format": FORMAT, "format_version": _least_version(prior)} | _record(prior)
    files.write_atomically(path, json.dumps(content | {"checksum": files.checksum(content)}).encode() + b"\n")


def _field(name: str, value: Any, points: int) -> Any:
    if name in _AXES:
        array = checks.finite(name, value, 0 if name in ("mass", "r2") else -np.inf, MAX_R2 if name == "r2" else np.inf)
        if array.ndim != _AXES[name] or len(array) != points:
            raise ValueError
        return array
    if isinstance(value, dict):
        return _prior(value)
    return checks.finite(name, value) if isinstance(value, list) else value


def _prior(content: dict[str, Any]) -> Prior:
    kind = KINDS[content["kind"]]
    fields = {name: _field(name, value, len(content["fields"]["mass"])) for name, value in content["fields"].items()}
    return Moreira.from_fields(**fields) if kind is Moreira else kind(**fields)


def _intact_prior(content: dict[str, Any]) -> Prior:
    if content.pop("checksum") != files.checksum(content):
        raise ValueError
    return _prior(content)


def load(path: Path) -> Prior:
    return files.read_saved(path, FORMAT, VERSION, _intact_prior, "Weight.save")
