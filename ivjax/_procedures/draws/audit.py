"""Trying a user's function of a draw on draws of every kind, for what JAX would misread in silence."""

from typing import Any

import numpy as np

from ..._model.setting import correlation_matrix
from ..._runtime import devices, misreading
from ..._runtime.arrays import Array
from ..._runtime.frozen import FrozenFunction
from ..._runtime.warning import warn
from .. import estimators
from . import evaluation
from .fields import NAMES, Model

_TRIALS = 256


def audit(function: FrozenFunction, fields: tuple[str, ...], k: int, subject: str) -> None:
    recording = function.as_input(np.dtype(float))
    if not misreading.may_misread(recording):
        return
    generator = np.random.default_rng(0)
    s, t, decisions = generator.standard_normal((3, _TRIALS, k))
    spread = np.geomspace(1, 30, _TRIALS)[:, None]  # From no first stage to a strong one, and from the null to far off.
    omega = correlation_matrix(0.5)
    draws = Model.of(omega, omega, np.array(0.0), None).at_vectors(s * generator.permutation(spread) ** 0.5, t * spread)
    values = {field: draws[field] if field in NAMES + estimators.NAMES else decisions[:, 0] > 0 for field in fields}

    def run(rows: tuple, **layout: Any) -> Array:
        return devices.map_rows(misreading.faults, function, rows, **layout)

    is_beyond, rests_on_nan = evaluation.on_host(run, values, (_TRIALS,), k)
    if is_beyond.all():
        raise ValueError(
            f"{subject} reads an entry beyond the end of an array when k={k}; the instruments are numbered from 0 to "
            f"{k - 1}"
        )
    if rests_on_nan.any():
        warn(
            f"{subject} compares NaN on some draws, as from the log or the root of a negative number. Such a "
            "comparison is false, and that decides the result; use jnp.where or abs to say what you mean there"
        )
