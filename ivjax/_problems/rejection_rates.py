"""The power of any test, from draws at each theta itself."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engines.options import Options
from .._runtime import compiler, devices
from .._runtime.arrays import Array, cast
from . import proposal
from .model import Model, RatioTest
from .pairs import text
from .proposal import REPLICATES, RUN

_ROWS_AT_ONCE = 2**14


@compiler.side_by_side
def _rate(shared: tuple[Model, Any, Array], row: tuple[Array, Array]) -> Array:
    """In one run. It is NaN if a draw is, or if a result is not a chance."""
    (model, test, first_run), (theta, flips) = shared, row
    y = model.draws(jnp.tile(theta, (RUN, 1)), first_run ^ flips[:, None])
    rejects = test(y) if isinstance(test, RatioTest) else jax.vmap(test, 1)(y)
    return jnp.where((rejects >= 0) & (rejects <= 1) & jnp.isfinite(y).all(axis=0), rejects, np.nan).mean()


def rates(
    model: Model, noise: int, test: Any, thetas: np.ndarray, options: Options, show: Callable[[float], None]
) -> tuple[np.ndarray, np.ndarray, int]:
    """With their errors, and the most draws that any took. Each theta gets more until its error is small enough."""
    assert options.draws is not None
    shared = cast((model, test, proposal.net(noise).first_run), options.dtype)
    generator = np.random.default_rng([options.seed, 1])  # Apart from the draws that chose the best test.
    power, error = np.zeros((2, len(thetas)))
    left = np.arange(len(thetas))
    draws = options.draws if options.tolerance is None else min(REPLICATES * RUN, options.draws)
    while True:
        replicates, runs = proposal.layout(draws)
        sums = np.zeros((replicates, len(left)))
        done = 0
        for replicate, flips in proposal.flips(noise, draws, max(_ROWS_AT_ONCE // len(left), 1), generator):
            rows = np.tile(thetas[left].astype(options.dtype), (len(flips), 1)), np.repeat(flips, len(left), axis=0)
            found = devices.map_rows(_rate, shared, rows, batch=16, devices=options.devices)
            np.add.at(sums, replicate, found.reshape(len(flips), -1).astype(float) / runs)
            done += len(flips)
            show(1 - len(left) / len(thetas) * (1 - done / (replicates * runs) * draws / options.draws))
        power[left], error[left] = proposal.mean_and_error(sums)
        # Replicates can agree by luck, as a net fixes the count below a threshold to within one.
        error[left] = np.maximum(error[left], 0.5 / (runs * RUN) / np.sqrt(replicates))
        if np.isnan(power).any():
            raise ValueError(
                f"at theta={text(thetas[np.isnan(power)][0])} a draw is NaN or infinite, or the test gives NaN or a "
                "number outside 0 to 1; it must give a boolean, or the chance of rejecting"
            )
        if draws == options.draws or not len(left := left[error[left] >= (options.tolerance or 0)]):
            return power, error, replicates * runs * RUN
        draws = min(4 * draws, options.draws)
