"""A problem's bounds against linear programmes on grids of the data and against quadrature; its size against NumPy."""

import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr, ndtri
from known_problems import (
    BOUNDARY,
    CORRELATED,
    SWITCH,
    TWO_POINTS,
    behrens_fisher,
    boundary,
    invariant,
    no_effect,
    one_instrument,
)
from scipy import stats

import ivjax as iv

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the worst size lies on a face")]
release = pytest.mark.release
GRID_ERROR = 5e-4  # Of the linear programmes.


def assert_between(best, truth, gap=1e-3, error=GRID_ERROR):
    assert best.converged and best.upper - best.lower <= gap + 1e-12
    assert best.lower - error <= truth <= best.upper + error


def assert_valid(best, covariance, means, draws=400_000):
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(len(covariance)), covariance, draws)
    sizes = np.array([best.rejects(mean + noise).mean() for mean in means])
    error = np.sqrt(best.alpha * (1 - best.alpha) / draws)
    assert best.alpha - 4 * error - 1e-3 < sizes.max() < best.alpha + 4 * error


def test_a_nuisance_near_its_boundary(compiles):
    best = boundary().best_test(BOUNDARY)
    assert_between(best, 0.5486)
    assert_valid(best, CORRELATED, [(0, delta) for delta in (0, 0.37, 1.91, 3.33, 5.77, 8.21, 13.1)])
    assert best.masses.sum() == pytest.approx(1) and "outside that box" in repr(best)
    power = boundary().power(best, BOUNDARY, tolerance=1e-3).to_frame()
    assert best.lower - 5e-4 < power.power.mean() < best.upper + 5e-4
    assert compiles(lambda: boundary().best_test([(1, 1), (-3, 2), (2, 5)], [1, 2, 0], tolerance=0.01)) == 0


def test_the_test_is_the_one_that_its_atoms_describe():
    best = boundary().best_test(TWO_POINTS, [3, 1], tolerance=0.01)
    y = np.random.default_rng(0).normal(1, 3, (2000, 2))

    def mixed(masses, means):
        return masses @ [stats.multivariate_normal.pdf(y, mean, CORRELATED) for mean in means]

    null = mixed(best.masses, np.column_stack([0 * best.atoms, best.atoms]))
    expected = mixed(np.array([0.75, 0.25]), TWO_POINTS) > best.critical_value * null
    assert np.array_equal(best.rejects(y), expected) and best.rejects(y[0]) is bool(expected[0])
    assert np.array_equal(pickle.loads(pickle.dumps(best)).rejects(y.reshape(40, 50, 2)), expected.reshape(40, 50))


def test_a_switch():
    best = boundary().best_test(BOUNDARY, switch=SWITCH)
    assert_between(best, 0.5339)
    assert_valid(best, CORRELATED, [(0, delta) for delta in (0.2, 4.9, 6.3, 7.7, 40)])
    assert best.rejects([[1.95, 6.1], [1.97, 6.1]]).tolist() == [False, True]
    with pytest.raises(ValueError, match="the switch alone rejects 0.1"):
        boundary().best_test(BOUNDARY, switch=(lambda y: y[1] > 6, lambda y: abs(y[0]) > 1.6))


@pytest.mark.parametrize("low, bound, dtype", [(-9, 0.4369, None), (0, 0.5594, None), (0, 0.5594, "float32")])
def test_one_instrument_of_either_sign_or_a_known_one(low, bound, dtype):
    assert_between(one_instrument(low).best_test(TWO_POINTS, dtype=dtype), bound)


def test_too_few_draws_give_wider_bounds_and_a_warning():
    with pytest.warns(iv.ConvergenceWarning, match="bounds are .* apart.*raise draws="):
        best = boundary().best_test(BOUNDARY, draws=70_000)
    assert not best.converged and best.lower < 0.5486 < best.upper and "wider" in repr(best)


@release
def test_behrens_and_fisher():
    alternatives = [(effect, ratio) for effect in (-3, 3) for ratio in range(-2, 3)]
    assert_between(behrens_fisher().best_test(alternatives, tolerance=2e-3), 0.4184, 2e-3)


@release
@pytest.mark.parametrize("k", [2, 5])
def test_the_invariant_model_has_the_nonsimilar_envelope(k):
    lower, upper = iv.envelope(iv.Design.polar(k, 16, 0.8), "nonsimilar").to_frame().power
    best = invariant(k).best_test([(sign * 4 * np.sin(0.8), 4 * np.cos(0.8)) for sign in (-1, 1)], tolerance=2e-3)
    assert_between(best, upper, 2e-3, upper - lower)


