"""CLR-wild, against its definition written out cluster by cluster."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivjax as iv

ROWS = np.arange(120)


def data(seed, k=3, strength=0.5):
    rng = np.random.default_rng(seed)
    u, v, w, *z = rng.normal(size=(3 + k, 120)) + 0.5 * rng.normal(size=(3 + k, 20))[:, ROWS // 6]
    x = strength * z[0] + 0.6 * u + v
    return {"y": x + u + w, "endog": x, "instruments": np.transpose(z), "controls": w}


@pytest.mark.parametrize("beta0", [-3, 0.6, 1.4])
def test_it_is_the_definition(beta0):
    """With nine clusters, every pattern of signs is used."""
    rows, groups, root = data(0), ROWS % 9, np.sqrt(1 + ROWS % 4)
    controls = root[:, None] * np.column_stack([np.eye(2)[ROWS % 2], rows["controls"]])
    annihilator = np.eye(120) - controls @ np.linalg.pinv(controls)
    z = np.linalg.qr(annihilator @ (root[:, None] * rows["instruments"]))[0]
    x, e = (annihilator @ (root * column) for column in (rows["endog"], rows["y"] - beta0 * rows["endog"]))
    members = np.equal.outer(np.arange(9), groups)

    def scores(column):
        return members @ (z * column[:, None])

    m, a, r = scores(e), scores(x), scores(x - z @ z.T @ x)
    d = a.sum(axis=0) - a.T @ m @ np.linalg.solve(m.T @ m, m.sum(axis=0))
    t = d / np.sqrt(np.sum((r - m @ np.linalg.lstsq(m, r)[0]) ** 2) / 3 * 9 / (9 - 3))

    def statistic(m):
        s = m.sum(axis=0) / np.sqrt(np.sum(m**2) / 3)
        return s @ s - np.linalg.eigvalsh(np.array([s, t]) @ np.array([s, t]).T)[0]

    left_out = np.empty(120)
    for own in members:
        left_out[own] = np.linalg.solve(annihilator[np.ix_(own, own)], e[own])
    signs = np.array([(1, *others) for others in itertools.product([1, -1], repeat=8)])[1:]
    drawn = [statistic(m)] + [statistic(scores(annihilator @ (left_out * each[groups]))) for each in signs]
    result = iv.fit_arrays(**rows, cov="cluster", clusters=groups, weights=root**2, absorb=ROWS % 2).test(
        "CLR-wild", beta0
    )
    assert_allclose([result.statistic, result.pvalue], [drawn[0], np.mean(np.array(drawn) >= drawn[0])], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed, strength", [(0, 0.1), (1, 0.5), (2, 30)])
@pytest.mark.parametrize(
    "options", [{"cov": "cluster", "clusters": ROWS // 6}, {"cov": "HC1"}, {"cov": "HAC", "lags": 5}]
)
def test_the_set_agrees_with_the_p_values_and_moves_with_the_data(options, seed, strength):
    rows = data(seed, strength=strength)
    fit = iv.fit_arrays(**rows, **options)
    found = fit.confidence_set("CLR-wild")
    ends = [end for piece in found.intervals for end in piece if np.isfinite(end)]
    for beta0 in [*np.tan(np.linspace(-1.55, 1.55, 15)), *(end + step for end in ends for step in (-1e-5, 1e-5))]:
        assert (beta0 in found) == (fit.test("CLR-wild", beta0).pvalue >= 0.05)
    moved = iv.fit_arrays(**rows | {"y": 50 * (rows["y"] + 3 * rows["endog"]), "endog": rows["endog"] / 10}, **options)
    assert_allclose(moved.confidence_set("CLR-wild").intervals, 500 * (np.array(found.intervals) + 3), 1e-6)


def test_frequency_weights_repeat_rows_and_one_instrument_gives_ar_wild():
    rows, counts = data(1), 1 + ROWS % 3
    repeated = iv.fit_arrays(**{name: np.repeat(column, counts, axis=0) for name, column in rows.items()}, cov="HC1")
    weighted = iv.fit_arrays(**rows, cov="HC1", weights=counts, weight_type="frequency")
    assert weighted.test("CLR-wild", 0.8).statistic == pytest.approx(repeated.test("CLR-wild", 0.8).statistic)
    single = iv.fit_arrays(**data(1, k=1), cov="cluster", clusters=ROWS // 6)
    assert single.test("CLR-wild", 0.5).pvalue == single.test("AR-wild", 0.5).pvalue


@pytest.mark.slow
def test_a_summary_shows_it_only_where_it_holds():
    even, lopsided = (
        iv.fit_arrays(**data(2), cov="cluster", clusters=g) for g in (ROWS // 10, np.maximum(ROWS // 3, 27))
    )
    record = even.to_dict()
    assert list(record["tests"])[-2:] == ["AR-wild", "CLR-wild"] and "simulation only" in " ".join(record["notes"])
    assert "CLR-wild" not in lopsided.to_dict()["tests"]
    with pytest.warns(iv.SizeWarning, match="AR-wild"):
        lopsided.test("CLR-wild")
    with pytest.raises(ValueError, match="AR-wild"):
        iv.fit_arrays(**data(2) | {"endog": data(3)["instruments"][:, :2]}, cov="HC1").test("CLR-wild")


@pytest.mark.slow
@pytest.mark.parametrize(("c", "beta", "expected"), [(1, 0.4, [0.67, 0.92]), (0.4, -0.6, [0.52, 0.72])])
def test_its_lead_over_ar_wild_is_that_of_a_separate_simulation(c, beta, expected):
    """That drew 600 data sets of x = c Z1 / √k + v and y = βx + u, with a correlation of 0.5 between u and v."""
    design_effect = 1 + 9 * 0.5**2  # The instruments and the errors each share half of their variance in a cluster.
    omega = [[1 + beta + beta**2, 0.5 + beta], [0.5 + beta, 1]]
    design = iv.Design.native(10, 500 * c**2 / design_effect, beta, omega=omega)
    found = iv.power(["AR-wild", "CLR-wild"], design, sample=iv.Sample(clusters=[10] * 50), draws=1000).to_frame()
    error = np.sqrt(np.multiply(expected, np.subtract(1, expected)) * (1 / 600 + 1 / 1000))
    assert (abs(found["power"] - expected) < 3 * error).all()
