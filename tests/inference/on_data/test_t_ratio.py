"""The Wald and tF tests: their critical values, their size and their power."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import assert_rate, assert_within_errors, error_of, power_of, random_sigma, reference
from scipy import optimize, stats

import ivjax as iv
from ivjax._procedures.families import tf_curve


def arrays(seed, strength, rho, k=1, n=500):
    rng = np.random.default_rng(seed)
    z, (u, v) = rng.standard_normal((n, k)), rng.standard_normal((2, n))
    x = z[:, 0] * np.sqrt(strength / n) + rho * u + np.sqrt(1 - rho**2) * v
    return x + u, x, z


def test_the_curve_is_the_published_one():
    table, curve = reference("tf"), tf_curve.curve(0.05)
    assert_allclose(np.ceil([100 * curve.critical(f) for f in table.sqrt_F]) / 100, table.published_5pct)
    assert optimize.brentq(lambda f: curve.critical(f**0.5) - curve.edge - 1e-9, 50, 200) == pytest.approx(
        104.67, abs=0.01
    )
    assert tf_curve.curve(0.01).critical(1e3) == pytest.approx(2.7255, abs=1e-4) and curve.critical(1.95) == np.inf


@pytest.mark.parametrize("alpha", [0.001, 0.01, 0.05, 0.1, 0.3])
def test_tf_holds_its_size_over_strength_and_endogeneity(alpha):
    """Given the first stage's f, AR's t is normal, and t^2 = AR / (1 - 2 rho t_AR / f + AR / f^2)."""
    curve, noise, sizes = tf_curve.curve(alpha), np.arange(-7, 7, 0.002) + 0.001, []
    for f0 in (0, 0.3, 1, 2, 3, 4, 6, 8, 9, 10, 12, 15, 20, 30, 100):
        f = f0 + noise
        square = 1 / np.maximum(curve.reciprocal(curve.edge / np.abs(f)), 1e-6) ** 2
        for rho in (0, 0.3, 0.6, 0.8, 0.95, 0.999):
            a, b = 1 - square / f**2, rho * square / f
            root = np.sqrt(np.maximum(b * b + a * square, 0))
            ends = stats.norm.cdf(np.array([-b - root, -b + root]) / a, rho * noise, np.sqrt(1 - rho**2))
            between = np.abs(ends[1] - ends[0])
            sizes.append(0.002 * stats.norm.pdf(noise) @ np.where(a > 0, 1 - between, between))
    assert 0.97 * alpha < max(sizes) < alpha * (1 + 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("strength", "rho"), [(1, 0.99), (10, 0.99), (40, -0.9), (400, 0.3)])
def test_tf_covers_on_data(strength, rho):
    fits = [iv.fit_arrays(*arrays(seed, strength, rho), cov="HC1") for seed in range(1500)]
    missed = np.mean([1 not in fit.confidence_set("tF") for fit in fits])
    assert missed < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 1500)
    omega = np.array([[2 + 2 * rho, 1 + rho], [1 + rho, 1]])
    size = power_of(iv.power("Wald", iv.Design.native(1, strength, 1, omega=omega, beta0=1)))[0]
    assert_rate([1 not in fit.confidence_set("Wald") for fit in fits], size, 3.5)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [1, 8, 60, 1e5])
def test_the_tf_set_is_dual_to_its_test(strength):
    fit = iv.fit_arrays(*arrays(1, strength, 0.5), cov="HC0")
    for level in (0.6, 0.95, 0.999):
        ((low, high),) = fit.confidence_set("tF", level).intervals
        assert np.isinf(low) == (fit.first_stage_f <= stats.chi2.ppf(level, 1))
        assert fit.test("tF", min(high, 1e9)).pvalue == pytest.approx(1 - level, rel=1e-6) or np.isinf(high)
    line = fit.plot(tests="tF").axes[0].lines[0]
    for beta0, p in line.get_xydata()[10::60]:
        assert p == pytest.approx(fit.test("tF", beta0).pvalue, abs=3e-3)


def test_a_tiny_tf_p_value_is_a_bound():
    assert "< 1.5e-23" in iv.fit_arrays(*arrays(0, 1e5, 0.5)).summary("tF")


def t_ratios(sigma, mu, beta, beta0, count=400_000):
    k = len(mu)
    r = np.kron([beta, 1], mu) + np.random.default_rng(0).standard_normal((count, 2 * k)) @ np.linalg.cholesky(sigma).T
    y, x = r[:, :k], r[:, k:]
    estimate = np.sum(x * y, axis=1) / np.sum(x * x, axis=1)
    contrast = np.hstack([x, -estimate[:, None] * x]) / np.sum(x * x, axis=1, keepdims=True)
    return np.abs(estimate - beta0) / np.sqrt(np.sum(contrast @ sigma * contrast, axis=1)), np.abs(x[:, 0])


@pytest.mark.parametrize(("k", "lam", "rho"), [(1, 2, 0.95), (2, 0, -0.5), (5, 8, -0.9), (20, 3000, 0.6), (3, 20, 0)])
def test_wald_power_against_brute_force(k, lam, rho):
    omega, beta = np.array([[4, 2 * rho], [2 * rho, 1]]), 0.2 + np.array([-4, 0, 5]) / np.sqrt(1 + lam)
    curves = iv.power("Wald", iv.Design.native(k, lam, beta, omega=omega, beta0=0.2))
    assert curves.settings[0]["method"] == "quadrature" and error_of(curves).max() < 1e-6
    for value, power in zip(beta, power_of(curves), strict=True):
        ratios = t_ratios(np.kron(omega, np.eye(k)), np.full(k, (lam / k) ** 0.5), value, 0.2, 400_000 // k)[0]
        assert_rate(ratios > 1.959964, power)


@pytest.mark.slow
def test_simulated_power_against_brute_force():
    omega, beta, curve = np.array([[4, 1.6], [1.6, 1]]), [-1, 0.2, 2], tf_curve.curve(0.1)
    design = iv.Design.native(1, 12, beta, omega=omega, beta0=0.2)
    for value, power in zip(beta, power_of(iv.power("tF", design, alpha=0.1)), strict=True):
        ratios, f = t_ratios(omega, np.array([12**0.5]), value, 0.2)
        assert_rate(ratios * curve.reciprocal(curve.edge / f) > 1, power)
    design = iv.Design.native(3, 12, beta, omega=omega, beta0=0.2)
    assert_within_errors(iv.power("Wald", design, method="qmc", dtype="float32"), power_of(iv.power("Wald", design)))
    for sigma in (random_sigma(2, 0), np.kron(omega, np.diag([1, 9]))):
        power = power_of(iv.power("Wald", iv.Design.hac(sigma, [2, 3], 1.0, beta0=0.2)))[0]
        assert_rate(t_ratios(sigma, np.array([2, 3]), 1.0, 0.2)[0] > 1.959964, power)


@pytest.mark.parametrize(
    ("test", "design", "message"),
    [
        ("tF", iv.Design.native(2, 5, 1), "not k=2; use 'CLR' or 'AR'"),
        ("tF", iv.Design.polar(1, 5, 1), "Design.native"),
        ("Wald", iv.Design.polar(2, 5, 1), "Design.native"),
        ("Wald", iv.Design.multivariate(3, np.eye(2), [1, 0], np.eye(3)), "p = 1"),
    ],
)
def test_bad_input(test, design, message):
    with pytest.raises(ValueError, match=message):
        iv.power(test, design)
