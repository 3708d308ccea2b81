"""The grammar `outcome ~ controls + [endogenous ~ instruments]`, fixest's form of it, and the columns they use."""

import ast
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from .r_spellings import QUOTED, blanked, translated
from .shifts import Shift, whole_shift, without_shifts

if TYPE_CHECKING:
    from formulaic.parser.types import Term as FormulaicTerm

# A bare column name, or a formulaic Term. Sums of bare names never load formulaic.
Term: TypeAlias = "str | FormulaicTerm"
Dated: TypeAlias = tuple[str, int]  # A column, and how many periods before the row's own.

_EXAMPLE = "write it like 'y ~ control + [x ~ z1 + z2]'"
_BARS = "write it like 'y ~ control | firm + state^year | x ~ z1 + z2', or give fixed effects with absorb="
_NAME = re.compile(r"[^\W\d][\w.]*|`[^`]+`")
_CLOSERS = {"(": ")", "{": "}", "[": "]"}


def quoted(name: str) -> str:
    return name if _NAME.fullmatch(name) else f"`{name}`"


class EffectNames(NamedTuple):
    """A fixed effect's columns. firm[year] has an intercept and a slope for each firm, and firm[[year]] a slope."""

    groups: tuple[str, ...]  # Crossed, as in state^year.
    slopes: tuple[str, ...] = ()
    intercepts: bool = True

    def spelled(self, spell: Callable[[str], str]) -> str:
        depth = 0 if not self.slopes else 1 if self.intercepts else 2
        return "^".join(map(spell, self.groups)) + "[" * depth + ", ".join(map(spell, self.slopes)) + "]" * depth

    def __str__(self) -> str:
        return self.spelled(quoted)


def effect_names(text: str) -> EffectNames:
    """The names in one fixed effect, with any spaces and backticks about them."""

    def split(start: int, end: int, separator: str) -> tuple[str, ...]:
        cuts = [start - 1, *(place for place in range(start, end) if plain[place] == separator), end]
        return tuple(text[before + 1 : after] for before, after in pairwise(cuts))

    plain = re.sub(r"`[^`]*`", lambda match: "_" * len(match[0]), text)
    if (slopes := re.search(r"\[(\[)?([^][]+)\](?(1)\])\s*$", plain)) is None:
        return EffectNames(split(0, len(text), "^"))
    return EffectNames(split(0, slopes.start(), "^"), split(*slopes.span(2), ","), not slopes[1])


@dataclass(frozen=True)
class ParsedFormula:
    outcome: Term
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    controls: tuple[Term, ...]
    intercept: bool
    effects: tuple[EffectNames, ...]
    sums: tuple[str, ...]  # The text of the outcome, the regressors, the instruments and the controls.

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.outcome, *self.endogenous, *self.controls, *self.instruments)


@dataclass(frozen=True)
class Mention:
    """A name in a term. Its role is "bare", "category" (as in C(name)), "value" or "function".

    That of a shift may also be "filled", as in lag(x).fillna(0).
    """

    name: str
    role: str
    shift: Shift | None = None  # If the name is the key of one.


class _Malformed(Exception):
    pass


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__


def _outline(text: str) -> str:
    """`text` with whatever is quoted or enclosed blanked out, so that only its own operators show."""
    outline = []
    expected = list[str]()
    for char in blanked(text):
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


def _with_brackets(text: str) -> str:
    """The text with lfe's (x1 | x2 ~ z) written as [x1 + x2 ~ z]."""
    for group in re.finditer(r"(?:^|[~+])\s*\((_*)\)", _outline(text)):
        start, end = group.span(1)
        if "~" in _outline(inside := text[start:end]):
            endogenous, instruments = _split_at_tilde(inside, "inside the bracket")
            return f"{text[: start - 1]}[{' + '.join(_split(endogenous, '|'))} ~{instruments}]{text[end + 1 :]}"
    return text


def _parse_effect(text: str) -> EffectNames:
    groups, slopes, intercepts = effect_names(text)
    for name in (*groups, *slopes):
        if not _NAME.fullmatch(name.strip()):
            raise _Malformed(f"{name.strip()!r} among the fixed effects is not a column's name; {_BARS}")
    groups, slopes = (tuple(name.strip().strip("`") for name in names) for names in (groups, slopes))
    return EffectNames(groups, slopes, intercepts)


def _split_bars(formula: str) -> tuple[str, tuple[EffectNames, ...]]:
    """The formula in its bracket form, and the fixed effects, from `y ~ w | effects | x ~ z`."""
    main, *parts = map(_with_brackets, _split(formula, "|"))
    parts = [part[1:-1] if re.fullmatch(r"\[_*\]", _outline(part)) else part for part in parts]
    stages = [part for part in parts if "~" in _outline(part)]
    sums = [part for part in parts if part not in stages]
    if sums[1:] == ["0"]:  # In lfe's form, the last part names the clusters.
        del sums[1]
    if len(stages) > 1 or len(sums) > 1:
        raise _Malformed(f"it has too many parts; {_BARS}, and clusters with clusters=")
    effects = tuple(_parse_effect(term) for part in sums if part not in ("0", "1") for term in _split(part, "+"))
    return f"{main} + [{stages[0]}]" if stages else main, effects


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

    parser = DefaultFormulaParser(include_intercept=False)
    try:
        terms = list(Formula(translated(text), _parser=parser, _ordering="none"))
    except (FormulaicError, SyntaxError, KeyError) as error:
        if re.search("Numeric literals|numerical scaling", str(error)):
            raise _Malformed("a number is out of place; write arithmetic inside I(), as in I(x / 100)") from None
        if re.search("[<>&%]|[=!]=", outline.replace("%in%", "")):
            raise _Malformed("an operator is out of place; write code inside I(), as in I(age > 40)") from None
        raise _Malformed(f"{first_line(error)}; {_EXAMPLE}") from None
    variable = [term for term in terms if term.degree > 0]
    return tuple(map(_simplified, variable)), len(variable) < len(terms)


