import jax
import numpy as np
import pytest
from oracles import power_of

import ivjax as iv


@pytest.mark.release
def test_the_learned_test_halves_clrs_shortfall_also_between_its_training_points():
    def design(exponents, angles):
        return iv.Design.polar(5, np.sqrt(5) * 2.0**exponents, angles * np.pi / 2)

    learned = iv.learn_weight(design(np.arange(-1, 6.1, 0.5), np.linspace(0, 1, 12)))
    assert learned.converged and 0 < learned.regret - learned.lower_bound < 1e-3 and learned.regret <= 0.013
    between = design(np.arange(-0.75, 6, 0.5), np.append(np.arange(0.5, 11) / 11, 1))
    shortfall = power_of(iv.envelope(between)) - power_of(iv.power([learned.test, "CLR"], between)).reshape(2, -1)
    assert shortfall[0].max() <= 0.013 and shortfall[1].max() == pytest.approx(0.029, abs=1e-3)


@pytest.mark.programs("quadrature")
def test_unfinished_learning_says_so():
    with pytest.warns(iv.ConvergenceWarning, match="raise steps"):
        learned = iv.learn_weight(iv.Design.polar(5, [4, 16], [0.4, 1.5]), steps=0)
    assert not learned.converged and learned.lower_bound < learned.regret
    with pytest.raises(ValueError, match="off the null"):
        iv.learn_weight(iv.Design.polar(5, 4, 0))


@pytest.mark.release
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("constraint", "symmetric"), [("similar", True), ("LU", False)])
def test_power_function_matches_power_and_finite_differences(constraint, symmetric):
    design = iv.Design.polar(5, [4, 16], [-0.4, 1.2])
    function = iv.power_function(design, constraint=constraint, symmetric=symmetric)
    point = np.array([[3.0, 12.0], [0.5, -1.1], [0.7, 0.3]])
    gradient = jax.grad(lambda x: function(*x) @ np.arange(1.0, 5))(point)

    def objective(x):
        return power_of(iv.power(iv.WAP(iv.Weight.points(*x, symmetric), constraint), design)) @ np.arange(1, 5)

    assert function(*point) @ np.arange(1, 5) == pytest.approx(objective(point), abs=1e-6)
    steps = 1e-3 * np.eye(6).reshape(6, 3, 2)
    differences = [(objective(point + step) - objective(point - step)) / 2e-3 for step in steps]
    np.testing.assert_allclose(gradient.ravel(), differences, rtol=1e-3, atol=2e-6)
