"""Conditional null distributions of statistics with regions of any shape.

The statistic is surveyed on a polar grid of S. Interpolating between grid points gives a cheap, rough
tail probability. Locating each crossing on the statistic itself gives an exact one. Critical values
solve the rough equation and are corrected by the exact one.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import chi, devices, roots
from .._numerics.arrays import Array, take
from . import boundary
from .base import Cutoffs, InvariantRule
from .boundary import Rays

_CROSSINGS = 4  # Located exactly on each ray; any more are interpolated.


def reach(k: int, q_s: Array = 0.0) -> Array:
    """A radius beyond which the null has no mass that matters, even to the p-value of this Q_S."""
    return np.sqrt(np.minimum(q_s, 1600.0) + (math.sqrt(k) + 6.5) ** 2)


class Survey(NamedTuple):
    statistic: Any
    tau: Array
    rays: Rays
    radii: Array
    values: Array  # angles x radii
    tails: Array  # The null probability beyond each radius, and the mean of |S| over it.
    sign: Array  # -1 negates the statistic and z, which turns upper tails into lower ones.

    def flipped(self, sign: Array = -1) -> "Survey":
        return self._replace(values=sign * self.values, sign=sign * self.sign)


def _radial_tails(k: int, radii: Array) -> Array:
    return jnp.stack([chi.sf(k, radii), chi.mean(k) * chi.sf(k + 1, radii)])


def take_survey(rays: Rays, statistic: Any, tau: Array, outer: Array) -> Survey:
    k = statistic.k
    radii = jnp.linspace(max(math.sqrt(k) - 6, 1e-6), outer, 8192 if k == 1 else 96)
    z = rays.cosines[:, None] * radii
    values = jnp.clip(statistic(jnp.broadcast_to(radii**2, z.shape), z, tau), -1e150, 1e150)
    tails = _radial_tails(k, radii.at[0].set(0)).at[:, -1].set(0)
    return Survey(statistic, tau, rays, radii, values, tails, jnp.ones_like(tau))


def _share_above(start: Array, end: Array, threshold: Array) -> Array:
    return jnp.clip((jnp.maximum(start, end) - threshold) / (jnp.abs(end - start) + 1e-140), 0, 1)


def _over_angles(survey: Survey, by_ray: Array) -> Array:
    cosines, weights = survey.rays
    return jnp.sum(by_ray * jnp.stack([weights, survey.sign * weights * cosines]), axis=1)


def rough_tail(survey: Survey, threshold: Array) -> Array:
    """P(statistic > threshold) and E[z; statistic > threshold]."""
    share = _share_above(survey.values[:, :-1], survey.values[:, 1:], threshold)
    masses = -jnp.diff(survey.tails)
    return _over_angles(survey, jnp.stack([jnp.sum(share * mass, axis=1) for mass in masses]))


def exact_tail(survey: Survey, threshold: Array) -> Array:
    values, last = survey.values, len(survey.radii) - 1
    crosses = (values[:, 1:] > threshold) != (values[:, :-1] > threshold)
    cells, found = jnp.arange(last), [jnp.full(len(values), -1)]
    for _ in range(_CROSSINGS):
        found.append(jnp.min(jnp.where(crosses & (cells > found[-1][:, None]), cells, last), axis=1))
    real = jnp.stack(found[1:], axis=1) < last
    cell = jnp.minimum(jnp.stack(found[1:], axis=1), last - 1)
    start, end = jnp.take_along_axis(values, cell, axis=1), jnp.take_along_axis(values, cell + 1, axis=1)
    rising = end > threshold

    def past(radii: Array) -> Array:
        value = survey.statistic(radii * radii, radii * survey.rays.cosines[:, None], survey.tau)
        return jnp.where((survey.sign * value > threshold) == rising, 1, -1)

    low, high = roots.bisect(past, survey.radii[cell], survey.radii[cell + 1], 26)
    at_root, inner, outer = (
        _radial_tails(survey.statistic.k, (low + high) / 2),
        survey.tails[:, cell],
        survey.tails[:, cell + 1],
    )
    correction = jnp.where(rising, at_root - outer, inner - at_root) - _share_above(start, end, threshold) * (
        inner - outer
    )
    return rough_tail(survey, threshold) + _over_angles(survey, jnp.sum(jnp.where(real, correction, 0), axis=2))


def rough_root(survey: Survey, part: int, target: Array, low: Array | None = None, steps: int = 44) -> Array:
    """The threshold above which the rough probability (part 0) or moment (part 1) is `target`."""
    ends = jnp.arcsinh(survey.values.min() if low is None else low), jnp.arcsinh(survey.values.max())
    return jnp.sinh(roots.bisect(lambda x: target - rough_tail(survey, jnp.sinh(x))[part], *ends, steps)[1])


def exact_root(survey: Survey, part: int, target: Array, low: Array | None = None) -> tuple[Array, Array]:
    """The threshold at which the exact tail meets `target`, and that tail."""

    def correct(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        threshold = rough_root(survey, part, state[0], low)
        tail = exact_tail(survey, threshold)
        return state[0] + target - tail[part], threshold, tail

    return jax.lax.fori_loop(0, 5, correct, (target, target, jnp.zeros(2)))[1:]


def density(survey: Survey, threshold: Array) -> Array:
    return -jax.jvp(lambda c: rough_tail(survey, c)[0], (threshold,), (jnp.ones_like(threshold),))[1]


def _critical_value(shared: tuple[Rays, Array], row: tuple) -> tuple[Array, Array, Array]:
    survey = take_survey(shared[0], *row)
    threshold, tail = exact_root(survey, 0, shared[1])
    return threshold, density(survey, threshold), jnp.where(jnp.isnan(survey.values).any(), jnp.nan, tail[0])


def _p_value(rays: Rays, row: tuple) -> Array:
    statistic, tau, outer, observed = row
    survey = take_survey(rays, statistic, tau, outer)
    # Ties count against rejection, which matters where the statistic has an atom.
    tail = exact_tail(survey, observed - 1e-13 * jnp.abs(observed) - 1e-130)[0]
    return jnp.where(jnp.isnan(survey.values).any() | jnp.isnan(observed), jnp.nan, tail)


@dataclasses.dataclass(frozen=True, eq=False)
class SurveyRule(InvariantRule):
    """Rejects for large values of any statistic, with conditional size alpha."""

    table_limit = 257

    @property
    def rays(self) -> Rays:
        return boundary.rays(self.k, 256 if self.k <= 40 else 640, symmetric=False)

    def run(self, kernel: Any, shared: Any, tau: np.ndarray, member: np.ndarray, q_s: Any, *more: np.ndarray) -> Any:
        rows = (take(self.statistic, member), tau, reach(self.k, q_s + 0 * tau), *more)
        return devices.map_rows(kernel, shared, rows, batch=2)

    def check_size(self, alpha: float, tau: np.ndarray, size: np.ndarray) -> None:
        _reject_nan(size, tau)
        if (off := np.abs(size - alpha) > 0.05 * min(alpha, 1 - alpha)).any():
            raise ValueError(
                f"no critical value gives size alpha={alpha:g} at Q_T={tau[off][0] ** 2:.6g} (the nearest gives "
                f"{size[off][0]:.3g}), because the statistic has ties there; use one that varies continuously with S"
            )

    def cutoffs(self, alpha: float, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        threshold, sensitivity, size = self.run(_critical_value, (self.rays, alpha), tau, member, 0.0)
        self.check_size(alpha, tau, size)
        return Cutoffs(threshold, np.zeros_like(tau), sensitivity)

    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        p = self.run(_p_value, self.rays, tau, member, q_s, np.clip(self.value(q_s, z, tau, member), -1e150, 1e150))
        _reject_nan(p, tau)
        return np.clip(p, 0, 1)


def _reject_nan(values: np.ndarray, tau: np.ndarray) -> None:
    if (bad := np.isnan(values)).any():
        raise ValueError(
            f"the statistic gives NaN at Q_T={tau[bad][0] ** 2:.6g}; it must be defined for every "
            "q_s >= 0, q_t >= 0 and q_st^2 <= q_s q_t"
        )
