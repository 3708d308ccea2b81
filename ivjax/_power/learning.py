"""Learning the weight whose WAP test has the smallest worst-case shortfall from the similar envelope.

For masses w on the design's cells, no sign-invariant similar test has more average power than w's WAP test.
Its average shortfall is therefore a lower bound on every such test's worst shortfall. That bound is concave
in w, and its gradient is the vector of shortfalls. Each round computes the shortfalls and their Jacobian
exactly, and Adam then climbs the resulting quadratic model within a trust region.
"""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engines import quadrature
from .._engines.options import checked
from .._model.densities import log_likelihood_ratio, log_tau_kernel
from .._model.design import Design
from .._numerics import checks, devices
from .._numerics.arrays import Array, logsumexp
from .._numerics.errors import ConvergenceWarning
from .._procedures.wap import WAP
from .._procedures.weighted_ratios import PointRatio
from .._procedures.weights import Weight
from .._regions.convex import ConvexRule
from .differentiable import invariant_cells
from .point_optimal import similar_job

MAX_CELLS = 4000
_ADAM_STEPS = 600


@dataclasses.dataclass(frozen=True)
class LearnedWeight:
    """What `learn_weight` returns.

    Attributes:
        regret: The largest shortfall of `test` from the similar envelope over the design.
        lower_bound: No sign-invariant similar test has a smaller one.
        converged: Whether the two came within the tolerance. Both hold either way.
    """

    weight: Weight
    test: WAP
    regret: float
    lower_bound: float
    converged: bool


class _Model(NamedTuple):
    log_mass: np.ndarray
    shortfall: np.ndarray
    jacobian: np.ndarray  # Of power, in the masses.


def _rule(k: int, m: np.ndarray, t: np.ndarray, log_mass: np.ndarray) -> ConvexRule:
    return ConvexRule(PointRatio(m[None], t[None], log_mass[None], k, True), 1, True)


def _linearise(
    k: int, m: np.ndarray, t: np.ndarray, alpha: float, envelope: np.ndarray, log_mass: np.ndarray
) -> _Model:
    resolution = quadrature.Resolution(int(quadrature.first_index(k, np.minimum(m, 8)).max()), 0)
    rows, acceptance = resolution.tau_rule(k, t), quadrature.acceptance_at(k, True, resolution)
    tau, inverse = np.unique(rows.tau, return_inverse=True)
    cap = quadrature.radial_window(k, m)[1].max()
    found = _rule(k, m, t, log_mass).solve(tau, np.zeros(len(tau), int), alpha, rays=acceptance.rays, cap=cap)
    power = quadrature.conditional_power(acceptance, m[rows.cell], t[rows.cell], rows.tau, found.radii[inverse])

    # Mass moves the boundary, where the mixture's density is constant. So the Jacobian is the covariance,
    # along the boundary, of each cell's share of that density.
    probability = np.zeros((len(tau), len(m)))
    probability[inverse, rows.cell] = rows.weight
    factors, used = [], acceptance.rays.weights > 0
    for i, (radii, mobility) in enumerate(zip(found.radii[:, used], found.sensitivity[:, used], strict=True)):
        z, evidence = radii * acceptance.rays.cosines[used], log_tau_kernel(k, t, tau[i])
        sides = [log_likelihood_ratio(k, m[:, None], t[:, None], radii**2, side * z, tau[i]) for side in (1, -1)]
        log_shares = np.logaddexp(*sides) - np.log(2) + (evidence - logsumexp(evidence + log_mass))[:, None]
        shares = np.exp(log_shares - found.threshold[i])
        height = np.exp(log_mass) @ probability[i] * np.exp(found.threshold[i])
        factors.append((shares - (shares @ mobility / mobility.sum())[:, None]) * np.sqrt(height * mobility))
    factor = np.hstack(factors)
    return _Model(log_mass, envelope - np.bincount(rows.cell, rows.weight * power), factor @ factor.T)


