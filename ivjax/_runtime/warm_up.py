"""Compiling the next program while this thread compiles or runs the present one. XLA gives each a single core."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from . import devices

_started: set[tuple] = set()


@contextlib.contextmanager
def compiled_meanwhile(trial: Callable[[], object], shared: object) -> Iterator[None]:
    """Runs `trial` in another thread during the block, the first time that a pytree like `shared` is seen.

    Only on one CPU device: several devices must meet their programs in one order, and an accelerator's program
    depends on the number of rows.
    """
    chosen = devices.current()
    leaves, structure = jax.tree.flatten(shared)
    key = chosen, type(shared), structure, tuple(map(np.shape, leaves))
    if len(chosen) > 1 or devices.memory(chosen) is not None or key in _started:
        yield
        return
    _started.add(key)
    lowered = threading.Event()

    def in_turn() -> None:
        lowered.wait()  # Tracing holds the interpreter, so an earlier start would only delay the block.
        trial()

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(contextvars.copy_context().run, in_turn)
        token = devices.before_compiling.set(lowered.set)
        try:
            yield
        finally:
            devices.before_compiling.reset(token)
            lowered.set()
        running.result()
