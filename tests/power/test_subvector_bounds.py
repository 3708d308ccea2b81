"""The bounds on the power of a test of one coefficient among two."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import error_of, power_of, reference
from scipy import stats

import ivjax as iv
from ivjax._model import root_densities
from ivjax._numerics import quadrature
from ivjax._power.bounds import subvector_bounds
from ivjax._regions.least_favorable import two_roots

TABLE = reference("subvector_bound")


def with_roots(k, kappa1, kappa2):
    return iv.Design.multivariate(k, np.diag([1, kappa1]), [[kappa2**0.5, 0]], np.eye(3))


def bounds(*design, **options):
    return power_of(iv.envelope(with_roots(*design), "subvector", coefficient=0, **options))


def mass_of_roots(k, kappa1, kappa2):
    """Nodes in s1 and s2, and the probability of each."""
    window = two_roots.Window.of(k, kappa1)
    s1, weights = quadrature.panels(np.linspace(window.s1_low, window.s1_high, 3), 24)
    (unit, unit_weights), top = (
        quadrature.panels(np.array([0, 1]), 64),
        np.minimum(s1, (kappa2 + k) ** 0.5 + 7)[:, None],
    )
    density = np.exp(root_densities.log_density(k, kappa1, kappa2, s1[:, None], top * unit))
    return s1[:, None], top * unit, density * weights[:, None] * top * unit_weights


@pytest.mark.slow
@pytest.mark.parametrize(("kappa1", "kappa2"), [(0.0, 0.0), (7.0, 0.0), (5.0, 2.0), (60.0, 60.0), (1e4, 40.0)])
def test_the_density_has_the_moments_of_a_wishart_matrix(kappa1, kappa2):
    k, (s1, s2, mass) = 5, mass_of_roots(5, kappa1, kappa2)
    moments = [np.sum(mass * value) for value in (1, s1**2 + s2**2, (s1 * s2) ** 2)]
    determinant = k * (k - 1) + (k - 1) * (kappa1 + kappa2) + kappa1 * kappa2
    assert_allclose(moments, [1, 2 * k + kappa1 + kappa2, determinant], rtol=1e-7)


@pytest.mark.release
@pytest.mark.parametrize(
    "row", [pytest.param(row, marks=[] if row.Index in (1, 4) else pytest.mark.slow) for row in TABLE.itertuples()]
)
def test_the_reference_table(row):
    lower, upper = bounds(row.k, row.kappa1, row.kappa2)
    assert 0 <= upper - lower <= 5e-4
    assert_allclose([lower, upper], row.bound, rtol=0, atol=1e-3)
    curves = iv.power(["GKM", "AR"], with_roots(row.k, row.kappa1, row.kappa2), coefficient=0, draws=2**16)
    assert np.all(np.abs(power_of(curves) - [row.GKM, row.AR]) < 1e-3 + 3 * error_of(curves))


@pytest.mark.programs("vectors")
def test_the_lower_bound_is_the_power_of_a_valid_test_by_simulation():
    k, alpha, kappas, draws = 5, 0.1, (9.0, 6.0), 200_000
    mixture = two_roots.least_favourable_mixture(k, alpha, *kappas, two_roots.KNOTS)
    noise = np.random.default_rng(0).standard_normal((draws, k, 2))

    def rate(kappa1, kappa2):
        r = noise + np.eye(k, 2) * np.sqrt([kappa1, kappa2])
        s2, s1 = np.sqrt(np.linalg.eigvalsh(r.mT @ r)).T
        inside = (s1 > mixture.window.s1_low) & (s1 < mixture.window.s1_high)
        return np.mean(inside & (s2 > subvector_bounds.cutoffs_at(mixture, s1)))

    lower = subvector_bounds.evaluate(k, alpha, kappas, mixture).lower
    assert abs(rate(*kappas) - lower) < 4 * np.sqrt(lower * (1 - lower) / draws)
    heaviest, error = mixture.atoms[mixture.masses.argmax()] ** 2, np.sqrt(alpha * (1 - alpha) / draws)
    assert abs(rate(heaviest, 0) - alpha) < 4 * error
    assert max(rate(kappa1, 0) for kappa1 in (0, 5, 30, 100)) < alpha + 4 * error

    # Poor masses and cut-offs that over-reject must widen the bounds, and not move them.
    spoilt = mixture._replace(masses=np.roll(mixture.masses, 3) * 0.7, cutoffs=mixture.cutoffs - 0.1)
    wide = subvector_bounds.evaluate(k, alpha, kappas, spoilt)
    assert wide.lower < lower - 0.01 and wide.upper > lower + 0.001


@pytest.mark.programs("vectors")
def test_a_strong_nuisance_leaves_the_ar_test_with_one_instrument_fewer():
    power = stats.ncx2.sf(stats.chi2.isf(0.01, 3), 3, 7)
    assert_allclose(bounds(4, 1e6, 7, alpha=0.01), power, rtol=0, atol=5e-5)


def test_cells_that_need_no_search():
    assert_allclose(bounds(5, 9, 0), 0.05)
    assert_allclose(bounds(5, 0, 9), 0.05)  # The roots are in order, so an irrelevant nuisance hides any beta.
    assert_allclose(bounds(5, 900, 400), 1, atol=1e-6)


@pytest.mark.release
@pytest.mark.parametrize("design", [(2, 1, 1), (3, 0.2, 0.01), (500, 10, 10), (500, 1e4, 800)])
def test_the_bounds_are_close_in_awkward_cells(design):
    lower, upper = bounds(*design)
    assert 0.05 <= lower <= upper <= min(lower + 5e-4, 1)


def test_bounds_that_stay_apart_warn(monkeypatch):
    monkeypatch.setattr(subvector_bounds, "evaluate", lambda *_: subvector_bounds.Bounds(np.nan, np.nan, 0.0))
    monkeypatch.setattr(two_roots, "least_favourable_mixture", lambda *_: None)
    with pytest.warns(iv.ConvergenceWarning, match="still valid"):
        assert_allclose(bounds(5, 9, 4), [0.05, stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, 4)])


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (with_roots(5, 9, 4), {}, "pass coefficient=0"),
        (with_roots(5, 9, 4), {"coefficient": 0, "method": "qmc"}, "by quadrature"),
        (with_roots(5, 9, 4), {"coefficient": 0, "kind": "SU"}, "use 'subvector'"),
        (iv.Design.polar(5, 9, 1), {"coefficient": 0}, "two endogenous regressors, not p=1"),
        (iv.Design.multivariate(5, np.eye(3), [[1, 0, 0]], np.eye(4)), {"coefficient": 0}, "not p=3"),
    ],
)
def test_bad_input(design, options, message):
    with pytest.raises(ValueError, match=message):
        iv.envelope(design, **{"kind": "subvector"} | options)