@release
def test_two_nuisance_parameters():
    covariance = np.array([[1, 0.5, 0.5], [0.5, 1, 0], [0.5, 0, 1]])
    alternatives = [(beta, one, other) for beta in (-2, 2) for one in (0, 1.5, 3) for other in (0, 1.5, 3)]
    best = iv.Problem.normal(covariance, no_effect, ([0, 0], [7, 7])).best_test(alternatives, tolerance=3e-3)
    assert best.converged and best.lower > stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, 4)
    places = np.vstack([np.random.default_rng(1).uniform(0, 5, (20, 2)), [[0, 0], [0, 2.1], [1.7, 0]]])
    assert_valid(best, covariance, np.column_stack([np.zeros(len(places)), places]))


@release
def test_a_scale_that_spans_orders_of_magnitude():
    """The best test of a variance against a larger one is the chi-squared test at the null's end."""
    problem = iv.Problem(
        lambda sd, z: sd * z, lambda sd, y: -4 * jnp.log(sd) - y @ y / sd**2 / 2, 4, lambda sd: sd, (0.001, 10)
    )
    assert_between(problem.best_test(20), stats.chi2.sf(stats.chi2.isf(0.05, 4) / 4, 4), error=0)


@pytest.mark.parametrize(
    "null, box, top",
    [
        (lambda a: 2 * jnp.exp(-a * a), (-10, 10), 2),
        pytest.param(lambda a: 4 * a / (1 + a * a), (0, 100), 2, marks=release),
        pytest.param(lambda a: 1.5 * jnp.sin(a), (0, 3 * np.pi), 1.5, marks=release),
    ],
)
def test_a_null_that_goes_out_and_comes_back(null, box, top):
    assert_between(
        iv.Problem.normal(1.0, null, box).best_test(3), stats.norm.sf(stats.norm.isf(0.05) + top - 3), error=0
    )


@release
def test_a_likelihood_ratio_that_is_nearly_flat_at_the_cut_off():
    cauchy = iv.Problem(
        lambda centre, z: centre + jnp.tan(np.pi * (ndtr(z[0]) - 0.5)),
        lambda centre, y: -jnp.log1p((y - centre) ** 2),
        1,
        lambda centre: centre,
        (-4, 0),
    )
    assert_between(cauchy.best_test([3, 6]), 0.5201)


@release
def test_a_support_that_moves_with_theta():
    problem = iv.Problem(
        lambda start, z: start - jnp.log(ndtr(z)),
        lambda start, y: jnp.where(y >= start, start - y, -jnp.inf).sum(),
        1,
        lambda start: start,
        (0, 5),
    )
    with warnings.catch_warnings(action="ignore", category=iv.ConvergenceWarning):
        best = problem.best_test(-1)
    assert best.lower <= 1 - 0.95 / np.e <= best.upper and best.lower > 1 - 1 / np.e - 1e-3
    assert best.rejects(stats.expon.ppf(np.linspace(0, 0.999, 1000))).mean() <= 0.051


@release
def test_ties_leave_a_gap_and_a_valid_test():
    binomial = iv.Problem(
        lambda p, z: jnp.sum(z < ndtri(p)),
        lambda p, y: y * jnp.log(p) + (10 - y) * jnp.log1p(-p),
        10,
        lambda p: p,
        (0.05, 0.5),
    )
    with pytest.warns(iv.ConvergenceWarning, match="ties"):
        best = binomial.best_test(0.8)
    assert np.flatnonzero(best.rejects(np.arange(11))).tolist() == [9, 10]
    share = (0.05 - stats.binom.sf(8, 10, 0.5)) / stats.binom.pmf(8, 10, 0.5)
    assert best.lower <= stats.binom.sf(8, 10, 0.8) and best.upper >= best.lower + share * stats.binom.pmf(8, 10, 0.8)


@release
def test_the_bounds_miss_the_truth_at_most_once_in_thirty_seeds():
    problem, truth = iv.Problem.normal(1.0, lambda mean: mean, (-5, 0)), stats.norm.sf(stats.norm.isf(0.1) - 2)
    found = [problem.best_test(2, alpha=0.1, seed=seed) for seed in range(30)]
    assert sum(not best.lower <= truth <= best.upper for best in found) <= 1
    # Against one point, the best test is one-sided along the line to the nearest null point.
    truth = stats.norm.sf(stats.norm.isf(0.05) - np.hypot(1, 1.5))
    found = [one_instrument(0).best_test([1, -1.5], seed=seed) for seed in range(30)]
    assert sum(not best.lower <= truth <= best.upper for best in found) <= 1
