"""Weights on an invariant design's cells, by quadrature: symmetric ones, or any, which may then move with the null."""

import copy
from collections.abc import Iterator

import numpy as np
import scipy

from ..._engines import quadrature
from ..._engines.options import Options
from ..._model.cells import Cells
from ..._model.circle import Circle
from ..._model.densities import log_likelihood_ratio, log_tau_kernel, mirrored
from ..._procedures.weighting.priors import Truths
from ..._procedures.weighting.weighted_ratios import PointRatio
from ..._procedures.weighting.weights import Weight
from ..._regions.convex.rules import LOPSIDED_LIMIT, ConvexRule
from ..._runtime.arrays import logsumexp
from ..point_optimal import similar_job
from .family import NEAREST_TO_NULL, Family, Lineariser, Model

MAX_CELLS = 4000
QUADRATURE_NOISE = 1e-7  # Of the coarse rule that the search uses.


def _rule(k: int, m: np.ndarray, t: np.ndarray, log_mass: np.ndarray, symmetric: bool) -> ConvexRule:
    return ConvexRule(PointRatio.of_weight(m, t, log_mass, k, symmetric), 1, symmetric)


def _linearise(
    k: int, m: np.ndarray, t: np.ndarray, log_mass: np.ndarray, symmetric: bool, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """Power, and its Jacobian in masses that sum to one."""
    resolution = quadrature.Resolution(int(quadrature.first_index(k, np.minimum(np.abs(m), 8)).max()), 0)
    rows = resolution.tau_rule(k, t)
    acceptance = quadrature.acceptance_at(k, symmetric, alpha, resolution)
    tau, inverse = np.unique(rows.tau, return_inverse=True)
    cap = quadrature.radial_window(k, m)[1].max()
    found = _rule(k, m, t, log_mass, symmetric).solve(
        tau, np.zeros(len(tau), int), alpha, angles=acceptance.angles, cap=cap
    )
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
        sides = log_likelihood_ratio(k, m[:, None], t[:, None], radii**2, mirrored(z, symmetric, m[:, None]), tau[i])
        log_shares = logsumexp(sides) - np.log(len(sides)) + (evidence - logsumexp(evidence + log_mass))[:, None]
        shares = np.exp(log_shares - found.threshold[i])
        height = np.exp(log_mass) @ probability[i] * np.exp(found.threshold[i])
        factors.append((shares - (shares @ sensitivity / sensitivity.sum())[:, None]) * np.sqrt(height * sensitivity))
    factor = np.hstack(factors)
    return np.bincount(rows.cell, rows.weight * power), factor @ factor.T


class InvariantFamily(Family):
    """A test that treats both sides alike gains nothing by knowing the null. Any other has a weight for each."""

    constraint = "similar"
    simulated = False
    search_share = 1
    caveat = "Tuned to this design's strengths."

    def __init__(self, cells: Cells, options: Options, subject: str, symmetric: bool) -> None:
        if not symmetric and options.alpha > LOPSIDED_LIMIT:
            raise ValueError(f"alpha={options.alpha:g}; constraint='similar' needs alpha <= {LOPSIDED_LIMIT} here")
        self.k = cells.setting.k
        self.options = options
        self.symmetric = symmetric
        self.tests = "sign-invariant similar" if symmetric else "invariant similar"
        self._moves = cells.nulls_move and not symmetric
        nulls = np.zeros(len(cells))
        if self._moves:
            assert cells.setting.omega is not None
            nulls = Circle.of(cells.setting.omega).angle(np.asarray(cells.setting.beta0))
            self.caveat = (
                "Tuned to this design's strengths and nulls. At any other null it has the nearest one's masses."
            )
        m = np.abs(cells.m) if symmetric else np.where(cells.t < 0, -cells.m, cells.m)
        off_null = np.abs(m) > NEAREST_TO_NULL
        points = np.column_stack([nulls, m, np.abs(cells.t)])[off_null].round(12)
        distinct, inverse = np.unique(points, axis=0, return_inverse=True)
        if not 0 < len(distinct) <= MAX_CELLS:
            raise ValueError(
                f"the design has {len(distinct):,} distinct cells off the null; {subject} needs 1 to {MAX_CELLS:,}"
            )
        self._nulls, self.m, self.t = distinct.T
        self.point = np.full(len(cells), -1)
        self.point[off_null] = inverse.ravel()

    def _by_null(self) -> list[np.ndarray]:
        """The points of each, which lie together."""
        return np.split(np.arange(len(self)), 1 + np.flatnonzero(np.diff(self._nulls)))

    def separate_problems(self) -> Iterator[Family]:
        for points in self._by_null():
            part = copy.copy(self)
            part._nulls, part.m, part.t = self._nulls[points], self.m[points], self.t[points]
            part.point = np.arange(len(points))
            yield part

    def weight(self, mass: np.ndarray) -> Weight:
        r2, theta = self.m**2 + self.t**2, np.arctan2(self.m, self.t)
        if not self._moves:
            return Weight.points(r2, theta, mass, self.symmetric)
        nulls, place = np.unique(self._nulls, return_inverse=True)
        edges = np.concatenate([[-np.pi / 2], (nulls[1:] + nulls[:-1]) / 2, [np.pi / 2]])
        # Within one null only the shares matter. The angle of a truth is defined up to a half turn.
        shares = mass / np.bincount(place, mass)[place] / len(nulls)
        angle = (self._nulls + theta + np.pi / 2) % np.pi - np.pi / 2
        return Weight(Truths(shares, False, r2, angle, edges[place], edges[place + 1]))

    def lineariser(self, stage: int) -> Lineariser:
        def linearise(target: np.ndarray, log_mass: np.ndarray) -> Model:
            powers, jacobians = [], []
            for own in self._by_null():
                total = logsumexp(log_mass[own])
                problem = self.k, self.m[own], self.t[own], log_mass[own] - total, self.symmetric
                power, jacobian = _linearise(*problem, self.options.alpha)
                powers.append(power)
                jacobians.append(jacobian / np.exp(total))
            return Model(log_mass, target - np.concatenate(powers), scipy.linalg.block_diag(*jacobians))

        return linearise

    def envelope(self) -> np.ndarray:
        return similar_job(self.k, np.abs(self.m), self.t, self.symmetric, self.options).result()[:, 0]

    def fresh_power(self, mass: np.ndarray, tolerance: float, stage: int) -> np.ndarray:
        found = []
        for own in self._by_null():
            m, t = self.m[own], self.t[own]
            rule = _rule(self.k, m, t, np.log(mass[own]), self.symmetric)
            found.append(quadrature.integrate(rule, self.options.alpha, m, t, np.arange(len(own))))
        return np.hstack(found)

    def noise(self, tolerance: float) -> float:
        return QUADRATURE_NOISE
