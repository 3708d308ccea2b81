"""A draw's fields in designs, samples and fits, and statistics that are written from them."""

import contextlib
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import ivjax as iv
from ivjax._engines.options import checked
from ivjax._inference.on_data import catalogue
from ivjax._inference.sample_statistics import SampleStatistics
from ivjax._inference.simulated.job import SamplePlan
from ivjax._inference.simulated.own_rows import OwnRows
from ivjax._model.design import cells_of
from ivjax._model.setting import Setting, correlation_matrix
from ivjax._procedures.base import rule_for
from ivjax._procedures.draws import fields
from ivjax._procedures.registry import NAMED

pytestmark = pytest.mark.filterwarnings("ignore::ivjax.SizeWarning")
COVARIANCES = ["homoskedastic", "HC0", "HC1", "cluster", "HAC", "driscoll-kraay"]
ESTIMATORS = ("2SLS", "LIML", "Fuller")


def moments(d):
    """R b for b = (1, -beta0), its variance, and the first stage purged of it."""
    y, x = d.r.T
    k = len(x)
    to_moments = jnp.kron(jnp.array([1, -d.beta0]), jnp.eye(k))
    variance = to_moments @ d.sigma @ to_moments.T
    return y - d.beta0 * x, variance, x - d.sigma[k:] @ to_moments.T @ jnp.linalg.solve(variance, y - d.beta0 * x)


def lm(d):
    g, variance, purged = moments(d)
    weighted = jnp.linalg.solve(variance, purged)
    return (g @ weighted) ** 2 / (purged @ weighted)


def cqlr(d):
    return d.q_s - d.q_t + jnp.sqrt((d.q_s - d.q_t) ** 2 + 4 * lm(d) * d.q_t)


def cw(d, shrink=0.0):
    x, liml = d.r[:, 1], d.estimates["LIML"]
    b = jnp.array([1, -liml])
    kappa = jnp.sum((d.r @ b) ** 2) / (b @ d.omega @ b)
    weights = jnp.kron(b, x)
    return (liml - d.beta0) ** 2 * (x @ x - kappa * d.omega[1, 1]) / (weights @ d.sigma @ weights / (x @ x) + shrink)


@functools.cache
def own(name):
    return iv.Conditional.from_draw({"LM": lm, "CQLR": cqlr, "CW": cw}[name], name=f"own {name}")


