"""A user's script passes a strict type check, and its results have real types."""

import ast
import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest

import ivjax

SCRIPT = Path(__file__).with_name("user_script.py")


@pytest.mark.slow
def test_the_script_uses_everything_public():
    public = {*ivjax.__all__, *ivjax.special.__all__}
    for member in map(vars(ivjax).get, ivjax.__all__):
        if inspect.isclass(member):
            public |= {name for name in (*vars(member), *inspect.get_annotations(member)) if name[0] != "_"}
    tree = ast.parse(SCRIPT.read_text(encoding="utf-8"))
    assert public - {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)} == set()


@pytest.mark.slow
def test_the_script_passes_mypy_strict(tmp_path):
    """As for an installed package, errors within ivjax are not the user's. pandas has types only with its stubs."""
    settings = tmp_path / "mypy.ini"
    settings.write_text("[mypy]\n[mypy-pandas.*]\nignore_missing_imports = True\n", encoding="utf-8")
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", f"--config-file={settings}", SCRIPT]
    environment = os.environ | {"MYPYPATH": str(Path(ivjax.__file__).parents[1])}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
