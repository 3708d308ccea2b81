"""Nothing depends on where a column's zero lies, or on its units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ivjax as iv

pytestmark = pytest.mark.filterwarnings("ignore::ivjax.SizeWarning")


def panel(rng, years):
    rows = pd.DataFrame([(i, i // 10, t) for i in range(60) for t in years], columns=["unit", "state", "t"])
    u, z, v, w = rng.normal(size=(4, len(rows)))
    days = rng.integers(-14, 15, len(rows)).astype(float)
    x = z * (1 + 0.02 * days) + rows.state % 2 * days / 10 + u + v
    return rows.assign(year=rows.t, z=z, w=w, day=days, x=x, y=0.5 * x + u + w)


def results(formula, rows, units=(1.0, 1.0), **options):
    """With y and x put back in their first units."""
    fit = iv.fit(formula, rows.assign(t2=rows.t**2), **options)
    ratio = units[0] / units[1]
    estimates = [fit.coefficients(name).loc["x", ["estimate", "std_error"]] / ratio for name in ("2SLS", "LIML")]
    counts = (fit.n, fit.k, fit._form.dof, len(fit.dropped_columns))
    return counts, np.hstack([*estimates, fit.first_stage_f, fit.test("AR", 0.4 * ratio).statistic])


@pytest.mark.parametrize(
    "years, spellings",
    [
        (range(2001, 2006), ["unit[t, t2]", "unit + unit[[t, t2]]", "unit[t] + unit[[t2]]"]),
        (range(2001, 2013), ["unit + year + state[t, t2]", "unit + year + state[[t, t2]]"]),
    ],
)
def test_spellings_of_one_model_agree_with_dummies_on_centred_years(years, spellings):
    rows = panel(np.random.default_rng(0), years)
    dummies = "C(unit) * (t + t2)" if len(years) == 5 else "C(unit) + C(year) + C(state) * (t + t2)"
    counts, expected = results(f"y ~ {dummies} + [x ~ z]", rows.assign(t=rows.t - 2003))
    for effects in spellings:
        own, found = results(f"y ~ 1 | {effects} | x ~ z", rows)
        assert own[:3] == counts[:3]
        assert_allclose(found, expected, 1e-6)


MODELS = [
    "y ~ w + t + t2 + [x ~ z + day]",
    "y ~ w * day + [x ~ z + z:day]",
    "y ~ C(state) * t + [x ~ z]",
    "y ~ w + [x ~ C(state) * day]",
    "y ~ w | state | x ~ z + C(state):day",
    "y ~ w | unit[t, t2] | x ~ z",
    "y ~ w | unit + year + state[[t]] | x ~ z",
    "y ~ w | unit[day] + year | x ~ z",
    "y ~ w | unit + state[[t, day]] | x ~ z",
]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("formula", MODELS)
def test_shifting_and_rescaling_every_column_changes_nothing(formula, seed):
    rng = np.random.default_rng(seed)
    rows = panel(rng, range(8)).assign(weight=lambda rows: rng.uniform(0.5, 2, len(rows)))
    options = [{}, {"cov": "HC1", "weights": "weight"}, {"cov": "cluster", "clusters": "unit"}][seed]
    shifts = {"t": 1995, "day": 20200115, "w": 2000, "z": 2020, "x": 1990, "y": -2010}
    scales = dict(zip(shifts, 10.0 ** rng.uniform(-4, 4, len(shifts)), strict=True))
    moved = rows.assign(**{name: (rows[name] + shift) * scales[name] for name, shift in shifts.items()})
    counts, expected = results(formula, rows, **options)
    own, found = results(formula, moved, (scales["y"], scales["x"]), **options)
    assert own == counts
    assert_allclose(found, expected, 1e-5)


def test_dates_as_eight_digits_keep_every_judges_slope():
    rng = np.random.default_rng(0)
    judge, days = rng.integers(210, size=4000), rng.integers(-14, 15, size=4000)
    u, v = rng.normal(size=(2, 4000))
    x = rng.normal(size=210)[judge] * (0.3 + 0.06 * days) + u + v
    rows = {"y": x + u, "x": x, "judge": judge}
    plain, dated = (iv.fit("y ~ [x ~ C(judge) + C(judge):day]", rows | {"day": day}) for day in (days, 20200115 + days))
    assert plain.k == dated.k == 419 and not dated.dropped_columns
    assert_allclose(dated.coefficients().values, plain.coefficients().values, 1e-6)
