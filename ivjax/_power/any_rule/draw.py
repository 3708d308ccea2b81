"""One draw as a user's function sees it, and the recording of that function.

The function is traced once to learn which fields it reads. It is then recorded as a function of those alone, so that
the engines, a sample and a fit each compute no others.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import checks
from ..._procedures import recording
from ..._procedures.estimators import NAMES
from ..._runtime import devices, jax_settings
from ..._runtime.arrays import Array
from ..._runtime.frozen import FrozenFunction

INVARIANTS = ("q_s", "q_st", "q_t")
_PLAIN = (*INVARIANTS, "f", "first_stage", "t_ratio", "beta0")
REJECTS = "rejects "  # With a test's name after it, a field. An estimator's name is one too.
Fields = Mapping[str, Array]


class _Estimates:
    def __init__(self, read: Callable[[str], Array]) -> None:
        self._read = read

    def __getitem__(self, name: str) -> Array:
        return self._read(checks.choice("estimator", name, NAMES))


class Draw:
    def __init__(self, read: Callable[[str], Array]) -> None:
        self._read = read
        self.estimates = _Estimates(read)

    def __getattr__(self, name: str) -> Array:
        if name not in (*_PLAIN, "estimate"):
            known = ", ".join([*_PLAIN, "estimate", "estimates[name]"])
            raise AttributeError(f"a draw has no field {name!r}; it has {known} and rejects(name)")
        return self._read("2SLS" if name == "estimate" else name)

    def rejects(self, name: str) -> Array:
        if not isinstance(name, str):
            raise TypeError(f"rejects takes a test's name, such as 'AR', not {name!r:.40}")
        return self._read(REJECTS + name) > 0


@dataclasses.dataclass(frozen=True)
class _Functions:
    """A function of a draw, and the event on which it is conditional. It pickles if they do."""

    function: Callable[..., Any]
    given: Callable[..., Any] | None
    places: Any  # `params`, with each number's place in its stead.
    fields: tuple[str, ...] = ()

    def results(self, parameters: list[Array], read: Callable[[str], Array]) -> list[Array]:
        params = [] if self.places is None else [jax.tree.map(parameters.__getitem__, self.places)]
        found = [self.function(Draw(read), *params)]
        if self.given is not None:
            required = [
                each for each in inspect.signature(self.given).parameters.values() if each.default is each.empty
            ]
            found.append(self.given(Draw(read), *params[: len(required) - 1]))
        if any(each is None for each in found):
            raise TypeError("it returned None")
        return list(map(jnp.asarray, found))

    def __call__(self, parameters: list[Array], *values: Array) -> Array:
        found = self.results(parameters, dict(zip(self.fields, values, strict=True)).__getitem__)
        return jnp.stack([each.reshape(()).astype(float) for each in found])


class Recorded(FrozenFunction):
    """It takes its `fields` in order, and gives the function's value and then, if there is one, the event."""

    def __init__(self, functions: _Functions, parameters: list[np.ndarray], k: int, subject: str) -> None:
        shapes: dict[str, tuple[int, ...]] = {}

        def read(field: str) -> Array:
            shapes[field] = (k,) if field == "first_stage" else ()
            return jnp.ones(shapes[field])

        arguments = "one draw" + " and then one argument that holds all of params" * (functions.places is not None)
        with jax_settings.standard(devices.host()[0]):
            try:
                found = jax.eval_shape(lambda numbers: functions.results(numbers, read), parameters)
            except (TypeError, IndexError, AttributeError) as error:
                raise TypeError(
                    f"{subject} must be a function of {arguments}, written in jax.numpy, with jnp.where, & and | in "
                    f"place of if, and and or; calling it gave: {str(error).splitlines()[0]}"
                ) from error
        for name, result in zip((subject, "given"), found, strict=False):
            kinds, wanted = ("fiu", "number") if name == "estimator" else ("b", "boolean, such as d.f > 10")
            if result.size != 1 or result.dtype.kind not in kinds:
                raise TypeError(f"{name} returned {result.dtype} of shape {result.shape}; it must return one {wanted}")
        self.fields = tuple(shapes)
        super().__init__(dataclasses.replace(functions, fields=self.fields), parameters, list(shapes.values()))


class Reading:
    """A user's function of a draw, recorded when it is given."""

    def __init__(self, subject: str, function: Any, given: Any = None, params: Any = None) -> None:
        for name, each in ((subject, function), ("given", given)):
            if not callable(each) and (name, each) != ("given", None):
                raise TypeError(f"{name}={each!r:.60}; pass a function of one draw, such as lambda d: d.f > 10")
        leaves, places = recording.checked_params(params)
        self.parameters = [leaf if leaf.dtype.kind == "b" else leaf.astype(float) for leaf in leaves]
        self.has_event = given is not None
        self._record = functools.partial(
            Recorded, _Functions(function, given, places), self.parameters, subject=subject
        )
        first = self._record(recording.MOST_K)
        # Only the first stage has a shape that depends on k.
        self._by_k: dict[int, Recorded | None] = {0: first}
        if "first_stage" in first.fields:
            self._by_k = recording.for_each_k(self._record)

    def at(self, k: int) -> Recorded:
        found = self._by_k.get(0) or recording.for_k(self._by_k, k, self._record, "the function")
        return found.with_parameters(self.parameters)


def apply(function: Any, fields: tuple[str, ...], values: Fields, count: int) -> Array:
    """In a program: the recording's results, for `count` draws along the last axis."""
    return jax.vmap(lambda _, row: function(*row), out_axes=1)(np.zeros(count), [values[field] for field in fields])


def _of_row(function: Any, row: tuple[Array, list[Array]]) -> Array:
    return function(*row[1])


def apply_on_host(function: Recorded, values: Fields, count: int) -> np.ndarray:
    rows = np.zeros(count), [np.asarray(values[field], float) for field in function.fields]
    return devices.map_rows(_of_row, function, rows, batch=512, width=512, devices=devices.host()).T
