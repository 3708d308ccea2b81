"""The derivatives of `power_function`, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_within_errors, power_of

import ivjax as iv

pytestmark = pytest.mark.usefixtures("x64")
NATIVE = iv.Design.native(3, 8, [-0.7, 0.9], rho=0.5)
GENERAL = iv.Design.moreira(2, 8, [-0.7, 0.9], rho=0.5, kronecker=False)
slow = pytest.mark.slow


def assert_derivatives(function, x, tolerance):
    """Each is within `tolerance` of the largest of its order. The differences are exact to the fourth order."""

    @jax.jit  # One program for all three orders, since compiling takes nearly all of the time.
    def orders(x):
        def gradient(x):
            value, slope = jax.value_and_grad(function)(x)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        return value, slope, hessian

    x = np.array(x, float)
    around = [[orders(x + multiple * step) for multiple in (-2, -1, 1, 2)] for step in np.eye(len(x)) / 100]
    for order in (1, 2):
        exact = orders(x)[order]
        differences = [np.dot([1, -8, 8, -1], [each[order - 1] for each in line]) / 0.12 for line in around]
        assert np.abs(exact).max() > 1e-5
        np.testing.assert_allclose(exact, differences, rtol=0, atol=tolerance * np.abs(exact).max())


@pytest.mark.slow
def test_the_second_derivative_in_the_angle():
    power = iv.power_function(iv.Design.polar(5, [4, 16], [0, 0.5, 1.2]))
    assert_derivatives(lambda x: power(8.0, x[0], 1.0).mean(), [0.5], 1e-5)


@pytest.mark.release
@pytest.mark.parametrize(("constraint", "symmetric"), [("similar", True), ("similar", False), ("LU", False)])
def test_in_beta_lambda_and_mass(constraint, symmetric):
    power = iv.power_function(NATIVE, constraint=constraint, symmetric=symmetric)

    def average(x):
        return power(beta=jnp.array([x[0], -0.5]), lam=x[1], mass=jnp.array([x[2], 1])).mean()

    assert_derivatives(average, [0.8, 6, 2], 1e-5)


@pytest.mark.release
@pytest.mark.parametrize("constraint", ["similar", "SU"])
def test_under_a_general_covariance(constraint):
    power = iv.power_function(GENERAL, constraint=constraint, draws=64)

    def average(x):
        return power(jnp.array([x[0], -0.5]), jnp.array([[x[1], 1], [0.5, 2]]), jnp.array([x[2], 1])).mean()

    assert_derivatives(average, [0.8, 2, 2], 3e-3)  # The rays are solved to 3e-4 of alpha.


@pytest.mark.release
@pytest.mark.parametrize(
    ("design", "make", "constraint", "tolerance"),
    [
        (NATIVE, iv.Weight.mm2, "similar", 1e-4),
        (NATIVE, iv.Weight.mm1, "SU", 1e-3),
        (GENERAL, iv.Weight.mm2, "SU", 3e-3),
        (GENERAL, iv.Weight.mm1, "similar", 3e-3),
        (GENERAL, lambda scale=1: iv.Weight.gaussian([-1, 1], scale=scale).symmetrised(), "similar", 3e-3),
    ],
)
def test_in_a_gaussian_weights_scale(design, make, constraint, tolerance):
    power = iv.power_function(design, constraint=constraint, weight=make(), draws=512)
    assert_derivatives(lambda x: power(x[0])[0], [2.0], tolerance)
    assert_within_errors(iv.power(iv.WAP(make(2.0), constraint), design, method="qmc"), power(2.0))


@slow
def test_the_papers_coordinates_give_the_point_optimal_test():
    for design in (NATIVE, iv.Design.moreira(3, 8, [-0.7, 0.9], beta0=0.2)):
        envelope = power_of(iv.envelope(design))
        assert iv.power_function(design)(beta=0.9, lam=8.0)[1] == pytest.approx(envelope[1], abs=1e-5)


@pytest.mark.slow
def test_lambda_scales_the_designs_first_stage():
    power = iv.power_function(GENERAL, draws=16)
    assert power(beta=0.9, lam=2.0) == pytest.approx(np.asarray(power(0.9, np.ones(2), 1.0)))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: iv.power_function(NATIVE)(4.0, 0.5, beta=1.0), TypeError, "either r2 and theta"),
        (lambda: iv.power_function(NATIVE)(beta=1.0, lam=-1.0), ValueError, "lam"),
        (lambda: iv.power_function(NATIVE)(beta=0.0, lam=1.0), ValueError, "on the null"),
        (lambda: iv.power_function(iv.Design.polar(2, 4, 1))(beta=1.0, lam=1.0), ValueError, "Design.native"),
        (lambda: iv.power_function(iv.Design.hac(GENERAL.sigma, np.eye(2), 1))(1.0, lam=1.0), ValueError, "direction"),
        (lambda: iv.power_function(NATIVE, weight=iv.Weight.points(4, 1)), ValueError, "no scale"),
        (lambda: iv.power_function(NATIVE, weight="MM2"), TypeError, "Weight.mm2"),
        (lambda: iv.power_function(NATIVE, weight=iv.Weight.mm2())(-1.0), ValueError, "scale"),
        (lambda: iv.power_function(NATIVE, weight=iv.Weight.mm1(), symmetric=True), ValueError, "symmetrised"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
