"""Runs a workload on the CPU as if JAX had a GPU, and notes each program that the GPU would be given."""

import contextlib
import functools
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import compiler
import jax
import numpy as np
from inventory import PACKAGE, RUNNER, Place

_jit = jax.jit
_WORKLOADS = Path(__file__).with_name("workloads.py")
ALLOCATED_SHARE = 0.75  # Of a GPU's memory, which JAX takes by default and reports as its limit.


class Program(NamedTuple):
    function: Callable  # A kernel of `map_rows`, or a function under `jax.jit`.
    structure: Any
    shapes: tuple
    float64: bool
    load: tuple[int, int] | None  # The batch and width on a CPU, for a kernel.

    @property
    def name(self) -> str:
        return _name(self.function)


def _name(function: Callable) -> str:
    name = getattr(function, "__qualname__", type(function).__name__).removesuffix(".__call__")
    return f"{function.__module__.rpartition('.')[2]}.{name.rpartition('<locals>.')[2]}"


class _Enough(BaseException):
    """Ends a workload that is too large to run on the CPU."""


class Recorder:
    """Create it before ivjax is imported, so that it sees the functions which are jitted on import."""

    def __init__(self) -> None:
        self.callers: set[Place] = set()
        self.uncalled: set[str] = set()
        self._programs: list[Program] = []
        self._stop_at: int | None = None
        jax.jit = self._jit

    def _note(self, function: Callable, arguments: tuple, float64: bool, load: tuple[int, int] | None = None) -> None:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)
        self._programs.append(Program(function, structure, shapes, float64, load))
        if len({program.function for program in self._programs}) == self._stop_at:
            raise _Enough

    def _jit(self, function: Callable, **options: Any) -> Callable:
        jitted, caller = _jit(function, **options), _caller()
        if caller.path == RUNNER or not (caller.path.is_relative_to(PACKAGE) or caller.path == _WORKLOADS):
            return jitted
        label = f"{caller.path.name}: {_name(function)}"
        self.uncalled.add(label)

        def reached() -> Any:
            self.callers.add(caller)
            self.uncalled.discard(label)
            return jitted

        def noting(*arguments: Any) -> Any:
            run = reached()
            # A traced call is part of a program that has been noted already.
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
                if options:
                    raise TypeError(f"{caller} has static arguments, so call it inside the workload's own jax.jit")
                self._note(function, arguments, jax.config.jax_enable_x64)
            return run(*arguments)

        noting.lower = lambda *arguments: reached().lower(*arguments)  # A program that is only read runs nowhere.
        return functools.wraps(function)(noting)

    def programs(self, name: str, run: Callable[[], object], stop_at: int | None, gpu: compiler.Gpu) -> list[Program]:
        """Of programs that differ only in their arrays' lengths, the largest."""
        from ivjax._runtime import arrays, devices

        map_rows, memory = devices.map_rows, devices.memory

        def noting(kernel: Callable, shared: Any, rows: Any, *, batch: int, width: int = 1, **options: Any) -> Any:
            self.callers.add(_caller())
            self._note(kernel, arrays.inputs((shared, arrays.take(rows, slice(1)))), True, (batch, width))
            with mock.patch.object(devices, "memory", memory):
                return map_rows(kernel, shared, rows, batch=batch, width=width, **options)

        self._programs, self._stop_at = [], stop_at
        with _as_on(gpu), mock.patch.object(devices, "map_rows", noting), contextlib.suppress(_Enough):
            run()
        if len({program.function for program in self._programs}) < (stop_at or 1):
            raise RuntimeError(f"the workload {name!r} reached only {sorted({p.name for p in self._programs})}")
        largest: dict[tuple, Program] = {}
        for program in self._programs:
            kind = program.function, program.structure, tuple(shape.dtype for shape in program.shapes)
            largest[kind] = max(program, largest.get(kind, program), key=_size)
        return list(largest.values())


def _size(program: Program) -> int:
    return sum(math.prod(shape.shape) for shape in program.shapes)


def _caller() -> Place:
    frame = sys._getframe(2)
    return Place(Path(frame.f_code.co_filename), frame.f_lineno)


def _as_on(gpu: compiler.Gpu) -> contextlib.AbstractContextManager:
    from ivjax._runtime import devices

    offered = int(ALLOCATED_SHARE * gpu.memory)
    return mock.patch.multiple(devices, memory=lambda _: offered, default_dtype=lambda _: np.dtype(np.float32))


def lowered(program: Program, gpu: compiler.Gpu) -> tuple[jax.stages.Lowered, int | None]:
    """The program at full load, and the rows that it then takes."""
    from ivjax._runtime import arrays, devices, jax_settings

    sharding = jax.sharding.SingleDeviceSharding(compiler.device(gpu))

    def placed(tree: Any, *rows: int) -> Any:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(rows + leaf.shape[len(rows) :], leaf.dtype, sharding=sharding), tree
        )

    arguments = jax.tree.unflatten(
        program.structure, [np.broadcast_to(np.zeros((), s.dtype), s.shape) for s in program.shapes]
    )
    with _as_on(gpu), mock.patch("jax.default_backend", lambda: "gpu"), jax_settings.standard(program.float64):
        if program.load is None:
            return _jit(program.function).lower(*placed(arguments)), None
        size, width = devices.layout(program.function, *arguments, *program.load, devices.host())
        jitted = devices.program(program.function, devices.host(), width)
        columns, common = arrays.split_common(arguments[1])
        return jitted.lower(placed(arguments[0]), placed(columns, size), placed(common)), size
