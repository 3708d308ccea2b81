"""A formula's operators that were plainly meant as arithmetic, as a range of columns, or as part of a name."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .r_spellings import blanked, translated
from .syntax import ParsedFormula, as_factor, quoted

_OPERATOR = re.compile(r"[-*/:^]")
_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)")
_BINDING = {":": 3, "**": 4, "^": 4}  # A sum has 1, and any other operator 2.
_MOST_LISTED = 60


class _Node(NamedTuple):
    """An operator with its operands or, without any, a factor as it is written."""

    text: str
    operands: tuple["_Node", ...]
    terms: frozenset[frozenset[str]]  # What the formula makes of it.
    name: str = ""  # Of a bare column.
    is_number: bool = False

    def is_operator(self, *symbols: str) -> bool:
        return bool(self.operands) and self.text in symbols

    def leaves(self) -> list["_Node"]:
        return [leaf for each in self.operands for leaf in each.leaves()] if self.operands else [self]


def _summands(node: Any) -> list[tuple[str, Any]]:
    """Of one of formulaic's nodes. A loop, since a long sum is as deep as it is long."""
    found = []
    while getattr(node, "args", None) and node.operator.symbol in "+-":
        found.append((node.operator.symbol, node.args[-1]))
        if len(node.args) == 1:
            return found[::-1]
        node = node.args[0]
    return [("+", node), *found[::-1]]


def _converted(node: Any) -> _Node:
    terms = frozenset(frozenset(factor.expr for factor in term.factors) for term in node.to_terms())
    if hasattr(node, "token"):
        kind = node.kind.value
        text = {"name": quoted, "python": as_factor}.get(kind, str)(node.token)
        return _Node(text, (), terms, node.token if kind == "name" else "", kind == "value")
    if node.operator.symbol not in "+-":
        return _Node(node.operator.symbol, tuple(map(_converted, node.args)), terms)
    signed = ((sign, _converted(each)) for sign, each in _summands(node))
    return _Node("sum", tuple(_Node(sign, (each,), each.terms) for sign, each in signed), terms)


@lru_cache(maxsize=128)
def _tree(text: str) -> _Node:
    from formulaic.parser import DefaultFormulaParser

    return _converted(DefaultFormulaParser(include_intercept=False).get_ast(translated(text)))


def _shown(node: _Node, as_code: bool = False, within: int = 0) -> str:
    if not node.operands:
        if as_code and (code := re.fullmatch(r"\{(.*)\}", node.text)):
            return f"({code[1]})"
        return f"`{node.name}`" if as_code and "." in node.name else node.text
    if node.text == "sum":
        binding = 1
        text = " ".join(f"{each.text} {_shown(each.operands[0], as_code, 2)}" for each in node.operands)
        text = re.sub(r"^(-) |^\+ ", r"\1", text)
    else:
        symbol = {":": "*", "^": "**"}.get(node.text, node.text) if as_code else node.text
        binding = _BINDING.get(symbol, 2)
        left, right = _shown(node.operands[0], as_code, binding), _shown(node.operands[1], as_code, binding + 1)
        text = f"{left}{symbol}{right}" if symbol in (":", "**", "^") else f"{left} {symbol} {right}"
    return f"({text})" if binding < within else text


def _arithmetic(node: _Node) -> str:
    return f"I({_shown(node, as_code=True)})"


def _repeats_a_factor(left: _Node, right: _Node) -> bool:
    """As in a:a, a:b:a or a*b*a, but not in (a + b):a."""
    while left.is_operator("*", ":") and right != left.operands[1]:
        left = left.operands[0]
    return not (right.operands or right.is_number) and (left == right or left.is_operator("*", ":"))


def _range(first: str, last: str, names: Sequence[str]) -> list[str]:
    """The columns that are numbered from one to the other, as in x1-x5 or x1-5."""
    start = _NUMBERED.fullmatch(first.casefold())
    end = _NUMBERED.fullmatch(last.casefold())
    if not start or not end or (end[1], end[3]) not in ((start[1], start[3]), ("", "")):
        return []
    matches = ((_NUMBERED.fullmatch(name.casefold()), name) for name in names)
    family = [(int(match[2]), name) for match, name in matches if match and match.group(1, 3) == start.group(1, 3)]
    return [name for number, name in sorted(family) if int(start[2]) <= number <= int(end[2])]


def _between(first: str, last: str, names: Sequence[str]) -> list[str]:
    """Stata's range, which follows the order of the columns."""
    places = {name.casefold(): place for place, name in enumerate(names)}
    start, end = places.get(first.casefold()), places.get(last.casefold())
    return [] if start is None or end is None else list(names[start : end + 1])


def _listed(columns: list[str]) -> str:
    names = list(map(quoted, columns))
    return " + ".join(names if len(names) <= _MOST_LISTED else [*names[:3], "...", names[-1]])


