"""Tables and sentences as plain text, HTML and Markdown. A user's names stay text in each."""

import html
import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from .inference_results import Text
from .latex_text import Figures

_WIDTH = 96
_LABEL_WIDTH = 17


class Facts(NamedTuple):
    values: dict[str, str]


class Grid(NamedTuple):
    rows: list[list[str]]  # The first is the header.


Block = Facts | Grid | list[str]  # A list holds sentences.


def _padded(rows: Sequence[Sequence[str]]) -> list[list[str]]:
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    return [[cell.ljust(width) for cell, width in zip(row, widths, strict=True)] for row in rows]


def _plain(block: Block) -> list[str]:
    if isinstance(block, Grid):
        return ["  ".join(row).rstrip() for row in _padded(block.rows)]
    if isinstance(block, Facts):
        wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent=" " * _LABEL_WIDTH, break_long_words=False)
        return [wrapper.fill(label.ljust(_LABEL_WIDTH) + value) for label, value in block.values.items()]
    return [textwrap.fill(sentence, _WIDTH, break_on_hyphens=False) for sentence in block]


def _html(block: Block) -> str:
    def row(cells: Sequence[str], headers: int) -> str:
        tags = ["th"] * headers + ["td"] * (len(cells) - headers)
        parts = (
            f'<{tag} style="text-align: left">{html.escape(c)}</{tag}>' for tag, c in zip(tags, cells, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    if isinstance(block, Grid):
        body = "".join(row(cells, 1) for cells in block.rows[1:])
        return f"<table><thead>{row(block.rows[0], len(block.rows[0]))}</thead><tbody>{body}</tbody></table>"
    if isinstance(block, Facts):
        return f"<table>{''.join(row(cells, 1) for cells in block.values.items())}</table>"
    return "".join(f"<p>{html.escape(sentence)}</p>" for sentence in block)


def _with_html(text: str, blocks: Sequence[Block]) -> Text:
    result = Text(text)
    # Without these classes, a notebook would set whatever lies between two dollar signs as mathematics.
    result.html = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(_html, blocks))}</div>'
    return result


def page(blocks: Sequence[Block]) -> Text:
    return _with_html("\n\n".join("\n".join(lines) for lines in map(_plain, blocks) if lines), blocks)


def _markdown_cell(cell: str) -> str:
    if isinstance(cell, Figures):
        return cell
    return re.sub(r"[\\`*_\[\]|$~#@^]", r"\\\g<0>", html.escape(" ".join(cell.split()), quote=False))


def markdown(sections: Sequence[list[list[str]]], notes: list[str]) -> Text:
    """The first section is the header."""
    rows = [row for section in sections for row in section]
    cells = _padded([list(map(_markdown_cell, row)) for row in rows])
    cells.insert(1, [":" + "-" * (len(cell) - 2) + "-:"[place > 0] for place, cell in enumerate(cells[0])])
    lines = [f"| {' | '.join(row)} |" for row in cells]
    return _with_html("\n".join([*lines, "", *map(_markdown_cell, notes)]), [Grid(rows), notes])
