"""A user's function of one draw, and its recording.

The function is traced once to learn which fields it reads. It is then recorded as a function of those alone, so that
the engines, a sample and a fit each compute no others.
"""

import contextlib
import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import checks
from ..._runtime import devices, jax_settings
from ..._runtime.arrays import Array
from ..._runtime.frozen import FrozenFunction
from .. import estimators, recording
from ..base import Test, require_built
from . import fields
from .audit import audit

REJECTS = "rejects "  # A field, with a test's name after it or the number of a `Test` in the order of the calls.


class _Estimates:
    def __init__(self, read: Callable[..., Array]) -> None:
        self._read = read

    def __getitem__(self, name: str) -> Array:
        return self._read(checks.choice("estimator", name, estimators.NAMES))


class Draw:
    def __init__(self, read: Callable[..., Array]) -> None:
        self._read = read
        self._tests = itertools.count()
        self.estimates = _Estimates(read)

    def __getattr__(self, name: str) -> Array:
        if name not in (*fields.NAMES, "estimate"):
            known = ", ".join([*fields.NAMES, "estimate", "estimates[name]"])
            raise AttributeError(f"a draw has no field {name!r}; it has {known} and rejects(test)")
        return self._read("2SLS" if name == "estimate" else name)

    def rejects(self, test: str | Test) -> Array:
        if isinstance(test, str):
            return self._read(REJECTS + test) > 0
        if not isinstance(test, Test):
            raise TypeError(f"rejects takes a Test or a name such as 'AR', not {test!r:.40}")
        return self._read(f"{REJECTS}{next(self._tests)}", require_built(test)) > 0


def _binds(function: Callable[..., Any], count: int) -> bool:
    """Whether it can be called with this many arguments."""
    with contextlib.suppress(TypeError):
        return bool(inspect.signature(function).bind(*range(count)))
    return False


@dataclasses.dataclass(frozen=True)
class _Functions:
    """A function of a draw, and the event on which it is conditional. It pickles if they do."""

    function: Callable[..., Any]
    given: Callable[..., Any] | None
    places: Any  # `params`, with each number's place in its stead.
    fields: tuple[str, ...] = ()

    def results(self, parameters: list[Array], read: Callable[..., Array]) -> list[Array]:
        draw = Draw(read)
        params = jax.tree.map(parameters.__getitem__, self.places)
        functions = [self.function] if self.given is None else [self.function, self.given]
        takes_params = [_binds(each, 2) and (params is not None or not _binds(each, 1)) for each in functions]
        if params is not None and not any(takes_params):
            raise TypeError("params was given, but it takes no second argument")
        found = [
            each(draw, params) if takes else each(draw) for each, takes in zip(functions, takes_params, strict=True)
        ]
        if any(each is None for each in found):
            raise TypeError("it returned None")
        return list(map(jnp.asarray, found))

    def __call__(self, parameters: list[Array], *values: Array) -> Array:
        by_field = dict(zip(self.fields, values, strict=True))
        found = self.results(parameters, lambda field, test=None: by_field[field])
        return jnp.stack([each.reshape(()).astype(float) for each in found])


class _NotForThisK(TypeError):
    """The function may yet run with another number of instruments."""


def _depends_on_k(read: Mapping[str, Any] | tuple[str, ...]) -> bool:
    return any(fields.shape_of(field, 1) != fields.shape_of(field, 2) for field in read)


class Recorded(FrozenFunction):
    """It takes its `fields` in order, and gives the function's value and then, if there is one, the event."""

    is_audited = False
    _objects: Mapping[str, Test] = {}

    def __init__(self, functions: _Functions, parameters: list[np.ndarray], k: int, subject: str) -> None:
        self._objects = objects = dict[str, Test]()
        shapes: dict[str, tuple[int, ...]] = {}

        def read(field: str, test: Test | None = None) -> Array:
            shapes[field] = fields.shape_of(field, k)
            if test is not None:
                objects[field] = test
            return jnp.ones(shapes[field])

        def trial(numbers: list[np.ndarray]) -> tuple[list[np.ndarray], Any]:
            return numbers, jax.eval_shape(lambda traced: functions.results(traced, read), numbers)

        with jax_settings.standard(devices.host()[0]):
            try:
                parameters, found = recording.preferring_floats(trial, parameters)
            except (TypeError, ValueError, IndexError, AttributeError) as error:
                raise _refusal(
                    error, subject, functions.places is not None, k if _depends_on_k(shapes) else 0
                ) from error
        for name, result in zip((subject, "given"), found, strict=False):
            kinds, wanted = ("b", "boolean, such as d.f > 10") if name in ("rule", "given") else ("fiu", "number")
            if result.size != 1 or result.dtype.kind not in kinds:
                shape = f"of shape {result.shape}" + (f" for k={k}" if result.ndim and _depends_on_k(shapes) else "")
                raise TypeError(f"{name} returned {result.dtype} {shape}; it must return one {wanted}")
        self.fields = tuple(shapes)
        super().__init__(dataclasses.replace(functions, fields=self.fields), parameters, list(shapes.values()))

    @property
    def tests(self) -> dict[str, Test | str]:
        """Those whose decisions it reads, by field."""
        decisions = (field for field in self.fields if field.startswith(REJECTS))
        return {field: self._objects.get(field) or field.removeprefix(REJECTS) for field in decisions}


def _refusal(error: Exception, subject: str, has_params: bool, k: int) -> Exception:
    """`k` is 0 unless the function has read a field whose shape depends on it."""
    cause = str(error).splitlines()[0] if str(error) else repr(error)
    needs_a_value = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
    if k and not needs_a_value and not isinstance(error, AttributeError):
        return _NotForThisK(f"{subject} cannot be run with k={k} instruments; calling it gave: {cause}")
    if isinstance(error, ValueError):
        return ValueError(cause)
    arguments = "one draw, and then one argument that holds all of params" if has_params else "one draw"
    if not has_params and "NoneType" in cause:
        cause += "; if it takes a second argument, pass params="
    style = ", written in jax.numpy, with jnp.where, & and | in place of if, and and or" if needs_a_value else ""
    return TypeError(f"{subject} must be a function of {arguments}{style}; calling it gave: {cause}")


class FunctionOfDraw:
    """It is recorded when it is given, for each k if that matters."""

    _subject = "rule"

    def __init__(self, subject: str, function: Any, given: Any = None, params: Any = None) -> None:
        for name, each in ((subject, function), ("given", given)):
            if not callable(each) and (name, each) != ("given", None):
                raise TypeError(f"{name}={each!r:.60}; pass a function of one draw, such as lambda d: d.f > 10")
        leaves, self.places = recording.checked_params(params)
        self.parameters = recording.as_floats(leaves)
        self.has_event = given is not None
        self._subject = subject
        self._record = functools.partial(Recorded, _Functions(function, given, self.places), leaves, subject=subject)
        self._by_k: dict[int, Recorded | None] = {}  # At 0 if one recording serves every k.
        with contextlib.suppress(_NotForThisK):
            if not _depends_on_k((first := self._record(recording.MOST_K)).fields):
                self._by_k[0] = first
        self._by_k = self._by_k or recording.for_each_k(self._record)

    def at(self, k: int) -> Recorded:
        found = self._by_k.get(0) or recording.for_k(self._by_k, k, self._record, "the function")
        fields.require_fields(found.fields, k)
        if not found.is_audited:
            audit(found, found.fields, k, self._subject)
            found.is_audited = True
        return found.with_parameters(self.parameters)
