"""The order in time of a column's labels: numbers, dates, and dates written as text."""

import datetime
import functools
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from .columns import Column, is_pandas
from .labels import crossed, in_label_order, renumbered

_YEAR_FIRST = re.compile(r"\d{4}(?:[-/.:\sTQqMmWwHh]+\d+)+Z?")
_PART_OF_YEAR = re.compile(r"(?:[QHM](\d{1,2})|(\d)[QH])[-/.\s]*(\d{4})", re.IGNORECASE)
_CLOCK = re.compile(r"[\s,T:]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*(?:([AP])\.?M\.?)?$", re.IGNORECASE)
# Dates that would pass for numbers, and sort wrongly as such: 31011990, 01311990 and 01.1990.
_LIKE_A_NUMBER = re.compile(r"(?:([0-3]\d)([0-3]\d)|(0?[1-9]|1[0-2])\.)((?:1[7-9]|20)\d\d)")
_YEAR_DOT_PART = re.compile(r"[12]\d{3}\.(\d{1,2})")
_PART_ALONE = re.compile(r"[QHMW]\s*(\d{1,2})", re.IGNORECASE)
_FIELD = re.compile(r"(\d+)(?:st|nd|rd|th)?[-/.,\s]*|([a-z]+)[-/.,\s]*")
# Written out, since the calendar module's names follow the locale.
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_FIELDS = 7  # From the year down to fractions of a second.
_REMEDY = "write the year first, as in 1990-01-31, or pass dates made by pandas.to_datetime(..., format=...)"


def _padded(*fields: float) -> tuple[float, ...]:
    return fields + (0,) * (_FIELDS - len(fields))


def _without_clock(text: str) -> tuple[str, tuple[float, ...]]:
    if (clock := _CLOCK.search(text)) is None:
        return text, ()
    hour = int(clock[1]) % 12 + 12 * (clock[4].upper() == "P") if clock[4] else int(clock[1])
    return text[: clock.start()], (hour, int(clock[2]), float(clock[3] or 0))


def _month(word: str) -> int | None:
    return next((place for place, name in enumerate(_MONTHS, 1) if name.startswith(word) and word[2:]), None)


def _calendar_date(text: str, day_first: bool) -> tuple[int, int, int] | None:
    """The year, month and day of text such as 31/01/1990, 31jan1990, Jan 31, 1990 or 01/1990."""
    if _FIELD.sub("", text):
        return None
    fields = _FIELD.findall(text)
    numbers = [number for number, _ in fields if number]
    words = [word for _, word in fields if word]
    years = [int(each) for each in numbers if len(each) == 4]
    rest = [int(each) for each in numbers if len(each) != 4]
    months = [month for word in words if (month := _month(word))]
    if len(years) != 1 or len(months) != len(words) or len(words) > 1 or len(rest) + len(words) not in (1, 2):
        return None
    if day_first and len(numbers[0]) != 4:
        rest.reverse()
    month, day, *_ = [*months, *rest, 1]
    try:
        datetime.date(years[0], month, day)
    except (ValueError, OverflowError):
        return None
    return years[0], month, day


def moment_of(label: Any, day_first: bool) -> Any:
    """Something that sorts in order of time, or None if the label cannot be read this way."""
    if not isinstance(label, str):
        return label
    try:
        return float(label)
    except ValueError:
        text = label.strip()
    if _YEAR_FIRST.fullmatch(text):
        return _padded(*map(int, re.findall(r"\d+", text)))
    if part := _PART_OF_YEAR.fullmatch(text):
        return _padded(int(part[3]), int(part[1] or part[2]))
    text, clock = _without_clock(text)
    date = _calendar_date(text.lower(), day_first)
    return None if date is None else _padded(*date, *clock)


def _parts_of_years(labels: Iterable[Any]) -> set[str]:
    """What follows the point, if that counts months or weeks, as in 1995.9 and 1995.10, and is no decimal."""
    parts = set()
    for label in labels:
        if not (isinstance(label, str) and (match := _YEAR_DOT_PART.fullmatch(label.strip()))):
            return set()
        parts.add(match[1])
    if {len(part) for part in parts} != {1, 2} or any(part.startswith("0") for part in parts):
        return set()  # They sort rightly as decimals.
    return parts if max(map(int, parts)) <= 12 or any(part == "11" or part[-1] == "0" for part in parts) else set()


def would_be_spoilt_as_numbers(labels: Collection[Any]) -> bool:
    """Whether these are periods that would merge, or fall out of order, if they were read as numbers."""
    dates = all(isinstance(label, str) and _LIKE_A_NUMBER.fullmatch(label) for label in labels)
    return dates or bool(_parts_of_years(labels))


