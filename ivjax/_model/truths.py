"""A design's truths, apart from any null, in coordinates that no change of units or of y to y + b x alters."""

from typing import NamedTuple

import numpy as np

from .._numerics import checks
from .cells import Cells, native_cells
from .circle import Circle
from .setting import Setting

_WITHIN = 2.0


def distinct_rows(cells: Cells, subject: str) -> np.ndarray:
    """The first row of each pair of first stage and beta."""
    if "beta" not in cells.columns:
        raise ValueError(
            f"{subject} needs one regressor and its units, which Design.{cells.kind} does not give; use "
            "Design.native, Design.hac, Design.moreira or fit.design"
        )
    truths = np.column_stack([cells.columns["lam"] if cells.mu is None else cells.mu, cells.columns["beta"]])
    return np.sort(np.unique(truths, axis=0, return_index=True)[1])


def checked_window(metric: str, within: float | None) -> float | None:
    """The distance from the truth within which a set's length counts; None for its whole arc."""
    if checks.choice("metric", metric, ("linear", "arc")) == "linear":
        return checks.between("within", _WITHIN if within is None else within, 0, 1e100)
    if within is not None:
        raise ValueError(f"within={within!r} does not apply to metric='arc', which counts the whole set; omit either")
    return None


class Whitened(NamedTuple):
    """Truths where Q is sufficient, once omega is made the identity with the first stage's error as its second axis."""

    r2: np.ndarray
    beta: np.ndarray  # The tangent of its angle on the `Circle`. The structural errors' correlation is minus the sine.
    unit: np.ndarray  # Of that beta, in the design's own.

    @classmethod
    def of(cls, cells: Cells, rows: np.ndarray) -> "Whitened":
        assert cells.setting.invariant and cells.setting.omega is not None
        circle = Circle.of(cells.setting.omega)
        beta = (cells.columns["beta"][rows] - circle.centre) / circle.scale
        return cls(cells.columns["r2"][rows], beta, np.full(len(rows), circle.scale))

    @classmethod
    def of_all(cls, parts: tuple[Cells, ...], subject: str) -> "Whitened":
        """The distinct truths, for each rho in turn."""
        each = (cls.of(part, distinct_rows(part, subject)) for part in parts)
        return cls(*map(np.concatenate, zip(*each, strict=True)))

    def cells(self, k: int) -> Cells:
        return native_cells(Setting(k, omega=np.eye(2)), self.r2 / (1 + self.beta**2), self.beta, 0 * self.beta)
