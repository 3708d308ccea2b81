"""The deterministic engine for a convex region: power as an integral over tau, the angle between S and T, and |S|.

    power = 1 - E_tau E_angle (the integral from 0 to the boundary of chi_k(s) L(m, t) ds)

where L is the likelihood ratio given tau. Every integrand is smooth, so Gauss rules converge fast. All three rules are
refined together until a cell's power changes by less than `TOLERANCE`, and that change is its error.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._model import strength
from .._model.densities import log_likelihood_ratio, mirrored
from .._numerics import chi, quadrature
from .._numerics.dof import Dof
from .._regions.convex.angles import Angles, angle_rule
from .._regions.rules import InvariantRule
from .._runtime import devices
from .._runtime.arrays import Array, pytree, static, take
from .._runtime.compiler import side_by_side, stored
from .running.jobs import ExactJob

TOLERANCE = 3e-7  # For the change between two resolutions. The finer one is returned.
ERROR_FLOOR = 1e-8  # Truncated tails and solver tolerances.
_ANGLES = [base << doubling for doubling in range(10) for base in (24, 32)]
_LEVELS = 8  # The most resolutions that a cell is tried at. Two or three are usual.
_RADIAL_REACH = 5.7  # |S| lies this far from its centre with probability 1e-8.
# Angles per unit of sqrt(k), to resolve the null's peak at a right angle, and of |S|, for the alternative's along T.
_FOR_NULL = 10
_FOR_ALTERNATIVE = 2.5
# Compiling costs more than a few cells do, so those all start on a finer rule that rarely needs refining.
FEW_CELLS = 64
_FINE_FIRST = 4
_FINE_LEVEL = 2


class Resolution(NamedTuple):
    """Neighbouring levels are padded to one shape, so that they share a compiled program."""

    angle_index: int  # Into the list of angle counts.
    level: int  # Of the rules for tau and |S|.

    def angles(self, k: int, symmetric: bool, alpha: float) -> Angles:
        index = min(self.angle_index, len(_ANGLES) - 1)
        return angle_rule(k, _ANGLES[index], symmetric, alpha, padded=_ANGLES[index | 1])

    def radial_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The window of |S| is about 11 wide, over which 21 nodes integrate a normal density to 1e-7."""
        count = min(21 + 3 * self.level, 36)
        padded = 24 if self.level < 2 else 36
        nodes, weights = quadrature.panels(np.array([0, 1]), count)
        return np.pad(nodes, (0, padded - count), "edge"), np.pad(weights, (0, padded - count))

    def tau_rule(self, k: int, t: Array) -> strength.TauRule:
        """Ten nodes do the same over a panel of tau."""
        return strength.tau_rule(k, t, 10 + 2 * self.level, grading=min(max(self.level - 1, 0), 6))

    def kinked_tau_rule(self, k: int, t: Array, kinks: list[Array]) -> strength.TauRule:
        return strength.kinked_tau_rule(k, t, kinks, self.level + 1 + (self.level < 2))


