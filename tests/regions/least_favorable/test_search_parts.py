"""The pieces of the least favourable searches, each against brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

from ivjax._model import strength
from ivjax._model.profiles import Profile
from ivjax._numerics import chebyshev, interior_point, roots
from ivjax._runtime import jax_settings


@pytest.mark.slow
@pytest.mark.parametrize(("k", "t"), [(1, 0.0), (5, 30.0), (400, 3.0)])
def test_the_supremum_bounds_the_size_of_rough_profiles_closely(k, t):
    rng, knots = np.random.default_rng(k), np.linspace(*strength.window(k, np.array(t)), 64)
    bound = jax.jit(lambda knots, levels: Profile(k, knots, levels).supremum(13.0))
    for levels in (rng.uniform(size=64), 1.0 * (np.arange(64) // 5 % 2), np.eye(64)[1], np.eye(64)[-1]):
        profile, grid, r = Profile(k, knots, levels), np.linspace(0, 45, 2251), np.linspace(0, 45, 225_001)
        sizes = CubicSpline(grid, profile.size(grid))(r)
        with jax_settings.standard(jax.devices()[0]):
            assert 0 <= float(bound(knots, levels)) - sizes.max() < 2e-7
    tau = np.linspace(knots[0], knots[-1], 63 * 200 + 1)[1:]
    density = 2 * tau * stats.ncx2.pdf(tau**2, k, r[sizes.argmax()] ** 2)
    assert sizes.max() == pytest.approx(np.trapezoid(density * profile(tau), tau), rel=1e-5)


def test_the_peak_is_that_of_the_spline():
    rates = np.vstack([np.random.default_rng(0).uniform(size=(20, 30)), np.ones(30), np.arange(30.0)])
    spline = CubicSpline(np.arange(29), rates[:, :-1], axis=1, bc_type=("clamped", "not-a-knot"))
    expected = np.maximum(spline(np.linspace(0, 28, 56_001)).max(axis=1), rates[:, -1])
    np.testing.assert_allclose(strength.peak(rates), expected, atol=1e-6)


def test_the_line_search_finds_the_same_length_at_once_as_by_bisection():
    lengths, crossings = interior_point.LENGTHS, np.append(np.geomspace(1e-6, 2, 60), -1)
    found = []
    for width in (1, len(lengths)):
        with jax_settings.standard(jax.devices()[0]):
            search = jax.vmap(lambda at, w=width: roots.refined_crossing(lambda x: x - at, jnp.array(lengths), 2, w))
            found.append(np.asarray(jax.jit(search)(crossings)))
    np.testing.assert_allclose(*found, rtol=1e-14)
    shortfall = np.clip(crossings, 0, 1) - found[0]
    assert np.all((shortfall >= 0) & (shortfall <= 0.07 * np.abs(crossings)))


def test_newtons_method_survives_a_start_where_the_function_is_flat():
    with jax_settings.standard(jax.devices()[0]):
        ends = roots.Bracket(*jnp.array([-9.0, 9.0]))
        root = jax.vmap(lambda start: roots.newton(lambda x: jnp.tanh(50 * (x - 0.3)), start, ends, 1e-10))
        np.testing.assert_allclose(jax.jit(root)(np.linspace(-20, 20, 41)), 0.3, atol=1e-10)


@pytest.mark.parametrize("decay", [0.2, 0.9])  # Summed in powers, and by Clenshaw's recurrence.
def test_a_chebyshev_series_is_summed_to_rounding_error(decay):
    series, x = np.random.default_rng(0).normal(size=41) * decay ** np.arange(41), np.linspace(-1, 1, 201)
    found = chebyshev.evaluate(tuple(series.tolist()), x)
    np.testing.assert_allclose(found, np.polynomial.chebyshev.chebval(x, series), rtol=0, atol=3e-14)
