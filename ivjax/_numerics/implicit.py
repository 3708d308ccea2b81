"""Derivatives of every order for a quantity that was found without any."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

_Value = TypeVar("_Value")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(tangent: Callable, value: Any, parameters: Any, constants: Any) -> Any:
    return value


@_attached.defjvp
def _rule(tangent: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    _, parameters, constants = primals
    value = _attached(tangent, *primals)
    return value, tangent(value, parameters, tangents[1], constants)


def with_derivative(tangent: Callable, value: _Value, parameters: Any, constants: Any) -> _Value:
    """`value`, which moves by `tangent(value, parameters, their change, constants)`.

    The value that `tangent` is given moves by the same rule, so differentiating again gives the second derivative,
    and so on. `tangent` must therefore be differentiable, and close over no traced array.
    """
    return _attached(tangent, jax.lax.stop_gradient(value), parameters, constants)
