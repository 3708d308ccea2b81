"""One Newton step towards the radius at which a ray from the origin leaves a convex region.

Along the ray, the boundary solves

    statistic(radius) - threshold = log(1 + tilt radius).

The statistic is convex in the radius, so a step from anywhere on its rising part lands at or beyond the root, and
later steps fall towards it. The caller repeats the step, and decides when to stop.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._runtime.arrays import Array

LARGEST_EXPONENT = 40  # exp of this is far beyond any line, and its square still fits in single precision.
_MOST_SHRINKAGE = 8  # In one step. If the origin is barely inside the region, Newton's step could pass through it.


class RadialStep(NamedTuple):
    radii: Array
    by_threshold: Array  # The derivatives of the root, which are zero on a ray that never leaves the region.
    by_tilt: Array


def radial_step(excess: Array, slope: Array, radii: Array, tilt: Array | None, cap: Array) -> RadialStep:
    """`excess` is the statistic less the threshold at `radii`, and `slope` its derivative there.

    `tilt` is each ray's own, or None for a test without one. No radius goes beyond `cap`.
    """
    rising = slope > 0
    if tilt is None:
        stepped = jnp.where(rising, radii - excess / slope, jnp.inf)
        inside = excess < 0
        by_threshold = by_tilt = 1 / slope
    else:
        # The equation can be written in logs or in levels. Both steps overshoot, so take the shorter.
        line = 1 + tilt * radii
        ratio = jnp.exp(jnp.minimum(excess, LARGEST_EXPONENT))
        log_slope = slope - tilt / line
        level_slope = ratio * slope - tilt
        in_logs = jnp.where((line > 0) & (log_slope > 0), radii - (excess - jnp.log(line)) / log_slope, jnp.inf)
        in_levels = jnp.where(level_slope > 0, radii - (ratio - line) / level_slope, jnp.inf)
        stepped = jnp.minimum(in_logs, in_levels)
        inside = ratio < line
        rising = level_slope > 0
        stepped = jnp.where(tilt < 0, jnp.minimum(stepped, -1 / tilt), stepped)  # There the line reaches zero.
        by_threshold = ratio / level_slope
        by_tilt = radii / level_slope
    # Outside the region and not rising, Newton's step points the wrong way, so halve the radius.
    stepped = jnp.where(rising | inside, jnp.maximum(stepped, radii / _MOST_SHRINKAGE), radii / 2)
    free = rising & (stepped < cap)
    return RadialStep(jnp.minimum(stepped, cap), jnp.where(free, by_threshold, 0), jnp.where(free, by_tilt, 0))
