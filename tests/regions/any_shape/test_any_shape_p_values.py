"""p-values and critical values of regions of any shape, against brute force and closed forms."""

import brute_force_power as brute_force
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_rate, likelihood_ratio, null_q
from scipy import special, stats

import ivjax as iv
from ivjax._model.setting import Setting, correlation_matrix
from ivjax._procedures.base import rule_for
from ivjax._procedures.registry import resolve


def p_and_error(test, k, rho, q_s, z, q_t):
    rule = rule_for(resolve(test), Setting(k, omega=correlation_matrix(rho)))
    found = rule.outcome(np.array([q_s]), np.array([z]), np.sqrt([q_t]), np.zeros(1, int))
    return found.pvalue.item(), found.error.item()


def t_statistic(name, rho, q_s, q_st, q_t):
    return brute_force.k_class_t(name, correlation_matrix(rho), 0.0, q_s, q_st, q_t)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.programs("shapes")
@pytest.mark.parametrize(
    ("name", "k", "rho", "q_s", "z", "q_t"),
    [
        ("t-2SLS", 5, 0.5, 12.0, 2.0, 6.0),
        ("t-Fuller", 2, -0.999, 0.1, -0.313, 45.8),
        ("t-LIML-sigma", 5, 0.999, 4.9, -1.34, 338.0),
        ("t-Fuller-sigma", 2, 0.995, 9.0, -2.4, 175.5),
        ("Wald-2SLS", 3, 0.999, 11.0, 2.5, 20.0),
        ("Wald-Fuller-sigma", 4, 0.978, 9.0, -2.0, 40.0),
        ("CLR1", 5, 0.8, 14.0, 3.0, 3.0),
        slow("t-Fuller", 1, 0.3, 2.25, 1.5, 20.3),
        slow("t-2SLS-sigma", 20, -0.999, 20.4, 1.04, 3.8),
        slow("Wald-2SLS-sigma", 1, 0.99, 14.44, 3.8, 9.7),
        slow("Wald-Fuller", 20, 0.999, 45.0, -3.0, 90.0),
    ],
)
def test_p_values_against_many_rays(name, k, rho, q_s, z, q_t):
    p, error = p_and_error(name, k, rho, q_s, z, q_t)
    statistic = brute_force.named_statistic(name, correlation_matrix(rho), 0.0)
    expected = brute_force.p_value(statistic, k, q_s, z * np.sqrt(q_t), q_t, name.startswith("t-"))
    assert p == pytest.approx(expected, rel=1e-4) and 0 < error < 1e-4 * p


@pytest.mark.programs("shapes")
def test_a_thin_notch_beside_the_pole_of_2sls_is_found():
    """It is worth 1e-4 here. Rays miss it, so the check scans z finely about the pole, at each length of the rest."""
    rho, q_s, observed_z, tau = -0.9, 1.02, 0.99, 2.6
    statistic = brute_force.named_statistic("Wald-2SLS-sigma", correlation_matrix(rho), 0.0)
    pole = np.sqrt(1 - rho**2) * tau / -rho
    z, rest = pole + 0.01 * np.sinh(np.linspace(-7.5, 7.5, 2000)), (np.arange(3000)[:, None] + 0.5) / 2000
    excess = np.sqrt(statistic(z * z + rest**2, z * tau, tau**2)) - np.sqrt(statistic(q_s, observed_z * tau, tau**2))
    accepted = np.clip(-np.minimum(excess[:, 1:], excess[:, :-1]) / (np.abs(np.diff(excess)) + 1e-300), 0, 1)
    assert not accepted[-1].any()  # The region lies within the grid.
    expected = 1 - 2 * stats.norm.pdf(rest[:, 0]) / 2000 @ accepted @ np.diff(special.ndtr(z))
    p, error = p_and_error("Wald-2SLS-sigma", 2, rho, q_s, observed_z, tau**2)
    assert p == pytest.approx(expected, abs=2e-5) and error < 2e-5


