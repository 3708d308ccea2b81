"""Calls of the public interface that between them reach every compiled program.

`MAIN` has one for each engine, and is the usual check. `make check-gpu` compiles the programs of both tables, and fails
if the package has one that neither reaches. Most designs start with a cell on the null, where the power is known.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy

from .. import special
from .._inference.fit import Fit
from .._inference.fitting import fit_arrays
from .._inference.simulated.sample import Sample
from .._model.design import Design
from .._numerics.errors import SizeWarning
from .._power import api
from .._power.any_rule.risk import risk
from .._power.any_rule.rule import Rule
from .._power.any_rule.size import size
from .._power.bounds.least_favorable import least_favorable
from .._power.learners.differentiable import power_function
from .._power.learners.learning import learn_weight
from .._problems.problem import Problem
from .._procedures.critical_and_p_values import critical_value, p_value
from .._procedures.families.conditional import Conditional
from .._procedures.families.wap import WAP
from .._procedures.weighting.weights import Weight
from .._runtime import devices, jax_settings
from .answers import Answer, Target, Workload, known

# One cell at k = 5, and its values by a separate quadrature in SciPy.
_R2, _THETA = 17.8885, 0.15 * np.pi
_SIMILAR, _LU, _CLR, _NONSIMILAR = 0.40037709, 0.40188119, 0.39695469, 0.4003795
_SIZE = known(0.05, 1e-6)
_CLUSTERS = Sample(clusters=[10, 30] * 25)
_NULL_DATA_SETS = 400  # That ordinary fits test, one by one.


def _cells(strengths: int, angles: int) -> Design:
    """It starts with that cell."""
    r2, theta = np.geomspace(1, 150, strengths - 1), np.linspace(0, np.pi / 2, angles - 1)
    return Design.polar(5, [_R2, *r2], [_THETA, *theta])


def _grid(on: Target) -> Design:
    return _cells(8, 34) if on.full else _cells(2, 8)


def hac(k: int, betas: int = 2) -> Design:
    return Design.moreira(k, 2 * k, np.linspace(0, 1, betas), kronecker=False)


def _hac(on: Target) -> Design:
    return hac(20, 13) if on.full else hac(5)


def _collapse() -> Design:
    """The moments' variance all but vanishes at some beta, so CLR's nodes gather about several places."""
    same, reversed_ = np.eye(4), np.fliplr(np.eye(4))
    return Design.hac(np.block([[same, 10 * reversed_], [10 * reversed_, 100.01 * same]]), [2, -1, 2, 1], 0.0)


def joint(k: int, cells: int = 2) -> Design:
    return Design.multivariate(k, 4 * np.eye(2), np.linspace([0, 0], [2, 1], cells), np.eye(3))


def _native(cells: int, lam: Any = 20) -> Design:
    return Design.native(5, lam, np.linspace(0, 1, cells), rho=0.5)


def points(count: int) -> Weight:
    return Weight.points(np.linspace(4, 30, count), np.linspace(0.2, 1.4, count))


def _power(on: Target, tests: Any, design: Design, **options: Any) -> Answer:
    return Answer.of_curves(api.power(tests, design, **on.options, **options))


def _envelope(on: Target, design: Design, kind: str = "similar", **options: Any) -> Answer:
    return Answer.of_curves(api.envelope(design, kind, **on.options, **options))


def _by_quadrature(on: Target) -> Answer:
    return _envelope(on, _grid(on))


def _data_sets(on: Target, tests: Any, sample: Sample = _CLUSTERS, lam: float = 20, draws: int = 200) -> Answer:
    return _power(on, tests, _native(20 if on.full else 4, lam), sample=sample, draws=draws)


def _by_fits(test: str, sample: Sample = _CLUSTERS) -> Callable[[Target], Answer]:
    """The first test's rate in the first cell."""

    def rate(_: Target) -> Answer:
        data_sets = (sample.rows(_native(1), index=index) for index in range(_NULL_DATA_SETS))
        with warnings.catch_warnings(action="ignore", category=SizeWarning):  # Their size is what is being compared.
            found = np.mean([fit_arrays(**rows).test(test).pvalue < 0.05 for rows in data_sets])
        return Answer.of(found, np.sqrt(found * (1 - found) / _NULL_DATA_SETS))

    return rate


def _f_tail(rows: int, columns: int) -> float:
    """AR's size with five instruments and normal errors."""
    return scipy.special.fdtrc(5, rows - columns, scipy.special.chdtri(5, 0.05) / 5)


def _own_process(key: jax.Array) -> tuple[jax.Array, jax.Array, None]:
    columns = jax.random.normal(key, (100, 7))
    return columns[:, :5], columns[:, 5:], None


def _own_lm() -> Conditional:
    return Conditional(lambda q_s, q_st, q_t: q_st**2 / q_t)


