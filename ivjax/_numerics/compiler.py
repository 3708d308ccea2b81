"""Steering XLA's CPU compiler, for ivjax's own programs only."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

_Tree = TypeVar("_Tree")
_Kernel = TypeVar("_Kernel", bound=Callable)
Options = tuple[tuple[str, int | str], ...]

_WIDE = ("xla_cpu_prefer_vector_width", 512)  # A processor without such vectors uses its widest.
_UNDOES_STORED = "cse_barrier_expander"  # Before JAX 0.12, this pass runs too early.
_USUAL: Options = (_WIDE, ("xla_disable_hlo_passes", _UNDOES_STORED))
_CACHE_SIZED: Options = (
    _WIDE,
    ("xla_disable_hlo_passes", f"{_UNDOES_STORED},cpu-parallel-task-assigner"),
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_backend_optimization_level", 1),
)
_cache_sized: set[Callable] = set()
_side_by_side: set[Callable] = set()


def cache_sized(kernel: _Kernel) -> _Kernel:
    """Marks a kernel whose arrays hold a few thousand numbers on a CPU.

    Loops that short lose by being split over threads or handed to a library, and gain nothing from the slower
    optimisations.
    """
    _cache_sized.add(kernel)
    return kernel


def side_by_side(kernel: _Kernel) -> _Kernel:
    """Marks a `cache_sized` kernel whose batches may run at the same time, one on each core.

    It must not call LAPACK, which waits for XLA's threads and so hangs once every thread is in such a call.
    """
    _side_by_side.add(kernel)
    return cache_sized(kernel)


def runs_side_by_side(kernel: Callable) -> bool:
    return kernel in _side_by_side


def cpu_options(kernel: Callable) -> Options:
    """For `jax.jit`. A version of XLA may lack some of them."""
    return _CACHE_SIZED if kernel in _cache_sized else _USUAL


def stored(values: _Tree) -> _Tree:
    """Have float64 arrays computed once and kept.

    XLA otherwise copies a chain of arithmetic into everything that uses its result, which multiplies both the
    run time and the compile time. float32 is left alone: it is for accelerators, where memory is the scarcer.
    """

    def store(leaf: object) -> object:
        traced = isinstance(leaf, jax.core.Tracer) and leaf.dtype == np.float64
        return jax.lax.optimization_barrier(leaf) if traced else leaf

    return jax.tree.map(store, values)
