"""R's ways of writing a term, put into formulaic's."""

import re

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_FACTOR = re.compile(r"(?<![\w.])(?:(?:as[._])?factor(?=\s*\()|i(?=\s*\((?:[^(),]|\([^()]*\))*\)))")
# Python's exclusive or, as in (a > 0) ^ (b > 0). Columns are floats, so no other use of it can work.
_EXCLUSIVE_OR = re.compile(r"\)\s*(\^)\s*(?:~|1(?![\d.])|True|[\w.]*\([^)]*(?<![\d.])[^\W\d])")


def blanked(text: str) -> str:
    """`text` with whatever is quoted made into a plain name of the same length."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _powers(text: str) -> list[int]:
    """The places of each ^ that stands within Python code. Elsewhere it forms interactions."""
    logical = {match.start(1) for start in range(len(text)) if (match := _EXCLUSIVE_OR.match(text, start))}
    places = []
    is_code = [False]
    for place, char in enumerate(text):
        if char in "({[":
            is_call = re.match(r"[\w.]", text[:place].rstrip()[-1:]) is not None
            is_code.append(is_code[-1] or is_call or char == "{")
        elif char in ")}]":
            is_code.pop()
        elif char == "^" and is_code[-1] and place not in logical:
            places.append(place)
    return places


def translated(terms: str) -> str:
    """I(x^2) becomes I(x**2); factor(g), as.factor(g) and i(g) become C(g). Brackets must be balanced."""
    plain = blanked(terms)
    edits = [(*match.span(), "C") for match in _FACTOR.finditer(plain)]
    edits += [(place, place + 1, "**") for place in (_powers(plain) if "^" in plain else ())]
    for start, end, replacement in sorted(edits, reverse=True):
        terms = terms[:start] + replacement + terms[end:]
    return terms
