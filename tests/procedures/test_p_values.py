import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_rate, likelihood_ratio, log_weighted_ratio, null_q, reference
from scipy import optimize, stats

import ivjax as iv

LOPSIDED = iv.Weight.points([8, 3], [0.7, -0.4], [3, 1], symmetric=False)


def clr_tail(k, lr, q_t):
    """Conditions on the part of S that is orthogonal to T, where the package conditions on the part along it."""
    total, half = mp.mpf(lr) + q_t, mp.mpf(k - 1) / 2

    def integrand(w):
        density = 2 * w ** (k - 2) * mp.exp(-w * w / 2) / (2**half * mp.gamma(half))
        return density * mp.erfc(mp.sqrt(max(lr * (1 - w * w / total), 0) / 2))

    inside = mp.quad(integrand, mp.linspace(0, min(mp.sqrt(total), 60), 31))
    return float(inside + mp.gammainc(half, total / 2, regularized=True))


def q_with(lr, q_t):
    """A Q whose S lies along T, so that LR = Q_S."""
    return lr, np.sqrt(lr * q_t), q_t


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 3, 10, 200])
def test_clr_p_values_keep_their_digits(k):
    cases = [
        (1e-4, 20),
        (3, 0.01),
        (9, 30),
        (60, 300),
        (135, 1e10),
        (4, 1e10),
        (140 + 2.4 * k, 1),
        (140 + k, 2 * k),
    ]
    with mp.workdps(50):
        expected = [clr_tail(k, *case) for case in cases]
    assert min(expected) < 1e-30
    np.testing.assert_allclose(iv.p_value("CLR", k, *q_with(*np.array(cases).T)), expected, rtol=1e-7)


def test_clr_p_values_match_stata():
    lr, q_t = np.array([1.660033409, 0.993817322]), np.array([38.01606582, 18.67456973])
    np.testing.assert_allclose(iv.p_value("clr", 3, *q_with(lr, q_t)), [0.2097288, 0.3464449], atol=2e-7)


@pytest.mark.slow
def test_clr_critical_values():
    for k, rows in reference("clr_critical").groupby("k"):
        np.testing.assert_allclose(iv.critical_value("CLR", k, rows.q_t), rows.critical_value, atol=1e-6)


@pytest.mark.slow
@given(st.floats(1e-12, 0.999), st.floats(1e-6, 1e10))
def test_clr_p_value_inverts_its_critical_value(alpha, q_t):
    critical = iv.critical_value("CLR", 10, q_t, alpha=alpha)
    assert iv.p_value("CLR", 10, *q_with(critical, q_t)) == pytest.approx(alpha, rel=1e-8)


@pytest.mark.slow
def test_pivotal_tests_and_shapes():
    assert iv.critical_value("AR", 4, np.ones((2, 3))) == pytest.approx(np.full((2, 3), stats.chi2.isf(0.05, 4)))
    assert iv.critical_value("LM", 4, 2.0, alpha=0.01) == pytest.approx(stats.chi2.isf(0.01, 1))
    expected = {
        "AR": stats.chi2.sf(9, 4),
        "LM": 2 * stats.norm.sf(2),
        "LM1": stats.norm.cdf(2),
        "LM1-less": stats.norm.sf(2),
    }
    for name, p in expected.items():
        assert iv.p_value(name, 4, 9, -6, 9) == pytest.approx(p)
    assert iv.p_value("CLR", 1, 4, 6, 9) == pytest.approx(stats.chi2.sf(4, 1))
    assert iv.p_value("CLR", 3, [5.0, 0.0], 0, [0.0, 0.0]) == pytest.approx([stats.chi2.sf(5, 3), 1])
    assert iv.p_value("CLR", 3, [], [], []).shape == (0,)


@pytest.mark.programs("shapes")
def test_conditional_of_lr_is_clr():
    test, rows = iv.Conditional(likelihood_ratio), reference("clr_critical").query("k == 5")
    np.testing.assert_allclose(iv.critical_value(test, 5, rows.q_t), rows.critical_value, atol=1e-6)
    q = [12, 3, 60], [9, -2, -30], 20
    np.testing.assert_allclose(iv.p_value(test, 5, *q), iv.p_value("CLR", 5, *q), rtol=1e-6)


@pytest.mark.slow
def test_conditional_handles_a_region_in_rings():
    test = iv.Conditional(lambda q_s, q_st, q_t: -jnp.abs(q_s - 4))
    half_width = -iv.critical_value(test, 5, 7.0, alpha=0.1)
    assert stats.chi2.cdf(4 + half_width, 5) - stats.chi2.cdf(4 - half_width, 5) == pytest.approx(0.1, abs=1e-6)


