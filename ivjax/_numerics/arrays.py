"""Lets one formula serve NumPy on the host and JAX on a device."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

# A NumPy array, a JAX array or a scalar. Formulas shared by host and device take any of them.
Array = Any
_Tree = TypeVar("_Tree")
_Class = TypeVar("_Class", bound=type)


def namespace(*arrays: Array) -> ModuleType:
    """jax.numpy if any argument lives in JAX, else NumPy, which needs no compilation."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def static(**options: Any) -> Any:
    """A field of a `pytree` that is part of the compiled program rather than its input."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: _Class) -> _Class:
    """A frozen dataclass that can be passed to a compiled program."""
    dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(cls)


def take(tree: _Tree, index: Array) -> _Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def cast(tree: _Tree, dtype: np.dtype) -> _Tree:
    """Give every floating-point leaf the dtype."""

    def convert(leaf: Array) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(convert, tree)


def matrix_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """The symmetric power of a positive semidefinite matrix, or of a stack of them."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0.0)[..., None, :] ** exponent) @ np.swapaxes(vectors, -1, -2)


def repeat(times: int, step: Callable[[Any], Any], state: tuple[Array, ...]) -> Any:
    """Apply `step` repeatedly, as a loop in the program if the state lives in JAX."""
    if namespace(*state) is jnp:
        return jax.lax.fori_loop(0, times, lambda _, value: step(value), state)
    for _ in range(times):
        state = step(state)
    return state


def logsumexp(values: Array) -> Array:
    """Over the first axis."""
    xp = namespace(values)
    largest = values.max(axis=0)
    return largest + xp.log(xp.exp(values - largest).sum(axis=0))


def solve_lower(lower: Array, right: Array) -> Array:
    if namespace(lower, right) is np:
        return np.linalg.solve(lower, right)
    return jax.lax.linalg.triangular_solve(lower, right, left_side=True, lower=True)


def with_member_axis(tree: _Tree) -> _Tree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)
