"""Lets one formula serve NumPy on the host and JAX on a device."""

import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Array = np.ndarray | jax.Array  # Formulas that the host and a device share take either.
Numeric = Array | float | np.number  # Where a plain number will do too.
Flag = Array | bool | np.bool_
SameArray = TypeVar("SameArray", bound=Array)  # For a formula whose result lives where its arguments do.
_Tree = TypeVar("_Tree")
_Class = TypeVar("_Class", bound=type)

# These keep a solver's arithmetic finite in float32, and so in float64 too.
TINY = 1e-30  # Added to a divisor that may be zero. float32 loses digits below 1e-38.
HUGE = 1e30  # Stands for infinity where 0 * infinity would give NaN.
TINY_LENGTH = 1e-18  # TINY for a length, whose square must not underflow either.
MAX_EXPONENT = 40  # exp(40) outweighs anything that it is compared with, and its square still fits in float32.


def namespace(*arrays: object) -> ModuleType:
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


class Common:
    """A part of a pytree that all its rows or members share, and that therefore has no leading axis.

    `take` and the loops of `devices` hand it whole to every row.
    """

    is_users_code = False  # Then its program is compiled with none of ivjax's options.
    calls_library = False  # Such as LAPACK, or Python. Then its program runs alone.

    def as_input(self, dtype: np.dtype) -> "Common":
        """The form in which a compiled program that computes in `dtype` takes it."""
        return self


def is_common(node: object) -> bool:
    return isinstance(node, Common)


def map_by_row(function: Callable[[Array], Any], tree: _Tree) -> _Tree:
    """Apply `function` to every leaf that has a leading axis."""
    return jax.tree.map(lambda leaf: leaf if is_common(leaf) else function(leaf), tree, is_leaf=is_common)


def split_common(tree: _Tree) -> tuple[list[Any], Any]:
    """The leaves that have a leading axis, and the tree without them. `join_common` undoes it."""
    leaves = [leaf for leaf in jax.tree.leaves(tree, is_leaf=is_common) if not is_common(leaf)]
    return leaves, map_by_row(lambda _: _Gap(), tree)


def join_common(leaves: list[Any], frame: Any) -> Any:
    remaining = iter(leaves)
    return jax.tree.map(lambda node: next(remaining) if isinstance(node, _Gap) else node, frame, is_leaf=is_common)


@pytree
class _Gap(Common):
    """Holds the place of a leaf that `split_common` took out."""


def take(tree: _Tree, index: Array | int | slice | tuple) -> _Tree:
    """Index the leading axis of every leaf."""
    return map_by_row(lambda leaf: np.asarray(leaf)[index], tree)


def cast(tree: _Tree, dtype: np.dtype) -> _Tree:
    """Prepare a tree for a program that computes in `dtype`."""

    def convert(leaf: Any) -> Any:
        if is_common(leaf):
            return leaf.as_input(np.dtype(dtype))
        leaf = np.asarray(leaf)
        return leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(convert, tree, is_leaf=is_common)


def inputs(tree: _Tree) -> _Tree:
    """Prepare the common parts of a tree for a float64 program, unless `cast` has prepared them for another."""
    return jax.tree.map(
        lambda node: node.as_input(np.dtype(np.float64)) if is_common(node) else node, tree, is_leaf=is_common
    )


def entries(vector: Array) -> list[Array]:
    """The scalars of a traced vector. Indexing it takes several times as long to trace."""
    return [jax.lax.index_in_dim(vector, index, keepdims=False) for index in range(len(vector))]


def matrix_power(matrix: SameArray, exponent: float) -> SameArray:
    """The symmetric power of a positive semidefinite matrix, or of a stack of them."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    return (vectors * xp.maximum(values, 0.0)[..., None, :] ** exponent) @ vectors.mT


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


def joined(trees: Sequence[_Tree], join: Callable[..., np.ndarray] = np.stack) -> _Tree:
    """Trees of one structure as one, whose leaves have a leading axis."""
    return jax.tree.map(lambda *leaves: leaves[0] if is_common(leaves[0]) else join(leaves), *trees, is_leaf=is_common)


def with_member_axis(tree: _Tree) -> _Tree:
    return map_by_row(lambda leaf: np.asarray(leaf)[None], tree)
