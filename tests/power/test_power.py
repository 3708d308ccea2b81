import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_rate, assert_within_errors, draw_q, error_of, likelihood_ratio, power_of, reference
from scipy import special, stats

import ivjax as iv
from ivjax._engines import quadrature
from ivjax._engines.options import checked
from ivjax._procedures.weighting.weighted_ratios import ShiftedNorm
from ivjax._regions.convex.rules import ConvexRule

KINDS = ("similar", "LU", "one-sided")
SMALL = iv.Design.polar(5, [0, 0.5, 9, 1e4], [0, 0.02, -0.6, np.pi / 2, 2.5])


def everything(design, **options):
    curves = iv.power(["AR", "LM", "CLR"], design, **options)
    for kind in KINDS:
        curves += iv.envelope(design, kind, **options)
    return curves


@pytest.mark.slow
def test_reference_table():
    for _, row in reference("power").iterrows():
        frame = everything(iv.Design.polar(int(row.k), row.r2, row.theta_over_pi * np.pi)).to_frame()
        np.testing.assert_allclose(frame.power, row[frame.curve], rtol=0, atol=1e-7)
        assert (frame.method == "quadrature").all() and frame.error.between(0, 1e-6).all()


def one_sided_envelope(k, m, t, alpha):
    """Given T, |S + (t/m) T|^2 is noncentral chi-square, so only T needs integrating."""
    along, weights = special.roots_hermitenorm(48)
    across, across_weights = special.roots_genlaguerre(48, (k - 3) / 2) if k > 1 else (np.zeros(1), np.ones(1))
    along, q_across = t + along[:, None], 2 * across
    critical = stats.ncx2.isf(alpha, k, (t / m) ** 2 * (along**2 + q_across))
    power = stats.ncx2.sf(critical, k, (m + t / m * along) ** 2 + (t / m) ** 2 * q_across)
    return weights @ power @ across_weights / weights.sum() / across_weights.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("k", "m", "t", "alpha"),
    [(1, 2, 9, 0.01), (2, 3, 12, 0.001), (5, 1.5, 0.5, 0.2), (200, 3, 20, 0.2), (200, 7, 2, 0.001)],
)
def test_one_sided_envelope_against_scipy(k, m, t, alpha):
    found = iv.envelope(iv.Design.polar(k, m * m + t * t, np.arctan2(m, t)), "one-sided", alpha=alpha)
    assert power_of(found)[0] == pytest.approx(one_sided_envelope(k, m, t, alpha), abs=1e-6)


@pytest.mark.programs("quadrature")
@given(st.floats(0, 100), st.floats(-4, 4), st.floats(0.001, 0.2))
def test_orderings(r, theta, alpha):
    design = iv.Design.polar(5, r * r, theta / (1 + r / 8))
    *tests, similar, unbiased, one_sided = power_of(everything(design, alpha=alpha))
    bound = power_of(iv.envelope(design, "SU", alpha=alpha))[0]
    assert alpha - 1e-7 <= min(tests)
    assert np.all(np.diff([max(tests), similar, unbiased, min(one_sided, bound)]) > -1e-7)


@pytest.mark.slow
def test_identities():
    ar, _, _, *envelopes = power_of(everything(iv.Design.polar(5, 12, np.pi / 2)))
    np.testing.assert_allclose([ar, *envelopes], stats.ncx2.sf(stats.chi2.isf(0.05, 5), 5, 12), atol=1e-8)
    np.testing.assert_allclose(power_of(everything(iv.Design.polar(5, [0, 30], 0), alpha=0.1)), 0.1, atol=1e-8)
    just_identified = power_of(everything(iv.Design.polar(1, 7, 0.9)))[:5]
    np.testing.assert_allclose(
        just_identified, stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, 7 * np.sin(0.9) ** 2), atol=1e-7
    )
    mirrored = power_of(everything(iv.Design.polar(5, 9, [0.6, -0.6, 0.6 + np.pi]))).reshape(-1, 3)
    assert np.ptp(mirrored, axis=1).max() < 1e-8


@pytest.mark.release
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_engines_agree(dtype):
    simulated = everything(SMALL, method="simulation", draws=200_000, dtype=dtype)
    assert_within_errors(simulated, power_of(everything(SMALL)))
    assert error_of(simulated).max() < 1.02 * np.sqrt(0.25 / 200_000)


@pytest.mark.release
@pytest.mark.parametrize(("k", "alpha"), [(1, 0.05), (2, 0.2), (200, 0.001)])
def test_the_engines_agree_at_the_edges(k, alpha):
    design = iv.Design.polar(k, [60, 1e4], [0.03, 0.5, 1.55])
    for compute in (
        lambda **options: iv.power(["LM", "CLR"], design, **options),
        lambda **options: iv.envelope(design, **options),
    ):
        exact = compute(alpha=alpha)
        assert error_of(exact).max() < 1e-6
        assert_within_errors(compute(alpha=alpha, method="simulation", dtype="float32", draws=400_000), power_of(exact))


