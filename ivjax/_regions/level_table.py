"""Conditional size as a function of the critical value, tabulated once per alternative."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtr

from .._numerics.arrays import Array
from . import boundary
from .convex import LOPSIDED_LIMIT, ConvexRule

_RUNGS_BELOW, _RUNGS_ABOVE = 8, 7


class LevelTable(NamedTuple):
    """Along the last axis, rising log critical values, their sizes as normal quantiles, and the slope between."""

    thresholds: Array
    probits: Array
    slopes: Array

    def size(self, threshold: Array) -> Array:
        """By cubic Hermite interpolation; constant below the table and a normal tail above it."""
        start, width = self.thresholds[..., :-1], jnp.diff(self.thresholds)
        x = jnp.clip((threshold[..., None] - start) / width, 0, 1)
        fall, first, last = (
            jnp.diff(self.probits),
            self.slopes[..., :-1] * width,
            self.slopes[..., 1:] * width,
        )
        pieces = x * (fall + (1 - x) * ((1 - x) * (first - fall) + x * (fall - last)))
        beyond = self.slopes[..., -1] * jnp.maximum(threshold - self.thresholds[..., -1], 0)
        return ndtr(self.probits[..., 0] + pieces.sum(axis=-1) + beyond)

    @property
    def similar(self) -> Array:
        """The critical values of the similar test."""
        return self.thresholds[..., _RUNGS_ABOVE]

    @property
    def scale(self) -> Array:
        """The change in them that moves the size by one normal quantile."""
        return -1 / self.slopes[..., _RUNGS_ABOVE]


def top_level(rule: ConvexRule, alpha: float) -> float:
    return max(0.99, (1 + alpha) / 2) if rule.symmetric else LOPSIDED_LIMIT + 0.05


def probit_rungs(alpha: float, top: float) -> np.ndarray:
    """Falling probits that include alpha's and lie closest together around it."""
    centre = scipy.special.ndtri(alpha)
    above = (scipy.special.ndtri(top) - centre) * np.linspace(1, 0, _RUNGS_ABOVE + 1) ** 1.5
    return centre + np.append(above, -3.5 * np.linspace(0, 1, _RUNGS_BELOW + 1)[1:] ** 1.5)


def assemble(thresholds: np.ndarray, probits: np.ndarray, sensitivity: np.ndarray) -> LevelTable:
    slopes = -sensitivity * np.sqrt(2 * np.pi) * np.exp(probits**2 / 2)
    return LevelTable(thresholds, np.broadcast_to(probits, thresholds.shape), slopes)


def tabulate(rule: ConvexRule, alpha: float, tau: np.ndarray, member: np.ndarray) -> LevelTable:
    """`tau` has one row per entry of `member`."""
    probits = probit_rungs(alpha, top_level(rule, alpha))
    rows = np.broadcast_arrays(tau[..., None], member[:, None, None], scipy.special.ndtr(probits))
    rays = boundary.rays(rule.k, 64, rule.symmetric) if rule.k < 8 and len(member) > 8 else None
    found = rule.solve(rows[0].ravel(), rows[1].ravel(), rows[2].ravel(), rays=rays)
    return assemble(
        found.threshold.reshape(rows[0].shape), probits, found.sensitivity.sum(axis=1).reshape(rows[0].shape)
    )