def _climb(shared: tuple[Array, Array], model: _Model) -> Array:
    import optax

    radius, barrier = shared
    start = jnp.exp(model.log_mass)
    adam = optax.adam(optax.cosine_decay_schedule(1.0, _ADAM_STEPS, 0.002), eps=1e-14)

    def ascend(_: int, state: tuple) -> tuple:
        change, moments = state
        mass = jax.nn.softmax(model.log_mass + change)
        # The barrier keeps every mass positive, and costs at most its own size in regret.
        gradient = model.shortfall - model.jacobian @ (mass - start) + barrier / (len(mass) * mass)
        update, moments = adam.update(mass * (mass @ gradient - gradient), moments)
        return jnp.clip(change + 0.04 * radius * update, -radius, radius), moments

    change = jax.lax.fori_loop(0, _ADAM_STEPS, ascend, (0 * start, adam.init(start)))[0]
    return jax.nn.log_softmax(model.log_mass + change)


def learn_weight(design: Design, *, alpha: float = 0.05, tolerance: float = 2e-4, steps: int = 60) -> LearnedWeight:
    """The symmetric weight on a design's cells whose WAP test is nearest the similar envelope at its worst.

    It stops when `regret` is within `tolerance` of `lower_bound`, or after `steps` rounds. The test is
    tuned to the cells it is given, so space r2 by no more than a factor of sqrt(2).

    >>> learned = learn_weight(Design.polar(5, [4.0, 8.0], [0.5, 1.0, 1.5]))
    >>> learned.converged, learned.regret - learned.lower_bound < 2e-4
    (True, True)
    """
    cells, options = invariant_cells(design, "learn_weight"), checked(alpha, "quadrature")
    tolerance, steps = (
        checks.between("tolerance", tolerance, 1e-6, 1),
        checks.whole_number("steps", steps, 0, 10_000),
    )
    k, points = cells.setting.k, np.abs(np.stack([cells.m, cells.t], axis=1))
    m, t = np.unique(points[points[:, 0] > 1e-3].round(12), axis=0).T  # Nearer the null, all power is alpha.
    if not 0 < len(m) <= MAX_CELLS:
        raise ValueError(
            f"the design has {len(m):,} distinct cells off the null; learn_weight needs 1 to {MAX_CELLS:,}"
        )

    def value(model: _Model) -> float:
        return np.exp(model.log_mass) @ model.shortfall + barrier * model.log_mass.mean()

    devices.warn_without_float64(options.devices)
    with devices.using(options.devices):
        envelope, envelope_error = similar_job(k, m, t, True, options).result()[:, 0]
        model = _linearise(k, m, t, options.alpha, envelope, np.full(len(m), -np.log(len(m))))
        radius, barrier = 1.5, tolerance / 4
        for _ in range(steps):
            if model.shortfall.max() - np.exp(model.log_mass) @ model.shortfall < 0.9 * tolerance:
                break
            proposal = devices.map_rows(
                _climb,
                (radius, barrier),
                _Model(*(part[None] for part in model)),
                batch=1,
                devices=devices.host(),
            )[0]
            trial = _linearise(k, m, t, options.alpha, envelope, proposal)
            model, radius = (
                (trial, min(1.5 * radius, 1.5)) if value(trial) > value(model) - 1e-7 else (model, radius / 3)
            )
        power, error = quadrature.integrate(_rule(k, m, t, model.log_mass), options.alpha, m, t, np.arange(len(m)))

    mass, shortfall, error = np.exp(model.log_mass), envelope - power, error + envelope_error
    regret, lower_bound = float(np.max(shortfall + error)), max(float(mass @ (shortfall - error)), 0.0)
    converged = regret - lower_bound <= tolerance
    if not converged:
        message = f"learn_weight did not converge: regret {regret:.5f}, lower bound {lower_bound:.5f}; raise steps"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    weight = Weight.points(m * m + t * t, np.arctan2(m, t), mass)
    return LearnedWeight(weight, WAP(weight, name="Learned"), regret, lower_bound, converged)
