"""Whatever a SizeWarning recommends must run on that fit."""

import warnings

import numpy as np
import pytest
import samples
from scipy import stats

import ivjax as iv
from ivjax._inference.on_data import wild

ROWS = np.arange(120)


def fitted(k, p=1, by_cluster=None, **options):
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=(120, k)), rng.normal(size=120)
    z = z if by_cluster is None else z[by_cluster]
    x = z @ rng.normal(size=(k, p)) + u[:, None] + rng.normal(size=(120, p))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The two-way")
        return iv.fit_arrays(x.sum(axis=1) + u, x, z, **options)


def warning_of(fit, test="AR", **options):
    with pytest.warns(iv.SizeWarning) as caught:
        fit.test(test, 1, **options)
    return next(str(each.message) for each in caught if each.category is iv.SizeWarning)


@pytest.mark.parametrize(
    "options",
    [
        {"cov": "HAC", "lags": 8},
        {"cov": "driscoll-kraay", "time": ROWS // 4, "lags": 1},
        {"cov": "cluster", "clusters": ROWS // 6},
    ],
)
def test_the_bootstrap_is_named_and_shown(options):
    fit = fitted(4, **options)
    assert warning_of(fit).endswith("Use AR-wild.")
    assert (fit.test("AR-wild", 1).pvalue >= 0.05) == (1 in fit.confidence_set("AR-wild"))
    assert "AR-wild set" in iv.table(fit) and "AR-wild" in [line.get_label() for line in fit.plot().axes[0].lines]
    several = fitted(4, p=2, **options)
    assert "AR-wild's joint test" in warning_of(several) and several.test("AR-wild", 1).pvalue > 0


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"cov": "cluster", "clusters": ROWS % 5}, "it takes more clusters."),
        ({"cov": "HAC", "lags": 40}, "it takes fewer lags or more rows."),
        ({"cov": "cluster", "clusters": [ROWS % 4, ROWS % 5]}, "it takes more clusters."),
    ],
)
def test_a_bootstrap_that_cannot_reject_is_not_recommended(options, advice):
    message = warning_of(fitted(2, **options))
    assert message.endswith(advice) and "AR-wild" not in message


def test_two_way_clusters_name_a_way_that_can_be_fitted():
    ways = {"few": ROWS % 4, "more": ROWS % 15}
    columns = dict(zip("yxab", np.random.default_rng(0).normal(size=(4, 120)), strict=True)) | ways
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The two-way")
        message = warning_of(iv.fit("y ~ [x ~ a + b]", columns, "cluster", list(ways)))
    assert "clustering by 'more' alone" in message and "AR-wild" in message
    assert iv.fit("y ~ [x ~ a + b]", columns, "cluster", "more").test("AR-wild").pvalue > 0


def test_a_set_that_is_too_large_is_not_promised(monkeypatch):
    monkeypatch.setattr(wild, "MAX_STORED", 10_000)
    fit = fitted(4, cov="cluster", clusters=ROWS // 6)
    assert "AR-wild's test (its set is too large)" in warning_of(fit)
    with pytest.raises(ValueError, match="fewer instruments, or call test"):
        fit.confidence_set("AR-wild")


def test_absorbing_is_advised_only_if_the_instruments_outlast_it():
    groups = np.maximum(ROWS // 3, 27)
    assert "absorb" in warning_of(fitted(1, cov="cluster", clusters=groups), "AR-wild")
    assert "absorb" not in warning_of(fitted(1, by_cluster=groups, cov="cluster", clusters=groups), "AR-wild")


def test_the_bootstrap_asks_for_more_lags_in_a_persistent_series():
    assert "use more lags" in warning_of(samples.series(np.random.default_rng(0), 400, 1, 0.9, 2), "AR-wild")
    samples.series(np.random.default_rng(0), 400, 1, 0.9, 24).test("AR-wild")


@pytest.mark.slow
def test_few_degrees_of_freedom_under_the_default_covariance():
    fit = samples.judges(np.random.default_rng(0), 100, 2, "homoskedastic")
    for test in ("AR", "LM", "CLR"):
        message = warning_of(fit, test)
        assert "100 degrees of freedom" in message and "AR with small_sample=True" in message
    with pytest.warns(UserWarning, match="no small-sample form"):
        assert "small_sample=True" in warning_of(fit, "CLR", small_sample=True)
    exact = fit.test("AR", 1, small_sample=True)
    assert exact.pvalue == pytest.approx(stats.f.sf(exact.statistic, 99, 100))
    assert str(fit.confidence_set("AR", small_sample=True)) in iv.table(fit)
    several = fitted(60, p=2)
    name = next(iter(several.conditional_f))
    assert "small_sample=True" in warning_of(several, coefficient=name)
    several.test("AR", 1, small_sample=True, coefficient=name)
    samples.judges(np.random.default_rng(0), 100, 5, "homoskedastic").test("CLR")
