"""The best nonsimilar test against a weight, from a least favourable mixture over the null strength r.

With masses w_j on atoms r_j, the Neyman-Pearson test rejects when the conditional likelihood ratio exceeds

    kappa(tau) = sum_j w_j f_j(tau) / g(tau),

where f_j and g are the densities of tau at atom j and under the weight. Its power plus
sum_j w_j (alpha - size(r_j)) is convex in w, and bounds the power of every valid test. Adam finds the
neighbourhood of the minimum and an interior-point method finishes. The test returned keeps the resulting
conditional sizes, scaled down until its size is provably at most alpha at every r.
"""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model import strength
from .._model.strength import Profile
from .._numerics import devices, roots
from .._numerics.arrays import Array, logsumexp, take
from .._numerics.errors import ConvergenceWarning
from . import level_table
from .boundary import Boundary
from .convex import LOPSIDED_LIMIT, ConvexRule
from .interfaces import as_points
from .level_table import LevelTable

STEPS = 150  # The most that Adam, and then the interior-point method, may take.
LEVEL_FLOOR = 1e-12
_NEAR_OFFSETS = np.array([0, *(sign * 0.04 * 0.3**j for j in range(4) for sign in (-1, 1))])
_MAX_SPAN = 64.0


class Mixture(NamedTuple):
    atoms: np.ndarray
    log_masses: np.ndarray  # log w: they include the critical value, so they do not sum to one.
    profile: Profile  # The conditional size of a valid test.
    violation: float  # How far the size exceeded alpha before the profile was scaled down.
    converged: bool


class _Problem(NamedTuple):
    table: LevelTable
    null_masses: Array  # atoms x knots
    log_alternative: Array  # Per knot, in units that make the masses sum to about one.
    start: Array


def _minimise(shared: tuple[Array, Array, Array], problem: _Problem) -> tuple[Array, Array, Array]:
    import optax

    alpha, adam_steps, newton_steps = shared
    table, null_masses, log_alternative, start = problem
    count = len(start)

    def levels(mixed: Array) -> Array:
        return table.size(jnp.log(mixed) - log_alternative)

    def slack(masses: Array) -> Array:
        return alpha - null_masses @ levels(masses @ null_masses)

    # Steps in the log masses must be small beside the statistic's own spread, which is tiny near the null.
    adam = optax.adam(0.1 * jnp.minimum(jnp.median(table.scale), 1))

    def descend(_: int, state: tuple) -> tuple:
        update, moments = adam.update(slack(jnp.exp(state[0])), state[1])
        return state[0] + update, moments

    masses = jnp.exp(jax.lax.fori_loop(0, adam_steps, descend, (start, adam.init(start)))[0])

    def newton(state: tuple) -> tuple:
        """A primal-dual step towards masses * slack = barrier, with an exact line search."""
        masses, estimate, barrier, _, step_count = state
        mixed = masses @ null_masses
        level, slope = jax.jvp(levels, (mixed,), (jnp.ones_like(mixed),))
        gradient = alpha - null_masses @ level - barrier / masses
        hessian = (null_masses * jnp.maximum(-slope, 0)) @ null_masses.T + jnp.diag(estimate / masses)
        step = -jax.scipy.linalg.solve(hessian * (1 + 1e-13 * jnp.eye(count)), gradient, assume_a="pos")
        pushed = step @ null_masses

        def uphill(length: Array) -> Array:
            return step @ (alpha - barrier / (masses + length * step)) - pushed @ levels(mixed + length * pushed)

        limit = jnp.minimum(1, 0.99 / jnp.max(jnp.maximum(-step / masses, 1e-9)))
        length = jnp.where(uphill(limit) <= 0, limit, roots.bisect(uphill, 0 * limit, limit, 14)[0])
        moved = masses + length * step
        estimate = jnp.clip((barrier - estimate * step) / masses, 0.01 * barrier / moved, 100 * barrier / moved)
        centred = jnp.max(jnp.abs(gradient) * masses) < 0.9 * barrier
        final = barrier < 2e-9 * alpha
        settled = centred & final
        return (
            jnp.where(settled, masses, moved),
            estimate,
            jnp.where(centred & ~final, barrier / 10, barrier),
            settled,
            step_count + 1,
        )

    barrier = 1e-4 * alpha
    state = (masses, barrier / masses, barrier, False, 0)
    masses, _, _, settled, _ = jax.lax.while_loop(lambda s: ~s[3] & (s[4] < newton_steps), newton, state)
    usable = jnp.isfinite(masses).all()
    masses = jnp.where(usable, masses, jnp.exp(start))
    return masses, levels(masses @ null_masses), settled & usable


