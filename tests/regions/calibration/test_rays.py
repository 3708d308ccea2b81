import jax
import numpy as np
import pytest
from baselines import su_programme
from scipy import special, stats

import ivjax as iv
from ivjax._numerics import quadrature
from ivjax._procedures.weighting import gaussian_scores
from ivjax._regions.calibration import directions, exponents, ray_response, ray_solver
from ivjax._regions.calibration.conditional_tests import Turn, fitted_directions
from ivjax._regions.calibration.exponents import Exponents, Quadratics
from ivjax._regions.calibration.ray_conditions import Level
from ivjax._runtime import host_random

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def solved(score, rule, level):
    (rule,) = fitted_directions(score, (rule,), Turn.random(host_random.key(0), rule.k, np.dtype(float)))[1]
    return rule, ray_solver.solve(ray_solver.rise_along(score, rule), rule, level, (False, True)).regions


def regions(score, k, alpha=0.05):
    return solved(score, directions.rule(k, directions.ring_count(k, alpha), alpha, 0), Level.of(k, alpha))


@pytest.mark.parametrize("k", [1, 2, 3, 5, 9, 10, 20, 60])
@pytest.mark.parametrize("alpha", [1e-4, 0.01, 0.05, 0.2, 0.4])
def test_the_rule_gives_the_size_of_a_slab(k, alpha):
    units, weights = directions.rule(k, directions.ring_count(k, alpha), alpha, 0)
    size = 2 * weights @ stats.chi.sf(stats.norm.isf(alpha / 2) / np.abs(units[:, 0]), k)
    assert size == pytest.approx(alpha, rel=5e-3)
    np.testing.assert_allclose(2 * (units.T * weights) @ units, np.eye(k) / k, atol=2e-5)


@pytest.mark.parametrize("axis", [[3.0, 0, -4], [-3.0, 4, 0], [0, 0, 2.0], [0.0, 0, 0]])
def test_a_turn_is_orthogonal_and_takes_the_first_coordinate_to_the_axis(axis):
    frame = directions.random_frames(np.random.default_rng(0).standard_normal((3, 3)))
    turn = directions.reflected(frame, np.array(axis))
    np.testing.assert_allclose(turn @ turn.T, np.eye(3), atol=1e-12)
    assert abs(turn[0] @ axis) == pytest.approx(np.linalg.norm(axis))


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.05, 1, 6, 40])
def test_one_point_gives_the_one_sided_and_the_two_sided_normal_test(length):
    mean = length * np.array([0.6, 0, -0.8])
    rule, (similar, unbiased) = regions(Exponents(Quadratics(None, mean[None], np.zeros(1)), False), 3)
    assert similar.threshold == pytest.approx(length * stats.norm.isf(0.05), rel=1e-3)
    powers = [
        1 - ray_response.accepted(rule, region.radii, 2 * mean[None] / length)[0] for region in (similar, unbiased)
    ]
    expected = stats.norm.sf(stats.norm.isf(0.05) - 2), stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, 4)
    np.testing.assert_allclose(powers, expected, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("steepness", [4, 30])
def test_a_score_that_is_flat_and_then_steep(steepness):
    slope = np.array([[0, 0, 0], [steepness, 0, 0], [0, 0.7, 0]], float)
    score = Exponents(Quadratics(None, slope, np.array([0, -2.3 * steepness, 0])), False)
    s = quadrature.antithetic_normals(2**18, 3, 0)
    for region in regions(score, 3)[1]:
        assert region.residual < 5e-5
        assert np.mean(region.excess(score(s) - score.at_origin, s) > 0) == pytest.approx(0.05, abs=0.004)


@pytest.mark.parametrize("k", [3, 14])
def test_the_probability_of_a_ball(k):
    rule, means = directions.rule(k, 24, 0.05, 0), np.outer([0, 1, -4], np.eye(k)[0])
    found = ray_response.accepted(rule, np.full((2, len(rule.units)), 3.5), means)
    np.testing.assert_allclose(found, special.chndtr(3.5**2, k, [0, 1, 16]), atol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("label", "strength"), [("MM1", 2), ("MM2", 0.5)])
def test_the_su_decision_agrees_with_highs(label, strength):
    cells, rng = iv.Design.moreira(3, 3 * strength, 0.4, kronecker=False)._cells, np.random.default_rng(0)
    t = cells.means[0, :, 1] + rng.standard_normal(3)
    score = (
        gaussian_scores.Recipe(gaussian_scores.Integrand(label), 10)(cells.setting).near(t[None, None], 32)[0].given(t)
    )
    region = regions(score, 3)[1][1]
    s, fresh = quadrature.antithetic_normals(2**14, 3, 0), rng.standard_normal((100_000, 3))
    h = np.exp(score(s))
    line = -su_programme(h, s) * np.quantile(h, 0.95)
    ours = np.asarray(region.excess(score(fresh) - score.at_origin, fresh)) > 0
    assert np.mean(ours == (np.exp(score(fresh)) > line[0] + fresh @ line[1:])) > 0.995 and region.residual < 1e-4


@pytest.mark.parametrize("peak", [False, True])
def test_the_forms_for_a_cpu_and_for_an_accelerator_agree(peak, monkeypatch):
    cells = iv.Design.moreira(3, 6, 0.4, kronecker=False)._cells
    t, rule = cells.means[0, :, 1], directions.rule(3, 4, 0.05, 0)
    score = (
        gaussian_scores.Recipe(gaussian_scores.Integrand("LR" if peak else "MM1"), 10)(cells.setting)
        .near(t[None, None], 32)[0]
        .given(t)
    )
    radii = np.random.default_rng(0).uniform(1, 4, (2, len(rule.units)))
    on_cpu = jax.jit(lambda radii: score.along(rule.units)(radii))(radii)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda x, cpu, default: default(x))
    monkeypatch.setattr(exponents, "_on_rays", exponents._on_rays.__wrapped__)  # Its first trace would be reused.
    elsewhere = jax.jit(lambda radii: score.along(rule.units)(radii))(radii)
    direct = [score(side * radii[j, :, None] * rule.units) for j, side in enumerate((1, -1))]
    np.testing.assert_allclose([on_cpu[0], elsewhere[0]], [direct, direct], atol=1e-10)
    np.testing.assert_allclose(on_cpu[1], elsewhere[1], rtol=1e-10)


def test_the_solver_calls_no_lapack_since_its_batches_run_side_by_side():
    score = Exponents(Quadratics(np.eye(3)[None], np.ones((1, 3)), np.zeros(1)), False)
    assert "lapack" not in solved.lower(score, directions.rule(3, 4, 0.05, 0), Level.of(3, 0.05)).as_text()
    assert "lapack" in jax.jit(jax.numpy.linalg.qr).lower(np.eye(3)).as_text()  # So the word would show.
