"""Quadrature for the t, Wald, CLR1, MM1 and users' tests."""

import brute_force_power as brute_force
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_within_errors, error_of, likelihood_ratio, power_of
from scipy import integrate, optimize, stats

import ivjax as iv
from ivjax._model.setting import Setting
from ivjax._procedures.base import rule_for
from ivjax._procedures.registry import resolve

T_AND_WALD = [
    f"{kind}-{name}{sigma}" for kind in ("t", "Wald") for name in ("2SLS", "LIML", "Fuller") for sigma in ("", "-sigma")
]
OMEGA = np.array([[2.0, 0.9], [0.9, 1.3]])


def local(k, lam, rho, beta0=0.0):
    return iv.Design.native(k, lam, beta0 + np.array([-2, 2.5]) / np.sqrt(lam), rho=rho, beta0=beta0)


def means(curves):
    frame = curves.to_frame()
    return np.sqrt(frame.r2.to_numpy()) * np.array([np.sin(frame.theta), np.cos(frame.theta)])


def assert_exact(curves, expected, slack=0.0):
    """The reported error is small, and covers the true one."""
    assert set(curves.to_frame().method) == {"quadrature"} and error_of(curves).max() <= 1e-5
    np.testing.assert_array_less(np.abs(power_of(curves) - expected), error_of(curves) + slack)


@pytest.mark.programs("shapes")
@pytest.mark.parametrize(
    ("name", "k", "rho", "alpha"),
    [
        ("t-2SLS", 5, 0.5, 0.1),
        pytest.param("t-2SLS", 5, 0.99, 0.01, marks=pytest.mark.release),
        pytest.param("Wald-2SLS", 5, 0.9, 0.01, marks=pytest.mark.release),
    ],
)
def test_2sls_against_its_closed_form(name, k, rho, alpha):
    curves = iv.power(name, local(k, 2 * k, rho), alpha=alpha)
    assert_exact(curves, brute_force.two_stage_power(k, rho, *means(curves), alpha, name.startswith("t")))


@pytest.mark.slow
def test_every_t_and_wald_test_has_size_alpha_and_the_t_tests_are_unbiased():
    curves = iv.power(T_AND_WALD, iv.Design.native(5, 30, [0.49, 0.5, 0.51], omega=OMEGA, beta0=0.5), alpha=0.1)
    below, at_null, above = power_of(curves).reshape(-1, 3).T
    assert error_of(curves).max() <= 1e-5 and np.all(np.abs(at_null - 0.1) < error_of(curves)[1::3])
    slopes = dict(zip(T_AND_WALD, np.abs(above - below) / 0.02, strict=True))
    assert max(slopes[name] for name in T_AND_WALD[:6]) < 1e-3 < 0.05 < slopes["Wald-2SLS"]


@pytest.mark.release
@pytest.mark.parametrize(
    ("name", "k", "lam", "rho", "beta0"),
    [("CLR1-less", 5, 10, 0.9, 0.0), ("Wald-Fuller-sigma", 5, 100, 0.99, 0.0), ("t-Fuller", 5, 40, 0.3, -1.0)],
)
def test_against_many_rays(name, k, lam, rho, beta0):
    curves, omega = iv.power(name, local(k, lam, rho, beta0), alpha=0.1), np.array([[1, rho], [rho, 1]])
    assert_exact(curves, brute_force.named_power(name, k, *means(curves), 0.1, omega, beta0, step=0.2), 3e-6)


@pytest.mark.slow
def test_the_engines_agree():
    names, design = ["t-Fuller-sigma", "Wald-2SLS", "CLR1"], local(5, 10, 0.8, beta0=2.0)
    assert_within_errors(iv.power(names, design, method="simulation"), power_of(iv.power(names, design)))


@pytest.mark.slow
def test_conditional_of_lr_has_the_power_of_clr():
    design = iv.Design.polar(2, [0, 9, 1e4], [0, 0.02, -0.6, np.pi / 2])
    assert_exact(iv.power(iv.Conditional(likelihood_ratio), design), power_of(iv.power("CLR", design)))


def awkward(q_s, q_st, q_t):
    """Each range of Q_T holds another difficulty, so that one program serves them all."""
    jumping = jnp.where(q_st > 0, q_s + 3, q_s) + 2 * (q_s > 10)
    return jnp.where(q_t < 400, jnp.abs(q_s - 5), jnp.where(q_t < 2500, jumping, jnp.sin(q_s * q_s)))


AWKWARD = iv.Conditional(awkward)


