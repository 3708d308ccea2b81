"""The wild tests warn where skewed errors meet high leverage, and seldom elsewhere."""

import warnings

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import ivjax as iv
from ivjax._inference.estimation import leverage, skewness


def skewed(rng, shape):
    return rng.lognormal(size=shape) - np.exp(0.5)


def fitted(z, errors, **options):
    options = options or {"cov": "HC1"}
    return iv.fit_arrays(errors[:, 0], 0.95 * errors[:, 0] + 0.31 * errors[:, 1], z, **options)


def lognormal(rng, n=100, k=3, sign=1, **options):
    z = rng.lognormal(size=(n, k))
    return fitted(z, sign * skewed(rng, (n, 2)) * z[:, :1], **options)


def few_treated(rng):
    z = (np.arange(100) < 10)[:, None] * 1.0
    return fitted(z, ((rng.random((100, 2)) < 0.1) - 0.1) * (1 + 3 * z))


def random_coefficient(rng):
    z = rng.standard_t(3, (100, 2))
    return fitted(z, skewed(rng, (100, 2)) * z[:, :1])


def noisy_side(rng):
    z = rng.normal(size=(100, 3))
    return fitted(z, skewed(rng, (100, 2)) * np.exp(z[:, :1]))


def skewed_clusters(rng):
    cluster = np.repeat(np.arange(20), 8)
    z = rng.lognormal(size=(20, 1))[cluster]
    errors = (skewed(rng, (20, 2))[cluster] + rng.normal(size=(160, 2))) * z
    return fitted(z, errors, cov="cluster", clusters=cluster)


def uneven_clusters(rng):
    cluster = np.repeat(np.arange(20), np.geomspace(1, 200, 20).round().astype(int))
    columns = rng.normal(size=(len(cluster), 5)) + rng.normal(size=(20, 5))[cluster]
    return fitted(columns[:, 2:], columns[:, :2], cov="cluster", clusters=cluster)


def rare_shocks(rng):
    z = (rng.random((200, 1)) < 0.1) * rng.standard_t(2, (200, 1))
    return fitted(z, rng.normal(size=(200, 2)), cov="HAC", lags=4)


def judges(rng):
    return fitted(np.repeat(np.eye(20), 15, axis=0)[:, 1:], rng.normal(size=(300, 2)))


def symmetric_errors(rng):
    z = rng.lognormal(size=(200, 3))
    return fitted(z, rng.normal(size=(200, 2)) * z[:, :1])


def rejects_unwarned(fit, test, seed):
    if leverage.bootstrap_doubt(fit._form.rows):
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iv.SizeWarning)
        return fit.test(test, seed=seed).pvalue < 0.05


def test_both_tests_the_summary_and_the_table_say_so():
    fit = lognormal(np.random.default_rng(7))
    for test in ("AR-wild", "CLR-wild"):
        with pytest.warns(iv.SizeWarning, match="residuals are skewed and a few rows"):
            fit.test(test)
        for text in (fit.summary(test), iv.table(fit, tests=test)):
            assert " ".join(text.split()).count("residuals are skewed") == 1
    with pytest.warns(iv.SizeWarning, match="Use AR-wild. The residuals are skewed"):
        fit.test("AR")
    with pytest.warns(iv.SizeWarning, match="a few clusters"):
        skewed_clusters(np.random.default_rng(1)).confidence_set("AR-wild")


def test_a_table_says_so_beside_a_test_that_has_no_doubt():
    rng = np.random.default_rng(0)
    z = rng.exponential(size=(600, 1))
    fit = fitted(z, skewed(rng, (600, 2)) * z)
    assert "over-reject" not in iv.table(fit, tests="AR")
    assert "residuals are skewed" in iv.table(fit, tests=["AR", "AR-wild"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw",
    [lognormal, lambda rng: lognormal(rng, 30, 1, -1), few_treated, random_coefficient, noisy_side, skewed_clusters],
)
def test_few_false_rejections_come_without_a_warning(draw):
    """Each design's size is over 0.1. The unwarned part is under 0.04, which is 3 standard errors below the limit."""
    rng = np.random.default_rng(7)
    fits = [draw(rng) for _ in range(400)]
    for test in ("AR-wild", "CLR-wild"):
        assert np.mean([rejects_unwarned(fit, test, seed) for seed, fit in enumerate(fits)]) <= 0.07


@pytest.mark.slow
@pytest.mark.parametrize("draw", [uneven_clusters, rare_shocks, judges, symmetric_errors])
def test_symmetric_errors_seldom_get_the_warning(draw):
    """The rates are at most 0.05, which is 4 standard errors below the limit."""
    rng = np.random.default_rng(0)
    assert np.mean([leverage.bootstrap_doubt(draw(rng)._form.rows) is not None for _ in range(300)]) <= 0.1


def test_the_expansion_is_the_t_tests_for_one_instrument():
    """The term in the skewness of a two-sided t test's size."""
    x = scipy.stats.norm.isf(0.025)
    expected = 2 * scipy.stats.norm.pdf(x) * x * (x**4 + 2 * x**2 - 3) / 18
    assert_allclose(skewness._added_size(1, 0.05, 1.0, 1.0, 1.0), expected)


@pytest.mark.parametrize(("k", "tolerance"), [(3, 1e-12), (40, 0.1)])
def test_third_moments_are_sums_over_the_hat_matrix(k, tolerance):
    columns = np.linalg.qr(np.random.default_rng(0).exponential(size=(300, k)) - 1)[0]
    hat = columns @ columns.T
    found = skewness._Units(columns, columns, np.ones(300)).third_moments(columns)
    assert_allclose(found, [np.sum(hat**3), np.diag(hat) @ hat @ np.diag(hat)], rtol=tolerance)


def test_frequency_weights_count_as_repeated_rows():
    rng = np.random.default_rng(0)
    found = []
    for _ in range(30):
        z, errors, counts = rng.exponential(size=(80, 1)), rng.gamma(3, size=(80, 2)), rng.integers(1, 4, 80)
        short = fitted(z, errors, cov="HC1", weights=counts, weight_type="frequency")
        long = fitted(np.repeat(z, counts, axis=0), np.repeat(errors, counts, axis=0))
        found.append(leverage.bootstrap_doubt(short._form.rows))
        assert found[-1] == leverage.bootstrap_doubt(long._form.rows)
    assert any(found) and not all(found)


def test_absorbed_clusters_and_several_regressors():
    rng = np.random.default_rng(0)
    cluster = np.arange(300) // 10
    z = rng.lognormal(size=(300, 3))
    errors = skewed(rng, (300, 3)) * z[:, :1]
    fit = iv.fit_arrays(errors[:, 0], errors[:, 1:], z, cov="cluster", clusters=cluster, absorb=cluster)
    with pytest.warns(iv.SizeWarning, match="a few rows"):
        fit.test("AR-wild")
