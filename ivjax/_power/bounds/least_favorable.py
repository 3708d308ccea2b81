"""The public entry point for least favourable distributions."""

from collections.abc import Sequence
from typing import TypedDict, Unpack, overload

import numpy as np

from ..._engines.options import checked
from ..._model.design import Design, cells_of
from ..._numerics import checks
from ..._regions.least_favorable import nonsimilar
from ..._report.least_favorable import LeastFavorable
from ..._runtime.devices import Choice as DeviceChoice
from ..._runtime.devices import using, warn_without_float64
from . import mixtures, one_point

Several = Sequence[float] | np.ndarray


class _Keywords(TypedDict, total=False):
    alpha: float
    support: str
    method: str
    draws: int | None
    seed: int
    steps: int
    devices: DeviceChoice


@overload
def least_favorable(k: int, r2: float, theta: float, **keywords: Unpack[_Keywords]) -> LeastFavorable: ...
@overload
def least_favorable(
    k: int, r2: Several, theta: float | Several, **keywords: Unpack[_Keywords]
) -> list[LeastFavorable]: ...
@overload
def least_favorable(k: int, r2: float, theta: Several, **keywords: Unpack[_Keywords]) -> list[LeastFavorable]: ...
def least_favorable(
    k: int,
    r2: float | Several,
    theta: float | Several,
    *,
    alpha: float = 0.05,
    support: str = "mixture",
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    steps: int = nonsimilar.STEPS,
    devices: DeviceChoice = None,
) -> LeastFavorable | list[LeastFavorable]:
    """The distribution of instrument strength under the null that is hardest to tell from an alternative.

    The null leaves the strength r open. Averaging over r with a *least favourable* distribution makes it a single
    hypothesis, against which the Neyman-Pearson test is the best invariant test of size at most `alpha`. This gives
    bounds on the nonsimilar envelope at the pair of alternatives (r², θ) and (r², −θ).

    Args:
        k: The number of instruments.
        r2: The alternative's strength r², as in `Design.polar`, or a list of them.
        theta: Its angle θ from the null in radians, or a list of them.
        alpha: The significance level.
        support: "mixture" allows many values of r, and brackets the envelope tightly. "one-point" allows one, as in the
            paper's search.
        method, draws, seed: As in `power`, for the power of the test that is found.
        steps: The most steps that the search may take.
        devices: As in `power`.

    Returns:
        A `LeastFavorable`. If `r2` or `theta` is a list, a list of them in the order of the cells of `Design.polar`.

    Raises:
        ValueError: If a value is out of range, or `support` or `method` is unknown.
        TypeError: If an argument has the wrong type.

    Warns:
        ConvergenceWarning: If the search stops short. The bounds still hold, but are further apart than they need be.

    References:
        Andrews, Moreira and Stock (2008), section 4. The search over mixtures is ivjax's own.

    Example:
        >>> import ivjax as iv
        >>> found = iv.least_favorable(k=5, r2=16, theta=0.5)
        >>> round(found.lower, 3), round(found.upper, 3)
        (0.39, 0.39)
    """
    cells = cells_of(Design.polar(k, r2, theta))
    options = checked(alpha, method, draws, seed, chosen=devices)
    support = checks.choice("support", support, ("mixture", "one-point"))
    steps = checks.whole_number("steps", steps, 0, 100_000)
    warn_without_float64(options.devices)
    results: list[LeastFavorable] = []
    with using(options.devices):
        chunk = mixtures.chunk()
        for start in range(0, len(cells), chunk):
            m, t = (np.abs(part[start : start + chunk]) for part in (cells.m, cells.t))
            if support == "mixture":
                results += mixtures.solve(cells.setting.k, m, t, True, options, steps)
            else:
                results += one_point.solve(cells.setting.k, m, t, options, steps)
    mixtures.warn_unconverged(sum(not result.converged for result in results), len(results))
    return results if np.ndim(r2) or np.ndim(theta) else results[0]