def _screened() -> Rule:
    return Rule(lambda d: (d.first_stage[0] > 1) & (jax.numpy.log(d.f) > 1) & d.rejects("AR"))


def _ar_and_t_ratio(share: float) -> Conditional:
    return Conditional.from_draw(lambda d, share: d.q_s + share * d.t_ratio**2, share)


def _t_and_f() -> Rule:
    return Rule(lambda d: (d.t_ratio**2 > 3.8415) & (d.f > 10))


def _least_favourable(on: Target, r2: Any, theta: Any, **options: Any) -> Answer:
    found = least_favorable(5, r2, theta, devices=on.devices, **options)
    return Answer.of([one.upper for one in found], [max(one.upper - one.lower, one.error, 1e-6) for one in found])


def _precise(on: Target) -> devices.Devices:
    return on.devices if devices.has_float64(on.devices) else devices.host()


def _worst_size(on: Target) -> Answer:
    found = size(_t_and_f(), 1, lam=9, rho=0.9, tolerance=1e-3, devices=_precise(on))
    return Answer.of(found["size"], found["error"])


def _median_error(on: Target) -> Answer:
    found = risk("2SLS", Design.native(1, 2, 0, rho=0.5), 0.5, draws=2**16, devices=_precise(on))
    return Answer.of(found["value"], found["error"])


def _regret(on: Target, design: Design, **options: Any) -> Answer:
    found = learn_weight(design, devices=on.devices, **options)
    return Answer.of(found.regret, max(found.regret - found.lower_bound, found.error))


def _fit(regressors: int = 1, cov: str = "HC1") -> Fit:
    noise = np.random.default_rng(0).standard_normal((200, 5 + regressors))
    return fit_arrays(noise[:, 4], noise[:, 5:] + 0.4 * noise[:, :regressors], noise[:, :4], cov=cov)


def _on_data(fit: Fit, *arguments: Any) -> Answer:
    """Inference on data stays on the host, if JAX has one."""
    found = fit.test(*arguments)
    return Answer.of(found.pvalue, max(found.error, 1e-9))


@contextlib.contextmanager
def _as_a_user_would(on: Target) -> Iterator[float]:
    """For traceable functions, which follow JAX's own settings. It gives the error that rounding may leave."""
    with jax.default_device(on.devices[0]), jax_settings.enable_x64(on.dtype == np.float64):
        yield 1e-6 if on.dtype == np.float64 else 1e-4


def _bessel_slope(on: Target) -> Answer:
    def total(x: jax.Array) -> jax.Array:
        others = special.log_hyp0f1(2.5, x) + special.log_hyp0f1_matrix(2.5, x, x / 2)
        others += special.log_density_q(5, x, x, x, x / 2, x) + special.log_density_q_t(5, x, x, x)
        return special.log_bessel_i(0, x[0]).sum() + others[1].sum()

    with _as_a_user_would(on) as error:
        slopes = np.asarray(jax.jit(jax.grad(total))(np.linspace(0.5, 2, 2**20, dtype=on.dtype).reshape(2, -1)))
    return Answer.of(slopes[:, :: 2**15], error)


