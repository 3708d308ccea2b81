"""`fit_estimates` against fits on the rows, a separate calculation, and the figures of a Mendelian randomisation."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import REFERENCE, assert_rate
from scipy import stats

import ivjax as iv
from ivjax._inference.on_data.from_rule import MomentProcedure, RuleProcedure
from ivjax._inference.on_data.procedure import Request
from ivjax._procedures.registry import NAMED

GENETIC = REFERENCE.parents[2] / "shared" / "data" / "genetic" / "bmi_sbp.csv"
N, K = 400, 4


def both_fits(cov, p=1, k=K):
    """A fit on the rows, and the arguments of `fit_estimates` by least squares and the textbook's sandwich."""
    rng = np.random.default_rng(0)
    z, w, u = rng.normal(size=(N, k)) @ rng.normal(size=(k, k)), rng.normal(size=(N, 2)), rng.normal(size=N)
    x = z @ rng.normal(size=(k, p)) * 0.3 + w[:, :1] + 0.6 * u[:, None] + rng.normal(size=(N, p))
    y = x.sum(axis=1) + u * (0.5 + np.abs(z[:, 0]))
    z = z * np.geomspace(1e-3, 1e3, k)
    fit = iv.fit_arrays(y, x, z, w, cov=cov)
    controls, both = np.column_stack([np.ones(N), w]), np.column_stack([y, x, z])
    responses, z = np.split(both - controls @ np.linalg.lstsq(controls, both)[0], [p + 1], axis=1)
    gram = z.T @ z
    influence = np.linalg.solve(gram, z.T)
    coefficients = influence @ responses
    residuals = responses - z @ coefficients
    scores = np.vstack([influence * column for column in residuals.T])
    plain = np.kron(residuals.T @ residuals / (N - k - 3), influence @ influence.T)
    return fit, (coefficients[:, 0], coefficients[:, 1:], scores @ scores.T if cov == "HC0" else plain), gram


def assert_same(ours, theirs, test, beta0=0.8, sets=True, **options):
    one, other = (fit.test(test, beta0, **options) for fit in (ours, theirs))
    assert one.test == other.test
    assert (one.statistic, one.pvalue) == pytest.approx((other.statistic, other.pvalue), rel=1e-6)
    if sets:
        assert_allclose(*(fit.confidence_set(test, **options).intervals for fit in (ours, theirs)), rtol=1e-6)


@pytest.mark.parametrize("cov", ["homoskedastic", "HC0"])
def test_a_fits_own_estimates_give_its_tests_and_sets(cov):
    rows, arguments, gram = both_fits(cov)
    fit = pickle.loads(pickle.dumps(iv.fit_estimates(*arguments, gram=gram, n=N - 2)))
    for test in ("AR", "LM", "CQLR", "CQLR-kron", "HAR-CLR", "LC"):
        assert_same(fit, rows, test)
    assert_same(fit, rows, "AR", small_sample=True)
    for name in ("first_stage_f", "effective_f", "rank_statistic"):
        assert getattr(fit, name) == pytest.approx(getattr(rows, name))
    assert (fit.estimates["2SLS"], fit.effective_f_critical()) == pytest.approx(
        (rows.estimates["2SLS"], rows.effective_f_critical())
    )
    assert_allclose(fit.first_stage(), rows.first_stage().iloc[:K], rtol=1e-6, atol=1e-30)
    unweighted = iv.fit_estimates(*arguments)
    for test in ("AR", "LM", "CQLR"):
        assert_same(unweighted, rows, test)
    assert "No gram" in unweighted.to_dict("AR")["notes"][0] and fit.to_dict("AR")["notes"] == []


@pytest.mark.slow
def test_the_calibrated_tests_and_power_are_the_fits_too():
    rows, arguments, gram = both_fits("HC0")
    fit = iv.fit_estimates(*arguments, gram=gram, n=N)
    for test in ("CLR", "MM2-SU"):
        assert_same(fit, rows, test, sets=False, draws=2048)
    assert_allclose(*(each.power(["AR", "LM"], tolerance=0.02).to_frame().power for each in (fit, rows)), atol=1e-4)


def test_one_instrument_gives_the_standard_error_and_tf_too():
    rows, (outcome, first_stage, cov), _ = both_fits("HC0", k=1)
    fit = iv.fit_estimates(outcome.item(), first_stage.item(), cov.tolist())
    for test in ("AR", "Wald", "tF"):
        assert_same(fit, rows, test)
    assert_allclose(*(iv.power("AR", each.design([0.5, 2])).to_frame().power for each in (fit, rows)))


