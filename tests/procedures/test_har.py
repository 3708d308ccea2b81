"""The power of the HAR tests under any covariance."""

import jax
import numpy as np
import pytest
from oracles import (
    assert_rate,
    assert_within_errors,
    error_of,
    inverse_root,
    likelihood_ratio,
    power_of,
    random_sigma,
)

import ivjax as iv

SIGMA, MU = random_sigma(3, 1), np.array([2.0, -1.0, 1.5])
BLEND = iv.Conditional(lambda q_s, q_st, q_t: q_s + q_st**2 / q_t, name="blend")


def robust_q(sigma, beta, beta0, count):
    """From equations 9.9 and 9.10 of Andrews, Moreira and Stock (2004). Any omega gives the same T."""
    eye, rng = np.eye(3), np.random.default_rng(0)
    draws = rng.multivariate_normal(np.kron([beta, 1], MU), sigma, count)
    b0, a0 = np.kron([[1, -beta0]], eye), np.kron([np.linalg.solve([[2, 0.3], [0.3, 1]], [beta0, 1])], eye)
    purged = a0 - a0 @ sigma @ b0.T @ np.linalg.solve(b0 @ sigma @ b0.T, b0)
    s, t = (draws @ (inverse_root(each @ sigma @ each.T) @ each).T for each in (b0, purged))
    return np.sum(s * s, 1), np.sum(s * t, 1), np.sum(t * t, 1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qmc", "simulation"])
def test_power_is_that_of_the_papers_statistics(method):
    q_s, q_st, q_t = robust_q(SIGMA, 1.2, 0.4, 20_000)
    rejected = [likelihood_ratio(q_s, q_st, q_t) > iv.critical_value("CLR", 3, q_t), q_st / np.sqrt(q_t) > 1.644854]
    curves = iv.power(["hr-clr", "LM1"], iv.Design.hac(SIGMA, MU, 1.2, beta0=0.4), method=method, draws=2**19)
    assert [each["curve"] for each in curves.settings] == ["HAR-CLR", "HAR-LM1"]
    for events, power in zip(rejected, power_of(curves), strict=True):
        assert_rate(events, power)


@pytest.mark.slow
def test_every_kind_of_invariant_test_holds_its_size():
    tests = ["HAR-LM", "HAR-MM2", "t-2SLS", BLEND, iv.WAP(iv.Weight.points(9, 0.7, symmetric=False), "LU")]
    assert_within_errors(iv.power(tests, iv.Design.hac(SIGMA, [MU, 0 * MU, 30 * MU], 0.4, beta0=0.4)), 0.05)


@pytest.mark.slow
def test_under_a_kronecker_covariance_it_is_the_invariant_test():
    sigma = np.kron([[1, 0.6], [0.6, 2]], SIGMA[:3, :3])
    exact = power_of(iv.power(["CLR", "LM"], iv.Design.hac(sigma, MU, [-1, 0.7])))
    assert power_of(iv.power(["HAR-CLR", "HAR-LM"], iv.Design.hac(sigma, MU, [-1, 0.7]))) == pytest.approx(exact)
    all_but = iv.power(["HAR-CLR", "HAR-LM"], iv.Design.hac(sigma + 1e-6 * SIGMA, MU, [-1, 0.7]))
    assert all_but.settings[0]["method"] == "qmc"
    assert_within_errors(all_but, exact)


@pytest.mark.release
def test_it_is_the_limit_of_whole_data_sets():
    def draw(key):
        columns = jax.random.normal(key, (1500, 4))
        z = columns[:, :2] @ np.array([[1.0, 3.0], [0.0, 4.0]])  # The HAR tests depend on Z'Z.
        return z, columns[:, 2:] * (0.2 + abs(columns[:, :2])), None

    sample, design = iv.Sample.from_function(draw, "HC0"), iv.Design.native(2, 8, [-1.5, 0.8, 2], rho=0.7)
    tests = ["HAR-CLR", "HAR-LM"]
    finite, limit = iv.power(tests, design, sample=sample, draws=20_000), iv.power(tests, sample.limit(design))
    assert_within_errors(finite, power_of(limit))
    without_zz = iv.Design.hac(sample.limit(design).sigma, sample.limit(design).mu[0], [-1.5, 0.8, 2])
    assert np.max(np.abs(power_of(iv.power(tests, without_zz)) - power_of(limit)) / error_of(finite)) > 6


@pytest.mark.slow
def test_a_fits_design_has_the_fits_statistics():
    rng = np.random.default_rng(0)
    z, (u, v) = rng.normal(size=(300, 3)) @ SIGMA[:3, :3], rng.normal(size=(2, 300))
    fit = iv.fit_arrays(u * z[:, 0], z.sum(axis=1) / 5 + v + u, z, cov="HC1")
    setting, r = fit.design(0.0, 0.3)._cells.setting, fit._statistics.form.r
    (s,), (t,) = setting.covariance.vectors(r, np.array([0.3]))
    for name in ("HAR-CLR", "HAR-t-2SLS-sigma"):
        rule = iv._procedures.base.rule_for(iv._procedures.registry.resolve(name), setting)
        assert rule.outcome(s, t[:, None], 0, 0).statistic == pytest.approx(fit.test(name, 0.3).statistic)
    assert fit.power("HAR-CLR").settings[-1]["curve"] == "HAR-CLR"
