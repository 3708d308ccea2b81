"""The layout, the import's side effects, and the examples in the docs."""

import ast
import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ivjax

PACKAGE = Path(ivjax.__file__).parent
MODULES = sorted(PACKAGE.rglob("*.py"))
PAGES = [PACKAGE.parent / "README.md", *sorted(PACKAGE.parent.glob("docs/*.md"))]
BELOW = {
    "_numerics": set(),
    "_model": {"_numerics"},
    "_report": {"_numerics"},
    "_procedures": {"_numerics", "_model"},
    "_power": {"_numerics", "_model", "_procedures", "_report"},
    "_inference": {"_numerics", "_model", "_procedures", "_report"},
}


def test_imports_point_one_way():
    for path in MODULES:
        if (layer := path.parent.name) in BELOW:
            names = [
                node.module or "" for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            assert {part for name in names for part in name.split(".")} & BELOW.keys() <= BELOW[layer] | {layer}, path


def test_importing_is_light_and_changes_no_setting():
    code = (
        "import sys, jax, ivjax; ivjax.power('AR', ivjax.Design.polar(2, 1, 1));"
        "assert not jax.config.jax_enable_x64;"
        "assert not {'pandas', 'matplotlib', 'optax', 'formulaic'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("path", [path for path in MODULES if ">>>" in path.read_text()], ids=lambda path: path.stem)
def test_docstring_examples(path):
    module = importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
    result = doctest.testmod(module)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_pages_run_and_their_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})


def test_the_interface_page_names_everything_public():
    text = (PACKAGE.parent / "docs" / "interface.md").read_text()
    assert [name for name in ivjax.__all__ + ivjax.special.__all__ if name not in text] == []