@pytest.mark.release
@pytest.mark.parametrize(("alpha", "q_t"), [(0.05, 9.0), (0.6, 40.0)])
def test_wap_and_lu_regions_on_fresh_draws(alpha, q_t):
    q_s, q_st = null_q(5, q_t, 200_000, 0)
    z = q_st / np.sqrt(q_t)
    statistic = log_weighted_ratio(5, LOPSIDED.r2, LOPSIDED.theta, LOPSIDED.mass, q_s, q_st, q_t)
    similar = statistic > iv.critical_value(iv.WAP(LOPSIDED), 5, q_t, alpha=alpha)
    critical, tilt = iv.critical_value(iv.WAP(LOPSIDED, "LU"), 5, q_t, alpha=alpha)
    unbiased = np.exp(statistic - critical) > 1 + tilt * z
    assert_rate(similar, alpha)
    assert_rate(unbiased, alpha)
    assert abs(np.mean(unbiased * z)) < 4.5 * stats.sem(unbiased * z) < 0.2 * np.mean(similar * z)
    for constraint, rejected in (("similar", similar), ("LU", unbiased)):
        p = iv.p_value(iv.WAP(LOPSIDED, constraint), 5, q_s[:150], q_st[:150], q_t)
        np.testing.assert_array_equal(p < alpha, rejected[:150])


@pytest.mark.programs("quadrature")
def test_mass_on_the_null_does_not_swamp_the_statistic():
    q = 12, 3 * np.sqrt([400, 2e4]), [400, 2e4]
    with_null, without = iv.Weight.points([400, 4], [0, 1]), iv.Weight.points(4, 1)
    np.testing.assert_allclose(*(iv.p_value(iv.WAP(weight), 5, *q) for weight in (with_null, without)), rtol=1e-9)


@pytest.mark.slow
def test_conditional_refines_a_boundary_that_runs_along_a_ray():
    critical = iv.critical_value(iv.Conditional(lambda q_s, q_st, q_t: q_st**2 / (q_s * q_t)), 5, 20.0)
    assert stats.beta.sf(critical, 0.5, 2) == pytest.approx(0.05, abs=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("q_t", "rho"), [(0.0, 0.5), (1e-7, 0.5), (0.5, 0.95), (2.0, 0.95)])
def test_t_p_values_agree_with_critical_values_where_the_equation_is_flat(q_t, rho):
    q_s, q_st = null_q(5, max(q_t, 1e-12), 400_000, 4)
    t = k_class_t("2SLS", False, np.array([[1, rho], [rho, 1]]), 0.0, q_s, q_st, max(q_t, 1e-12))
    ends = iv.critical_value("t-2SLS", 5, q_t, rho=rho)
    nearest = [np.abs(t - end).argmin() for end in ends]
    assert iv.p_value("t-2SLS", 5, q_s[nearest], q_st[nearest], max(q_t, 1e-12), rho=rho) == pytest.approx(
        0.05, abs=5e-4
    )
    assert_rate((t < ends[0]) | (t > ends[1]), 0.05)


def k_class_t(estimator, estimate_sigma, omega, beta0, q_s, q_st, q_t):
    """From Y'P Y in the data's own coordinates."""
    b0, a0 = np.array([1, -beta0]), np.array([beta0, 1])
    back = np.stack([omega @ b0 / np.sqrt(b0 @ omega @ b0), a0 / np.sqrt(a0 @ np.linalg.solve(omega, a0))])
    q = np.moveaxis([[q_s, q_st], [q_st, q_t + 0 * q_s]], -1, 0)
    kappa = {"2SLS": 0 * q_s, "LIML": np.linalg.eigvalsh(q)[:, 0], "Fuller": np.linalg.eigvalsh(q)[:, 0] - 1}[estimator]
    moments = back.T @ q @ back - kappa[:, None, None] * omega
    estimate = moments[:, 0, 1] / moments[:, 1, 1]
    at = estimate if estimate_sigma else beta0
    return (estimate - beta0) * np.sqrt(moments[:, 1, 1] / (omega[0, 0] - 2 * at * omega[0, 1] + at**2 * omega[1, 1]))


MODEL = {"omega": np.array([[2.0, 0.9], [0.9, 1.3]]), "beta0": -0.4}


@pytest.mark.programs("shapes")
@pytest.mark.parametrize("name", ["t-2SLS", "t-LIML", "t-Fuller", "t-2SLS-sigma"])
def test_conditional_t_has_size_alpha_and_zero_slope(name):
    q_s, q_st = null_q(5, 6.0, 400_000, 1)
    t = k_class_t(name.split("-")[1], name.endswith("sigma"), *MODEL.values(), q_s, q_st, 6.0)
    lower, upper = iv.critical_value(name, 5, 6.0, **MODEL)
    rejected = (t < lower) | (t > upper)
    assert_rate(rejected, 0.05)
    assert abs(np.mean(rejected * q_st)) < 4.5 * stats.sem(rejected * q_st)
    if name == "t-2SLS":
        nearest = [np.abs(t - end).argmin() for end in (lower, upper)]
        assert iv.p_value(name, 5, q_s[nearest], q_st[nearest], 6.0, **MODEL) == pytest.approx(0.05, abs=1e-4)


