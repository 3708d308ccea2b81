import pickle

import numpy as np
import pytest
from oracles import assert_rate, assert_within_errors, draw_q, log_weighted_ratio, power_of, reference
from scipy import stats

import ivjax as iv

STRENGTHS = np.concatenate([np.linspace(0, 25, 2501), [100, 1e4, np.inf]])
HARD = (5, 35.7771, 0.3 * np.pi)  # No one-point distribution is least favourable here.


def paper_grid(k, angles=34):
    return iv.Design.polar(k, np.sqrt(k) * 2.0 ** np.arange(-1, 7), np.linspace(0, np.pi / 2, angles))


@pytest.mark.slow
def test_reference_table():
    for row in reference("nonsimilar").itertuples():
        mixture, point = (
            iv.least_favorable(row.k, row.r2, row.theta_over_pi * np.pi, support=s) for s in ("mixture", "one-point")
        )
        assert row.envelope_at_least - 2e-6 <= mixture.lower <= mixture.upper <= row.envelope_at_most + 2e-6
        assert point.violation == pytest.approx(row.one_point_violation, abs=2e-5)
        assert point.lower <= mixture.upper and mixture.lower <= point.upper
        for found in (mixture, point):
            assert found.converged and found.masses.sum() == pytest.approx(1)
            assert 0.0499 < found.size(STRENGTHS).max() <= 0.05


@pytest.mark.release
@pytest.mark.parametrize(
    ("kind", "similar", "angles", "alpha"),
    [
        ("nonsimilar", "similar", 34, 0.05),
        ("nonsimilar-one-sided", "one-sided", 5, 0.1),
    ],
)
def test_bounds_are_tight_over_the_papers_grid(kind, similar, angles, alpha):
    curves = iv.envelope(paper_grid(5, angles), kind, alpha=alpha)
    assert list(curves.to_frame().curve.unique()) == [f"{kind} lower", f"{kind} upper"]
    lower, upper = power_of(curves).reshape(2, -1)
    assert (upper - lower).min() >= 0 and (upper - lower).max() < 1e-5 + 1e-5 * (alpha > 0.05)
    assert (lower - power_of(iv.envelope(paper_grid(5, angles), similar, alpha=alpha))).min() > -1e-6


@pytest.mark.release
def test_one_point_search_over_a_grid_that_comes_close_to_the_null():
    r2, theta = [1.1, 18, 143], [1e-3, 0.05, 0.2, 1.0, 1.56]
    similar = power_of(iv.envelope(iv.Design.polar(5, r2, theta)))
    for found, power in zip(iv.least_favorable(5, r2, theta, support="one-point"), similar, strict=True):
        assert found.converged and found.lower - 1e-5 < power < found.upper + 1e-7
        assert found.violation < (1e-3 if power < 0.1 else 0.06)


@pytest.mark.programs("quadrature")
@pytest.mark.parametrize("support", ["mixture", "one-point"])
def test_at_a_right_angle_the_atom_is_zero_and_the_test_is_ar(support):
    found, null = iv.least_favorable(5, 9, [np.pi / 2, 0], support=support)
    assert found.atoms.tolist() == [0] and found.violation == 0 and found.size(3.0) == 0.05
    np.testing.assert_allclose([found.lower, found.upper], stats.ncx2.sf(stats.chi2.isf(0.05, 5), 5, 9), atol=1e-7)
    np.testing.assert_allclose([null.lower, null.upper], 0.05, atol=1e-7)


@pytest.mark.slow
def test_size_and_power_of_the_returned_test_by_brute_force():
    k, r2, theta = HARD
    found, test = iv.least_favorable(*HARD), iv.WAP(iv.Weight.points(r2, theta), "nonsimilar")
    tau = np.linspace(0.01, 16, 800)
    critical = iv.critical_value(test, k, tau**2)

    def rejects(q):
        return log_weighted_ratio(k, [r2, r2], [theta, -theta], [1, 1], *q) > np.interp(np.sqrt(q[2]), tau, critical)

    assert_rate(rejects(draw_q(k, r2, theta, 200_000, 0)), found.lower)
    for seed, r in enumerate([0, 3.5, 7.5]):
        assert_rate(rejects(draw_q(k, r * r, 0, 200_000, seed)), found.size(r))
    np.testing.assert_allclose(
        power_of(iv.power(test, iv.Design.polar(k, [0, 50], 0))), found.size(np.sqrt([0, 50])), atol=1e-6
    )


