"""The estimation sample: validated columns on the rows that can be used."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._numerics import checks
from ..inputs import labels
from ..inputs.columns import Column, check_same_rows, single_column, split_columns
from ..inputs.totals import summary_rows
from .rows import Given, NamedArrays, Rows, Structure, select_rows

# A fit is wide from this many instruments; or from the second number of sparse ones, if their entries would be many.
_WIDE_INSTRUMENTS = 201
_WIDE_DUMMIES = 20
_WIDE_ENTRIES = 10**7


def is_wide(rows: int, instruments: int, sparse: bool = True) -> bool:
    is_long = sparse and instruments >= _WIDE_DUMMIES and rows * instruments > _WIDE_ENTRIES
    return instruments >= _WIDE_INSTRUMENTS or is_long


class SparseColumns(NamedTuple):
    names: tuple[str, ...]
    matrix: "scipy.sparse.csr_array"
    written: tuple[str, ...] = ()  # These and the dense columns, in the formula's order.


@dataclass(frozen=True)
class DataSet:
    """Finite data, with columns in the order controls, instruments, endogenous regressors, outcome."""

    values: np.ndarray  # has no column for the intercept
    controls: tuple[str, ...]
    instruments: tuple[str, ...]
    endogenous: tuple[str, ...]
    outcome: str
    intercept: bool
    rows: Rows
    sparse: SparseColumns | None = None  # further instruments, which `values` does not hold
    meant: str | None = None  # the right formula, if this one takes terms made from a regressor as exogenous
    contractions: dict[str, float] | None = None  # By column: see `conditioning.contraction`.
    misread: tuple[str, ...] = ()  # The warnings about its formula's operators, which may explain a refusal too.

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.controls, *self.instruments, *self.endogenous, self.outcome)

    @property
    def all_instruments(self) -> tuple[str, ...]:
        return self.instruments + (self.sparse.names if self.sparse else ())

    def contractions_of(self, names: Sequence[str]) -> list[float]:
        return [(self.contractions or {}).get(name, 1.0) for name in names]

    def dense(self) -> "DataSet":
        """The same sample, with every instrument among its `values`, in the formula's order."""
        if self.sparse is None:
            return self
        names = self.all_instruments
        written = {name: place for place, name in enumerate(self.sparse.written)}
        order = sorted(range(len(names)), key=lambda place: written.get(names[place], -1))
        controls, instruments, responses = np.split(
            self.values.T, np.cumsum([len(self.controls), len(self.instruments)])
        )
        columns = [*instruments, *self.sparse.matrix.T.toarray()]
        values = np.array([*controls, *(columns[place] for place in order), *responses]).T
        return replace(self, values=values, instruments=tuple(names[place] for place in order), sparse=None)


def _not_finite(name: str, value: float, row: str) -> ValueError:
    return ValueError(
        f"{name!r} is {value} in {row}; every value must be finite, so correct or remove that row, or change the "
        "transform that produced it"
    )


def assemble(
    outcome: tuple[str, np.ndarray],
    endogenous: NamedArrays,
    instruments: NamedArrays,
    controls: NamedArrays,
    intercept: bool,
    rows: Rows,
    sparse: SparseColumns | None = None,
) -> DataSet:
    """Copy columns, already cut to the rows in use, into a sample."""
    columns = [*controls, *instruments, *endogenous, outcome]
    values = np.array([column for _, column in columns], dtype=float).T
    if not np.isfinite(values).all():
        place, position = np.argwhere(~np.isfinite(values.T))[0]
        raise _not_finite(columns[place][0], values[position, place], rows.describe(position))
    if sparse is not None and not np.isfinite(sparse.matrix.data).all():
        entries = sparse.matrix.tocoo()
        first = int(np.argmin(np.isfinite(entries.data)))
        raise _not_finite(sparse.names[entries.col[first]], entries.data[first], rows.describe(entries.row[first]))
    included, excluded, regressors = (tuple(name for name, _ in group) for group in (controls, instruments, endogenous))
    return DataSet(values, included, excluded, regressors, outcome[0], intercept, rows, sparse)


def _with_distinct_names(groups: list[list[Column]]) -> list[list[tuple[str, np.ndarray]]]:
    # A Series keeps its name through arithmetic, so z and z**2 often arrive under one name.
    seen: Counter[str] = Counter()

    def distinct(name: str) -> str:
        seen[name] += 1
        return name if seen[name] == 1 else f"{name} ({seen[name]})"

    return [[(distinct(column.name), column.numbers()) for column in group] for group in groups]


def sample_from_arrays(y: Any, endog: Any, instruments: Any, controls: Any, intercept: bool, given: Given) -> DataSet:
    """Validate arrays, lists, Series or frames, whose rows are matched by position."""
    intercept = checks.truth("intercept", intercept)
    matrix = None
    if hasattr(instruments, "tocsr") and instruments.ndim == 2 and is_wide(*instruments.shape):
        matrix = scipy.sparse.csr_array(instruments, dtype=float, copy=True)
    groups = [
        [single_column(y, "y")],
        split_columns(endog, "endog", "x"),
        [] if controls is None else split_columns(controls, "controls", "w"),
        split_columns(instruments, "instruments", "z") if matrix is None else [],
    ]
    for argument, group in (("endog", groups[1]), ("instruments", groups[3])):
        if not group and (matrix is None or argument == "endog"):
            raise ValueError(f"{argument} has no columns; pass at least one")
    variables = [column for group in groups for column in group]
    length = len(variables[0].values)
    effects, clusters, time = (
        labels.groupings(getattr(given, name), name, length) for name in ("absorb", "clusters", "time")
    )
    weights = None if given.weights is None else single_column(given.weights, "weights")
    structure = Structure(effects, clusters, time, weights, given)
    check_same_rows([*variables, *structure.columns])

    numbers = _with_distinct_names(groups)
    totals = summary_rows([values for group in numbers for _, values in group])
    missing = [(name, np.isnan(values)) for group in numbers for name, values in group]
    if matrix is not None:
        gaps = Column("instruments", abs(matrix).sum(axis=1))
        check_same_rows([variables[0], gaps])
        missing.append((gaps.name, np.isnan(gaps.values)))
    rows = select_rows(missing, totals, variables[0].index, structure)
    (outcome,), endogenous, included, excluded = (
        [(name, rows.take(values)) for name, values in group] for group in numbers
    )
    sparse = None
    if matrix is not None:
        sparse = SparseColumns(tuple(f"z{place + 1}" for place in range(matrix.shape[1])), matrix[rows.used])
    return assemble(outcome, endogenous, excluded, included, bool(intercept), rows, sparse)
