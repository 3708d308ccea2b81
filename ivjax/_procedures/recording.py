"""What `Conditional` and `Rule` share in recording a user's function: its parameters, and a recording for each k."""

import contextlib
import reprlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._numerics import checks
from .._regions.calibration.calibrated import MAX_K
from .._runtime.frozen import FrozenFunction

MOST_K = MAX_K
# A function of vectors is recorded at once for each k in turn, until the recordings hold this many operations. Only
# one that loops over k in Python, or reads a long table, gets that far, in some seconds.
_MOST_RECORDED = 20_000
_Result = TypeVar("_Result")
_Frozen = TypeVar("_Frozen", bound=FrozenFunction)


def for_each_k(record: Callable[[int], _Frozen]) -> dict[int, _Frozen | None]:
    """k is not known yet, and a variable may matter at one k only. None stands where the function does not run."""
    by_k: dict[int, _Frozen | None] = {}
    recorded = 0
    for k in range(1, MOST_K + 1):
        by_k[k] = None
        with contextlib.suppress(Exception):  # Whatever is wrong with it is reported for the k that is used.
            by_k[k] = frozen = record(k)
            recorded += frozen.size
        if recorded > _MOST_RECORDED:
            break
    return by_k


def for_k(by_k: dict[int, _Frozen | None], k: int, record: Callable[[int], _Frozen], subject: str) -> _Frozen:
    """A k that was not recorded then is recorded now, if nothing has changed meanwhile."""
    if (frozen := by_k.get(k)) is None:
        witnesses = [each for each in by_k.values() if each is not None]
        frozen = record(k)
        if k in by_k or not all(each.is_current() for each in witnesses[-1:]):
            raise ValueError(
                f"a variable that {subject} reads has changed since the test was made, so it cannot be read for "
                f"k={k}; pass that variable as params=, or make the test anew"
            )
        by_k[k] = frozen
    return frozen


def as_floats(parameters: list[np.ndarray]) -> list[np.ndarray]:
    return [leaf if leaf.dtype.kind == "b" else leaf.astype(float) for leaf in parameters]


def preferring_floats(record: Callable[[list[np.ndarray]], _Result], parameters: list[np.ndarray]) -> _Result:
    """Whole numbers are taken as floats if the function allows, so that 1 and 1.5 share a program."""
    if any(leaf.dtype.kind in "iu" for leaf in parameters):
        with contextlib.suppress(TypeError, IndexError):
            return record(as_floats(parameters))
        return record([leaf.astype(float) if leaf.dtype.kind == "f" else leaf for leaf in parameters])
    return record(as_floats(parameters))


def checked_params(params: Any) -> tuple[list[np.ndarray], Any]:
    """Copies of the numbers, and the structure that holds them."""
    try:
        leaves, structure = jax.tree.flatten(params)
    except (TypeError, ValueError):  # Keys that cannot be sorted.
        leaves = [params]
        structure = None
    for leaf in leaves:
        checks.untraced("params", leaf)
        if np.asarray(leaf).dtype.kind not in "biuf":
            raise TypeError(f"params holds {reprlib.repr(leaf)}; pass numbers or arrays, alone or in tuples or dicts")
        if np.isnan(np.asarray(leaf, float)).any() or np.ma.is_masked(leaf):
            raise ValueError("params holds nan or a masked entry; every parameter must be a number")
    return [np.array(leaf) for leaf in leaves], jax.tree.unflatten(structure, range(len(leaves)))
