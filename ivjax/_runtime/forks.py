"""Refusing to use JAX in a process that was forked after JAX had started.

A fork copies only the calling thread, so the child would wait for ever for JAX's others.
"""

import os

_forked_after_start = False


def _jax_has_started() -> bool:
    from jax._src import xla_bridge  # Every public way to ask would start it.

    return bool(xla_bridge._backends)


def _note_fork() -> None:
    global _forked_after_start
    _forked_after_start = _jax_has_started()


if hasattr(os, "register_at_fork"):  # Windows does not fork.
    os.register_at_fork(after_in_child=_note_fork)


def require_usable_jax() -> None:
    if _forked_after_start:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it; start workers by spawn, as in "
            "multiprocessing.get_context('spawn').Pool() or ProcessPoolExecutor(mp_context=get_context('spawn'))"
        )
