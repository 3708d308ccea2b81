import hac_designs
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from oracles import error_of, power_of

import ivjax as iv
from ivjax._model.design import cells_of
from ivjax._power.learners import improvement
from ivjax._power.learners.midpoints import designs_between

GRID = iv.Design.polar(5, 2.0 ** np.arange(1, 7), np.linspace(0.15, np.pi / 2, 9))
FEW = iv.Design.polar(5, [4, 16], [0.5, 1.0, 1.5])
MODEL = hac_designs.moreira(2, 4)
HAC = MODEL.over_directions(hac_designs.spread_directions(2, 4), (-2.5, 1.5, 2.5))


def gain_of(better, given, design, **options):
    return power_of(iv.power(better, design, **options)) - power_of(iv.power(given, design, **options))


# From a separate search, by SLSQP on `power_function`.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("test", "mean", "digits", "largest"),
    [("CLR", 0.00045, 5, 0.004), ("AR", 0.0245, 4, 0.226), ("LM", 0.0888, 4, 0.503)],
)
def test_the_gain_meets_its_bound_and_the_reference(test, mean, digits, largest):
    found = iv.improve(test, GRID)
    assert found.converged and 0 <= found.upper_bound - found.mean_gain < 1e-4 and found.error < 1e-6
    assert round(found.mean_gain, digits) == round(found.upper_bound, digits) == mean
    assert round(found.gain.max(), 3) == largest and found.gain.min() >= -1e-3
    assert len(found.between) == 11 * 17 - len(GRID)


@pytest.mark.slow
def test_the_gains_are_those_of_the_returned_test_in_and_between_the_cells():
    mine = iv.Conditional(lambda q_s, q_st, q_t: q_s + 2 * q_st**2 / q_t, name="mine")
    found = iv.improve(mine, FEW, slack=0.002)
    assert found.converged and found.test.name == "Improved mine" and found.gain.min() >= -0.002
    np.testing.assert_allclose(found.gain, gain_of(found.test, mine, FEW), atol=1e-6)
    middle = found.between[found.between.r2 == 9]
    assert middle.theta.tolist() == [0.5, 0.75, 1.0, 1.25, 1.5]
    np.testing.assert_allclose(middle.gain, gain_of(found.test, mine, iv.Design.polar(5, 9, middle.theta)), atol=1e-6)
    assert f"from {found.between.gain.min():.2g} to" in found.note


@pytest.mark.slow
def test_no_mixture_of_other_tests_passes_the_bound():
    """A coin toss between tests of the class is one too, and the best toss solves a linear programme."""
    rng, cells = np.random.default_rng(0), cells_of(FEW).columns
    rivals = [iv.WAP(iv.Weight.points(cells["r2"], cells["theta"], mass)) for mass in rng.dirichlet([0.4] * 6, 8)]
    power = power_of(iv.power(["CLR", *rivals], FEW)).reshape(-1, len(FEW))
    gains = (power - power[0]).T
    best = -scipy.optimize.linprog(-gains.mean(axis=0), -gains, np.full(6, 0.002), np.ones((1, 9)), [1]).fun
    found = iv.improve("CLR", FEW, slack=0.002)
    assert 0.5 * found.mean_gain < best <= found.upper_bound


@pytest.mark.slow
def test_the_mean_is_over_every_cell_with_mirror_images_and_the_null():
    mirrored = iv.improve("LM", iv.Design.polar(5, [4, 16], [-1.0, 0, 0.5, 1.0, 1.0]))
    assert mirrored.converged and mirrored.upper_bound - mirrored.mean_gain < 1e-4
    gain = mirrored.gain.reshape(2, 5)
    np.testing.assert_allclose(gain[:, [0, 1]], np.column_stack([gain[:, 3], [0, 0]]), atol=1e-6)
    once = iv.improve("LM", iv.Design.polar(5, [4, 16], [0.5, 1.0]))
    assert np.mean(once.gain.reshape(2, 2) @ [1, 3]) / 5 < mirrored.mean_gain


@pytest.mark.slow
def test_a_grid_of_nulls_poses_the_problem_of_its_polar_cells():
    design = iv.Design.native(5, 8, 0, rho=0.5, beta0=[-np.inf, -1, 0, 0.5, 2, np.inf])
    found, cells = iv.improve("LM", design), cells_of(design).columns
    polar = iv.improve("LM", iv.Design.polar(5, cells["r2"][0], cells["theta"]))
    assert found.converged and found.upper_bound == pytest.approx(polar.upper_bound, abs=1e-5)
    assert found.between.beta0.tolist() == [-2, -0.5, 0.25, 1.25, 4]


@pytest.mark.programs("quadrature")
def test_a_point_optimal_test_cannot_be_improved_at_its_point():
    found = iv.improve(iv.WAP(iv.Weight.points(16, 0.5)), iv.Design.polar(5, 16, 0.5), slack=0)
    assert found.converged and abs(found.upper_bound) < 1e-6 and found.between.empty