def with_separators(labels: list[Any]) -> list[Any]:
    """With bytes decoded, as SAS files give them, and with separators if the labels would pass for numbers."""
    labels = [label.decode("latin-1") if isinstance(label, bytes) else label for label in labels]
    if _parts_of_years(labels):
        return [label.replace(".", "-") for label in labels]
    if not would_be_spoilt_as_numbers(labels):
        return labels
    return ["/".join(filter(None, _LIKE_A_NUMBER.findall(label)[0])) for label in labels]


def within_a_year(label: Any) -> Any:
    """The number of a month or a quarter that is given alone, as in "March" or "Q1"."""
    if not isinstance(label, str):
        return label
    part = _PART_ALONE.fullmatch(text := label.strip().rstrip("."))
    return int(part[1]) if part else _month(text.lower()) or label


def _ranks(name: str, moments: list[Any]) -> list[int]:
    try:
        rank = {moment: period for period, moment in enumerate(sorted(set(moments)))}
    except TypeError:
        raise ValueError(f"time: column {name!r} mixes kinds of value; use only numbers or only dates") from None
    return [rank[moment] for moment in moments]


def _periods(name: str, labels: list[Any], unused: list[Any]) -> list[int]:
    """Read the labels with the day first, and with the month first. The readings that fit must give one order."""
    by_day, by_month = ([moment_of(label, day_first) for label in labels] for day_first in (True, False))
    for label, one, other in zip(labels, by_day, by_month, strict=True):
        if one is None and other is None:
            raise ValueError(
                f"time: column {name!r} holds {label!r}, whose place in time is unclear; use numbers, dates, an "
                "ordered categorical, or text with a four-digit year, such as 2001-03-31, 31 Mar 2001 or 2001Q1"
            )
    orders = [_ranks(name, moments) for moments in (by_day, by_month) if all(each is not None for each in moments)]
    if not orders:
        raise ValueError(
            f"time: column {name!r} has the day first in {labels[by_month.index(None)]!r} but the month first in "
            f"{labels[by_day.index(None)]!r}; {_REMEDY}"
        )
    if orders[0] == orders[-1]:
        return orders[0]
    # The dates of dropped rows may still show the convention.
    shown = {(moment_of(label, True) is None, moment_of(label, False) is None) for label in unused}
    if len(shown := shown & {(False, True), (True, False)}) == 1:
        return orders[shown == {(True, False)}]
    example = next(label for label, one, other in zip(labels, by_day, by_month, strict=True) if one != other)
    raise ValueError(
        f"time: {example!r} in column {name!r} could have the day or the month first, no other date there settles "
        f"it, and the order of the periods depends on it; {_REMEDY}"
    )


def _in_order(column: Column, codes: np.ndarray, levels: Sequence[Any], is_first: bool) -> np.ndarray:
    if is_pandas(column.values) and column.values.dtype.name == "category" and column.values.dtype.ordered:
        return np.asarray(column.values.cat.categories.get_indexer(levels))[codes]
    keys = np.asarray(levels)
    used = np.bincount(codes, minlength=len(keys)) > 0
    if keys.dtype.kind == "f" and _parts_of_years(map(str, keys[used])):
        keys = keys.astype(str)
    if keys.dtype.kind in "biufmM":
        return in_label_order(codes, levels)
    if {"1", "11"} <= (parts := _parts_of_years(keys[used].tolist())) and "10" not in parts:
        raise ValueError(
            f"time: column {column.name!r} seems to hold a year, a point and a month or week, but as numbers, in which "
            "1995.10 and 1995.1 are one; keep it as text, or pass the year and the month as time=['year', 'month']"
        )
    texts = with_separators(keys[used].tolist())
    periods = np.zeros(len(keys), int)
    labels = texts if is_first else list(map(within_a_year, texts))
    periods[used] = _periods(column.name, labels, with_separators(keys[~used].tolist()))
    return periods[codes]


def _holds_years(codes: np.ndarray, levels: Sequence[Any]) -> bool:
    return all(re.fullmatch(r"(?:1[7-9]|20)\d\d(?:\.0)?", str(levels[code])) for code in np.unique(codes))


def in_time_order(columns: Sequence[Column], factors: Sequence[tuple[np.ndarray, Sequence[Any]]]) -> np.ndarray:
    """Each row's period, counted from the earliest. The first column changes slowest. No code may be missing."""
    years = [column.name for column, factor in zip(columns[1:], factors[1:], strict=True) if _holds_years(*factor)]
    if years and not _holds_years(*factors[0]):
        raise ValueError(f"time: {years[0]!r} holds years but does not come first; list the largest unit first")
    orders = [_in_order(column, *factors[place], place == 0) for place, column in enumerate(columns)]
    return renumbered(functools.reduce(crossed, orders))
