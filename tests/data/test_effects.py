"""Singletons and slopes by unit, against pyfixest's numbers, a plain loop and explicit dummies."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ivjax as iv
from ivjax._cli import main
from ivjax._data.samples import absorb

pytestmark = pytest.mark.filterwarnings("ignore::ivjax.SizeWarning")


def on_groups(seed=0, **groups):
    rng = np.random.default_rng(seed)
    z, z2, u, e, w, s = rng.normal(size=(6, len(groups["g"])))
    x = 0.1 * z + 0.05 * z2 + u
    columns = {"z": z, "z2": z2, "w": w, "s": s, "x": x, "y": 0.3 * x + 0.5 * u + e}
    return pd.DataFrame(groups | columns | {"count": rng.integers(1, 4, len(z))})


def assert_same(fit, expected):
    assert (fit.n, fit._form.dof, fit._form.clusters) == (expected.n, expected._form.dof, expected._form.clusters)
    assert_allclose(fit.coefficients().loc["x"], expected.coefficients().loc["x"], rtol=1e-7)
    assert_allclose(fit._form.sigma, expected._form.sigma, atol=1e-8)


MOSTLY_ALONE = np.r_[np.arange(5000), 5000 + np.repeat(np.arange(1000), 2)]


def test_singletons_are_dropped_as_in_pyfixest():
    data, formula = on_groups(g=MOSTLY_ALONE), "y ~ 1 | g | x ~ z + z2"
    fit, kept = iv.fit(formula, data, "HC1"), iv.fit(formula, data, "HC1", singletons="keep")
    assert (fit.n, fit.dropped_rows, kept.n) == (2000, 5000, 7000)
    assert fit.coefficients().std_error["x"] == pytest.approx(0.19563, abs=5e-6)  # pyfixest 0.60
    assert kept.coefficients().std_error["x"] == pytest.approx(0.19563 * 3.5**0.5, abs=2e-5)
    assert "5000 dropped (singletons: 5000)" in fit.summary("AR") and "fit 5000 rows exactly" in kept.summary("AR")
    assert iv.fit(formula, data, "cluster", "g")._form.clusters == 1000
    arrays = iv.fit_arrays(data.y, data.x, data[["z", "z2"]], cov="HC1", absorb=data.g, singletons="keep")
    assert_same(arrays, kept)


@pytest.mark.parametrize("seed", range(3))
def test_dropping_repeats_across_effects_after_missing_rows(seed):
    rng = np.random.default_rng(seed)
    data = on_groups(seed, g=rng.integers(140, size=420), h=rng.integers(90, size=420))
    data.loc[::9, "z"] = np.nan
    rest, rounds = data.dropna(), 0
    while not (shared := rest.duplicated("g", keep=False) & rest.duplicated("h", keep=False)).all():
        rest, rounds = rest[shared], rounds + 1
    options = {"formula": "y ~ w | g + h | x ~ z", "cov": "cluster", "clusters": "g", "weights": "count"}
    assert rounds > 1
    assert_same(iv.fit(data=data, **options), iv.fit(data=rest, singletons="keep", **options))


@pytest.mark.parametrize("effect", ["g", "g[s]"])
def test_a_repeated_row_is_no_singleton(effect):
    data = on_groups(g=np.random.default_rng(1).integers(80, size=200))
    counted = iv.fit("y ~ [x ~ z]", data, "HC1", absorb=effect, weights="count", weight_type="frequency")
    assert_same(counted, iv.fit("y ~ [x ~ z]", data.loc[data.index.repeat(data["count"])], "HC1", absorb=effect))


def test_only_sargans_j_is_inflated_by_singletons():
    def notes(groups, cov, **options):
        fit = iv.fit("y ~ 1 | g | x ~ z + z2", on_groups(g=groups), cov, singletons="keep", **options)
        return " ".join(fit.to_dict("AR")["notes"])

    large = np.r_[np.arange(500), 500 + np.arange(500) // 50]
    assert "J test" not in notes(large, "HC1") + notes(large, "cluster", clusters="g")
    assert "about 2.0 times" in notes(large, "homoskedastic") and "about 2.0 times" in notes(MOSTLY_ALONE, "HC1")


def test_bad_requests_are_explained():
    data = on_groups(g=np.arange(40) // 2, h=np.arange(40))
    for options, message in (
        ({"absorb": "h"}, "fit every row exactly"),
        ({"absorb": "g[s]"}, "fit every row exactly"),
        ({"singletons": "yes"}, "singletons 'yes'"),
        ({"cov": "cluster", "clusters": "g[s]"}, "only fixed effects"),
        ({"absorb": "g[nothing]"}, "no column 'nothing'"),
        ({"absorb": "g[far]"}, "'far' is inf in row 0"),
    ):
        with pytest.raises(ValueError, match=message):
            iv.fit("y ~ [x ~ z]", data.assign(far=np.inf), **options)


def unbalanced():
    g, year = np.divmod(np.arange(30 * 9), 9)
    data = on_groups(g=g, t=1990 + year, region=g % 3, half=year // 5).sample(frac=0.9, random_state=0)
    data.loc[data.g == 4, "s"] = 0.1  # No slope can be found here.
    return data


SLOPES = {
    "g[t]": "C(g) + C(g):t",
    "g[t, s]": "C(g) + C(g):t + C(g):s",
    "g[t] + t": "C(g) + C(g):t + C(t)",
    "g + g[[s]]": "C(g) + C(g):s",
    "t + g[[s]]": "C(t) + C(g):s",
    "g[s] + region^half[t]": "C(g) + C(g):s + C(region):C(half) + C(region):C(half):t",
}


@pytest.mark.parametrize("effects", SLOPES)
@pytest.mark.parametrize("options", [{}, {"cov": "HC1", "weights": "count"}, {"cov": "cluster", "clusters": "t"}])
def test_slopes_equal_explicit_dummies(effects, options):
    data = unbalanced()
    options = options | ({"clusters": np.arange(len(data)) % 25} if "clusters" in options else {})
    expected = iv.fit(f"y ~ {SLOPES[effects]} + w + [x ~ z + z2]", data, **options)
    fit = iv.fit(f"y ~ w | {effects} | x ~ z + z2", data, **options)
    assert_same(fit, expected)
    assert_same(iv.fit("y ~ w + [x ~ z + z2]", data, absorb=effects, **options), expected)
    assert " + ".join(fit.to_dict("AR")["absorb"]) == effects


@pytest.mark.parametrize("clustered", [False, True])
def test_the_bootstrap_partials_slopes_out_again(clustered):
    data = unbalanced()
    options = {"cov": "cluster", "clusters": np.arange(len(data)) % 25} if clustered else {"cov": "HC1"}
    fit, dummies = (iv.fit(f"y ~ {terms}", data, **options) for terms in ("1 | g[t] | x ~ z", "C(g)*t + [x ~ z]"))
    assert fit.test("AR-wild").pvalue == pytest.approx(dummies.test("AR-wild").pvalue, abs=2 / 1024)


def test_slopes_do_not_depend_on_origin_or_units_and_large_ranks_are_bounded(monkeypatch):
    data, formula = unbalanced(), "y ~ w | g[s] + t | x ~ z"
    fit = iv.fit(formula, data)
    assert_same(iv.fit(formula, data.assign(s=1e9 + 1e4 * data.s)), fit)
    monkeypatch.setattr(absorb, "MAX_LEVELS_FOR_EXACT_RANK", 0)
    assert_same(iv.fit(formula, data), fit)


def test_groups_that_their_slopes_fit_exactly_are_singletons():
    data = on_groups(g=np.r_[np.arange(60) // 6, 10 + np.arange(20) // 2])
    data.loc[[60, 61], "s"] = 2.0
    data.loc[0, "s"] = np.nan
    fit = iv.fit("y ~ 1 | g[s] | x ~ z", data, "HC1")
    assert fit.to_dict("AR")["dropped_rows_by_cause"] == {"missing s": 1, "singletons": 18}
    assert_same(fit, iv.fit("y ~ C(g)*s + [x ~ z]", data[:62], "HC1"))


def test_the_command_takes_singletons_and_slopes(tmp_path, capsys):
    on_groups(g=np.r_[np.arange(60) // 6, 10, 11]).to_csv(tmp_path / "data.csv")
    for flags, n in ([], 60), (["--singletons", "keep"], 62):
        words = [str(tmp_path / "data.csv"), "y ~ [x ~ z]", "--tests", "AR", "--absorb", "g[s]", "--json", *flags]
        assert main(["fit", *words]) == 0
        assert json.loads(capsys.readouterr().out)["n"] == n
