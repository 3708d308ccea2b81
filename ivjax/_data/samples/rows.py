"""Which of the user's rows are used, with their weights and groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from ..._numerics import checks
from ..inputs import labels
from ..inputs.columns import FILE_ROW, Column, describe_row
from ..inputs.labels import Grouping
from ..inputs.periods import in_time_order
from .effects import Effect, merged, singleton_rows, well_conditioned

if TYPE_CHECKING:
    import pandas as pd

NamedArrays = Sequence[tuple[str, np.ndarray]]
_Values = TypeVar("_Values", bound="np.ndarray | pd.Series")


class Roles(NamedTuple):
    """The names of the columns that weight and group the rows."""

    absorb: tuple[str, ...]
    clusters: tuple[str, ...]
    time: str | None
    weights: str | None
    weight_type: str | None
    unit: str | None = None


class Given(NamedTuple):
    """A user's arguments that weight and group the rows."""

    clusters: Any = None
    weights: Any = None
    absorb: Any = None
    time: Any = None
    weight_type: str = "analytic"
    singletons: str = "drop"
    unit: Any = None


class Dating(NamedTuple):
    """What a formula's lags have found out about all of the user's rows."""

    unit: str | None
    step: str  # One period, in words.
    periods: np.ndarray  # In order of time.
    missing: NamedArrays  # By column of the time and the unit.
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Structure:
    """The columns that those arguments name or hold."""

    effects: Sequence[Grouping]
    clusters: Sequence[Grouping]
    time: Sequence[Grouping]
    weights: Column | None
    given: Given
    dating: Dating | None = None

    @property
    def label_columns(self) -> list[Column]:
        """Those that have yet to be read."""
        time = () if self.dating else self.time
        return [part for grouping in (*self.effects, *self.clusters, *time) for part in grouping.parts]

    @property
    def slopes(self) -> list[Column]:
        return [slope for effect in self.effects for slope in effect.slopes]

    @property
    def columns(self) -> list[Column]:
        return [*self.label_columns, *self.slopes, *([] if self.weights is None else [self.weights])]

    def checked_roles(self) -> Roles:
        weight_type = checks.choice("weight_type", self.given.weight_type, ("analytic", "frequency"))
        if weight_type == "frequency" and self.weights is None:
            raise ValueError("weight_type='frequency' needs weights; pass weights= with each row's count")
        if self.effects and not any(effect.intercepts for effect in self.effects):
            name = self.effects[0].name
            raise ValueError(
                f"the fixed effects have slopes but no intercept; write {name.replace('[[', '[').replace(']]', ']')}, "
                "which has both, or add another effect"
            )
        effects, clusters = (tuple(grouping.name for grouping in given) for given in (self.effects, self.clusters))
        if len(clusters) > 2:
            raise ValueError(f"clusters has {len(clusters)} columns; pass one, or two for two-way clustering")
        time = ", ".join(grouping.name for grouping in self.time) or None
        weights = None if self.weights is None else self.weights.name
        unit = self.dating.unit if self.dating else None
        return Roles(effects, clusters, time, weights, None if weights is None else weight_type, unit)


@dataclass(frozen=True)
class Rows:
    """The rows in use, with their weights and groups. Groups are numbered from 0 without gaps."""

    used: np.ndarray  # a mask over the user's rows
    index: "pd.Index | None"  # the user's row labels
    weights: np.ndarray | None  # positive: counts, or else with mean 1
    clusters: tuple[np.ndarray, ...]
    periods: np.ndarray | None  # in order of time
    effects: tuple[Effect, ...]
    kept_singletons: int
    roles: Roles
    dropped_by_cause: dict[str, int]
    warnings: tuple[str, ...]
    dating: Dating | None = None  # In place of `periods`, if the formula has lags.

    @property
    def frequency(self) -> bool:
        return self.roles.weight_type == "frequency"

    @property
    def are_from_file(self) -> bool:
        return self.index is not None and self.index.name == FILE_ROW

    @property
    def n(self) -> int:
        """The number of observations that the rows stand for."""
        return int(self.weights.sum() if self.frequency and self.weights is not None else np.count_nonzero(self.used))

    def in_time(self) -> np.ndarray | None:
        """Each row's period. Few fits with lags ask for it, so theirs is found only then."""
        return labels.renumbered(self.dating.periods[self.used]) if self.dating else self.periods

    def take(self, values: _Values) -> _Values:
        return values[self.used] if self.dropped_by_cause else values  # type: ignore[return-value]

    def describe(self, position: int) -> str:
        return describe_row(self.index, int(np.flatnonzero(self.used)[position]))


def describe_dropped(dropped_by_cause: dict[str, int]) -> str:
    """A parenthesis for error messages, empty if no row was dropped."""
    causes = ", ".join(f"{count} for {cause}" for cause, count in dropped_by_cause.items())
    return f" (dropped: {causes})" if causes else ""


def _checked_weights(column: Column, frequency: bool) -> np.ndarray:
    weights = column.numbers()
    rules = [((weights < 0) | np.isinf(weights), "weights must be finite and not negative")]
    if frequency:
        remedy = "frequency weights are counts, so pass whole numbers or weight_type='analytic'"
        rules.append(((weights > np.floor(weights)) | (weights > 2**53), remedy))
    for invalid, remedy in rules:
        if invalid.any():
            position = int(np.argmax(invalid))
            raise ValueError(
                f"weights: column {column.name!r} is {weights[position]:.10g} in "
                f"{describe_row(column.index, position)}; {remedy}"
            )
    return weights


