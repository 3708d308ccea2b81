"""Instruments whose noise a clustered covariance cannot see, so that it overstates their strength without limit.

If the instruments and controls span a cluster's dummy, as judges' dummies do with clusters by judge, the first stage's
residuals sum to zero within that cluster. So do the scores of any instrument that is constant there.
"""

from typing import NamedTuple

import numpy as np

from ..inputs.labels import summing
from .partialled import PartialledRows
from .ujive import CLUSTER_FINER

_ZERO = 1e-12  # Of a cluster's squared sum, against its usual size. Rounding error is a millionth of this.
_NOTABLE_SHARE = 0.1  # Spanned clusters for each instrument. Fewer inflate the effective F by less than that share.
_MOST_MISSED = 0.8  # Of the first stage's variance, where dummies are all but spanned. F is then five times too large.


class BlindSpot(NamedTuple):
    cause: str
    remedy: str
    is_total: bool  # Whether the spanned clusters outnumber the instruments, so that no test of the usual kind is left.


def _shares_between(rows: PartialledRows, codes: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each cluster's part in the columns' sum of squares between clusters."""
    root = rows.root_weights()
    return np.sum((summing(codes, root) @ columns) ** 2, axis=1) / np.bincount(codes, root**2)


def _missed(rows: PartialledRows, codes: np.ndarray) -> float:
    """The least share of the instruments' variance that the covariance misses, if the errors are independent."""
    own = _shares_between(rows, codes, rows.instruments)
    return float(own @ (own + _shares_between(rows, codes, rows.controls(True)))) / rows.instruments.shape[1]


def find(rows: PartialledRows, k: int) -> BlindSpot | None:
    """The fitted values stand for the k instruments where they can, so a wide fit's rows will do."""
    covariance = rows.covariance
    if not covariance.is_clustered:
        return None
    fitted = rows.instruments @ rows.loadings[: rows.instruments.shape[1]]
    fitted /= np.linalg.norm(fitted, axis=0) + 1e-300
    units = covariance.units
    remedy = f"use instruments that each vary over many {units}"
    if covariance.kind == "cluster":
        remedy = f"{remedy} or, for judges, {CLUSTER_FINER}"
    for codes in covariance.groups:
        of_fitted = _shares_between(rows, codes, fitted)
        is_spanned = _shares_between(rows, codes, rows.residuals) < _ZERO / len(codes)
        # A cluster that is fitted exactly is a matter for `singularity`.
        is_spanned &= np.bincount(codes, np.sum(rows.residuals**2, axis=1)) > _ZERO / len(codes)
        count = np.count_nonzero(is_spanned & (of_fitted > _ZERO / len(codes)))  # Not by the controls alone.
        if count > _NOTABLE_SHARE * k:
            cause = (
                f"the instruments span the dummies of {count:,} of the {len(of_fitted):,} {units}, so the first "
                "stage's residuals sum to zero within each of those, and the covariance misses their noise"
            )
            return BlindSpot(cause, remedy, bool(count > k))
        if of_fitted.sum() > _MOST_MISSED and (missed := _missed(rows, codes)) > _MOST_MISSED:
            cause = (
                f"the instruments all but span the dummies of the {units} in which they vary, so the covariance misses "
                f"{min(missed, 0.99):.0%} of their noise or more"
            )
            return BlindSpot(cause, remedy, False)
    return None
