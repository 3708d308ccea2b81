"""A LaTeX tabular that needs no package and fits the text width of a plain article.

A table that is too wide gets a smaller font, text that columns share is set once across them, and its cells run on in
further rows. The first of `_STYLES` that fits is used, so a small table is left as it is. One that is too long for a
page goes on in further tabulars.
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
    HALF_LINES = 3  # Between those of an unbounded one.
    NAMES = 4  # Within a long name that has no line to fit on.


class _Style(NamedTuple):
    font: str
    page: float  # The article class's text width in ems of that font, the least over 10, 11 and 12 points.
    gap: float  # Between columns, in ems.
    line: float  # The distance between lines in points, in the class of 12 points, where it is greatest.
    breaks: _Breaks
    overhang: float = 0.0  # How far a word may reach into each neighbouring column, in ems.

    def room(self, columns: int) -> float:
        return self.page - self.gap * (columns - 1)


_NORMAL = _Style("normalsize", 32.8, 1.2, 14.5, _Breaks.WORDS)
_SMALL = _Style("footnotesize", 38.9, 0.7, 12.0, _Breaks.WORDS)
_SMALLEST = _Style("scriptsize", 42.3, 0.6, 9.5, _Breaks.WORDS)
# The least of the script sizes. Half of any column of numbers, with its gap, has room for this overhang.
_CRAMPED = _Style(r"fontsize{7}{8}\selectfont", 43.2, 0.6, 8.0, _Breaks.WORDS, overhang=1.5)
_WHOLE_WORDS = (_Breaks.WORDS, _Breaks.INTERVALS, _Breaks.HALF_LINES)
# A smaller font, and then closer columns, are better than a broken word.
_STYLES = (
    _NORMAL,
    *(font._replace(breaks=breaks) for font in (_SMALL, _SMALLEST, _CRAMPED) for breaks in _WHOLE_WORDS),
    _CRAMPED._replace(gap=0.4, breaks=_Breaks.HALF_LINES),
    *(font._replace(breaks=_Breaks.NAMES) for font in (_SMALL, _SMALLEST, _CRAMPED)),
)
_HEIGHT = 535.0  # Points. The article class's text is at least 541 high, and the rules take some.
_SPACE = 2  # Points below a row of several lines, to show where it ends.
_ROUNDING = 1e-9
_LONG_NAME = 10  # Characters. A longer word is about as wide as an interval.
_LEAST_LABEL = 12  # Ems. At the normal size, labels are not squeezed below this; the font shrinks instead.


def _parts(cell: str, breaks: _Breaks, limit: float = 0.0) -> list[str]:
    """What cannot be broken, as no word within the `limit` can. Joined, the parts give the cell."""
    if isinstance(cell, Figures):
        pieces = re.split(r"(?= U )", cell)
        needed = [_Breaks.HALF_LINES if "inf" in piece else _Breaks.INTERVALS for piece in pieces]
        parts = (
            re.split("(?<=,)", piece) if breaks >= least else [piece]
            for piece, least in zip(pieces, needed, strict=True)
        )
        return list(itertools.chain(*parts))
    words = re.split(r"(?= )", " ".join(cell.split()))
    if breaks < _Breaks.NAMES:
        return words
    chunks = re.compile(rf" ?.[^\W_]{{0,{_LONG_NAME - 1}}}[\u0300-\u036f]*")  # Each begins at punctuation if it can.
    long = {word for word in words if len(word.strip()) > _LONG_NAME + 3 and width(word.strip()) > limit}
    return [part for word in words for part in (chunks.findall(word) if word in long else [word])]


def _like(cell: str, part: str) -> str:
    return Figures(part.strip()) if isinstance(cell, Figures) else part.strip()


def _lines(cell: str, limit: float, breaks: _Breaks, reach: float = 0.0) -> list[str]:
    """As few lines as fit the limit, which a word may pass by `reach`. A set breaks between its pieces first."""
    if width(cell) <= limit:
        return [cell]
    if isinstance(cell, Figures) and len(pieces := _parts(cell, _Breaks.WORDS)) > 1:
        return [line for piece in pieces for line in _lines(_like(cell, piece), limit, breaks)]
    first, *rest = _parts(cell, breaks, limit + reach + _ROUNDING)
    lines = [first]
    for part in rest:
        if width(_like(cell, lines[-1] + part)) <= limit:
            lines[-1] += part
        else:
            lines.append(part)
    return [_like(cell, line) for line in lines]


def _reach(style: _Style, place: int, count: int) -> float:
    """How much wider than its column a word may be. Labels keep to theirs, and nothing enters the margin."""
    return 0.0 if place == 0 else style.overhang if place == count - 1 else 2 * style.overhang


def _least_widths(columns: Sequence[Sequence[str]], style: _Style) -> np.ndarray:
    def needed(cell: str, place: int) -> float:
        widest = max(width(_like(cell, part)) for part in _parts(cell, style.breaks))
        return widest if isinstance(cell, Figures) else widest - _reach(style, place, len(columns))

    # Only the body's words overhang, since the header's fix the widths.
    heads = [max(width(part.strip()) for part in _parts(column[0], style.breaks)) for column in columns]
    return np.maximum(heads, [max(needed(cell, place) for cell in set(own)) for place, own in enumerate(columns)])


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


def _narrow_enough(rows: list[list[str]]) -> list[tuple[_Style, np.ndarray]]:
    """The styles that fit the page's width, each with the columns' widths. Names are broken only if they must be."""
    if _natural_widths(rows).sum() > _NORMAL.room(len(rows[0])):
        rows = list(map(_unshared, rows))
    columns = list(zip(*rows, strict=True))
    natural = _natural_widths(rows)

    def widths(style: _Style) -> np.ndarray:
        # Spare room goes to the labels, and then to leaving every cell whole, so that the columns break alike.
        room = style.room(len(columns))
        if natural.sum() <= room:
            return natural
        least = _least_widths(columns, style)
        if style is _NORMAL:
            least[0] = max(least[0], min(natural[0], _LEAST_LABEL))
        if style.breaks is _Breaks.NAMES:  # But first to whole words.
            whole = _least_widths(columns, style._replace(breaks=_Breaks.HALF_LINES))
            for place in np.argsort(whole - least):
                if whole[place] - least[place] <= room - least.sum():
                    least[place] = whole[place]
        least[0] = np.clip(room - least[1:].sum(), least[0], max(least[0], natural[0]))
        return least

    fitting = [
        (style, own) for style in _STYLES if (own := widths(style)).sum() <= style.room(len(columns)) + _ROUNDING
    ]
    if not fitting:
        warn(
            f"a table of {len(columns) - 1} columns is wider than a plain article's text; split it, pass a smaller "
            "digits=, or set it sideways",
        )
        return [(_STYLES[-1], widths(_STYLES[-1]))]
    return [each for each in fitting if each[0].breaks < _Breaks.NAMES] or fitting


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


def _staggered(columns: list[list[str]], limits: np.ndarray, style: _Style) -> list[list[str]]:
    """The lines of a row. A word that would overhang too near its neighbour waits for the next line."""
    waiting = [list(column) for column in columns]
    edges = np.cumsum(limits + style.gap) - style.gap  # On the right.
    lines = []
    while any(waiting):
        line = [""] * len(columns)
        taken = -np.inf
        for place, own in enumerate(waiting):
            if not own:
                continue
            spare = limits[place] - width(own[0])
            is_last = place == len(columns) - 1
            end = edges[place] - (spare if place == 0 else 0 if is_last and spare < 0 else spare / 2)
            if end - width(own[0]) + _ROUNDING >= taken + style.gap:
                line[place] = own.pop(0)
                taken = end
        lines.append(line)
    return lines


def _boxed(line: list[str], limits: np.ndarray, is_header: bool) -> list[str]:
    """Boxes keep overhanging words from widening their columns, and the header's make each as wide as was planned."""
    cells = list(map(escaped, line))
    for place, (cell, limit) in enumerate(zip(line, limits, strict=True)):
        overhangs = width(cell) > limit + _ROUNDING and not isinstance(cell, Figures)
        if overhangs or is_header:
            alignment = "[l]" if place == 0 else "[r]" if overhangs and place == len(line) - 1 else ""
            cells[place] = rf"\makebox[{np.floor(10 * limit) / 10:g}em]{alignment}{{{cells[place]}}}"
    return cells


