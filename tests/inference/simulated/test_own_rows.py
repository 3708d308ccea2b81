"""Power in a fit's own rows, against fits of the same data sets and a simulation written from the definition."""

import numpy as np
import pytest
import samples

import ivjax as iv
from ivjax._engines.options import checked
from ivjax._inference.on_data import catalogue
from ivjax._inference.sample_statistics import SampleStatistics
from ivjax._inference.simulated.job import SamplePlan
from ivjax._inference.simulated.own_rows import OwnRows

ROWS = np.arange(150)
GROUPS = (25 * (ROWS / 150) ** 1.3).astype(int)
slow = pytest.mark.slow


def data(seed=0):
    rng = np.random.default_rng(seed)
    u, v, w, *z = rng.normal(size=(6, 150)) + 0.6 * rng.normal(size=(6, 25))[:, GROUPS]
    x = 0.4 * z[0] + 0.5 * u + v
    return {"y": 30 * u + w, "endog": x, "instruments": np.transpose(z) @ np.triu(np.ones((3, 3))), "controls": w}


@pytest.mark.release
@pytest.mark.parametrize(
    "options",
    [
        {"cov": "cluster", "clusters": GROUPS, "absorb": [GROUPS, ROWS % 4], "weights": 1 + ROWS % 3},
        pytest.param({"absorb": ROWS % 7}, marks=slow),
        pytest.param({"cov": "HC1", "intercept": False}, marks=slow),
        pytest.param({"cov": "driscoll-kraay", "time": ROWS % 50, "lags": 2, "absorb": ROWS // 50}, marks=slow),
        pytest.param(
            {"cov": "cluster", "clusters": GROUPS, "weights": 1 + ROWS % 3, "weight_type": "frequency"}, marks=slow
        ),
    ],
)
def test_each_decision_is_a_fits(options):
    fit = iv.fit_arrays(**data(), **options)
    tests = ["AR", "HAR-CLR", "Wald", *["AR-wild", "CLR-wild"] * ("cov" in options)]
    source = OwnRows(fit._statistics, fit.design([0, 25]))
    (job,) = SamplePlan(source, checked(0.05), tests)._jobs
    found = np.array([job.run(index, index + 1)[0] for index in range(30)])
    assert 0.05 < found.mean() < 0.9
    for index, place, cell in np.ndindex(found.shape):
        statistics = SampleStatistics(source.form(source.drawn(0, index), cell))
        result = catalogue.procedure_for(statistics, tests[place]).result(np.zeros(1))
        assert found[index, place, cell] == (result.pvalue < 0.05) or abs(result.pvalue - 0.05) < 5 * result.error


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::ivjax.SizeWarning")
def test_the_size_is_that_of_left_out_residuals_with_random_signs():
    rows, rng = data(), np.random.default_rng(1)
    regressors = np.column_stack([np.ones(150), rows["controls"], rows["instruments"]])
    left_out = np.empty(150)
    for own in np.equal.outer(np.arange(25), GROUPS):
        left_out[own] = rows["y"][own] - regressors[own] @ np.linalg.lstsq(regressors[~own], rows["y"][~own])[0]
    fits = (
        iv.fit_arrays(**rows | {"y": left_out * rng.choice([-1, 1], 25)[GROUPS]}, cov="cluster", clusters=GROUPS)
        for _ in range(1000)
    )
    expected = np.mean([fit.test("AR").pvalue < 0.05 for fit in fits])
    frame = iv.fit_arrays(**rows, cov="cluster", clusters=GROUPS).power("AR", sample=True).to_frame()
    (size,) = frame.query("curve == 'AR' and beta == 0").power
    assert size > 0.1 and abs(size - expected) < 4 * np.sqrt(size * (1 - size) * (1 / 1000 + 1 / 2500))


@slow
def test_it_says_where_it_cannot_be_trusted():
    fit = iv.fit_arrays(**data(), cov="cluster", clusters=np.maximum(ROWS // 3, 33))
    with pytest.warns(UserWarning, match="dominant cluster.*cannot be trusted"):
        curves = fit.power(["AR", "AR-wild"], sample=True, tolerance=0.05)
    assert "cannot be trusted" in str(curves) and "exact here by construction" in curves._repr_html_()


def test_the_size_warning_points_to_it():
    with pytest.warns(iv.SizeWarning, match=r"fit.power\(sample=True\)"):
        samples.clustered(np.random.default_rng(0), 20, 5).test("AR")


@pytest.mark.filterwarnings("ignore:The two-way")
def test_refusals():
    with pytest.raises(ValueError, match="two-way clusters"):
        iv.fit_arrays(**data(), cov="cluster", clusters=[GROUPS, ROWS % 30]).power(sample=True)
    with pytest.raises(ValueError, match="scale="):
        iv.fit_arrays(**data()).power(sample=True, scale=2)
    with pytest.raises(ValueError, match="needs the rows"):
        iv.fit_estimates([1.0], [2.0], np.eye(2)).power(sample=True)