def first_index(k: int, m: Array) -> np.ndarray:
    """Enough angles that neither the null's features nor the alternative's mass can fall between them."""
    needed = np.maximum(_FOR_NULL * np.sqrt(k), _FOR_ALTERNATIVE * np.sqrt(k + m * m)) * (k > 1)
    return 2 * np.minimum(np.searchsorted(_ANGLES[::2], needed), len(_ANGLES) // 2 - 1)


@pytree
class Acceptance:
    """The probability, given tau, that S falls within the radii."""

    angles: Angles
    nodes: Array
    weights: Array
    k: Any  # A `Dof` on the host.
    symmetric: bool = static()

    def density(self, m: Array, t: Array, tau: Array, radii: Array) -> Array:
        """Of S in (radius, angle), times the angle's weight. The last axis of `radii` runs over the angles."""
        z = radii * self.angles.cosines
        log_null = stored(chi.log_pdf(self.k, jnp.maximum(radii, 1e-30)))
        ratios = log_likelihood_ratio(self.k, m, t, radii * radii, mirrored(z, self.symmetric, m, t, tau), tau)
        return self.angles.weights * sum(stored(jnp.exp(log_null + ratios))) / len(ratios)

    @side_by_side
    def __call__(self, row: tuple) -> Array:
        m, t, tau, low, high, radii = row
        length = jnp.clip(radii, low, high) - low
        density = self.density(m, t, tau, low + self.nodes[:, None] * length)
        return jnp.sum(self.weights[:, None] * length * density)


def acceptance_at(k: int, symmetric: bool, alpha: float, resolution: Resolution) -> Acceptance:
    return Acceptance(resolution.angles(k, symmetric, alpha), *resolution.radial_rule(), Dof(k), symmetric)


def radial_window(k: int, m: Array) -> tuple[np.ndarray, np.ndarray]:
    """Where |S| lies."""
    return strength.window(k, m, _RADIAL_REACH)


def conditional_power(acceptance: Acceptance, m: Array, t: Array, tau: np.ndarray, radii: np.ndarray) -> np.ndarray:
    low, high = radial_window(acceptance.k, m)
    power = np.ones(len(m))
    if (reached := radii.max(axis=1) > low).any():  # Elsewhere S lies wholly outside the region.
        rows = take((m, t, tau, low, high, radii), reached)
        width = max(2, 1024 // len(acceptance.angles.cosines))
        power[reached] -= devices.map_rows(Acceptance.__call__, acceptance, rows, batch=8 * width, width=width)
    return power


def distinct_rows(tau: np.ndarray, member: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct pairs, and where each row went. Cells that share a test share its boundaries."""
    pairs, inverse = np.unique(member + 1j * tau, return_inverse=True)
    return pairs.imag, pairs.real.astype(int), inverse


def power_at(
    rule: InvariantRule, alpha: float, m: np.ndarray, t: np.ndarray, cells: np.ndarray, resolution: Resolution
) -> np.ndarray:
    m, t = m[cells], t[cells]
    if (exact := rule.for_cells(cells).exact_power(alpha, m, t, resolution.level)) is not None:
        return exact
    rows = resolution.tau_rule(rule.k, t)
    acceptance = acceptance_at(rule.k, rule.symmetric, alpha, resolution)
    kinks = [knots for member in rule.member(cells) if (knots := rule.kinks(alpha, member)) is not None]
    if kinks:
        rows = resolution.kinked_tau_rule(rule.k, t, kinks)
    tau, member, inverse = distinct_rows(rows.tau, rule.member(cells[rows.cell]))
    radii = rule.radii(alpha, tau, member, acceptance.angles, radial_window(rule.k, m)[1].max())
    given_tau = conditional_power(acceptance, m[rows.cell], t[rows.cell], rows.tau, radii[inverse])
    return np.bincount(rows.cell, rows.weight * given_tau)


def refine(
    evaluate: Callable[[np.ndarray, Resolution], np.ndarray],
    k: int,
    m: Array,
    cells: np.ndarray,
    levels: int = _LEVELS,
    tolerance: float = TOLERANCE,
) -> np.ndarray:
    """Values and error estimates at the cells, each refined until it stops changing."""
    value = np.zeros(len(cells))
    error = np.full(len(cells), np.inf)

    def settle(active: np.ndarray, angle_index: int, level: int, count: int) -> np.ndarray:
        """Tries `count` resolutions from this one on, and returns the cells that are still changing."""
        for step in range(count):
            finer = evaluate(cells[active], Resolution(angle_index + step, level + step))
            if step:
                error[active] = np.abs(finer - value[active])
            value[active] = finer
            if step and not (active := active[~(error[active] <= tolerance)]).size:
                break
        return active

    firsts = first_index(k, m[cells])
    left = np.arange(len(cells))
    if np.sum(coarse := firsts < _FINE_FIRST) > FEW_CELLS:
        left = np.append(left[~coarse], settle(left[coarse], int(firsts[coarse].max()), 0, 2))
    firsts = np.maximum(firsts[left], _FINE_FIRST)
    if 0 < len(left) <= FEW_CELLS:
        firsts[:] = firsts.max()
    for first in np.unique(firsts):
        settle(left[firsts == first], int(first), _FINE_LEVEL, levels)
    return np.stack([value, error + ERROR_FLOOR])


def integrate(
    rule: InvariantRule, alpha: float, m: np.ndarray, t: np.ndarray, cells: np.ndarray, levels: int = _LEVELS
) -> np.ndarray:
    """Power and its error at the cells."""
    power, error = refine(
        lambda some, resolution: power_at(rule, alpha, m, t, some, resolution),
        rule.k,
        m,
        cells,
        levels,
        rule.coarsening * TOLERANCE,
    )
    return np.stack([np.clip(power, 0, 1), error])


@dataclasses.dataclass
class QuadratureJob(ExactJob):
    floor: np.ndarray | None = None  # A known lower bound; where it is all but one, nothing is left to compute.

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return self.rule.coarsening * 1e-6

    @property
    def chunk(self) -> int:
        return devices.inner_width(512, 4096)

    def run(self, start: int, stop: int) -> np.ndarray:
        total = np.zeros((2, 1, self.units))
        cells = np.arange(start, stop)
        if self.floor is not None:
            certain = self.floor[cells] > 1 - ERROR_FLOOR
            total[:, 0, cells[certain]] = [[1.0], [ERROR_FLOOR]]
            cells = cells[~certain]
        if cells.size:
            total[:, 0, cells] = integrate(self.rule, self.alpha, self.m, self.t, cells)
        return total