@pytest.mark.parametrize(("cov", "of_one"), [("homoskedastic", ("AR", "GKM", "CLR")), ("HC0", ("LC",))])
def test_several_regressors(cov, of_one):
    rows, arguments, gram = both_fits(cov, p=2)
    fit = iv.fit_estimates(*arguments, gram=gram)
    for test in ("AR", "LM", "CQLR-kron"):
        assert_same(fit, rows, test, [1, 0.8], sets=False)
    for test in of_one:
        assert_same(fit, rows, test, coefficient="x2")
    assert (fit.rank_statistic, fit.rank_critical()) == pytest.approx((rows.rank_statistic, rows.rank_critical()))
    assert fit.conditional_f == pytest.approx(rows.conditional_f)


def variants(rng, k=12, p=1):
    errors, strength = (
        rng.uniform(0.5, 2, (k, p + 1)),
        np.linspace(1, 5, k * p).reshape(k, p) * rng.choice([-1, 1], (k, p)),
    )
    drawn = np.column_stack([0.5 * strength.sum(axis=1), strength]) + errors * rng.normal(size=errors.shape)
    return drawn[:, 0], drawn[:, 1:], (errors[:, 0], errors[:, 1:])


def test_standard_errors_alone_give_the_textbook_formulas():
    y, x, (se_y, se_x) = arguments = variants(np.random.default_rng(0))
    fit, x, se_x = iv.fit_estimates(*arguments), x[:, 0], se_x[:, 0]
    weights = x / se_y**2 / np.sum(x**2 / se_y**2)
    variances = se_y**2 + (beta := weights @ y) ** 2 * se_x**2
    assert fit.coefficients().iloc[0, :2].tolist() == pytest.approx([beta, np.sqrt(weights**2 @ variances)])
    assert fit.vcov().iloc[0, 0] == pytest.approx(weights**2 @ variances)
    j = np.sum(y**2 / variances) - np.sum(x * y / variances) ** 2 / np.sum(x**2 / variances)
    assert fit.overidentification().statistic == pytest.approx(j)
    assert fit.test("AR", 0.3).pvalue == pytest.approx(
        stats.chi2.sf(np.sum((y - 0.3 * x) ** 2 / (se_y**2 + 0.09 * se_x**2)), 12)
    )
    record = json.loads(json.dumps(fit.to_dict("AR"), allow_nan=False))
    assert fit.n is record["n"] is None and "independent" in record["notes"][0]
    assert "Observations" not in iv.table(fit, tests="AR") and "from estimates" in fit.summary("AR")


def test_uncorrelated_instruments_agree_with_any_other_basis():
    y, x, (se_y, se_x) = arguments = variants(np.random.default_rng(1), k=5, p=2)
    mix = np.random.default_rng(2).normal(size=(5, 5))
    root = np.kron(np.eye(3), mix) * np.append(se_y, se_x.T)
    sets = [
        fit.confidence_set("AR")
        for fit in (iv.fit_estimates(*arguments), iv.fit_estimates(mix @ y, mix @ x, root @ root.T))
    ]
    for name in ("x1", "x2"):
        assert_allclose(sets[0][name].intervals, sets[1][name].intervals, rtol=1e-5)


@pytest.mark.slow
def test_the_tests_hold_their_level():
    rng = np.random.default_rng(0)
    fits = [iv.fit_estimates(*variants(rng, K)) for _ in range(600)]
    for test in ("AR", "LM", "CQLR"):
        assert_rate(np.array([fit.test(test, 0.5).pvalue < 0.05 for fit in fits]), 0.05)


@pytest.mark.skipif(not GENETIC.exists(), reason="the variants are not distributed with ivjax")
def test_body_mass_and_blood_pressure():
    """The sets are from a separate SciPy integral."""
    data = pd.read_csv(GENETIC, index_col="SNP").query("`pval.selection` < 5e-8")
    fit = iv.fit_estimates(data["beta.outcome"], data["beta.exposure"], (data["se.outcome"], data["se.exposure"]))
    assert fit.confidence_set("AR").intervals == [] and list(fit.first_stage().index) == list(data.index)
    assert_allclose(fit.confidence_set("CQLR").intervals, [(0.21184, 0.52673)], atol=6e-6)
    assert_allclose(fit.confidence_set("HAR-CLR").intervals, [(0.21010, 0.52499)], atol=6e-6)


@pytest.mark.slow
def test_many_variants_are_not_sent_to_a_test_that_refuses_them():
    summary = " ".join(iv.fit_estimates(*variants(np.random.default_rng(0), 61)).summary().split())
    assert "prefer CQLR" in summary and "ask for it by name" not in summary


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.test("AR-wild"), "needs the rows of the data.*use AR"),
        (lambda fit: fit.test("AR-jackknife"), "needs the rows of the data"),
        (lambda fit: fit.jackknife_strength, "needs the rows of the data"),
        (lambda fit: fit.coefficients("UJIVE"), "needs the rows of the data"),
        (lambda fit: fit.coefficients("OLS"), "needs the rows of the data"),
        (lambda fit: iv.table(fit, estimator="ols"), "needs the rows of the data"),
        (lambda fit: fit.test("AR", small_sample=True), "pass n="),
        (lambda fit: fit.first_stage(small_sample=True), "pass n="),
    ],
)
@pytest.mark.parametrize("k", [1, 3])
def test_what_needs_more_says_so(call, message, k):
    with pytest.raises(ValueError, match=message):
        call(iv.fit_estimates(*variants(np.random.default_rng(0), k)))


