"""Runs a kernel over the rows of a table, in fixed-size batches, on one device or many.

Every compiled program of both engines goes through `map_rows`. Fixed batches mean that a program is
compiled once, whatever the number of rows, and that memory does not grow with it.
"""

import contextlib
import contextvars
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from .arrays import Array

Devices = tuple[Any, ...]
_current: contextvars.ContextVar[Devices | None] = contextvars.ContextVar("devices", default=None)
_ACCELERATOR_WIDENING = 32


def has_float64(devices: Devices) -> bool:
    return all(device.platform in ("cpu", "gpu", "cuda", "rocm") for device in devices)


def default_dtype(devices: Devices) -> np.dtype:
    """float32 on accelerators, which are slow at float64 or lack it."""
    return np.dtype(np.float64 if devices[0].platform == "cpu" else np.float32)


def is_first_process() -> bool:
    return jax.process_index() == 0


def choose(devices: int | Sequence[Any] | None) -> Devices:
    available = jax.devices()
    if devices is None:
        return tuple(available)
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
    return (jax.local_devices(backend="cpu")[0],)


def warn_without_float64(devices: Devices) -> None:
    if not has_float64(devices):
        warnings.warn(
            f"{devices[0].platform} devices have no float64, so quadrature runs on the host CPU", stacklevel=4
        )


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
    if width > 1 and len(jax.tree.leaves(rows)[0]) <= width:
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows, batch_size=width if width > 1 else None)


@functools.cache
def program(kernel: Callable, devices: Devices, width: int) -> Any:
    """`kernel(shared, row)` compiled for a batch: split over the devices, `width` rows at a time on each."""

    def local(shared: Any, rows: Any) -> Any:
        with jax.default_matmul_precision("highest"):  # Accelerators otherwise round products to 8-11 bits.
            return in_groups(functools.partial(kernel, shared), rows, width)

    def gathered(shared: Any, rows: Any) -> Any:
        return jax.lax.all_gather(local(shared, rows), "rows", tiled=True)

    function = local
    if len(devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec("rows")
        function = jax.shard_map(
            gathered, mesh=_mesh(devices), in_specs=(whole, split), out_specs=whole, check_vma=False
        )
    # Keep XLA's default vector width: with 512-bit vectors, jaxlib 0.10 miscompiles the HAC likelihood ratio.
    return jax.jit(function)


def _place(tree: Any, devices: Devices, spec: PartitionSpec) -> Any:
    if len(devices) == 1:
        return jax.device_put(tree, devices[0])
    sharding = NamedSharding(_mesh(devices), spec)

    def distribute(leaf: Array) -> jax.Array:
        leaf = np.asarray(leaf)
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(distribute, tree)


def widened(count: int, devices: Devices) -> int:
    """A number of rows that suits one CPU, scaled to suit one of these devices."""
    return count * (1 if devices[0].platform == "cpu" else _ACCELERATOR_WIDENING)


def rows_per_call(batch: int, devices: Devices) -> int:
    return widened(batch, devices) * len(devices)


def map_rows(
    kernel: Callable, shared: Any, rows: Any, *, batch: int, width: int = 1, devices: Devices | None = None
) -> Any:
    """`kernel(shared, row)` for every row, as NumPy arrays.

    A CPU is given `batch` rows in a call and works on `width` at a time, few enough to stay in cache.
    `devices` defaults to `precise()`.
    """
    devices = devices or precise()
    size, count = rows_per_call(batch, devices), len(jax.tree.leaves(rows)[0])
    width = widened(width, devices)
    run = program(kernel, devices, width)
    pieces: list[Any] = []
    with jax.enable_x64(has_float64(devices)):
        shared = _place(shared, devices, PartitionSpec())
        for start in range(0, count, size):
            index = np.minimum(np.arange(start, start + size), count - 1)
            part = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], rows)
            pieces.append(run(shared, _place(part, devices, PartitionSpec("rows"))))
            if len(pieces) > 1:  # One batch runs while the next is prepared; no more pile up.
                pieces[-2] = _fetch(pieces[-2])
        pieces[-1] = _fetch(pieces[-1])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)


def _fetch(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), tree)
