"""Columns of labels: the groups that they form, their order, and spellings that may be slips."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ..formulas.syntax import EffectNames
from .columns import Column, split_columns

_SPACING_OR_LAST_STOP = re.compile(r"[\s\u200b-\u200d\u2060\ufeff]+|[.。][\s.。]*(?=\0|$)")
_SPELLINGS_SHOWN = 5


@dataclass(frozen=True)
class Grouping:
    """Groups of the rows that agree in every one of `parts`. As a fixed effect, each may have slopes of its own."""

    parts: tuple[Column, ...]
    slopes: tuple[Column, ...] = ()
    intercepts: bool = True

    @property
    def name(self) -> str:
        groups, slopes = (tuple(column.name for column in columns) for columns in (self.parts, self.slopes))
        return EffectNames(groups, slopes, self.intercepts).spelled(str)


def groupings(values: Any, argument: str, rows: int) -> list[Grouping]:
    """Groups given as one vector of labels, a matrix of them, or a list of vectors."""
    if values is None:
        return []
    if isinstance(values, list | tuple) and len(values) != rows and all(np.ndim(item) > 0 for item in values):
        columns = [
            column
            for place, item in enumerate(values, start=1)
            for column in split_columns(item, argument, f"{argument}{place}")
        ]
    else:
        columns = split_columns(values, argument, argument)
    return [Grouping((column,)) for column in columns]


def renumbered(codes: np.ndarray) -> np.ndarray:
    """The same groups in the same order, numbered without gaps."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The groups of rows that agree in both."""
    return np.unique(first.astype(np.int64) * (int(second.max()) + 1) + second, return_inverse=True)[1]


def summing(codes: np.ndarray, values: np.ndarray) -> "scipy.sparse.csc_array":
    """The matrix that multiplies each row by its value and sums within groups."""
    return scipy.sparse.csc_array((np.ascontiguousarray(values), codes, np.arange(len(codes) + 1)))


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each inner group lies within one outer group."""
    home = np.empty(int(inner.max()) + 1, outer.dtype)
    home[inner] = outer
    return bool((home[inner] == outer).all())


def in_label_order(codes: np.ndarray, levels: Sequence[Any]) -> np.ndarray:
    """Codes that follow the sorted labels, and so do not depend on the order of the rows."""
    keys = np.asarray(levels)
    if keys.dtype == object:
        keys = np.array([str(level) for level in levels])
    return np.argsort(np.argsort(keys, kind="stable"))[codes]


def similar_spellings(name: str, codes: np.ndarray, levels: Sequence[Any]) -> list[str]:
    """A warning, if labels in use differ only in case, spacing, character width or a trailing full stop."""
    labels = np.asarray(levels)
    if labels.dtype.kind not in "OUT":
        return []
    counts = np.bincount(codes, minlength=len(labels))
    labels = labels[counts > 0].tolist()
    counts = counts[counts > 0]
    # One pass over all the labels joined is many times quicker than a pass over each.
    joined = "\0".join(str(label).replace("\0", "") for label in labels)
    keys = _SPACING_OR_LAST_STOP.sub("", unicodedata.normalize("NFKC", joined).casefold()).split("\0")
    if len(set(keys)) == len(keys):
        return []
    alike: dict[str, list[str]] = {}
    for key, label, count in zip(keys, labels, counts, strict=True):
        alike.setdefault(key, []).append(f"{label!r} ({count} row{'s' * int(count != 1)})")
    found = [" and ".join(spellings) for spellings in alike.values() if len(spellings) > 1]
    more = f"; and {len(found) - _SPELLINGS_SHOWN} more" * (len(found) > _SPELLINGS_SHOWN)
    return [
        f"Column {name!r} has labels that differ only in case, spacing, width or a trailing full stop: "
        f"{'; '.join(found[:_SPELLINGS_SHOWN])}{more}. They were kept apart; if they are one group, spell them alike."
    ]
