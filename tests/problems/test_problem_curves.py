"""A problem's envelope and power, as curves."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from known_problems import no_effect, one_instrument
from numpy.testing import assert_allclose
from scipy import stats

import ivjax as iv

pytestmark = pytest.mark.slow
THETAS = np.array([(effect, tau) for tau in (1, 3) for effect in (0, 1, 2)])


def two_sided(y):
    return abs(y[0]) > stats.norm.isf(0.025)


@pytest.fixture(scope="module")
def curves():
    return one_instrument().envelope(THETAS, tolerance=3e-3) + one_instrument().power(two_sided, THETAS)


def test_the_envelope_is_the_one_sided_test_and_alpha_on_the_null(curves):
    lower, upper, own = (part for _, part in curves.to_frame().groupby("curve", sort=False))
    best, usual = (
        stats.norm.sf(stats.norm.isf(0.05) - THETAS[:, 0]),
        stats.ncx2.sf(3.841459, 1, THETAS[:, 0] ** 2 + 1e-9),
    )
    assert np.all(lower.power <= best + 1e-12) and np.all(best <= upper.power + 1e-12)
    assert np.all(abs(own.power - usual) < 4 * own.error) and own.error.max() < 2e-4
    assert list(own) == ["curve", "theta1", "theta2", "alpha", "method", "power", "error"]
    assert curves.shortfall().worst["two_sided"] == pytest.approx(np.max(best - usual), abs=3e-3)
    assert "outside that box" in str(curves)


def test_curves_are_saved_and_drawn(curves, tmp_path):
    curves.save(tmp_path / "curves.json")
    assert json.loads((tmp_path / "curves.json").read_text())["format_version"] == 2
    assert iv.load(tmp_path / "curves.json").to_frame().equals(curves.to_frame())
    axes = curves.plot(shortfall=True).axes
    assert [(axis.get_xlabel(), axis.get_title()) for axis in axes] == [
        (r"$\theta_{1}$", rf"$\theta_{{2}}$ = {tau}") for tau in (1, 3)
    ]
    assert curves.plot(heat=True).axes[0].get_xlabel() == "θ1"
    with pytest.raises(ValueError, match="different models"):
        curves + iv.power("AR", iv.Design.polar(2, 4, 0))


def test_a_function_may_give_a_chance_or_ask_a_best_test():
    problem = one_instrument()
    best = problem.best_test([2, 1], alpha=0.1, tolerance=0.01)
    tests = {"best": best, "asked": lambda y: best.rejects(y), "coin": lambda y: 0.3 + 0 * y[0]}
    frame = problem.power(tests, [2, 1], draws=2**15).to_frame()
    assert_allclose(frame.power, [frame.power[0], frame.power[0], 0.3], atol=1e-4)
    assert set(frame.alpha) == {0.1}


def test_a_variable_is_read_when_the_problem_is_made():
    shift = np.array([1.0, 0.0])
    problem = iv.Problem(
        lambda theta, z: theta + shift + z,
        lambda theta, y: -jnp.sum((y - theta - shift) ** 2) / 2,
        2,
        no_effect,
        (0, 1),
    )
    shift[0] = 5
    assert problem.power(lambda y: y[0] > 1, [0, 0]).to_frame().power.item() == pytest.approx(0.5, abs=1e-3)
