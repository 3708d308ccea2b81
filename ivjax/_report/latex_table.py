"""A LaTeX tabular that needs no package and fits the text width of a plain article.

A table that is too wide gets a smaller font, text that columns share is set once across them, and its cells run on in
further rows. The first of `_STYLES` that fits is used, so a narrow table is left as it is.
"""

import enum
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._runtime.warning import warn
from .inference_results import Text
from .latex_text import Figures, beyond_pdflatex, escaped, width


class _Breaks(enum.IntEnum):
    """Where a cell may break. Each allows those before it."""

    WORDS = 1  # Between words, and between the pieces of a set.
    INTERVALS = 2  # Between the ends of a bounded interval.
    NAMES = 3  # Within a long name, or a half-line.


class _Style(NamedTuple):
    font: str
    page: float  # The article class's text width in ems of that font, the least over 10, 11 and 12 points.
    gap: float  # Between columns, in ems.
    breaks: _Breaks

    def room(self, columns: int) -> float:
        return self.page - self.gap * (columns - 1)


_STYLES = (
    _Style("normalsize", 32.8, 1.2, _Breaks.WORDS),
    *(_Style("footnotesize", 38.9, 0.7, breaks) for breaks in _Breaks),
    *(_Style("scriptsize", 42.3, 0.6, breaks) for breaks in _Breaks),
)
_LONG_NAME = 10  # Characters. A longer word is about as wide as an interval.
_LEAST_LABEL = 12  # Ems. At the normal size, labels are not squeezed below this; the font shrinks instead.


def _parts(cell: str, breaks: _Breaks) -> list[str]:
    """What cannot be broken. Joined, the parts give the cell."""
    if isinstance(cell, Figures):
        pieces = re.split(r"(?= U )", cell)
        needed = [_Breaks.NAMES if "inf" in piece else _Breaks.INTERVALS for piece in pieces]
        parts = (
            re.split("(?<=,)", piece) if breaks >= least else [piece]
            for piece, least in zip(pieces, needed, strict=True)
        )
        return list(itertools.chain(*parts))
    words = re.split(r"(?= )", " ".join(cell.split()))
    if breaks < _Breaks.NAMES:
        return words
    chunks = re.compile(rf" ?.[^\W_]{{0,{_LONG_NAME - 1}}}[\u0300-\u036f]*")  # Each begins at punctuation if it can.
    return [part for word in words for part in (chunks.findall(word) if len(word) > _LONG_NAME + 3 else [word])]


def _like(cell: str, part: str) -> str:
    return Figures(part.strip()) if isinstance(cell, Figures) else part.strip()


def _lines(cell: str, limit: float, breaks: _Breaks) -> list[str]:
    """As few lines as fit the limit. A set that must break does so between its pieces first."""
    if width(cell) <= limit:
        return [cell]
    if isinstance(cell, Figures) and len(pieces := _parts(cell, _Breaks.WORDS)) > 1:
        return [line for piece in pieces for line in _lines(_like(cell, piece), limit, breaks)]
    first, *rest = _parts(cell, breaks)
    lines = [first]
    for part in rest:
        if width(_like(cell, lines[-1] + part)) <= limit:
            lines[-1] += part
        else:
            lines.append(part)
    return [_like(cell, line) for line in lines]


def _least_widths(columns: Sequence[Sequence[str]], breaks: _Breaks) -> np.ndarray:
    return np.array([max(width(_like(c, part)) for c in column for part in _parts(c, breaks)) for column in columns])


def _natural_widths(rows: list[list[str]]) -> np.ndarray:
    return np.array([max(map(width, column)) for column in zip(*rows, strict=True)])


def _spans(row: list[str]) -> list[tuple[str, int]] | None:
    """A heading, or a row whose every cell repeats a neighbour's words: each text, and the columns that it covers."""
    if not any(row[1:]):
        return [(row[0], len(row))]
    runs = [(cell, len(list(same))) for cell, same in itertools.groupby(row[1:])]
    is_shared = all(count > 1 and not isinstance(cell, Figures) and re.search(r"[^\W\d]", cell) for cell, count in runs)
    return [(row[0], 1), *runs] if is_shared else None


def _unshared(row: list[str]) -> list[str]:
    """The cells that need room in one column."""
    spans = _spans(row)
    return row if spans is None else [cell if count == 1 else "" for cell, count in spans for _ in range(count)]


