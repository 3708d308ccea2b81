"""What to compile: the package's workloads, and calls at the stated limits, which are too large to run."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import ivjax as iv
from ivjax._check.answers import Target
from ivjax._check.workloads import FURTHER, MAIN, gradient, hac, joint, points


class Case(NamedTuple):
    run: Callable[[], object]
    stop_at: int | None = None  # Stop on reaching this many distinct kernels, without running the last.


FEW = iv.Design.polar(5, 9, [0.3, 1.2])
ON = Target(tuple(jax.devices()), np.dtype(np.float32))
ORDINARY = {name: Case(functools.partial(workload.run, ON)) for name, workload in (MAIN | FURTHER).items()}
MOST_TRIPS = {"t test by quadrature": 25, "Data sets, PI-CLC": 4}


def gradient_of_power(count: int) -> None:
    weight = points(count)
    grid = iv.Design.polar(5, np.sqrt(5) * 2.0 ** np.arange(-1, 7), np.linspace(0.1, 1.5, 34))
    gradient(ON._replace(dtype=np.dtype(np.float64)), grid, weight.r2, weight.theta, weight.mass)


def wap_on_hac(weight: Callable[[np.ndarray], iv.Weight], method: str) -> None:
    test = iv.WAP(weight(np.linspace(0.1, 2, 20_000)), "SU")
    iv.power(test, hac(60), method=method, dtype="float64")


def first_stages(beta: np.ndarray) -> iv.Weight:
    return iv.Weight.from_design(iv.Design.moreira(60, 120, beta, kronecker=False))


def widest_nonsimilar() -> iv.WAP:
    r2 = np.array([5, 4200])
    return iv.WAP(iv.Weight.points(r2, np.arcsin(2 / np.sqrt(r2))), "nonsimilar")


def million_cells() -> iv.Design:
    return iv.Design.polar(5, np.arange(1000), np.linspace(0, 1, 1000))


# Only memory is checked here, since a row may be too large for a million elements to fit.
LIMITS = {
    "k = 500, r² = 1e7": Case(lambda: iv.envelope(iv.Design.polar(500, 1e7, 0.002)), 2),
    "k = 500, LU envelope": Case(lambda: iv.envelope(iv.Design.polar(500, 1e7, 0.002), "LU"), 1),
    "k = 500, t test": Case(lambda: iv.critical_value("t-2SLS", 500, 600, rho=0.5), 2),
    "k = 500, LM, HAC": Case(lambda: iv.power("LM", hac(500), dtype="float64"), 1),
    "1e6 cells, 1e12 draws": Case(lambda: iv.power("AR", million_cells(), method="simulation", draws=10**12), 1),
    "k = 180, two regressors": Case(lambda: iv.power("CLR", joint(180, 10)), 1),
    "k = 180, one coefficient": Case(lambda: iv.power("GKM", joint(180, 10), coefficient=0), 1),
    "k = 60, MM2-SU": Case(lambda: iv.power("MM2-SU", hac(60), dtype="float64"), 1),
    "20,000 points": Case(lambda: iv.power(iv.WAP(points(20_000)), FEW), 1),
    "20,000 points, k = 60, qmc": Case(lambda: wap_on_hac(first_stages, "qmc"), 1),
    "20,000 Gaussians, k = 60, qmc": Case(lambda: wap_on_hac(iv.Weight.gaussian, "qmc"), 1),
    "20,000 Gaussians, k = 60, simulation": Case(lambda: wap_on_hac(iv.Weight.gaussian, "simulation"), 1),
    "20,000 points, two regressors": Case(
        lambda: iv.power(iv.WAP(iv.Weight.from_design(joint(5, 20_000))), joint(5, 1), dtype="float64"), 1
    ),
    "20,000 points, gradient of power": Case(lambda: gradient_of_power(20_000), 1),
    "Nonsimilar, span 64": Case(lambda: iv.power(widest_nonsimilar(), FEW), 2),
}
