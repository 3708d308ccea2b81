"""The density of the two roots on which a test of one coefficient among two rests.

They are the eigenvalues l1 > l2 of a 2 x 2 Wishart matrix with k degrees of freedom, whose noncentrality has the
eigenvalues kappa1 >= kappa2. The null is kappa2 = 0. The density is the central one times

    exp(-(kappa1 + kappa2) / 2) E 0F1(; k/2; K H L H' / 4),

where K and L hold the two pairs on their diagonals, and H is a uniform rotation (James 1964, equation 68). Here it is
written for the singular values s = sqrt(l), which spread by about one whatever the strength.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._numerics import dof, hypergeometric
from .._numerics.dof import AnyDof, Dof
from .._runtime import devices
from .._runtime.arrays import TINY, Array, Numeric, pytree
from .._runtime.compiler import side_by_side, stored

# Rotations are averaged until the integrand has fallen by exp(-_DEPTH). These nodes then give about seven digits.
_DEPTH = 18
_ROTATIONS = 10
_MATRIX_NODES = 12
_POINTS_PER_ROW = 128


class _Points(NamedTuple):
    kappa1: Array
    kappa2: Array
    l1: Array
    l2: Array


def _rotations(k: AnyDof, at: _Points) -> tuple[Array, Array]:
    """The trace of K H L H' / 4 at each node of the average over H, along a new first axis, and their weights.

    The trace falls with the squared sine of H's angle. Strong roots confine the integrand to small sines, so the rule
    is the midpoint rule in psi, with sine = reach sin(psi).
    """
    first, second = at.kappa1 * at.l1 / 4, at.kappa2 * at.l2 / 4
    fall = (at.kappa1 - at.kappa2) * (at.l1 - at.l2) / 4
    rate = fall * hypergeometric.slope(dof.half(k), (jnp.sqrt(first) + jnp.sqrt(second)) ** 2)
    reach2 = stored(_DEPTH / jnp.maximum(rate, _DEPTH))
    sine2 = np.sin(np.pi / 2 * (np.arange(_ROTATIONS)[:, None] + 0.5) / _ROTATIONS) ** 2
    weights = jnp.sqrt(reach2 * (1 - sine2) / (1 - reach2 * sine2)) / _ROTATIONS
    return stored((first + second - fall * reach2 * sine2, weights))


def _log_mean(log_values: Array, weights: Array) -> Array:
    """The first node has the largest value."""
    log_values = stored(log_values)
    return log_values[0] + jnp.log(jnp.sum(weights * jnp.exp(log_values - log_values[0]), axis=0))


@pytree
class _NoncentralFactor:
    k: AnyDof
    k_less_one: AnyDof

    @side_by_side
    def of_null(self, at: _Points) -> Array:
        trace, weights = _rotations(self.k, at)
        return _log_mean(hypergeometric.log_hyp0f1(dof.half(self.k), trace), weights)

    @side_by_side
    def of_alternative(self, at: _Points) -> Array:
        trace, weights = _rotations(self.k, at)
        determinant = at.kappa1 * at.kappa2 * at.l1 * at.l2 / 16
        larger = trace / 2 + jnp.sqrt(jnp.maximum(trace * trace / 4 - determinant, 0))
        pair = stored((larger, determinant / (larger + TINY)))
        return _log_mean(hypergeometric.log_hyp0f1_pair(dof.half(self.k_less_one), *pair, _MATRIX_NODES), weights)


def log_density(k: int, kappa1: Numeric, kappa2: float, s1: np.ndarray, s2: np.ndarray) -> np.ndarray:
    """At s1 > s2 > 0, which broadcast with `kappa1`."""
    l1, l2 = s1 * s1, s2 * s2
    parts = np.broadcast_arrays(kappa1, kappa2, l1, l2)
    shape = parts[0].shape
    size = parts[0].size
    if not size:
        return np.zeros(shape)
    padded = math.ceil(size / _POINTS_PER_ROW), _POINTS_PER_ROW
    rows = _Points(*(np.resize(part.astype(float), padded) for part in parts))
    noncentral = _NoncentralFactor(Dof(k), Dof(k - 1))
    if kappa2:
        factor = devices.map_rows(_NoncentralFactor.of_alternative, noncentral, rows, batch=8)
    else:
        factor = devices.map_rows(_NoncentralFactor.of_null, noncentral, rows, batch=256)
    central = (k - 2) * np.log(s1 * s2) + np.log((s1 - s2) * (s1 + s2)) - (l1 + l2) / 2 - math.lgamma(k - 1)
    return central - (kappa1 + kappa2) / 2 + factor.ravel()[:size].reshape(shape)
