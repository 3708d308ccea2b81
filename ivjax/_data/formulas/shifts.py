"""The calls of lag, lead and diff in a term's code. Each is a shift, and becomes a column of its own."""

import ast
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from .r_spellings import blanked

KINDS = ("lag", "lead", "diff")
_KEYWORDS = (None, "k", "n", "periods", "offset")  # Those of R, pandas and formulaic.
_MOST_PERIODS = 10**15


class Shift(NamedTuple):
    kind: str
    code: str  # What is shifted.
    periods: int
    written: str

    @property
    def key(self) -> str:
        """An identifier that stands for it in code."""
        return f"_shift_{self.written.encode().hex()}"

    @property
    def back(self) -> int:
        """How many periods before its own a row looks."""
        return -self.periods if self.kind == "lead" else self.periods

    @property
    def offsets(self) -> tuple[int, ...]:
        return (0, self.back) if self.kind == "diff" else (self.back,)


def _outermost(node: ast.AST) -> Iterator[ast.Call]:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in KINDS:
        yield node
    else:
        for child in ast.iter_child_nodes(node):
            yield from _outermost(child)


def _span(node: ast.expr) -> slice:
    return slice(node.col_offset, node.end_col_offset)


def _shift(call: ast.Call, code: str) -> Shift:
    kind, written = ast.unparse(call.func), code[_span(call)]
    counts = [*call.args[1:], *(each.value for each in call.keywords)]
    shifted = code[_span(call.args[0])] if call.args else "x"
    periods = code[_span(counts[0])] if counts else "1"
    is_sound = call.args and len(counts) < 2 and all(each.arg in _KEYWORDS for each in call.keywords)
    if not (is_sound and re.fullmatch(r"[-+]?\d+(?:\.0)?", periods) and abs(float(periods)) < _MOST_PERIODS):
        raise ValueError(
            f"formula: {written!r} needs one variable and at most one whole number of periods; write a term for each, "
            f"as in {kind}({shifted}) + {kind}({shifted}, 2), and pass the periods and units as time= and unit="
        )
    return Shift(kind, shifted, int(float(periods)), written)


@lru_cache(maxsize=512)
def without_shifts(code: str) -> tuple[str, tuple[Shift, ...]]:
    """The code with each outermost shift's key in its place, and those shifts."""
    if not any(kind in code for kind in KINDS):
        return code, ()
    # On one line of ASCII, Python's offsets are those of the text.
    code = code.strip()
    tree = ast.parse(re.sub(r"[^ -~]", "_", re.sub(r"\s", " ", blanked(code))), mode="eval")
    calls = sorted(_outermost(tree), key=lambda call: call.col_offset)
    shifts = tuple(_shift(call, code) for call in calls)
    for call, shift in zip(reversed(calls), reversed(shifts), strict=True):
        code = code[: call.col_offset] + shift.key + code[call.end_col_offset :]
    return code, shifts


def is_called_in(formula: str) -> bool:
    """Whether the text holds a shift, even in a term that it then removes."""
    return re.search(rf"(?<![\w.])(?:{'|'.join(KINDS)})\s*\(", blanked(formula)) is not None


def whole_shift(code: str) -> Shift | None:
    """The shift, if the code is nothing else."""
    rest, shifts = without_shifts(code)
    return shifts[0] if shifts and rest == shifts[0].key else None
