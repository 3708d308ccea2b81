import pickle

import hac_designs
import jax
import numpy as np
import pytest
from oracles import error_of, power_of

import ivjax as iv

MODEL = hac_designs.moreira(2, 4)
DESIGN = MODEL.over_directions(hac_designs.spread_directions(2, 6))


@pytest.mark.slow
@pytest.mark.parametrize("constraint", [None, "similar"])
def test_the_bounds_close_and_hold_for_other_tests(constraint):
    learned, envelope = iv.learn_weight(DESIGN, constraint=constraint), power_of(iv.envelope(DESIGN, "SU"))
    assert learned.converged and learned.regret - learned.lower_bound < 0.008 and 0 < learned.error < 0.0012
    assert learned.test.constraint == (constraint or "SU") and "first stages" in learned.note
    for other in ("AR", "LM"):
        assert learned.weight.mass @ (envelope - power_of(iv.power(other, DESIGN))) > learned.lower_bound
    fresh = iv.power(learned.test, DESIGN, seed=7)
    assert abs(np.max(envelope - power_of(fresh)) - learned.regret) < 4.5 * np.hypot(
        error_of(fresh).max(), learned.error
    )
    plain = iv.power(learned.test, DESIGN, method="simulation", draws=16, seed=7)
    average = learned.weight.mass @ (envelope - power_of(plain))
    assert abs(average - learned.lower_bound) < 4.5 * (learned.weight.mass @ error_of(plain) + learned.error)


@pytest.mark.release
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("k", "constraint"), [(2, "SU"), (3, "similar")])
def test_power_function_matches_power_and_finite_differences(k, constraint):
    design, rng = iv.Design.moreira(k, 2 * k, [-0.8, 0, 0.9], kronecker=False), np.random.default_rng(0)
    function = pickle.loads(pickle.dumps(iv.power_function(design, constraint=constraint, draws=256)))
    point = np.array([-0.7, 0.5, 1.1]), 1 + rng.standard_normal((3, k)), np.array([0.5, 0.2, 0.3])
    expected = iv.power(iv.WAP(iv.Weight.hac(*point), constraint), design, draws=1024)
    np.testing.assert_array_less(np.abs(function(*point) - power_of(expected)), 4.5 * 2 * error_of(expected))

    def objective(*point):
        return function(*point) @ np.array([1.0, 3, 2])

    for index, gradient in enumerate(jax.grad(objective, (0, 1, 2))(*point)):
        step = 1e-4 * rng.standard_normal(gradient.shape)
        ahead, behind = (
            [part + sign * step if j == index else part for j, part in enumerate(point)] for sign in (1, -1)
        )
        assert float(np.sum(gradient * step)) == pytest.approx(
            float(objective(*ahead) - objective(*behind)) / 2, rel=2e-3
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: iv.learn_weight(iv.Design.polar(5, 4, 1), constraint="SU"), "Design.hac"),
        (lambda: iv.learn_weight(DESIGN, constraint="LU"), "constraint"),
        (lambda: iv.learn_weight(iv.Design.hac(MODEL.sigma, MODEL.mu, 0)), "off the null"),
        (lambda: iv.power_function(DESIGN, constraint="LU"), "'SU'"),
        (lambda: iv.power_function(DESIGN)([1, 2], [1, 2, 3], [1, 1]), "length k=2"),
        (lambda: iv.power_function(DESIGN)([1, 2], [1, 2], [1, -1]), "mass holds -1"),
        (lambda: iv.power_function(DESIGN)([0, 1], [1, 2], [1, 0]), "all its mass on the null"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
