"""The search for the best single atom r0 >= t (Andrews, Moreira and Stock 2008, section 6.1).

With all mass on r0, the Neyman-Pearson test rejects when the log likelihood ratio exceeds
offset + log(f_r0 / f_t)(tau). The offset gives size alpha at r0, and F(r0) is the most by which the size
at any r exceeds alpha. Adam minimises F with a soft maximum over r, on a table of conditional sizes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model import strength
from .._model.strength import HalfLine
from .._numerics import devices, hypergeometric, roots
from .._numerics.arrays import Array, pytree, static
from .._regions.level_table import LevelTable

NODES = 80


class Atom(NamedTuple):
    distance: Array  # r0 - t
    offset: Array
    scale: Array  # The change in the offset that moves the size by about one normal quantile.
    converged: Array


def log_density_ratio(k: int, t: Array, distance: Array, tau: Array) -> Array:
    """log(f_r0 / f_t) at r0 = t + distance, less its value at the typical tau."""

    def at(tau2: Array) -> Array:
        return hypergeometric.log_ratio(k / 2, t * t * tau2 / 4, distance * (2 * t + distance) * tau2 / 4)

    return at(tau * tau) - at(t * t + k)


@pytree
class _Search:
    line: HalfLine
    alpha: Array
    steps: Array
    k: int = static()

    def excess(self, table: LevelTable, t: Array, distance: Array) -> tuple[Array, Array, Array]:
        """size(r) - alpha, the offset and its scale."""
        shape = log_density_ratio(self.k, t, distance, self.line.tau)

        def rates(offset: Array) -> Array:
            return self.line.averaging @ table.size(offset + shape)

        def shortfall(offset: Array) -> Array:
            return self.alpha - jnp.interp(t + distance, self.line.r[:-1], rates(offset)[:-1])

        centre, scale = (
            jnp.interp(jnp.sqrt(t * t + self.k), self.line.tau, part) for part in (table.similar, table.scale)
        )
        fixed = jax.lax.stop_gradient
        reach = 8 * scale + distance * (4 + distance)
        low, high = fixed(roots.bisect(lambda x: fixed(shortfall(x)), centre - reach, centre + reach, 18))
        # A last Newton step both polishes the offset and carries its implicit derivative.
        gap, slope = jax.jvp(shortfall, (low,), (jnp.ones_like(low),))
        offset = low - jnp.clip(gap / jnp.maximum(fixed(slope), 1e-30), 2 * (low - high), high - low)
        # An atom whose offset was not found must not look good.
        return rates(offset) - self.alpha + 2 * jnp.abs(fixed(shortfall(offset))), offset, scale

    def __call__(self, row: tuple[LevelTable, Array]) -> Atom:
        import optax

        table, t = row
        distances = jnp.append(0, jnp.geomspace(1e-7, 3, 27))
        scanned = jax.lax.map(lambda distance: self.excess(table, t, distance)[0].max(), distances)
        start = scanned.argmin()

        def relaxed(log_distance: Array, temperature: Array) -> tuple[Array, Array]:
            excess = self.excess(table, t, jnp.exp(log_distance))[0]
            return temperature * jax.nn.logsumexp(excess / temperature), excess.max()

        adam = optax.scale_by_adam(b1=0.6, b2=0.9, eps=1e-14)

        def descend(step: Array, state: tuple) -> tuple:
            log_distance, moments, best, lowest, _ = state
            cooling = 0.93**step
            temperature = self.alpha * jnp.maximum(2e-4 * cooling, 2e-6)
            gradient, violation = jax.jacfwd(relaxed, has_aux=True)(log_distance, temperature)
            update, moments = adam.update(gradient, moments)
            rate = 0.25 * jnp.maximum(cooling, 1e-4)
            best = jnp.where(violation < lowest, jnp.exp(log_distance), best)
            return (
                log_distance - rate * update,
                moments,
                best,
                jnp.fmin(violation, lowest),
                rate * jnp.abs(gradient),
            )

        log_distance = jnp.log(distances[jnp.maximum(start, 1)])
        state = (log_distance, adam.init(log_distance), distances[start], scanned[start], jnp.ones_like(t))
        *_, best, lowest, last_change = jax.lax.fori_loop(0, self.steps, descend, state)
        converged = ((last_change < 1e-6) & (self.steps >= 30)) | (lowest < 1e-7)
        _, offset, scale = self.excess(table, t, best)
        return Atom(best, offset, scale, converged)


def search(k: int, t: np.ndarray, table: LevelTable, alpha: float, steps: int) -> Atom:
    """`table` has one row for each alternative, at `strength.half_line_nodes(NODES)`."""
    return devices.map_rows(
        _Search.__call__, _Search(strength.half_line(k, NODES), alpha, steps, k), (table, t), batch=1
    )
