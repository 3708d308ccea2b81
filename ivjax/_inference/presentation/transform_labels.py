"""A transform, such as np.log(wage) or lag(x, 2), written with its variables' labels."""

import ast
import re
from collections.abc import Mapping

from ..._data.formulas.r_spellings import QUOTED

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_SHIFTS = {"lag": "\N{MINUS SIGN}", "lead": "+"}


def _whole_number(node: ast.AST) -> int | None:
    return node.value if isinstance(node, ast.Constant) and type(node.value) is int else None


class _Relabelling(ast.NodeTransformer):
    """Finished text is kept in a `Name`, which `ast.unparse` writes as it stands."""

    def __init__(self, given: Mapping[str, str], backticked: Mapping[str, str]) -> None:
        self._given = given
        self._backticked = backticked
        self.found_a_label = False

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.expr) and not isinstance(node, ast.Constant):
            name = ast.unparse(node)
            if isinstance(node, ast.Call) and name.startswith("Q(") and node.args:
                name = str(getattr(node.args[0], "value", name))
            name = self._backticked.get(name, name)
            if name in self._given:
                self.found_a_label = True
                return ast.Name(self._given[name])
            if isinstance(node, ast.Name):
                return ast.Name(name)
        return super().visit(node)

    def _operand(self, node: ast.expr, *bare: type) -> str:
        """In parentheses, unless it is a variable or of a kind that is `bare`."""
        is_bare = isinstance(node, (ast.Name, ast.Attribute, *bare)) or ast.unparse(node) in self._given
        text = ast.unparse(self.visit(node))
        return text if is_bare else f"({text})"

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.Pow) and (power := _whole_number(node.right)) is not None:
            return ast.Name(self._operand(node.left) + str(power).translate(_SUPERSCRIPTS))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = ast.unparse(node.func)
        options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        if node.args and (function == "C" or (function == "I" and not options)):
            return self.visit(node.args[0])
        if node.args and function == "diff" and not options:
            operand = self._operand(node.args[0])
            return ast.Name(f"Δ{operand}" if operand.startswith("(") else f"Δ {operand}")
        if node.args and function in _SHIFTS and (periods := _whole_number(options[0]) if options else 1):
            is_plain = isinstance(inner := node.args[0], ast.Call) and ast.unparse(inner.func) != "I"
            operand = self._operand(inner, ast.Call) if is_plain else self._operand(inner)
            return ast.Name(f"{operand} (t{_SHIFTS[function]}{periods})")
        # A function is not a variable, though they may share a name. A method's object is one.
        is_method = isinstance(node.func, ast.Attribute) and not function.startswith("np.")
        called = self.generic_visit(node.func) if is_method else ast.Name(function.removeprefix("np."))
        arguments = [ast.unparse(self.visit(each)) for each in (*node.args, *node.keywords)]
        return ast.Name(f"{ast.unparse(called)}({', '.join(arguments)})")


def relabelled(term: str, given: Mapping[str, str]) -> str | None:
    """None if the term is no transform, or none of its variables has a label."""
    backticked: dict[str, str] = {}

    def as_identifier(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        backticked[identifier := f"_backticked_{len(backticked)}"] = match[0][1:-1]
        return identifier

    code = QUOTED.sub(as_identifier, term)
    try:
        # Other text is not parsed, since Python may warn of what it finds in a column's name.
        tree = ast.parse(code, mode="eval") if re.search(r"\w\(| [-+*/%<>=!]+ ", code) else None
    except (SyntaxError, ValueError):
        return None
    if tree is None:
        return None
    relabelling = _Relabelling(given, backticked)
    text = ast.unparse(relabelling.visit(tree))
    return text if relabelling.found_a_label else None
