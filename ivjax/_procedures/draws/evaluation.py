"""Running a recorded function on many draws: in a program, and on the host for estimated reduced forms."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._runtime import devices
from ..._runtime.arrays import Array
from .fields import OF_VECTORS, Model, shape_of

_DRAWS_IN_A_CALL = 512
_NUMBERS_AT_ONCE = 2**21  # On the host: 16 MB.


def in_program(function: Any, values: Mapping[str, Array], count: int) -> Array:
    """The results, with `count` draws along the last axis. What all draws share is worked on once."""
    axes = [0 if np.ndim(value) > len(shape_of(field, 1)) else None for field, value in values.items()]
    return jax.vmap(lambda _, row: function(*row), (0, axes), 1)(np.zeros(count), list(values.values()))


def _of_row(function: Any, row: tuple[Array, list[Array]]) -> Array:
    return function(*row[1])


def on_host(run: Callable[..., Array], values: Mapping[str, Any], shape: tuple[int, ...], k: int) -> np.ndarray:
    """For draws along axes of this shape, to which the values broadcast. `run` is `map_rows` with all but its rows."""
    columns = [np.broadcast_to(value, (*shape, *shape_of(field, k))) for field, value in values.items()]
    fitting = max(_NUMBERS_AT_ONCE // (1 + sum(math.prod(shape_of(field, k)) for field in values)), 1)
    batch = min(fitting, _DRAWS_IN_A_CALL)
    count, step = math.prod(shape), fitting // batch * batch
    found = []
    for start in range(0, count, step):
        places = np.unravel_index(np.arange(start, min(start + step, count)), shape)
        rows = np.zeros(len(places[0])), [np.asarray(column[places], float) for column in columns]
        found.append(run(rows, batch=batch, width=batch, devices=devices.host()))
    return np.concatenate(found).T.reshape(-1, *shape)


class ReducedForms(NamedTuple):
    """Of data sets, along the first axis. All the truths of one have the same estimated covariances."""

    r: np.ndarray  # data sets x truths x k x 2
    sigma: np.ndarray  # 2 x 2 where Q is sufficient.
    omega: np.ndarray
    root_zz: np.ndarray

    def results(
        self, function: Any, fields: tuple[str, ...], nulls: np.ndarray, known: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """results x data sets x truths x nulls. `known` has the fields that take more than the reduced form."""
        count, truths, k, _ = self.r.shape
        sigma, omega, root_zz = (each[:, None, None] for each in self[1:])
        reads_vectors = any(field in (*OF_VECTORS, "t_ratio") for field in fields if field not in known)
        whole = {
            field: np.broadcast_to(known[field], (count, truths, len(nulls), *shape_of(field, k))) for field in known
        }
        step = max(_NUMBERS_AT_ONCE // (count * (truths * k + sigma.shape[-1] ** 2)), 1)

        def run(rows: tuple, **layout: Any) -> Array:
            return devices.map_rows(_of_row, function, rows, **layout)

        found = []
        for start in range(0, len(nulls), step):
            own = slice(start, start + step)
            draws = Model.of(sigma, omega, nulls[own], root_zz, reads_vectors).at_r(self.r[:, :, None])
            with np.errstate(over="ignore"):  # As the unbiased estimator can, where the first stage has the wrong sign.
                values = {field: whole[field][:, :, own] if field in known else draws[field] for field in fields}
            found.append(on_host(run, values, (count, truths, len(nulls[own])), k))
        return np.concatenate(found, axis=-1)
