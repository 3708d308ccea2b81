"""A user's function, recorded once as JAX operations and replayed inside ivjax's programs.

Recording reads the function's variables and copies its arrays, so nothing that changes later can change the result. The
outermost numbers in a recording are the program's input, and only its operations are part of the program. Functions
that differ only in those numbers therefore share one, whether they came as parameters or were written in a new lambda.
"""

import copy
import dataclasses
import functools
import hashlib
import uuid
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from . import devices, jax_settings
from .arrays import Array, Common, namespace, pytree, static

_DOUBLE = np.dtype(np.float64)
_SINGLE = np.dtype(np.float32)
_BYTES_PER_STEP = 1000  # An array of this size takes about as much memory as one recorded operation.


def _digest(parts: Iterable[Any]) -> str:
    """Of text and arrays, to the last bit."""
    found = hashlib.sha256()
    for part in parts:
        array = np.asarray(jax.random.key_data(part) if isinstance(part, jax.Array) else part)
        found.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return found.hexdigest()


def _copied(constant: Any) -> Array:
    is_key = isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return constant if is_key else np.array(constant, jax.typeof(constant).dtype)


def _snapshot(node: Any, met: list[Any]) -> Any:
    """A jaxpr, or a parameter of an operation, with its own copy of every array at any depth.

    JAX keeps the arrays of an inner `jit` by reference. `met` gains each operation's name and each array, in order.
    """

    def operand(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and np.ndim(atom.val)):
            return atom
        met.append(_copied(atom.val))
        return Literal(met[-1], atom.aval)

    def with_own_operations(jaxpr: Any) -> Jaxpr:
        equations = []
        for step in jaxpr.eqns:
            met.append(step.primitive.name)
            parameters = {name: _snapshot(value, met) for name, value in step.params.items()}
            equations.append(step.replace(invars=list(map(operand, step.invars)), params=parameters))
        return jaxpr.replace(eqns=equations, outvars=list(map(operand, jaxpr.outvars)))

    before = len(met)
    own = node
    if isinstance(node, ClosedJaxpr):
        met.extend(constants := list(map(_copied, node.consts)))
        own = ClosedJaxpr(with_own_operations(node.jaxpr), constants)
    elif isinstance(node, Jaxpr):
        own = with_own_operations(node)
    elif isinstance(node, tuple) and any(isinstance(item, ClosedJaxpr | Jaxpr) for item in node):
        own = getattr(node, "_make", tuple)(_snapshot(item, met) for item in node)
    return node if all(isinstance(part, str) for part in met[before:]) else own  # JAX reuses its work on the original.


def _without_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """The jaxpr with the numbers written in it turned into leading arguments, and their values."""
    values: dict[Var, np.ndarray] = {}
    equations = []
    for equation in jaxpr.eqns:
        operands = list(equation.invars)
        for place, operand in enumerate(operands):
            is_exponent = equation.primitive.name == "pow" and place == 1  # A known one is many times faster.
            if isinstance(operand, Literal) and not is_exponent:
                operands[place] = variable = Var(operand.aval)
                values[variable] = np.array(operand.val, operand.aval.dtype)  # type: ignore[attr-defined]
        equations.append(equation.replace(invars=operands))
    return jaxpr.replace(invars=[*values, *jaxpr.invars], eqns=equations), list(values.values())


class _Operations(NamedTuple):
    """What tells one recording's operations from another's. It is all of them that a pickle holds."""

    code: str  # The digest of what they compile to, or a new name each time if they call Python.
    calls_library: bool
    calls_python: bool  # A callback, or a rule for `vmap`. The code does not say which function that is.
    replay: None = None  # These two keep the places that they have in released pickles.
    constants: int = 0
    tables: str | None = None  # The digest of the inner arrays, which newer versions of JAX leave out of the code.


@dataclasses.dataclass(frozen=True, eq=False)
class _Replay:
    """A function of a recording's numbers and its arguments. Two are equal if their operations are."""

    jaxpr: Jaxpr
    constants: int  # How many of the numbers the jaxpr takes as constants.
    inner: list[Any]  # From `_snapshot`.
    inputs: list[Any]  # The numbers, and then the arguments' shapes.
    float64: bool

    def results(self, jaxpr: Jaxpr, numbers: list[Array], *arguments: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, numbers[: self.constants], *numbers[self.constants :], *arguments)

    def __call__(self, numbers: list[Array], *arguments: Array) -> Array:
        return self.results(self.jaxpr, numbers, *arguments)[0]

    @functools.cached_property
    def identity(self) -> _Operations:
        with jax_settings.standard(devices.host()[0], self.float64):
            code = jax.jit(lambda *inputs: self(*inputs), keep_unused=True).lower(*self.inputs).as_text()
        calls_python = "callback" in code or any("custom_vmap" in name for name in self.inner if isinstance(name, str))
        digest = uuid.uuid4().hex if calls_python else hashlib.sha256(code.encode()).hexdigest()
        return _Operations(digest, calls_python or "custom_call" in code, calls_python, tables=_digest(self.inner))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Replay) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __reduce__(self) -> tuple:
        return _Operations, tuple(self.identity)


