"""Degrees of freedom as the input of a compiled program, so that one program serves many values of k.

On the host, k is a `Dof`, which is an int. A program receives it as a `TracedDof`: the constants and series that depend
on k, in arrays whose lengths depend only on its size class. Code that may meet either kind can

- pass anything from k - 2 to k + 1 to the functions of `chi`;
- get the number itself from `value`, and the order k/2 of 0F1 from `half`;
- size an array by `size_class`, and make a comparison that the class settles, such as k > 1.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from .._runtime.arrays import Array, Common, Numeric, pytree, static
from . import chi, hypergeometric
from .hypergeometric import TracedOrder


class SizeClass(NamedTuple):
    """The values of k that share a program."""

    smallest: int
    largest: int


# The first three end where quadrature doubles its angles, and so needs a new program anyway. The others keep the sum
# for a chi tail within three times the length that it needs. k = 1, and each k above 500, is a class of its own.
_CLASSES = [SizeClass(*ends) for ends in ((2, 5), (6, 23), (24, 92), (93, 220), (221, 500))]
_OFFSETS = range(-2, 2)


class Dof(int, Common):
    """On the host. As a field of a pytree, it is not static."""

    def as_input(self, dtype: np.dtype) -> Common:
        smallest, largest = size_class(self)
        return _FixedDof(self) if smallest == largest else _traced(int(self), dtype)


@jax.tree_util.register_static
class _FixedDof(int, Common):
    """Part of the program, as no other k would share it."""


@pytree
class TracedDof(chi.Traced, Common):
    """Inside a program: k + offset."""

    order: TracedOrder
    tails: Array  # These have a row for each offset.
    quantiles: Array
    of_k: SizeClass = static()
    offset: int = static(default=0)

    def __add__(self, offset: int) -> "TracedDof":
        return dataclasses.replace(self, offset=self.offset + offset)

    def __sub__(self, offset: int) -> "TracedDof":
        return self + -offset

    def __gt__(self, number: int) -> bool:
        smallest, largest = size_class(self)
        if smallest <= number < largest:
            raise TypeError(f"this program serves {smallest} to {largest} degrees of freedom, so it cannot branch here")
        return smallest > number

    def __eq__(self, number: object) -> bool:
        return self > number - 1 and not self > number if isinstance(number, int) else self is number

    __hash__ = object.__hash__

    @property
    def constants(self) -> chi.Constants:
        row = _OFFSETS.index(self.offset)
        tail, quantile = (jax.lax.index_in_dim(table, row, keepdims=False) for table in (self.tails, self.quantiles))
        return chi.Constants(tail, quantile, *size_class(self))


AnyDof = int | TracedDof


def size_class(k: AnyDof) -> SizeClass:
    if isinstance(k, TracedDof):
        return SizeClass(k.of_k.smallest + k.offset, k.of_k.largest + k.offset)
    return next((one for one in _CLASSES if one.smallest <= k <= one.largest), SizeClass(int(k), int(k)))


def value(k: AnyDof) -> Numeric:
    return (k - k.offset).constants.dof + k.offset if isinstance(k, TracedDof) else k


def half(k: AnyDof) -> hypergeometric.Order:
    if isinstance(k, TracedDof):
        assert k.offset == 0
        return k.order
    return k / 2


@functools.lru_cache(maxsize=1024)
def _traced(k: int, dtype: np.dtype) -> TracedDof:
    """Series are longest for the smallest k of a class, and sums for the largest."""
    smallest, largest = of_k = size_class(k)
    order = TracedOrder.of(k / 2, dtype, longest=smallest / 2)
    tails = [chi.tail_constants(k + offset, largest + max(_OFFSETS)) for offset in _OFFSETS]
    quantiles = [chi.quantile_constants(k + offset, dtype, smallest + min(_OFFSETS)) for offset in _OFFSETS]
    return TracedDof(order, np.array(tails, dtype), np.array(quantiles, dtype), of_k)
