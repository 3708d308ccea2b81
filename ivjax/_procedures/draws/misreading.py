"""Two mistakes that JAX passes over in silence, sought by running a user's recorded function on trial draws.

JAX reads an index beyond an array's end as the last entry, and takes a comparison with NaN as false.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._model.setting import correlation_matrix
from ..._runtime import devices
from ..._runtime.arrays import Array
from ..._runtime.frozen import FrozenFunction, Recording
from ..._runtime.warning import warn
from .. import estimators
from . import evaluation
from .fields import NAMES, Model

_TRIALS = 256
_GIVE_NAN = {"log", "log1p", "sqrt", "rsqrt", "pow", "asin", "acos", "acosh", "atanh", "erf_inv"}


def _lookups(function: Recording) -> list[Any]:
    """The steps that read by an index, unless the user has said what to do beyond the end."""
    unguarded = jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    steps = (step for step in function.operations.jaxpr.eqns if step.primitive.name in ("dynamic_slice", "gather"))
    return [step for step in steps if step.params.get("mode", unguarded) == unguarded]


def _comparisons(function: Recording) -> list[Any]:
    """None if no step can give NaN."""
    if _GIVE_NAN.isdisjoint(name for name in function.operations.inner if isinstance(name, str)):
        return []
    return [step for step in function.operations.jaxpr.eqns if step.primitive.name in ("lt", "le", "gt", "ge")]


def _is_beyond_an_end(step: Any, indices: list[Array]) -> Array:
    last = np.subtract(step.invars[0].aval.shape, step.params["slice_sizes"])
    if step.primitive.name == "gather":
        last = last[list(step.params["dimension_numbers"].start_index_map)]
    starts = indices[0] if step.primitive.name == "gather" else jnp.stack(indices)
    return jnp.any((starts < 0) | (starts > last))


def _faults(function: Recording, row: tuple[Array, list[Array]]) -> Array:
    """Whether an index is beyond an end, and whether the results change if comparisons with NaN are true."""
    jaxpr = function.operations.jaxpr
    lookups, comparisons = _lookups(function), _comparisons(function)
    wanted = [*jaxpr.outvars, *(each for step in lookups + comparisons for each in (*step.invars, *step.outvars))]
    found = function.altered(jaxpr.replace(outvars=wanted), *row[1])
    values = {id(variable): value for variable, value in zip(wanted, found, strict=True)}

    def operands(step: Any) -> list[Array]:
        return [values[id(variable)] for variable in step.invars]

    beyond = [_is_beyond_an_end(step, operands(step)[1:]) for step in lookups]
    outcomes = [step.outvars[0] for step in comparisons]
    flipped = [values[id(step.outvars[0])] | jnp.isnan(jnp.maximum(*operands(step))) for step in comparisons]
    rest = [step for step in jaxpr.eqns if not any(step is each for each in comparisons)]
    (again,) = function.altered(jaxpr.replace(invars=[*jaxpr.invars, *outcomes], eqns=rest), *row[1], *flipped)
    return jnp.stack([jnp.any(jnp.array(beyond, bool)), ~jnp.array_equal(again, found[0], equal_nan=True)])


def audit(function: FrozenFunction, fields: tuple[str, ...], k: int, subject: str) -> None:
    recording = function.as_input(np.dtype(float))
    if not (_lookups(recording) or _comparisons(recording)):
        return
    generator = np.random.default_rng(0)
    s, t, decisions = generator.standard_normal((3, _TRIALS, k))
    spread = np.geomspace(1, 30, _TRIALS)[:, None]  # From no first stage to a strong one, and from the null to far off.
    omega = correlation_matrix(0.5)
    draws = Model.of(omega, omega, np.array(0.0), None).at_vectors(s * generator.permutation(spread) ** 0.5, t * spread)
    values = {field: draws[field] if field in NAMES + estimators.NAMES else decisions[:, 0] > 0 for field in fields}

    def run(rows: tuple, **layout: Any) -> Array:
        return devices.map_rows(_faults, function, rows, **layout)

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
