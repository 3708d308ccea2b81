"""Symmetric weights on an invariant design's cells, by quadrature, and the one nearest the similar envelope."""

import functools

import numpy as np

from ..._engines import quadrature
from ..._engines.options import Options
from ..._model.cells import Cells
from ..._model.densities import log_likelihood_ratio, log_tau_kernel
from ..._procedures.weighting.weighted_ratios import PointRatio
from ..._procedures.weighting.weights import Weight
from ..._regions.convex.rules import ConvexRule
from ..._runtime.arrays import logsumexp
from ..point_optimal import similar_job
from .family import NEAREST_TO_NULL, Family, Lineariser, Model

MAX_CELLS = 4000
QUADRATURE_NOISE = 1e-7  # Of the coarse rule that the search uses.


def _rule(k: int, m: np.ndarray, t: np.ndarray, log_mass: np.ndarray) -> ConvexRule:
    return ConvexRule(PointRatio.of_weight(m, t, log_mass, k, True), 1, True)


def _linearise(k: int, m: np.ndarray, t: np.ndarray, alpha: float, target: np.ndarray, log_mass: np.ndarray) -> Model:
    resolution = quadrature.Resolution(int(quadrature.first_index(k, np.minimum(m, 8)).max()), 0)
    rows = resolution.tau_rule(k, t)
    acceptance = quadrature.acceptance_at(k, True, alpha, resolution)
    tau, inverse = np.unique(rows.tau, return_inverse=True)
    cap = quadrature.radial_window(k, m)[1].max()
    found = _rule(k, m, t, log_mass).solve(tau, np.zeros(len(tau), int), alpha, angles=acceptance.angles, cap=cap)
    power = quadrature.conditional_power(acceptance, m[rows.cell], t[rows.cell], rows.tau, found.radii[inverse])

    # Mass moves the boundary, where the mixture's density is constant. So the Jacobian is the covariance,
    # along the boundary, of each cell's share of that density.
    probability = np.zeros((len(tau), len(m)))
    probability[inverse, rows.cell] = rows.weight
    factors = []
    used = acceptance.angles.weights > 0
    for i, (radii, sensitivity) in enumerate(zip(found.radii[:, used], found.sensitivity[:, used], strict=True)):
        z = radii * acceptance.angles.cosines[used]
        evidence = log_tau_kernel(k, t, tau[i])
        sides = [log_likelihood_ratio(k, m[:, None], t[:, None], radii**2, side * z, tau[i]) for side in (1, -1)]
        log_shares = np.logaddexp(sides[0], sides[1]) - np.log(2) + (evidence - logsumexp(evidence + log_mass))[:, None]
        shares = np.exp(log_shares - found.threshold[i])
        height = np.exp(log_mass) @ probability[i] * np.exp(found.threshold[i])
        factors.append((shares - (shares @ sensitivity / sensitivity.sum())[:, None]) * np.sqrt(height * sensitivity))
    factor = np.hstack(factors)
    return Model(log_mass, target - np.bincount(rows.cell, rows.weight * power), factor @ factor.T)


class InvariantFamily(Family):
    constraint = "similar"
    simulated = False
    search_share = 1
    tests = "sign-invariant similar"
    caveat = "Tuned to this design's strengths."

    def __init__(self, cells: Cells, options: Options, subject: str) -> None:
        self.k = cells.setting.k
        self.options = options
        off_null = np.abs(cells.m) > NEAREST_TO_NULL
        means = np.abs(np.stack([cells.m, cells.t], axis=1))[off_null].round(12)
        distinct, inverse = np.unique(means, axis=0, return_inverse=True)
        if not 0 < len(distinct) <= MAX_CELLS:
            raise ValueError(
                f"the design has {len(distinct):,} distinct cells off the null; {subject} needs 1 to {MAX_CELLS:,}"
            )
        self.m, self.t = distinct.T
        self.point = np.full(len(cells), -1)
        self.point[off_null] = inverse.ravel()

    def weight(self, mass: np.ndarray) -> Weight:
        return Weight.points(self.m**2 + self.t**2, np.arctan2(self.m, self.t), mass)

    def lineariser(self, stage: int) -> Lineariser:
        return functools.partial(_linearise, self.k, self.m, self.t, self.options.alpha)

    def envelope(self) -> np.ndarray:
        return similar_job(self.k, self.m, self.t, True, self.options).result()[:, 0]

    def fresh_power(self, mass: np.ndarray, tolerance: float, stage: int) -> np.ndarray:
        rule = _rule(self.k, self.m, self.t, np.log(mass))
        return quadrature.integrate(rule, self.options.alpha, self.m, self.t, np.arange(len(self)))

    def noise(self, tolerance: float) -> float:
        return QUADRATURE_NOISE
