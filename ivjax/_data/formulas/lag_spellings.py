"""Other packages' ways of writing a lag, put into ours for a message."""

import re
from collections.abc import Callable, Iterator

from .r_spellings import blanked
from .syntax import quoted

NEEDS = "with time= for each row's period and, in a panel, unit= for its unit, as in time='year', unit='firm'"
_KINDS = {"l": "lag", "f": "lead", "d": "diff", "s": "diff", "shift": "lag"}
_INSIDE = r"(?:[^()]|\([^()]*\))*"
_OPERATOR = r"([LFDS])(\([\d\s/,]+\)|\d*)"
_STATA = re.compile(rf"(?<![\w.])((?:(?:{_OPERATOR})+\.)+)(?P<of>\({_INSIDE}\)|[^\W\d][\w.]*(?![\w.(]))", re.IGNORECASE)
_FIXEST = re.compile(rf"(?<![\w.])([lfdLFD]|shift|(?:lag|lead|diff)(?=\([^()]*\d\s*:\s*\d))\s*\(({_INSIDE})\)(?!\.)")
_PANDAS = re.compile(r"(?<![\w.])(\w+)\.(shift|diff)\((-?\d*)\)(?!\.)")
_MOST_SHOWN = 12


def _counts(text: str) -> list[int]:
    """From 2, 1/3, 1:3 or c(1, 3)."""
    found: list[int] = []
    for first, last in re.findall(r"(-?\d{1,9})(?:\s*[/:]\s*(-?\d{1,9}))?", text):
        found += range(int(first), int(last or first) + 1)[:_MOST_SHOWN]
    return found or [1]


def _call(kind: str, of: str, count: int) -> str:
    if count < 0 and kind != "diff":
        kind, count = "lead" if kind == "lag" else "lag", -count
    return of if count == 0 else f"{kind}({of})" if count == 1 else f"{kind}({of}, {count})"


def _from_stata(operators: str, terms: list[str]) -> list[str]:
    for letter, counts in reversed(re.findall(_OPERATOR, operators, re.IGNORECASE)):
        if letter in "Dd":  # D2 is the difference of the difference, and S2 that over two periods.
            orders = [min(count, _MOST_SHOWN) for count in _counts(counts)]
            terms = ["diff(" * order + term + ")" * order for term in terms for order in orders]
        else:
            terms = [_call(_KINDS[letter.lower()], term, count) for term in terms for count in _counts(counts)]
    return terms


def _found(formula: str, is_column: Callable[[str], bool] | None) -> Iterator[tuple[str, str, list[str]]]:
    """Each spelling, whose it is, and our terms for it."""
    plain = blanked(formula)
    for match in _STATA.finditer(plain):
        text, of = formula[slice(*match.span())], formula[slice(*match.span("of"))]
        if "(" in text or (is_column and is_column(of) and not is_column(text)):
            yield text, "Stata's", _from_stata(match[1], re.findall(r"[\w.]+", of))
    for match in _FIXEST.finditer(plain):
        inside = formula[slice(*match.span(2))]
        comma = re.sub(r"\([^()]*\)", lambda inner: "_" * len(inner[0]), match[2] + ",").index(",")
        kind, of = _KINDS.get(match[1].lower(), match[1]), inside[:comma].strip()
        yield formula[slice(*match.span())], "fixest's", [_call(kind, of, each) for each in _counts(inside[comma:])]
    for match in _PANDAS.finditer(plain):
        if is_column and is_column(match[1]):
            yield match[0], "pandas'", [_call(_KINDS.get(match[2], "diff"), quoted(match[1]), int(match[3] or 1))]


def hint(formula: str, is_column: Callable[[str], bool] | None = None) -> str | None:
    """For a formula that has failed. Without `is_column`, whatever could be a column's name is passed over."""
    for text, whose, terms in _found(formula, is_column):
        return f"{text!r} looks like {whose} spelling; write {' + '.join(terms)}, {NEEDS}"
    return None
