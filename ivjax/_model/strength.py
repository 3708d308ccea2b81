"""Integrating over tau = |T|, the evidence on instrument strength."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy

from .._numerics import quadrature
from .._runtime.arrays import Array
from .densities import log_density_tau

PANEL = 4.0
# tau is a 1-Lipschitz function of a normal vector, so less than 1e-9 of it lies this far from its centre.
REACH = 6.2


def window(k: int, t: Array, reach: float = REACH) -> tuple[np.ndarray, np.ndarray]:
    """Where the length of a normal k-vector lies when its mean has length t."""
    centre = np.sqrt(np.square(t) + k - 0.5)
    return np.maximum(centre - reach, 0.0), centre + reach


def lattice(low: float, high: float, count: int, grading: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Gauss panels that cover [low, high]. Their edges are fixed, so all cells share nodes.

    `grading` splits the first panel towards zero, where a test aimed at strong instruments changes fast.
    """
    edges = PANEL * np.arange(low // PANEL, high // PANEL + 2)
    if edges[0] == 0:
        edges = np.concatenate([[0], PANEL * 0.25 ** np.arange(grading, 0, -1), edges[1:]])
    return quadrature.panels(edges, count)


class TauRule(NamedTuple):
    """One row per cell and node."""

    cell: np.ndarray
    tau: np.ndarray
    weight: np.ndarray


def tau_rule(k: int, t: Array, count: int, grading: int = 0) -> TauRule:
    """Nodes and probabilities for the expectation over tau at each t."""
    low, high = window(k, t)
    nodes, weights = lattice(low.min(), high.max(), count, grading)
    cell, index = _ranges(np.searchsorted(nodes, low), np.searchsorted(nodes, high))
    return _weighted(k, t, cell, nodes[index], weights[index])


def kinked_tau_rule(k: int, t: Array, kinks: list[Array], count: int) -> TauRule:
    """The same, with panels that end at each cell's equally spaced kinks."""
    low, high = window(k, t)
    first, second = np.array([knots[:2] for knots in kinks]).T
    step = second - first
    cell, index = _ranges((low - first) // step, (high - first) // step + 1)
    left, right = (np.maximum(first[cell] + step[cell] * (index + side), 1e-12)[:, None] for side in (0, 1))
    nodes, weights = quadrature.panels(np.array([0, 1]), count)
    tau, weight = left + (right - left) * nodes, (right - left) * weights
    return _weighted(k, t, np.repeat(cell, count), tau.ravel(), weight.ravel())


def _ranges(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's range(first, last), end to end: the cell and the number."""
    lengths = (last - first).astype(int)
    cell = np.repeat(np.arange(len(first)), lengths)
    return cell, np.arange(len(cell)) + (last - np.cumsum(lengths))[cell]


def _weighted(k: int, t: Array, cell: np.ndarray, tau: np.ndarray, weight: np.ndarray) -> TauRule:
    weight = weight * np.exp(log_density_tau(k, t[cell], tau))
    cell, tau, weight = (part[weight > 1e-11] for part in (cell, tau, weight))
    return TauRule(cell, tau, weight / np.bincount(cell, weight)[cell])


class HalfLine(NamedTuple):
    """Null rejection rates at every r, from a conditional size known on a grid that reaches tau = 1e5."""

    tau: np.ndarray
    r: np.ndarray  # The last one stands for infinity.
    averaging: np.ndarray  # rates = averaging @ conditional sizes

    def rates(self, sizes: np.ndarray) -> np.ndarray:
        """Over the last axis. A BLAS product would wake threads that then compete with XLA's."""
        return np.einsum("...j,ij->...i", sizes, self.averaging)


@dataclasses.dataclass(frozen=True, eq=False)
class RateCurve:
    """The rate at any r, from those at `HalfLine.r`. Beyond them, the rate nears its limit like 1 / r."""

    grid: np.ndarray
    rates: np.ndarray

    def __call__(self, r: np.ndarray) -> np.ndarray:
        return rates_at(self.grid, self.rates[None], r, np.zeros(len(r), int))


def _even_spline(x: np.ndarray, values: np.ndarray) -> "scipy.interpolate.CubicSpline":
    return scipy.interpolate.CubicSpline(x, values, axis=-1, bc_type=("clamped", "not-a-knot"))


_KNEE = 0.05
_TAU_LIMIT = 1e5


def _warp(tau: np.ndarray) -> np.ndarray:
    return np.arcsinh(tau / _KNEE)


def half_line_nodes(count: int) -> np.ndarray:
    return _KNEE * np.sinh(_warp(np.array(_TAU_LIMIT)) * (np.arange(count) + 0.5) / (count - 0.5))


@functools.lru_cache(maxsize=16)
def half_line(k: int, count: int) -> HalfLine:
    r = np.sinh(np.linspace(0, np.arcsinh(2e3), 420))
    rule = tau_rule(k, r, 24, grading=2)
    averaging = np.zeros((len(r) + 1, count))
    spline = scipy.interpolate.make_interp_spline(_warp(half_line_nodes(count)), np.eye(count), k=5)
    np.add.at(averaging, rule.cell, rule.weight[:, None] * spline(_warp(np.minimum(rule.tau, _TAU_LIMIT))))
    averaging[-1, -1] = 1
    return HalfLine(half_line_nodes(count), np.append(r, np.inf), averaging)


def rates_at(grid: np.ndarray, rates: np.ndarray, r: np.ndarray, row: np.ndarray) -> np.ndarray:
    """For each r, the `RateCurve` of the given row of rates."""
    knots = np.arcsinh(grid[:-1])
    last = grid[-2]
    limit = rates[row, -1]
    x = np.arcsinh(np.minimum(r, last))
    piece = np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)
    inside = np.polyval(_even_spline(knots, rates[:, :-1]).c[:, piece, row], x - knots[piece])
    return limit + (inside - limit) * last / np.maximum(r, last)


def peak(rates: np.ndarray) -> np.ndarray:
    """The supremum over r of rates given on `HalfLine.r` (last axis), peaks between the points included."""
    a, b, c, _ = cubic = _even_spline(np.arange(rates.shape[-1] - 1), rates[..., :-1]).c
    # Where each piece's derivative falls through zero. If it never does, any point of the piece will do.
    divisor = np.sqrt(np.maximum(b * b - 3 * a * c, 0)) - b
    turn = np.clip(np.divide(c, divisor, out=np.zeros_like(c), where=np.abs(divisor) > 1e-100), 0, 1)
    return np.maximum(np.polyval(cubic, turn).max(axis=0), rates.max(axis=-1))
