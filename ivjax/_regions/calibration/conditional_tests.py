"""Calibrating tests at one T, and counting their rejections among draws of S about several means."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._runtime import host_random
from ..._runtime.arrays import Array, pytree, static
from ..._runtime.compiler import stored
from ..interfaces import Decider
from . import ray_solver
from .directions import Directions, random_frames, reflected
from .exponents import Exponents, LocalScore
from .ray_conditions import Level
from .ray_solver import Probe, rise_along


class Verdicts(NamedTuple):
    rejections: Array  # tests x means
    residual: Array  # Of each test's conditions; NaN if it could not be calibrated.
    probe: Probe | None  # Only rays have one.


class ConditionalTests(abc.ABC):
    @abc.abstractmethod
    def turns(self, keys: np.ndarray, dtype: np.dtype) -> Any:
        """On the host: from a key for each T, what turns the directions or the null draws there at random."""

    @abc.abstractmethod
    def __call__(self, parameters: Any, t: Array, means: Array, noise: Array, turn: Any) -> Verdicts:
        """Calibrate at `t`, and count the rejections of S = mean + noise for each row of `means`.

        `noise` holds standard normal rows, whose first coordinate is the most evenly spread. They may be turned, so
        that this coordinate lies where it decides most.
        """


class Turn(NamedTuple):
    """The random numbers behind the directions at one T."""

    start: Array  # Of the search for the region's axis.
    frame: Array

    @classmethod
    def random(cls, keys: np.ndarray, k: int, dtype: np.dtype) -> "Turn":
        """One for each key, on the host."""
        noise = host_random.normal(keys, (k + 1, k), dtype)
        return cls(noise[..., 0, :].astype(dtype), random_frames(noise[..., 1:, :]).astype(dtype))


def fitted_directions(score: Exponents, rules: tuple[Directions, ...], turn: Turn) -> tuple[Array, list[Directions]]:
    """The axis along which the region is narrowest, and the rules turned to it and at random about it."""
    axis = jax.lax.stop_gradient(score).narrowest_axis(turn.start)
    return axis, [rule.turned(axis, turn.frame) for rule in rules]


@pytree
class AlongRays(ConditionalTests):
    """The similar and the SU test of one score. If they have the same directions, they share the work on them."""

    rules: tuple[Directions, ...]  # One for both tests, or one each.
    level: Level
    unbiased: tuple[bool, ...] = static()  # For each test.
    level_profile: Callable[[Array], Array] | None = None  # A nonsimilar test's size given T.

    def turns(self, keys: np.ndarray, dtype: np.dtype) -> Turn:
        return Turn.random(keys, self.rules[0].k, dtype)

    def __call__(self, parameters: LocalScore, t: Array, means: Array, noise: Array, turn: Turn) -> Verdicts:
        score = parameters.given(t[:, 0])
        axis, rules = fitted_directions(score, self.rules, turn)
        tests_by_rule = [self.unbiased] if len(rules) == 1 else [(unbiased,) for unbiased in self.unbiased]
        level = self.level if self.level_profile is None else self.level.moved_to(len(t), self.level_profile(t[:, 0]))
        solutions = [
            ray_solver.solve(rise_along(score, rule), rule, level, unbiased)
            for rule, unbiased in zip(rules, tests_by_rule, strict=True)
        ]
        regions = [region for solution in solutions for region in solution.regions]

        def count(mean: Array) -> Array:
            # The score's gradient is normal to the boundary. It is taken a step further out, as it can vanish at 0.
            outward = score.uphill(mean + jnp.where(jnp.sum(axis * mean) < 0, -axis, axis))
            s = stored(mean + reflected(noise, outward))
            rise = score(s) - score.at_origin
            return jnp.stack([jnp.sum(region.excess(rise, s) > 0, dtype=jnp.int32) for region in regions])

        residual = jnp.stack([region.residual for region in regions])
        return Verdicts(jax.vmap(count, out_axes=1)(means), residual, solutions[0].probe)


@pytree
class OnDraws(ConditionalTests):
    """Any calibrated test, by its decider."""

    decide: Decider

    def turns(self, keys: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return keys

    def __call__(self, parameters: Any, t: Array, means: Array, noise: Array, turn: Any) -> Verdicts:
        s = jnp.concatenate([mean + reflected(noise, mean) for mean in means])
        rejected, succeeded = self.decide(parameters, s, t, jax.random.wrap_key_data(turn, impl="threefry2x32"))
        counts = jnp.sum(rejected.reshape(1, len(means), -1), axis=2, dtype=jnp.int32)
        return Verdicts(counts, jnp.where(succeeded, 0, jnp.nan)[None].astype(t.dtype), None)
