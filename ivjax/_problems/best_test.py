"""`BestTest`: the test that a search found, with its bounds."""

import math
from typing import Any

import jax
import numpy as np

from .._engines.options import Options
from .._numerics import checks
from .._runtime import devices, jax_settings
from .._runtime.arrays import Array, cast
from .model import RatioTest
from .pairs import text
from .search import Found
from .users_code import Shape

_AT_A_TIME = 256  # Values of y.
_SHOWN_ATOMS = 5


def _decisions(test: RatioTest, y: Array) -> Array:
    return test(y)


class BestTest:
    """A valid test with nearly the most weighted power that one can have, from `Problem.best_test`.

    Its size was searched over the whole box, and is at most `alpha` there within the simulation's error. Nothing is
    known outside the box. With a switch, both bounds are among the tests that switch in that way.

    Attributes:
        lower: This test has at least this weighted power.
        upper: No valid test has more.
        error: The larger of their standard errors. Each bound is already widened by 3.5 times its own.
        converged: Whether they are within the tolerance of each other.
        atoms: The nuisance values of the least favourable distribution, with a row for each.
        masses: Their probabilities. Most are usually tiny.
        critical_value: It rejects where the alternatives' mixed density is over this many times the atoms'.
        alpha: The level.
        draws: The fresh draws from which the bounds come.

    Example:
        >>> import ivjax as iv
        >>> problem = iv.Problem.normal(1.0, null=lambda mean: mean, nuisance=(0, 0))
        >>> best = problem.best_test([-2, 2])
        >>> round(best.lower, 2), round(best.upper, 2), best.converged
        (0.52, 0.52, True)
    """

    def __init__(self, found: Found, options: Options, y_shape: Shape, box: str) -> None:
        masses = found.test.atoms.masses[: len(found.atoms)]
        self.lower = found.lower
        self.upper = found.upper
        self.error = found.error
        self.converged = found.gap <= (options.tolerance or 0)
        self.atoms = found.atoms
        self.masses = masses / masses.sum()
        self.critical_value = float(masses.sum())
        self.alpha = options.alpha
        self.draws = found.draws
        self._test = found.test
        self._y_shape = y_shape
        self._box = box

    def rejects(self, y: Any) -> Any:
        """The test's decision, which is never randomised.

        Args:
            y: The data, in the shape that the problem's `draw` gives, or many along leading axes.

        Returns:
            A boolean, or an array of them. It also works within a function that `Problem.power` is given.

        Raises:
            ValueError: If `y` has another shape, is not finite, or makes a density NaN.

        Example:
            >>> import ivjax as iv
            >>> best = iv.Problem.normal(1.0, null=lambda mean: mean, nuisance=(0, 0)).best_test([-2, 2])
            >>> best.rejects([-2.1, 1.8, 2.1]).tolist()
            [True, False, True]
        """
        is_traced = isinstance(y, jax.core.Tracer)
        y = y if is_traced else checks.finite("y", y)
        leading = y.shape[: y.ndim - len(self._y_shape)]
        if (*leading, *self._y_shape) != y.shape:
            if math.prod(self._y_shape) > 1:
                raise ValueError(f"y has shape {y.shape}; pass data of shape {self._y_shape}, or many in rows")
            leading = y.shape
        elif not self._y_shape and y.shape[1:] == (1,):  # A column of numbers.
            leading = y.shape[:1]
        flat = y.reshape(-1, math.prod(self._y_shape))
        if is_traced:
            with jax_settings.usual_arithmetic():
                return cast(self._test, y.dtype)(flat.T).reshape(leading) > 0
        if not len(flat):
            return np.zeros(leading, bool)
        padded = np.pad(flat, ((0, -len(flat) % _AT_A_TIME), (0, 0)), "edge")
        runs = padded.reshape(-1, _AT_A_TIME, flat.shape[1]).mT
        found = devices.map_rows(_decisions, self._test, runs, batch=16, devices=devices.host()).ravel()[: len(flat)]
        if np.isnan(found).any():
            raise ValueError(f"log_density is NaN at y={text(flat[np.isnan(found)][0])}; the model cannot give that y")
        return (found > 0).reshape(leading) if leading else bool(found[0])

    def __repr__(self) -> str:
        heaviest = [place for place in np.argsort(-self.masses)[:_SHOWN_ATOMS] if self.masses[place] >= 0.005]
        among = "" if self._test.switch is None else " among those that switch"
        return "\n".join(
            [
                f"The best test{among} has a weighted power from {self.lower:.4f} to {self.upper:.4f}"
                + ("." if self.converged else "; that is wider than the tolerance."),
                f"This one has the lower, and a size of at most {self.alpha:g} for {self._box}.",
                "Nothing is known outside that box.",
                "Heaviest atoms: " + ", ".join(f"{self.masses[i]:.2f} at {text(self.atoms[i])}" for i in heaviest),
            ]
        )
