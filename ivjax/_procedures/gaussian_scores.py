"""Statistics for any Sigma (Moreira and Moreira 2015): weighted densities and the full likelihood ratio.

For a fixed direction a, a Gaussian prior on mu, or maximising over mu, gives a log density that is a
quadratic in S once T is known. A weight is a sum of their exponentials, and LR is their maximum.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._model import coordinates
from .._model.setting import Setting
from .._numerics import extrema, quadrature
from .._numerics.arrays import Array, logsumexp, matrix_power, namespace, pytree, repeat, solve_lower, static
from .._numerics.errors import ConvergenceError
from .._regions.interfaces import OfS, Score

_MAX_NODES = 1024
_DISTANT = 100.0


class Quadratics(NamedTuple):
    """S'AS / 2 + b'S + c, one per node."""

    curvature: Array
    slope: Array
    constant: Array

    def __call__(self, s: Array) -> Array:
        """nodes x draws, in one matrix product."""
        xp = namespace(s, self.slope)
        row, column = np.triu_indices(s.shape[1])
        coefficients = self.curvature[:, row, column] * xp.asarray(np.where(row == column, 0.5, 1), s.dtype)
        features = xp.concatenate([s.T[i] * s.T[i:] for i in range(s.shape[1])] + [s.T])
        return xp.concatenate([coefficients, self.slope], axis=1) @ features + self.constant[:, None]


def _integrate_mu(loadings: Array, precision: Array | None, t: Array) -> Quadratics:
    """The log density of (S, T) = loadings mu + noise, over phi(S), for mu ~ N(0, I / precision).

    Without a precision, mu is maximised out.
    """
    xp, k = namespace(loadings, t), len(t)
    information = loadings.mT @ loadings
    if precision is not None:
        information = information + precision[:, None, None] * xp.eye(k, dtype=t.dtype)
    lower = xp.linalg.cholesky(information)
    whitened = solve_lower(lower, loadings.mT)
    on_s, from_t = whitened[..., :k], whitened[..., k:] @ t
    constant = (xp.sum(from_t * from_t, axis=1) - t @ t) / 2
    if precision is not None:
        constant += k / 2 * xp.log(precision) - xp.sum(xp.log(xp.diagonal(lower, axis1=1, axis2=2)), axis=1)
    return Quadratics(on_s.mT @ on_s, xp.sum(on_s * from_t[..., None], axis=1), constant)


@pytree
class PointMasses(Score):
    means: Array  # Of (S, T), one per row.
    log_mass: Array

    @property
    def terms(self) -> int:
        return self.log_mass.shape[-1]

    def given(self, t: Array) -> tuple[OfS, Array]:
        of_s, of_t = self.means[:, : len(t)], self.means[:, len(t) :]
        evidence = self.log_mass - ((t[:, 0] - of_t) ** 2).sum(axis=1) / 2
        base = logsumexp(evidence)
        constant = evidence - base - (of_s**2).sum(axis=1) / 2
        return lambda s: logsumexp(of_s @ s.T + constant[:, None]), base


@pytree
class GaussianMixture(Score):
    loadings: Array  # Of a standard normal mu, one per value of beta.
    log_mass: Array

    @property
    def terms(self) -> int:
        return self.log_mass.shape[-1]

    def given(self, t: Array) -> tuple[OfS, Array]:
        nodes = _integrate_mu(self.loadings, namespace(t).ones_like(self.log_mass), t[:, 0])
        base = logsumexp(nodes.constant + self.log_mass)
        nodes = nodes._replace(constant=nodes.constant + self.log_mass - base)
        return lambda s: logsumexp(nodes(s)), base


@pytree
class Sweep(Score):
    """An integral or maximum over the loadings start cos(angle) + turn sin(angle); angle 0 is the null.

    The integrand has period pi and a peak that narrows like 1 / |T|. The map
    angle = centre + arctan(width tan u) keeps it periodic and analytic while opening the peak up, so
    equally spaced u converge geometrically at any strength.
    """

    start: Array
    turn: Array
    kind: str = static()  # "MM1", "MM2" or "LR"
    nodes: int = static()

    @property
    def terms(self) -> int:
        return self.nodes

    def _at(self, angle: Array, t: Array) -> Quadratics:
        xp = namespace(angle, t)
        cosine, sine = xp.cos(angle), xp.sin(angle)
        loadings = cosine[:, None, None] * self.start + sine[:, None, None] * self.turn
        if self.kind != "MM1":
            return _integrate_mu(loadings, xp.ones_like(angle) if self.kind == "MM2" else None, t)
        # Here beta - beta0 = tan(angle) is standard normal, and the loadings are per unit of cos(angle).
        cosine2 = xp.maximum(cosine**2, 1e-6)
        nodes = _integrate_mu(loadings, cosine2, t)
        log_prior = math.log(math.pi / 2) / 2 - sine**2 / cosine2 / 2 - xp.log(cosine2)
        return nodes._replace(constant=nodes.constant + log_prior)

    def _rule(self, count: int, centre: Array, width: Array, t: Array) -> tuple[Quadratics, Array, Array]:
        """The nodes, their log weights, and u."""
        xp = namespace(centre, t)
        u = xp.asarray(np.pi * ((np.arange(count) + 0.5) / count - 0.5), t.dtype)
        log_weights = xp.log(width / (xp.cos(u) ** 2 + (width * xp.sin(u)) ** 2) / count)
        return self._at(centre + _opened(u, width), t), log_weights, u

    def _focused(self, t: Array, s: Array | None = None) -> tuple[Quadratics, Array]:
        """Nodes and log weights placed about the peak at S = 0, or at the given S."""
        xp = namespace(t)

        def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
            centre, width = state
            nodes, log_weights, u = self._rule(12, centre, width, t)
            log_mass = log_weights + (nodes.constant if s is None else nodes(s[None])[:, 0])
            mass = xp.exp(log_mass - logsumexp(log_mass))
            east, north = mass @ xp.cos(2 * u), mass @ xp.sin(2 * u)
            spread = xp.sqrt(-xp.log(xp.clip(east**2 + north**2, 1e-6, 1)) / 4)
            centre = centre + _opened(xp.arctan2(north, east) / 2, width)
            return centre, xp.minimum(width * xp.clip(4.5 * spread, 0.25, 2), 1)

        centre, width = repeat(7, narrow, (xp.zeros((), t.dtype), xp.ones((), t.dtype)))
        return self._rule(self.nodes, centre, width, t)[:2]

    def given(self, t: Array, focus: Array | None = None) -> tuple[OfS, Array]:
        xp = namespace(t)
        base = self._at(xp.zeros(1, t.dtype), t[:, 0]).constant[0]
        nodes, log_weights = self._focused(t[:, 0], focus)
        if self.kind == "LR":
            return lambda s: 2 * _periodic_peak(nodes(s)), base
        nodes = nodes._replace(constant=nodes.constant + log_weights - base)
        return lambda s: logsumexp(nodes(s)), base

    def observe(self, s: np.ndarray, t: np.ndarray) -> float:
        """The statistic at one point, accurate however far that lies from the null."""
        if self.kind != "LR":
            return float(dataclasses.replace(self, nodes=max(256, self.nodes)).given(t, s)[0](s[None])[0])
        lowest = extrema.periodic_minima(lambda angle: -self._at(angle, t[:, 0])(s[None])[:, 0], 4 * self.nodes)[1]
        return max(-2 * float(lowest[0]), 0.0)

    def resolved(self, typical_t: np.ndarray) -> "Sweep":
        """Add nodes until half of them already give the integral to 5%; all then give it to 0.2% or better."""
        s, sweep = 1.3 * quadrature.sobol_normals(64, typical_t.shape[1], 0), self
        for t in typical_t:
            while sweep._coarse_error(s, t[:, 0]) > 0.05:
                if sweep.nodes >= _MAX_NODES:
                    raise ConvergenceError(
                        f"the {self.kind} statistic is not resolved by {_MAX_NODES} nodes, because sigma is close "
                        "to singular; use AR, LM or CQLR"
                    )
                sweep = dataclasses.replace(
                    sweep, nodes=sweep.nodes * 3 // 2 if sweep.nodes % 3 else sweep.nodes * 4 // 3
                )
        return sweep

    def _coarse_error(self, s: np.ndarray, t: np.ndarray) -> float:
        nodes, log_weights = self._focused(t)
        terms = nodes(s) + log_weights[:, None]
        return float(np.abs(logsumexp(terms[::2]) - logsumexp(terms[1::2])).max() / 2)


def _opened(u: Array, width: Array) -> Array:
    """arctan(width tan u). jaxlib 0.10.2 miscompiles arctan itself for 512-bit vectors."""
    xp = namespace(u, width)
    return xp.arctan2(width * xp.sin(u), xp.cos(u))


def _periodic_peak(values: Array) -> Array:
    """The maximum over the first axis, refined by the parabola through each local maximum."""
    xp = namespace(values)
    fall, rise = values - xp.roll(values, -1, axis=0), values - xp.roll(values, 1, axis=0)
    lift = (rise - fall) ** 2 / (8 * (rise + fall) + 1e-30)
    return xp.where((rise >= 0) & (fall >= 0), values + lift, values).max(axis=0)


def prior_frame(setting: Setting) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The units of (y1, y2) in which the MM priors are stated, and Sigma's Kronecker factors in them.

    A design keeps the units it was given in. Data are rescaled, so that no result depends on theirs.
    """
    covariance = setting.covariance
    if covariance.sample_size is None:
        return np.ones(2), *coordinates.kronecker_factors(covariance.sigma)
    return covariance.units, *covariance.unitless_factors


