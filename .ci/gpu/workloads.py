"""Calls of the public interface that between them reach every device program.

To add one, add a line. It runs on the CPU, so keep its rows few: its programs are compiled at full load anyway.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import ivjax as iv
from ivjax import special


class Workload(NamedTuple):
    run: Callable[[], object]
    stop_at: int | None = None  # Stop on reaching this many distinct kernels, without running the last.
    most_trips: float = np.inf


ANGLES = np.linspace(0.1, 1.5, 34)
FEW = iv.Design.polar(5, 9, [0.3, 1.2])
GRID = iv.Design.polar(5, np.sqrt(5) * 2.0 ** np.arange(-1, 7), ANGLES)
CLUSTERS = iv.Sample(clusters=[10, 30] * 25)
SCREENED = iv.Rule(lambda d: (d.f > 2) & d.rejects("AR"))
OWN = iv.Conditional(lambda q_s, q_st, q_t: q_s + q_st**2 / q_t)


def hac(k: int, beta: object = 0.5) -> iv.Design:
    return iv.Design.moreira(k, 2 * k, beta, kronecker=False)


def collapse() -> iv.Design:
    """The moments' variance all but vanishes at some beta, so CLR's nodes gather about several places."""
    same, reversed_ = np.eye(4), np.fliplr(np.eye(4))
    return iv.Design.hac(np.block([[same, 10 * reversed_], [10 * reversed_, 100.01 * same]]), [2, -1, 2, 1], 0.0)


def joint(k: int, cells: int = 1) -> iv.Design:
    return iv.Design.multivariate(k, 4 * np.eye(2), np.linspace([1, 0], [2, 1], cells), np.eye(3))


def points(count: int) -> iv.Weight:
    return iv.Weight.points(np.linspace(4, 30, count), np.linspace(0.2, 1.4, count))


def fitted(regressors: int, **options: object) -> iv.Fit:
    noise = np.random.default_rng(0).standard_normal((200, 5 + regressors))
    instruments, endog = noise[:, :4], noise[:, 5:] + 0.4 * noise[:, :regressors]
    return iv.fit_arrays(noise[:, 4], endog, instruments, **options)


def special_functions(x: jax.Array) -> jax.Array:
    scalar = special.log_bessel_i(1.5, x) + special.log_hyp0f1(2.5, x) + special.log_hyp0f1_matrix(2.5, x, x / 2)
    return (scalar + special.log_density_q(5, x, x, x, x / 2, x) + special.log_density_q_t(5, x, x, x)).sum()


def gradient_of_power(design: iv.Design, count: int) -> None:
    power, weight = iv.power_function(design), points(count)

    def average_power(*parts: jax.Array) -> jax.Array:
        return power(*parts).mean()

    jax.jit(jax.grad(average_power, (0, 1, 2)))(weight.r2, weight.theta, weight.mass)


def gradient_of_hac_power(k: int, count: int) -> None:
    power = iv.power_function(hac(k, np.linspace(-1, 1, 8)), constraint="SU")

    def average_power(*parts: jax.Array) -> jax.Array:
        return power(*parts).mean()

    jax.jit(jax.grad(average_power, (0, 1, 2)))(np.linspace(0.1, 2, count), np.ones((count, k)), np.ones(count))


def wap_on_hac(weight: Callable[[np.ndarray], iv.Weight], method: str) -> None:
    test = iv.WAP(weight(np.linspace(0.1, 2, 20_000)), "SU")
    iv.power(test, hac(60), method=method, dtype="float64")


def first_stages(beta: np.ndarray) -> iv.Weight:
    return iv.Weight.from_design(hac(60, beta))


def widest_nonsimilar() -> iv.WAP:
    r2 = np.array([5, 4200])
    return iv.WAP(iv.Weight.points(r2, np.arcsin(2 / np.sqrt(r2))), "nonsimilar")


def data_sets(tests: list[object], sample: iv.Sample, lam: float = 20) -> None:
    iv.power(tests, iv.Design.native(5, lam, np.linspace(-1, 1, 4), rho=0.5), sample=sample, draws=16)


def own_process(key: jax.Array) -> tuple[jax.Array, jax.Array, None]:
    columns = jax.random.normal(key, (100, 7))
    return columns[:, :5], columns[:, 5:] * columns[:, :1], None


def million_cells() -> iv.Design:
    return iv.Design.polar(5, np.arange(1000), np.linspace(0, 1, 1000))


ORDINARY = {
    "Envelope by quadrature": Workload(lambda: iv.envelope(FEW)),
    "LU envelope": Workload(lambda: iv.envelope(FEW, "LU")),
    "Envelope by simulation": Workload(lambda: iv.envelope(GRID, method="simulation", draws=100)),
    "Envelope by qmc": Workload(lambda: iv.envelope(FEW, method="qmc")),
    "CLR": Workload(lambda: (iv.p_value("CLR", 5, 9, 3, 6), iv.power("CLR", FEW))),
    "Own statistic": Workload(lambda: (iv.p_value(OWN, 5, 9, 3, 6), iv.critical_value(OWN, 5, 6))),
    "Own statistic's check": Workload(lambda: iv.Conditional(lambda q_s, q_st, q_t: q_s + q_st)),
    "t test's critical values": Workload(lambda: iv.critical_value("t-2SLS", 5, 6, rho=0.5)),
    "t test's p-value": Workload(lambda: iv.p_value("t-2SLS", 5, 9, 3, 6, rho=0.5)),
    "t test by quadrature, 40 cells": Workload(
        lambda: iv.power("t-2SLS", iv.Design.native(5, [5, 20], np.linspace(-2, 2, 20), rho=0.5)), most_trips=25
    ),
    "MM1-SU by quadrature": Workload(lambda: iv.power("MM1-SU", iv.Design.native(5, 10, 0.5, rho=0.5))),
    "Least favourable mixture": Workload(lambda: iv.least_favorable(5, [4, 9, 16], np.linspace(0.2, 1.3, 28))),
    "Least favourable point": Workload(
        lambda: iv.least_favorable(5, 9, 0.9, support="one-point", method="simulation", draws=5000)
    ),
    "Learned weight": Workload(lambda: iv.learn_weight(FEW)),
    "CQLR by qmc": Workload(lambda: iv.power("CQLR", hac(5), method="qmc")),
    "CQLR by simulation": Workload(lambda: iv.power("CQLR", hac(5), method="simulation")),
    "MM2-SU by qmc": Workload(lambda: iv.power("MM2-SU", hac(5), method="qmc")),
    "HAC CLR by qmc": Workload(lambda: iv.power("CLR", hac(5))),
    "Own statistic of S and T": Workload(lambda: iv.power(iv.Conditional(lambda s, t: s @ s, vectors=True), hac(5))),
    "MM2-SU by simulation": Workload(lambda: iv.power("MM2-SU", hac(5), method="simulation")),
    "HAC CLR by simulation, with bends": Workload(lambda: iv.power("CLR", collapse(), method="simulation")),
    "MM1-LU": Workload(lambda: iv.power("MM1-LU", hac(2))),
    "HAR-CLR": Workload(lambda: iv.power("HAR-CLR", hac(5))),
    "Nonsimilar, HAC": Workload(lambda: iv.power(iv.WAP(iv.Weight.mm2(), "nonsimilar"), hac(2))),
    "MM2 on data": Workload(lambda: fitted(1, cov="HC1").test("MM2")),
    "MM2-SU on data": Workload(lambda: fitted(1, cov="HC1").test("MM2-SU")),
    "MM2-SU on data, low level": Workload(lambda: fitted(1, cov="HC1").confidence_set("MM2-SU", 0.3)),
    "PI-CLC on data": Workload(lambda: fitted(1, cov="HC1").test("PI-CLC")),
    "Learned weight, HAC": Workload(lambda: iv.learn_weight(hac(5, [-1, 0.5, 1]), constraint="SU")),
    "Two regressors, envelope": Workload(lambda: iv.envelope(joint(5))),
    "Two regressors, CLR": Workload(lambda: iv.power("CLR", joint(5))),
    "One coefficient, GKM": Workload(lambda: iv.power("GKM", joint(5), coefficient=0)),
    "One coefficient, CLR": Workload(lambda: iv.power("CLR", joint(5), coefficient=0)),
    "One coefficient, LM": Workload(lambda: iv.power("LM", joint(5), coefficient=0, method="simulation")),
    "One coefficient, envelope": Workload(lambda: iv.envelope(joint(5), "subvector", coefficient=0)),
    "Two regressors on data": Workload(lambda: fitted(2).test("CLR", [0, 0])),
    "Data sets": Workload(lambda: data_sets(["CLR", OWN, "Wald"], iv.Sample(200, controls=2, tails=5))),
    "Data sets, clusters": Workload(lambda: data_sets(["CQLR", "AR-wild", "CLR-wild"], CLUSTERS)),
    "Data sets, series": Workload(lambda: data_sets(["HAR-CLR", "AR-wild"], iv.Sample(100, persistence=0.5))),
    "Data sets, MM2-SU": Workload(lambda: data_sets(["MM2-SU"], CLUSTERS, lam=2000)),
    "Data sets, PI-CLC": Workload(lambda: data_sets(["PI-CLC"], CLUSTERS)),
    "Data sets, own process": Workload(lambda: data_sets(["LM"], iv.Sample.from_function(own_process, "HC1"))),
    "Data sets, own rows": Workload(lambda: fitted(1, cov="HC1").power("LM", sample=True, tolerance=0.1)),
    "Rule": Workload(lambda: iv.size(SCREENED, 1, lam=(4, 9), rho=0.9, tolerance=0.01)),
    "Rule, HAC": Workload(lambda: iv.power(SCREENED, hac(5), tolerance=0.01)),
    "Rule on data": Workload(lambda: fitted(1).test(SCREENED)),
    "Risk": Workload(lambda: iv.risk("LIML", iv.Design.native(5, 10, 0), draws=4096)),
    "Special functions' gradients": Workload(lambda: jax.jit(jax.grad(special_functions))(np.ones(2**20))),
    "Gradient of power": Workload(lambda: gradient_of_power(GRID, 100)),
    "Gradient of power, HAC": Workload(lambda: gradient_of_hac_power(5, 100)),
}

# Only memory is checked at the stated limits, where a row may be too large for a million elements to fit.
LIMITS = {
    "k = 500, r² = 1e7": Workload(lambda: iv.envelope(iv.Design.polar(500, 1e7, 0.002)), 2),
    "k = 500, LU envelope": Workload(lambda: iv.envelope(iv.Design.polar(500, 1e7, 0.002), "LU"), 1),
    "k = 500, t test": Workload(lambda: iv.critical_value("t-2SLS", 500, 600, rho=0.5), 2),
    "k = 500, LM, HAC": Workload(lambda: iv.power("LM", hac(500), dtype="float64"), 1),
    "1e6 cells, 1e12 draws": Workload(lambda: iv.power("AR", million_cells(), method="simulation", draws=10**12), 1),
    "k = 60, MM2-SU": Workload(lambda: iv.power("MM2-SU", hac(60), dtype="float64"), 1),
    "20,000 points": Workload(lambda: iv.power(iv.WAP(points(20_000)), FEW), 1),
    "20,000 points, k = 60, qmc": Workload(lambda: wap_on_hac(first_stages, "qmc"), 1),
    "20,000 Gaussians, k = 60, qmc": Workload(lambda: wap_on_hac(iv.Weight.gaussian, "qmc"), 1),
    "20,000 Gaussians, k = 60, simulation": Workload(lambda: wap_on_hac(iv.Weight.gaussian, "simulation"), 1),
    "20,000 points, two regressors": Workload(
        lambda: iv.power(iv.WAP(iv.Weight.from_design(joint(5, 20_000))), joint(5), dtype="float64"), 1
    ),
    "20,000 points, gradient of power": Workload(lambda: gradient_of_power(GRID, 20_000), 1),
    "Nonsimilar, span 64": Workload(lambda: iv.power(widest_nonsimilar(), FEW), 2),
}
