"""A solver's loop, in the form that is quickest to trace under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from .arrays import Array, namespace

_State = TypeVar("_State")


@jax.custom_batching.custom_vmap
def for_each_row(values: Any) -> Any:
    """The values unchanged. Under `vmap`, if any of them differs from row to row, all are treated as if they did."""
    return values


@for_each_row.def_vmap
def _broadcast(rows: int, batched: list[Any], values: Any) -> tuple[Any, Any]:
    def widened(leaf: Array, has_rows: bool) -> Array:
        return leaf if has_rows else jnp.broadcast_to(leaf, (rows, *jnp.shape(leaf)))

    return jax.tree.map(widened, values, batched[0]), jax.tree.map(lambda _: True, values)


def iterate(unfinished: Callable[[_State], Array], step: Callable[[_State], _State], first: _State) -> _State:
    """A while loop: in the program if the state lives in JAX, and otherwise on the host.

    `vmap` traces a loop again each time it finds that more of the state depends on the row, which nested loops
    multiply, so here all of it does from the start.
    """
    if namespace(*jax.tree.leaves(first)) is jnp:
        return jax.lax.while_loop(unfinished, step, for_each_row(first))
    while unfinished(first):
        first = step(first)
    return first
