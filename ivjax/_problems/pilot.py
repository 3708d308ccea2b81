"""A few thousand fixed draws, on which the masses are solved for and the size is known at any null point.

On them the test is smoothed: it rejects with the chance logistic(log ratio / temperature). That gives the dual bound a
Hessian. Fresh draws correct both the smoothing and the few draws' error, by moving the levels that the solver aims at.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import elementary, interior_point
from .._numerics.small_matrices import eliminate
from .._runtime import compiler, devices
from .._runtime.arrays import HUGE, Array, Numeric, pytree
from .model import CHUNK, Model, Points
from .proposal import RUN, Proposal, net

_NEGLIGIBLE = 1e-300
_MOST_STEPS = 60  # It takes about four for each tenfold fall of the barrier.
_LEAST_ROOM = 1e-4  # As a share of alpha. Where the switch takes all of it, the solver still needs some.


@pytree
class _Smoothed(interior_point.DualProblem):
    alpha: Array
    null_masses: Array
    log_alternative: Array  # Of each draw's mass. It is -HUGE where the test switches.
    temperature: Numeric

    def levels(self, mixed: Array) -> Array:
        log_ratio = self.log_alternative - elementary.log(mixed + _NEGLIGIBLE)
        return compiler.stored(jax.nn.sigmoid(log_ratio / self.temperature))

    def linearised(self, mixed: Array) -> tuple[Array, Array]:
        levels = self.levels(mixed)
        curvature = levels * (1 - levels) / (self.temperature * mixed + _NEGLIGIBLE)
        return levels, self.null_masses * compiler.stored(jnp.sqrt(curvature))

    def newton_step(self, factor: Array, diagonal: Array, gradient: Array) -> Array:
        """There are far more draws than atoms, so the Hessian is the smaller matrix."""
        hessian = factor @ factor.T
        return -eliminate(hessian + jnp.diag(diagonal + interior_point.RIDGE * jnp.diag(hessian)), gradient)


class _Draws(NamedTuple):
    y: Array
    log_g: Array
    log_q: Array
    switches: Array
    usual: Array


class Solved(NamedTuple):
    masses: Any
    shares: Array  # Each atom's mean share of the mixture's density, on its own draws.
    rejects: Array  # Each draw's chance of rejection.
    undecided: Array  # The mean of that chance times one less it, under the atoms' mixture.


def _drawn(source: Proposal, flips: Array) -> _Draws:
    y, _, log_g, log_q = source.drawn(flips)
    return _Draws(y, log_g, log_q, *source.test.usual(y))


def _solve(shared: tuple[Model, _Draws, Array], row: tuple[Points, Array, Array, Array]) -> Solved:
    (model, draws, alpha), (atoms, targets, temperature, barriers) = shared, row
    count = len(draws.log_q)
    in_use = np.arange(len(targets)) < atoms.count
    null_masses = in_use[:, None] * jnp.exp(model.log_densities(atoms.thetas, draws.y) - draws.log_q) / count
    fixed = (draws.switches & draws.usual).astype(null_masses.dtype)
    room = jnp.maximum(targets - null_masses @ fixed, _LEAST_ROOM * alpha)
    log_alternative = jnp.where(draws.switches, -HUGE, draws.log_g - draws.log_q - np.log(count))
    problem = _Smoothed(room, null_masses, log_alternative, temperature)
    start = jnp.maximum(atoms.masses, barriers[0] / alpha)
    masses, _ = interior_point.solve(problem, start, (barriers[0], barriers[1]), _MOST_STEPS, 1)
    mixed = masses @ null_masses
    levels = problem.levels(mixed)
    shares = masses * (null_masses**2 @ (1 / (mixed + _NEGLIGIBLE)))
    return Solved(masses, shares, levels + fixed, mixed @ (levels * (1 - levels)) / mixed.sum())


@compiler.side_by_side
def _weighted_sum(shared: tuple[Model, Array, Array, Array], theta: Array) -> Array:
    model, y, log_q, values = shared
    return jnp.exp(model.log_densities(theta[None], y)[0] - log_q) @ values


class Pilot:
    def __init__(self, source: Proposal, runs: int, alpha: float, generator: np.random.Generator) -> None:
        dimensions = len(source.first_run)
        flips = net(dimensions).flips[:runs] ^ generator.integers(2**32, size=dimensions, dtype=np.uint32)
        drawn = devices.map_rows(_drawn, source, flips, batch=4)
        self._draws = _Draws(*(np.concatenate(part, axis=-1) for part in drawn))
        if not np.isfinite(self._draws.log_q).all():
            raise ValueError("draw or log_density gives NaN or infinity on some draws; mend its tails")
        self._model = source.test.model
        self._alpha = alpha
        self._count = runs * RUN

    def solve(self, atoms: Points, targets: np.ndarray, temperature: float, barriers: tuple[float, float]) -> Solved:
        """The masses at which no atom's size exceeds its target, from the atoms' own as a start."""
        targets = np.pad(targets, (0, len(atoms.masses) - len(targets)), constant_values=self._alpha)
        row = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (atoms, targets, temperature, np.array(barriers)))
        shared = self._model, self._draws, np.array(self._alpha)
        masses, shares, rejects, undecided = devices.map_rows(_solve, shared, row, batch=1)
        return Solved(masses[0, : atoms.count], shares[0, : atoms.count], rejects[0], undecided[0])

    def means(self, values: Array, thetas: np.ndarray) -> np.ndarray:
        """Of a function of the draws, at each theta."""
        shared = self._model, self._draws.y, self._draws.log_q, values / self._count
        return devices.map_rows(_weighted_sum, shared, thetas, batch=4 * CHUNK)

    @property
    def usual(self) -> np.ndarray:
        return np.asarray(self._draws.usual, float)
