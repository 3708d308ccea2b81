"""The two bounds that a mixture gives, by quadrature and without the table on which it was found."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._engines import quadrature
from ..._engines.quadrature import Acceptance, Resolution
from ..._model import strength
from ..._model.densities import log_tau_kernel
from ..._regions.convex import boundary
from ..._regions.convex.rules import ConvexRule
from ..._regions.interfaces import PointStatistic, as_points
from ..._regions.least_favorable import level_table, nonsimilar
from ..._regions.least_favorable.nonsimilar import Mixture
from ..._runtime import devices
from ..._runtime.arrays import Array, Numeric, take
from ..._runtime.compiler import side_by_side, stored

_LEVELS = 2  # The bounds are widened by their quadrature error, so it need not be driven to the usual size.
_NODES_PER_ROW = 64


class _Node(NamedTuple):
    """The best test against one alternative at one tau: of a level or, if `fixed`, of a threshold."""

    statistic: PointStatistic
    tau: Array
    level: Array
    threshold: Array
    low: Array  # Where |S| lies.
    high: Array


@side_by_side
def _conditional_test(shared: tuple[Acceptance, Array], node: _Node) -> tuple[Array, Array, Array, Array]:
    """Its power, size and threshold, and whether they converged."""
    acceptance, fixed = shared
    statistic, tau, level, threshold, low, high = node
    found = boundary.similar(acceptance.angles, boundary.traced_request(statistic, tau, level, threshold, fixed, high))
    power = 1 - acceptance((statistic.m[0], statistic.t[0], tau, low, high, stored(found.radii)))
    return power, found.size, found.threshold, found.converged


@side_by_side
def _log_critical_ratio(_: None, row: tuple[PointStatistic, Array, Array, Array]) -> Array:
    """log kappa(tau): the mixture's density of tau over the alternative's."""
    statistic, atoms, log_masses, tau = row
    log_kernels = stored(log_tau_kernel(statistic.k, jnp.append(atoms, statistic.t), tau[:, None]))
    return jax.nn.logsumexp(log_masses + log_kernels[:, :-1], axis=1) - log_kernels[:, -1]


@dataclasses.dataclass(frozen=True, eq=False)
class _Bounds:
    rule: ConvexRule  # With one member for each mixture.
    alpha: float
    mixtures: list[Mixture]

    @property
    def points(self) -> PointStatistic:
        return as_points(self.rule.statistic)

    def _tests(
        self,
        resolution: Resolution,
        member: np.ndarray,
        tau: np.ndarray,
        level: Numeric,
        threshold: Array | None = None,
    ) -> list[np.ndarray]:
        """Power, size and threshold, row by row."""
        acceptance = quadrature.acceptance_at(self.rule.k, self.rule.symmetric, self.alpha, resolution)
        statistic = take(self.points, member)
        width = self.rule.width(acceptance.angles) // 2
        m, t = statistic.m[:, 0], statistic.t[:, 0]
        low, high = quadrature.radial_window(self.rule.k, m)
        if self.rule.members <= quadrature.FEW_CELLS:  # The engine's two programs are compiled already.
            test = self.rule.solve(tau, member, level, threshold, acceptance.angles, high)
            return [quadrature.conditional_power(acceptance, m, t, tau, test.radii), test.size, test.threshold]
        thresholds = np.zeros_like(tau) if threshold is None else threshold
        nodes = _Node(statistic, tau, np.broadcast_to(level, tau.shape), thresholds, low, high)
        batch = width * (32 if resolution.level < 2 else 4)  # The finer levels serve the few cells that are left.
        shared = acceptance, np.bool_(threshold is not None)
        *found, converged = devices.map_rows(_conditional_test, shared, nodes, batch=batch, width=width)
        self.rule.require(converged, tau)
        return found

    def _thresholds(self, cells: np.ndarray, rows: strength.TauRule) -> np.ndarray:
        place = np.arange(len(rows.cell)) - np.searchsorted(rows.cell, rows.cell)
        tau = np.ones((len(cells), place.max() // _NODES_PER_ROW + 1, _NODES_PER_ROW))
        tau.reshape(len(cells), -1)[rows.cell, place] = rows.tau
        member = np.repeat(cells, tau.shape[1])
        atoms = np.array([self.mixtures[i].atoms for i in member])
        log_masses = np.array([self.mixtures[i].log_masses for i in member])
        table = take(self.points, member), atoms, log_masses, tau.reshape(len(member), -1)
        return devices.map_rows(_log_critical_ratio, None, table, batch=32).reshape(len(cells), -1)[rows.cell, place]

    def dual(self, cells: np.ndarray, resolution: Resolution) -> np.ndarray:
        """E max(L - kappa, 0) + alpha sum(w), which no valid test's power exceeds, whatever the masses w."""
        rows = resolution.tau_rule(self.rule.k, self.points.t[cells, 0])
        where = resolution, cells[rows.cell], rows.tau
        wanted = used = self._thresholds(cells, rows)
        if not self.rule.symmetric:
            # Below this the region may lose the origin. The value rises by at most as much as kappa falls.
            used = np.maximum(wanted, self._tests(*where, level_table.top_level(self.rule, self.alpha))[2])
        power, size, _ = self._tests(*where, self.alpha, used)
        value = power - np.exp(used) * size + (np.exp(used) - np.exp(wanted))
        total_mass = np.exp([self.mixtures[cell].log_masses for cell in cells]).sum(axis=1)
        return np.bincount(rows.cell, rows.weight * value) + self.alpha * total_mass

    def primal(self, cells: np.ndarray, resolution: Resolution) -> np.ndarray:
        """The power of the valid test."""
        profiles = [self.mixtures[cell].profile for cell in cells]
        rows = resolution.kinked_tau_rule(self.rule.k, self.points.t[cells, 0], [p.knots for p in profiles])
        levels = nonsimilar.levels_at(profiles, rows.tau, rows.cell)
        return np.bincount(rows.cell, rows.weight * self._tests(resolution, cells[rows.cell], rows.tau, levels)[0])


def evaluate(rule: ConvexRule, alpha: float, mixtures: list[Mixture]) -> np.ndarray:
    """The valid test's power and its error, and the dual bound and its error, for each member of the rule."""
    bounds = _Bounds(rule, alpha, mixtures)
    cells = np.arange(rule.members)
    m = bounds.points.m[:, 0]
    return np.vstack([quadrature.refine(bound, rule.k, m, cells, _LEVELS) for bound in (bounds.primal, bounds.dual)])
