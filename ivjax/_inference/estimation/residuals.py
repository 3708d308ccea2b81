"""The structural equation's residuals, row by row."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from ..._data.forms.dense import partial_out_constants
from ..._data.samples.collinearity import triangular_inverse
from ..._data.samples.rows import Rows
from ..._data.samples.sample import DataSet
from ..._numerics import checks

if TYPE_CHECKING:
    import pandas as pd

NUMBERED_FROM_ONE = (
    "The residuals of a fit from a file are numbered from 1, but pandas numbers the same file's rows from 0, so beside "
    "those they would land one row down. Pass first_row=0 to match pandas, or first_row=1 to keep this numbering."
)


def row_labels(rows: Rows, first_row: int | None) -> "pd.Index":
    """Of the rows in use."""
    import pandas as pd

    positions = pd.Index(np.flatnonzero(rows.used))
    if first_row is None:
        return positions if rows.index is None else rows.index[rows.used]
    first_row = checks.whole_number("first_row", first_row, 0, 2**53)
    if not (rows.index is None or rows.are_from_file or rows.index.equals(pd.RangeIndex(len(rows.used)))):
        raise ValueError(
            f"first_row={first_row} is for a file, but these data have row labels of their own, which the residuals "
            "keep; omit first_row"
        )
    return positions + first_row


def structural(sample: DataSet, beta: np.ndarray, labels: "pd.Index") -> "pd.Series":
    """y - x beta, less its least-squares fit on the controls and fixed effects."""
    import pandas as pd

    count = len(sample.controls)
    rows = sample.rows
    errors = sample.values[:, -1] - sample.values[:, -1 - len(beta) : -1] @ beta
    values = np.column_stack([sample.values[:, :count], errors])
    net, factor, *_ = partial_out_constants(dataclasses.replace(sample, values=values, instruments=(), endogenous=()))
    factor, (*kept, _), _ = factor.without_redundant(count)
    found = net[:, -1]
    if kept:
        found = found - net[:, kept] @ (triangular_inverse(factor.triangle[:-1, :-1]) @ factor.triangle[:-1, -1])
    return pd.Series(found if rows.weights is None else found / np.sqrt(rows.weights), labels, name="residual")
