"""The structural equation's residuals, row by row."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from ..._data.forms.dense import partial_out_constants
from ..._data.samples.collinearity import triangular_inverse
from ..._data.samples.sample import DataSet

if TYPE_CHECKING:
    import pandas as pd


def structural(sample: DataSet, beta: np.ndarray) -> "pd.Series":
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
    index = np.flatnonzero(rows.used) if rows.index is None else rows.index[rows.used]
    return pd.Series(found if rows.weights is None else found / np.sqrt(rows.weights), index, name="residual")
