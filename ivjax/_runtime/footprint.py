"""How much work and memory one row of a kernel takes, read from its traced program without compiling it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var


class Footprint(NamedTuple):
    elements: int  # In the largest array that differs between rows.
    bytes: int  # Of all such arrays that are alive at one time. Fusion only lowers it.


def _elements(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _bytes(variable: Any) -> int:
    return _elements(variable) * getattr(getattr(variable.aval, "dtype", None), "itemsize", 8)


def _inner_programs(parameters: dict[str, Any]) -> list[Jaxpr]:
    values = [item for value in parameters.values() for item in (value if isinstance(value, tuple) else [value])]
    return [v if isinstance(v, Jaxpr) else v.jaxpr for v in values if isinstance(v, Jaxpr | ClosedJaxpr)]


def _measure(program: Jaxpr, inputs: list[Var]) -> Footprint:
    """Of what depends on `inputs`, which are not counted themselves."""
    last_use = {v: i for i, step in enumerate(program.eqns) for v in step.invars if isinstance(v, Var)}
    last_use |= {v: len(program.eqns) for v in program.outvars if isinstance(v, Var)}
    varying = set(inputs)
    alive = set()
    largest = 1
    peak = 0
    for index, step in enumerate(program.eqns):
        used = [isinstance(v, Var) and v in varying for v in step.invars]
        if not any(used):
            continue
        varying.update(step.outvars)
        alive.update(step.outvars)
        nested = [Footprint(1, 0)]
        for inner in _inner_programs(step.params):
            # A loop's state may come to depend on the row even if it starts out the same for all.
            is_call = step.primitive.name not in ("while", "scan") and len(inner.invars) == len(used)
            nested.append(_measure(inner, [v for i, v in enumerate(inner.invars) if not is_call or used[i]]))
        largest = max([largest, *map(_elements, step.outvars), *(part.elements for part in nested)])
        peak = max(peak, sum(map(_bytes, alive)) + max(part.bytes for part in nested))
        alive = {v for v in alive if last_use.get(v, -1) > index}
    return Footprint(largest, peak)


def of_row(kernel: Callable, shared: Any, row: Any) -> Footprint:
    """Of `kernel(shared, row)`. The leaves may be arrays or only their shapes."""
    program = jax.make_jaxpr(lambda *arguments: kernel(*arguments))(shared, row).jaxpr
    inputs = program.invars[len(jax.tree.leaves(shared)) :]
    inside = _measure(program, inputs)
    return Footprint(max([inside.elements, *map(_elements, inputs)]), inside.bytes + sum(map(_bytes, inputs)))