def _layout(k: int, t: np.ndarray, log_mass: np.ndarray, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """Knots over the alternative's range of tau, and atoms over the r that reach it."""
    low, high = strength.window(k, t)
    knots = np.linspace(low.min(), high.max(), 64 * blocks)
    nearest = np.sqrt(max(max(knots[0] - 1, 0) ** 2 - k, 0))
    spread = np.linspace(nearest, np.sqrt((knots[-1] + 1) ** 2 - k + 1), 128 * blocks - len(_NEAR_OFFSETS))
    return knots, np.sort(np.append(spread, np.abs(t[log_mass.argmax()] + _NEAR_OFFSETS)))


def least_favourable_mixtures(rule: ConvexRule, alpha: float, members: np.ndarray, steps: int = STEPS) -> list[Mixture]:
    """For each listed member of a rule whose statistic is a `PointRatio`."""
    k, statistic = rule.k, take(as_points(rule.statistic), members)
    strengths = np.abs(statistic.t)
    span = np.ptp(strengths, axis=1).max()
    if span > _MAX_SPAN:
        raise ValueError(f"the weight's r cos(theta) spans {span:.3g}; a nonsimilar test allows {_MAX_SPAN:g}")
    layouts = [_layout(k, t, w, math.ceil(1 + span / 13)) for t, w in zip(strengths, statistic.log_mass, strict=True)]
    tables = level_table.tabulate(rule, alpha, np.maximum([knots for knots, _ in layouts], 1e-3), members)

    problems, log_units = [], []
    for i, (knots, atoms) in enumerate(layouts):
        table, t, log_mass = take(tables, i), strengths[i], statistic.log_mass[i]
        log_alternative = logsumexp(log_mass[:, None] + strength.log_knot_masses(k, t, knots))
        log_units.append(logsumexp(log_alternative + table.similar))
        # Start from the weight's own strengths, each with the critical value that it would meet.
        start = np.full(len(atoms), 1e-6)
        local = np.interp(np.sqrt(t * t + k - 0.5), knots, table.similar) + log_mass
        np.add.at(start, np.abs(atoms - t[:, None]).argmin(axis=1), np.exp(local - logsumexp(local)))
        null_masses = np.exp(strength.log_knot_masses(k, atoms, knots))
        problems.append(_Problem(table, null_masses, log_alternative - log_units[-1], np.log(start)))

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    masses, levels, converged = devices.map_rows(_minimise, (alpha, min(steps, 40), steps), stacked, batch=1)
    mixtures = []
    for i, (knots, atoms) in enumerate(layouts):
        size = Profile(k, knots, levels[i]).supremum()
        valid = Profile(k, knots, levels[i] * min(1, (alpha - LEVEL_FLOOR) / max(size, LEVEL_FLOOR)))
        mixtures.append(
            Mixture(atoms, np.log(masses[i]) + log_units[i], valid, max(size - alpha, 0), bool(converged[i]))
        )
    return mixtures


def by_member(functions: Any, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
    """`functions[member](tau)`, row by row."""
    values = np.empty(len(tau))
    for index in np.unique(member):
        values[member == index] = functions[index](tau[member == index])
    return values


@dataclasses.dataclass(frozen=True, eq=False)
class NonsimilarRule(ConvexRule):
    """The conditional test whose size follows a profile. Profiles are found on first use, unless supplied."""

    profiles: dict[float, Any] = dataclasses.field(default_factory=dict)  # By alpha, then by member.

    def _profiles(self, alpha: float) -> Any:
        if alpha not in self.profiles:
            mixtures = least_favourable_mixtures(self, alpha, np.arange(self.members))
            if not all(mixture.converged for mixture in mixtures):
                message = "the least favourable search did not converge; the test is valid but may not be the best"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            self.profiles[alpha] = [mixture.profile for mixture in mixtures]
        return self.profiles[alpha]

    def has_quadrature(self, alpha: float) -> bool:
        if not super().has_quadrature(alpha):
            raise ValueError(f"alpha={alpha:g}; a one-sided nonsimilar test needs alpha <= {LOPSIDED_LIMIT}")
        return True

    def kinks(self, alpha: float, member: int) -> np.ndarray:
        return self._profiles(alpha)[member].knots

    def region(self, alpha: float, tau: np.ndarray, member: np.ndarray, **options: Any) -> Boundary:
        return self.solve(
            tau, member, np.maximum(by_member(self._profiles(alpha), tau, member), LEVEL_FLOOR), **options
        )

    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        raise ValueError(
            "a nonsimilar WAP test has no p-value, since its regions at different levels are not nested; "
            "use critical_value, or constraint='similar', whose power is all but the same"
        )

    def margin(self, alpha: float, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return self.cutoffs(alpha, tau, member).upper - self.value(q_s, z, tau, member)
