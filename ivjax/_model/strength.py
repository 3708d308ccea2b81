"""Integrating over tau = |T|, the evidence on instrument strength."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from .._numerics import quadrature
from .densities import log_density_tau

PANEL = 4.0
# tau is a 1-Lipschitz function of a normal vector, so less than 1e-9 of it lies this far from its centre.
REACH = 6.2


def window(k: int, t: np.ndarray, reach: float = REACH) -> tuple[np.ndarray, np.ndarray]:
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


def tau_rule(k: int, t: np.ndarray, count: int, grading: int = 0) -> TauRule:
    """Nodes and probabilities for the expectation over tau at each t."""
    low, high = window(k, t)
    nodes, weights = lattice(low.min(), high.max(), count, grading)
    first, last = np.searchsorted(nodes, low), np.searchsorted(nodes, high)
    cell = np.repeat(np.arange(len(t)), last - first)
    index = np.arange(len(cell)) + np.repeat(last - np.cumsum(last - first), last - first)
    return _weighted(k, t, cell, nodes[index], weights[index])


def kinked_tau_rule(k: int, t: np.ndarray, kinks: list[np.ndarray], count: int) -> TauRule:
    """The same, with panels that end at each cell's equally spaced kinks."""
    rules = []
    for low, high, knots in zip(*window(k, t), kinks, strict=True):
        step = knots[1] - knots[0]
        edges = knots[0] + step * np.arange((low - knots[0]) // step, (high - knots[0]) // step + 2)
        rules.append(quadrature.panels(np.maximum(edges, 1e-12), count))
    return _weighted(k, t, np.repeat(np.arange(len(t)), [len(nodes) for nodes, _ in rules]), *np.hstack(rules))


def _weighted(k: int, t: np.ndarray, cell: np.ndarray, tau: np.ndarray, weight: np.ndarray) -> TauRule:
    weight = weight * np.exp(log_density_tau(k, t[cell], tau))
    cell, tau, weight = (part[weight > 1e-11] for part in (cell, tau, weight))
    return TauRule(cell, tau, weight / np.bincount(cell, weight)[cell])


class Profile(NamedTuple):
    """A conditional size that is linear in tau between knots and zero outside them."""

    k: int
    knots: np.ndarray
    levels: np.ndarray

    def __call__(self, tau: np.ndarray) -> np.ndarray:
        return np.interp(tau, self.knots, self.levels, left=0, right=0)

    def size(self, r: np.ndarray) -> np.ndarray:
        """The null rejection rate at each finite r."""
        return np.exp(log_knot_masses(self.k, r, self.knots)) @ self.levels

    def supremum(self) -> float:
        """A bound on the null rejection rate that holds at every r >= 0.

        The rate is a Gaussian smoothing of the profile, so its fourth derivative in r is at most
        E|He_4| / 2 < 1.41 times the profile's height. That bounds the error of a cubic spline, whose own
        maximum is found exactly. Beyond the spline's range, tau all but never falls between the knots.
        """
        step, margin = 0.05, 6.5
        start = np.sqrt(max(max(self.knots[0] - margin, 0) ** 2 - self.k, 0))
        r = np.arange(start, self.knots[-1] + margin, step)
        spline = CubicSpline(r, self.size(r), bc_type="clamped")
        turns = spline.derivative().roots(extrapolate=False)
        highest = spline(np.append(turns[np.isfinite(turns)], r)).max()
        return float(highest + (5 / 384 * 1.41 * step**4 + 1e-9) * self.levels.max())


def log_knot_masses(k: int, t: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """log E[hat_i(tau)] at each t, where hat_i is one at knot i and falls linearly to zero at its neighbours."""
    order = 4
    tau, weights = (part.reshape(-1, order) for part in quadrature.panels(knots, order))
    log_density = log_density_tau(k, t[:, None, None], tau)
    largest = log_density.max(axis=2)
    mass, share = (
        weights * np.exp(log_density - largest[..., None]),
        (1 + quadrature.gauss_legendre(order)[0]) / 2,
    )
    edge = np.full((len(t), 1), -np.inf)
    return np.logaddexp(
        np.hstack([largest + np.log(mass @ (1 - share)), edge]),
        np.hstack([edge, largest + np.log(mass @ share)]),
    )


class HalfLine(NamedTuple):
    """Null rejection rates at every r, from a conditional size known on a grid that reaches tau = 1e5."""

    tau: np.ndarray
    r: np.ndarray  # The last one stands for infinity.
    averaging: np.ndarray  # rates = averaging @ conditional sizes

    def between(self, rates: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The rate at any r, from those on the grid. Beyond it, the rate nears its limit like 1 / r."""
        spline, last = CubicSpline(np.arcsinh(self.r[:-1]), rates[:-1], bc_type=("clamped", "not-a-knot")), self.r[-2]
        return lambda r: rates[-1] + (spline(np.arcsinh(np.minimum(r, last))) - rates[-1]) * last / np.maximum(r, last)


_KNEE = 0.05
_TAU_LIMIT = 1e5


def _warp(tau: np.ndarray) -> np.ndarray:
    return np.arcsinh(tau / _KNEE)


def half_line_nodes(count: int) -> np.ndarray:
    return _KNEE * np.sinh(_warp(np.array(_TAU_LIMIT)) * (np.arange(count) + 0.5) / (count - 0.5))


def half_line_spline(values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Interpolates values given at `half_line_nodes` along the first axis."""
    spline = make_interp_spline(_warp(half_line_nodes(len(values))), values, k=5)
    return lambda tau: spline(_warp(np.minimum(tau, _TAU_LIMIT)))


@functools.lru_cache(maxsize=16)
def half_line(k: int, count: int) -> HalfLine:
    r = np.sinh(np.linspace(0, np.arcsinh(2e3), 420))
    rule = tau_rule(k, r, 24, grading=2)
    averaging = np.zeros((len(r) + 1, count))
    np.add.at(averaging, rule.cell, rule.weight[:, None] * half_line_spline(np.eye(count))(rule.tau))
    averaging[-1, -1] = 1
    return HalfLine(half_line_nodes(count), np.append(r, np.inf), averaging)


def peak(rates: np.ndarray) -> np.ndarray:
    """The supremum over r of rates given on `HalfLine.r` (last axis), peaks between the points included."""
    finite = rates[..., :-1]
    spline = CubicSpline(np.arange(finite.shape[-1]), finite, axis=-1, bc_type=("clamped", "not-a-knot"))
    return np.maximum(spline(np.arange(0, finite.shape[-1] - 1, 1 / 32)).max(axis=-1), rates[..., -1])
