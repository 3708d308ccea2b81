"""The usual mistakes in a model of one's own."""

import jax.numpy as jnp
import numpy as np
import pytest
from known_problems import CORRELATED, no_effect, one_instrument

import ivjax as iv

pytestmark = pytest.mark.slow


def shifted(theta, z):
    return theta + z


def normal(theta, y, variance=1.0):
    return -jnp.sum((y - theta) ** 2) / variance / 2


def problem(draw=shifted, log_density=normal, null=no_effect, nuisance=(0, 5), noise=2):
    return iv.Problem(draw, log_density, noise, null, nuisance)


def scaled(theta, z):
    return theta[0] + jnp.exp(theta[1]) * z


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: problem(log_density=lambda theta, y: normal(theta, y, 2.0)), "does not match draw"),
        (lambda: problem(log_density=lambda theta, y: normal(theta, y, 1.05)).best_test([2, 1]), "does not match draw"),
        (lambda: problem(lambda theta, z: theta + np.linalg.cholesky(CORRELATED) @ z), "does not match draw"),
        (lambda: problem(scaled, lambda theta, y: normal(theta[0], y, jnp.exp(2 * theta[1]))), "leave out a constant"),
        (lambda: problem(log_density=lambda theta, y: theta @ y), "leave out a constant"),
        (lambda: problem(log_density=lambda theta, y: jnp.log(y[0]) + normal(theta, y)), "log_density gives NaN"),
        (lambda: problem(lambda theta, z: theta + jnp.sqrt(z)), "draw gives NaN"),
        (lambda: problem(null=lambda d: no_effect(jnp.log(d))), "null gives NaN or infinity at 0"),
        (lambda: problem(log_density=lambda theta, y: -((y - theta) ** 2) / 2), r"shape \(2,\).*sum over"),
        (lambda: problem(noise=3), r"cannot run draw\(theta, z\) with theta of shape \(2,\) and z of shape \(3,\)"),
        (lambda: problem(lambda theta, z: theta + np.exp(z)), "write it in jax.numpy"),
        (lambda: problem(nuisance=(5, 0)), "empty box"),
        (lambda: problem(nuisance=[(0, 5), (0, 5)]), "a single point"),
        (lambda: problem(null=lambda n: jnp.array([n[0], n[1]])), "beyond the end"),
        (lambda: problem(lambda theta, z: theta + 0.3), "same y for every z"),
        (lambda: one_instrument().power(lambda y: y[0] > 0, [1e6, 0], dtype="float32"), "centre it"),
        (lambda: problem(nuisance=(0, np.inf)), "nuisance must be finite"),
        (lambda: problem(nuisance=([0] * 5, [1] * 5)), "limit is 4"),
        (lambda: problem(nuisance=(0, 1e6)), "narrow it"),
        (lambda: iv.Problem.normal(np.eye(3), no_effect, (0, 1)), "must be 2 x 2"),
        (lambda: one_instrument().best_test([[2, 1], [0, 1.234]]), r"\(0, 1.234\) lies on the null"),
        (lambda: one_instrument().envelope([0, -9]), "lies on the null"),
        (lambda: one_instrument().best_test([1, 2, 3]), r"theta of shape \(2,\)"),
        (lambda: one_instrument().best_test([[1, 2]], [1, 1]), "one mass per point"),
        (lambda: one_instrument().best_test([1, 2], switch=lambda y: y[0] > 0), "two functions"),
        (lambda: one_instrument().best_test([1, 2], switch=(lambda y: y > 0, lambda y: y[0] > 0)), "one boolean"),
        (lambda: one_instrument().power(lambda y: y[0], [1, 2]), "outside 0 to 1"),
        (lambda: one_instrument().power([lambda y: y[0] > 0, lambda y: y[0] > 1], [1, 2]), "a different name"),
    ],
)
def test_it_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_box_that_stops_short_of_the_worst_size_gets_a_warning():
    with pytest.warns(UserWarning, match="nuisance value 9, and is still rising"):
        one_instrument().best_test([1, 10], tolerance=0.01)
    assert one_instrument().best_test([1, 5], tolerance=0.01).converged
