"""The grammar `outcome ~ controls + [endogenous ~ instruments]`, fixest's form of it, and the columns they use."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from formulaic.parser.types import Term as FormulaicTerm

# A bare column name, or a formulaic Term. Sums of bare names never load formulaic.
Term: TypeAlias = "str | FormulaicTerm"

_EXAMPLE = "write it like 'y ~ control + [x ~ z1 + z2]'"
_BARS = "write it like 'y ~ control | firm + state^year | x ~ z1 + z2', or give fixed effects with absorb="
_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_NAME = re.compile(r"[^\W\d][\w.]*|`[^`]+`")
_CLOSERS = {"(": ")", "{": "}", "[": "]"}


@dataclass(frozen=True)
class ParsedFormula:
    outcome: Term
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    controls: tuple[Term, ...]
    intercept: bool
    effects: tuple[tuple[str, ...], ...]  # The columns that each fixed effect crosses.

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.outcome, *self.endogenous, *self.controls, *self.instruments)


@dataclass(frozen=True)
class Mention:
    """A name in a term. Its role is "bare", "category" (as in C(name)), "value" or "function"."""

    name: str
    role: str


class _Malformed(Exception):
    pass


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__


def _outline(text: str) -> str:
    """`text` with whatever is quoted or enclosed blanked out, so that only its own operators show."""
    outline, expected = [], list[str]()
    for char in _QUOTED.sub(lambda match: "_" * len(match[0]), text):
        if char in "`'\"":
            raise _Malformed(f"a {char} is never closed; {_EXAMPLE}")
        if char in _CLOSERS.values() and (not expected or expected.pop() != char):
            raise _Malformed(f"a {char!r} closes nothing; {_EXAMPLE}")
        outline.append("_" if expected else char)
        if char in _CLOSERS:
            expected.append(_CLOSERS[char])
    if expected:
        raise _Malformed(f"a {expected[-1]!r} is missing; {_EXAMPLE}")
    return "".join(outline)


def _split_at_tilde(text: str, where: str) -> tuple[str, str]:
    outline = _outline(text)
    if outline.count("~") != 1:
        raise _Malformed(f"it needs exactly one '~' {where}; {_EXAMPLE}")
    return text[: outline.index("~")], text[outline.index("~") + 1 :]


def _split(text: str, separator: str) -> list[str]:
    cuts = [-1, *(place for place, char in enumerate(_outline(text)) if char == separator), len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(cuts)]


def _split_bars(formula: str) -> tuple[str, tuple[tuple[str, ...], ...]]:
    """The formula in its bracket form, and the fixed effects, from `y ~ w | effects | x ~ z`."""
    main, *parts = _split(formula, "|")
    stages = [part for part in parts if "~" in _outline(part)]
    sums = [part for part in parts if part not in stages]
    if len(stages) > 1 or len(sums) > 1:
        raise _Malformed(f"it has too many parts; {_BARS}")
    effects = [_split(term, "^") for part in sums if part not in ("0", "1") for term in _split(part, "+")]
    for name in (name for names in effects for name in names):
        if not _NAME.fullmatch(name):
            raise _Malformed(f"the fixed effect {name!r} is not a column's name; {_BARS}")
    crossed = tuple(tuple(name.strip("`") for name in names) for names in effects)
    return f"{main} + [{stages[0]}]" if stages else main, crossed


def _split_bracket(right_side: str) -> tuple[str, str]:
    """The controls, led by the default intercept, and the inside of the bracket."""
    outline = _outline(right_side)
    # A bracket that follows a name is a Python subscript.
    brackets = list(re.finditer(r"(?:^|\+)\s*\[(_*)\]\s*(?=$|[-+])", outline))
    if len(brackets) != 1:
        raise _Malformed(f"it needs exactly one [endogenous ~ instruments], joined to the controls by '+'; {_EXAMPLE}")
    (bracket,) = brackets
    before, after = right_side[: bracket.start()].strip(), right_side[bracket.end() :]
    return f"1 + {before} {after}" if before else f"1 {after}", right_side[bracket.start(1) : bracket.end(1)]


def _parse_sum(text: str) -> tuple[tuple[Term, ...], bool]:
    """The terms of a sum, in the order written, and whether a constant is among them."""
    outline = _outline(text)
    if "|" in outline:
        raise _Malformed(f"a '|' is out of place; {_BARS}")
    if re.search(r"(?<![\w.])\.(?![\w.])", outline):
        raise _Malformed("'.' for all other columns is not supported; list them")
    if re.search(r"(?:^|[-+*:])\s*[\w.]+(?:\(_*\))?\s*(?:\*\*|\^)", outline):
        raise _Malformed("'**' and '^' form interactions, not powers; write a power as I(x**2)")
    names = [name.strip() for name in text.split("+")]
    if all(name == "1" or _NAME.fullmatch(name) for name in names):
        return tuple(dict.fromkeys(name.strip("`") for name in names if name != "1")), "1" in names

    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        terms = list(Formula(text, _parser=DefaultFormulaParser(include_intercept=False), _ordering="none"))
    except (FormulaicError, SyntaxError, KeyError) as error:
        raise _Malformed(f"{first_line(error)}; {_EXAMPLE}") from None
    variable = [term for term in terms if term.degree > 0]
    return tuple(map(_simplified, variable)), len(variable) < len(terms)


def _simplified(term: FormulaicTerm) -> Term:
    is_bare = len(term.factors) == 1 and term.factors[0].eval_method.value == "lookup"
    return term.factors[0].expr if is_bare else term


def _parse_variables(text: str, what: str) -> tuple[Term, ...]:
    if not text.strip():
        raise _Malformed(f"it names no {what}; {_EXAMPLE}")
    if re.search(r"(?:^|\+)\s*[01]\s*(?:$|[-+])|-\s*[01]\s*(?:$|[-+])", _outline(text)):
        raise _Malformed(f"0 or 1 stands with the {what}; set the intercept among the controls")
    terms, _ = _parse_sum(text)
    if not terms:
        raise _Malformed(f"it names no {what}; {_EXAMPLE}")
    return terms


def _check_roles(parsed: ParsedFormula) -> None:
    others = {"controls": parsed.controls, "instruments": parsed.instruments}
    for role, terms in {**others, "endogenous regressors": parsed.endogenous}.items():
        if str(parsed.outcome) in map(str, terms):
            raise _Malformed(f"the outcome {str(parsed.outcome)!r} is among the {role}; remove it there")
    for role, terms in others.items():
        for name in map(str, parsed.endogenous):
            if name in map(str, terms):
                raise _Malformed(f"the endogenous regressor {name!r} is among the {role}; remove it there")


@lru_cache(maxsize=128)
def parse_formula(formula: str) -> ParsedFormula:
    try:
        bracketed, effects = _split_bars(formula)
        left_side, right_side = _split_at_tilde(bracketed, "outside the bracket")
        controls, bracket = _split_bracket(right_side)
        endogenous, instruments = _split_at_tilde(bracket, "inside the bracket")
        if re.search(r"[-+*/]", _outline(left_side)):
            raise _Malformed("the left side must be one outcome; write arithmetic as I(y1 - y2)")
        outcome, *further = _parse_variables(left_side, "outcome")
        if further:
            raise _Malformed(f"the left side must be one outcome; {_EXAMPLE}")
        parsed = ParsedFormula(
            outcome,
            _parse_variables(endogenous, "endogenous regressor"),
            _parse_variables(instruments, "instruments"),
            *_parse_sum(controls),
            effects,
        )
        _check_roles(parsed)
    except _Malformed as problem:
        raise ValueError(f"formula {formula!r}: {problem}") from None
    return parsed


@lru_cache(maxsize=512)
def _mentions_in_code(code: str) -> tuple[Mention, ...]:
    backticked: dict[str, str] = {}

    def as_identifier(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        identifier = f"_backticked_{len(backticked)}"
        backticked[identifier] = match[0][1:-1]
        return f" {identifier} "

    nodes = list(ast.walk(ast.parse(_QUOTED.sub(as_identifier, code).strip(), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    roles = {call.func: "function" for call in calls}
    roles |= {call.args[0]: "category" for call in calls if call.args and ast.unparse(call.func) == "C"}
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    found = [
        Mention(backticked.get(node.id, node.id), roles.get(node, "value"))
        for node in nodes
        if isinstance(node, ast.Name) and node.id not in local
    ]
    found += [
        Mention(str(call.args[0].value), roles.get(call, "value"))
        for call in calls
        if ast.unparse(call.func) == "Q" and call.args and isinstance(call.args[0], ast.Constant)
    ]
    return tuple(found)


def mentions(term: Term) -> Iterator[Mention]:
    if isinstance(term, str):
        yield Mention(term, "bare")
        return
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            yield Mention(factor.expr, "bare")
        elif factor.eval_method.value == "python":
            yield from _mentions_in_code(factor.expr)
