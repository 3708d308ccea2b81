import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from ivjax._numerics import chi, dual, elementary

pytestmark = pytest.mark.usefixtures("x64")
solve = jax.jit(dual.solve, static_argnums=(4, 5))


def test_vectorised_logarithms_match_the_library():
    x = np.exp(np.random.default_rng(0).uniform(-700, 700, 5000))
    np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=1e-15)
    small = np.concatenate([np.geomspace(1e-300, 1e9, 999), -np.geomspace(1e-300, 0.999, 999)])
    np.testing.assert_allclose(jax.jit(elementary.log1p)(small), np.log1p(small), rtol=1e-15)


def test_vectorised_sine_matches_the_library():
    angle = np.concatenate([np.geomspace(1e-200, 0.1, 99), np.linspace(0, np.pi / 2, 999)])
    np.testing.assert_allclose(jax.jit(elementary.acute_sine)(angle), np.sin(angle), rtol=2e-15)


@pytest.mark.parametrize("dof", [1, 2, 3, 4, 9, 200, 501])
def test_chi_tail_and_sampler(dof):
    radius = stats.chi.isf(np.geomspace(1e-200, 0.999, 60), dof)
    np.testing.assert_allclose(jax.jit(chi.sf, static_argnums=0)(dof, radius), stats.chi.sf(radius, dof), rtol=1e-10)
    if dof > 1:
        normal = np.linspace(-5.5, 5.5, 51)
        expected = stats.chi.isf(special.ndtr(-normal), dof)
        for dtype, tolerance in ((np.float64, 1e-8), (np.float32, 2e-5)):
            found = jax.jit(chi.from_normal, static_argnums=0)(dof, normal.astype(dtype))
            np.testing.assert_allclose(found, expected, rtol=tolerance)


def lopsided(s):
    return np.logaddexp(1.5 * s[:, 0] + 0.1 * np.sum(s * s, axis=1), s[:, 1] - s[:, 0] - 1)


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 5, 20])
def test_relaxed_solution_decides_as_the_linear_programme(k):
    s, fresh = np.random.default_rng(k).standard_normal((2, 10_000, k))
    unit = np.quantile(lopsided(s), 0.95)
    programme = optimize.linprog(
        -np.exp(lopsided(s) - unit), A_eq=np.c_[np.ones(len(s)), s].T, b_eq=[500] + [0] * k, bounds=(0, 1)
    )
    exact = np.exp(lopsided(fresh) - unit) > -np.c_[np.ones(len(s)), fresh] @ programme.eqlin.marginals
    found = solve(lopsided(s), s.T, np.full(len(s), 1e-4), 0.05, 0.03, 1e-3)
    assert found.converged and found.residual < 5e-5
    assert np.mean((dual.excess(lopsided(fresh), fresh.T, found.log_kappa, found.tilt) > 0) == exact) >= 0.995


@pytest.mark.slow
@pytest.mark.parametrize("steepness", [0.01, 1, 15, 100])
def test_exponential_weights_give_the_two_sided_normal_test(steepness):
    z = special.ndtri((np.arange(20_000) + 0.5) / 20_000)
    found = solve(steepness * z, z[None], np.full(len(z), 1 / len(z)), 0.05)
    rejected = dual.excess(steepness * z, z[None], found.log_kappa, found.tilt) > 0
    assert found.converged and np.mean(rejected != (np.abs(z) > 1.959964)) < 5e-4


@pytest.mark.slow
def test_implicit_gradients_match_finite_differences():
    s = np.random.default_rng(1).standard_normal((4000, 2))

    @jax.jit
    def multipliers(shift):
        found = dual.solve(lopsided(s) + shift * s[:, 1] ** 2, s.T, jnp.full(4000, 1 / 4000), 0.05, 0.2, 1e-10)
        return jnp.append(found.log_kappa, found.tilt)

    difference = (multipliers(0.1 + 1e-5) - multipliers(0.1 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacrev(multipliers)(0.1), difference, rtol=1e-5)
