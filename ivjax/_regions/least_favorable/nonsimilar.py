"""The best nonsimilar test against a weight, from a least favourable mixture over the null strength r.

With masses w_j on atoms r_j, the Neyman-Pearson test rejects when the conditional likelihood ratio exceeds

    kappa(tau) = sum_j w_j f_j(tau) / g(tau),

where f_j and g are the densities of tau at atom j and under the weight. Its power plus
sum_j w_j (alpha - size(r_j)) is convex in w, and bounds the power of every valid test. The test returned
keeps the conditional sizes at the minimum, scaled down until its size is provably at most alpha at every r.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._model import profiles, strength
from ..._model.profiles import Profile
from ..._numerics import chebyshev, dof, interior_point
from ..._numerics.dof import AnyDof, Dof
from ..._numerics.errors import ConvergenceWarning
from ..._runtime import devices
from ..._runtime.arrays import Array, Numeric, logsumexp, pytree, static, take
from ..._runtime.compiler import cache_sized, stored
from ..._runtime.warning import warn
from ..convex.angles import Angles
from ..convex.boundary import Boundary
from ..convex.rules import LOPSIDED_LIMIT, ConvexRule
from ..interfaces import as_points
from . import level_table, mixture_search
from .level_table import LevelTable

STEPS = 150  # The most that Adam, and then the interior-point method, may take.
LEVEL_FLOOR = 1e-12  # The least conditional size whose boundary can be solved. The test leaves room for it.
# Extra atoms about the heaviest point's t. With strong instruments, the best atoms lie within 1e-3 of it.
NEAR_OFFSETS = np.array([0, *(sign * 0.04 * 0.3**j for j in range(4) for sign in (-1, 1))])
_MAX_SPAN = 64.0  # Of the weight's t. The search's cost grows as the cube of it.
# So many knots, and twice as many atoms, for each such stretch of tau. One stretch covers one alternative, and the
# bounds are then within about 2e-6 of each other.
_BLOCK_KNOTS = 64
_BLOCK_SPAN = 13.0
# In tau and of the angles. Errors cost the bounds only in the second order.
_TABLE_NODES = 16
_TABLE_COARSENING = 4
_SMALLEST_TAU = 1e-3  # Stands in for a knot at zero.
_ADAM_STEPS = 40  # Enough to bring the interior-point method within its reach; more would only cost time.
_START_SHARE = 0.01  # Of a trace, on every atom, so that together they are still hardly felt.

Profiles = Sequence[Profile] | Mapping[int, Profile]  # By member.


class Mixture(NamedTuple):
    atoms: np.ndarray
    log_masses: np.ndarray  # log w: they include the critical value, so they do not sum to one.
    profile: Profile  # The conditional size of a valid test.
    violation: float  # How far the size exceeded alpha before the profile was scaled down.
    converged: bool


class _Cell(NamedTuple):
    table: LevelTable  # At the knots or, if it has fewer rows, at Chebyshev nodes in arcsinh(tau).
    knots: Array
    atoms: Array
    t: Array  # Of the weight's points.
    log_mass: Array


@pytree
class _Search:
    alpha: Numeric
    steps: Numeric
    k: AnyDof
    lengths_at_once: int = static()


@cache_sized
def _minimise(search: _Search, cell: _Cell) -> tuple[Array, Array, Array, Array]:
    """Log masses, the conditional sizes of their test, a bound on its size, and whether the search finished."""
    k = search.k
    table, knots, atoms, t, log_mass = cell
    if len(table.thresholds) < len(knots):
        warped = jnp.arcsinh(knots)
        table = stored(table.resampled(2 * (warped - warped[0]) / (warped[-1] - warped[0]) - 1))
    log_alternative = logsumexp(log_mass[:, None] + profiles.log_knot_masses(k, t, knots))
    log_unit = logsumexp(log_alternative + table.similar)
    null_masses = profiles.knot_masses(k, atoms, knots)
    problem = mixture_search.Problem(search.alpha, table, null_masses, stored(log_alternative - log_unit))

    # Start from the weight's own strengths, each with the critical value that it would meet.
    local = jnp.interp(jnp.sqrt(t * t + dof.value(k) - 0.5), knots, table.similar) + log_mass
    nearest = jnp.abs(atoms - t[:, None]).argmin(axis=1)
    start = jnp.full_like(atoms, problem.trace * _START_SHARE).at[nearest].add(jax.nn.softmax(local))
    masses = mixture_search.adam(problem, jnp.log(start), jnp.minimum(search.steps, _ADAM_STEPS))
    masses, settled = interior_point.solve(problem, masses, problem.barriers, search.steps, search.lengths_at_once)
    usable = jnp.isfinite(masses).all()
    masses = jnp.where(usable, masses, start)
    levels = problem.levels(masses @ null_masses)
    size = Profile(k, knots, levels).supremum(_BLOCK_SPAN * len(knots) / _BLOCK_KNOTS)
    return jnp.log(masses) + log_unit, levels, size, settled & usable


def _layout(k: int, t: np.ndarray, log_mass: Array, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """For each member, knots over the alternative's range of tau, and atoms over the r that reach it."""
    low, high = strength.window(k, t)
    knots = np.linspace(low.min(axis=1), high.max(axis=1), _BLOCK_KNOTS * blocks, axis=1)
    nearest = np.sqrt(np.maximum(np.maximum(knots[:, 0] - 1, 0) ** 2 - k, 0))
    farthest = np.sqrt((knots[:, -1] + 1) ** 2 - k + 1)
    spread = np.linspace(nearest, farthest, 2 * _BLOCK_KNOTS * blocks - len(NEAR_OFFSETS), axis=1)
    heaviest = np.take_along_axis(t, np.argmax(log_mass, axis=1)[:, None], axis=1)
    return knots, np.sort(np.hstack([spread, np.abs(heaviest + NEAR_OFFSETS)]))


