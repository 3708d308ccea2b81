"""What a test says that it needs decides where it runs, what a refusal offers and what the manual says."""

import functools
import re

import numpy as np
import pytest
import table_of_tests

import ivjax as iv
from ivjax._inference.on_data import catalogue
from ivjax._model.setting import Setting
from ivjax._procedures.base import rule_for
from ivjax._procedures.needs import Errors, Needs, Situation, Unmet
from ivjax._procedures.registry import NAMED

pytestmark = pytest.mark.filterwarnings("ignore::ivjax.SizeWarning")
COVARIANCES = {"homoskedastic": {}, "HC1": {}, "cluster": {"clusters": np.arange(600) % 100}, "HAC": {"lags": 1}}


@functools.cache
def fitted(k, p, cov, blur=1.0):
    """With `blur=0` the outcome has no error of its own, so Sigma is singular."""
    rng = np.random.default_rng(0)
    z, w, u = rng.normal(size=(600, k)), rng.normal(size=600), rng.normal(size=600)
    x = z @ rng.normal(size=(k, p)) / 4 + rng.normal(size=(600, p))
    return iv.fit_arrays(x.sum(axis=1) + 0.05 * z[:, 0] + blur * u, x, z, w, cov=cov, **COVARIANCES[cov])


def test_the_manuals_table_is_in_step():
    page = table_of_tests.PAGE.read_text(encoding="utf-8")
    assert table_of_tests.table() in page, "run `python tests/table_of_tests.py`"


@pytest.mark.parametrize("name", NAMED)
def test_a_test_needs_invariance_exactly_if_it_has_no_rule_for_other_covariances(name):
    needs = NAMED[name]._needs
    k = needs.most_k if needs.most_k == 1 else 2
    design = iv.Design.hac(np.diag(np.arange(1.0, 2 * k + 1)), np.ones(k), 1.0)
    if needs.invariant:
        with pytest.raises(ValueError, match="Kronecker"):
            rule_for(NAMED[name], design._cells.setting)
    else:
        assert rule_for(NAMED[name], design._cells.setting) is not None


def test_a_design_is_refused_for_its_k_and_p():
    with pytest.raises(ValueError, match="CIL test needs k >= 2, not k=1"):
        rule_for(NAMED["CIL"], Setting(1))
    with pytest.raises(ValueError, match=r"CQLR test exists only for one endogenous regressor \(p = 1\), not p=2"):
        rule_for(NAMED["CQLR"], Setting(3, 2))


@pytest.mark.parametrize(
    ("k", "p", "cov", "blur", "expected"),
    [
        (1, 1, "HC1", 1, "AR LM CLR CW"),
        (3, 1, "homoskedastic", 1, "AR LM CLR CW"),
        (3, 1, "HC1", 1, "AR LM CQLR CLR CW"),
        (11, 1, "HAC", 1, "AR LM CQLR"),
        (25, 1, "cluster", 1, "AR LM CQLR AR-wild"),
        (3, 1, "HC1", 0, "AR LM"),
        (3, 2, "homoskedastic", 0, "AR LM CLR"),
        (3, 2, "HC1", 1, "AR LM CQLR-kron"),
    ],
)
def test_the_default_tests(k, p, cov, blur, expected):
    assert catalogue.default_tests(fitted(k, p, cov, blur)._statistics, True) == expected.split()


@pytest.mark.parametrize("cov", COVARIANCES)
@pytest.mark.parametrize(("k", "p", "blur"), [(1, 1, 1), (3, 1, 1), (3, 1, 0), (3, 2, 1), (3, 2, 0)])
def test_every_refusal_offers_tests_that_are_not_refused(k, p, blur, cov):
    statistics, names, refusals = fitted(k, p, cov, blur)._statistics, {each.name for each in catalogue.entries()}, 0
    control = statistics.form.controls[-1]
    for name in names:
        for coefficient in (None, control):
            try:
                catalogue.procedure_for(statistics, name, coefficient=coefficient)
            except ValueError as error:
                refusals += 1
                offered = re.findall(r"('?)([\w*-]+)", str(error).rpartition(" use ")[2])
                offered = [(quote, word) for quote, word in offered if word in names]
                assert offered, error
                for quote, word in offered:  # A test of one coefficient is quoted.
                    alone = quote and (coefficient or str(error).endswith("with coefficient="))
                    catalogue.procedure_for(statistics, word, coefficient=control if alone else None)
    assert refusals


def test_a_test_of_the_rows_is_refused_without_them():
    needs, situation = Needs(errors=Errors.HETEROSKEDASTIC, rows=True), Situation(3, 1, Errors.HETEROSKEDASTIC)
    assert needs.unmet(situation) is Unmet.ROWS and needs.unmet(situation._replace(rows=True)) is None
    assert needs.unmet(situation._replace(errors=Errors.CLUSTERED, rows=True)) is Unmet.COVARIANCE


@pytest.mark.parametrize("name", ["LM", "CQLR-kron"])
def test_the_power_engines_run_the_statistic_that_data_get(name):
    fit = fitted(3, 1, "HC1")
    for beta0 in (-30.0, 0.9, 1.1):
        (s,), (t,) = fit._statistics.vectors(np.array([[beta0]]))
        drawn = rule_for(NAMED[name], fit._statistics.setting(beta0)).outcome(s, t, 0, 0)
        result = fit.test(name, beta0)
        assert (result.statistic, result.pvalue) == pytest.approx((drawn.statistic, drawn.pvalue), rel=1e-8)


@pytest.mark.parametrize("name", ["LM", "CQLR-kron"])
def test_a_singular_covariance_gives_the_limit_of_regular_ones(name):
    exact, near = fitted(3, 1, "HC1", 0), fitted(3, 1, "HC1", 1e-5)
    assert exact._form.singularity is not None and near._form.singularity is None
    for beta0 in (0.5, 1.05, 1.3):
        assert exact.test(name, beta0).statistic == pytest.approx(near.test(name, beta0).statistic, rel=2e-3)
