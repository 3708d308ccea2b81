"""MM1 when Sigma is a Kronecker product, which makes it a function of Q.

Given b = beta - beta0, the rows of [S T] are N(0, I + v v') for v = (m, t) = (m_slope b, t_null + t_slope b).
What is left is an integral over b ~ N(0, 1).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._model import coordinates
from ..._model.densities import mirrored
from ..._model.setting import Setting
from ..._numerics import dof, elementary, quadrature
from ..._numerics.dof import AnyDof
from ..._regions.interfaces import Statistic
from ..._runtime.arrays import Array, pytree, repeat, static
from . import gaussian_scores

_PRIOR_RANGE = 7.5  # Beyond the outer peaks. The prior's density falls by a factor of 1e12 over it.
_NODES = 32  # On each piece.
# The peaks only place the quadrature's pieces, so they need not be exact. A fixed count lets draws run in step.
_NEWTON_STEPS = 8
_PRIOR_PULL = 1e-4  # A trace of the prior keeps the start at the data's peak finite.
_FAR_START = 4  # In x. It lies well outside the determinant's peak, whose width is at most one.
_LEAST_CURVATURE = 0.25  # As a share of Gauss-Newton's. It keeps a width finite where a peak is flat.


class _Peak(NamedTuple):
    x: Array
    curvature: Array  # Of minus the log of the integrand.


@pytree
class LineRatio(Statistic):
    """The log of the weighted density over that at b = 0, less log(pi / 2) / 2, as `Sweep` has it."""

    m_slope: Array
    t_null: Array
    t_slope: Array
    k: AnyDof
    symmetric: bool = static(default=False)  # Then it is averaged over z and -z.

    @classmethod
    def of(cls, setting: Setting, scale: float, symmetric: bool) -> "LineRatio":
        """One member for each null value."""
        setting.require_omega("MM1")
        units, omega, _ = gaussian_scores.prior_frame(setting)
        limit = gaussian_scores.DISTANT * np.sqrt(omega[0, 0] / omega[1, 1])
        held = np.clip(np.atleast_1d(setting.beta0) * units[1] / units[0], -limit, limit)
        basis = math.sqrt(scale) * coordinates.invariant_basis(omega, held[:, None])
        return cls(basis[:, 0, 0], held * basis[:, 0, 1] + basis[:, 1, 1], basis[:, 0, 1], setting.k, symmetric)

    def at_scale(self, scale: Array) -> "LineRatio":
        """From the statistic at a scale of one."""
        root = jnp.sqrt(scale)
        return LineRatio(root * self.m_slope, root * self.t_null, root * self.t_slope, self.k, self.symmetric)

    @property
    def points(self) -> int:
        return 8 * _NODES * (1 + self.symmetric)

    def _log_integrand(self, b: Array, q_s: Array, z: Array, tau: Array) -> Array:
        m = self.m_slope * b
        rise = self.t_slope * b
        at_null = 1 + self.t_null**2
        t = self.t_null + rise
        growth = rise * (2 * self.t_null + rise)
        quadratic = m * (m * q_s + 2 * t * tau * z) + tau * tau * (growth - (self.t_null * m) ** 2) / at_null
        determinant = 1 + m * m + t * t
        return (quadratic / determinant - dof.value(self.k) * elementary.log(determinant / at_null) - b * b) / 2

    def _peaks(self, q_s: Array, z: Array, tau: Array) -> tuple[Array, Array]:
        """The integrand's peaks and their widths. It has up to three, so of the four found some coincide.

        They are the local minima over x of

            (east x - north)^2 / (2 + 2 x^2) + (k / 2) log(1 + x^2) + prior (x - null)^2 / 2,

        whose terms come from the data, the determinant and the prior. From each of four starts, Newton's method takes
        `_NEWTON_STEPS` steps. Each divides by the larger of the second derivative and its Gauss-Newton approximation,
        which is positive, so that it goes downhill.
        """
        steepness = self.m_slope**2 + self.t_slope**2
        # With b = middle + spread x, the determinant is proportional to 1 + x^2.
        middle = -self.t_null * self.t_slope / steepness
        m, t = self.m_slope * middle, self.t_null + self.t_slope * middle
        least = 1 + m * m + t * t
        spread = jnp.sqrt(least / steepness)

        def form(m_left: Array, t_left: Array, m_right: Array, t_right: Array) -> Array:
            cross = (m_left * t_right + t_left * m_right) * tau * z
            return (m_left * m_right * q_s + cross + t_left * t_right * tau * tau) / least

        turn = spread * self.m_slope, spread * self.t_slope
        half_difference = (form(m, t, m, t) - form(*turn, *turn)) / 2
        mixed = form(m, t, *turn)
        gap = jnp.sqrt(half_difference**2 + mixed**2)
        # The data's part of the exponent is -(east x - north)^2 / (2 + 2 x^2), and a constant.
        east = jnp.sqrt(jnp.maximum(gap + half_difference, 0))
        north = jnp.where(mixed < 0, -1, 1) * jnp.sqrt(jnp.maximum(gap - half_difference, 0))
        null = -middle / spread
        prior = spread**2

        def newton(state: _Peak) -> _Peak:
            x = state.x
            shrink = 1 / (1 + x * x)
            residual = east * x - north
            slope = east + north * x
            second = (slope**2 - residual**2 - 2 * x * residual * slope) * shrink + dof.value(self.k) * (1 - x * x)
            exact = second * shrink**2 + prior
            gauss_newton = ((slope * shrink) ** 2 + dof.value(self.k)) * shrink + prior
            gradient = (residual * slope * shrink + dof.value(self.k) * x) * shrink + prior * (x - null)
            following = x - gradient / jnp.maximum(exact, gauss_newton)
            return _Peak(following, jnp.maximum(exact, _LEAST_CURVATURE * gauss_newton))

        # Start from each factor's own peak, and from where the data's reappears on the far side of infinity.
        pull = _PRIOR_PULL * prior / (1 + null**2)
        data = (east * north + pull * null) / (east**2 + pull)
        starts = jnp.stack([0 * data, 0 * data + null, data, 0 * data + jnp.where(data > 0, -_FAR_START, _FAR_START)])
        x, curvature = repeat(_NEWTON_STEPS, newton, _Peak(starts, starts))
        return spread * (x - null), spread / jnp.sqrt(curvature)

    def _pieces(self, q_s: Array, z: Array, tau: Array) -> tuple[Array, Array, Array]:
        """The line cut into a piece on either side of each peak: their centres, scales and lengths in u."""
        peaks, widths = self._peaks(q_s, z, tau)
        centres = list(peaks)
        for i, j in ((0, 1), (2, 3), (0, 2), (1, 3), (1, 2)):  # XLA's own sort is slow.
            centres[i], centres[j] = jnp.minimum(centres[i], centres[j]), jnp.maximum(centres[i], centres[j])
        centre = jnp.stack(centres)
        width = jnp.sqrt(jnp.minimum((widths[:, None] ** 2 + (centre - peaks[:, None]) ** 2).min(axis=0), 1))
        share = jnp.sqrt(width)
        between = (centre[:-1] * share[1:] + centre[1:] * share[:-1]) / (share[:-1] + share[1:])
        ends = jnp.concatenate([centre[:1] - _PRIOR_RANGE, between, between, centre[-1:] + _PRIOR_RANGE])
        centre, scale = jnp.concatenate([centre, centre]), 2 * jnp.concatenate([width, width])
        return centre, scale, jnp.arcsinh((ends - centre) / scale)

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        if self.symmetric:
            return elementary.log_mean_exp(*self._log_integral(q_s, mirrored(z, True, q_s, tau), tau))
        return self._log_integral(q_s, z, tau)

    def _log_integral(self, q_s: Array, z: Array, tau: Array) -> Array:
        """Gauss rules in u, where b = centre + scale sinh(u), converge however narrow a peak is."""
        held, *point = jax.lax.stop_gradient((self, q_s, z, tau))  # The nodes carry no derivative.
        centre, scale, end = held._pieces(*point)
        top = held._log_integrand(centre, *point).max(axis=0)

        def add(total: jax.Array, node: Array) -> tuple[jax.Array, None]:
            growth = jnp.exp(end * node[0])
            log_term = self._log_integrand(centre + scale * (growth - 1 / growth) / 2, q_s, z, tau) - top
            return total + node[1] * (growth + 1 / growth) * jnp.exp(log_term), None

        nodes = jnp.asarray(np.transpose(quadrature.panels(np.array([0, 1]), _NODES)), centre.dtype)
        total = jax.lax.scan(add, jnp.zeros_like(centre), nodes)[0]
        return top + jnp.log(jnp.sum(total * scale * jnp.abs(end), axis=0) / (2 * math.pi))