def _frame(omega: np.ndarray, beta0: float) -> np.ndarray:
    """Rows that are orthonormal in omega's metric: the direction (beta0, 1), and the one towards larger beta."""
    return (omega @ coordinates.invariant_basis(omega, np.array([beta0]))).T[::-1]


def sweep(setting: Setting, kind: str, scale: float = 1.0) -> Sweep:
    covariance = setting.covariance
    units, omega, phi = (covariance.units, *covariance.unitless_factors) if kind == "LR" else prior_frame(setting)
    beta0 = float(setting.beta0) * units[1] / units[0]
    directions = _frame(omega, beta0)
    if kind == "MM1":
        setting.require_omega("MM1")
        # Seen from a distant beta0, MM1's prior shrinks onto the null and the test tends to a limit. Holding
        # the prior's shape from there on reaches that limit before rounding error does.
        limit = _DISTANT * np.sqrt(omega[0, 0] / omega[1, 1])
        held = float(np.clip(beta0, -limit, limit))
        directions = np.array([[held, 1.0], [1.0, 0.0]]) @ np.linalg.solve(_frame(omega, held), directions)
    start, turn = coordinates.loading(setting.transform, directions * units) @ matrix_power(scale * phi, 0.5)
    return Sweep(start, turn, kind, 64 if kind == "LR" else 32)
