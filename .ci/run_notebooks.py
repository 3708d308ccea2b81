"""Runs notebooks at small sizes, in a scratch folder, and leaves their files unchanged."""

import os
import sys
import tempfile

import nbformat
from nbclient import NotebookClient

os.environ["IVJAX_SMALL"] = "1"
for path in sys.argv[1:]:
    with tempfile.TemporaryDirectory() as scratch:
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=900, resources={"metadata": {"path": scratch}}).execute()
    print("ran", path)
