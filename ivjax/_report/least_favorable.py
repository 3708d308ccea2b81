"""A least favourable distribution, and the bounds that it gives."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, overload

import numpy as np

from .._numerics import checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False)
class LeastFavorable:
    """What `least_favorable` returns.

    Attributes:
        atoms: Values of the null strength r.
        masses: Their probabilities.
        violation: F, the most by which the Neyman-Pearson test against these atoms exceeds alpha at any r.
        lower: The power of a test that is valid at every r; the nonsimilar envelope is at least this.
        upper: No valid invariant test has more power than this, on average over +-theta.
        error: The bounds' quadrature error, by which they are already widened, or their standard error.
        converged: Whether the search finished. The bounds hold either way.
    """

    alpha: float
    atoms: np.ndarray = dataclasses.field(repr=False)
    masses: np.ndarray = dataclasses.field(repr=False)
    violation: float
    lower: float
    upper: float
    error: float
    converged: bool
    _size: Callable[[np.ndarray], np.ndarray] = dataclasses.field(repr=False)

    @overload
    def size(self, r: float) -> float: ...
    @overload
    def size(self, r: Sequence[float] | np.ndarray) -> np.ndarray: ...
    def size(self, r: float | Sequence[float] | np.ndarray) -> float | np.ndarray:
        """The null rejection rate, at strength r (infinity included), of the valid test that attains `lower`."""
        if np.asarray(r).dtype.kind == "f":
            r = np.minimum(r, 1e12)
        strengths = np.minimum(checks.finite("r", r, low=0), 1e12)
        pieces = np.array_split(strengths.ravel(), 1 + strengths.size // 4096)
        return np.concatenate([self._size(piece) for piece in pieces]).reshape(strengths.shape)[()]

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Size against r, with the atoms marked; saved to `path` if one is given."""
        from . import figures

        r = np.linspace(0, self.atoms @ self.masses + 8, 400)
        return figures.saved(figures.size_against_strength(r, self.size(r), self.alpha, self.atoms, self.masses), path)