@pytest.mark.release
def test_standard_errors_are_honest():
    design = iv.Design.polar(5, 9, 0.6)
    exact = power_of(iv.power("CLR", design))
    runs = [iv.power("CLR", design, method="simulation", draws=5000, seed=seed) for seed in range(150)]
    scores = np.concatenate([(power_of(run) - exact) / error_of(run) for run in runs])
    assert abs(scores.mean()) < 4 / np.sqrt(150) and abs(scores.std() - 1) < 4 / np.sqrt(300)


@pytest.mark.programs("quadrature")
def test_native_design_against_simulated_regressions():
    omega, beta0, beta, lam, k = np.array([[2.0, -0.7], [-0.7, 0.8]]), 0.5, 1.4, 9.0, 5
    r = np.random.default_rng(0).multivariate_normal([0, 0], omega, (100_000, k)) + np.sqrt(lam / k) * np.array(
        [beta, 1]
    )
    b0, a0 = np.array([1, -beta0]), np.linalg.solve(omega, [beta0, 1])
    s, t = r @ b0 / np.sqrt(b0 @ omega @ b0), r @ a0 / np.sqrt(a0 @ omega @ a0)
    q = np.sum(s * s, 1), np.sum(s * t, 1), np.sum(t * t, 1)
    frame = iv.power(["CLR", "LM1", "LM1-less"], iv.Design.native(k, lam, beta, omega=omega, beta0=beta0)).to_frame()
    for name, power in zip(frame.curve, frame.power, strict=True):
        assert_rate(iv.p_value(name, k, *q) < 0.05, power)


@pytest.mark.slow
def test_asymptotic_rows_of_the_2004_table():
    names = ["CLR", "LM", "AR", "P*2004"]
    for (k, lam), rows in reference("ams04_table1").query("n > 1e6").groupby(["k", "lam"]):
        found = iv.power(names, iv.Design.native(k, lam, rows.beta_sqrt_lam / np.sqrt(lam), rho=0.5))
        np.testing.assert_allclose(power_of(found), rows[names].to_numpy().T.ravel(), atol=0.025)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("symmetric", "constraint", "kind"),
    [(True, "similar", "similar"), (False, "LU", "LU"), (False, "similar", "one-sided")],
)
def test_a_point_optimal_test_touches_its_envelope(symmetric, constraint, kind):
    design = iv.Design.polar(5, [9, 20], [0.6, 1.2])
    test = iv.WAP(iv.Weight.points(9, 0.6, symmetric=symmetric), constraint)
    shortfall = power_of(iv.envelope(design, kind)) - power_of(iv.power(test, design))
    assert abs(shortfall[0]) < 1e-7 and shortfall[1::2].min() > 1e-5


@pytest.mark.slow
def test_a_one_sided_test_has_no_power_far_on_the_other_side():
    test = iv.WAP(iv.Weight.points(900, 0.05, symmetric=False))
    assert power_of(iv.power(test, iv.Design.polar(5, 1e4, -0.5)))[0] < 1e-6


@pytest.mark.slow
def test_weights_from_a_density_and_a_design():
    weight = iv.Weight.from_density(lambda r2, theta: r2 * np.cos(theta), r2=(0, 12), nodes=(3, 4))
    assert weight.mass @ weight.r2 == pytest.approx(8) and weight.symmetric
    test = iv.WAP(weight)
    assert_within_errors(iv.power(test, SMALL, method="simulation", dtype="float32"), power_of(iv.power(test, SMALL)))
    native = iv.Design.native(5, 4, [-1, 2], rho=0.3)
    np.testing.assert_allclose(iv.Weight.from_design(native).theta, iv.power("AR", native).to_frame().theta)


@pytest.mark.release
def test_a_users_statistic_can_be_simulated():
    curves = iv.power(iv.Conditional(likelihood_ratio, "mine"), SMALL, method="simulation")
    assert_within_errors(curves, power_of(iv.power("CLR", SMALL)))
    undefined_far_out = iv.Conditional(lambda q_s, q_st, q_t: q_s + 0 * jnp.sqrt(300 - q_s))
    with pytest.raises(ValueError, match="NaN"):
        iv.power(undefined_far_out, iv.Design.polar(5, 400, 1.5), method="simulation", draws=1000)


@pytest.mark.slow
def test_t_tests_are_unbiased_where_the_wald_test_is_not():
    design = iv.Design.native(5, 5, [-0.4, -0.1, 0, 0.1], rho=0.5)
    frame = iv.power(["t-2SLS", "Wald-2SLS"], design, method="simulation", draws=400_000).to_frame()
    t, wald = ((rows.power - 0.05) / rows.error for _, rows in frame.groupby("curve", sort=False))
    assert t.min() > -4.5 and abs(t.iloc[2]) < 4.5 and abs(wald.iloc[2]) < 4.5 and wald.iloc[0] < -20