def gradient(on: Target, design: Design, *weight: np.ndarray, **options: Any) -> Answer:
    """Power in the first cell, and the gradient of average power in the weight."""
    power = power_function(design, **options)

    def average_power(*parts: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = power(*parts)
        return found.mean(), found[0]

    with _as_a_user_would(on) as error:
        parts = (part.astype(on.dtype) for part in weight)
        slopes, first = jax.jit(jax.grad(average_power, (0, 1, 2), has_aux=True))(*parts)
    return Answer.of(np.concatenate([[first], *map(np.ravel, slopes)]), error)


def _hac_gradient(on: Target) -> Answer:
    weight = np.linspace(0.1, 2, 100), np.ones((100, 5)), np.ones(100)
    return gradient(on, hac(5, 8), *weight, constraint="SU")._replace(errors=np.full(701, 1e-3))


def _own_gradient(on: Target) -> Answer:
    """The size, and the slope of power."""
    power = power_function(hac(5), test=_ar_and_t_ratio(1.0), draws=on.draws(256, 8192))
    with _as_a_user_would(on):
        rates, slopes = jax.jit(lambda share: jax.jvp(power, (share,), (share,)))(np.array(1, on.dtype))
    return Answer.of([rates[0], slopes[1]], 1e-3)


def _boundary_problem() -> Problem:
    """The running example of Elliott, Müller and Watson (2015)."""
    return Problem.normal([[1, 0.7], [0.7, 1]], lambda delta: delta * np.array([0, 1]), (0, 14))


def _best_test(on: Target) -> Answer:
    alternatives = [(beta, delta) for beta in (-2, 2) for delta in np.arange(0.125, 9, 0.25)]
    with warnings.catch_warnings(action="ignore"):  # That delta cannot be negative, and that the draws run out.
        best = _boundary_problem().best_test(alternatives, tolerance=1e-5, draws=on.draws(2**18, 2**27), **on.options)
    return Answer.of([best.upper, best.lower], max(best.error, (best.upper - best.lower) / 2))


def _power_of_a_best_test(on: Target) -> Answer:
    problem = Problem.normal(1.0, lambda scale: scale - 1, (1, 1))
    best = problem.best_test([-2, 2], **on.options)
    found = problem.power(best, 2, **on.options).to_frame()
    return Answer.of([*found.power, *best.rejects([1.9, 2.0])], 1e-3)


def _simulated_envelope(on: Target) -> Answer:
    return _envelope(on, _grid(on), method="simulation", draws=on.draws(10**6, 1e8))


MAIN = {
    "Envelope by simulation": Workload(_simulated_envelope, _by_quadrature, host_share=0.01),
    "Envelope by quadrature": Workload(
        lambda on: _envelope(on, _cells(100, 100) if on.full else _grid(on)), known(_SIMILAR, 1e-6)
    ),
    "Envelope by qmc": Workload(
        lambda on: _envelope(on, _grid(on), method="qmc", draws=on.draws(2**17, 2**24)), _by_quadrature, 2**-4
    ),
    "t test by quadrature": Workload(
        lambda on: _power(on, "t-2SLS", _native(150 if on.full else 20, [5, 20])), known(0.05, 1e-5)
    ),
    "CQLR by qmc": Workload(lambda on: _power(on, "CQLR", _hac(on), draws=on.draws(2**16, 2**22)), _SIZE, 2**-4),
    "LM by simulation": Workload(
        lambda on: _power(on, "LM", _hac(on), method="simulation", draws=on.draws(10**5, 1e7)), _SIZE, 0.01
    ),
    "MM2-SU by qmc": Workload(lambda on: _power(on, "MM2-SU", _hac(on), draws=on.draws(512, 8192)), _SIZE, 2**-4),
    "Data sets, clusters": Workload(
        lambda on: _data_sets(on, ["AR", "CLR"], draws=on.draws(500, 1e5)), _by_fits("AR"), 0.02
    ),
    "Two regressors, CLR": Workload(lambda on: _power(on, "CLR", joint(180, 10) if on.full else joint(20)), _SIZE),
    "Least favourable mixture": Workload(
        lambda on: _least_favourable(on, [_R2, 4, 9], [_THETA, *np.linspace(0.2, 1.3, 90 if on.full else 27)]),
        known(_NONSIMILAR, 1e-6),
    ),
    "Rule": Workload(_worst_size, known(0.080151, 2e-5)),
    # The other value is from a linear programme on a grid of the data.
    "Best test of a model": Workload(_best_test, known(0.5486, 1e-4), 2**-6),
}

FURTHER = {
    "LU envelope": Workload(lambda on: _envelope(on, _cells(2, 2), "LU"), known(_LU, 1e-6)),
    "CLR by quadrature": Workload(lambda on: _power(on, "CLR", _cells(2, 2)), known(_CLR, 1e-6)),
    "CLR's p-value": Workload(  # The other value is from Stata's weakiv.
        lambda on: Answer.of(p_value("CLR", 3, 1.660033409, np.sqrt(1.660033409 * 38.01606582), 38.01606582), 1e-9),
        known(0.2097288, 2e-7),
    ),
    "Own statistic": Workload(
        lambda on: Answer.of([p_value(_own_lm(), 5, 9, 4, 6), critical_value(_own_lm(), 5, 6)], 1e-4),
        known([scipy.special.chdtrc(1, 16 / 6), scipy.special.chdtri(1, 0.05)], 0),
    ),
    "t test's critical values": Workload(
        lambda on: Answer.of(critical_value("t-2SLS", 5, 1e7, rho=0.5), 1e-3), known([-1.96, 1.96], 1e-4)
    ),
    "t test's p-value": Workload(lambda on: Answer.of(p_value("t-2SLS", 5, 9, 3, 6, rho=0.5), 1e-6)),
    "MM1-SU by quadrature": Workload(lambda on: _power(on, "MM1-SU", _native(2)), _SIZE),
    "CW by quadrature": Workload(
        lambda on: _power(on, "CW", _native(4)), lambda on: _power(on, "CW", _native(4), method="qmc")
    ),
    "CW by qmc, HAC": Workload(lambda on: _power(on, "CW", _hac(on), draws=256), _SIZE),
    "Shortest set": Workload(lambda on: _power(on, WAP(Weight.for_length(_native(4))), _native(2)), _SIZE),
    "Least favourable point": Workload(
        lambda on: _least_favourable(on, [_R2], _THETA, support="one-point", method="simulation", draws=10**5),
        known(_NONSIMILAR, 1e-6),
    ),
    "Learned weight": Workload(lambda on: _regret(on, Design.polar(5, 9, [0.3, 1.2]))),
    "Learned weight, HAC": Workload(lambda on: _regret(on, hac(5, 4), constraint="SU")),
    "CLR by qmc, HAC": Workload(lambda on: _power(on, "CLR", _hac(on)), _SIZE),
    "CLR by simulation, with bends": Workload(lambda on: _power(on, "CLR", _collapse(), method="simulation"), _SIZE),
    "MM2-SU by simulation": Workload(lambda on: _power(on, "MM2-SU", hac(5), method="simulation"), _SIZE),
    "Own statistic of S and T": Workload(
        lambda on: _power(on, Conditional(lambda s, t: s @ s, vectors=True), hac(5)),
        lambda on: _power(on, "AR", hac(5)),
    ),
    "Own statistic of a draw": Workload(
        lambda on: _power(on, _ar_and_t_ratio(0.0), hac(5)), lambda on: _power(on, "AR", hac(5))
    ),
    "MM1-LU": Workload(lambda on: _power(on, "MM1-LU", hac(2)), _SIZE),
    "HAR-CLR": Workload(lambda on: _power(on, "HAR-CLR", hac(5)), _SIZE),
    "Nonsimilar, HAC": Workload(lambda on: _power(on, WAP(Weight.mm2(), "nonsimilar"), hac(2))),
    "Two regressors, envelope": Workload(lambda on: _envelope(on, joint(5)), _SIZE),
    "One coefficient, GKM": Workload(lambda on: _power(on, "GKM", joint(40), coefficient=0)),
    "One coefficient, CLR": Workload(lambda on: _power(on, "CLR", joint(5), coefficient=0)),
    "One coefficient, LM": Workload(lambda on: _power(on, "LM", joint(5), coefficient=0, method="simulation")),
    "One coefficient, envelope": Workload(lambda on: _envelope(on, joint(5), "subvector", coefficient=0)),
    "Data sets": Workload(
        lambda on: _data_sets(on, ["AR", "CLR", _own_lm(), "Wald"], Sample(200, controls=2), draws=5000),
        known(_f_tail(200, 8), 1e-6),
    ),
    "Data sets, wild": Workload(lambda on: _data_sets(on, ["AR-wild", "CLR-wild", "CQLR"]), _by_fits("AR-wild")),
    "Data sets, series": Workload(
        lambda on: _data_sets(on, ["HAR-CLR", "AR-wild"], Sample(100, persistence=0.5, tails=5))
    ),
    "Data sets, MM2-SU": Workload(lambda on: _data_sets(on, "MM2-SU", lam=2000, draws=32)),
    "Data sets, PI-CLC": Workload(lambda on: _data_sets(on, "PI-CLC", draws=16)),
    "Data sets, own process": Workload(
        lambda on: _data_sets(on, "AR", Sample.from_function(_own_process, "homoskedastic"), draws=5000),
        known(_f_tail(100, 6), 1e-6),
    ),
    "Data sets, own rows": Workload(lambda on: Answer.of_curves(_fit().power("LM", sample=True, tolerance=0.1))),
    "Rule, HAC": Workload(lambda on: _power(on, _screened(), hac(5), tolerance=0.01)),
    "Power in a model": Workload(_power_of_a_best_test, known([0.516005, 0, 1], 1e-6)),
    "Risk": Workload(_median_error, known(0.092159, 1e-4)),
    "MM2 on data": Workload(lambda on: _on_data(_fit(), "MM2")),
    "MM2-SU on data": Workload(lambda on: _on_data(_fit(), "MM2-SU")),
    "MM2-SU on data, low level": Workload(lambda on: Answer.of(_fit().confidence_set("MM2-SU", 0.3).intervals, 1e-3)),
    "PI-CLC on data": Workload(lambda on: _on_data(_fit(), "PI-CLC")),
    "Two regressors on data": Workload(lambda on: _on_data(_fit(2, "homoskedastic"), "CLR", [0, 0])),
    "Rule on data": Workload(lambda on: Answer.of(_fit().confidence_set(_t_and_f()).intervals, 1e-6)),
    "Special functions' gradients": Workload(
        _bessel_slope, known(scipy.special.i1e(0.5) / scipy.special.i0e(0.5), 1e-12)
    ),
    "Gradient of power": Workload(
        lambda on: gradient(on, _cells(8, 34), np.full(100, _R2), np.full(100, _THETA), np.ones(100)),
        known(_SIMILAR, 1e-6),
    ),
    "Gradient of power, HAC": Workload(_hac_gradient, known(0.05, 1e-3)),
    "Gradient of power, own statistic": Workload(_own_gradient, known(0.05, 1e-3)),
}
