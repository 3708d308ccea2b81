"""Runs a kernel over the rows of a table, in fixed-size batches, on one device or many.

Every compiled program of the engines goes through `map_rows`. Fixed batches mean that a program is
compiled once, whatever the number of rows, and that memory does not grow with it.
"""

import contextlib
import contextvars
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from . import compiler, jax_settings, programs
from .arrays import Array, inputs, is_common, join_common, split_common, take
from .warning import warn

Devices = tuple[Any, ...]  # JAX has no public type for a device.
Choice = int | Sequence[Any] | None  # As a user gives them.
_current: contextvars.ContextVar[Devices | None] = contextvars.ContextVar("devices", default=None)
# Called, if set, once Python's part in building a program is over and only XLA's is left.
before_compiling: contextvars.ContextVar[Callable[[], None] | None] = contextvars.ContextVar("lowered", default=None)
_ASSUMED_MEMORY = 8 * 2**30  # Of an accelerator that does not tell, or cannot be asked.
_MEMORY_SHARE = 0.25  # For one batch. The rest is for the batch in flight, XLA's copies and the user's own arrays.
_BYTES_PER_ELEMENT = 1024  # Of device memory, for each element that is worked on at a time: 1e7 on a 16 GB device.
_LOAD_FACTOR = 16  # A kernel's largest array overstates those in its inner loops, so a batch aims this much higher.
_MOST_CORES = 16  # Each batch also needs the interpreter, so more threads would only queue for it.
_LIGHTER = 8  # The ratio between one load and the next, which trades padding against compilation.
# A CPU runs this many of its batches in about a second at most, and a GPU's compiler takes 5 to 14 s for a program.
_FEW_BATCHES = 64

# Held while a program runs that cannot share XLA's threads with another of its kind: see `compiler.side_by_side`.
# Programs on several devices wait for each other in the same way.
_exclusive = threading.Lock()


class Unasked(tuple):
    """The devices of a call that named none. Its small pieces of work stay on the host."""


def has_float64(devices: Devices) -> bool:
    return all(device.platform in ("cpu", "gpu", "cuda", "rocm") for device in devices)


def default_dtype(devices: Devices) -> np.dtype:
    """float32 on accelerators, which are slow at float64 or lack it."""
    return np.dtype(np.float64 if devices[0].platform == "cpu" else np.float32)


def is_first_process(devices: Devices | None = None) -> bool:
    """Whether this process speaks for all that share these devices, by default every device."""
    return jax.process_index() == (min(device.process_index for device in devices) if devices else 0)


def spans_processes(devices: Devices) -> bool:
    return any(device.process_index != jax.process_index() for device in devices)


def choose(devices: Choice) -> Devices:
    available = jax.devices()
    if devices is None:
        return Unasked(available)
    if isinstance(devices, int | np.integer) and not isinstance(devices, bool):
        if not 1 <= devices <= len(available):
            raise ValueError(f"devices={devices}, but JAX sees {len(available)}; ask for 1 to {len(available)}")
        chosen = tuple(available[:devices])
    elif isinstance(devices, Sequence) and devices and all(isinstance(d, jax.Device) for d in devices):
        chosen = tuple(dict.fromkeys(devices))
    else:
        raise TypeError(f"devices={devices!r}; pass a number of devices or a list from jax.devices()")
    if not any(device.process_index == jax.process_index() for device in chosen):
        raise ValueError(f"devices={devices!r} leaves this process without a device; pass jax.local_devices()")
    return chosen


def host() -> Devices:
    """The CPU or, where JAX_PLATFORMS leaves that out, this process's first device."""
    try:
        return (jax.local_devices(backend="cpu")[0],)
    except RuntimeError:
        first = (jax.local_devices()[0],)
    if not has_float64(first):
        raise ValueError(
            f"{first[0].platform} devices have no float64, and JAX was started without the CPU; "
            f"set JAX_PLATFORMS={first[0].platform},cpu"
        )
    return first


