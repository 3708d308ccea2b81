"""The statistics of the wild bootstrap's tests, for a fit on the host and for simulated data sets in a program.

Z is orthonormal and net of the controls. With e = y - x beta0, each unit (a row, a cluster or a period) has the score
m_g = Z_g'e_g. Their sum is m, and V is the sum of m_g m_g' or its Newey-West form.

AR-wild takes m'V^-1 m. CLR-wild takes Moreira's LR of

    S = m / sqrt(tr V / k)    and    T = D / sqrt(sum of |r_g|^2 / k * G / (G - k)),

where D = sum of a_g - (sum of a_g m_g') V^-1 m, with a_g = Z_g'x_g, is the first stage purged of m, and r_g is the
score of the first stage's residual less its regression on m_g. The draws recompute S and hold T fixed.
"""

import numpy as np

from .._data.forms.covariance import long_run_factor
from .._model.coordinates import invariants
from .._numerics.small_matrices import inverse_forms, solve_columns
from .._procedures.families.lr_distribution import eigenvalue_gaps
from .._runtime.arrays import TINY, Array, SameArray, namespace

NAME = "AR-wild"
LR_NAME = "CLR-wild"
DRAWS = 1024  # The sample counts as one. No usual level is a multiple of 1 / DRAWS, so none is met exactly.
TIE = 1 - 1e-9  # A draw with the sample's own signs must count as a tie, whatever the rounding.


def every_pattern(units: int) -> np.ndarray:
    """Of signs, but for those that are the reverse of another. The first is the sample's."""
    return 1.0 - 2.0 * (np.arange(2 ** (units - 1))[:, None] >> np.arange(units) & 1)


def sums_and_products(scores: SameArray, lags: int) -> tuple[SameArray, SameArray]:
    """What `Resampler.moments` gives, from the units' scores, J x B x k x G."""
    xp = namespace(scores)
    factors = long_run_factor(scores, lags)
    products = []
    for i, j in zip(*np.triu_indices(len(scores)), strict=True):
        product = factors[i] @ factors[j].mT
        products.append(product if i == j else product + product.mT)
    return xp.sum(scores, axis=-1), xp.stack(products)


def _combined(sums: Array, products: Array, b: Array) -> tuple[Array, Array]:
    """m and V, or its trace, in every draw and for each row b of weights on the columns."""
    xp = namespace(sums, b)
    i, j = np.triu_indices(b.shape[1])
    return xp.tensordot(b, sums, 1), xp.tensordot(b[:, i] * b[:, j], products, 1)


def anderson_rubin(sums: Array, products: Array, b: Array) -> Array:
    moments, variance = _combined(sums, products, b)
    return inverse_forms(variance, moments)


def traces(products: Array) -> Array:
    """All that CLR-wild needs of the draws' products."""
    return namespace(products).trace(products, axis1=-2, axis2=-1)


def conditioning_vector(covariance: Array, moments: Array, first_stage: Array, units: Array | int) -> Array:
    """T, from the covariance of the scores of e, x and the first stage's residual, and the sums of the first two."""
    xp = namespace(covariance)
    k = moments.shape[-1]
    with_x, with_residual = covariance[..., :k, k : 2 * k], covariance[..., :k, 2 * k :]
    solved = solve_columns(covariance[..., :k, :k], xp.concatenate([moments[..., None], with_residual], axis=-1))
    purged = first_stage - xp.sum(with_x * solved[..., :1], axis=-2)
    whole = traces(covariance[..., 2 * k :, 2 * k :])
    left = xp.maximum(whole - xp.sum(with_residual * solved[..., 1:], axis=(-2, -1)), 1e-6 * whole) + TINY
    return purged / xp.sqrt(left / k * units / (units - k))[..., None]


def likelihood_ratio(sums: Array, products: Array, b: Array, t: Array) -> Array:
    """`products` holds only traces, and `t` has a row for each row of `b`."""
    xp = namespace(sums, b)
    moments, trace = _combined(sums, products, b)
    s = moments / xp.sqrt(xp.maximum(trace, TINY) / moments.shape[-1])[..., None]
    return eigenvalue_gaps(*invariants(s, t[:, None]))[0]
