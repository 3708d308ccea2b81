"""Reading a Markdown table, and compiling a LaTeX one."""

import re
import shutil
import subprocess

import pytest

needs_pdflatex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


def by_label(text):
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("|")]
    return {row[0]: row[1:] for row in rows}


def complaints(body, folder, points=10):
    source = f"\\documentclass[{points}pt]{{article}}\\begin{{document}}\n{body}\n\\end{{document}}"
    (folder / "t.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "t.tex"]
    log = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", timeout=120).stdout
    return re.findall(r"^(?:!|Overfull).*", log, re.MULTILINE)
