"""Runs the notebooks as a user of Colab would: check_colab.py WHEEL, with the Python of a replica of Colab.

The replica's `shipped.txt` lists its packages as they were before ivjax was first installed.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import nbformat
import run_notebooks
from nbclient.exceptions import CellExecutionError

CHECKOUT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted(CHECKOUT.glob("notebooks/*.ipynb"))
SHIPPED = set((Path(sys.prefix) / "shipped.txt").read_text(encoding="utf-8").split())
# Colab's kernel has these loaded before the first cell, so replacing them breaks the next import.
START = f"import sys, numpy, pandas, matplotlib; assert sys.prefix == {sys.prefix!r}"
END = "import ivjax; assert ivjax.__file__.startswith(sys.prefix), ivjax.__file__"


def pip(*arguments: str) -> str:
    return subprocess.run(
        [sys.executable, "-m", "pip", *arguments], stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def installed() -> set[str]:
    return set(pip("list", "--format=freeze").split())


def reset() -> None:
    present = installed()
    if changed := SHIPPED - present:
        sys.exit(f"Installing ivjax changed what Colab ships: {sorted(changed)}. Mend that, and delete {sys.prefix}.")
    if added := present - SHIPPED:
        pip("uninstall", "--quiet", "--yes", *added)


def code_cells(path: Path) -> list[str]:
    return [cell.source for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]


def run(cells: list[str], upload: str | None = None) -> None:
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in (START, *cells, END)])
    with tempfile.TemporaryDirectory() as scratch:
        if upload:
            shutil.copy(upload, scratch)
        run_notebooks.run(notebook, scratch)


def must_fail(cells: list[str], message: str) -> None:
    try:
        run(cells)
    except CellExecutionError as error:
        if message not in error.evalue:
            raise
    else:
        sys.exit(f"The notebook should have stopped with {message!r}.")


def main(wheel: str) -> None:
    (install,) = {code_cells(path)[0] for path in NOTEBOOKS}  # All start with the same cell.
    reset()
    must_fail([install], "upload")
    run([install.replace('REPOSITORY = ""', f"REPOSITORY = {CHECKOUT.as_uri()!r}")])
    print("installed from a git URL", flush=True)
    reset()
    for path in NOTEBOOKS:
        run(code_cells(path), upload=wheel)
        print("ran", path.name, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        stand_in = Path(folder) / "nvidia-smi"
        stand_in.write_text("#!/bin/sh\necho 'GPU 0: Tesla T4'\n", encoding="utf-8")
        stand_in.chmod(0o755)
        with mock.patch.dict(os.environ, PATH=folder + os.pathsep + os.environ["PATH"]):
            must_fail(code_cells(CHECKOUT / "notebooks" / "4_benchmark.ipynb"), "JAX is not using it")
    subprocess.run([sys.executable, "-I", CHECKOUT / ".ci" / "smoke.py"], check=True)
    reset()
    print("No package that Colab ships was changed.")


if __name__ == "__main__":
    os.environ.pop("PYTHONPATH", None)
    main(*sys.argv[1:])
