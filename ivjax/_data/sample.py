"""The estimation sample: validated columns on the rows that can be used."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .columns import Column, check_same_rows, describe_row, single_column, split_columns

NamedArrays = Sequence[tuple[str, np.ndarray]]


@dataclass(frozen=True)
class Rows:
    """The rows in use, with their weights and groups. Groups are numbered from 0 without gaps."""

    used: np.ndarray  # a mask over the user's rows
    index: Any  # the user's pandas row labels, or None
    weights: np.ndarray | None  # positive, with mean 1
    clusters: np.ndarray | None
    effects: tuple[np.ndarray, ...]
    dropped_by_cause: dict[str, int]

    def take(self, values: Any) -> Any:
        return values[self.used] if self.dropped_by_cause else values

    def describe(self, position: int) -> str:
        return describe_row(self.index, int(np.flatnonzero(self.used)[position]))


@dataclass(frozen=True)
class Sample:
    """Finite data, with columns in the order controls, instruments, endogenous regressors, outcome."""

    values: np.ndarray  # has no column for the intercept
    controls: tuple[str, ...]
    instruments: tuple[str, ...]
    endogenous: tuple[str, ...]
    outcome: str
    intercept: bool
    rows: Rows

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.controls, *self.instruments, *self.endogenous, self.outcome)


def describe_dropped(dropped_by_cause: dict[str, int]) -> str:
    """A parenthesis for error messages, empty if no row was dropped."""
    causes = ", ".join(f"{count} for {cause}" for cause, count in dropped_by_cause.items())
    return f" (dropped: {causes})" if causes else ""


def _checked_weights(column: Column) -> np.ndarray:
    weights = column.numbers()
    invalid = (weights < 0) | np.isinf(weights)
    if invalid.any():
        position = int(np.argmax(invalid))
        raise ValueError(
            f"weights: column {column.name!r} is {weights[position]:g} in "
            f"{describe_row(column.index, position)}; weights must be finite and not negative"
        )
    return weights


def _renumbered(codes: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def select_rows(
    missing: NamedArrays,
    index: Any,
    clusters: Column | None,
    weights: Column | None,
    effects: Sequence[Column],
) -> Rows:
    """Drop rows with a missing value or zero weight. Each counts once, under the first cause found."""
    groupings = [*effects] if clusters is None else [*effects, clusters]
    codes = [column.factorize()[0] for column in groupings]
    causes = [(f"missing {name}", mask) for name, mask in missing]
    causes += [(f"missing {column.name}", code < 0) for column, code in zip(groupings, codes, strict=True)]
    weight = None
    if weights is not None:
        weight = _checked_weights(weights)
        causes += [(f"missing {weights.name}", np.isnan(weight)), ("zero weight", weight == 0)]

    used = np.ones(len(causes[0][1]), dtype=bool)
    dropped: dict[str, int] = {}
    for cause, mask in causes:
        if count := int(np.count_nonzero(mask & used)):
            dropped[cause] = dropped.get(cause, 0) + count
            used &= ~mask
    if not used.any():
        raise ValueError(f"the data have no usable rows{describe_dropped(dropped)}; supply complete rows")

    if weight is not None:
        weight = weight[used] / weight[used].mean()
    groups = [_renumbered(code[used]) for code in codes]
    cluster_codes = None if clusters is None else groups.pop()
    return Rows(used, index, weight, cluster_codes, tuple(groups), dropped)


def assemble(
    outcome: tuple[str, np.ndarray],
    endogenous: NamedArrays,
    instruments: NamedArrays,
    controls: NamedArrays,
    intercept: bool,
    rows: Rows,
) -> Sample:
    """Copy columns, already cut to the rows in use, into a sample."""
    columns = [*controls, *instruments, *endogenous, outcome]
    values = np.array([column for _, column in columns], dtype=float).T
    if not np.isfinite(values).all():
        place, position = np.argwhere(~np.isfinite(values.T))[0]
        raise ValueError(
            f"{columns[place][0]!r} is {values[position, place]} in {rows.describe(position)}; every value "
            "must be finite, so correct or remove that row, or change the transform that produced it"
        )
    return Sample(
        values=values,
        controls=tuple(name for name, _ in controls),
        instruments=tuple(name for name, _ in instruments),
        endogenous=tuple(name for name, _ in endogenous),
        outcome=outcome[0],
        intercept=intercept,
        rows=rows,
    )


def effect_columns(absorb: Any) -> list[Column]:
    """Fixed effects given as one vector of labels, a matrix of them, or a list of vectors."""
    if absorb is None:
        return []
    if isinstance(absorb, list | tuple) and all(np.ndim(item) > 0 for item in absorb):
        return [
            column
            for place, item in enumerate(absorb, start=1)
            for column in split_columns(item, "absorb", f"absorb{place}")
        ]
    return split_columns(absorb, "absorb", "absorb")


def _with_distinct_names(groups: list[list[Column]]) -> list[list[tuple[str, np.ndarray]]]:
    # A Series keeps its name through arithmetic, so z and z**2 often arrive under one name.
    seen: Counter[str] = Counter()

    def distinct(name: str) -> str:
        seen[name] += 1
        return name if seen[name] == 1 else f"{name} ({seen[name]})"

    return [[(distinct(column.name), column.numbers()) for column in group] for group in groups]


def sample_from_arrays(
    y: Any,
    endog: Any,
    instruments: Any,
    controls: Any = None,
    intercept: bool = True,
    *,
    clusters: Any = None,
    weights: Any = None,
    absorb: Any = None,
) -> Sample:
    """Validate arrays, lists, Series or frames, whose rows are matched by position."""
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"intercept={intercept!r:.60} is not a truth value; pass True or False")
    groups = [
        [single_column(y, "y")],
        split_columns(endog, "endog", "x"),
        [] if controls is None else split_columns(controls, "controls", "w"),
        split_columns(instruments, "instruments", "z"),
    ]
    for argument, group in (("endog", groups[1]), ("instruments", groups[3])):
        if not group:
            raise ValueError(f"{argument} has no columns; pass at least one")
    cluster_column = None if clusters is None else single_column(clusters, "clusters")
    weight_column = None if weights is None else single_column(weights, "weights")
    effects = effect_columns(absorb)
    variables = [column for group in groups for column in group]
    check_same_rows([*variables, *effects, *filter(None, (cluster_column, weight_column))])

    numbers = _with_distinct_names(groups)
    missing = [(name, np.isnan(values)) for group in numbers for name, values in group]
    rows = select_rows(missing, variables[0].index, cluster_column, weight_column, effects)
    (outcome,), endogenous, included, excluded = (
        [(name, rows.take(values)) for name, values in group] for group in numbers
    )
    return assemble(outcome, endogenous, excluded, included, bool(intercept), rows)