def _complete(causes: NamedArrays) -> tuple[np.ndarray, dict[str, int]]:
    """The rows that no cause removes. Each of the others counts once, under the first cause found."""
    used = np.ones(len(causes[0][1]), dtype=bool)
    dropped: dict[str, int] = {}
    for cause, mask in causes:
        if count := int(np.count_nonzero(mask & used)):
            dropped[cause] = dropped.get(cause, 0) + count
            used &= ~mask
    if not used.any():
        raise ValueError(f"the data have no usable rows{describe_dropped(dropped)}; supply complete rows")
    return used, dropped


def _about_totals(totals: np.ndarray, index: "pd.Index | None") -> str:
    first, *others = np.flatnonzero(totals).tolist()
    subject = describe_row(index, first) + (f" and {len(others):,} more hold" if others else " holds")
    return f"{subject[0].upper()}{subject[1:]} the totals or means of other rows, which are no data and were dropped."


def _checked_slope(column: Column, used: np.ndarray) -> np.ndarray:
    values = column.numbers()
    if (infinite := np.isinf(values) & used).any():
        position = int(np.argmax(infinite))
        raise ValueError(
            f"the slopes' variable {column.name!r} is {values[position]} in {describe_row(column.index, position)}; "
            "every value must be finite, so correct or remove that row"
        )
    return values[used]


def _effect(grouping: Grouping, codes: list[np.ndarray], used: np.ndarray) -> Effect:
    groups = labels.renumbered(reduce(labels.crossed, [each[used] for each in codes]))
    return Effect(groups, tuple(_checked_slope(column, used) for column in grouping.slopes), grouping.intercepts)


def select_rows(
    missing: NamedArrays,
    totals: np.ndarray,
    index: "pd.Index | None",
    structure: Structure,
    categories: Sequence[Column] = (),
) -> Rows:
    """Drop rows with a missing value, a zero weight or `totals`, then singletons. `categories` hold labels."""
    roles = structure.checked_roles()
    drops_singletons = checks.choice("singletons", structure.given.singletons, ("drop", "keep")) == "drop"
    columns = {id(column): column for column in (*categories, *structure.label_columns)}
    factors = {key: column.factorize() for key, column in columns.items()}
    dating = structure.dating
    # A row of totals has no place in time, so it would pass for a row without a lag.
    causes = [("totals", totals), *((f"missing {name}", mask) for name, mask in dating.missing)] if dating else []
    causes += [(f"missing {name}", mask) for name, mask in missing]
    causes += [(f"missing {columns[key].name}", codes < 0) for key, (codes, _) in factors.items()]
    causes += [(f"missing {column.name}", np.isnan(column.numbers())) for column in structure.slopes]
    weights = None
    if structure.weights is not None:
        weights = _checked_weights(structure.weights, roles.weight_type == "frequency")
        causes += [(f"missing {roles.weights}", np.isnan(weights)), ("zero weight", weights == 0)]
    used, dropped = _complete([*causes, ("totals", totals)])
    doubts = [_about_totals(totals, index)] if "totals" in dropped else []
    doubts += dating.warnings if dating else ()
    # Before singletons go, since a slip in a label makes one.
    doubts += [
        text
        for key, (codes, levels) in factors.items()
        for text in labels.similar_spellings(columns[key].name, codes[used], levels)
    ]

    effects = [_effect(each, [factors[id(part)][0] for part in each.parts], used) for each in structure.effects]
    effects = merged(effects)
    repeats = weights[used] if weights is not None and roles.weight_type == "frequency" else None
    alone = singleton_rows(effects, repeats) if effects else np.zeros(0, dtype=bool)
    if effects and alone.all():
        raise ValueError(
            f"too few rows{describe_dropped(dropped)}: the fixed effects ({', '.join(roles.absorb)}) fit every row "
            "exactly, as all are singletons; absorb fewer or coarser effects"
        )
    if drops_singletons and alone.any():
        dropped["singletons"] = int(np.count_nonzero(alone))
        used[used] = ~alone
        effects = [effect.on(~alone) for effect in effects]

    if weights is not None:
        weights = weights[used] / (1 if roles.weight_type == "frequency" else weights[used].mean())
    factors = {key: (codes[used], levels) for key, (codes, levels) in factors.items()}
    # The bootstrap deals its signs to the clusters in turn.
    clusters = [[labels.in_label_order(*factors[id(part)]) for part in each.parts] for each in structure.clusters]
    time = [] if dating else [part for grouping in structure.time for part in grouping.parts]
    return Rows(
        used=used,
        index=index,
        weights=weights,
        clusters=tuple(labels.renumbered(reduce(labels.crossed, parts)) for parts in clusters),
        periods=in_time_order(time, [factors[id(part)] for part in time]) if time else None,
        effects=well_conditioned(effects),
        kept_singletons=0 if drops_singletons else int(np.count_nonzero(alone)),
        roles=roles,
        dropped_by_cause=dropped,
        warnings=tuple(dict.fromkeys(doubts)),
        dating=dating and dating._replace(missing=()),
    )
