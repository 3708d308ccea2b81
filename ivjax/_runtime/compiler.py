"""Steering XLA's CPU compiler, for ivjax's own programs only."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .arrays import Array

_Tree = TypeVar("_Tree")
_Kernel = TypeVar("_Kernel", bound=Callable)
Options = tuple[tuple[str, int | str], ...]

_WIDE = ("xla_cpu_prefer_vector_width", 512)  # A processor without such vectors uses its widest.
# Before JAX 0.12 the first of these passes runs too early. Without it, the second fails on a loop that uses `stored`.
_UNDOES_STORED = "cse_barrier_expander,small-while-loop-hoisting"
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


@functools.cache
def _accepted(*options: tuple[str, int | str]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cpu_options(kernel: Callable) -> dict[str, int | str]:
    """For `jax.jit`. Options come and go between versions of XLA, so those that this one lacks are left out."""
    wanted = _CACHE_SIZED if kernel in _cache_sized else _USUAL
    return dict(wanted if _accepted(*wanted) else filter(_accepted, wanted))


def by_platform(name: str, on_cpu: Callable[[Array], Array], elsewhere: Callable[[Array], Array]) -> Primitive:
    """An elementwise function with two formulas, of which the compiler takes the one for its device.

    It needs a rule for its derivative. Unlike `jax.lax.platform_dependent`, it adds no branch to trace.
    """
    function = Primitive(name)
    function.def_impl(elsewhere)
    function.def_abstract_eval(lambda array: array)
    batching.defvectorized(function)
    mlir.register_lowering(function, mlir.lower_fun(elsewhere, multiple_results=False))
    mlir.register_lowering(function, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    return function


_store = by_platform("stored", jax.lax.optimization_barrier, lambda array: array)
ad.deflinear2(_store, lambda cotangent, _: [cotangent])


def stored(values: _Tree) -> _Tree:
    """Have a CPU compute these arrays once and keep them.

    XLA otherwise copies a chain of arithmetic into everything that uses its result, which multiplies both the
    run time and the compile time. An accelerator is left alone, since there memory is the scarcer.
    """

    def store(leaf: Any) -> Any:
        return _store.bind(leaf) if isinstance(leaf, jax.core.Tracer) and leaf.dtype.kind == "f" else leaf

    return jax.tree.map(store, values)
