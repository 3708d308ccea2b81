"""UJIVE that leaves out whole clusters, and instruments that span the clusters' dummies."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import ivjax as iv
from ivjax._data.forms import wide
from ivjax._data.samples import sample

pytestmark = pytest.mark.filterwarnings("ignore::ivjax.SizeWarning", "ignore:UJIVE changes", "ignore:The two-way")
JUDGES = "y ~ age + [x ~ C(judge)]"


@pytest.fixture(params=["dense", "wide"])
def engine(request, monkeypatch):
    if request.param == "wide":
        monkeypatch.setattr(sample, "_WIDE_INSTRUMENTS", 3)
        monkeypatch.setattr(wide, "_FEW", 0)


def shifts(seed=0):
    """A judge hears all four cases of a shift, and they share a shock. The truth is 0."""
    rng = np.random.default_rng(seed)
    shift = np.repeat(np.arange(120), 4)
    judge = shift % 20
    u, v, age = rng.normal(size=(3, 480)) + rng.normal(size=(3, 120))[:, shift]
    x = 0.7 * rng.normal(size=20)[judge] + 0.8 * u + 0.6 * v
    return pd.DataFrame({"y": u, "x": x, "age": age, "judge": judge, "shift": shift})


def by_definition(rows, controls, weights):
    root = np.sqrt(weights)[:, None]
    judges = pd.get_dummies(rows.judge).to_numpy(float)

    def hat(matrix):
        basis = scipy.linalg.orth(root * matrix, 1e-10)
        return basis @ basis.T

    m = np.eye(len(rows)) - hat(controls)
    p = hat(np.hstack([judges, controls])) - hat(controls)
    n = m - p
    same = np.equal.outer(rows["shift"].values, rows["shift"].values)
    g = p - (p * same) @ np.linalg.pinv(n * same, 1e-9, hermitian=True) @ n
    assert np.abs(g * same).max() < 1e-9
    y, x = (root * rows[["y", "x"]].values).T
    beta = y @ g @ x / (x @ g @ x)
    e = y - beta * x
    scores = np.bincount(rows["shift"], (g @ x) * (m @ e) + (g.T @ e) * (n @ x))
    return beta, np.linalg.norm(scores) / abs(x @ g @ x)


def ujive(formula, rows, **options):
    fit = iv.fit(formula, rows, "cluster", "shift", **options)
    return fit.coefficients("UJIVE")[["estimate", "std_error"]].values[0]


def test_the_figures_of_a_separate_dense_computation(engine):
    assert_allclose(ujive(JUDGES, shifts()), [0.0415876, 0.170022], atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("effects", [["court", "day"], ["day"], ["shift"]])
def test_it_is_the_definition_with_effects_controls_and_weights(engine, effects, seed):
    rng = np.random.default_rng(seed)
    shift = np.repeat(np.arange(30), rng.integers(2, 25 if seed % 2 else 7, 30))
    n = len(shift)
    judge = rng.integers(6, size=n) if effects == ["shift"] or seed > 1 else shift % 6
    u, v, age = rng.normal(size=(3, n))
    labels = {"judge": judge, "shift": shift, "court": rng.integers(4, size=n), "day": rng.integers(3, size=n)}
    rows = pd.DataFrame(
        labels | {"y": 1 + u, "x": judge / 3 + u + v, "age": 40 + age, "weight": np.exp(rng.normal(size=n))}
    )
    controls = np.hstack([rows[["age"]], *(pd.get_dummies(rows[name]).to_numpy(float) for name in effects)])
    assert_allclose(
        ujive(JUDGES, rows, absorb=effects, weights="weight"), by_definition(rows, controls, rows.weight.values), 1e-6
    )


def test_with_one_row_to_a_cluster_it_leaves_out_rows():
    rows = shifts().assign(shift=np.arange(480))
    assert_allclose(ujive(JUDGES, rows), iv.fit(JUDGES, rows, "HC0").coefficients("UJIVE").values[0, :2], 1e-9)


def test_a_judges_only_cluster_is_dropped_and_counted(engine):
    rows = shifts()
    more = pd.concat([rows, rows[:4].assign(judge=99, shift=999)], ignore_index=True)
    assert_allclose(ujive(JUDGES, more), ujive(JUDGES, rows), 1e-8)
    assert "It drops 4 rows in clusters" in " ".join(iv.fit(JUDGES, more, "cluster", "shift").summary("Wald").split())


def test_reports_lead_with_it():
    fit = iv.fit(JUDGES, shifts(), "cluster", "shift")
    summary, table = fit.summary("AR"), iv.table(fit, tests="AR")
    assert summary.index("UJIVE") < summary.index("2SLS") and "0.0415876" in summary
    assert "UJIVE estimates" in table and "0.04159" in table and "AR-jackknife" not in table
    json.dumps(fit.to_dict("AR"))


@pytest.mark.release
def test_its_interval_covers():
    found = np.array([ujive(JUDGES, shifts(seed)) for seed in range(2000)])
    assert 0.93 <= np.mean(np.abs(found[:, 0]) < 1.96 * found[:, 1]) <= 0.97


def test_a_constant_that_moves_it_is_pointed_out():
    rows = shifts()
    with pytest.warns(UserWarning, match="with both centred. Subtract their means"):
        iv.fit(JUDGES, rows.assign(y=rows.y + 2000), "HC1").coefficients("UJIVE")


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("clusters", ["judge", ["judge", "day"]])
def test_instruments_that_span_the_clusters_get_no_strength(engine, clusters, weights):
    rng = np.random.default_rng(0)
    judge = rng.integers(60, size=3000)
    u, v, age = rng.normal(size=(3, 3000))
    labels = {"judge": judge, "day": rng.integers(100, size=3000), "year": rng.integers(8, size=3000)}
    rows = labels | {
        "y": u,
        "x": 0.12 * rng.normal(size=60)[judge] + 0.8 * u + 0.6 * v,
        "age": age,
        "weight": np.exp(age),
    }
    fit = iv.fit("y ~ age | year | x ~ C(judge)", rows, "cluster", clusters, weights=weights)
    with pytest.warns(UserWarning, match="span the dummies"):
        assert fit.effective_f is None
    for member in ("first_stage_f", "rank_statistic", "conditional_f"):
        with pytest.raises(ValueError, match="such as a shift"):
            getattr(fit, member)
    summary = " ".join(fit.summary().split())
    assert "cannot be measured" in summary and "such as a shift" in summary and "worst case" not in summary
    assert "Effective F" not in iv.table(fit, first_stage=True) and "cannot be measured" in iv.table(fit)
    assert fit.to_dict()["effective_f"] is None
    if isinstance(clusters, str):
        with pytest.raises(ValueError, match="such as a shift"):
            fit.coefficients("UJIVE")
