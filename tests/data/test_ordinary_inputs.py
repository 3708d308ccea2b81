"""Columns, files and formulas as users of other packages have them. Each must give what its clean form gives."""

import ast
import decimal
import gc
import inspect
import re
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import sample_from_arrays

import ivjax as iv
from ivjax._data.inputs.reading import read_table

pytestmark = pytest.mark.filterwarnings("ignore::ivjax.SizeWarning")
MODEL, N = "y ~ w + [x ~ z]", 400


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    z, w, u, e = rng.normal(size=(4, N))
    labels = {"g": rng.integers(40, size=N), "b": rng.integers(2, size=N), "q": rng.integers(-1, 3, size=N)}
    return pd.DataFrame({"z": z, "w": w, "x": z + u, "y": z + w + 2 * u + e, "t": np.arange(N)} | labels)


def assert_same(fit, expected):
    assert (fit.n, fit._form.dof, fit._form.clusters) == (expected.n, expected._form.dof, expected._form.clusters)
    assert_allclose(fit.coefficients().iloc[0], expected.coefficients().iloc[0], rtol=1e-8)


def arrow(array):
    return pd.arrays.ArrowExtensionArray(array)


def cast(values, *types):
    array = pa.array(values, from_pandas=True)
    for each in types:
        array = array.cast(each)
    return array


WITH_GAPS = {
    "Arrow NaN": lambda g: arrow(pa.array(g)),
    "masked NaN": lambda g: pd.arrays.FloatingArray(g, np.zeros(N, bool)),
    "dictionary with NaN": lambda g: arrow(pa.array(g).dictionary_encode()),
    "dictionary of text": lambda g: arrow(cast(g, pa.string()).dictionary_encode()),
    "dictionary with a null": lambda g: arrow(cast(g, pa.string()).dictionary_encode(null_encoding="encode")),
    "two dictionaries": lambda g: arrow(pa.chunked_array([cast(part).dictionary_encode() for part in np.split(g, 2)])),
    "date": lambda g: arrow(cast(g, pa.int32(), pa.date32())),
    "time of day": lambda g: arrow(cast(g, pa.int32(), pa.time32("s"))),
    "timestamp": lambda g: arrow(cast(g, pa.int64(), pa.timestamp("s", "UTC"))),
    "duration": lambda g: arrow(cast(g, pa.int64(), pa.duration("s"))),
    "decimal": lambda g: arrow(pa.array([None if each != each else decimal.Decimal(each) for each in g])),
    "integer": lambda g: arrow(cast(g, pa.int64())),
    "text": lambda g: arrow(cast(g, pa.large_string())),
    "date objects": lambda g: cast(g, pa.int32(), pa.date32()).to_pylist(),
}


@pytest.mark.parametrize("kind", WITH_GAPS)
def test_labels_of_any_type_have_the_same_groups_and_gaps(kind, data):
    clean = data.assign(g=data.g.mask(data.t < 50))
    given = data.assign(g=WITH_GAPS[kind](clean.g.to_numpy()))
    for formula, options in (
        (MODEL, {"cov": "cluster", "clusters": "g"}),
        (MODEL, {"absorb": "g^b"}),
        (MODEL, {"cov": "driscoll-kraay", "time": "g", "lags": 0}),
        ("y ~ C(g) + [x ~ z]", {}),
    ):
        assert_same(iv.fit(formula, given, **options), iv.fit(formula, clean, **options))
    assert iv.fit_arrays(data.y, data.x, data.z, absorb=given.g.array).n == N - 50


def saved(folder, *parts):
    for number, part in enumerate(parts):
        pq.write_table(pa.Table.from_pandas(part, preserve_index=False), folder / f"{number}.parquet")
    return folder


@pytest.mark.parametrize(
    ("first", "second", "shift"),
    [
        ("float32", "float64", 10**9),
        ("float32", "int64", 10**9),
        ("int8", "int64", 1000),
        ("Int64", "float64", 0.5),
        ("str", "int64", 0),
        ("category", "int64", 20),
    ],
)
def test_a_parquet_folder_keeps_every_files_values(first, second, shift, data, tmp_path):
    parts = data[:200], data[200:].assign(g=data.g + shift)
    saved(tmp_path, parts[0].astype({"g": first}), parts[1].astype({"g": second}))
    assert_same(iv.fit(MODEL, tmp_path, "cluster", "g"), iv.fit(MODEL, pd.concat(parts), "cluster", "g"))


def test_a_parquet_column_may_be_absent_from_the_first_file_or_hold_long_identifiers(data, tmp_path):
    long = data.assign(g=arrow(pa.array(data.g + 2**60)))
    saved(tmp_path, data[:50].drop(columns="g"), long[50:])
    assert_same(iv.fit(MODEL, tmp_path, "cluster", "g"), iv.fit(MODEL, data[50:], "cluster", "g"))