@pytest.mark.slow
def test_one_point_violation_by_brute_force():
    k, r2, theta = HARD
    found = iv.least_favorable(*HARD, support="one-point")

    def statistic(r, angle, seed):
        q = draw_q(k, r * r, angle, 300_000, seed)
        alternative = stats.ncx2.logpdf(q[2], k, r2 * np.cos(theta) ** 2) - stats.ncx2.logpdf(
            q[2], k, found.atoms[0] ** 2
        )
        return log_weighted_ratio(k, [r2, r2], [theta, -theta], [1, 1], *q) + alternative

    critical = np.quantile(statistic(found.atoms[0], 0, 0), 0.95)
    worst = STRENGTHS[found.size(STRENGTHS).argmax()]
    assert_rate(statistic(min(worst, 100), 0, 1) > critical, 0.05 + found.violation, errors=4.5 * np.sqrt(2))


@pytest.mark.release
def test_simulation_agrees_with_quadrature():
    exact, simulated = (
        iv.least_favorable(*HARD, support="one-point", method=m, draws=200_000) for m in ("auto", "simulation")
    )
    assert abs(simulated.violation - exact.violation) < 4.5 * np.sqrt(0.05 / 200_000)
    np.testing.assert_allclose(
        [simulated.lower, simulated.upper], [exact.lower, exact.upper], atol=4.5 * simulated.error
    )
    design = iv.Design.polar(5, 9, [0, 0.9])
    assert_within_errors(
        iv.envelope(design, "nonsimilar", method="simulation"), power_of(iv.envelope(design, "nonsimilar"))
    )


@pytest.mark.programs("quadrature")
@pytest.mark.parametrize("support", ["mixture", "one-point"])
def test_an_unfinished_search_says_so_and_its_bounds_hold(support):
    exact = iv.least_favorable(5, 8.9443, 0.4 * np.pi)
    with pytest.warns(iv.ConvergenceWarning, match="still valid"):
        found = iv.least_favorable(5, 8.9443, 0.4 * np.pi, support=support, steps=1)
    assert not found.converged and found.lower <= exact.upper and exact.lower <= found.upper
    assert found.size(STRENGTHS).max() <= 0.05


@pytest.mark.programs("quadrature")
@pytest.mark.parametrize("support", ["mixture", "one-point"])
@pytest.mark.parametrize("theta", [HARD[2], 0])
def test_a_result_pickles(support, theta):
    found = iv.least_favorable(*HARD[:2], theta, support=support)
    copy = pickle.loads(pickle.dumps(found))
    assert (copy.lower, copy.upper) == (found.lower, found.upper) and isinstance(copy.size(2.0), float)
    np.testing.assert_array_equal(copy.size(STRENGTHS), found.size(STRENGTHS))


@pytest.mark.slow
def test_qmc_agrees_with_quadrature():
    design = iv.Design.polar(5, 9, [0, 0.9])
    curves = iv.envelope(design, "nonsimilar", method="qmc")
    assert set(curves.to_frame().method) == {"qmc"}
    assert_within_errors(curves, power_of(iv.envelope(design, "nonsimilar")))


@pytest.mark.programs("quadrature")
def test_size_figure_marks_the_atoms():
    found = iv.least_favorable(*HARD)
    np.testing.assert_allclose(found.plot().axes[0].collections[0].get_offsets()[:, 0], found.atoms)


@pytest.mark.release
@pytest.mark.parametrize(
    ("k", "cutoff", "gap"), [(2, 3.856, 0.008), (5, 3.890, 0.030), (10, 4.183, 0.043), (20, None, None)]
)
def test_p_star_holds_its_level_and_trails_clr_as_published(k, cutoff, gap):
    size = power_of(iv.power("P*", iv.Design.polar(k, np.linspace(0, 15, 61) ** 2, 0)))
    assert 0.0499 < size.max() <= 0.05 + 1e-7
    if cutoff:
        assert iv.critical_value("P*", k, 1.0) == pytest.approx(cutoff, abs=1e-3)
        clr, p_star = power_of(
            iv.power(
                ["CLR", "P*"],
                iv.Design.polar(k, np.sqrt(k) * np.array([2, 4, 8]), np.linspace(0.2, 0.5, 16) * np.pi),
            )
        ).reshape(2, -1)
        assert (clr - p_star).max() == pytest.approx(gap, abs=1e-3)


@pytest.mark.slow
def test_the_chi_square_cutoff_warns_and_over_rejects():
    test, design = iv.PStar(cutoff="chi2"), iv.Design.polar(10, 0, 0)
    with pytest.warns(UserWarning, match="up to 0.06"):
        exact, simulated = (iv.power(test, design, method=method) for method in ("quadrature", "simulation"))
    assert power_of(exact)[0] == pytest.approx(0.067, abs=1e-3)
    assert_within_errors(simulated, power_of(exact))


@pytest.mark.slow
def test_the_2004_form_has_the_published_cutoffs():
    for k, published in ((2, 2.95), (5, 3.37), (10, 3.40)):
        assert iv.critical_value("P*2004", k, 1.0) == pytest.approx(published, abs=0.015)
    with pytest.raises(ValueError, match="k >= 2"):
        iv.critical_value("P*", 1, 1.0)