ONES, SERIES = [1.0, 1.0], pd.Series([1.0, 2.0], ["a", "b"])
SQUARE, BY_INSTRUMENT = pd.DataFrame([[2.0, 1], [1, 3]], ["a", "b"], ["a", "b"]), [["a", "b"], ["y", "x"]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"first_stage": [1, 2, 3]}, r"reduced_form has shape \(2,\) and first_stage \(3,\)"),
        ({"first_stage": np.ones((2, 3))}, "fewer instruments"),
        ({"first_stage": [0, 0]}, "first_stage is zero"),
        ({"reduced_form": []}, "reduced_form has shape"),
        ({"reduced_form": ["1", "2"]}, "pass numbers"),
        ({"reduced_form": [1, np.inf]}, "reduced_form is inf in row 1"),
        ({"cov": (ONES, [1.0])}, "se_first_stage has shape .* needs 2 numbers"),
        ({"cov": (ONES, None)}, "se_first_stage is missing"),
        ({"cov": ([1, None], ONES)}, "se_outcome is missing in row 1"),
        ({"cov": (ONES, np.ma.array(ONES, mask=[1, 0]))}, "se_first_stage is missing in row 0"),
        ({"cov": (pd.Series([1, pd.NA], ["a", "b"], "Float64"), ONES)}, "se_outcome is missing for 'b'"),
        ({"cov": ([1, 0], ONES)}, "se_outcome is 0 in row 1; it must be positive"),
        ({"cov": np.eye(2)}, "must be 4 x 4.*or else a pair"),
        ({"cov": np.ones((4, 4))}, "cov is singular.*positive definite"),
        ({"cov": np.diag([1, 1, -1, 1])}, "cov is indefinite"),
        ({"cov": np.tri(4)}, "cov is not symmetric"),
        ({"gram": np.ones((2, 2))}, "gram is singular"),
        ({"n": 3}, "n=3"),
        ({"cov": None}, "cov is missing; pass the joint"),
        ({"first_stage": SERIES, "gram": SQUARE.iloc[::-1, ::-1]}, "gram has its rows in another order"),
        ({"first_stage": SERIES, "cov": pd.DataFrame(np.eye(4), list("baba"))}, "cov has its rows in another order"),
        ({"first_stage": SERIES, "cov": pd.DataFrame(np.eye(4), pd.MultiIndex.from_product(BY_INSTRUMENT))}, "cov has"),
        ({"first_stage": SQUARE, "cov": (ONES, SQUARE[["b", "a"]])}, "se_first_stage has its columns in another order"),
        ({"reduced_form": SERIES, "first_stage": SERIES[::-1]}, "different indexes"),
        ({"reduced_form": SERIES[["a", "a"]]}, "'a' appears more than once"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        iv.fit_estimates(**{"reduced_form": ONES, "first_stage": ONES, "cov": (ONES, ONES)} | changes)


def test_frames_in_the_right_order_or_with_labels_of_their_own_pass():
    expected = iv.fit_estimates(ONES, SERIES, np.eye(4), gram=SQUARE.to_numpy()).estimates
    for labels in (list("abab"), list("wxyz"), pd.MultiIndex.from_product(BY_INSTRUMENT[::-1])):
        assert iv.fit_estimates(ONES, SERIES, pd.DataFrame(np.eye(4), labels), gram=SQUARE).estimates == expected
    unnamed = iv.fit_estimates(SERIES.rename(""), SQUARE, (ONES, SQUARE**2))
    assert repr(unnamed).startswith("<Fit: y on a, b;")
    with pytest.raises(ValueError, match="3 x 3 matrix times the inverse of gram"):
        unnamed.design([0, 0])


@pytest.mark.parametrize("strength", [1e-3, 1, 1e4])
def test_cqlr_from_the_moments_is_cqlr_from_s_and_t(strength):
    rng = np.random.default_rng(3)
    root = rng.normal(size=(2 * K, 3 * K)) * np.repeat([1e5, 1e-3], K)[:, None]
    drawn = strength * np.kron([1e5, 1e-3], rng.normal(size=K)) + root @ rng.normal(size=3 * K)
    fit = iv.fit_estimates(drawn[:K], drawn[K:], root @ root.T)
    nulls = 1e8 * np.array([[-1e12], [-3], [0], [1], [1 + 1 / strength], [40], [1e12]])
    one, other = (kind(fit._statistics, Request(), NAMED["CQLR"]) for kind in (MomentProcedure, RuleProcedure))
    assert_allclose(one.outcomes(nulls)[:2], other.outcomes(nulls)[:2], rtol=1e-6, atol=1e-12)