@pytest.mark.slow
def test_the_error_of_a_2sls_p_value_covers_the_true_one():
    """Random cases in the upper tail, whose opposite tail can be a sliver at the end of the statistic's range."""
    rng = np.random.default_rng(0)
    for _ in range(25):
        k, rho, q_t = rng.choice([2, 3, 5]), rng.choice([0.5, 0.9, 0.99, 0.999]), np.exp(rng.uniform(0, 4))
        z = rng.uniform(2.5, 5)
        q_s = z * z + rng.chisquare(k - 1)
        p, error = p_and_error("t-2SLS", int(k), rho, q_s, z, q_t)
        t = t_statistic("t-2SLS", rho, q_s, z * np.sqrt(q_t), q_t)
        assert abs(p - brute_force.two_stage_p_value(k, rho, t, q_t)) < error < 1e-4 * p, (k, rho, q_s, z, q_t)


@pytest.mark.slow
def test_the_t_test_stays_unbiased_where_z_falls_as_t_rises():
    name, k, rho, q_t = "t-2SLS-sigma", 20, 0.99, 94.0
    q_s, q_st = null_q(k, q_t, 1_000_000, 5)
    t, (lower, upper) = t_statistic(name, rho, q_s, q_st, q_t), iv.critical_value(name, k, q_t, rho=rho, alpha=0.2)
    rejected = (t < lower) | (t > upper)
    assert np.mean((t > np.median(t)) * q_st) < -20 * stats.sem(q_st)
    assert_rate(rejected, 0.2)
    assert abs(np.mean(rejected * q_st)) < 4.5 * stats.sem(rejected * q_st)
    nearest = [np.abs(t - end).argmin() for end in (lower, upper)]
    assert iv.p_value(name, k, q_s[nearest], q_st[nearest], q_t, rho=rho) == pytest.approx(0.2, abs=1e-4)


@pytest.mark.slow
def test_with_one_instrument_the_2sls_t_test_is_ar():
    z, q_t = np.array([0.3, -1.0, 2.5, -4.0]), np.array([4.0, 0.1, 30.0, 2.0])
    found = iv.p_value("t-2SLS", 1, z * z, z * np.sqrt(q_t), q_t, rho=0.9)
    np.testing.assert_allclose(found, 2 * stats.norm.sf(np.abs(z)), rtol=1e-6)


LR = iv.Conditional(likelihood_ratio)


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 3, 4, 5])
def test_small_p_values_keep_their_digits(k):
    q_s, q_t = (part.ravel() for part in np.meshgrid([0.01, 5, 60, 300, 1000], [1e-4, 0.02, 3, 1e3, 1e8]))
    q = q_s, 0.9 * np.sqrt(q_s * q_t), q_t
    expected = iv.p_value("CLR", k, *q)
    assert expected.min() < 1e-200
    np.testing.assert_allclose(iv.p_value(LR, k, *q), expected, rtol=1e-5)


@pytest.mark.slow
def test_an_oscillating_statistic_has_a_p_value_with_a_large_error():
    test, observed = iv.Conditional(lambda q_s, q_st, q_t: jnp.sin(3 * q_s)), 4.3
    first = np.arcsin(np.sin(3 * observed))
    turns = 2 * np.pi * np.arange(200)
    expected = np.sum(special.chdtrc(5, (first + turns) / 3) - special.chdtrc(5, (np.pi - first + turns) / 3))
    p, error = p_and_error(test, 5, 0.0, observed, 1.0, 30.0)
    assert abs(p - expected) < error < 0.05


@pytest.mark.programs("shapes")
@pytest.mark.parametrize("name", ["t-2SLS", "Wald-Fuller-sigma", slow("t-Fuller-sigma")])
def test_a_set_ends_where_the_p_value_is_alpha(name):
    rng = np.random.default_rng(1)
    z, errors = rng.standard_normal((300, 4)), rng.multivariate_normal([0, 0], correlation_matrix(0.5), 300)
    x = z.sum(axis=1) / 10 + errors[:, 1]
    fit = iv.fit_arrays(0.5 * x + errors[:, 0], x, z, cov="homoskedastic")
    ends = [end for end in np.ravel(fit.confidence_set(name).intervals) if abs(end) < 1]
    assert len(ends) == 2
    for result in (fit.test(name, end) for end in ends):
        assert result.pvalue == pytest.approx(0.05, rel=1e-4) and 0 < result.error < 5e-6
