"""Recording a user's functions, with an error that names the fault if one does not run or has the wrong shape."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import devices, jax_settings, misreading
from .._runtime.arrays import Array
from .._runtime.frozen import FrozenFunction

Shape = tuple[int, ...]
_TRIALS = 16


@dataclasses.dataclass(frozen=True)
class _OfFlatArrays:
    """It pickles if the function does."""

    function: Callable[..., Any]
    shapes: list[Shape]
    flat_result: Shape

    def __call__(self, _: list[Array], *arguments: Array) -> Array:
        shaped = (each.reshape(shape) for each, shape in zip(arguments, self.shapes, strict=True))
        return jnp.asarray(self.function(*shaped)).reshape(self.flat_result)


def _described(shapes: dict[str, Shape]) -> str:
    return " and ".join(f"{argument} of shape {shape}" for argument, shape in shapes.items())


def result_of(name: str, function: Any, **shapes: Shape) -> Any:
    """Its shape and dtype."""
    call = f"{name}({', '.join(shapes)})"
    if not callable(function):
        raise TypeError(f"{name}={function!r:.40}; pass a function, {call}, written in jax.numpy")
    try:
        with jax_settings.standard(devices.host()[0]):
            examples = (jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes.values())
            found = jax.eval_shape(lambda *arguments: jnp.asarray(function(*arguments)), *examples)
    except (TypeError, ValueError, IndexError) as error:
        raise TypeError(
            f"JAX cannot run {call} with {_described(shapes)}: {str(error).splitlines()[0]}. Check the shapes, and "
            "write it in jax.numpy, with jnp.where in place of if"
        ) from error
    if found.dtype.kind not in "biuf" or not found.size:
        raise ValueError(f"{call} gives {found.dtype} of shape {found.shape}; it must give real numbers")
    return found


def runs(function: Any, shape: Shape) -> bool:
    with contextlib.suppress(TypeError):
        return bool(result_of("function", function, argument=shape).size)
    return False


def _recorded(name: str, function: Any, shapes: dict[str, Shape], flat_result: Shape) -> FrozenFunction:
    sizes = [math.prod(shape) for shape in shapes.values()]
    recorded = FrozenFunction(_OfFlatArrays(function, list(shapes.values()), flat_result), [], [(n,) for n in sizes])
    if misreading.has_lookups(recorded.as_input(np.dtype(float))):
        trials = np.zeros(_TRIALS), [np.random.default_rng(0).uniform(0, 3, (_TRIALS, size)) for size in sizes]
        if devices.map_rows(misreading.faults, recorded, trials, batch=_TRIALS, devices=devices.host())[:, 0].all():
            raise ValueError(f"{name} reads an entry beyond the end of an array; it is given {_described(shapes)}")
    return recorded


def array_function(name: str, function: Any, **shapes: Shape) -> tuple[FrozenFunction, Shape]:
    """With the shape of its result, which the recording flattens."""
    shape = result_of(name, function, **shapes).shape
    return _recorded(name, function, shapes, (-1,)), shape


def number_function(name: str, function: Any, remedy: str, **shapes: Shape) -> FrozenFunction:
    if (found := result_of(name, function, **shapes)).size != 1:
        raise ValueError(f"{name}({', '.join(shapes)}) has shape {found.shape}; it must give one {remedy}")
    return _recorded(name, function, shapes, ())


@dataclasses.dataclass(frozen=True)
class _Both:
    where: Callable[[Array], Any]
    usual: Callable[[Array], Any]

    def __call__(self, y: Array) -> Array:
        return jnp.stack([jnp.reshape(self.where(y), ()), jnp.reshape(self.usual(y), ())])


def switch_function(switch: Any, y: Shape) -> FrozenFunction | None:
    if switch is None:
        return None
    if not isinstance(switch, tuple | list) or len(switch) != 2:
        raise TypeError(f"switch={switch!r:.40}; pass two functions of y: where to switch, and the test to use there")
    for place, function in enumerate(switch):
        found = result_of(f"switch[{place}]", function, y=y)
        if found.size != 1 or found.dtype != bool:
            raise ValueError(
                f"switch[{place}](y) gives {found.dtype} of shape {found.shape}; it must give one boolean, as "
                "y[1] > 6 does"
            )
    return _recorded("switch", _Both(*switch), {"y": y}, (-1,))