@pytest.mark.release
def test_a_wide_one_sided_region():
    design = iv.Design.polar(5, [9, 20], 0.6)
    m, t = np.sqrt([9, 20]) * [[np.sin(0.6)], [np.cos(0.6)]]
    expected = [one_sided_envelope(5, *cell, 0.6) for cell in zip(m, t, strict=True)]
    rule = ConvexRule(ShiftedNorm(m / np.hypot(m, t), t / np.hypot(m, t), 5), 2)
    power, error = checked(0.6).invariant_job("one-sided", rule, m, t).result()[:, 0]
    assert np.all(np.abs(power - expected) < error) and error.max() < 1e-5
    curves = iv.envelope(design, "one-sided", alpha=0.6, method="simulation")
    assert_within_errors(curves, expected)


@pytest.mark.programs("quadrature")
def test_simulation_matches_whole_vectors():
    q = draw_q(3, 6.0, 0.9, 200_000, 0)
    assert_rate(iv.p_value("CLR", 3, *q) < 0.05, power_of(iv.power("CLR", iv.Design.polar(3, 6.0, 0.9)))[0])


def test_unfinished_refinement_warns(monkeypatch):
    monkeypatch.setattr(quadrature, "power_at", lambda *args: np.full(len(args[4]), 0.5 + 0.001 * args[5].level))
    with pytest.warns(iv.ConvergenceWarning, match="did not reach"):
        assert error_of(iv.power("CLR", iv.Design.polar(5, 9, 0.6)))[0] > 9e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: iv.Design.polar(0, 1, 1), "k=0"),
        (lambda: iv.Design.polar(2.5, 1, 1), "k=2.5"),
        (lambda: iv.Design.polar(501, 1, 1), "k=501"),
        (lambda: iv.Design.polar("5", 1, 1), "k='5'"),
        (lambda: iv.Design.polar(5, -1, 1), "r2 holds -1"),
        (lambda: iv.Design.polar(5, np.nan, 1), "r2 holds nan"),
        (lambda: iv.Design.polar(5, 1e12, 1), "at most 1e"),
        (lambda: iv.Design.polar(5, [], 1), "non-empty"),
        (lambda: iv.Design.polar(5, np.ones(2000), np.ones(2000)), "limit"),
        (lambda: iv.Design.native(5, 1, 1, rho=1), "rho=1"),
        (lambda: iv.Design.native(5, 1, 1, rho=0.2, omega=np.eye(2)), "only one"),
        (lambda: iv.Design.native(5, 1, 1e200), "limit"),
        (lambda: iv.power("CRL", SMALL), "unknown test 'CRL'"),
        (lambda: iv.power("ar-wild", SMALL), "AR-wild has no power curve .* runs only on data"),
        (lambda: iv.power([], SMALL), "empty"),
        (lambda: iv.power("AR", 5), "design"),
        (lambda: iv.power("AR", SMALL, alpha=0), "alpha=0"),
        (lambda: iv.power("AR", SMALL, draws=0), "draws=0"),
        (lambda: iv.power("AR", SMALL, draws=1e13), "draws="),
        (lambda: iv.power("AR", SMALL, seed=-1), "seed=-1"),
        (lambda: iv.power("AR", SMALL, dtype="int8"), "dtype"),
        (lambda: iv.power("AR", SMALL, devices=99), "devices=99"),
        (lambda: iv.power("AR", SMALL, method="exact"), "method"),
        (lambda: iv.power("CLR1", SMALL), "Design.native"),
        (lambda: iv.power("CLR", iv.Design.moreira(2, 1, 1, kronecker=False), method="quadrature"), "Kronecker"),
        (lambda: iv.envelope(SMALL, "best"), "unknown kind"),
        (lambda: iv.Weight.points([1, 2], 1, [1, -1]), "mass holds -1"),
        (lambda: iv.Weight.points([1, 2], 1, [0, 0]), "zero everywhere"),
        (lambda: iv.Weight.points([1, 2], [1, 2, 3]), "paired"),
        (lambda: iv.Weight.points(4, 0), "on the null"),
        (lambda: iv.Weight.from_density(lambda r2, theta: -r2, (0, 1)), "density holds"),
        (lambda: iv.WAP(iv.Weight.mm2(), "unbiased"), "constraint"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(("k", "alpha"), [(2, 0.999), (5, 0.999), (60, 0.99)])
def test_the_stated_error_holds_at_a_level_near_one(k, alpha):
    frame = iv.power("CLR", iv.Design.polar(k, [1, 100, 1e4], 0), alpha=alpha).to_frame()
    assert (np.abs(frame.power - alpha) <= frame.error).all() and frame.error.max() < 1e-6