def random_fit(seed, cov, k, n):
    """With correlated instruments of any scale and sign, and errors that are not homoskedastic unless `cov` is."""
    rng = np.random.default_rng(seed)
    groups = np.arange(n) // 4
    shocks = (
        rng.normal(size=(n, k + 3)) + (cov in ("cluster", "driscoll-kraay")) * rng.normal(size=(n // 4, k + 3))[groups]
    )
    z = shocks[:, :k] @ (np.eye(k) + rng.uniform(-0.6, 0.6, (k, k)))
    u, v = shocks[:, k : k + 2].T * (1 if cov == "homoskedastic" else 0.5 + abs(z[:, 0]))
    x = z @ rng.choice([-1, 1], k) * 9 / np.sqrt(n) + rng.uniform(-1, 1) * u + v
    options = {
        "cluster": {"clusters": groups},
        "HAC": {"lags": 3},
        "driscoll-kraay": {"time": groups, "lags": seed % 2},
    }
    scales = 10.0 ** rng.uniform(-2, 2, k)
    return iv.fit_arrays(0.5 * x + 3 * u, x, z * scales, shocks[:, -1], cov=cov, **options.get(cov, {}))


def from_the_definitions(fit, beta0):
    """By the fit's own methods, or by SciPy."""
    form, k = fit._form, fit.k
    b, a = (np.kron(each, np.eye(k)) for each in ([1, -beta0], [beta0, 1]))
    precision, stacked = np.linalg.inv(form.sigma), form.r.T.ravel()
    s = np.linalg.solve(scipy.linalg.sqrtm(b @ form.sigma @ b.T), b @ stacked)
    t = np.linalg.solve(scipy.linalg.sqrtm(a @ precision @ a.T), a @ precision @ stacked)
    stage = fit.first_stage().iloc[:k]
    found = {"s": s, "t": t, "q_s": k * fit.test("AR", beta0).statistic, "q_st": s @ t, "q_t": t @ t, "beta0": beta0}
    found |= {"f": fit.first_stage_f, "first_stage": (stage.estimate / stage.std_error).to_numpy()}
    found |= {"r": form.r, "sigma": form.sigma, "omega": form.omega} | {
        name: fit.estimates[name] for name in ESTIMATORS
    }
    return found | ({"unbiased": fit.unbiased_estimate()} if k == 1 and stage.estimate.iloc[0] > 0 else {})


@pytest.mark.parametrize("seed", range(18))
def test_a_fits_design_gives_the_fits_fields_at_the_fits_own_draw(seed):
    fit = random_fit(seed, COVARIANCES[seed % 6], 1 + seed // 6, 200)
    design = fit.design(0.5, 0.2)
    assert_allclose(design.mu[0], fit._form.r[:, 1], 1e-9)
    expected = from_the_definitions(fit, 0.2)
    draw = fields.Model.in_setting(cells_of(design).setting).at_vectors(expected["s"], expected["t"])
    for name, value in expected.items():
        assert_allclose(draw[name], value, 1e-6, 1e-9, err_msg=name)


def test_each_test_says_rightly_whether_it_needs_omega():
    truths = iv.Design.native(3, 9, 0, rho=[0, 0.5])
    for test in [*NAMED.values(), iv.WAP(iv.Weight.for_length(truths)), iv.WAP(iv.Weight.points(9, 1))]:
        settings = [
            Setting(3, omega=scale * correlation_matrix(rho), beta0=0.2) for scale, rho in ((1, 0.3), (4, -0.6))
        ]
        with contextlib.suppress(ValueError, AttributeError):  # It has no invariant rule with three instruments.
            leaves = [jax.tree.leaves(rule_for(test, setting).statistic) for setting in settings]
            assert test._needs_omega != all(map(np.array_equal, *leaves)), test


def entry(d, weights):
    """Any one number of a draw, as `weights` picks it."""
    named = [getattr(d, name) for name in fields.NAMES] + [d.estimates[name] for name in ESTIMATORS]
    numbers = jnp.concatenate([jnp.ravel(each) for each in named])
    return numbers @ weights[: len(numbers)]


@functools.cache
def any_entry():
    return iv.Rule(lambda d, params: entry(d, params[0]) > params[1], (np.zeros(80), 0.0))


def exceeds(weights, value):
    """Without recording the function anew."""
    rule = any_entry()._with_parameter(0)
    rule._function.parameters = [weights, np.array(value)]
    return rule


@pytest.mark.release
@pytest.mark.parametrize("seed", range(12))
def test_each_field_is_the_same_in_a_sample_as_in_that_data_sets_fit(seed):
    """A random sum of them all must lie within a hair of the fit's."""
    fit = random_fit(seed, COVARIANCES[seed % 6], 1 + 2 * (seed // 6), 120)
    source, weights = OwnRows(fit._statistics, fit.design(0.5, 0.2)), np.random.default_rng(seed).normal(size=80)
    drawn = iv.Fit(source.form(source.drawn(0, 0), 0))
    values = from_the_definitions(drawn, 0.2)
    (terms,) = drawn.coefficients().query("term == 'x'").itertuples()
    values["t_ratio"] = (terms.estimate - 0.2) / terms.std_error
    numbers = np.concatenate([np.ravel(values[name]) for name in fields.NAMES + ESTIMATORS])
    rules = [exceeds(weights, numbers @ weights[: len(numbers)] + step) for step in (-1e-5, 1e-5)]
    assert SamplePlan(source, checked(0.05), rules)._jobs[0].run(0, 1)[0].ravel().tolist() == [1, 0]
    assert [drawn.test(rule, 0.2).rejects for rule in rules] == [True, False]


@pytest.mark.release
@pytest.mark.parametrize("seed", range(12))
def test_each_field_has_the_same_distribution_in_a_fits_design_as_on_its_large_data_sets(seed):
    k = 1 + 2 * (seed // 6)
    fit = random_fit(seed, COVARIANCES[seed % 6], k, 4000)
    design = fit.design(0.5, 0.2)
    model = fields.Model.in_setting(cells_of(design).setting)
    draws = model.at_r(design.draw(2001)[0])
    names = fields.NAMES + ESTIMATORS
    table = np.hstack(
        [np.broadcast_to(draws[name], (2001, *fields.shape_of(name, k))).reshape(2001, -1) for name in names]
    )
    varies, middle = np.ptp(table, axis=0) > 0, np.median(table, axis=0)
    rules = [exceeds(np.eye(80)[place], middle[place]) for place in np.flatnonzero(varies)]
    in_design = iv.power(rules, design, tolerance=0.004).to_frame()
    options = checked(0.05, draws=1000)
    on_data = SamplePlan(OwnRows(fit._statistics, design), options, rules).run(False, None).to_frame()
    assert np.all(abs(in_design.power - on_data.power) < 4 * np.hypot(in_design.error, on_data.error))
    assert np.all(abs(in_design.power - 0.5) < 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("cov", ["cluster", "driscoll-kraay"])
def test_wild_p_values_are_the_fits_when_all_signs_are_listed(cov):
    rng = np.random.default_rng(3)
    unit = np.repeat(np.arange(9), rng.integers(3, 12, 9))
    y, v, w, *z = rng.normal(size=(5, len(unit))) + rng.normal(size=(5, 9))[:, unit]
    options = {"clusters": unit} if cov == "cluster" else {"time": unit, "lags": 0}
    fit = iv.fit_arrays(y, z[0] + v, np.transpose(z), w, cov=cov, absorb=np.arange(len(unit)) % 12, **options)
    source, tests = OwnRows(fit._statistics, fit.design([0, 0.5])), ["AR-wild", "CLR-wild"]
    (job,) = SamplePlan(source, checked(0.05), tests)._jobs
    batch = job._regular(0, 6)[1]
    for index, cell in np.ndindex(6, 2):
        statistics = SampleStatistics(source.form(source.drawn(0, index), cell))
        for test, batched in zip(tests, job._batched, strict=True):
            expected = catalogue.procedure_for(statistics, test).result(np.zeros(1)).pvalue
            assert batched.margins(batch)[index, cell, 0] + 0.05 == pytest.approx(expected, abs=1e-12)


@pytest.mark.slow
def test_a_fits_power_keeps_the_signs_of_its_first_stage():
    rng = np.random.default_rng(0)
    z, errors = rng.normal(size=(500, 3)), rng.normal(size=(500, 2))
    x = 0.3 * z @ [1, -1, 1] + errors[:, 1]
    design = iv.fit_arrays(x + errors[:, 0], x, z).design([1, 0])
    rule = iv.Rule(lambda d: d.rejects("AR") & jnp.all(d.first_stage * jnp.array([1, -1, 1]) > 0))
    assert_allclose(iv.power(rule, design, tolerance=0.002).to_frame().power, [1, 0.05], atol=0.008)


@pytest.mark.slow
def test_fullers_estimator_in_a_samples_limit_is_that_of_its_data_sets():
    design, sample = iv.Design.native(1, 4, 0, rho=0.8), iv.Sample(clusters=[10] * 150, shared=0.9)
    limit = iv.risk("Fuller", sample.limit(design), draws=2**16)
    whole = iv.risk("Fuller", design, sample=sample, draws=4000)
    assert np.all(abs(limit.value - whole.value) < 4 * whole.error)


HAC = iv.Design.moreira(3, 9, [0.3, -0.5, 1.5], rho=0.5, kronecker=False, beta0=0.3)


@pytest.mark.parametrize(
    "name",
    [pytest.param("CW", marks=pytest.mark.slow), *(pytest.param(n, marks=pytest.mark.release) for n in ("LM", "CQLR"))],
)
def test_a_named_test_written_from_a_draw_has_its_power_and_p_values(name):
    ours, theirs = (iv.power(test, HAC, tolerance=0.003).to_frame() for test in (own(name), name))
    assert np.all(abs(ours.power - theirs.power) < 4 * np.hypot(ours.error, theirs.error))
    fit = random_fit(1, "cluster", 3, 200)
    for beta0 in (-1, 0.5, 2):
        ours, theirs = fit.test(own(name), beta0), fit.test(name, beta0)
        assert abs(ours.pvalue - theirs.pvalue) < 4 * np.hypot(ours.error, theirs.error) + 1e-6


@pytest.mark.release
@pytest.mark.parametrize("cov, k", [("HC1", 3), ("HC1", 1), ("homoskedastic", 3)])
def test_a_statistic_of_a_draw_gives_cws_set_and_decisions_on_data_sets(cov, k):
    fit = random_fit(2, cov, k, 200)
    assert_allclose(fit.confidence_set(own("CW")).intervals, fit.confidence_set("CW").intervals, atol=0.03)
    design = iv.Design.native(k, 9, [0, 1], rho=0.5)
    rates = iv.power([own("CW"), "CW"], design, sample=iv.Sample(60, cov=cov), draws=200).to_frame().power
    assert_allclose(rates[:2], rates[2:], atol=0.011)


@pytest.mark.release
def test_a_statistic_of_a_draw_has_a_limit_only_if_it_is_even():
    design = iv.Design.native(2, 9, 0, rho=0.5, beta0=np.inf)
    ours, theirs = iv.power([own("CW"), "CW"], design).to_frame().itertuples()
    assert abs(ours.power - theirs.power) < 4 * ours.error
    with pytest.raises(ValueError, match="no limit"):
        iv.power(iv.Conditional.from_draw(lambda d: d.t_ratio), design)


def blend(d, params):
    return d.q_s + params["lm"] * d.q_st**2 / (d.q_t + params["floor"][0])


@pytest.mark.slow
def test_the_gradient_is_that_of_power_by_quadrature(x64, compiles):
    design, params = iv.Design.native(3, 8, [0, 0.7], rho=0.5), {"lm": 1.0, "floor": np.array([2.0])}
    test = iv.Conditional.from_draw(blend, params)
    power = iv.power_function(design, test=pickle.loads(pickle.dumps(test)), draws=512)

    def exact(share):
        of_q = iv.Conditional(lambda q_s, q_st, q_t, share: q_s + share * q_st**2 / (q_t + 2), params=share)
        return iv.power(of_q, design).to_frame().power.to_numpy()

    slope = jax.jacfwd(power)(params)["lm"]
    assert_allclose(power(params), exact(1.0), atol=0.004)
    assert_allclose(slope, (exact(1.05) - exact(0.95)) / 0.1, atol=0.003)
    assert_allclose(slope, (power(params | {"lm": 1 + 1e-7}) - power(params | {"lm": 1 - 1e-7})) / 2e-7, atol=1e-6)
    assert compiles(lambda: power(params | {"lm": 3.0})) == 0
    with pytest.raises(TypeError, match="structure"):
        power(1.0)


@pytest.mark.release
@pytest.mark.parametrize(
    "make",
    [
        lambda share: iv.Conditional.from_draw(cw, share),
        lambda share: iv.Conditional(lambda s, t, a: s @ s + a * s[0] ** 2, vectors=True, params=share),
        lambda share: iv.Conditional(lambda q_s, q_st, q_t, a: q_s + a * q_st**2 / q_t, params=share),
    ],
)
def test_every_kind_of_statistic_has_a_gradient_in_float32_under_hac_errors(make):
    power = iv.power_function(HAC, test=make(1.0))
    value, slope = jax.value_and_grad(lambda share: power(share)[1])(1.0)
    assert value == pytest.approx(iv.power(make(1.0), HAC).to_frame().power[1], abs=0.008)
    assert slope == pytest.approx(float(power(1.05)[1] - power(0.95)[1]) / 0.1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: iv.Conditional.from_draw(lambda d: d.f > 10), "one number"),
        (lambda: iv.Conditional.from_draw(lambda d: d.f, params=1), "no second argument"),
        (lambda: iv.power(iv.Conditional.from_draw(lambda d: d.f * d.rejects("AR")), HAC), "needs a level"),
        (lambda: iv.power(iv.Conditional.from_draw(lambda d: d.f), iv.Design.polar(2, 4, 0)), "Design.native"),
        (lambda: iv.power_function(HAC, test=iv.Conditional.from_draw(lambda d: d.f)), "no params"),
        (lambda: iv.power_function(HAC, test="CLR"), "from_draw"),
        (lambda: iv.power_function(HAC, test="CLR", constraint="SU"), "do not apply"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
