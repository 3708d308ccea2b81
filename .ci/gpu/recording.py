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

    @property
    def kind(self) -> tuple:
        """It leaves out the arrays' lengths."""
        return self.function, self.structure, tuple(shape.dtype for shape in self.shapes)


def _name(function: Callable) -> str:
    name = getattr(function, "__qualname__", type(function).__name__).removesuffix(".__call__")
    return f"{function.__module__.rpartition('.')[2]}.{name.rpartition('<locals>.')[2]}"


class Traffic(NamedTuple):
    """What a workload really sends to a GPU for one program."""

    rows: int = 0
    trips: int = 0


class _Host(tuple):
    """Marks the devices of work that stays on the host CPU even beside a GPU."""


class _Enough(BaseException):
    """Ends a workload that is too large to run on the CPU."""


class Recorder:
    """Create it before ivjax is imported, so that it sees the functions which are jitted on import."""

    def __init__(self) -> None:
        self.callers: set[Place] = set()
        self.uncalled: set[str] = set()
        self._programs: list[Program] = []
        self._traffic: dict[tuple, Traffic] = {}
        self._stop_at: int | None = None
        jax.jit = self._jit

    def _note(self, function: Callable, arguments: tuple, float64: bool, load: tuple[int, int] | None = None) -> tuple:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)
        self._programs.append(Program(function, structure, shapes, float64, load))
        if len({program.function for program in self._programs}) == self._stop_at:
            raise _Enough
        return self._programs[-1].kind

    def _send(self, kind: tuple, rows: int, trips: int) -> None:
        before = self._traffic.get(kind, Traffic())
        self._traffic[kind] = Traffic(before.rows + rows, before.trips + trips)

    def _jit(self, function: Callable, **options: Any) -> Callable:
        jitted, caller = _jit(function, **options), _caller()
        if caller.path == RUNNER or not caller.path.is_relative_to(PACKAGE):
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
                self._send(self._note(function, arguments, jax.config.jax_enable_x64), rows=1, trips=1)
            return run(*arguments)

        noting.lower = lambda *arguments: reached().lower(*arguments)  # A program that is only read runs nowhere.
        noting.trace = lambda *arguments: reached().trace(*arguments)
        return functools.wraps(function)(noting)

    def programs(self, name: str, workload: Any, gpu: compiler.Gpu) -> dict[Program, Traffic]:
        """Of programs that differ only in their arrays' lengths, the largest, with the traffic of them all."""
        from ivjax._runtime import arrays, devices

        batches, memory, host = devices.batches, devices.memory, _Host(devices.host())

        def noting(kernel: Callable, shared: Any, rows: Any, batch: int, width: int, on: tuple, resident: bool) -> Any:
            self.callers.add(_caller(depth=3))
            kind = self._note(kernel, arrays.inputs((shared, arrays.take(rows, slice(1)))), True, (batch, width))
            count = 0 if on is host else len(arrays.split_common(rows)[0][0])
            trips = math.ceil(count / devices.layout(kernel, shared, rows, batch, width, on).size)
            with mock.patch.object(devices, "memory", memory):
                on_cpu = batches(kernel, shared, rows, batch, width, on, resident)
            self._send(kind, count, 0)

            def run(shared: Any) -> Any:
                self._send(kind, 0, trips)
                return on_cpu(shared)

            return run

        self._programs, self._traffic, self._stop_at = [], {}, workload.stop_at
        with _as_on(gpu), mock.patch.multiple(devices, batches=noting, host=lambda: host), contextlib.suppress(_Enough):
            workload.run()
        if len({program.function for program in self._programs}) < (workload.stop_at or 1):
            raise RuntimeError(f"the workload {name!r} reached only {sorted({p.name for p in self._programs})}")
        largest = {program.kind: program for program in sorted(self._programs, key=_size)}
        first_met = dict.fromkeys(program.kind for program in self._programs)
        return {largest[kind]: self._traffic.get(kind, Traffic()) for kind in first_met}


def _size(program: Program) -> int:
    return sum(math.prod(shape.shape) for shape in program.shapes)


def _caller(depth: int = 2) -> Place:
    frame = sys._getframe(depth)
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
    settings = jax_settings.standard(devices.host()[0], program.float64)
    with _as_on(gpu), mock.patch("jax.default_backend", lambda: "gpu"), settings:
        if program.load is None:
            return _jit(program.function).lower(*placed(arguments)), None
        size, width = devices.layout(program.function, *arguments, *program.load, devices.host())
        jitted = devices.program(program.function, devices.host(), width)
        columns, common = arrays.split_common(arguments[1])
        return jitted.lower(placed(arguments[0]), placed(columns, size), placed(common)), size