class _Reader:
    """Finds the misread operators in one sum of a formula."""

    def __init__(self, text: str, names: Sequence[str], used: set[str], variables: Mapping[str, Any]) -> None:
        self._text, self._names, self._used, self._variables = text, names, used, variables

    def doubts(self, node: _Node, is_whole: bool = False) -> Iterator[str]:
        if node.is_operator("sum"):
            yield from self._in_sum(node, is_whole)
        elif doubt := self._of_product(node):
            yield doubt
        else:
            for operand in node.operands:
                yield from self.doubts(operand)

    def _is_unspaced(self, first: _Node, last: _Node) -> bool:
        return f"{first.text}-{last.text}" in self._text

    def _in_sum(self, node: _Node, is_whole: bool) -> Iterator[str]:
        """A run is a summand with those that are subtracted straight after it."""
        runs: list[list[_Node]] = []
        for each in node.operands:
            if each.text == "+" or not runs:
                runs.append([each])
            else:
                runs[-1].append(each)
        present: set[frozenset[str]] = set()
        alone: list[_Node] = []  # The summands so far that are single factors.
        for run in runs:
            is_suspect = False
            before = run[0].operands[0]
            for signed in run:
                (term,) = signed.operands
                if signed.text == "+":
                    present |= term.terms
                    continue
                # The parser writes 0 as -1.
                if not (term.text == "1" and (is_whole or signed is run[0])):
                    is_undone = term in alone and (before in alone or self._is_unspaced(before, term))
                    is_suspect |= is_undone or not term.terms <= present
                present -= term.terms
            if is_suspect:
                yield self._of_minus(run, is_whole)
            else:
                for signed in run:
                    yield from self.doubts(signed.operands[0])
            if run[0].text == "+" and not before.operands and not before.is_number:
                alone.append(before)

    def _of_minus(self, run: list[_Node], is_whole: bool) -> str:
        if is_whole:
            run = [each for each in run if each.operands[0].text != "1"]
        whole = _Node("sum", tuple(run), frozenset())
        remedies = [f"For arithmetic write {_arithmetic(whole)}."]
        first, last = run[0].operands[0], run[-1].operands[0]
        if len(run) == 2 and first.name and not last.operands:
            numbered = _range(first.name, last.name or last.text, self._names)
            ordered = _between(first.name, last.name or last.text, self._names)
            if numbered[1:]:
                remedies.insert(0, f"For the range write {_listed(numbered)}.")
            elif ordered[1:] and self._is_unspaced(first, last):
                remedies.append(f"For Stata's range write {_listed(ordered)}.")
        left_out = " and ".join(_shown(each.operands[0], within=2) for each in run if each.text == "-")
        return (
            f"In {_shown(whole)!r} the minus only removes terms from the formula, so the model leaves out {left_out}. "
            + " ".join(remedies)
        )

    def _of_product(self, node: _Node) -> str | None:
        if not node.operands:
            return None
        left, right = node.operands
        leaves = node.leaves()
        remedy = f"For arithmetic write {_arithmetic(node)}."
        if node.is_operator("**", "^") and (len(left.terms) < 2 or any(each.is_number for each in left.leaves())):
            return f"In {_shown(node)!r} the {node.text} forms interactions, and takes no power. {remedy}"
        if node.is_operator("*", ":") and _repeats_a_factor(left, right):
            return f"In {_shown(node)!r} a term's interaction with itself is that term, and not its square. {remedy}"
        if (
            node.is_operator("/")
            and not any(map(self._is_category, leaves))
            and not all(map(self._is_dummy, left.leaves()))
        ):
            nested = " + ".join(
                ":".join(sorted(term)) for term in sorted(node.terms, key=lambda t: (len(t), sorted(t)))
            )
            return f"In {_shown(node)!r} the slash nests terms and does not divide, so the model has {nested}. {remedy}"
        if node.is_operator(":") and left.name and right.name:
            columns = _range(left.name, right.name, self._names)
            if columns[2:] and not self._used & {name.casefold() for name in columns}:
                return (
                    f"In {_shown(node)!r} the colon forms one product, and no range. For the range write "
                    f"{_listed(columns)}. For the product without this warning write {_arithmetic(node)}."
                )
        return None

    def _is_category(self, leaf: _Node) -> bool:
        holds_labels = leaf.name in self._variables and not isinstance(self._variables[leaf.name], np.ndarray)
        return holds_labels or leaf.text.startswith(("C(", "i("))

    def _is_dummy(self, leaf: _Node) -> bool:
        """It makes sense to nest terms within one, and little to divide it."""
        if leaf.name in self._variables:
            return bool(np.isin(self._variables[leaf.name], (0, 1)).all())
        return re.search("[<>]|[=!]=", leaf.text) is not None


def unquoted_names(formula: str, names: Sequence[str]) -> list[str]:
    """The columns with an operator in their name that the formula spells out, without backticks."""
    plain = blanked(formula)
    candidates = (name for name in names if name in plain and re.search(r"[-+*/:^]", name) and re.search(r"\w", name))
    return [name for name in candidates if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", plain)]


def _about_name(name: str) -> str:
    return f"The data have a column {name!r}, but the formula reads the operator in it. For that column write `{name}`."


def _outside_code(text: str) -> str:
    """The text with the arguments of its functions blanked out."""
    text = blanked(text)
    while (shorter := re.sub(r"(?<=\w)\([^()]*\)|\{[^{}]*\}", "_", text)) != text:
        text = shorter
    return text


def doubts(formula: str, parsed: ParsedFormula, names: Sequence[str], variables: Mapping[str, Any]) -> tuple[str, ...]:
    """`names` are the data's columns, in order, and `variables` the floats or labels of those in use."""
    found = [_about_name(name) for name in unquoted_names(_outside_code(formula), names)]
    used = {term.casefold() for term in parsed.terms if isinstance(term, str)}
    for text in parsed.sums:
        if _OPERATOR.search(_outside_code(text)):
            found += _Reader(text, names, used, variables).doubts(_tree(text), is_whole=True)
    return tuple(dict.fromkeys(found))
