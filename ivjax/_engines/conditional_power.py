"""The power of a region of any shape given tau, under many alternatives at once.

Power is one less the integral of the alternative's density over the acceptance region. Along each line, the region is
turned into weights on fixed Chebyshev nodes: those that integrate the density's interpolant between the crossings.
Finding the crossings is the costly part, and alternatives whose S lies at similar radii share it. Across the lines,
panels are cut until each alternative's error meets its tolerance.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model import strength
from .._model.densities import log_likelihood_ratio
from .._numerics import chebyshev, dof, lobatto
from .._numerics.dof import AnyDof, Dof
from .._numerics.errors import ConvergenceError
from .._regions.any_shape import crossings
from .._regions.any_shape.critical_values import Thresholds
from .._regions.any_shape.crossings import MOST_LOCATED, Crossings
from .._regions.any_shape.lines import FAR_TOO_ROUGH, LINES, Lines, breadth, first_panels, with_mirror_images
from .._regions.any_shape.shape import Shape
from .._runtime import compiler
from .._runtime.arrays import Array, pytree, take

REACH = 5.4  # In standard deviations of |S| or tau. Under 1e-7 of either lies further from its centre.
_ANGLE_REACH = 5.0  # The same across the lines, where only one side is cut off.
_BAND = 3.0  # Cells whose |m| lies in one band of this width share their lines. Wider ones would need more nodes.
_BLOCK = 32  # The most cells that do.

_MOST_CUTS = 14  # Of one panel. By then it is so narrow that even a jump in it is within the tolerance.
_MOST_NEW_PANELS = 32  # For one block in one round. A region that needs more is rough all over.
_CUT_ABOVE = 0.5  # A panel is cut if some cell's error in it is this share of the tolerance, as a few panels add up.
_REDO_ABOVE = 0.1  # A cell with less than this share keeps what it has from the uncut panel.


@pytree
class _LineRule:
    nodes: Array  # Chebyshev's, on [0, 1].
    barycentric: Array  # Their weights in the barycentric formula for the interpolant.
    beyond: Array  # Takes the values at the nodes to the interpolant's integral from each node to 1.
    k: AnyDof

    def __call__(self, lines: Lines, found: Crossings, cells: "_Cells") -> Array:
        """For each cell, on a panel of unit width: the chance of accepting, the error across lines, and that along."""
        weights = _weights(self, lines, found, cells.threshold_errors)
        a = lines.start + (lines.end - lines.start) * self.nodes[:, None]

        def add_cell(cell: Array, sums: Array) -> Array:
            log_ratio = log_likelihood_ratio(self.k, cells.m[cell], cells.t[cell], *lines.point(a))
            density = compiler.stored(lines.density(dof.value(self.k), a, log_ratio))
            by_line = jnp.asarray(sum(weights[:, node] * density[node] for node in range(len(a))))  # Beats jnp.sum.
            return jax.lax.dynamic_update_index_in_dim(sums, by_line, cell, 0)

        accepts = found.number.any() | ~found.starts_inside.any(axis=0).all()  # Otherwise there is nothing to add.
        sums = jax.lax.fori_loop(0, cells.wanted * accepts, add_cell, jnp.zeros((_BLOCK, len(weights), LINES)))
        chance, error_across = lobatto.integral(with_mirror_images(sums[:, 0]), 1.0)
        error_along, _ = lobatto.integral(with_mirror_images(jnp.abs(sums[:, 1]) + jnp.abs(sums[:, 2])), 1.0)
        return jnp.stack([chance, error_across, error_along], axis=1)


@functools.cache
def _line_rule(k: int) -> _LineRule:
    """Enough nodes to interpolate the density to about 1e-8. Its peak takes up less of a line as k grows.

    The count changes where the size class of k does, so that it costs no program.
    """
    count = 40 if k <= 23 else 56 if k <= 92 else 80
    nodes = chebyshev.nodes(count)
    series = np.polynomial.chebyshev
    antiderivatives = series.chebint(np.linalg.inv(series.chebvander(nodes, count - 1)), lbnd=1)
    beyond = -series.chebvander(nodes, count) @ antiderivatives / 2
    return _LineRule((1 + nodes) / 2, (-1.0) ** np.arange(count) * np.sqrt(1 - nodes**2), beyond, Dof(k))


class _Cells(NamedTuple):
    threshold_errors: Array  # By tail.
    m: Array  # By cell of the block.
    t: Array
    wanted: Array  # Only so many of the first cells are.


def _weights(rule: _LineRule, lines: Lines, found: Crossings, threshold_errors: Array) -> Array:
    """By node and line, three sets of weights on the density.

    They give the chance of accepting, how far the thresholds' errors move it, and the part of it that comes from the
    interpolant's last term, which measures the error of interpolation.
    """
    length = lines.end - lines.start

    def interpolating(a: Array) -> Array:
        """The weights that give the interpolant's value at a, by node, tail and line."""
        terms = rule.barycentric[:, None, None] / ((a - lines.start) / length - rule.nodes[:, None, None] + 1e-100)
        return terms / terms.sum(axis=0)

    # The chance of accepting is a signed sum of integrals from an edge of the region to the end of the line.
    def add_crossing(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        edges, shifts = sums
        at_crossing = interpolating(found.position[index])
        leaves_tail = found.starts_inside == (index % 2 == 0)
        sign = jnp.where(leaves_tail, 1, -1) * (index < found.number)
        shift = jnp.minimum(found.speed[index] * threshold_errors[:, None], 1)
        return edges + jnp.sum(sign * at_crossing, axis=1), shifts + jnp.sum(shift * at_crossing, axis=1)

    at_start = rule.barycentric / rule.nodes
    from_start = (at_start / at_start.sum())[:, None] * (1 - found.starts_inside.sum(axis=0))
    edges, shifts = jax.lax.fori_loop(0, found.number.max(), add_crossing, (from_start, jnp.zeros_like(from_start)))
    last_term = rule.barycentric[:, None] * length * (2 / len(rule.nodes) ** 2) * jnp.any(edges != 0, axis=0)
    return jnp.stack([rule.beyond.T @ edges * length, shifts, last_term])


class _Blocks(NamedTuple):
    """Cells grouped so that those in a block have the same tau and band of |m|."""

    block: np.ndarray  # For each cell, its block and its place there.
    place: np.ndarray
    node: np.ndarray  # For each block, the index of its tau and the least |m| of its band.
    least_m: np.ndarray

    @classmethod
    def of(cls, node: np.ndarray, m: np.ndarray) -> "_Blocks":
        band = (np.abs(m) // _BAND).astype(int)
        order = np.lexsort((band, node))
        index = np.arange(len(m))
        starts_group = np.append(True, (np.diff(node[order]) != 0) | (np.diff(band[order]) != 0))
        place = (index - np.maximum.accumulate(index * starts_group)) % _BLOCK
        block = np.cumsum(place == 0) - 1
        first = order[place == 0]
        unsorted = np.argsort(order)
        return cls(block[unsorted], place[unsorted], node[first], _BAND * band[first])

    def table(self, by_cell: np.ndarray, padding: float) -> np.ndarray:
        table = np.full((len(self.node), _BLOCK), padding)
        table[self.block, self.place] = by_cell
        return table


def _refuse_oscillation(found: Crossings, lines: Lines) -> None:
    if (many := found.number.max(axis=(1, 2)) > MOST_LOCATED).any():
        raise ConvergenceError(
            f"the statistic oscillates about its critical value at Q_T={lines.tau[many][0, 0] ** 2:.6g}, too often "
            "for quadrature; use method='simulation'"
        )


def conditional_power(
    shape: Shape,
    tau: np.ndarray,
    thresholds: Thresholds,
    node: np.ndarray,
    m: np.ndarray,
    t: np.ndarray,
    tolerance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Power and its error in each cell (m, t), given tau[node]. The statistic has one member for each tau."""
    k = shape.k
    blocks = _Blocks.of(node, m)
    threshold_errors = np.broadcast_to(thresholds.value_error, (len(tau), shape.tail_count))
    radii = strength.window(k, blocks.least_m, REACH)[0], strength.window(k, blocks.least_m + _BAND, REACH)[1]
    means = blocks.table(m, 0.0), blocks.table(t, 0.0)
    allowed = blocks.table(tolerance, np.inf)

    def measure(panels: lobatto.Panels, wanted: np.ndarray) -> np.ndarray:
        """`_LineRule`'s results by panel and cell. The wanted cells go first, so that the program can stop there."""
        order = np.argsort(~wanted, axis=1)
        nodes = blocks.node[panels.owner]
        cells = _Cells(threshold_errors[nodes], *take(means, (panels.owner[:, None], order)), wanted.sum(axis=1))
        lines = Lines.of_panels(k, panels, tau[blocks.node], *radii)
        found, results = crossings.integrate(shape, nodes, lines, thresholds.value, _line_rule(k), cells)
        _refuse_oscillation(found, lines)
        return np.take_along_axis(results, np.argsort(order, axis=1)[..., None], axis=1) * panels.width[:, None, None]

    def examine(state: lobatto.Refinement) -> lobatto.Verdict:
        """Only the cells that are noted as wanted are done again on a panel's pieces."""
        block = state.panels.owner
        results = measure(state.panels, state.notes)
        excess = results[..., 1] / allowed[block]
        pieces = (excess.max(axis=1) > _CUT_ABOVE) * (2 + (excess.max(axis=1) > FAR_TOO_ROUGH))
        pieces *= (k > 1) & (np.bincount(block, pieces)[block] <= _MOST_NEW_PANELS * breadth())
        again = excess > _REDO_ABOVE
        return lobatto.Verdict(pieces * breadth(), results, notes=again, pending=again[..., None])

    panels = first_panels(k, tau[blocks.node], _ANGLE_REACH)
    total = lobatto.refine(examine, panels, _MOST_CUTS, np.isfinite(allowed)[panels.owner])
    chance, error_across, error_along = total[blocks.block, blocks.place].T
    return 1 - chance, np.minimum(error_across + error_along, 1)