def _like(new: Array, old: Array) -> Array:
    """A traced integer has only 32 bits where JAX's 64-bit mode is off."""
    xp = namespace(new)
    return xp.asarray(new, old.dtype if xp is np else jax.dtypes.canonicalize_dtype(old.dtype))


@pytree
class Recording(Common):
    """The function at one precision, as a program takes it."""

    numbers: list[Array]
    operations: _Replay = static()  # Only its `_Operations`, once pickled.

    is_users_code = True

    @property
    def calls_library(self) -> bool:  # type: ignore[override]
        return self.operations.identity.calls_library

    def __call__(self, *arguments: Array) -> Array:
        return self.operations(self.numbers, *arguments)

    def altered(self, jaxpr: Jaxpr, *arguments: Array) -> list[Array]:
        """The results of an edited copy of its operations."""
        return self.operations.results(jaxpr, self.numbers, *arguments)

    def with_parameters(self, parameters: list[Any]) -> "Recording":
        """Other values of the same shapes, which may be traced."""
        kept = len(self.numbers) - len(parameters)
        pairs = zip(parameters, self.numbers[kept:], strict=True)
        numbers = [_like(new, old) for new, old in pairs]
        return Recording(self.numbers[:kept] + numbers, self.operations)


def _record(
    function: Callable, parameters: list[np.ndarray], shapes: list[Any], dtype: np.dtype, allow_64_bits: bool = True
) -> Recording:
    parameters = [leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf for leaf in parameters]
    arguments = [jax.ShapeDtypeStruct(each, dtype) if isinstance(each, tuple) else each for each in shapes]
    float64 = dtype == _DOUBLE or (allow_64_bits and devices.has_float64(devices.choose(None)))
    with jax_settings.standard(devices.host()[0], float64):
        # JAX remembers what it traced for a function, so it is given a new one.
        traced = jax.jit(lambda *inputs: jax.numpy.asarray(function(*inputs), dtype)).trace(parameters, *arguments)
        met: list[Any] = []
        # In newer versions a high-level operation can hide its arrays, and `lojax` spells it out.
        closed = _snapshot(getattr(traced, "lojax", traced).jaxpr, met)
    jaxpr, literals = _without_literals(closed.jaxpr)
    numbers = [*closed.consts, *literals, *parameters]
    count = len(closed.consts)
    return Recording(numbers, _Replay(jaxpr, count, met[count:], [numbers, *arguments], float64))


class FrozenFunction(Common):
    """`function(parameters, *arguments)` for arguments of given shapes, recorded in both precisions.

    An argument that is not a float is given as an example in place of its shape.
    """

    def __init__(self, function: Callable, parameters: list[np.ndarray], shapes: list[Any]) -> None:
        self._source = function, parameters, shapes
        self._recordings = {dtype: _record(*self._source, dtype) for dtype in (_DOUBLE, _SINGLE)}

    @property
    def size(self) -> int:
        """About how many operations it holds, with its arrays counted by their memory."""
        recording = self.as_input(_DOUBLE)
        parts = [*recording.numbers, *recording.operations.inner]
        return len(parts) + sum(getattr(part, "nbytes", 0) for part in parts) // _BYTES_PER_STEP

    def fingerprint(self) -> str | None:
        """Of all that decides its values, under this version of JAX; None if that cannot be known."""
        parts = []
        for recording in (self.as_input(_DOUBLE), self.as_input(_SINGLE)):
            identity = recording.operations.identity
            if identity.calls_python:
                return None
            parts += [identity.code, identity.tables, *recording.numbers]
        return _digest(parts)

    def with_parameters(self, parameters: list[np.ndarray]) -> Self:
        """The same recording, with other values of the same shapes."""
        other = copy.copy(self)
        kinds = zip(parameters, self.parameters, strict=True)
        other._source = self._source[0], [np.asarray(new, old.dtype) for new, old in kinds], self._source[2]
        other._recordings = {dtype: each.with_parameters(parameters) for dtype, each in self._recordings.items()}
        return other

    @property
    def parameters(self) -> list[np.ndarray]:
        return self._source[1]

    def in_32_bits(self) -> Recording:
        """For a user's own program, where JAX's 64-bit mode may be off. It reads the function's variables afresh."""
        return _record(*self._source, _SINGLE, allow_64_bits=False)

    def is_current(self) -> bool:
        """Whether the function would be recorded in the same way now."""
        try:
            return self.fingerprint() == FrozenFunction(*self._source).fingerprint()
        except (TypeError, ValueError, IndexError, NameError):
            return False

    def as_input(self, dtype: np.dtype) -> Recording:
        """Operations cannot be pickled. Another process records them afresh, and keeps the numbers that it was sent."""
        recording = self._recordings[dtype]
        if isinstance(sent := recording.operations, _Operations):
            replay = _record(*self._source, dtype).operations
            here = replay.identity
            if not here.calls_python and (here.code != sent.code or sent.tables not in (None, here.tables)):
                raise ValueError(
                    "the statistic computes something else here than in the process that made the test, so a variable "
                    "that it reads, or the version of JAX, differs between them; pass that variable as params="
                )
            recording = self._recordings[dtype] = Recording(recording.numbers, replay)
        return recording