@pytest.mark.programs("shapes")
@pytest.mark.parametrize("name", ["Wald-2SLS", "Wald-Fuller-sigma", "Wald-LIML-sigma"])
def test_conditional_wald_is_similar_but_biased(name):
    q_s, q_st = null_q(5, 6.0, 400_000, 2)
    t = k_class_t(name.split("-")[1], name.endswith("sigma"), *MODEL.values(), q_s, q_st, 6.0)
    rejected = t**2 > iv.critical_value(name, 5, 6.0, **MODEL)
    assert_rate(rejected, 0.05)
    assert np.mean(rejected * q_st) > 20 * stats.sem(rejected * q_st)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "k", "q_t", "rho"), [("Wald", 4, 40.0, 0.978), ("t", 2, 175.5, 0.995)])
def test_the_peak_from_an_estimated_sigma_is_not_stepped_over(kind, k, q_t, rho):
    name, omega = f"{kind}-Fuller-sigma", np.array([[1, rho], [rho, 1]])
    q_s, q_st = null_q(k, q_t, 1_000_000, 3)
    t, critical = k_class_t("Fuller", True, omega, 0, q_s, q_st, q_t), iv.critical_value(name, k, q_t, omega=omega)
    assert_rate(t**2 > critical if kind == "Wald" else (t < critical[0]) | (t > critical[1]), 0.05)
    if kind == "Wald":
        nearest = np.abs(t**2 - critical).argmin()
        assert iv.p_value(name, k, q_s[nearest], q_st[nearest], q_t, omega=omega) == pytest.approx(0.05, abs=1e-4)


@pytest.mark.slow
def test_mills_table():
    for (rho, k), rows in reference("mills").groupby(["rho", "k"]):
        found = iv.critical_value("t-2SLS", k, k * np.exp(rows.log_qt_over_k), rho=rho)
        np.testing.assert_allclose(found, [rows.lower, rows.upper], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "side"), [("CLR1", 1), ("CLR1-less", -1)])
def test_one_sided_clr_against_direct_minimisation(name, side):
    rho, q_t = 0.8, 3.0
    q_s, q_st = null_q(5, q_t, 40_000, 3)
    distance = side * np.tan(np.linspace(0, np.pi / 2 - 1e-9, 400))[:, None]
    on_s, on_t = 1 - distance * rho, -distance * np.sqrt(1 - rho**2)
    lr1 = q_s - np.min((on_s**2 * q_s + 2 * on_s * on_t * q_st + on_t**2 * q_t) / (on_s**2 + on_t**2), axis=0)
    assert_rate(lr1 > iv.critical_value(name, 5, q_t, rho=rho), 0.05)
    p = iv.p_value(name, 5, q_s[:40], q_st[:40], q_t, rho=rho)
    np.testing.assert_allclose(p, np.mean(lr1 >= lr1[:40, None] - 1e-12, axis=1), atol=4.5 * 0.5 / 200)


@pytest.mark.programs("quadrature")
def test_p_star_p_value_inverts_its_cutoff():
    cutoff, r2 = iv.critical_value("P*B", 5, 1.0), 10.0

    def statistic(q_s):
        log_ratio = log_weighted_ratio(5, [r2, r2], [np.pi / 4, -np.pi / 4], [1, 1], q_s, 3.0, 8.0)
        return np.arccosh(max(np.exp(log_ratio + r2 / 4), 1)) ** 2 / (r2 / 2)

    q_s = optimize.brentq(lambda value: statistic(value) - cutoff, 2, 60)
    assert iv.p_value("P*B", 5, q_s, 3.0, 8.0) == pytest.approx(0.05, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: iv.critical_value("CLR", 5, -1), "q_t holds -1"),
        (lambda: iv.critical_value("CLR", 5, 1, alpha=1), "alpha=1"),
        (lambda: iv.critical_value("t-2SLS", 5, 1), "rho= or omega="),
        (lambda: iv.critical_value("MM1", 5, 1), "rho= or omega="),
        (lambda: iv.critical_value("tF", 1, 1), "vectors S and T"),
        (lambda: iv.p_value(iv.WAP(iv.Weight.hac(1, [1, 1])), 2, 1, 0, 1), "vectors S and T"),
        (lambda: iv.critical_value(iv.WAP(iv.Weight.gaussian([1, 2])), 5, 1, rho=0.2), "vectors S and T"),
        (lambda: iv.p_value("CLR", 5, 1, 3, 1), "impossible"),
        (lambda: iv.p_value("CLR", 5, [1, 2], 0, [1, 2, 3]), "broadcast"),
        (lambda: iv.p_value(iv.WAP(LOPSIDED, "nonsimilar"), 5, 1, 0, 1), "no p-value"),
        (lambda: iv.Conditional(lambda s, st, t: jnp.log(st)), "NaN"),
        (lambda: iv.Conditional(lambda s, st, t: s.sum()), "shape"),
        (lambda: iv.Conditional(lambda s, st, t: np.sqrt(s)), "jax.numpy"),
        (lambda: iv.critical_value(iv.Conditional(lambda s, st, t: jnp.sqrt(50 - s)), 5, 1), "NaN"),
        (lambda: iv.critical_value(iv.Conditional(lambda s, st, t: t), 5, 1), "ties"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
