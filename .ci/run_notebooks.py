"""Runs notebooks at small sizes, in a scratch folder, and leaves their files unchanged."""

import os
import sys
import tempfile

import nbformat
from nbclient import NotebookClient


def run(notebook: nbformat.NotebookNode, folder: str) -> None:
    os.environ["IVJAX_SMALL"] = "1"
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()


if __name__ == "__main__":
    for path in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            run(nbformat.read(path, as_version=4), scratch)
        print("ran", path)
