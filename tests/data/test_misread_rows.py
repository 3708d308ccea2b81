"""Totals, periods, Arrow's types and sparse controls; and residuals, which return to the data's own rows."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy
from numpy.testing import assert_allclose

import ivjax as iv

MODEL = "wage ~ [educ ~ dist]"


def firms(seed=0):
    z, u, v = np.random.default_rng(seed).normal(size=(3, 60))
    numbers = {"wage": 1500 + 300 * (z + 2 * u + v), "educ": 12 + z + u + v, "dist": z}
    return pd.DataFrame({"name": [f"Firm {i}" for i in range(60)], **numbers}).round(3)


def summed(rows, label, statistic="sum"):
    return rows.iloc[:, 1:].agg(statistic).to_frame().T.assign(name=label)


@pytest.mark.parametrize(
    "parts",
    [
        lambda rows: [rows, summed(rows, "Total")],
        lambda rows: [rows, summed(rows, None)],
        lambda rows: [summed(rows, "All firms"), rows],
        lambda rows: [rows, summed(rows, "Total"), summed(rows, "Mean", "mean")],
        lambda rows: [rows[:25], summed(rows[:25], "Subtotal"), rows[25:], summed(rows[25:], "Subtotal")],
    ],
)
def test_rows_of_totals_are_dropped_with_a_warning(parts, tmp_path):
    pd.concat(parts(firms())).to_csv(tmp_path / "firms.csv", index=False)
    with pytest.warns(UserWarning, match="totals"):
        fit = iv.fit(MODEL, tmp_path / "firms.csv")
    assert fit.n == 60 and fit.estimates == pytest.approx(iv.fit(MODEL, firms()).estimates)


def test_ordinary_rows_are_never_taken_for_totals(tmp_path):
    assert all(iv.fit(MODEL, firms(seed)[:30]).n == 30 for seed in range(100))
    firms().replace({"Firm 59": "Total SA"}).to_csv(tmp_path / "firms.csv", index=False)
    assert iv.fit(MODEL, tmp_path / "firms.csv").n == 60


@pytest.fixture(scope="module")
def months():
    rng = np.random.default_rng(0)
    t = rng.permutation(np.tile(np.arange(120), 10))
    z, u = scipy.signal.lfilter([1], [1, -0.8], rng.normal(size=(2, 120)))[:, t] + rng.normal(size=(2, 1200))
    rows = pd.DataFrame({"y": u, "x": z + u, "z": z, "t": t, "year": 1995 + t // 12, "month": t % 12 + 1})
    names = pd.to_datetime(rows[["year", "month"]].assign(day=1)).dt.strftime("%b")
    return rows.assign(text=rows.year.astype(str) + "." + rows.month.astype(str), name=names)


def error(rows, time):
    return iv.fit("y ~ [x ~ z]", rows, cov="driscoll-kraay", lags=6, time=time).coefficients().std_error["x"]


@pytest.mark.parametrize("time", ["text", ["year", "month"], ["year", "name"], "year + month"])
def test_periods_in_frames_and_in_files(months, time, tmp_path):
    months.to_csv(tmp_path / "months.csv", index=False)
    assert_allclose([error(months, time), error(tmp_path / "months.csv", time)], error(months, "t"), 1e-9)


def test_periods_that_cannot_be_ordered_are_refused(months):
    with pytest.raises(ValueError, match="keep it as text"):
        error(months.assign(text=months.text.astype(float)), "text")
    with pytest.raises(ValueError, match="largest unit first"):
        error(months, ["month", "year"])


@pytest.mark.parametrize("kind", [pa.string_view(), pa.dictionary(pa.uint32(), pa.string())])
def test_arrows_newer_types(months, kind):
    labels = pa.array(months.name.tolist()).cast(kind)
    frame = months.assign(name=pd.arrays.ArrowExtensionArray(labels))
    table = pa.Table.from_pandas(months[["y", "x", "z"]]).append_column("name", labels)
    for formula in ("y ~ 1 | name | x ~ z", "y ~ C(name) + [x ~ z]"):
        for rows in (frame, table):
            assert iv.fit(formula, rows).estimates == pytest.approx(iv.fit(formula, months).estimates)


def test_sparse_controls(months):
    controls = np.eye(12)[months.month - 1][:, 1:]
    dense, sparse = (
        iv.fit_arrays(months.y, months.x, months.z, each) for each in (controls, scipy.sparse.csr_array(controls))
    )
    assert sparse.estimates == pytest.approx(dense.estimates)


@pytest.mark.parametrize("estimator", ["2SLS", "LIML", "OLS"])
def test_residuals_keep_the_datas_index(months, estimator):
    rows = months.set_axis(months.index * 7).assign(weight=1 + months.t.values % 3, z2=lambda rows: rows.z**2)
    rows.loc[[14, 70], "z"] = np.nan
    options = {"weights": "weight", "cov": "HC1"}
    with_dummies = iv.fit("y ~ t + C(month) + [x ~ z + z2]", rows, **options)
    slopes = with_dummies.coefficients(estimator).estimate
    used = rows.dropna()
    by_month = np.append(0, slopes.filter(like="month"))[used.month - 1]
    expected = used.y - slopes["Intercept"] - slopes["t"] * used.t - slopes["x"] * used.x - by_month
    for fit in (with_dummies, iv.fit("y ~ t | month | x ~ z + z2", rows, **options)):
        assert fit.residuals(estimator).index.equals(used.index)
        assert_allclose(fit.residuals(estimator), expected, atol=1e-8)
