"""A test's power, and its size at some null points, measured on fresh draws. Nearly all the work is here.

One pass gives them for a ladder of cut-offs on the test's log ratio, so the test can be made valid without another.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._engines.options import Options
from .._runtime import compiler, devices
from .._runtime.arrays import Array, cast
from . import proposal
from .model import Points
from .proposal import RUN, Proposal, mean_and_error

_NUMBERS_AT_ONCE = 2**20  # Of the runs' results, which wait on the host to be added up.
_RUNS_IN_A_CALL = 8
# A size that is measured in this way is kept this many of its standard errors below alpha.
SIZE_MARGIN = 2
_CLEAR = 5  # Standard errors.
_ROUNDING = 5e-4  # By which a density's integral may miss one, beside twice that.


@compiler.side_by_side
def _rates(shared: tuple[Proposal, Points, Array], flips: Array) -> tuple[Array, Array]:
    """Under the alternatives, and at each point: the chances of `Rates`' events in one run."""
    source, points, cutoffs = shared
    y, log_ratio, log_g, log_q = source.drawn(flips)
    switches, usual = source.test.usual(y)
    rejects = jnp.where(switches, usual, log_ratio > cutoffs[:, None])
    events = compiler.stored(jnp.vstack([jnp.ones_like(usual), usual, rejects]).T.astype(y.dtype) / RUN)

    def add(found: Array, first: Array, chunk: Points) -> Array:
        weights = jnp.exp(source.test.model.log_densities(chunk.thetas, y) - log_q)
        return jax.lax.dynamic_update_slice_in_dim(found, weights @ events, first, 0)

    return jnp.exp(log_g - log_q) @ events, points.folded(
        add, jnp.zeros((len(points.masses), events.shape[1]), y.dtype)
    )


class Rates(NamedTuple):
    """Each has the replicates as its first axis."""

    power: np.ndarray  # by cut-off
    size: np.ndarray  # by point and cut-off
    usual_size: np.ndarray  # by point: that of the switch's usual test, were it used everywhere.

    def excess(self, alpha: float) -> np.ndarray:
        """By point and cut-off: how far the size, with its margin, lies above alpha.

        Where the test nearly always switches, no cut-off can give it a margin. So if the usual test keeps its level
        within the error, it is enough that this one rejects no more often.
        """
        size, error = mean_and_error(self.size)
        usual, usual_error = (each[:, None] for each in mean_and_error(self.usual_size))
        more, more_error = mean_and_error(self.size - self.usual_size[..., None])
        beside_usual = np.where(usual - _CLEAR * usual_error <= alpha, more + SIZE_MARGIN * more_error - usual_error, 1)
        return np.minimum(size + SIZE_MARGIN * error - alpha, beside_usual)


def measure(
    source: Proposal,
    points: Points,
    cutoffs: np.ndarray,
    draws: int,
    options: Options,
    generator: np.random.Generator,
    report: Callable[[int], None],
) -> Rates:
    replicates, runs = proposal.layout(draws)
    shared = cast((source, points, cutoffs), options.dtype)
    sums = np.zeros((replicates, 1 + points.count, 2 + len(cutoffs)))
    at_once = _RUNS_IN_A_CALL * max(_NUMBERS_AT_ONCE // (_RUNS_IN_A_CALL * len(points.masses) * sums.shape[-1]), 2)
    for replicate, flips in proposal.flips(len(source.first_run), draws, at_once, generator):
        power, size = devices.map_rows(_rates, shared, flips, batch=_RUNS_IN_A_CALL, devices=options.devices)
        np.add.at(sums, replicate, np.hstack([power[:, None], size[:, : points.count]]) / runs)
        report(len(flips) * RUN)
    _require_densities(sums[..., 0], options.dtype)
    return Rates(sums[:, 0, 2:], sums[:, 1:, 2:], sums[:, 1:, 1])


def _require_densities(integrals: np.ndarray, dtype: np.dtype) -> None:
    if not np.isfinite(integrals).all():
        remedy = ", or use dtype='float64'" if dtype == np.float32 else ""
        raise ValueError(f"draw or log_density gives NaN or infinity on some rare draws; mend its tails{remedy}")
    integral, error = mean_and_error(integrals)
    if (is_off := abs(integral - 1) > _ROUNDING + 2 * _CLEAR * error).any():
        raise ValueError(
            f"log_density does not match draw: at some theta it integrates to {integral[is_off][0]:.3f} times what it "
            "does at others; check that both describe the same distribution, and keep every constant in theta"
        )