def warn_without_float64(devices: Devices) -> None:
    if not has_float64(devices):
        warn(f"{devices[0].platform} devices have no float64, so quadrature runs on the host CPU")


def current() -> Devices:
    """The devices of the enclosing `using`; without one, the host CPU."""
    return _current.get() or host()


def precise() -> Devices:
    """Where float64 set-up work, such as critical values, runs."""
    return current() if has_float64(current()) else host()


@contextlib.contextmanager
def using(devices: Devices) -> Iterator[None]:
    token = _current.set(devices)
    try:
        yield
    finally:
        _current.reset(token)


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), ("rows",), axis_types=(AxisType.Auto,))


def in_groups(function: Callable, rows: Any, width: int) -> Any:
    """`function` over the leading axis, `width` rows at a time."""
    columns, common = split_common(rows)

    def of_row(row: list[Array]) -> Any:
        return function(join_common(row, common))

    if width > 1 and len(columns[0]) <= width:
        return jax.vmap(of_row)(columns)
    return jax.lax.map(of_row, columns, batch_size=width if width > 1 else None)


def program(kernel: Callable, devices: Devices, width: int, tuned: bool = False) -> Any:
    """`kernel(shared, row)` for a batch: split over the devices, `width` rows at a time on each.

    It takes `shared`, and then the rows as `split_common` gives them. If `tuned`, it has `compiler.cpu_options`.
    """

    def local(shared: Any, columns: list[Array], common: Any) -> Any:
        with jax_settings.usual_arithmetic():
            return in_groups(functools.partial(kernel, shared), join_common(columns, common), width)

    def gathered(*arguments: Any) -> Any:
        return jax.lax.all_gather(local(*arguments), "rows", tiled=True)

    function: Callable = local
    if len(devices) > 1:
        specs = PartitionSpec(), PartitionSpec("rows"), PartitionSpec()
        function = jax.shard_map(gathered, mesh=_mesh(devices), in_specs=specs, out_specs=specs[0], check_vma=False)
    function.__name__ = kernel.__qualname__  # For JAX's logs and its cache's file names.
    return jax.jit(function, compiler_options=compiler.cpu_options(kernel) if tuned else None)


def _place(tree: Any, devices: Devices, spec: PartitionSpec) -> Any:
    if len(devices) == 1:
        return jax.device_put(tree, devices[0])
    sharding = NamedSharding(_mesh(devices), spec)

    def distribute(leaf: Array) -> jax.Array:
        leaf = np.asarray(leaf)
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(distribute, tree)


def memory(devices: Devices) -> int | None:
    """The bytes that each accelerator offers; None for CPUs, whose batches are sized by their cache.

    Processes that share work must agree on its batches, and none can ask another's device.
    """
    if devices[0].platform == "cpu":
        return None
    if spans_processes(devices):
        return _ASSUMED_MEMORY
    return min((device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY) for device in devices)


def _power_of_two_below(count: float) -> int:
    return 1 << max(int(count).bit_length() - 1, 0)


def inner_width(on_cpu: int, elements_each: int) -> int:
    """How many items a loop inside a kernel should take at a time on the current devices."""
    capacity = memory(current())
    return on_cpu if capacity is None else _power_of_two_below(capacity / _BYTES_PER_ELEMENT / elements_each)


class Layout(NamedTuple):
    size: int  # Rows in a call, over all devices.
    width: int  # Rows that each device works on at a time.


def _shape(leaf: Array, skipped_axes: int = 0) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf)[skipped_axes:], np.asarray(leaf).dtype)


@functools.lru_cache(maxsize=4 * programs.LIMIT)
def _footprint(kernel: Callable, structure: Any, leaves: tuple, float64: bool) -> tuple[int, int]:
    from . import footprint  # It is slow to import, and a CPU does not need it.

    def of_row(whole: tuple[Any, Any], columns: list[Array]) -> Any:
        return kernel(whole[0], join_common(columns, whole[1]))

    with jax_settings.standard(host()[0], float64):
        return footprint.of_row(of_row, *jax.tree.unflatten(structure, leaves))


