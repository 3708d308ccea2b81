"""Conditional sizes that are linear in tau between equally spaced knots, and their null rejection rates."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._numerics import chebyshev, dof, quadrature
from .._numerics.dof import AnyDof
from .._runtime.arrays import Array, Numeric, namespace
from .._runtime.compiler import stored
from .densities import log_density_tau

_ORDER = 4  # Gauss nodes between two knots.
_MARGIN = 6.5  # tau lies this far to one side of its mean with probability below 1e-9.
_STEP = 0.1  # The most between the values of r from which a supremum is bounded.
_SUBDIVISIONS = 256
_QUINTIC_ERROR = (0.5 * 1.5 * 2.5) ** 2 / (2 * math.sqrt(720))  # Times step^6: see `highest_rate`.


class Profile(NamedTuple):
    """It is zero outside the knots."""

    k: AnyDof
    knots: Array
    levels: Array

    def __call__(self, tau: np.ndarray) -> np.ndarray:
        return np.interp(tau, self.knots, self.levels, left=0, right=0)

    def size(self, r: Array) -> Any:
        """The null rejection rate at each finite r."""
        return (knot_masses(self.k, r, self.knots) * self.levels).sum(axis=1)

    def supremum(self, widest: float) -> Array:
        """A bound on the null rejection rate that holds at every r >= 0. The knots span `widest` at most.

        Beyond the range of r, tau all but never falls between the knots.
        """
        k = dof.value(self.k)
        largest = dof.size_class(self.k).largest
        count = math.ceil(math.sqrt((math.sqrt(largest) + widest + 2 * _MARGIN) ** 2 - largest + 1) / _STEP)
        start = jnp.sqrt(jnp.maximum(jnp.maximum(self.knots[0] - _MARGIN, 0) ** 2 - k, 0))
        step = (jnp.sqrt((self.knots[-1] + _MARGIN) ** 2 - k + 1) - start) / count
        rates = stored(self.size(start + step * np.arange(-2, count + 3)))
        return highest_rate(rates, step, self.levels.max())


def highest_rate(rates: Array, step: Numeric, height: Numeric) -> Any:
    """A bound on a test's null rejection rate between the third and the third last of equally spaced values of r.

    r is the mean of one normal variable, so the rate is a Gaussian smoothing of a test that lies between zero and
    `height`. Its nth derivative in r is at most E|He_n| / 2 times that: 0.49 for the second, and less than sqrt(6!) / 2
    for the sixth. The sixth bounds the error of a quintic through six values, and the second what can hide between the
    points at which that is read.
    """
    xp = namespace(rates)
    count = len(rates) - 5
    quintic = chebyshev.lagrange(np.arange(-2.0, 4), np.linspace(0, 1, _SUBDIVISIONS + 1))
    highest = xp.max(quintic @ xp.stack([rates[first : first + count] for first in range(6)]))
    return highest + (_QUINTIC_ERROR * step**6 + 0.49 / 8 * (step / _SUBDIVISIONS) ** 2 + 1e-9) * height


def step_for(allowance: float) -> float:
    """The step at which `highest_rate` allows this much for its quintic. Below 1e-9, its other terms matter more."""
    return (max(allowance, 1e-9) / _QUINTIC_ERROR) ** (1 / 6)


def _log_densities(k: AnyDof, t: Array, knots: Array) -> Array:
    """Of tau, by Gauss node, t and panel."""
    nodes = quadrature.panels(np.array([0, 1]), _ORDER)[0]
    return log_density_tau(k, t[:, None], knots[:-1] + (knots[1] - knots[0]) * nodes[:, None, None])


def _hat_masses(densities: Array, knots: Array) -> tuple[Array, Array]:
    """What each panel gives to the knot on its left, and to that on its right."""
    nodes, weights = quadrature.panels(np.array([0, 1]), _ORDER)
    left, right = (
        (knots[1] - knots[0]) * sum(weight * part for weight, part in zip(weights * share, densities, strict=True))
        for share in (1 - nodes, nodes)
    )
    return left, right


def knot_masses(k: AnyDof, t: Array, knots: Array) -> Array:
    """E[hat_i(tau)] at each t, where hat_i is one at knot i and falls linearly to zero at its neighbours."""
    xp = namespace(t, knots)
    left, right = _hat_masses(stored(xp.exp(_log_densities(k, t, knots))), knots)
    return stored(xp.pad(left, ((0, 0), (0, 1))) + xp.pad(right, ((0, 0), (1, 0))))


def log_knot_masses(k: AnyDof, t: Array, knots: Array) -> Array:
    """Their logarithms, where they may underflow."""
    log_densities = stored(_log_densities(k, t, knots))
    largest = log_densities.max(axis=0)
    edge = jnp.full((len(t), 1), -jnp.inf)
    left, right = (largest + jnp.log(part) for part in _hat_masses(jnp.exp(log_densities - largest), knots))
    return jnp.logaddexp(jnp.hstack([left, edge]), jnp.hstack([edge, right]))
