"""The public entry points for power, envelopes and least favourable distributions."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._engines.options import checked
from .._model.design import Design, cells_of
from .._numerics import checks
from .._numerics import devices as placement
from .._procedures.registry import listed
from .._regions import nonsimilar
from .._report.curves import Curves
from .._report.least_favorable import LeastFavorable
from . import mixtures, one_point
from .plan import Plan

Path = str | os.PathLike[str]
DeviceChoice = int | Sequence[Any] | None


def power(
    tests: Any,
    design: Design,
    *,
    alpha: float = 0.05,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    devices: DeviceChoice = None,
    progress: bool | None = None,
    checkpoint: Path | None = None,
    tolerance: float | None = None,
) -> Curves:
    """The rejection probability of one test, or of a list of them, at every cell of a design.

    Args:
        tests: Names such as "CLR", in any letter case, or objects such as `WAP(...)`.
        method: "quadrature", "qmc" (randomised quasi-Monte Carlo), "simulation" (independent draws, as a plain
            check), or "auto" for quadrature wherever it applies and qmc elsewhere.
        draws: Draws of T for each cell: about 100,000 by default, or 512 for a test that is calibrated for each T.
            qmc rounds it up to whole blocks.
        tolerance: Draw until every error is below this. `draws` is then the most that may be taken.
        seed: With `draws` and `dtype`, it fixes a simulated result, on any number of devices.
        dtype: "float32" or "float64" for the draws; by default float64 on a CPU and float32 elsewhere.
        devices: How many of JAX's devices to use, or a list of them; all by default.
        progress: Whether long work shows a bar; by default it does in a terminal or a notebook.
        checkpoint: A file to which progress is saved, and from which the same call resumes.

    >>> curves = power(["CLR", "AR"], Design.polar(5, 16.0, 0.5))
    >>> curves.to_frame().power.round(5).tolist()
    [0.38641, 0.26909]
    """
    options = checked(alpha, method, draws, seed, dtype, devices, tolerance)
    return Plan(design, options, tests=listed(tests)).run(progress, checkpoint)


def envelope(
    design: Design,
    kind: str = "similar",
    *,
    alpha: float = 0.05,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    devices: DeviceChoice = None,
    progress: bool | None = None,
    checkpoint: Path | None = None,
    tolerance: float | None = None,
) -> Curves:
    """The most power that any test of a class has at each cell. The options are those of `power`.

    `kind` names the class: "similar" (two-sided), "one-sided", "LU", "SU", "nonsimilar" or
    "nonsimilar-one-sided". The last two give a lower and an upper bound. All but "SU" are classes of
    invariant tests, except that on `Design.hac` "one-sided" bounds every similar test.

    >>> envelope(Design.polar(5, 16.0, 0.5)).to_frame().power.round(5).tolist()
    [0.39043]
    """
    options = checked(alpha, method, draws, seed, dtype, devices, tolerance)
    return Plan(design, options, kinds=[kind]).run(progress, checkpoint)


def least_favorable(
    k: int,
    r2: Any,
    theta: Any,
    *,
    alpha: float = 0.05,
    support: str = "mixture",
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    steps: int = nonsimilar.STEPS,
) -> Any:
    """The null distribution over r that is hardest to tell from the alternatives (r2, +-theta).

    `support` is "mixture", which brackets the nonsimilar envelope tightly, or "one-point", the search of
    Andrews, Moreira and Stock (2008). `steps` limits the optimiser. Scalars give one `LeastFavorable`; a
    list for `r2` or `theta` gives a list, in the order of `Design.polar`.

    >>> found = least_favorable(5, 8.9443, 0.4 * np.pi)
    >>> round(found.lower, 5), round(found.upper, 5)
    (0.57602, 0.57602)
    """
    cells, options = cells_of(Design.polar(k, r2, theta)), checked(alpha, method, draws, seed)
    support = checks.choice("support", support, ("mixture", "one-point"))
    steps = checks.whole_number("steps", steps, 0, 100_000)
    placement.warn_without_float64(options.devices)
    results: list[LeastFavorable] = []
    with placement.using(options.devices):
        for start in range(0, len(cells), mixtures.CHUNK):
            m, t = (np.abs(part[start : start + mixtures.CHUNK]) for part in (cells.m, cells.t))
            if support == "mixture":
                results += mixtures.solve(cells.setting.k, m, t, True, options, steps)
            else:
                results += one_point.solve(cells.setting.k, m, t, options, steps)
    mixtures.warn_unconverged(sum(not result.converged for result in results), len(results))
    return results if np.ndim(r2) or np.ndim(theta) else results[0]
