"""Columns that lie far from zero, such as years and dates, and their products.

A date times a dummy is all but a multiple of the dummy, though it says as much as the date less its mean would. So
such columns are judged against what would be left of them once centred, or are replaced by others with the same span.
"""

import collections
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from .collinearity import ROUNDING_TOLERANCE, SPREAD_TOLERANCE


def contraction(variables: Sequence[np.ndarray]) -> float:
    """About how much shorter a product of these variables would be if each were centred first."""
    share = 1.0
    for values in variables:
        scaled = values / (np.abs(values).max() or 1.0)
        if (deviation := scaled.std()) > ROUNDING_TOLERANCE:
            share *= deviation / np.sqrt(np.mean(scaled**2))
    return share


def variation(values: np.ndarray, contractions: Sequence[float]) -> np.ndarray:
    """For each column, the length that would be left of it if the variables in it were centred.

    Where they are not known, a column that is zero in some rows is taken for a dummy times a variable.
    """
    found = []
    for column, share in zip(values.T, contractions, strict=True):
        entries = column[column != 0]
        size = np.linalg.norm(entries)
        spread = np.sqrt(len(entries)) * entries.std() if len(entries) else 0.0
        found.append(min(share * size, spread if spread > ROUNDING_TOLERANCE * size else size))
    return np.array(found)


def orthogonalised(
    columns: Sequence[np.ndarray], centre: bool, contractions: Sequence[float] | None = None
) -> list[np.ndarray]:
    """Each column less what the earlier ones and, with `centre`, a constant explain; zero if they explain it all.

    Rows with equal values stay equal to the last bit, so a function of the year stays within the years' effects.
    """
    found: list[np.ndarray] = []
    for column, share in zip(columns, contractions or [1.0] * len(columns), strict=True):
        column = np.ldexp(column, -np.frexp(np.abs(column).max())[1])  # Exact, and safe to square.
        size = np.sqrt(column @ column)
        left = column - centre * column.mean()
        spread = min(np.sqrt(left @ left), share * size)
        for _ in range(2 * bool(found)):  # The second pass restores the orthogonality that cancellation costs.
            for earlier in found:
                left = left - earlier * (earlier @ left / (earlier @ earlier or 1.0))
            left = left - centre * left.mean()
        found.append(left * (np.sqrt(left @ left) > SPREAD_TOLERANCE * spread + ROUNDING_TOLERANCE * size))
    return found


def with_same_span(
    matrix: "scipy.sparse.csr_array", contractions: Sequence[float], are_spanned: Callable[..., np.ndarray]
) -> "scipy.sparse.csr_array":
    """Sparse columns, of which those on the same rows are made orthogonal, and centred where that adds nothing.

    `are_spanned(dummies, candidates)` says which candidates the model would span with only the dummies of `matrix`.
    """
    if not matrix.nnz or np.ptp(matrix.data) == 0:
        return matrix
    columns = matrix.tocsc(copy=True)
    columns.eliminate_zeros()
    columns.sort_indices()
    entries, rows = (np.split(part, columns.indptr[1:-1]) for part in (columns.data, columns.indices))
    varies = np.array([len(values) > 0 and np.ptp(values) > 0 for values in entries])
    on_same_rows = collections.defaultdict(list)
    for place in np.flatnonzero(varies).tolist():
        on_same_rows[rows[place].tobytes()].append(place)
    if not on_same_rows:
        return matrix
    supports = (columns[:, [places[0] for places in on_same_rows.values()]] != 0).astype(float)
    spanned = are_spanned(columns[:, ~varies].tocsr(), supports.tocsr())
    for places, centre in zip(on_same_rows.values(), spanned, strict=True):
        found = orthogonalised([entries[place] for place in places], centre, [contractions[place] for place in places])
        for place, values in zip(places, found, strict=True):
            entries[place][:] = values  # These are views of the matrix's own.
    return columns.tocsr()