@pytest.mark.parametrize("place", [0, 3, 8])
@pytest.mark.parametrize("note", ["first line\na, b, c, d, e, f, g, h, i", "12 High St,\nFlat 3, 1st floor\n\nend"])
def test_a_quoted_cell_may_have_several_lines(note, place, data, tmp_path):
    data.insert(place, "note", np.where(data.t % 300 == 0, note, "none"))
    data.to_csv(tmp_path / "data.csv", index=False)
    found = read_table(tmp_path / "data.csv")
    assert len(found) == N and found.note[300] == note


@pytest.mark.parametrize("place", [0, 3, 8])
@pytest.mark.parametrize("closed", [301, 320, None])
def test_a_stray_quote_never_swallows_rows(place, closed, data, tmp_path):
    data.insert(place, "note", np.select([data.t == 300, data.t == closed], ["<open", "shut<"], "none"))
    (tmp_path / "data.csv").write_text(data.to_csv(index=False).replace("<", '"'))
    with pytest.raises(ValueError, match="quote opened after line 301"):
        read_table(tmp_path / "data.csv")


def periods(labels, y=None):
    ones = np.ones(len(labels))
    return sample_from_arrays(ones if y is None else y, ones, ones, time=labels).rows.periods


ORDER = np.random.default_rng(0).permutation(60)
DAYS = pd.Timestamp("1998-11-05") + pd.to_timedelta(11 * ORDER, "D")
MONTHS = pd.date_range("1998-01-01", periods=60, freq="MS")[ORDER]
HOURS = pd.Timestamp("1999-12-29") + pd.to_timedelta(5 * ORDER, "h")


@pytest.mark.parametrize(
    "labels",
    [
        *(DAYS.strftime(each) for each in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d %b %Y", "%d-%b-%Y")),
        *(DAYS.strftime(each) for each in ("%B %d, %Y", "%Y-%b-%d", "%d. %B %Y")),
        DAYS.strftime("%d%b%Y").str.lower(),
        [f"{day.month}/{day.day}/{day.year}" for day in DAYS],
        *(MONTHS.strftime(each) for each in ("%d/%m/%Y", "%m/%d/%Y", "%m/%Y", "%b %Y", "%Y %B")),
        *(HOURS.strftime(each) for each in ("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d%b%Y %H:%M:%S")),
        [f"Q{1 + place % 4} {1990 + place // 4}" for place in ORDER],
    ],
    ids=lambda labels: labels[0],
)
def test_dates_as_text_give_their_order(labels, tmp_path):
    pd.DataFrame({"a": 0.5, "b": 1, "t": labels}).to_csv(tmp_path / "data.csv", index=False)
    assert_array_equal(periods(list(labels)), ORDER)
    assert_array_equal(periods(read_table(tmp_path / "data.csv").t), ORDER)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01/02/1990", "02/01/1990"], "'01/02/1990' .* could have the day or the month first"),
        (["13/02/1990", "02/14/1990"], "day first in '13/02/1990' but the month first in '02/14/1990'"),
        (["31/01/90", "28/02/90"], "four-digit year"),
        (["31/01/1990", "30/02/1990"], "'30/02/1990', whose place in time is unclear"),
    ],
)
def test_doubtful_dates_are_named(labels, message):
    with pytest.raises(ValueError, match=message):
        periods(labels)


def test_dates_as_bytes_or_like_numbers_give_their_order():
    for labels in (DAYS.strftime("%d%m%Y"), DAYS.strftime("%m%d%Y"), DAYS.strftime("%Y%m%d"), MONTHS.strftime("%m.%Y")):
        assert_array_equal(periods(list(labels)), ORDER)
    assert_array_equal(periods([label.encode() for label in DAYS.strftime("%d%b%Y")]), ORDER)


