"""The population moments of a user's process, by simulation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._engines.running import progress
from ..._model.coordinates import Covariance
from ..._model.draws import block_key
from ..._numerics.small_matrices import orthonormalise
from ..._runtime import compiler, devices
from ..._runtime.arrays import Array, matrix_power
from .processes import UsersProcess

# Data sets. They leave sqrt(2 / count) of lambda, which moves a power by at most 0.4 times that: 0.0016 with the most.
# Large ones get fewer, as they will in the power calculation too, so that this many numbers are drawn in all.
_MOST = 2**17
_FEWEST = 2**14
_NUMBERS = 2**28
_BLOCK = 64  # Data sets in a row of the program.
_CHUNKS = 32  # Between chances to show progress.
_SEED = 2**32 - 1  # These data sets are keyed in another way than a run's, so no seed shares them.
_KRONECKER_MARGIN = 1.5  # Over the gap that simulation error alone leaves, 2 sqrt(2 k / count).
_COLLINEAR = 1e-10


class Population(NamedTuple):
    """With Z net of the controls in each data set."""

    root_zz: np.ndarray  # The symmetric root of E Z'Z.
    sigma: np.ndarray  # The covariance of its inverse times Z' [errors], with the columns stacked.
    omega: np.ndarray  # The errors' own covariance.


@compiler.side_by_side
def _moments(process: UsersProcess, block: Array) -> tuple[Array, Array]:
    def add(total: Array, key: Array) -> tuple[Array, Array]:
        drawn = process(key)
        count = process.controls + 1
        net = orthonormalise(jnp.vstack([jnp.ones_like(drawn[:1]), drawn]), count, _COLLINEAR)[0][count:]
        products = net @ net.T
        return total + products, products[-2:, :-2].ravel()

    keys = jax.random.split(jax.random.fold_in(block_key(np.uint32(_SEED), block), _SEED), _BLOCK)
    return jax.lax.scan(add, jnp.zeros((process.k + 2,) * 2), keys)


def simulated(process: UsersProcess) -> Population:
    """A Sigma that cannot be told from a Kronecker product is taken for one, so that the invariant envelopes apply."""
    k = process.k
    count = int(np.clip(2 ** round(np.log2(_NUMBERS / (process.n * (process.controls + k + 2)))), _FEWEST, _MOST))
    squares = np.zeros((k + 2, k + 2))
    products = np.zeros((2 * k, 2 * k))
    total = np.zeros(2 * k)
    chunks = np.split(np.arange(count // _BLOCK, dtype=np.uint32), _CHUNKS)
    for blocks in progress.each_of(chunks, ["the sample's population"] * _CHUNKS):
        grams, sums = devices.map_rows(_moments, process, blocks, batch=2, devices=devices.host())
        sums = sums.reshape(-1, 2 * k)
        squares += grams.sum(axis=0) / count
        products += sums.T @ sums / count
        total += sums.sum(axis=0) / count
    if not np.isfinite(products).all():
        raise ValueError("draw gives NaN or infinity for some keys; it must give finite numbers")
    gram = squares[:k, :k]
    omega = squares[k:, k:] / process.n
    covariance = products - np.outer(total, total)
    for name, matrix in (
        ("instruments are constant or collinear", gram),
        ("two errors are collinear or zero", covariance),
    ):
        scale = np.sqrt(np.diag(matrix)) + 1e-100
        if np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < _COLLINEAR:
            raise ValueError(
                f"draw's {name}, once a constant and the controls are partialled out; they must vary apart"
            )
    inverse = np.kron(np.eye(2), matrix_power(gram, -0.5))
    found = Covariance(inverse @ covariance @ inverse)
    is_kronecker = found.kronecker_gap < _KRONECKER_MARGIN * 2 * np.sqrt(2 * k / count)
    sigma = np.kron(found.omega, found.unitless_factors[1]) if is_kronecker else found.sigma
    return Population(matrix_power(gram, 0.5), sigma, omega)
