"""How far apart in time a column's labels are, which a lag needs beyond their order."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .columns import Column
from .periods import in_time_order, moment_of, with_separators, within_a_year

_IN_A_YEAR = {"half-year": 2, "quarter": 4, "month": 12, "week": 53}
_LETTERS = {"H": "half-year", "Q": "quarter", "M": "month", "W": "week"}
_NAMED = {"quarter": "quarter|qtr", "month": "month|mth", "week": "week"}
_YEAR_AND_PART = re.compile(r"\d{4}\D+(\d+)|\D+\d+\D*\d{4}|\d[QH]\D*\d{4}", re.IGNORECASE)
_YEARS = range(1700, 2100)
_OFF_THE_GRID = 0.15  # Of a step. Months that are rounded to two decimals of a year are off by 0.08.
_NUMBER_THEM = "number the periods 1, 2, 3, ... in a column of their own, and pass that"
_WEEKENDS = (
    "The dates in {!r} skip the weekends, which count as gaps, so a Monday has no day before it. For lags by working "
    f"days, {_NUMBER_THEM} as time=."
)


class Spacing(NamedTuple):
    numbers: np.ndarray  # Of each label. Adjacent periods differ by one.
    step: str  # One period, in words.
    warnings: tuple[str, ...] = ()


def _uneven(name: str) -> ValueError:
    return ValueError(f"time: the periods of {name!r} follow no even spacing, so a lag has no meaning; {_NUMBER_THEM}")


def _parts_of_years(name: str, years: np.ndarray, parts: np.ndarray, step: str | None) -> Spacing:
    """Without a `step`, it is the longest of which a year has enough."""
    parts = parts - min(parts.min(), 1)
    step = step or next((each for each, count in _IN_A_YEAR.items() if parts.max() < count), "week")
    if parts.max() >= _IN_A_YEAR[step]:
        raise _uneven(name)
    years = years - years.min()
    lengths = np.full(years.max() + 1, _IN_A_YEAR[step])
    if step == "week":  # Calendars differ on which years have a 53rd.
        lengths[:] = 52
        lengths[years[parts == 52]] = 53
    return Spacing((np.cumsum(lengths) - lengths)[years] + parts, f"one {step}")


def _even_step(counts: np.ndarray) -> int:
    """The smallest gap, if all others are multiples of it; otherwise zero."""
    gaps = np.diff(np.sort(counts))
    if not len(gaps):
        return 1
    return int(gaps.min()) if gaps.min() == np.gcd.reduce(gaps) else 0


def _clock_ticks(name: str, moments: Any) -> Spacing:
    if not (step := _even_step(moments.asi8)):
        raise _uneven(name)
    return Spacing(moments.asi8 // step, str(pd.Timedelta(step, moments.unit).to_pytimedelta()))


def _dates(name: str, dates: pd.DatetimeIndex) -> Spacing:
    """By the longest unit of the calendar that fits. A month's date may be any of its days, such as the last one."""
    days = dates.tz_localize(None).to_numpy().astype("datetime64[D]").astype(np.int64)
    if len(np.unique(days)) < len(days):
        return _clock_ticks(name, dates)
    years = dates.year.to_numpy(np.int64)
    months = 12 * years + dates.month.to_numpy(np.int64) - 1
    in_days = _even_step(days)
    if in_days and in_days % 7 == 0 and in_days <= 28 and dates.day.nunique() > 1 and not dates.is_month_end.all():
        return Spacing(days // 7, "one week")
    shortest = np.diff(np.sort(days)).min(initial=366)
    # Dates that wander, as those of a yearly survey do, are in the unit that their shortest gap all but fills.
    for length, step in ((12, "year"), (6, "half-year"), (3, "quarter"), (1, "month")):
        in_months = _even_step(months)
        is_exact = in_months and in_months % length == 0
        wanders = not in_months and shortest > 23 * length and _even_step(months // length)
        if shortest > 23 and (is_exact or wanders):
            return Spacing(months // length, f"one {step}")
    weeks = (days + 3) // 7  # From Mondays.
    if not in_days and _even_step(weeks) == 1:
        return Spacing(weeks, "one week")
    skips_weekends = dates.day_of_week.max() < 5 and weeks.min() < weeks.max() and shortest == 1
    return Spacing(days, "one day", (_WEEKENDS.format(name),) if skips_weekends else ())


def _whole_numbers(name: str, numbers: np.ndarray) -> Spacing:
    """They count periods, unless all are dates such as 19901, 199012 or 19901231."""
    for base, step in ((10, "quarter"), (100, "month")):
        years, parts = np.divmod(numbers, base)
        are_parts = parts.min() >= 1 and parts.max() <= _IN_A_YEAR[step] and years.min() < years.max()
        if are_parts and years.min() in _YEARS and years.max() in _YEARS:
            return _parts_of_years(name, years, parts, step)
    if numbers.min() // 10_000 in _YEARS and numbers.max() // 10_000 in _YEARS:
        dates = pd.DatetimeIndex(pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce"))
        if not dates.hasnans:
            return _dates(name, dates)
    return Spacing(numbers, "1")


def _numbers(name: str, numbers: np.ndarray) -> Spacing:
    if not (np.abs(numbers.astype(float)) < 2**62).all():
        raise ValueError(f"time: column {name!r} holds a number that is infinite or too large; correct that row")
    years = np.floor(numbers).astype(np.int64) if numbers.dtype.kind == "f" else numbers.astype(np.int64)
    fractions = numbers - years
    if not fractions.any():
        return _whole_numbers(name, years)
    if years.min() in _YEARS and years.max() in _YEARS and np.ptp(fractions) > 2e-3:
        for base, most, step in ((10, 4, None), (100, 12, "month")):  # As in 1990.4 and 1990.12.
            parts = np.round(base * fractions).astype(np.int64)
            if np.abs(fractions - parts / base).max() < 2e-4 and parts.min() >= 1 and parts.max() <= most:
                return _parts_of_years(name, years, parts, step)
    ordered, places = np.unique(numbers, return_inverse=True)
    gaps = np.diff(ordered)
    length = min(1.0, gaps[gaps < 1.5 * gaps.min()].mean()) if len(gaps) else 1.0
    if np.abs(gaps / length - np.round(gaps / length)).max(initial=0) > _OFF_THE_GRID:
        raise _uneven(name)
    return Spacing(np.append(0, np.cumsum(np.round(gaps / length))).astype(np.int64)[places], f"{length:.3g}")


def _step_shown_by(texts: list[str]) -> str | None:
    letters = {letter for text in texts for letter in re.findall(r"(?<![A-Z])[HQMW](?![A-Z])", text.upper())}
    return _LETTERS[letters.pop()] if len(letters) == 1 else None


def _text(name: str, texts: list[Any]) -> Spacing:
    readings = [[moment_of(text, day_first) for text in texts] for day_first in (True, False)]
    readings = [moments for moments in readings if None not in moments]
    if not isinstance(readings[0][0], tuple):
        return _numbers(name, np.array(readings[0], float))
    matches = [_YEAR_AND_PART.fullmatch(text.strip()) for text in texts]
    step = _step_shown_by(texts)
    if all(matches) and (step or all(match and match[1] for match in matches)):
        years, parts = np.array([moment[:2] for moment in readings[0]], np.int64).T
        if step is None and (parts % 100 == (years + 1) % 100).all():  # As in 1990-91.
            return Spacing(years, "one year")
        is_padded = any(match and (match[1] or "").startswith("0") for match in matches)
        return _parts_of_years(name, years, parts, step or ("month" if is_padded and parts.max() <= 12 else None))
    try:
        dates = [pd.DatetimeIndex([_as_date(*moment) for moment in moments]) for moments in readings]
    except (ValueError, OverflowError):
        raise _uneven(name) from None
    # 01/02/1990 and 01/03/1990 are months if no other date gives a different day.
    dates = [each for each in dates if each.day.nunique() == 1] or dates
    first, *others = (_dates(name, each) for each in dates)
    if others and np.ptp(first.numbers - others[0].numbers):
        raise ValueError(
            f"time: the dates in column {name!r} could have the day or the month first, and the lags depend on it; "
            "write the year first, as in 1990-01-31"
        )
    return first


def _as_date(year: int, month: int, day: int, hour: int, minute: int, second: float, fraction: int) -> Any:
    return datetime.datetime(year, month, day, hour, minute) + datetime.timedelta(0, second + float(f"0.{fraction}"))


def _one_column(name: str, labels: np.ndarray) -> Spacing:
    index = pd.Index(labels.tolist() if labels.dtype == object else labels)
    if isinstance(index, pd.PeriodIndex):
        return Spacing(index.asi8 // index.freq.n, f"one period ({index.freqstr})")
    if isinstance(index, pd.TimedeltaIndex):
        return _clock_ticks(name, index)
    if index.inferred_type in ("date", "datetime", "datetime64"):
        return _dates(name, pd.DatetimeIndex(index))
    if index.dtype.kind in "biuf":
        return _numbers(name, index.to_numpy())
    if index.inferred_type == "decimal":
        return _numbers(name, index.to_numpy(float))
    if index.inferred_type not in ("string", "bytes", "mixed", "mixed-integer"):
        raise _uneven(name)
    return _text(name, with_separators([each if isinstance(each, bytes) else str(each) for each in labels]))


def _two_columns(columns: Sequence[Column], labels: Sequence[np.ndarray]) -> Spacing:
    name = ", ".join(column.name for column in columns)
    texts = [each for each in labels[1].tolist() if isinstance(each, str)]
    try:
        years, parts = numbers = np.array([labels[0].tolist(), list(map(within_a_year, labels[1].tolist()))], float)
    except (TypeError, ValueError):
        raise _uneven(name) from None
    if not np.isfinite(numbers).all() or (numbers % 1).any() or years.min() < 0 or years.max() > 9999:
        raise _uneven(name)
    step = _step_shown_by(texts) or ("month" if any(text.strip(". ").isalpha() for text in texts) else None)
    step = step or next((each for each, words in _NAMED.items() if re.search(words, columns[1].name.lower())), None)
    if step is None and years.min() not in _YEARS:  # Such as a day and an hour.
        raise _uneven(name)
    return _parts_of_years(name, years.astype(np.int64), parts.astype(np.int64), step)


def _from_labels(columns: Sequence[Column], labels: Sequence[np.ndarray]) -> Spacing:
    # It refuses labels that have no clear order.
    plain = [Column(column.name, each) for column, each in zip(columns, labels, strict=True)]  # type: ignore[arg-type]
    if len(columns) == 2:
        in_time_order(plain, [column.factorize() for column in plain])
        return _two_columns(columns, labels)
    in_time_order(plain, [(np.arange(len(labels[0])), labels[0])])  # type: ignore[list-item]
    return _one_column(columns[0].name, labels[0])


def spacing(columns: Sequence[Column], labels: Sequence[np.ndarray]) -> Spacing:
    """`labels` has the distinct periods: those of one column, or their years and their parts of a year."""
    if len(columns) > 2:
        raise ValueError(
            f"time has {len(columns)} columns; for a lag, pass one column of dates or periods, or a year and its part"
        )
    dtype = columns[0].values.dtype
    if len(columns) > 1 or not (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered):
        return _from_labels(columns, labels)
    # Categories that are made from the data skip a period that no row has, so the labels are the better guide.
    places = dtype.categories.get_indexer(pd.Index(labels[0]))
    try:
        found = _from_labels(columns, labels)
    except ValueError:
        return Spacing(places, "one category")
    agrees = all(a < b for a, b in itertools.pairwise(found.numbers[np.argsort(places)]))
    return found if agrees else Spacing(places, "one category")
