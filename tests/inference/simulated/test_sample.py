"""Power on whole data sets, against fits of the same data sets, separate simulations and exact distributions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import ivjax as iv
from ivjax._cli import main
from ivjax._engines.options import checked
from ivjax._inference.batched.calibrated import AlongRays
from ivjax._inference.on_data.jackknife_ar import JackknifeAndersonRubin
from ivjax._inference.simulated import sample as sample_module
from ivjax._inference.simulated.job import SampleJob

pytestmark = pytest.mark.filterwarnings("ignore::ivjax.SizeWarning")
BLEND = iv.Conditional(lambda q_s, q_st, q_t: q_s + q_st**2 / q_t, "blend")
UNEVEN = iv.Sample(clusters=list(range(1, 31)), controls=2)
OMEGA = [[4.0, 0.3], [0.3, 0.09]]
slow = pytest.mark.slow


def power(*arguments, **options):
    return iv.power(*arguments, **options).to_frame().power.to_numpy()


def decisions(tests, design, sample, count):
    """data sets x tests x cells"""
    (job,) = sample._plan(design, checked(0.05, seed=3), tests)._jobs
    return np.array([job.run(index, index + 1)[0] for index in range(count)])


def assert_agrees_with_fits(tests, sample, k, count=25, lam=1.0):
    betas = [0.5, 2.5, 4, -3]
    found = decisions(tests, iv.Design.native(k, lam, betas, omega=OMEGA, beta0=0.5), sample, count)
    assert 0.1 < found.mean() < 0.9
    for index, cell in np.ndindex(count, len(betas)):
        design = iv.Design.native(k, lam, betas[cell], omega=OMEGA, beta0=0.5)
        fit = iv.fit_arrays(**sample.rows(design, seed=3, index=index))
        for test, rejects in zip(tests, found[index, :, cell], strict=True):
            result = fit.test(test, 0.5)
            noise = 5 * max(result.error, 6e-4) if result.error else 1e-4
            assert rejects == (result.pvalue < 0.05) or abs(result.pvalue - 0.05) < noise, (test, index, cell)


@pytest.mark.parametrize(
    "sample, k, tests",
    [
        pytest.param(UNEVEN, 3, ["CQLR", "CLR", "Wald"], marks=pytest.mark.programs("data sets")),
        pytest.param(iv.Sample(30, controls=2, tails=5), 3, ["AR", "LM", "CLR", "Wald", "AR-jackknife"], marks=slow),
        pytest.param(UNEVEN, 3, ["AR", "LM", "AR-wild", "CLR-wild"], marks=slow),
        pytest.param(iv.Sample(40), 3, ["t-2SLS", "MM1", "P*", "LM1", "CLR1", "LC", "HW", BLEND], marks=slow),
        pytest.param(iv.Sample(40, cov="HC0"), 1, ["AR", "tF", "Wald", "t-2SLS", "AR-wild"], marks=slow),
        pytest.param(iv.Sample(40, 1, cov="HC1"), 4, ["CQLR-kron", "HAR-CLR", "LC", "CLR-wild", BLEND], marks=slow),
        pytest.param(iv.Sample(60, persistence=0.6, lags=3), 2, ["LM", "Wald", "AR-wild", "CLR-wild"], marks=slow),
        pytest.param(UNEVEN, 3, ["MM2-SU", "MM1", "CIL"], marks=slow),
        pytest.param(iv.Sample(clusters=[6] * 10), 4, ["CLR", "PI-CLC", "AR-wild", "CLR-wild"], marks=slow),
    ],
)
def test_each_decision_is_a_fits(sample, k, tests):
    assert_agrees_with_fits(tests, sample, k, count=15)


@pytest.mark.release
def test_users_vectors_and_weights_decide_as_on_a_fit():
    of_vectors = iv.Conditional(lambda s, t: s[0] ** 2 + (s @ t) ** 2 / (t @ t), vectors=True)
    weight = iv.Weight.from_design(iv.Design.hac(np.kron(OMEGA, np.eye(2)), [1, 0.2], [-2, 3], beta0=0.5))
    assert_agrees_with_fits([of_vectors, iv.WAP(weight, "SU")], iv.Sample(50, cov="HC1"), 2, count=15)


@slow
@pytest.mark.parametrize("alpha", [0.01, 0.3])
def test_the_bounds_on_robust_clrs_critical_value_change_no_decision(alpha, monkeypatch):
    def run():
        design = iv.Design.native(3, [0.1, 60], [0.3, -0.6], rho=0.5)
        return power("CLR", design, sample=UNEVEN, draws=300, alpha=alpha)

    within_bounds, decided = AlongRays._within_bounds, []

    def ignored(*arguments):
        found = within_bounds(*arguments)
        decided.append(found.is_solved.mean())
        return found._replace(is_solved=np.zeros_like(found.is_solved))

    usual = run()
    monkeypatch.setattr(AlongRays, "_within_bounds", ignored)
    assert_array_equal(run(), usual)
    assert np.mean(decided) > 0.3


@pytest.mark.release
def test_a_calibrated_test_with_strong_instruments():
    design = iv.Design.native(3, 3000, 0.035, rho=0.5)
    found = decisions(["CLR"], design, UNEVEN, 40).ravel()
    p = np.array([iv.fit_arrays(**UNEVEN.rows(design, 3, index)).test("CLR").pvalue for index in range(40)])
    assert 0.2 < found.mean() < 0.8 and ((found == (p < 0.05)) | (abs(p - 0.05) < 0.003)).all()


@pytest.mark.slow
def test_ar_has_its_exact_size_under_normal_errors():
    exact = scipy.stats.f.sf(scipy.stats.chi2.isf(0.05, 3) / 3, 3, 12 - 3 - 2 - 1)
    frame = iv.power("AR", iv.Design.native(3, 9, 0, rho=0.9), sample=iv.Sample(12, 2), draws=40_000).to_frame()
    assert abs(frame.power.item() - exact) < 4 * frame.error.item()


@pytest.mark.release
@pytest.mark.parametrize(
    "sample",
    [
        iv.Sample(1000),
        pytest.param(iv.Sample(clusters=[2, 10] * 400, shared=0.8, tails=6), marks=slow),
        pytest.param(iv.Sample(6000, persistence=0.6, lags=20), marks=slow),
    ],
)
def test_large_samples_reach_the_limit(sample):
    design = iv.Design.native(2, 10, 0.4, rho=0.5, beta0=[-0.5, 0.4, 2, np.inf])
    frame = iv.power(["AR", "CQLR"], design, sample=sample, draws=3000).to_frame()
    assert np.all(abs(frame.power - power(["AR", "CQLR"], sample.limit(design))) < 4 * frame.error + 0.005)


def heteroskedastic(key):
    """The errors' variance is the first instrument's square, so Phi is diag(3, 1)."""
    columns = jax.random.normal(key, (400, 4))
    return columns[:, :2], columns[:, 2:] * columns[:, :1], None


@pytest.mark.release
def test_the_limit_of_a_users_process():
    sample = iv.Sample.from_function(heteroskedastic, cov="HC1")
    design = iv.Design.native(2, [4, 16], [-1, 0, 0.7], rho=0.5)
    limit = sample.limit(design)
    by_hand = iv.Design.hac(np.kron([[1, 0.5], [0.5, 1]], np.diag([3, 1])), np.sqrt([[3, 3], [12, 12]]), [-1, 0, 0.7])
    assert_allclose(power("CLR", limit), power("CLR", by_hand), atol=0.005)
    curves = iv.envelope(limit) + iv.power("AR", limit) + iv.power("AR", design, sample=sample, draws=4000)
    assert len(curves.plot().axes) == 2
    assert list(curves.shortfall().index) == ["AR (limit)", "AR (your function, n=400, HC1)"]
    assert abs(curves.shortfall("AR (limit)").worst.iloc[-1]) < 0.04


@pytest.mark.slow
def test_the_rows_have_the_stated_moments():
    design = iv.Design.native(2, 0, 0, omega=OMEGA)
    rows = iv.Sample(clusters=[2] * 20_000, shared=0.3, controls=1, tails=8).rows(design)
    assert_allclose(np.cov(rows["y"], rows["endog"]), OMEGA, rtol=0.05)
    for column in (rows["y"], rows["instruments"][:, 1], rows["controls"][:, 0]):
        assert np.corrcoef(column[::2], column[1::2])[0, 1] == pytest.approx(0.3, abs=0.03)
    series = iv.Sample(40_000, persistence=-0.7).rows(design)["instruments"][:, 0]
    assert (series.var(), np.corrcoef(series[1:], series[:-1])[0, 1]) == pytest.approx((1, -0.7), abs=0.04)
    heavy = iv.Sample(40_000, tails=3).rows(design)["y"] / 2
    assert scipy.stats.kstest(heavy * np.sqrt(3), scipy.stats.t(3).cdf).pvalue > 1e-3


DESIGN, SMALL = iv.Design.native(3, 12, [0, 0.6], rho=0.5), iv.Sample(30, controls=2, tails=5)


@pytest.mark.slow
def test_float32_tolerance_and_files(tmp_path):
    curves = iv.power("CLR", DESIGN, sample=SMALL, tolerance=0.01)
    (settings,) = curves.settings
    assert curves.to_frame().error.max() < 0.01 and 1500 < settings["draws"] < 3100
    single = power("CLR", DESIGN, sample=pickle.loads(pickle.dumps(SMALL)), draws=settings["draws"], dtype="float32")
    assert_allclose(single, curves.to_frame().power, atol=2 / settings["draws"])
    curves.save(tmp_path / "curves.json")
    assert iv.load(tmp_path / "curves.json").to_frame().equals(curves.to_frame())


@pytest.mark.slow
def test_an_interrupted_run_resumes_and_another_sample_does_not(tmp_path, monkeypatch):
    options = {"draws": 300, "checkpoint": tmp_path / "run.json"}
    whole, run, starts = power("CLR", DESIGN, sample=SMALL, draws=300), SampleJob.run, []

    def interrupted(job, start, stop):
        starts.append(start)
        if starts == [0, 100]:
            raise KeyboardInterrupt
        return run(job, start, stop)

    monkeypatch.setattr(SampleJob, "chunk", 100)
    monkeypatch.setattr(SampleJob, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        power("CLR", DESIGN, sample=SMALL, **options)
    assert_array_equal(power("CLR", DESIGN, sample=SMALL, **options), whole)
    assert starts == [0, 100, 100, 200]
    with pytest.raises(ValueError, match="other settings"):
        power("CLR", DESIGN, sample=iv.Sample(30, controls=2, tails=6), **options)


def rare_dummy(key):
    for_z, for_errors = jax.random.split(key)
    return jax.random.bernoulli(for_z, 0.1, (20, 1)), jax.random.normal(for_errors, (20, 2)), None


@slow
def test_singular_data_sets_are_counted_and_reported():
    sample, design = iv.Sample.from_function(rare_dummy), iv.Design.native(1, 5, 1)
    empty = sum(not sample.rows(design, index=index)["instruments"].any() for index in range(100))
    with pytest.warns(UserWarning, match=f"{empty} of the 100 data sets"):
        curves = iv.power("AR", design, sample=sample, draws=100)
    assert curves.settings[0]["singular"] == curves.settings[0]["undecided"] == empty > 3
    assert "count as not rejected" in str(curves) and "cannot be fitted" in curves.settings[0]["cause"]


@slow
def test_an_error_within_a_data_sets_test_is_reported_with_its_cause(monkeypatch):
    def failing(*_):
        raise ValueError("a fault of its own")

    monkeypatch.setattr(JackknifeAndersonRubin, "margins", failing)
    with pytest.warns(UserWarning, match="3 of the 3 .* ValueError: a fault of its own"):
        iv.power("AR-jackknife", DESIGN, sample=SMALL, draws=3)


@slow
def test_the_first_stage_has_the_direction_that_is_given():
    design, sample = iv.Design.native(3, 1e6, 0), iv.Sample(30, controls=2, tails=5, first_stage=[1, -2, 0])
    estimates = iv.fit_arrays(**sample.rows(design)).first_stage().estimate[:3]
    assert_allclose(estimates, np.array([1, -2, 0]) * np.sqrt(1e6 / 30 / 5), atol=1)
    assert_allclose(sample.limit(design).mu[0], np.array([1, -2, 0]) * np.sqrt(1e6 / 5))


@pytest.mark.release
def test_judges_are_spaced_as_their_first_stage_says():
    dummies = jnp.repeat(jnp.eye(10), 5, axis=0)[:, 1:]
    sample = iv.Sample.from_function(
        lambda key: (dummies, jax.random.normal(key, (50, 2)), None), cov="HC1", first_stage=np.arange(1, 10)
    )
    means = sample.rows(iv.Design.native(9, 1e6, 0))["endog"].reshape(10, 5).mean(axis=1)
    assert_allclose(np.diff(means), np.sqrt(1e6 / 5 / 82.5), rtol=0.06)


@pytest.mark.release
def test_risk_is_the_same_in_groups_of_cells(monkeypatch):
    designs = iv.Design.native(3, [4, 9, 16], [0, 1]), iv.Design.native(3, [4, 9], 0, beta0=np.arange(5.0))
    whole = [iv.risk(lambda d: d.t_ratio, design, 0.5, sample=SMALL, draws=400) for design in designs]
    monkeypatch.setattr(sample_module, "_VALUES_AT_ONCE", 4 * 400)
    for design, expected in zip(designs, whole, strict=True):
        assert_allclose(iv.risk(lambda d: d.t_ratio, design, 0.5, sample=SMALL, draws=400).value, expected.value)


@slow
def test_a_checkpoint_knows_the_users_function(tmp_path):
    def run(cut):
        def draw(key):
            columns = jax.random.normal(key, (20, 3))
            return columns[:, :1], jnp.minimum(columns[:, 1:], cut), None

        iv.power(
            "AR", iv.Design.native(1, 5, 1), sample=iv.Sample.from_function(draw), checkpoint=tmp_path / "run.json"
        )

    run(9.0)
    run(9.0)
    with pytest.raises(ValueError, match="other settings"):
        run(10.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: iv.Sample(), "needs its size"),
        (lambda: iv.Sample(50, tails=2), "tails=2"),
        (lambda: iv.Sample(50, cov="cluster"), "needs clusters"),
        (lambda: iv.Sample(50, cov="HC1", lags=2), "would be ignored"),
        (lambda: iv.Sample(clusters=50), "number of rows"),
        (lambda: iv.Sample(clusters=[2.5, 3]), "whole numbers"),
        (lambda: iv.Sample(50, clusters=[5] * 5), "adds up to 25"),
        (lambda: iv.Sample(clusters=[5] * 5, persistence=0.5), "both given"),
        (lambda: iv.Sample.from_function(lambda key: (jnp.ones(9), jnp.ones((9, 2)), None)), r"shapes \(9,\)"),
        (lambda: iv.Sample.from_function(lambda key: (jnp.ones((9, 1)), jnp.ones((8, 2)), None)), "errors of shape"),
        (lambda: iv.Sample.from_function(lambda key: np.random.default_rng(key)), "jax.random"),
        (lambda: iv.Sample.from_function(rare_dummy).limit(DESIGN), "k=3, but"),
        (lambda: iv.power("AR", DESIGN, sample=iv.Sample(7, controls=2)), "at least 8 rows"),
        (lambda: iv.power("AR", DESIGN, sample=iv.Sample(clusters=[9] * 3)), "too few clusters"),
        (lambda: iv.power("CLR", DESIGN, sample=iv.Sample(clusters=[9] * 5)), "singular"),
        (lambda: iv.power("AR-wild", DESIGN, sample=SMALL), "needs cov="),
        (lambda: iv.power("tF", DESIGN, sample=SMALL), "k = 1"),
        (lambda: iv.power("AR", DESIGN, sample=SMALL, method="qmc"), "does not apply"),
        (lambda: iv.power("AR", iv.Design.moreira(2, 4, 0), sample=SMALL), "Design.native"),
        (lambda: iv.power("AR", DESIGN, sample=200), "Sample"),
        (lambda: iv.power("AR-wild", DESIGN), "sample="),
        (lambda: SMALL.rows(DESIGN), "2 cells"),
        (lambda: iv.power("AR", DESIGN, sample=SMALL, draws=10**11), "the limit is 2,000,000,000"),
        (lambda: iv.power("AR", DESIGN, sample=SMALL, tolerance=1e-6), "the limit is 2,000,000,000"),
        (lambda: iv.Sample.from_function(lambda key: (jnp.ones((2 * 10**7, 1)), jnp.ones((2 * 10**7, 2)))), "limits"),
        (lambda: iv.power("AR-wild", DESIGN, sample=iv.Sample(10**7, cov="HC1")), "GB for its draws"),
        (lambda: iv.Sample(50, first_stage=[1, 2]).limit(DESIGN), "2 entries"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@slow
def test_the_command(tmp_path, capsys):
    flags = ["--k", "2", "--r2", "9", "--theta", "0", "0.8", "--clusters", "20x5", "9", "--draws", "400"]
    assert main(["envelope", *flags, "--tests", "AR", "AR-wild", "--out", str(tmp_path)]) == 0
    frame = iv.load(tmp_path / "envelope.json").to_frame()
    expected = power("AR-wild", iv.Design.polar(2, 9, [0, 0.8]), sample=iv.Sample(clusters=[5] * 20 + [9]), draws=400)
    assert_array_equal(frame.query("curve == 'AR-wild'").power, expected)
    assert "AR (limit)" in capsys.readouterr().out and main(["envelope", "--tails", "5"]) == 2


@pytest.mark.slow
def test_an_su_test_rejects_where_its_plane_is_negative_however_low_the_score():
    sample, design = (
        iv.Sample(clusters=[1] * 10 + [3] * 20 + [700, 40]),
        iv.Design.native(3, 1e4, 0, beta0=0.03, rho=0.6),
    )
    assert iv.power("MM2-SU", design, sample=sample, draws=8).to_frame().power.item() == 1  # As in each fit.
