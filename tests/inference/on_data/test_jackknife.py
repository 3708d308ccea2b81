"""UJIVE and AR-jackknife, against n x n matrices written from the definitions, and against ManyIV's numbers."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose
from oracles import REFERENCE

import ivjax as iv
from ivjax._cli import main
from ivjax._data.forms import jackknife, wide
from ivjax._data.samples import projections, sample
from ivjax._inference.presentation import many_instruments

pytestmark = pytest.mark.filterwarnings("ignore::ivjax.SizeWarning", "ignore:UJIVE changes")
EXAMINERS = REFERENCE.parents[2] / "shared" / "data" / "examiners" / "patents.parquet"
JUDGES = "y ~ w | court | x ~ C(judge)"


def cases(seed=0, n=150, judges=25, strength=1.0):
    """Uneven caseloads and courts, so that some of each have one case or two."""
    rng = np.random.default_rng(seed)
    judge, court = ((count * rng.random(n) ** 2).astype(int) for count in (judges, n // 6))
    w, z, u, v = rng.normal(size=(4, n))
    x = strength * rng.normal(size=judges)[judge] + 0.3 * z + w + 0.7 * u + v
    labels = {"judge": judge, "court": court, "day": rng.integers(5, size=n), "count": rng.integers(1, 4, size=n)}
    return pd.DataFrame(labels | {"w": 50 + w, "z": z, "x": x, "y": 2 + x + u * (1 + judge % 3), "wt": np.exp(v / 2)})


def make_wide(monkeypatch):
    monkeypatch.setattr(sample, "_WIDE_INSTRUMENTS", 3)
    monkeypatch.setattr(wide, "_FEW", 0)


@pytest.fixture(params=["dense", "wide"])
def engine(request, monkeypatch):
    if request.param == "wide":
        make_wide(monkeypatch)
        monkeypatch.setattr(projections, "_CHUNK_ENTRIES", 1000)
        monkeypatch.setattr(projections, "_WIDEST_CHUNK", 100)
    return request.param


def dummies(labels):
    return pd.get_dummies(labels).to_numpy(float)


class Dense:
    def __init__(self, y, x, instruments, controls, weights=None):
        root = np.ones((len(y), 1)) if weights is None else np.sqrt(np.array(weights))[:, None]
        columns = [root * np.reshape(np.array(each), (len(y), -1)) for each in (y, x, instruments, controls)]

        def hat(matrix):
            basis = scipy.linalg.orth(matrix, 1e-10) if matrix.size else matrix
            return basis @ basis.T

        kept = np.diag(hat(np.hstack(columns[2:]))) < 1 - 1e-9
        y, x, z, w = (each[kept] for each in columns)
        self.y, self.x, self.m = y[:, 0], x[:, 0], np.eye(len(y)) - hat(w)
        p = hat(np.hstack([z, w])) - hat(w)
        self.rank, self.inverse = round(np.trace(p)), np.linalg.pinv(self.m**2, 1e-12, hermitian=True)
        self.a = p - self.m @ np.diag(self.inverse @ np.diag(p)) @ self.m
        n = self.m - p
        g = p - np.diag(np.diag(p) / np.diag(n)) @ n
        self.ujive = self.y @ g @ self.x / (self.x @ g @ self.x)
        e = self.y - self.ujive * self.x
        self.error = np.linalg.norm((g @ self.x) * (self.m @ e) + (g.T @ e) * (n @ self.x)) / abs(self.x @ g @ self.x)

    def statistic(self, e):
        s = self.inverse @ (self.m @ e) ** 2
        return e @ self.a @ e / np.sqrt(2 * s @ self.a**2 @ s)

    def p_value(self, beta0):
        value = self.rank + np.sqrt(2 * self.rank) * self.statistic(self.y - beta0 * self.x)
        return scipy.stats.chi2.sf(value, self.rank)


MODELS = {
    "y ~ [x ~ C(judge)]": lambda d: (dummies(d.judge), np.ones(len(d))),
    "y ~ 0 + [x ~ C(judge)]": lambda d: (dummies(d.judge), np.zeros((len(d), 0))),
    "y ~ 1 | court | x ~ C(judge)": lambda d: (dummies(d.judge), dummies(d.court)),
    "y ~ w + I(w**2) | court + day | x ~ C(judge) + z": lambda d: (
        np.c_[dummies(d.judge), d.z],
        np.c_[dummies(d.court), dummies(d.day), d.w - 50, (d.w - 50) ** 2],
    ),
    "y ~ C(day) | court[w] | x ~ C(judge):z": lambda d: (
        dummies(d.judge) * d[["z"]].to_numpy(),
        np.c_[dummies(d.court), dummies(d.day), dummies(d.court) * (d[["w"]].to_numpy() - 50)],
    ),
    "y ~ w + [x ~ z]": lambda d: (d.z, np.c_[np.ones(len(d)), d.w]),
}


@pytest.mark.parametrize("formula", MODELS)
@pytest.mark.parametrize(("seed", "cov", "weights"), [(0, "homoskedastic", None), (1, "HC1", "wt")])
def test_everything_equals_the_definitions(formula, seed, cov, weights, engine):
    data = cases(seed)
    fit, dense = (
        iv.fit(formula, data, cov, weights=weights),
        Dense(data.y, data.x, *MODELS[formula](data), data.get(weights)),
    )
    assert fit._statistics.jackknife.sums[:2] == (len(dense.y), dense.rank)
    assert_allclose(fit.coefficients("UJIVE").loc["x"].iloc[:2], [dense.ujive, dense.error], rtol=1e-7)
    assert fit.vcov("UJIVE").loc["x", "x"] == pytest.approx(dense.error**2)
    assert fit.jackknife_strength == pytest.approx(dense.statistic(dense.x), rel=1e-7)
    for beta0 in (0, 1.2):
        result = fit.test("AR-jackknife", beta0)
        assert result.statistic == pytest.approx(dense.statistic(dense.y - beta0 * dense.x), rel=1e-7)
        assert result.pvalue == pytest.approx(dense.p_value(beta0), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "groups"), [(0, 66), (4, 66), (3, 40), pytest.param(4, 100, marks=pytest.mark.slow)])
def test_two_sets_of_slopes_in_small_groups(seed, groups):
    """Many rows are then all but fitted by the effects. With 40 groups, dropping one such leaves others fitted."""
    rng = np.random.default_rng(seed)
    (t, u, v), judge = rng.normal(size=(3, 400)), rng.integers(22, size=400)
    x = rng.normal(size=22)[judge] + u + v
    a, b = rng.integers(100, size=400), rng.integers(groups, size=400)
    data = {"y": x + u, "x": x, "t": t, "judge": judge, "a": a, "b": b}
    fit, effects = iv.fit("y ~ 1 | a[t] + b[t] | x ~ C(judge)", data, "HC1"), np.c_[dummies(a), dummies(b)]
    dense = Dense(x + u, x, dummies(judge), np.c_[effects, effects * t[:, None]])
    assert_allclose(fit.coefficients("UJIVE").iloc[0, :2], [dense.ujive, dense.error], rtol=1e-6)
    assert fit.jackknife_strength == pytest.approx(dense.statistic(dense.x), rel=2e-6)


@pytest.mark.slow
def test_ujive_does_without_the_tests_weights(monkeypatch, engine):
    expected = iv.fit(JUDGES, cases(n=400), "HC1").coefficients("UJIVE")
    monkeypatch.setattr(jackknife, "_MAX_ITERATIONS", 1)
    fit = iv.fit(JUDGES, cases(n=400), "HC1")
    assert_allclose(fit.coefficients("UJIVE"), expected)
    for call in (lambda: fit.test("AR-jackknife"), lambda: fit.jackknife_strength):
        with pytest.raises(iv.ConvergenceError, match=r"did not converge; coefficients\('UJIVE'\) does without"):
            call()
    words, table = " ".join(fit.summary().split()), iv.table([fit])
    assert "Estimate (se) UJIVE" in words and "AR-jackknife is left out" in words
    assert "UJIVE estimates" in table and "strength could not be computed" in table
    assert fit.to_dict("Wald")["jackknife"]["strength"] is None


def test_sets_are_exact_in_every_shape():
    shapes, grid = set(), np.tan(np.linspace(-1.55, 1.55, 41))
    for seed in range(24):
        data, level = cases(seed, 90, 12, strength=seed % 3 / 2), [0.95, 0.95, 0.99, 0.4][seed % 4]
        data["y"] += (seed % 8 == 0) * 3 * (data.judge % 2)
        found = iv.fit(JUDGES, data, "HC0").confidence_set("AR-jackknife", level)
        dense, ends = (
            Dense(data.y, data.x, dummies(data.judge), np.c_[dummies(data.court), data.w]),
            np.ravel(found.intervals),
        )
        assert [beta0 in found for beta0 in grid] == [dense.p_value(beta0) >= 1 - level for beta0 in grid]
        assert_allclose([dense.p_value(end) for end in ends[np.isfinite(ends)]], 1 - level, rtol=1e-6)
        shapes.add((len(found.intervals), int(np.isinf(ends).sum())))
    assert shapes >= {(0, 0), (1, 0), (1, 2), (2, 2)}


def test_a_set_follows_the_units():
    data = cases()
    found = np.array(iv.fit(JUDGES, data).confidence_set("AR-jackknife").intervals)
    moved = iv.fit(JUDGES, data.assign(y=1e20 * (data.y + 1e4 * data.x + 1e3), x=data.x / 1e15))
    assert_allclose(np.array(moved.confidence_set("AR-jackknife").intervals) / 1e35 - 1e4, found, atol=1e-8)


def test_where_the_variance_is_not_positive_nothing_is_rejected():
    fit = iv.fit(JUDGES, cases())
    sums = fit._statistics.jackknife.sums
    sums.quadratics.variance[:] = np.diag([1.0, 0.0, -1.0]) * sums.quadratics.variance[0, 0]
    found, grid = fit.confidence_set("AR-jackknife"), np.linspace(-20, 20, 81)
    assert fit.test("AR-jackknife", 1e6).pvalue == 1
    assert [beta0 in found for beta0 in grid] == [fit.test("AR-jackknife", beta0).pvalue >= 0.05 for beta0 in grid]


def test_frequency_weights_equal_repeated_rows(engine):
    data = cases(judges=60)
    counted = iv.fit(JUDGES, data, "HC1", weights="count", weight_type="frequency")
    repeated = iv.fit(JUDGES, data.loc[data.index.repeat(data["count"])], "HC1")
    assert_allclose(counted.coefficients("UJIVE"), repeated.coefficients("UJIVE"), rtol=1e-7)
    assert (counted.jackknife_strength, counted.effective_f) == pytest.approx(
        (repeated.jackknife_strength, repeated.effective_f)
    )


@pytest.mark.parametrize(
    "options", [{}, {"cov": "HC1", "weights": "wt"}, {"cov": "cluster", "clusters": "court"}, {"cov": "HAC"}]
)
def test_a_wide_fit_equals_the_dense_one(options, monkeypatch):
    data, formula = cases(n=400, judges=8), "y ~ w | court + day | x ~ z + C(judge) + C(day)"
    dense = iv.fit(formula, data, **options)
    make_wide(monkeypatch)
    fit = pickle.loads(pickle.dumps(iv.fit(formula, data, **options)))
    assert fit._statistics.wide and (fit.k, fit._form.dof) == (dense.k, dense._form.dof)
    for estimator in ("2SLS", "LIML", "Fuller", "OLS"):
        assert_allclose(fit.coefficients(estimator), dense.coefficients(estimator), rtol=1e-7)
    assert "_dense" not in vars(fit._statistics)
    assert (fit.first_stage_f, fit.effective_f, fit.effective_f_critical(), fit.overidentification().pvalue) == (
        pytest.approx(
            (dense.first_stage_f, dense.effective_f, dense.effective_f_critical(), dense.overidentification().pvalue)
        )
    )
    assert_allclose(fit.first_stage(), dense.first_stage(), rtol=1e-7)
    ours, theirs = fit.to_dict("AR"), dense.to_dict("AR")
    for key in ("first_stage_f", "effective_f", "effective_f_critical", "conditional_f", "overidentification"):
        assert ours[key] == pytest.approx(theirs[key])
    for test in ("AR", "LM", "Wald"):
        assert fit.test(test, 1).pvalue == pytest.approx(dense.test(test, 1).pvalue)
    assert_allclose(fit.confidence_set("AR").intervals, dense.confidence_set("AR").intervals)


def entries(record, path=()):
    if not isinstance(record, dict | list | tuple):
        return {path: record}
    items = record.items() if isinstance(record, dict) else enumerate(record)
    return {key: value for name, part in items for key, value in entries(part, (*path, name)).items()}


@pytest.mark.parametrize("options", [{}, {"cov": "HC1"}, {"cov": "cluster", "clusters": "court"}])
@pytest.mark.slow
def test_a_wide_fit_has_the_dense_one_s_record(options, monkeypatch):
    """With dummies that are collinear, and a plain instrument after them."""
    data, formula = cases(n=400, judges=8), "y ~ w | court | x ~ C(judge) + C(judge // 3) + z"
    dense = iv.fit(formula, data, **options)
    make_wide(monkeypatch)
    fit = iv.fit(formula, data, **options)
    assert fit._statistics.wide and len(dense.dropped_columns) == 2
    assert entries(fit.to_dict()) == pytest.approx(entries(dense.to_dict()))
    assert fit.dropped_columns == dense.dropped_columns
    assert list(fit.first_stage().index) == list(dense.first_stage().index)


def test_a_record_that_would_be_slow_says_what_it_lacks_whatever_ran_before(monkeypatch):
    make_wide(monkeypatch)
    monkeypatch.setattr(many_instruments, "_MOST_ROBUST_K_RECORDED", 5)
    fit = iv.fit(JUDGES, cases(n=400, judges=8), "HC1")
    record = fit.to_dict()
    assert "_dense" not in vars(fit._statistics) and record["first_stage_f"] is None and "null" in record["notes"][-1]
    assert fit.to_dict("AR")["first_stage_f"] == fit.first_stage_f
    assert fit.to_dict() == record


def test_sparse_matrices_serve_as_instruments(engine):
    data = cases()
    data.loc[3, "y"] = np.nan
    matrix, expected = dummies(data.judge).copy(), iv.fit(JUDGES, data.drop(5)).coefficients("UJIVE")
    matrix[5, 0] = np.nan
    for instruments in (matrix, scipy.sparse.csc_matrix(matrix)):
        fit = iv.fit_arrays(data.y, data.x, instruments, data.w, absorb=data.court)
        assert_allclose(fit.coefficients("UJIVE"), expected, rtol=1e-7)


@pytest.fixture(scope="module")
def many():
    return cases(n=1200, judges=260)


@pytest.mark.slow
@pytest.mark.parametrize("cov", ["homoskedastic", "HC1"])
def test_reports_lead_with_the_jackknife_and_form_nothing_dense(cov, many, tmp_path):
    fit = iv.fit(JUDGES, many, cov)
    summary, table = fit.summary(), iv.table([fit])
    assert "_dense" not in vars(fit._statistics)
    record = fit.to_dict("AR-jackknife")
    words = " ".join(summary.split())
    assert len(summary.splitlines()) <= 40 and "Estimate (se) UJIVE 2SLS" in words
    assert next(iter(record["tests"])) == "AR-jackknife" and json.dumps(record, allow_nan=False)
    assert record["estimates"]["UJIVE"] == fit.coefficients("UJIVE").estimate["x"]
    assert f"drop {record['jackknife']['dropped_rows']} rows that are fitted exactly" in words
    for text in (words, table):
        assert all(part in text for part in ("2SLS is biased", "strong enough for UJIVE", "differ between judges"))
    assert "UJIVE estimates" in table and "95% AR-jackknife set" in table
    assert "2SLS estimates" in iv.table([fit], estimator="2SLS")
    fit.plot(tmp_path / "figure.png", tests="AR-jackknife")


def test_many_dummies_of_which_few_vary_give_the_usual_fit(many):
    data = many.assign(court=np.maximum(many.judge, 3))
    assert iv.fit(JUDGES, data, "HC1").to_dict("AR")["first_stage_f"] is not None


def test_weak_judges_and_an_empty_set_are_explained():
    weak, data = iv.fit(JUDGES, cases(1, 400, strength=0), "HC1"), cases(n=600)
    assert "too weak for UJIVE's t test" in " ".join(weak.summary("AR-jackknife").split())
    differing = iv.fit(JUDGES, data.assign(y=data.y + 9 * (data.judge % 2)), "HC1")
    assert "set for x is empty: every value is rejected. That can mean" in " ".join(
        differing.summary("AR-jackknife").split()
    )


@pytest.mark.slow
def test_what_cannot_be_afforded_refuses_at_once_and_names_what_can(many, monkeypatch):
    monkeypatch.setattr(wide, "MAX_INSTRUMENTS", 100)
    monkeypatch.setattr(wide.WideForm, "dense", None)
    fit, clustered = iv.fit(JUDGES, many, "HC1"), iv.fit(JUDGES, many, "cluster", "court")
    for call in (fit.test, lambda: fit.confidence_set("AR-wild"), fit.first_stage, fit.overidentification):
        with pytest.raises(ValueError, match=r"limit of 100 instruments.*AR-jackknife"):
            call()
    with pytest.raises(ValueError, match="if the rows are independent, cov='HC1' and AR-jackknife"):
        clustered.test("AR")
    assert "2SLS is biased" in clustered.summary() and "2SLS" in iv.table([clustered])
    with pytest.raises(ValueError, match="several endogenous regressors"):
        iv.fit("y ~ [x + w ~ C(judge)]", many)


def test_a_bootstrap_set_that_is_too_large_points_to_it(many):
    with pytest.raises(ValueError, match="use AR-jackknife or fewer instruments"):
        iv.fit(JUDGES, many, "HC1").confidence_set("AR-wild")


@pytest.mark.release
def test_what_the_jackknife_needs_is_named(monkeypatch):
    data = cases(n=400, judges=8)
    for options in ({"cov": "cluster", "clusters": "court"}, {"cov": "HAC"}):
        fit = iv.fit(JUDGES, data, **options)
        with pytest.raises(ValueError, match="use AR-wild"):
            fit.test("AR-jackknife")
        with pytest.raises(ValueError, match="use AR-wild"):
            _ = fit.jackknife_strength
    with pytest.raises(ValueError, match=r"UJIVE needs cov=.*use AR-wild"):
        iv.fit(JUDGES, data, cov="HAC").coefficients("UJIVE")
    with pytest.raises(ValueError, match="only for one endogenous regressor"):
        iv.fit("y ~ [x + w ~ C(judge)]", data).coefficients("UJIVE")
    lonely = iv.fit("y ~ [x ~ C(judge)]", data.assign(judge=np.minimum(np.arange(400), 30)), "HC1")
    with pytest.raises(ValueError, match="no instrument varies on the others"):
        lonely.test("AR-jackknife")
    assert "AR-jackknife is left out" in lonely.summary()
    monkeypatch.setattr(projections, "MAX_CONTROL_WORK", 10)
    with pytest.raises(ValueError, match="needs fewer controls"):
        iv.fit(JUDGES, data).test("AR-jackknife")


@pytest.mark.parametrize("cov", ["homoskedastic", "HC1"])
def test_the_size_warning_names_it(cov):
    data = cases(n=90).assign(judge=np.arange(90) // (2 if cov == "homoskedastic" else 9))
    with pytest.warns(iv.SizeWarning, match="Use AR-jackknife"):
        iv.fit("y ~ [x ~ C(judge)]", data, cov).test("AR")


@pytest.mark.slow
def test_the_command(many, tmp_path, capsys):
    many.to_csv(tmp_path / "cases.csv")
    assert (
        main(
            [
                "fit",
                str(tmp_path / "cases.csv"),
                JUDGES,
                "--cov",
                "HC1",
                "--tests",
                "AR-jackknife",
                "--json",
                "--table",
                str(tmp_path / "t.md"),
            ]
        )
        == 0
    )
    assert "UJIVE estimates" in (tmp_path / "t.md").read_text(encoding="utf-8")
    record = json.loads(capsys.readouterr().out)
    assert record["jackknife"]["strength"] == pytest.approx(iv.fit(JUDGES, many, "HC1").jackknife_strength)


@pytest.mark.skipif(not EXAMINERS.exists(), reason="the examiners' data are not distributed with ivjax")
@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (1000, (725, 185, 2.452386784, 3.170662565, 1.496618, 0.9259)),  # UJIVE and its error are ManyIV's.
        pytest.param(None, (32515, 4238, 0.323179460, 0.099592762, 2.659512, 19.8607), marks=pytest.mark.slow),
    ],
)
def test_patent_examiners(rows, expected):
    fit = iv.fit(
        "ln_total_patents_appl ~ 1 | ind_year | dallowed ~ C(examiner)", pd.read_parquet(EXAMINERS)[:rows], "HC1"
    )
    assert fit._statistics.jackknife.sums[:2] == expected[:2]
    assert_allclose(fit.coefficients("UJIVE").iloc[0, :2], expected[2:4], atol=1e-8)
    assert fit.test("AR-jackknife").statistic == pytest.approx(expected[4], abs=1e-6)
    assert fit.jackknife_strength == pytest.approx(expected[5], abs=1e-4)
