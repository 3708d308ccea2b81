"""Warnings that point at the user's own line."""

import inspect
import traceback
import warnings
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), start=1)
    ours = [level for level, (frame, _) in frames if Path(frame.f_code.co_filename).is_relative_to(_PACKAGE)]
    warnings.warn(message, category, stacklevel=max(ours, default=1) + 1)