def _run_on(stack: list[list[str]], limits: np.ndarray, style: _Style, is_header: bool) -> list[list[str]]:
    """A long label runs on beside the whole stack, so that nothing comes between an estimate and its error."""
    if len(stack) == 1 and (spans := _spans(stack[0])):
        shared = [cell if not own else "" for cell, own in zip(stack[0], _unshared(stack[0]), strict=True)]
        if any(_natural_widths([shared]) > limits):
            return _across(spans, limits, style)
    columns = [
        [
            line
            for cell in cells
            if cell
            for line in _lines(cell, limits[i], style.breaks, _reach(style, i, len(limits)))
        ]
        for i, cells in enumerate(zip(*stack, strict=True))
    ]
    if style.overhang:
        return [_boxed(line, limits, is_header) for line in _staggered(columns, limits, style)]
    return [list(map(escaped, line)) for line in itertools.zip_longest(*columns, fillvalue="")]


class _Block(NamedTuple):
    """Lines that stay on one page."""

    lines: list[str]
    height: float


def _blocks(section: list[list[str]], limits: np.ndarray, style: _Style, is_header: bool) -> list[_Block]:
    blocks: list[_Block] = []
    follows_heading = False
    for stack in _stacks(section):
        run_on = _run_on(stack, limits, style, is_header)
        has_run_on = len(run_on) > len(stack) or any(line[0] for line in run_on[1:])
        ends = [r" \\"] * (len(run_on) - 1) + [rf" \\[{_SPACE}pt]" if has_run_on else r" \\"]
        lines = [" & ".join(cells) + end for cells, end in zip(run_on, ends, strict=True)]
        before = blocks.pop() if follows_heading else _Block([], 0)
        height = len(lines) * style.line + (_SPACE if has_run_on else 0)
        blocks.append(_Block(before.lines + lines, before.height + height))
        follows_heading = not any(stack[0][1:])
    blocks[-1].lines.append(r"\hline")
    return blocks


