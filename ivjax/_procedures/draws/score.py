"""A user's statistic of a draw, as a score of S at one T. Given T, each S gives back the whole of R."""

from typing import Any

import jax.numpy as jnp

from ..._regions.interfaces import OfS, Score
from ..._runtime.arrays import Array, pytree, static
from . import evaluation
from .fields import Model


@pytree
class DrawScore(Score):
    function: Any  # `Recorded`
    model: Model
    fields: tuple[str, ...] = static()

    may_tie = True

    def given(self, t: Array) -> tuple[OfS, Array]:
        def at(s: Array) -> Array:
            draws = self.model.at_vectors(s, t[:, 0])
            return evaluation.in_program(self.function, {field: draws[field] for field in self.fields}, len(s))[0]

        return at, jnp.zeros((), t.dtype)
