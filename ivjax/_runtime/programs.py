"""The compiled programs that a process keeps. Beyond a limit, the least recently used is released.

A CPU program holds about 150 memory maps and a few megabytes. Linux allows a process 65,530 maps, and XLA ends the
process when it cannot get another. JAX frees a program once nothing refers to its function, so each program here has a
function of its own, and releasing one touches no cache of the user's.
"""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

# Several times what the largest single call needs, and about 10,000 memory maps.
LIMIT = 64

_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def signature(*arguments: Any) -> tuple:
    """What JAX compiles for: the structure of the arguments, static fields included, and their shapes and types."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)


def is_kept(key: Hashable) -> bool:
    return key in _kept


def kept(key: Hashable, build: Callable[[], Any]) -> Any:
    """The jitted function under this key. `build` makes it, and leaves the compiling to its first call."""
    with _lock:
        if key not in _kept:
            _kept[key] = build()
        _kept.move_to_end(key)
        if len(_kept) > LIMIT:
            _kept.popitem(last=False)
        return _kept[key]