@pytest.mark.slow
def test_a_users_region_may_have_rings_and_jumps():
    def rings(width, shift):
        return stats.ncx2.sf(5 + width, 5, shift) + stats.ncx2.cdf(5 - width, 5, shift)

    design = iv.Design.polar(5, 20, 0.5)
    width = optimize.brentq(lambda width: rings(width, 1e-12) - 0.4, 0, 5)
    assert_exact(iv.power(AWKWARD, design, alpha=0.4), rings(width, 20 * np.sin(0.5) ** 2))
    curves = iv.power(AWKWARD, iv.Design.polar(5, 1200, [0.05, -0.07]))
    assert_exact(
        curves,
        brute_force.power(
            lambda s, st, t: s + 3 * (st > 0) + 2 * (s > 10), 5, *means(curves), 0.05, rays=1000, step=0.5
        ),
        3e-6,
    )


@pytest.mark.release
def test_an_oscillating_statistic_falls_back_and_says_so():
    design = iv.Design.polar(5, 1e4, 0.02)
    with pytest.raises(iv.ConvergenceError, match="oscillates"):
        iv.power(AWKWARD, design, alpha=0.3, method="quadrature")
    with pytest.warns(iv.ConvergenceWarning, match="falls back"):
        assert iv.power(AWKWARD, design, alpha=0.3, draws=4096).settings[0]["method"] != "quadrature"


def mm1_integrand(b, k, omega, beta0, r):
    """The density of vec R given beta = beta0 + b, times the prior's."""
    a = np.array([beta0 + b, 1])
    return stats.multivariate_normal.logpdf(r, cov=omega + 10 * np.outer(a, a)).sum() - b * b / 2


@pytest.mark.programs("shapes")
@pytest.mark.parametrize(("rho", "beta0", "strength"), [(0.5, 0.0, 1.0), (0.99, 0.0, 2.0), (-0.9, 3.0, 20.0)])
def test_mm1_against_its_definition(rho, beta0, strength):
    k, rng, omega = 5, np.random.default_rng(0), np.array([[1, rho], [rho, 1]])
    r = rng.multivariate_normal([0, 0], omega, k) + strength * np.array([beta0 + 1 / strength, 1])
    b0, a0 = np.array([1, -beta0]), np.linalg.solve(omega, [beta0, 1])
    s, t = r @ b0 / np.sqrt(b0 @ omega @ b0), r @ a0 / np.sqrt(a0 @ omega @ a0)
    at_null = mm1_integrand(0.0, k, omega, beta0, r)
    expected = integrate.quad(
        lambda b: np.exp(mm1_integrand(b, k, omega, beta0, r) - at_null), -9, 9, points=[-1, 0, 1 / strength, 1]
    )[0]
    rule, tau = rule_for(resolve("MM1"), Setting(k, omega=omega, beta0=beta0)), np.linalg.norm([t], axis=1)
    assert rule.value(np.array([s @ s]), s @ t / tau, tau, np.zeros(1, int)) == pytest.approx(
        np.log(expected / np.pi), abs=1e-6
    )


@pytest.mark.release
def test_mm1_agrees_with_its_vector_form_for_any_phi():
    design = iv.Design.hac(np.kron(OMEGA, [[2.0, 0.7], [0.7, 0.5]]), [2.0, -1.0], [-0.8, 0.5, 1.6], beta0=0.5)
    exact = iv.power(["MM1", "MM1-SU"], design)
    assert set(exact.to_frame().method) == {"quadrature"}
    assert_within_errors(iv.power(["MM1", "MM1-SU"], design, method="simulation", draws=400), power_of(exact))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MM1", "MM1-SU"])
def test_mm1_is_exact_on_homoskedastic_data(name):
    rng = np.random.default_rng(3)
    z, errors = rng.standard_normal((200, 2)), rng.multivariate_normal([0, 0], OMEGA, 200)
    x = z @ [0.3, 0.2] + errors[:, 1]
    fit = iv.fit_arrays(0.5 * x + errors[:, 0], x, z, cov="homoskedastic")
    ends = np.ravel(fit.confidence_set(name).intervals)
    assert np.isfinite(ends).any()
    for end in ends[np.isfinite(ends)]:
        assert fit.test(name, end).pvalue == pytest.approx(0.05, abs=1e-6)


@pytest.mark.release
def test_mm1_su_where_a_far_ray_grazes_the_boundary():
    design = iv.Design.moreira(10, 5, np.arange(-6, 7) / np.sqrt(5))
    test = iv.WAP(iv.Weight.mm1(10 / np.sqrt(109 / 3.61)), "SU")
    assert_within_errors(iv.power(test, design, method="qmc", draws=256), power_of(iv.power(test, design)))


@pytest.mark.slow
def test_a_users_statistic_may_call_lapack():
    def likelihood_ratio(q_s, q_st, q_t):
        q = jnp.stack([jnp.stack([q_s, q_st], axis=-1), jnp.stack([q_st, q_t], axis=-1)], axis=-1)
        return q_s - jnp.linalg.eigvalsh(q)[..., 0]

    design = iv.Design.polar(3, 6, 0.8)
    found = iv.power(iv.Conditional(likelihood_ratio), design, method="quadrature")
    np.testing.assert_allclose(power_of(found), power_of(iv.power("CLR", design)), atol=1e-5)