def _tables(rule: ConvexRule, alpha: float, knots: np.ndarray, members: np.ndarray) -> LevelTable:
    """Against one point they are smooth in tau, and a few nodes do. Otherwise each knot has its own."""
    top = level_table.top_level(rule, alpha)
    if rule.statistic.points > 1:
        return level_table.tabulate(rule, alpha, np.maximum(knots, _SMALLEST_TAU), members, 1, top)
    low, high = np.arcsinh(knots[:, :1]), np.arcsinh(knots[:, -1:])
    tau = np.sinh(low + (high - low) * (1 + chebyshev.nodes(_TABLE_NODES)) / 2)
    return level_table.tabulate(rule, alpha, tau, members, _TABLE_COARSENING, top)


def least_favourable_mixtures(rule: ConvexRule, alpha: float, members: np.ndarray, steps: int = STEPS) -> list[Mixture]:
    """For each listed member of a rule whose statistic is a `PointRatio`."""
    k = rule.k
    statistic = take(as_points(rule.statistic), members)
    t = np.abs(statistic.t)
    span = np.ptp(t, axis=1).max()
    if span > _MAX_SPAN:
        raise ValueError(f"the weight's r cos(theta) spans {span:.3g}; a nonsimilar test allows {_MAX_SPAN:g}")
    knots, atoms = _layout(k, t, statistic.log_mass, math.ceil(1 + span / _BLOCK_SPAN))
    cells = _Cell(_tables(rule, alpha, knots, members), knots, atoms, t, statistic.log_mass)
    search = _Search(alpha, steps, Dof(k), min(devices.inner_width(1, knots.shape[1]), len(interior_point.LENGTHS)))
    width = 4 if len(members) > 1 else 1
    log_masses, levels, size, converged = devices.map_rows(_minimise, search, cells, batch=width, width=width)
    levels = levels * np.minimum(1, (alpha - LEVEL_FLOOR) / np.maximum(size, LEVEL_FLOOR))[:, None]
    violations = np.maximum(size - alpha, 0).tolist()
    return [
        Mixture(atoms[i], log_masses[i], Profile(k, knots[i], levels[i]), violations[i], bool(converged[i]))
        for i in range(len(members))
    ]


def levels_at(by_member: Profiles, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
    """The conditional size that each row's member has at its tau."""
    levels = np.empty(len(tau))
    order = np.argsort(member, kind="stable")
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(member[order]))):
        levels[rows] = by_member[member[rows[0]]](tau[rows])
    return np.maximum(levels, LEVEL_FLOOR)


@dataclasses.dataclass(frozen=True, eq=False)
class NonsimilarRule(ConvexRule):
    """The conditional test whose size follows a profile. Profiles are found on first use, unless supplied."""

    profiles: dict[float, Profiles] = dataclasses.field(default_factory=dict)  # By alpha, then by member.

    def _profiles(self, alpha: float) -> Profiles:
        if alpha not in self.profiles:
            mixtures = least_favourable_mixtures(self, alpha, np.arange(self.members))
            if not all(mixture.converged for mixture in mixtures):
                message = "the least favourable search did not converge; the test is valid but may not be the best"
                warn(message, ConvergenceWarning)
            self.profiles[alpha] = [mixture.profile for mixture in mixtures]
        return self.profiles[alpha]

    def holds_origin(self, alpha: float) -> bool:
        if not super().holds_origin(alpha):
            raise ValueError(f"alpha={alpha:g}; a one-sided nonsimilar test needs alpha <= {LOPSIDED_LIMIT}")
        return True

    def kinks(self, alpha: float, member: int) -> Array:
        return self._profiles(alpha)[member].knots

    def region(
        self, alpha: float, tau: np.ndarray, member: np.ndarray, angles: Angles | None = None, cap: float | None = None
    ) -> Boundary:
        return self.solve(tau, member, levels_at(self._profiles(alpha), tau, member), angles=angles, cap=cap)

    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        raise ValueError(
            "a nonsimilar WAP test has no p-value, since its regions at different levels are not nested; "
            "use critical_value, or constraint='similar', whose power is all but the same"
        )

    def margin(self, alpha: float, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return self.cutoffs(alpha, tau, member).upper - self.value(q_s, z, tau, member)
