"""The least value of Kleibergen's K over the nuisance coefficients, under homoskedasticity.

Let Q = R'R in units in which omega is the identity, with roots q_i. At a unit vector b of coefficients,

    K(b) = b'Q b - 1 / b'Q^-1 b = min over t of b'(Q - t)^2 Q^-1 b.

The null confines b to a hyperplane, whose normal has the squared coordinates w_i along Q's eigenvectors. So K is at
most c somewhere on it if, for some t, the quadratic form with the eigenvalues d_i(t) = (q_i - t)^2 / q_i - c is not
positive definite there. Each d_i is negative on the range |t - q_i| < sqrt(c q_i). If two ranges meet, every
hyperplane holds such a b. Otherwise one does exactly when, for some i and some t in its range,

    -d_i(t) sum over j != i of w_j / d_j(t) >= w_i.

This is a search over one number, however many the nuisance coefficients are, and it finds the global minimum. K
vanishes at every eigenvector, so a descent from LIML can stop at a local one.
"""

import numpy as np
import scipy

from ..._runtime.arrays import TINY, Array, namespace, repeat

VAST_ROOT = 1e15  # A root beyond this is that of a combination without error, near which K is infinite.
# Of the ascent. It gains several digits in a step unless two ranges nearly meet. A verdict on a draw needs few digits.
_STEPS = 32
_STEPS_ON_DRAWS = 6
_NEGLIGIBLE = 1e-22  # A statistic below this is reported as zero. Its p-value is within 1e-11 of one.
_LOG_TOLERANCE = 1e-12  # The statistic's relative error.


def _highest_sum(height: Array, rising: Array, middle: Array, falling: Array) -> Array:
    """The maximum over y > 0 of the sum, along the last axis, of height / (rising y + middle + falling / y).

    Each term is a bell in log y. The ascent starts from the peak of each. A step maximises the lower bound that comes
    from the tangent of 1 / x at each denominator, and so never descends.
    """
    xp = namespace(height)
    start = xp.sqrt(falling / rising)
    height, rising, middle, falling = (part[..., None, :] for part in (height, rising, middle, falling))

    def denominators(y: Array) -> Array:
        return rising * y[..., None] + middle + falling / y[..., None]

    def ascend(state: tuple[Array]) -> tuple[Array]:
        pull = (height + TINY) / denominators(state[0]) ** 2
        return (xp.sqrt(xp.sum(pull * falling, axis=-1) / xp.sum(pull * rising, axis=-1)),)

    (y,) = repeat(_STEPS if xp is np else _STEPS_ON_DRAWS, ascend, (start,))
    return xp.sum(height / denominators(y), axis=-1).max(axis=-1)


def margin(roots: Array, weights: Array, bound: Array) -> Array:
    """Not negative exactly where the least K is at most `bound`. The last axis holds the q_i, and the w_i."""
    xp = namespace(roots, weights)
    count = roots.shape[-1]
    others = (np.arange(count)[:, None] + np.arange(1, count)) % count
    finite = roots < VAST_ROOT
    gap = xp.where(finite[..., None], roots[..., None] - roots[..., others], VAST_ROOT)
    half_range = xp.sqrt(bound * roots)
    apart = xp.abs(gap) > half_range[..., None] + half_range[..., others]
    # In units of the gap, with t = q_i + sqrt(c q_i) (y - 1) / (y + 1), each term of the sum is a bell.
    inverse_gap = apart / xp.where(apart, gap, 1)
    own = half_range[..., None] * inverse_gap
    other2 = (half_range[..., others] * inverse_gap) ** 2
    rising, falling = (xp.maximum((1 + side * own) ** 2 - other2, xp.finfo(own.dtype).eps) for side in (1, -1))
    highest = _highest_sum(4 * weights[..., others] * other2, rising, 2 * (1 - own * own - other2), falling)
    by_root = xp.where(apart.all(axis=-1), xp.log(highest + TINY) - xp.log(weights + TINY), 1)
    return xp.where(finite, by_root, -xp.inf).max(axis=-1)


def statistic(roots: np.ndarray, weights: np.ndarray, least_ar: float) -> float:
    """The bound at which `margin` is zero, by Brent's method. The two are nearly linear in logs, and K <= AR."""

    def at(log_bound: float) -> float:
        return float(margin(roots, weights, np.exp(log_bound)))

    low, high = np.log([_NEGLIGIBLE, 2 * least_ar + 1])
    return 0.0 if at(low) >= 0 else float(np.exp(scipy.optimize.brentq(at, low, high, xtol=_LOG_TOLERANCE)))