def _fitted(rows: list[list[str]]) -> tuple[_Style, np.ndarray]:
    """A style, and each column's width."""
    if _natural_widths(rows).sum() > _STYLES[0].room(len(rows[0])):
        rows = list(map(_unshared, rows))
    columns = list(zip(*rows, strict=True))
    natural = _natural_widths(rows)
    for style in _STYLES:
        least = _least_widths(columns, style.breaks)
        room = style.room(len(columns))
        if style is _STYLES[0]:
            least[0] = max(least[0], min(natural[0], _LEAST_LABEL))
        if least.sum() <= room:
            break
    else:
        warn(
            f"a table of {len(columns) - 1} columns is wider than a plain article's text; split it, pass a smaller "
            "digits=, or set it sideways",
        )
    # Spare room goes to the labels, and then to leaving every cell whole, so that the columns break alike.
    least[0] = np.clip(room - least[1:].sum(), least[0], max(least[0], natural[0]))
    return style, natural if natural.sum() <= room else least


def _stacks(section: list[list[str]]) -> list[list[list[str]]]:
    """Each row, with any unlabelled row below it, such as its standard errors."""
    stacks: list[list[list[str]]] = []
    for row in section:
        if row[0] or not stacks:
            stacks.append([])
        stacks[-1].append(row)
    return stacks


def _across(spans: list[tuple[str, int]], limits: np.ndarray, style: _Style) -> list[list[str]]:
    columns = []
    start = 0
    for cell, count in spans:
        limit = limits[start : start + count].sum() + style.gap * (count - 1)
        columns.append(_lines(cell, limit, _Breaks.NAMES))
        start += count
    alignment = "c" if len(spans) > 1 else "@{}l"

    def spanning(text: str, count: int, is_last: bool) -> str:
        return rf"\multicolumn{{{count}}}{{{alignment}{'@{}' * is_last}}}{{{text}}}" if count > 1 else text

    return [
        [spanning(escaped(text), spans[i][1], i == len(spans) - 1) for i, text in enumerate(line)]
        for line in itertools.zip_longest(*columns, fillvalue="")
    ]


def _run_on(stack: list[list[str]], limits: np.ndarray, style: _Style) -> list[list[str]]:
    """A long label runs on beside the whole stack, so that nothing comes between an estimate and its error."""
    if len(stack) == 1 and (spans := _spans(stack[0])):
        shared = [cell if not own else "" for cell, own in zip(stack[0], _unshared(stack[0]), strict=True)]
        if any(_natural_widths([shared]) > limits):
            return _across(spans, limits, style)
    columns = [
        [line for cell in cells if cell for line in _lines(cell, limit, style.breaks)]
        for cells, limit in zip(zip(*stack, strict=True), limits, strict=True)
    ]
    return [list(map(escaped, line)) for line in itertools.zip_longest(*columns, fillvalue="")]


def latex(sections: Sequence[list[list[str]]], notes: list[str]) -> Text:
    """The first section is the header. The notes follow the table as a paragraph."""
    rows = [row for section in sections for row in section]
    if foreign := beyond_pdflatex(" ".join([*(cell for row in rows for cell in row), *notes])):
        warn(
            f"pdflatex cannot set {''.join(dict.fromkeys(foreign))!r:.40} by itself; rename what holds these "
            "characters, or use a package or an engine, such as lualatex, with a font that has them",
        )
    style, limits = _fitted(rows)
    lines = [
        rf"\par\noindent{{\{style.font}\setlength{{\tabcolsep}}{{{style.gap / 2:g}em}}\ignorespaces",
        r"\begin{tabular}{@{}l" + "c" * (len(limits) - 1) + "@{}}",
        r"\hline",
    ]
    for section in filter(None, sections):
        for stack in _stacks(section):
            run_on = _run_on(stack, limits, style)
            # A little space shows where a row of several lines ends.
            has_run_on = len(run_on) > len(stack) or any(line[0] for line in run_on[1:])
            ends = [r" \\"] * (len(run_on) - 1) + [r" \\[2pt]" if has_run_on else r" \\"]
            lines += [" & ".join(cells) + end for cells, end in zip(run_on, ends, strict=True)]
        lines.append(r"\hline")
    footnote = r"\par\smallskip\noindent{\footnotesize\raggedright " + " ".join(map(escaped, notes)) + r"\par}"
    return Text("\n".join([*lines, r"\end{tabular}}", footnote]))
