"""A user's text and ivjax's figures in LaTeX that needs no package, and about how wide they are."""

import re
import unicodedata

_TEXT = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
}
# The commands for Greek letters, in Unicode's order. Those that look like Latin letters have none.
_SMALL_GREEK = (
    r"\alpha \beta \gamma \delta \varepsilon \zeta \eta \theta \iota \kappa \lambda \mu \nu \xi o \pi \rho \varsigma "
    r"\sigma \tau \upsilon \varphi \chi \psi \omega"
)
_CAPITAL_GREEK = r"A B \Gamma \Delta E Z H \Theta I K \Lambda M N \Xi O \Pi P - \Sigma T \Upsilon \Phi X \Psi \Omega"
_SYMBOLS = {
    "GREEK LUNATE EPSILON SYMBOL": r"\epsilon",
    "GREEK PHI SYMBOL": r"\phi",
    "GREEK THETA SYMBOL": r"\vartheta",
    "MICRO SIGN": r"\mu",
    "INCREMENT": r"\Delta",
    "N-ARY SUMMATION": r"\Sigma",
    "MINUS SIGN": "-",
    "MULTIPLICATION SIGN": r"\times",
    "PLUS-MINUS SIGN": r"\pm",
    "LESS-THAN OR EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "INFINITY": r"\infty",
    "SQUARE ROOT": r"\surd",
    "PARTIAL DIFFERENTIAL": r"\partial",
    "ELEMENT OF": r"\in",
    "PRIME": "'",
    "RIGHTWARDS ARROW": r"\rightarrow",
    "SCRIPT SMALL L": r"\ell",
}
_MATHEMATICS = (
    {chr(0x3B1 + place): command for place, command in enumerate(_SMALL_GREEK.split())}
    | {
        chr(0x391 + place): re.sub("^[A-Z]", r"\\mathrm{\g<0>}", each)
        for place, each in enumerate(_CAPITAL_GREEK.split())
    }
    | {unicodedata.lookup(name): command for name, command in _SYMBOLS.items()}
)
_ACCENTS = {"\u0300": "grave", "\u0301": "acute", "\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0308": "ddot"}
# What pdflatex sets with its default fonts, beyond ASCII: most of Latin-1 and Latin Extended-A, and some punctuation.
_NATIVE = re.compile(
    "(?![«»ÐðÞþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲų\u017f])[ -~\u00a1-\u017f\u0218-\u021b\u2013\u2014\u2018\u2019\u201c\u201d†‡•…‰€™]"
)

# Upper bounds on the widths of Computer Modern's characters, in ems. Any other counts as 1.05.
_WIDTHS = {
    character: width
    for characters, width in {
        "il.,:;[]!'|": 0.28,
        "fj -": 0.34,
        "rstI()_": 0.4,
        "cez": 0.45,
        "0123456789ago/*$^~{}\\": 0.5,
        "bdhknpquvxyJS": 0.56,
        "wABCDEFGHKLNOPQRTUVXYZ+=<>&": 0.79,
        "m%#": 0.84,
    }.items()
    for character in characters
}


class Figures(str):
    """A cell of numbers or intervals that ivjax wrote, which LaTeX sets as mathematics."""


def _mathematics(character: str) -> str | None:
    if character in _MATHEMATICS:
        return _MATHEMATICS[character]
    kind = unicodedata.decomposition(character).partition(" ")[0]
    plain = unicodedata.normalize("NFKD", character)
    if kind in ("<super>", "<sub>") and len(plain) == 1 and (plain.isascii() or plain in _MATHEMATICS):
        return "{}" + "^_"[kind == "<sub>"] + f"{{{_MATHEMATICS.get(plain, plain)}}}"
    return _MATHEMATICS.get(plain)


def _letters(text: str) -> list[str]:
    """Each character, with the combining accents that follow it."""
    return re.findall(".[\u0300-\u036f]*", unicodedata.normalize("NFC", " ".join(text.split())))


def _set(letter: str) -> str | None:
    """One letter for pdflatex, or None if it has none."""
    if len(letter) == 1 and (symbol := _mathematics(letter)):
        return f"${symbol}$"
    if _NATIVE.fullmatch(letter):
        return _TEXT.get(letter, letter)
    base, *accents = list(unicodedata.normalize("NFD", letter))
    symbol = base if base.isascii() and base.isalpha() else _mathematics(base)
    if symbol is None or any(accent not in _ACCENTS for accent in accents):
        return None
    for accent in accents:
        symbol = rf"\{_ACCENTS[accent]}{{{symbol}}}"
    return f"${symbol}$"


def beyond_pdflatex(text: str) -> list[str]:
    """The letters that are left as they are, and need another engine or a package."""
    return [letter for letter in _letters(text) if _set(letter) is None]


def escaped(cell: str) -> str:
    if not isinstance(cell, Figures):
        return "".join(_set(letter) or "".join(_TEXT.get(each, each) for each in letter) for letter in _letters(cell))
    body = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", cell).replace("inf", r"\infty").replace("U ", r"\cup ")
    body = re.sub(r"\*+", r"{}^{\g<0>}", body)
    return "$" + "{}" * body.startswith(r"\cup") + body.replace("empty", r"\emptyset") + "$"


def width(cell: str) -> float:
    """In ems, and seldom less than the truth."""
    if isinstance(cell, Figures):  # Stand-ins as wide as the symbols, with their spacing.
        cell = (
            cell.replace("empty", "0").replace("inf", "W").replace("e", "W00 0").replace("-", "+").replace(", ", ",.")
        )
    return sum(_WIDTHS.get(character, 1.05) for character in cell)
