"""Quadrature rules for averaging over the direction of S, a uniform unit vector.

Directions lie on rings about an axis, at the nodes of a Gauss rule in the angle to it. That suits a region with that
axis of symmetry. Each ring holds an orthonormal frame and its mirror image, which is exact for the first three moments
of any departure from symmetry. A random turn about the axis for each T makes what remains average out.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.special

from ..._numerics import quadrature
from ..._runtime.arrays import TINY_LENGTH, Array, namespace

# From this k, so little of the sphere lies near the axis that rings there would be wasted. The two caps that are left
# out hold this share of alpha, or of 5% if that is less: a tenth of the rule's own error.
_CAPS_LEFT_OUT_FROM_K = 10
_CAP_SHARE = 1e-4


class Directions(NamedTuple):
    """Half of a rule: each unit vector also stands for its opposite, so the weights sum to one half."""

    units: Array  # directions x k
    weights: Array

    @property
    def k(self) -> int:
        return self.units.shape[1]

    def turned(self, axis: Array, frame: Array) -> "Directions":
        """With the first coordinate along `axis`, and the others turned about it by one of `random_frames`."""
        # Up to k = 2 the angles are equally spaced, so any axis does, and the frame's own is the random turn.
        return self._replace(units=self.units @ (frame if self.k <= 2 else reflected(frame, axis)))


def reflected(rows: Array, axis: Array) -> Array:
    """The rows under the Householder reflection that takes the first coordinate to `axis`, up to its sign.

    Leading axes, if there are any, broadcast.
    """
    xp = namespace(rows, axis)
    is_first = np.arange(axis.shape[-1]) == 0
    axis = xp.where(is_first & (xp.abs(axis) < TINY_LENGTH), TINY_LENGTH, axis)[..., None, :]  # Zero has no direction.
    length = xp.sqrt(xp.sum(axis * axis, axis=-1, keepdims=True))
    normal = xp.where(is_first, axis + xp.where(axis < 0, -length, length), axis)
    half_square = length * (length + xp.abs(axis[..., :1]))  # Of the normal.
    return rows - xp.sum(rows * normal, axis=-1, keepdims=True) / half_square * normal


def random_frames(noise: np.ndarray) -> Array:
    """Orthogonal matrices from k x k standard normal ones, on the host. For k > 2 they keep the first coordinate."""
    identity = np.eye(noise.shape[-1])
    if len(identity) <= 2:
        return reflected(identity, noise[..., 0, :])
    # With a positive diagonal this is Gram-Schmidt on the rows, which makes the turn uniform.
    q, r = np.linalg.qr(noise[..., 1:, 1:].mT)
    frames = np.broadcast_to(identity, noise.shape).copy()
    frames[..., 1:, 1:] = q.mT * np.sign(np.diagonal(r, axis1=-2, axis2=-1))[..., None]
    return frames


def _rings(k: int, count: int, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The cosines of the rings' angles to the axis, all positive, and weights in proportion to their probability."""
    if k < _CAPS_LEFT_OUT_FROM_K:
        cosines, weights = quadrature.sphere_cosines(k, 2 * count)
        return cosines[count:], weights[count:]
    # The angle's squared sine is Beta((k - 1) / 2, 1 / 2). Its density fades smoothly, which suits the midpoint rule.
    cap_angle = np.arcsin(np.sqrt(scipy.special.betaincinv((k - 1) / 2, 0.5, _CAP_SHARE * min(alpha, 0.05))))
    angles = cap_angle + (np.pi / 2 - cap_angle) * (np.arange(count) + 0.5) / count
    return np.cos(angles), np.sin(angles) ** (k - 2)


def ring_count(k: int, alpha: float) -> int:
    """Enough for the size of a slab such as LM's region, the hardest shape, to a few parts in a thousand at worst.

    A slab's radius changes fastest near the equator. With few instruments the rings are spread over the whole sphere,
    so more are needed. So they are for a small alpha, which lies near the axis, and a large one, whose slab is thin.
    """
    usual = 32 if k == 2 else 20 if k == 3 else 12 if k <= 20 else 16
    return usual * (1 if 0.005 <= alpha <= 0.1 else 2 if alpha <= 0.5 else 4)


@functools.lru_cache(maxsize=64)
def rule(k: int, rings: int, alpha: float, seed: int | tuple[int, ...], padded_rings: int = 0) -> Directions:
    """2 (k - 1) directions on each ring. Rings of no weight, up to `padded_rings`, let rules share a program."""
    if k == 1:
        return Directions(np.ones((1, 1)), np.full(1, 0.5))
    padding = (0, max(padded_rings - rings, 0))
    per_ring = 2 * (k - 1)
    cosines, weights = _rings(k, rings, alpha)
    cosines, weights = np.pad(cosines, padding, "edge"), np.pad(weights, padding)
    frames = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(cosines), k - 1, k - 1)))[0]
    across = np.sqrt(1 - cosines**2)[:, None, None] * np.concatenate([frames, -frames], axis=1)
    units = np.column_stack([np.repeat(cosines, per_ring), across.reshape(-1, k - 1)])
    return Directions(units, np.repeat(weights / weights.sum(), per_ring) / (2 * per_ring))
