"""Each cluster's residuals as if the controls had been fitted without it (MacKinnon, Nielsen and Webb 2023).

A large cluster pulls the fit towards itself, so its residuals are too small and its shock leaks into all the others.
With H the hat matrix of the controls and fixed effects, the residuals e_g of cluster g become the solution x of

    (I - H_gg) x = e_g.

Conjugate gradients solve this for all clusters at once, from sums over clusters alone. The matrix is singular where an
effect or a control lies within one cluster, but e_g is orthogonal to those directions, so they stay partialled out.
"""

import numpy as np
import scipy

from ..._data.forms.partialled import PartialledRows
from ..._data.inputs.labels import summing
from ..._data.samples.absorb import Effects
from ..._numerics.errors import ConvergenceError

_TOLERANCE = 1e-10  # Relative. It is below the bootstrap's allowance for ties.
_RIDGE = 1e-8  # Keeps rounding error from growing in the singular directions.
_MAX_ITERATIONS = 5_000  # About ten are usual, and a few hundred with sparse crossed effects.
_MOST_WORK = 5e7  # Multiplications that crossed effects may add to one iteration: about 10 ms.
_WORK_PER_LEVEL = 20  # A sparse product is about this much slower than a dense one.


def _are_affordable(effects: Effects, clusters: int) -> bool:
    """An iteration regresses on the effects once for each cluster."""
    return clusters * (_WORK_PER_LEVEL * effects.dummies.shape[1] + effects.others.shape[1] ** 2) <= _MOST_WORK


def left_out_residuals(
    rows: PartialledRows, codes: np.ndarray, crossed: Effects | None, residuals: np.ndarray, instruments: bool = False
) -> np.ndarray:
    """The transform of each column. Of effects that cross the clusters and are too many, H holds only the constant.

    With `instruments`, H holds those too, as it must for the reduced form's residuals.
    """
    effects = crossed if crossed is not None and _are_affordable(crossed, int(codes.max()) + 1) else None
    basis = np.hstack([rows.controls(constant=effects is None), *[rows.instruments] * instruments])
    entries = None if effects is None else effects.dummies.tocoo()

    def annihilated(x: np.ndarray) -> np.ndarray:
        by_cluster = summing(codes, x)
        fitted = np.einsum("ij,ij->i", basis, (by_cluster @ basis)[codes])
        if effects is not None and entries is not None:
            coefficients = effects.coefficients((by_cluster @ effects.dummies).T.toarray())
            fitted += np.bincount(entries.row, entries.data * coefficients[entries.col, codes[entries.row]], len(x))
        return (1 + _RIDGE) * x - fitted

    operator = scipy.sparse.linalg.LinearOperator((len(codes),) * 2, annihilated, dtype=float)
    solved = [scipy.sparse.linalg.cg(operator, e, rtol=_TOLERANCE, maxiter=_MAX_ITERATIONS) for e in residuals.T]
    if any(failed for _, failed in solved):
        raise ConvergenceError(
            f"the bootstrap's residuals did not converge in {_MAX_ITERATIONS} iterations, as some controls or fixed "
            "effects lie all but wholly within one cluster; remove those"
        )
    return np.column_stack([x for x, _ in solved])
