"""What the source says can run on a device, so that a program which no workload reaches is noticed."""

import ast
import importlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import NamedTuple

PACKAGE = Path(importlib.util.find_spec("ivjax").origin).parent
RUNNERS = "map_rows", "keep_rows"
RUNNER = PACKAGE / "_runtime" / "devices.py"
_TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in sorted(PACKAGE.rglob("*.py")) if path != RUNNER}


class Place(NamedTuple):
    path: Path
    line: int

    def __str__(self) -> str:
        return f"{self.path.relative_to(PACKAGE.parent)}:{self.line}"


def _last_name(node: ast.AST) -> str | None:
    return node.attr if isinstance(node, ast.Attribute) else node.id if isinstance(node, ast.Name) else None


def _nodes(node: ast.AST, function: ast.FunctionDef | None = None) -> Iterator[tuple[ast.AST, ast.FunctionDef | None]]:
    """Each node, with the outermost function whose body holds it."""
    for child in ast.iter_child_nodes(node):
        inside = function or (node if isinstance(node, ast.FunctionDef) and child in node.body else None)
        yield child, inside
        yield from _nodes(child, inside)


def _first_arguments(callee: str, scope: ast.AST) -> Iterator[tuple[ast.expr, ast.FunctionDef | None]]:
    """What `callee` is given first: directly, in a `functools.partial`, or through a name for such a partial."""
    for node, function in _nodes(scope, scope if isinstance(scope, ast.FunctionDef) else None):
        call = node.value if isinstance(node, ast.Assign) else node
        if not isinstance(call, ast.Call) or not call.args:
            continue
        is_partial = _last_name(call.func) == "partial" and _last_name(call.args[0]) == callee
        if isinstance(node, ast.Assign):
            if is_partial and len(call.args) == 1:
                yield from _first_arguments(_last_name(node.targets[0]), function or scope)
        elif is_partial and len(call.args) > 1:
            yield call.args[1], function
        elif _last_name(call.func) == callee:
            yield call.args[0], function


def _evaluated(path: Path, expression: ast.expr) -> CodeType | None:
    module = importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
    try:
        kernel = eval(ast.unparse(expression), vars(module))
        return (kernel.__func__ if isinstance(kernel, staticmethod) else kernel).__code__
    except (NameError, AttributeError, SyntaxError):
        return None


def kernels(runner: str, only_in: Path | None = None) -> Iterator[tuple[Place, CodeType | None]]:
    """Every kernel that is passed to `runner`; None for one that only a run can identify."""
    for path in [only_in] if only_in else _TREES:
        for argument, function in _first_arguments(runner, _TREES[path]):
            parameters = [one.arg for one in function.args.args if one.arg != "self"] if function else []
            if isinstance(argument, ast.Name) and parameters[:1] == [argument.id]:
                yield from kernels(function.name, path if function.name.startswith("_") else None)
            elif isinstance(argument, ast.Attribute) and _last_name(argument.value) == "self":
                yield from _class_attributes(argument.attr)
            else:
                yield Place(path, argument.lineno), _evaluated(path, argument)


def _class_attributes(name: str) -> Iterator[tuple[Place, CodeType | None]]:
    for path, tree in _TREES.items():
        for statement in (line for node in ast.walk(tree) if isinstance(node, ast.ClassDef) for line in node.body):
            if isinstance(statement, ast.Assign) and _last_name(statement.targets[0]) == name:
                yield Place(path, statement.lineno), _evaluated(path, statement.value)


def unreached(callers: set[Place], compiled: set[CodeType]) -> list[str]:
    """Kernels that were not compiled, and functions that use `map_rows` or `jax.jit` but are not among `callers`."""
    found = {
        f"{place}: the kernel {code.co_qualname} was not reached"
        if code
        else f"{place}: pass a kernel that is defined in a module or class, so that it can be listed"
        for runner in RUNNERS
        for place, code in kernels(runner)
        if code not in compiled
    }
    for path, tree in _TREES.items():
        for node, function in _nodes(tree):
            if function and _last_name(node) in (*RUNNERS, "jit"):
                lines = {Place(path, line) for line in range(function.lineno, function.end_lineno + 1)}
                if not lines & callers:
                    found.add(f"{Place(path, node.lineno)}: the program in {function.name} was not reached")
    return sorted(found)
