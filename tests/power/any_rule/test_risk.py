"""Estimators' errors, against separate integrals, plain simulation and fits."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from oracles import reference

import ivjax as iv


@pytest.mark.programs("vectors")
def test_the_separate_integrals():
    for (lam, rho), rows in reference("quantiles").groupby(["lam", "rho"]):
        found = iv.risk("2SLS", iv.Design.native(1, lam, 0, rho=rho))
        assert found.value.tolist() == pytest.approx(rows.error_of_2sls.tolist(), rel=0.01, abs=1e-3)


@pytest.mark.slow
def test_liml_and_fuller_given_an_event_match_plain_simulation():
    design = iv.Design.native(4, 10, 0.7, omega=[[2, 1], [1, 1]])
    r, omega = design.draw(200_000)[0], design.sigma[::4, ::4]
    gram = (r.mT @ r)[np.sum(r[..., 1] ** 2, axis=1) > 12]
    kappa = np.linalg.eigvals(np.linalg.solve(omega, gram)).min(axis=1)
    frame = iv.risk(["LIML", "Fuller"], design, [0.1, 0.5], given=lambda d: d.f > 3)
    for name, own in (("LIML", kappa), ("Fuller", kappa - 1)):
        errors = (gram[:, 0, 1] - own * omega[0, 1]) / (gram[:, 1, 1] - own * omega[1, 1]) - 0.7
        assert_allclose(
            np.mean(errors[:, None] < frame.value[frame.curve == name].values, axis=0), [0.1, 0.5], atol=0.006
        )


@pytest.mark.slow
def test_the_mean_of_2sls_is_a_confluent_hypergeometric_function():
    (mean,) = (
        iv.risk("2SLS", iv.Design.native(6, 9, 0, rho=0.8), 0.5, moments="mean")
        .query("quantile == 'mean'")
        .itertuples()
    )
    assert abs(mean.value - 0.8 * scipy.special.hyp1f1(1, 3, -4.5)) < 4 * mean.error < 1e-3


def test_the_unbiased_estimate_averages_to_the_truth():
    """It is linear in y, so only the first stage needs an integral."""
    sigma, mu, beta = np.array([[1, 0.6], [0.6, 2.0]]), 2.5, 1.5

    def weighted(x):
        fit = iv.fit_estimates([beta * mu + 0.3 * (x - mu)], [x], sigma)
        return fit.unbiased_estimate() * scipy.stats.norm.pdf(x, mu, np.sqrt(2))

    assert scipy.integrate.quad(weighted, -30, 40, points=[mu])[0] == pytest.approx(beta, abs=1e-7)
    flipped, plain = (iv.fit_estimates([sign * 1.0], [sign * 2.0], sigma).unbiased_estimate(sign) for sign in (-1, 1))
    assert flipped == pytest.approx(plain)


@pytest.mark.slow
def test_on_whole_data_sets_the_errors_are_the_fits():
    sample, design = iv.Sample(clusters=[4] * 15), iv.Design.native(1, 6, 0.5, rho=0.5)
    fits = [iv.fit_arrays(**sample.rows(design, index=index)) for index in range(401)]
    expected = np.median([(fit.estimates["Fuller"], fit.unbiased_estimate()) for fit in fits], axis=0) - 0.5
    assert_allclose(iv.risk(["Fuller", "unbiased"], design, 0.5, sample=sample, draws=401).value, expected, 1e-7)


@pytest.mark.release
@pytest.mark.parametrize("options", [{"draws": 2**16}, {"sample": iv.Sample(40), "draws": 4000}])
def test_the_stated_error_is_the_spread_over_seeds(options):
    frames = [iv.risk("LIML", iv.Design.native(3, 8, 0, rho=0.5), seed=seed, **options) for seed in range(100)]
    ratio = np.std([each.value for each in frames], axis=0, ddof=1) / np.mean([each.error for each in frames], axis=0)
    assert np.all((ratio > 1 / 1.5) & (ratio < 1.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator, k, options, message",
    [
        ("LIML", 5, {"moments": "mean"}, "no moments"),
        ("2SLS", 2, {"moments": "mse"}, "only below k=2"),
        (lambda d: d.estimate, 5, {"moments": "mean"}, "cannot tell"),
        (lambda d: d.f > 1, 1, {}, "one number"),
        (lambda d: (-d.f) ** 0.5, 1, {"draws": 4096}, "NaN"),
        ("unbiased", 2, {}, "k = 1"),
        ("2SLS", 1, {"given": lambda d: d.f > 200, "draws": 4096}, "almost never"),
        ("2SLS", 1, {"quantiles": 1}, "strictly between"),
    ],
)
def test_bad_input(estimator, k, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        iv.risk(estimator, iv.Design.native(k, 4, 0), **options)