def layout(kernel: Callable, shared: Any, rows: Any, batch: int, width: int, devices: Devices) -> Layout:
    """A full load. An accelerator takes as many rows as keep it busy and fit in its memory."""
    capacity = memory(devices)
    if capacity is None:
        return Layout(batch * len(devices), width)
    shared, rows = inputs((shared, rows))
    columns, common = split_common(rows)
    shapes = jax.tree.map(_shape, (shared, common)), [_shape(column, skipped_axes=1) for column in columns]
    leaves, structure = jax.tree.flatten(shapes)
    elements, size = _footprint(kernel, structure, tuple(leaves), has_float64(devices))
    busy = _LOAD_FACTOR * capacity / _BYTES_PER_ELEMENT / elements
    each = _power_of_two_below(min(busy, _MEMORY_SHARE * capacity / max(size, 1)))
    return Layout(each * len(devices), each)


def _program_key(kernel: Callable, shared: Any, rows: Any, load: Layout, devices: Devices) -> tuple:
    return kernel, devices, memory(devices), load, programs.signature(*inputs((shared, take(rows, slice(1)))))


def placement(
    kernel: Callable, shared: Any, rows: Any, batch: int, width: int, devices: Devices, resident: bool
) -> tuple[Layout, Devices]:
    """Where these rows run, and how many at a time.

    Few rows are not worth a program for an accelerator, so they stay on the host unless the user named the devices.
    That depends on the request alone, so a repeat rounds in the same way. Otherwise they take the lightest load that
    holds them, or a heavier one whose program is compiled already.
    """
    count = len(split_common(rows)[0][0])
    loads = [layout(kernel, shared, rows, batch, width, devices)]
    if memory(devices) is None:
        return loads[0], devices
    is_small = not resident and count <= min(_FEW_BATCHES * batch, loads[0].size // _LIGHTER)
    if is_small and isinstance(devices, Unasked) and not spans_processes(devices) and memory(host()) is None:
        return Layout(batch, width), host()
    while loads[0].width >= _LIGHTER and loads[0].size >= _LIGHTER * count:
        loads.insert(0, Layout(loads[0].size // _LIGHTER, loads[0].width // _LIGHTER))
    if spans_processes(devices):  # They must agree on the load, and may have kept different programs.
        return loads[0], devices
    compiled = (load for load in loads if programs.is_kept(_program_key(kernel, shared, rows, load, devices)))
    return next(compiled, loads[0]), devices


class Batches:
    """Rows in batches for one kernel. Calling it runs them all, with a `shared` that is like the first.

    If `resident`, the rows go to the devices once and stay there between calls.
    """

    def __init__(
        self, kernel: Callable, shared: Any, rows: Any, load: Layout, devices: Devices, resident: bool = False
    ) -> None:
        shared, rows = inputs((shared, rows))
        columns, common = split_common(rows)
        parts = list(filter(is_common, jax.tree.leaves((shared, common), is_leaf=is_common)))
        on_cpu = devices[0].platform == "cpu"
        tuned = on_cpu and not any(part.is_users_code for part in parts)
        may_share = compiler.runs_side_by_side(kernel) and not any(part.calls_library for part in parts)
        self._side_by_side = may_share and on_cpu and len(devices) == 1
        self._devices = devices
        self._count = len(columns[0])
        self._starts = range(0, self._count, load.size)
        key = _program_key(kernel, shared, rows, load, devices)
        self._is_new = not programs.is_kept(key)
        with self._settings():
            self._program = programs.kept(key, lambda: program(kernel, devices, load.width, tuned))
            self._common = _place(common, devices, PartitionSpec())
            self._batch: Callable[[int], Any] = functools.partial(self._cut, columns, resident)
            if resident:
                self._batch = {start: self._batch(start) for start in self._starts}.__getitem__

    def _settings(self) -> contextlib.AbstractContextManager[None]:
        own = next(device for device in self._devices if device.process_index == jax.process_index())
        return jax_settings.standard(own, has_float64(self._devices))

    def _cut(self, columns: list[Array], resident: bool, start: int) -> list[Array]:
        """The last batch is filled up with the last row."""
        stop = start + self._starts.step
        rows = slice(start, stop) if stop <= self._count else np.minimum(np.arange(start, stop), self._count - 1)
        if len(self._devices) == 1 and not resident:  # A program takes NumPy arrays much faster than `device_put` does.
            return take(columns, rows)
        return _place(take(columns, rows), self._devices, PartitionSpec("rows"))

    def _in_order(self, shared: Any, starts: range) -> list[Any]:
        """One batch runs while the next is prepared; no more pile up."""
        results: list[Any] = []
        with self._settings():
            for start in starts:
                results.append(self._program(shared, self._batch(start), self._common))
                results[-2:-1] = map(_fetch, results[-2:-1])
            return [*results[:-1], *map(_fetch, results[-1:])]

    def _on_every_core(self, shared: Any) -> list[Any]:
        """A new program's first batch runs alone, so that it is compiled once."""
        first, rest = self._starts[: self._is_new], self._starts[self._is_new :]
        pieces = self._in_order(shared, first)
        self._is_new = False
        cores = min(_core_count(), len(rest))
        run = functools.partial(self._in_order, shared)
        shares = list(_cores().map(run, [rest[core::cores] for core in range(cores)]))
        return pieces + [shares[index % cores][index // cores] for index in range(len(rest))]

    def __call__(self, shared: Any) -> Any:
        with self._settings():
            shared = _place(inputs(shared), self._devices, PartitionSpec())
            if (signal := before_compiling.get()) is not None:
                self._program.lower(shared, self._batch(0), self._common)  # JAX keeps the result for the call.
                signal()
            if self._side_by_side and len(self._starts) > 1:
                pieces = self._on_every_core(shared)
            else:
                with contextlib.nullcontext() if self._side_by_side else _exclusive:
                    pieces = self._in_order(shared, self._starts)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self._count], *pieces)


def batches(
    kernel: Callable, shared: Any, rows: Any, batch: int, width: int, devices: Devices, resident: bool
) -> Batches:
    return Batches(kernel, shared, rows, *placement(kernel, shared, rows, batch, width, devices, resident), resident)


def map_rows(
    kernel: Callable, shared: Any, rows: Any, *, batch: int, width: int = 1, devices: Devices | None = None
) -> Any:
    """`kernel(shared, row)` for every row, as NumPy arrays.

    A CPU is given `batch` rows in a call and works on `width` at a time, few enough to stay in cache.
    `devices` defaults to `precise()`.
    """
    return batches(kernel, shared, rows, batch, width, devices or precise(), resident=False)(shared)


def keep_rows(kernel: Callable, shared: Any, rows: Any, *, batch: int) -> Batches:
    """`map_rows` as a function of `shared`, for a search that passes over the same large rows many times."""
    return batches(kernel, shared, rows, batch, 1, precise(), resident=True)


@functools.cache
def _core_count() -> int:
    usable = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return min(usable or 1, _MOST_CORES)


@functools.cache
def _cores() -> ThreadPoolExecutor:
    """Threads for batches that each use one core."""
    return ThreadPoolExecutor(_core_count(), "ivjax")


def _fetch(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), tree)


def _same(_: None, row: Array) -> Array:
    return row


def from_first_process(values: np.ndarray, devices: Devices) -> np.ndarray:
    """The first process's `values`, in every process that shares these devices."""
    first = min(range(len(devices)), key=lambda index: devices[index].process_index)
    rows = np.tile(values, (len(devices), 1))
    return Batches(_same, None, rows, Layout(len(devices), 1), devices)(None)[first]
