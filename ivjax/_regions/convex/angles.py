"""Quadrature rules for the angle between S and T, whose null density is proportional to sin^(k-2)."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import chi, dof, quadrature
from ..._runtime.arrays import Array

# The density's peak narrows like 1 / sqrt(k). So many angles give conditional sizes to about 1e-9.
_FINE_PER_ROOT_K = 48
_FEWEST_FINE = 128
_THIN_FROM = 0.5  # Up to this level, even angles resolve any region.


class Angles(NamedTuple):
    cosines: Array
    weights: Array


def _about_slab(k: int, count: int, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """With strong instruments a test accepts where |z| is below an edge, which vanishes as alpha nears one.

    Even angles would all miss so thin a slab. These are even in the log of their distance from it, down to its width.
    """
    width = chi.isf(1, alpha) / math.sqrt(k)
    u, weights = quadrature.panels(np.array([0, np.arcsinh(np.pi / 2 / width)]), count // 2)
    latitude = width * np.sinh(u)
    weights = weights * np.cosh(u) * np.cos(latitude) ** (k - 2)
    return np.append(-np.sin(latitude[::-1]), np.sin(latitude)), np.append(weights[::-1], weights) / weights.sum() / 2


def angle_rule(k: int, count: int, symmetric: bool, alpha: float, padded: int | None = None) -> Angles:
    """`count` angles, or the positive half of them; padding with zero weights lets two rules share a program."""
    is_thin = alpha > _THIN_FROM and k > 1
    cosines, weights = _about_slab(k, count, alpha) if is_thin else quadrature.sphere_cosines(k, count)
    spare = 0 if padded is None or k == 1 else padded - count
    if symmetric:
        half = len(cosines) // 2
        return Angles(np.pad(cosines[half:], (0, spare // 2), "edge"), np.pad(2 * weights[half:], (0, spare // 2)))
    return Angles(np.pad(cosines, (0, spare), "edge"), np.pad(weights, (0, spare)))


def fine_angles(k: int, symmetric: bool, coarsening: int = 1, alpha: float = 0.05) -> Angles:
    """For p-values and critical values, or with so many times fewer angles. A size class of k shares one count."""
    needed = max(_FINE_PER_ROOT_K * math.sqrt(dof.size_class(k).largest), _FEWEST_FINE)
    return angle_rule(k, 32 * math.ceil(needed / 32) // coarsening, symmetric, alpha)