def _pages(sections: Sequence[list[list[str]]], limits: np.ndarray, style: _Style) -> list[list[str]]:
    """The lines of each tabular. Each begins with the header, and a section that fits on a page is not divided."""
    (header,), *body = (_blocks(each, limits, style, place == 0) for place, each in enumerate(sections) if each)
    pages = [[header]]
    for section in body:
        fits = header.height + sum(block.height for block in section) <= _HEIGHT
        for together in [section] if fits else [[block] for block in section]:
            if sum(block.height for block in pages[-1] + together) > _HEIGHT:
                pages.append([header])
            pages[-1] += together
    return [[line for block in page for line in block.lines] for page in pages]


def latex(sections: Sequence[list[list[str]]], notes: list[str]) -> Text:
    """The first section is the header. The notes follow the table as a paragraph."""
    rows = [row for section in sections for row in section]
    if foreign := beyond_pdflatex(" ".join([*(cell for row in rows for cell in row), *notes])):
        warn(
            f"pdflatex cannot set {''.join(dict.fromkeys(foreign))!r:.40} by itself; rename what holds these "
            "characters, or use a package or an engine, such as lualatex, with a font that has them",
        )
    layouts = [(style, _pages(sections, limits, style)) for style, limits in _narrow_enough(rows)]
    style, pages = min(layouts, key=lambda layout: len(layout[1]))
    lines = []
    for page in pages:
        lines += [
            rf"\par\noindent{{\{style.font}\setlength{{\tabcolsep}}{{{style.gap / 2:g}em}}\ignorespaces",
            r"\begin{tabular}{@{}l" + "c" * (len(rows[0]) - 1) + "@{}}",
            r"\hline",
            *page,
            r"\end{tabular}}",
        ]
    footnote = r"\par\smallskip\noindent{\footnotesize\raggedright " + " ".join(map(escaped, notes)) + r"\par}"
    return Text("\n".join([*lines, footnote]))
