"""How the columns of one data set are drawn. They do not depend on the cell."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import nets
from ..._numerics.small_matrices import orthonormalise
from ..._runtime import devices, jax_settings
from ..._runtime.arrays import Array, pytree, static
from ..._runtime.compiler import stored
from ..._runtime.frozen import FrozenFunction
from ..batched.batch import Partialled
from ..batched.units import Units

# A column with less than this many rounding errors of its length left is a combination of earlier ones.
_ROUNDING_ERRORS = 100
MAX_K = 200  # Beyond it a fit is wide.
# Of one data set. Its columns then take 0.8 GB.
MAX_ROWS = 10**7
MAX_NUMBERS = 10**8


def require_small_enough(n: int, k: int, controls: int) -> None:
    if n > MAX_ROWS or k > MAX_K or n * (k + controls + 2) > MAX_NUMBERS:
        raise ValueError(
            f"a data set would have {n:,} rows, {k} instruments and {controls:,} controls; the limits are {MAX_ROWS:,} "
            f"rows, {MAX_K} instruments and {MAX_NUMBERS:,} numbers in all, so use fewer"
        )


class Process(abc.ABC):
    """A `pytree` that draws data sets."""

    k: int

    @abc.abstractmethod
    def __call__(self, key: Array) -> Array:
        """The controls without the constant, the k instruments and the two errors, each with all the rows."""

    def partialled(self, key: Array, units: Units) -> Partialled:
        drawn = stored(self(key))
        columns = units.arranged(jnp.vstack([jnp.ones_like(drawn[:1]), drawn]))
        count = len(columns) - 2
        z = count - self.k
        found, loadings = orthonormalise(columns, count, _ROUNDING_ERRORS * jnp.finfo(drawn.dtype).eps)
        shares = jnp.diagonal(loadings) / jnp.linalg.norm(loadings[:, :count], axis=0)
        is_redundant = (np.arange(count) < z) & (jnp.diagonal(loadings) == 0)
        least = jnp.min(jnp.where(is_redundant, 1, jnp.nan_to_num(shares)))
        return Partialled(found[:z], found[z:count], found[count:], loadings[z:, z:], z - is_redundant.sum(), least)


def _student(bits: Array, dof: Array) -> Array:
    """Bailey's (1994) form of Student's t, from two uniforms, scaled to a variance of one."""
    radial, angular = (bits.astype(dof.dtype) + 0.5) * 2.0**-32
    return jnp.sqrt((dof - 2) * jnp.expm1(-2 / dof * jnp.log(radial))) * jnp.cos(2 * np.pi * angular)


def _autoregressive(shocks: Array, persistence: Array) -> Array:
    """Stationary from the first row, with the shocks' variance."""

    def chained(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return earlier[0] * later[0], later[0] * earlier[1] + later[1]

    scales = jnp.where(np.arange(shocks.shape[1]) == 0, 1, jnp.sqrt(1 - persistence**2))
    carried = jnp.broadcast_to(persistence, (shocks.shape[1], 1))
    return jax.lax.associative_scan(chained, (carried, (scales * shocks).T))[1].T


@pytree
class BuiltIn(Process):
    """Independent copies of one process with variance 1. It draws 32 bits a number, the same in either precision."""

    tails: Array | None
    persistence: Array | None
    shared: Array
    codes: Array | None  # Each row's cluster.
    clusters: int = static()
    n: int = static()
    controls: int = static()
    k: int = static()

    def __call__(self, key: Array) -> Array:
        regressors = self.controls + self.k
        columns = regressors + (2 if self.tails is None else 4)
        bits = jax.random.bits(key, (columns, self.n + self.clusters), jnp.uint32)
        if self.tails is None:
            shocks = stored(jnp.asarray(nets.normals(bits, self.shared.dtype)))
        else:
            errors = _student(bits[regressors:].reshape(2, 2, -1), self.tails)
            shocks = stored(jnp.vstack([nets.normals(bits[:regressors], self.shared.dtype), errors]))
        if self.codes is not None:
            common = shocks[:, self.n :].at[:, self.codes].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return jnp.sqrt(1 - self.shared) * shocks[:, : self.n] + jnp.sqrt(self.shared) * common
        return shocks if self.persistence is None else _autoregressive(shocks, self.persistence)


@dataclasses.dataclass(frozen=True)
class _UsersDraw:
    """A user's function, in the form that `FrozenFunction` records."""

    draw: Callable[..., Any]

    def __call__(self, _: list[Array], key: jax.Array) -> Array:
        instruments, errors, *controls = self.draw(jax.random.wrap_key_data(key, impl="threefry2x32"))
        parts = [part for part in (*controls, instruments, errors) if part is not None]
        return jnp.hstack([jnp.asarray(part, float) for part in parts]).T


@pytree
class UsersProcess(Process):
    function: Any  # A `FrozenFunction` of a key's data.
    n: int = static()
    controls: int = static()
    k: int = static()

    @classmethod
    def of(cls, draw: Any) -> "UsersProcess":
        wanted = "it must return instruments of shape (n, k), errors of shape (n, 2), and controls (n, c) or None"
        if not callable(draw):
            raise TypeError(f"draw={draw!r:.60}; pass a function of a JAX key: {wanted}")
        with jax_settings.standard(devices.host()[0]):
            try:
                found = jax.eval_shape(lambda: draw(jax.random.key(0, impl="threefry2x32")))
            except (TypeError, ValueError, IndexError) as error:
                raise TypeError(
                    "draw must be a function of one key, written in jax.numpy and jax.random; calling it gave: "
                    + str(error).splitlines()[0]
                ) from error
        parts = list(found) if isinstance(found, tuple | list) else [found]
        shapes: list[Any] = [getattr(part, "shape", None if part is None else ()) for part in parts]
        arrays = shapes[:2] if shapes[2:] == [None] else shapes
        are_tables = all(shape is not None and len(shape) == 2 and shape[0] == arrays[0][0] for shape in arrays)
        if len(shapes) not in (2, 3) or not are_tables or arrays[1][1] != 2 or not arrays[0][1]:
            raise ValueError(f"draw returned the shapes {', '.join(map(str, shapes))}; {wanted}")
        if any(part is not None and part.dtype.kind not in "biuf" for part in parts):
            raise ValueError("draw must return real numbers")
        (n, k), _, *controls = arrays
        count = controls[0][1] if controls else 0
        require_small_enough(n, k, count)
        function = FrozenFunction(_UsersDraw(draw), [], [np.zeros(2, np.uint32)])
        return cls(function, n, count, k)

    def __call__(self, key: Array) -> Array:
        return self.function(jax.random.key_data(key))
