"""Prints the path of a Python from PATH or pyenv: find_python.py oldest | newest | 3.13 (or the nearest to it)."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

OLDEST = 11
_PROBE = "import ensurepip, sys; v = sys.version_info; assert v[0] == 3 and v[3] == 'final'; print(v[1], v[2])"


def candidates() -> list[Path]:
    folders = [Path(folder) for folder in os.get_exec_path()]
    if shutil.which("pyenv"):
        root = subprocess.run(["pyenv", "root"], capture_output=True, text=True, check=True).stdout.strip()
        folders += sorted(Path(root).glob("versions/*/bin"))
    found = [path for folder in folders for path in folder.glob("python3.*") if re.fullmatch(r"\.\d+", path.suffix)]
    return [Path(sys.executable), *(path for path in found if int(path.suffix[1:]) >= OLDEST)]


def versions() -> dict[tuple[int, ...], Path]:
    """Of the interpreters that start and can make an environment."""
    probes = {path: subprocess.run([path, "-c", _PROBE], capture_output=True, text=True) for path in candidates()}
    return {tuple(map(int, probe.stdout.split())): path for path, probe in probes.items() if probe.returncode == 0}


if __name__ == "__main__":
    (request,) = sys.argv[1:]
    wanted = {"oldest": OLDEST, "newest": 1000}.get(request) or int(request.split(".")[1])
    usable = {version: path for version, path in versions().items() if version[0] >= OLDEST}
    if not usable:
        sys.exit(f"Found no Python 3.{OLDEST} or later that has ensurepip.")
    best = min(usable, key=lambda version: (abs(version[0] - wanted), version[0], -version[1]))
    print(f"Wanted Python {request}; using 3.{best[0]}.{best[1]}.", file=sys.stderr)
    print(usable[best])
