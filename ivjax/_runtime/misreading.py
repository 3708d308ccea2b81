"""Two mistakes that JAX passes over in silence, sought by running a user's recorded function on trial draws.

JAX reads an index beyond an array's end as the last entry, and takes a comparison with NaN as false.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array
from .frozen import Recording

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


def faults(function: Recording, row: tuple[Array, list[Array]]) -> Array:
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


def has_lookups(function: Recording) -> bool:
    return bool(_lookups(function))


def may_misread(function: Recording) -> bool:
    return has_lookups(function) or bool(_comparisons(function))