def test_a_dropped_row_can_settle_the_order_of_day_and_month():
    assert periods(["01/02/1990", "02/01/1990", "13/01/1990"], [1, 1, np.nan]).tolist() == [1, 0]
    assert periods(["01/02/1990", "02/01/1990", "01/13/1990"], [1, 1, np.nan]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("y ~ w + I(w^2) | x ~ z", "y ~ w + I(w**2) | x ~ z"),
        ("y ~ I(2*(w + 1)^2 - w^3) + I((t + 1)^(1/2)) | x ~ z", "y ~ I(2*(w + 1)**2 - w**3) + np.sqrt(t + 1) | x ~ z"),
        ("y ~ (w + b + q)^2 | x ~ z", "y ~ w*b + w*q + b:q | x ~ z"),
        ("y ~ I((w > 0) ^ (b > 0)) | x ~ z", "y ~ I((w > 0) != (b > 0)) | x ~ z"),
        ("y ~ factor(g) + as.factor(q):w | x ~ z", "y ~ C(g) + C(q):w | x ~ z"),
        ("y ~ i(g) | x ~ i(q)", "y ~ C(g) | x ~ C(q)"),
        ("y ~ i(q, ref=-1) | x ~ z", "y ~ C(q) | x ~ z"),
        ("y ~ i(q, w) | x ~ z", "y ~ C(q):w | x ~ z"),
        ("y ~ i(q, w, ref=[-1, 2]) | x ~ z", "y ~ I(w * (q == 0)) + I(w * (q == 1)) | x ~ z"),
        ("y ~ w | g | (x ~ z)", "y ~ w | g | x ~ z"),
        ("y ~ w + (x ~ z)", MODEL),
        ("y ~ 1 | 0 | (x | w ~ z + t) | 0", "y ~ [x + w ~ z + t]"),
    ],
)
def test_spellings_from_r(written, meant, data):
    assert_same(iv.fit(written, data), iv.fit(meant, data))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("y ~ b + b:x + [x ~ z]", "y ~ b + [x + b:x ~ z + b:z]"),
        ("y ~ w + I(x^2) | g[t] | x ~ z", "y ~ w + [x + I(x ** 2) ~ z + I(z ** 2)] | g[t]"),
        ("y ~ 0 + w + np.exp(x):w + [x ~ z]", "y ~ 0 + w + [x + np.exp(x):w ~ z + np.exp(z):w]"),
        ("y ~ w + [x ~ z + w:x]", "y ~ w + [x ~ z]"),
        ("y ~ b + b:X + [x ~ z]", "y ~ b + [x + b:x ~ z + b:z]"),
        ("y ~ x.abs() + [x ~ z]", "y ~ [x + x.abs() ~ z + z.abs()]"),
        ("y ~ w + I(w * Q('x')) + [x ~ z]", "y ~ w + [x + I(w * Q('x')) ~ z + I(w * z)]"),
        ("y ~ x:w + [x + w ~ z + t]", "y ~ [x + w + x:w ~ z + t + z:t]"),
    ],
)
def test_a_term_made_from_the_regressor_warns_with_the_right_formula(written, meant, data):
    with pytest.warns(UserWarning, match=f"made from the endogenous regressor .*{re.escape(repr(meant))}"):
        fit = iv.fit(written, data)
    assert any(meant in note for note in fit.to_dict("AR")["notes"])
    assert iv.fit(meant, data).n == N


def test_slopes_on_the_regressor_warn(data):
    with pytest.warns(UserWarning, match=r"'g\[x\]' has slopes on a column from which the endogenous regressor"):
        iv.fit("y ~ [np.exp(x) ~ z]", data, absorb="g[x]")
    assert iv.fit("y ~ 1 | g[t] | t:x ~ t:z", data).n == N  # Warnings are errors here.


def test_the_error_for_a_product_gives_the_right_formula_and_sound_models_pass(data):
    with pytest.raises(ValueError, match=re.escape("write 'y ~ b + [x + b:x ~ z + b:z]'")):
        iv.fit("y ~ b*x + [x ~ z]", data)
    meant = "y ~ C(b) + [x + x:C(b) ~ z + z:C(b)]"
    with pytest.raises(ValueError, match=re.escape(f"write {meant!r}")):
        iv.fit("y ~ C(b) + x:C(b) + [x ~ z]", data)  # These controls add up to x.
    assert iv.fit(meant, data).k == 2
    with pytest.raises(ValueError, match="list it among the controls alone"):
        iv.fit("y ~ b + [b*x ~ b*z]", data)
    for formula in ("y ~ b*w + [b:x ~ b:z]", "y ~ np.exp(w) + [np.exp(x - w) ~ I(z - w)]", "y ~ [C(b):x ~ C(b):z] | b"):
        assert iv.fit(formula, data).n == N  # Warnings are errors here.


def test_a_summary_shortens_a_long_list_of_dropped_columns(data):
    fit = iv.fit("y ~ C(g) | g | x ~ z", data)
    assert len(fit.dropped_columns) == 39 and "and 31 more (collinear" in " ".join(fit.summary("AR").split())


def test_terms_are_evaluated_in_threads_that_switch_within_pythons_parser(data):
    def fit(depth):  # The parser confuses the threads' depths, so they must differ.
        return fit(depth - 1) if depth else iv.fit("y ~ C(b) + I(z**2 + z**3) + [x ~ z]", data[:60]).n

    def switch(phase, info):
        if (caller := inspect.currentframe().f_back) and caller.f_code is ast.parse.__code__:
            time.sleep(1e-3)

    expected, threshold = fit(0), gc.get_threshold()
    gc.callbacks.append(switch)
    gc.set_threshold(2, 10**6, 10**6)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(fit, range(12))) == [expected] * 12
    finally:
        gc.set_threshold(*threshold)
        gc.callbacks.remove(switch)


def test_reading_and_fitting_in_threads_leaves_the_warning_filters_alone(data, tmp_path):
    data[:60].to_stata(tmp_path / "data.dta")
    data[:60].to_excel(tmp_path / "data.xlsx")
    sources = [tmp_path / "data.dta", tmp_path / "data.xlsx"] * 4
    expected = [iv.fit("y ~ C(b) + [x ~ z]", source).n for source in sources[:2]]
    messages = {each[1] for each in warnings.filters if each[2] is UnicodeWarning}
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda source: iv.fit("y ~ C(b) + [x ~ z]", source).n, sources)) == expected * 4
    assert {each[1] for each in warnings.filters if each[2] is UnicodeWarning} == messages