@pytest.mark.programs("quadrature")
def test_it_says_when_no_test_of_the_class_matches():
    design = iv.Design.polar(5, 16, [-0.5, 0.5])
    with pytest.warns(iv.ConvergenceWarning, match="No test of the class matches LM1"):
        found = iv.improve("LM1", design)
    least = power_of(iv.power("LM1", design))[1] - power_of(iv.envelope(design))[1]
    assert not found.converged and found.upper_bound == -np.inf and f"at least {least:.3g} in some cell" in found.note
    assert found.gain.min() == pytest.approx(-least, abs=1e-6)


@pytest.mark.slow
def test_no_test_of_size_alpha_matches_one_that_over_rejects():
    with pytest.warns(iv.ConvergenceWarning, match="No test of the class matches Wald"):
        assert iv.improve("Wald", iv.Design.native(5, 2, [0, -0.3], rho=0.9)).upper_bound == -np.inf


@pytest.mark.slow
def test_an_unfinished_search_says_so_and_its_bound_holds():
    with pytest.warns(iv.ConvergenceWarning, match="did not converge"):
        found = iv.improve("AR", FEW, steps=0)
    assert not found.converged and found.gain.min() < -1e-3 and found.upper_bound > iv.improve("AR", FEW).mean_gain


@pytest.mark.slow
def test_a_failure_between_the_cells_leaves_the_result(monkeypatch):
    def failing(test, design, *rest, real=improvement._power):
        if design is not FEW:
            raise iv.ConvergenceError("unresolved")
        return real(test, design, *rest)

    monkeypatch.setattr(improvement, "_power", failing)
    with pytest.warns(iv.ConvergenceWarning, match="between the cells is missing.*unresolved"):
        found = iv.improve("LM", FEW)
    assert found.converged and found.between.empty


@pytest.mark.release
def test_under_hac_errors_other_draws_confirm_the_gain():
    found = iv.improve("LM", HAC, slack=0.005, tolerance=0.016)
    assert found.converged and found.test.constraint == "SU" and 0 < found.error < 0.01
    assert 5 * found.error < found.mean_gain <= found.upper_bound < found.mean_gain + 0.016
    ours, theirs = iv.power(found.test, HAC, seed=70), iv.power("LM", HAC, method="simulation", seed=71)
    gain, error = power_of(ours) - power_of(theirs), np.hypot(error_of(ours), error_of(theirs))
    np.testing.assert_array_less(np.abs(gain - found.gain), 4.5 * np.hypot(error, found.error))
    assert found.upper_bound < np.mean(power_of(iv.envelope(HAC, "SU")) - power_of(theirs))
    assert len(found.between) and found.between.error.max() < 0.007


@pytest.mark.release
def test_under_hac_errors_no_su_test_matches_a_one_sided_one():
    one_sided = iv.WAP(iv.Weight.from_design(HAC, np.tile([0, 1, 1], 4)), name="upward")
    with pytest.warns(iv.ConvergenceWarning, match="No test of the class matches upward: every SU test"):
        assert iv.improve(one_sided, HAC, tolerance=0.03).upper_bound == -np.inf


@pytest.mark.release
def test_a_simulated_test_on_an_invariant_design():
    simulated = iv.improve(iv.Conditional(lambda s, t: jnp.sum(s * s), vectors=True), FEW, 0.01, tolerance=0.016)
    assert simulated.converged and simulated.error > 1e-5
    assert abs(simulated.upper_bound - iv.improve("AR", FEW, 0.01).upper_bound) < 4.5 * simulated.error


def test_first_stages_between_are_halfway_in_direction_and_length():
    (centres,) = designs_between(iv.Design.hac(MODEL.sigma, [[2, 0], [0, 4]], [-1, 1, 2]), centres_only=True)
    np.testing.assert_allclose(cells_of(centres).mu, [3 * np.array([1, 2]) / np.sqrt(5)])
    assert cells_of(centres).columns["beta"].tolist() == [1.5]
    assert designs_between(iv.Design.hac(MODEL.sigma, [[2, 0], [-2, 0]], 1), centres_only=True) == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: iv.improve("CLR", FEW, slack=-0.1), "slack"),
        (lambda: iv.improve("CLR", FEW, tolerance=0), "tolerance"),
        (lambda: iv.improve("CRL", FEW), "CRL"),
        (lambda: iv.improve("CLR", FEW, constraint="SU"), "Design.hac"),
        (lambda: iv.improve("CLR", iv.Design.polar(5, 4, 0)), "improve needs"),
        (lambda: iv.improve("CLR", iv.Design.multivariate(3, np.eye(2), [[1, 1]], np.eye(3))), "one endogenous"),
        (lambda: iv.improve("AR", iv.Design.hac(MODEL.sigma, MODEL.mu, 0, beta0=[1, 2])), "improve needs a single"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
