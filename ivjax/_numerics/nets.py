"""Sobol nets as 32-bit integers, and their digital shifts as normal draws.

A net shifted by uniform random bits has uniform points, so each shift gives an independent, unbiased estimate.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from .._runtime.arrays import TINY, Array, namespace
from . import chebyshev, chi, elementary

# The normal quantile at u is (2 u - 1) over a smooth function of the depth sqrt(-log(4 u (1 - u))), as in Giles (2011).
_MAX_DEPTH = 4.7  # That of the outermost 32-bit point is 4.64.
_FITTED_NODES = 96  # Well above the number of terms that the series keeps.
# The series ends where its terms fall below the spacing of 32-bit points or, in float32, below rounding error.
_SMALLEST_TERM_FLOAT64 = 3e-10
_SMALLEST_TERM_FLOAT32 = 3e-8


class Net(NamedTuple):
    """A long net as runs of equal length. Each run is the first one with some bits flipped."""

    first_run: Array  # dimensions x points
    flips: Array  # runs x dimensions

    def run(self, index: Array, shift: Array) -> Array:
        """One run of the net under a digital shift, as dimensions x points."""
        return self.first_run ^ (self.flips[index] ^ shift)[:, None]


@functools.lru_cache(maxsize=16)
def net(dimensions: int, run_length: int, runs: int) -> Net:
    """Both counts are powers of two, and so is the number of runs in any part that is used as a net."""
    sobol = scipy.stats.qmc.Sobol(dimensions, bits=32, rng=0)
    first_run = sobol.random(run_length)
    starts = []
    for _ in range(runs - 1):
        starts.append(sobol.random(1)[0])
        sobol.fast_forward(run_length - 1)
    first_run, starts = ((np.array(part) * 2.0**32).astype(np.uint32) for part in (first_run, [first_run[0], *starts]))
    return Net(first_run.T.copy(), starts ^ starts[0])


def shifts(key: Array, dimensions: int) -> Array:
    """A random digital shift."""
    return jax.random.bits(key, (dimensions,), jnp.uint32)


@functools.cache
def _quantile_series(double: bool) -> tuple[float, ...]:
    """The Chebyshev series, in the depth, of (2 u - 1) over the quantile at u."""
    depth = _MAX_DEPTH * (1 + chebyshev.nodes(_FITTED_NODES)) / 2
    centred = np.sqrt(-np.expm1(-(depth**2)))  # 2 u - 1
    tail = np.exp(-(depth**2)) / (1 + centred) / 2  # 1 - u
    # The first keeps its digits near the median, and the second in the tail. They agree wherever the switch is made.
    from_centre = np.sqrt(2) * scipy.special.erfinv(np.minimum(centred, 0.9))
    quantile = np.where(centred < 0.9, from_centre, -scipy.special.ndtri(tail))
    return chebyshev.fit(centred / quantile, _SMALLEST_TERM_FLOAT64 if double else _SMALLEST_TERM_FLOAT32)


def normals(bits: Array, dtype: np.dtype) -> Array:
    """The normal quantiles at the points, by arithmetic that vectorises."""
    xp = namespace(bits)
    signed = bits.view(np.int32)
    twice_tail = (xp.where(signed < 0, ~signed, signed).astype(dtype) + 0.5) * 2.0**-31
    centred = 1 - twice_tail
    depth = xp.sqrt(xp.abs(elementary.log(twice_tail * (1 + centred))))
    ratio = chebyshev.evaluate(_quantile_series(dtype == np.float64), depth * (2 / _MAX_DEPTH) - 1)
    return xp.where(signed < 0, centred, -centred) / ratio


def polar(normal: Array) -> Array:
    """k standard normals from k + 1, along the first axis, such that the second alone sets the length of the rest.

    Power depends most on one coordinate and on that length, so they get a net's two best dimensions.
    """
    if len(normal) <= 3:
        return normal[:-1]
    xp = namespace(normal)
    rest = normal[2:]
    # The same quantile, from SciPy on the host and from a series in a program.
    length = chi.isf(len(rest), scipy.special.ndtr(-normal[1])) if xp is np else chi.from_normal(len(rest), normal[1])
    return xp.concatenate([normal[:1], rest * (length / xp.sqrt(xp.sum(rest * rest, axis=0) + TINY))])
