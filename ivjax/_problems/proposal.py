"""The mixture q from which every draw comes. A size or a power is then a weighted mean over the same draws:

    the chance of rejecting under f = the mean of rejects(y) f(y) / q(y).

q mixes the alternatives, the atoms and a cover of the box, so no weight is large.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._numerics import elementary, nets
from .._runtime.arrays import Array, pytree
from .._runtime.compiler import stored
from .model import Points, RatioTest

RUN = 2048  # Draws that a CPU works on at a time.
REPLICATES = 16  # At least. Each is a net with its own random shift, and their spread gives the errors.
_MOST_RUNS = 512  # In a net. More draws go to more replicates.
_SHARES = np.array([0.4, 0.3, 0.3])  # Of the alternatives, the atoms and the cover.


class Drawn(NamedTuple):
    y: Array
    log_ratio: Array  # The test's: of the alternatives' mixture g to the atoms'.
    log_g: Array
    log_q: Array


@pytree
class Proposal:
    test: RatioTest
    cover: Points
    log_shares: Array  # Of each mixture's own masses.
    thetas: Array  # Those of all three,
    thresholds: Array  # and the 32-bit numbers from which each is drawn.
    first_run: Array

    @classmethod
    def of(cls, test: RatioTest, cover: Points, noise: int) -> "Proposal":
        parts = test.alternatives, test.atoms, cover
        shares = _SHARES / [part.masses.sum() for part in parts]
        chances = np.concatenate([share * part.masses for share, part in zip(shares, parts, strict=True)])
        thresholds = np.minimum(2.0**32 * np.cumsum(chances), 2**32 - 1).astype(np.uint32)[:-1]
        thetas = np.vstack([part.thetas for part in parts])
        return cls(test, cover, np.log(shares), thetas, thresholds, net(noise + 1).first_run)

    def drawn(self, flips: Array) -> Drawn:
        """One run. The net's first coordinate picks theta, and the others are the noise."""
        model = self.test.model
        bits = self.first_run ^ flips[:, None]
        y = model.draws(self.thetas[jnp.searchsorted(self.thresholds, bits[0], side="right")], bits[1:])
        logs = [model.log_mixture(part, y) for part in (self.test.alternatives, self.test.atoms, self.cover)]
        terms = [each + self.log_shares[place] for place, each in enumerate(logs)]
        top = jnp.maximum(jnp.maximum(terms[0], terms[1]), terms[2])
        log_q = top + elementary.log(sum(jnp.exp(term - top) for term in terms))
        return Drawn(y, *stored((logs[0] - logs[1], logs[0], log_q)))


def net(dimensions: int) -> nets.Net:
    return nets.net(dimensions, RUN, _MOST_RUNS)


def layout(draws: int) -> tuple[int, int]:
    """The replicates, and the runs in each, that hold at least so many draws."""
    runs = min(1 << max((draws // (REPLICATES * RUN)).bit_length() - 1, 0), _MOST_RUNS)
    return max(-(-draws // (runs * RUN)), REPLICATES), runs


def flips(dimensions: int, draws: int, at_once: int, generator: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    """Fresh runs, so many at once: each one's replicate, and the bits that turn the net's first run into it."""
    replicates, runs = layout(draws)
    shifts = generator.integers(2**32, size=(replicates, dimensions), dtype=np.uint32)
    for start in range(0, replicates * runs, at_once):
        replicate, run = np.divmod(np.arange(start, min(start + at_once, replicates * runs)), runs)
        yield replicate, net(dimensions).flips[run] ^ shifts[replicate]


def mean_and_error(replicates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return replicates.mean(axis=0), replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates))
