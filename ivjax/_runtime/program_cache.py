"""The command's compiled programs, kept on disk between runs. Compiling takes longer than most commands' work."""

import contextlib
import os
import re
from pathlib import Path

import jax

# How JAX warns of an entry that it cannot read. It then compiles the program, but never replaces the entry.
UNREADABLE = r"Error reading persistent compilation cache entry for '([^']*)'"


def enable() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ivjax"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _is_whole(entry: Path) -> bool:
    from jax._src.compilation_cache import decompress_executable  # Only JAX knows which compression it chose.

    try:
        decompress_executable(entry.read_bytes())
    except Exception:  # Each library of compression has errors of its own.
        return False
    return True


def heal(warning: str) -> bool:
    """If JAX is warning of a damaged entry, delete it, so that the program about to be compiled takes its place.

    The warning names the program, but not which of its entries failed. Returns whether any was deleted.
    """
    named = re.match(UNREADABLE, warning)
    healed = False
    if named and (folder := jax.config.jax_compilation_cache_dir):  # type: ignore[attr-defined]
        with contextlib.suppress(OSError):
            entries = [entry for entry in Path(folder).glob("*-cache") if entry.name.startswith(f"{named[1]}-")]
            for entry in entries:
                if not _is_whole(entry):
                    entry.unlink(missing_ok=True)
                    healed = True
    return healed