def _simplified(term: "FormulaicTerm") -> Term:
    is_bare = len(term.factors) == 1 and term.factors[0].eval_method.value == "lookup"
    return term.factors[0].expr if is_bare else term


def _parse_variables(text: str, what: str) -> tuple[Term, ...]:
    if not text.strip():
        raise _Malformed(f"it names no {what}; {_EXAMPLE}")
    if re.search(r"(?:^|\+)\s*[01]\s*(?:$|[-+])|-\s*[01]\s*(?:$|[-+])", _outline(text)):
        raise _Malformed(
            f"0 or 1 stands with the {what}; set the intercept among the controls, or write arithmetic inside I(), as "
            "in I(1 - d)"
        )
    terms, _ = _parse_sum(text)
    if not terms:
        raise _Malformed(f"it names no {what}; {_EXAMPLE}")
    return terms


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
        return ParsedFormula(
            outcome,
            _parse_variables(endogenous, "endogenous regressor"),
            _parse_variables(instruments, "instruments"),
            *_parse_sum(controls),
            effects,
            (left_side, endogenous, instruments, controls),
        )
    except _Malformed as problem:
        raise ValueError(f"formula {formula!r}: {problem}") from None


def _filled_by(call: ast.Call) -> list[ast.expr]:
    """What the call fills the missing values of, if anything."""
    if isinstance(call.func, ast.Attribute) and call.func.attr == "fillna":
        return [call.func.value]
    return call.args[:1] if ast.unparse(call.func) == "np.nan_to_num" else []


@lru_cache(maxsize=512)
def mentions_in(code: str) -> tuple[Mention, ...]:
    """A shift counts as one name, and what it holds does not count."""
    code, shifts = without_shifts(code)
    keys = {shift.key: shift for shift in shifts}
    backticked: dict[str, str] = {}

    def as_identifier(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        identifier = f"_backticked_{len(backticked)}"
        backticked[identifier] = match[0][1:-1]
        return f" {identifier} "

    nodes = list(ast.walk(ast.parse(QUOTED.sub(as_identifier, code).strip(), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    roles: dict[ast.AST, str] = {nodes[1]: "bare"} if isinstance(nodes[1], ast.Name) else {}
    roles |= {call.func: "function" for call in calls}
    roles |= {call.args[0]: "category" for call in calls if call.args and ast.unparse(call.func) in ("C", "i")}
    roles |= {each: "filled" for call in calls for each in _filled_by(call) if ast.unparse(each) in keys}
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    found = [
        Mention(backticked.get(node.id, node.id), roles.get(node, "value"), keys.get(node.id))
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
            # As in {x}, which is code although it is only a name.
            is_name = _NAME.fullmatch(factor.expr)
            yield from (replace(each, role="value") if is_name else each for each in mentions_in(factor.expr))


def variable_of(term: Term) -> str | Shift | None:
    """The column or the shift, if the term is nothing else."""
    if isinstance(term, str):
        return term
    first, *others = term.factors
    return whole_shift(first.expr) if not others and first.eval_method.value == "python" else None


def columns_of(term: Term) -> set[str]:
    """The names in a term, without those of functions and of the modules that hold them."""
    return {each.name for each in mentions(term) if each.role != "function"} - {"np", "contr"}


def _dated(found: Iterable[Mention], back: int) -> Iterator[Dated]:
    for each in found:
        if each.shift:
            for offset in each.shift.offsets:
                is_name = _NAME.fullmatch(code := each.shift.code)
                yield from _dated([Mention(code.strip("`"), "bare")] if is_name else mentions_in(code), back + offset)
        elif each.role != "function" and each.name not in ("np", "contr"):
            yield each.name, back


def dated_columns_of(term: Term) -> set[Dated]:
    """As `columns_of`, but with the columns within shifts."""
    return set(_dated(mentions(term), 0))


def factors_of(term: Term) -> list[str]:
    """The parts of a product, as they are written in a formula."""
    if isinstance(term, str):
        return [quoted(term)]
    return [quoted(each.expr) if each.eval_method.value == "lookup" else as_factor(each.expr) for each in term.factors]


def as_factor(code: str) -> str:
    return code if re.fullmatch(r"[\w.]+(?:\(_*\))?", _outline(code)) else f"{{{code}}}"


def written(term: Term) -> str:
    return ":".join(factors_of(term))
