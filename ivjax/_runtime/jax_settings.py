"""The JAX settings under which ivjax computes, whatever the user's are."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import forks

try:
    from jax import enable_x64
except ImportError:  # Before JAX 0.8.
    from jax.experimental import enable_x64  # type: ignore[attr-defined, no-redef]


def untraced(subject: str, value: object) -> None:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{subject} cannot be traced: ivjax runs its own compiled programs, so call it outside jax.jit, vmap "
            "and grad; only ivjax.special and the function that power_function returns work inside them"
        )


@contextlib.contextmanager
def usual_arithmetic(digits: str | None = "highest") -> Iterator[None]:
    """For functions that run inside the user's own transformations, where nothing else may change.

    At their default precision, accelerators round the factors of a matrix product to 8 or 11 bits.
    """
    forks.require_usable_jax()
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"), jax.default_matmul_precision(digits):
        yield


def _without_mesh() -> contextlib.AbstractContextManager:
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    with jax.core.eval_context():  # JAX refuses to change the mesh under grad and vmap, even for constants.
        return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def _without_seed_offset() -> contextlib.AbstractContextManager:
    if not jax.config.jax_random_seed_offset:  # type: ignore[attr-defined]
        return contextlib.nullcontext()
    from jax._src.config import random_seed_offset  # The public way would change it for other threads too.

    return random_seed_offset(0)


@contextlib.contextmanager
def standard(device: Any, float64: bool = True) -> Iterator[None]:
    """For programs that ivjax runs itself, which cannot be part of one that the user is tracing.

    Nothing goes to any other device, since the first array on a GPU takes most of its memory.
    """
    forks.require_usable_jax()
    if np.dtype(jnp.float_) != np.float64:  # JAX reads this setting once, on import.
        raise ValueError("JAX_DEFAULT_DTYPE_BITS=32 would cost ivjax its precision; unset it, and restart Python")
    with jax.transfer_guard("allow"), jax.disable_jit(False), jax.default_device(device):
        untraced("this function", jax.device_put(np.False_))
        with (
            enable_x64(float64),
            usual_arithmetic(digits=None),
            _without_mesh(),
            _without_seed_offset(),
            jax.threefry_partitionable(True),
            jax.default_prng_impl("threefry2x32"),
            jax.debug_key_reuse(False),
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            yield
