"""The JAX settings under which ivjax computes, whatever the user's are."""

import contextlib
from collections.abc import Iterator

import jax

try:
    from jax import enable_x64
except ImportError:  # Before JAX 0.8.
    from jax.experimental import enable_x64  # type: ignore[attr-defined, no-redef]


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """For functions that run inside the user's own transformations, where nothing else may change."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def standard(float64: bool = True) -> Iterator[None]:
    with (
        enable_x64(float64),
        usual_promotion(),
        jax.threefry_partitionable(True),
        jax.default_prng_impl("threefry2x32"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield
