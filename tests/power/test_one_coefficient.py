"""The power of the tests of one coefficient."""

import jax
import numpy as np
import pytest
from oracles import error_of, power_of
from scipy import linalg, optimize, stats

import ivjax as iv
from ivjax._engines.vector_qmc import VectorQmcJob
from ivjax._procedures.families import least_score, subvector
from ivjax._runtime import jax_settings

TESTS = ["AR", "GKM", "HW", "CLR", "LM"]
OMEGA = np.array([[2.0, 0.9, -0.4, 0.3], [0.9, 1.0, 0.2, 0.1], [-0.4, 0.2, 3.0, 0.8], [0.3, 0.1, 0.8, 1.5]])
LAM = np.array([[20.0, 6.0, -3.0], [6.0, 60.0, 5.0], [-3.0, 5.0, 25.0]])
BETA, BETA0 = np.array([[0.4, -0.3, 1.0], [0.4, 1.0, 1.0]]), np.array([5.0, -0.3, 0.0])  # The first row is the null.


def design(p):
    return iv.Design.multivariate(5, LAM[:p, :p], BETA[:, :p], OMEGA[: p + 1, : p + 1], beta0=BETA0[:p])


def reduced_form_mean(beta):
    p = len(beta)
    return np.eye(5, p) @ np.linalg.cholesky(LAM[:p, :p]).T @ np.c_[beta, np.eye(p)]


def assert_close(curves, rates, draws):
    power = power_of(curves)
    assert np.all(
        np.abs(power - np.ravel(rates)) < 4 * np.hypot(error_of(curves), np.sqrt(power * (1 - power) / draws))
    )


@pytest.mark.parametrize("size", [3, 4])
def test_the_least_score_is_the_global_minimum(size):
    rng = np.random.default_rng(size)
    for _ in range(8):
        roots, normal = np.sort(np.exp(rng.uniform(-1, 5, size))), rng.standard_normal(size)
        span = linalg.null_space(normal[None])

        def score(x, roots=roots, span=span):
            squares = (x @ span.T) ** 2 / np.sum(x * x, axis=-1, keepdims=True)
            return squares @ roots - 1 / (squares @ (1 / roots))

        starts = rng.standard_normal((5000, size - 1))
        expected = min(optimize.minimize(score, x, tol=1e-9).fun for x in starts[np.argsort(score(starts))[:3]])
        assert least_score.statistic(roots, normal**2, roots[-1]) == pytest.approx(expected, rel=1e-6, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), [("HW", np.float32), ("LM", np.float32), ("LM", np.float64)])
def test_verdicts_on_draws_are_those_of_the_p_values(name, dtype):
    rng, test = np.random.default_rng(0), subvector.NAMED[name]
    whitened = rng.standard_normal((4000, 5, 3)) * np.exp(rng.uniform(0, [2, 4, 7], (4000, 1, 3)))
    expected = test.margin(4, 0.05, subvector.Roots.of(whitened))
    with jax_settings.standard(jax.devices()[0]):
        found = jax.jit(lambda r, alpha: test.margin(4, alpha, subvector.Roots.of(r)))(
            whitened.astype(dtype), dtype(0.05)
        )
    assert found.dtype == dtype and 0.1 < np.mean(expected < 0) < 0.9
    assert np.sum((np.asarray(found) < 0) != (expected < 0)) <= 1


@pytest.mark.programs("vectors")
def test_power_against_draws_of_the_reduced_form():
    """Nothing here shares the design's change of coordinates."""
    rng, draws, rates = np.random.default_rng(0), 20_000, []
    lower = np.linalg.cholesky(OMEGA[:3, :3])
    columns = np.array([[1, 0, 0], [0, 1, 0], [-BETA0[1], 0, 1]])  # y - x2 beta0, then x1, then x2.
    for beta in BETA[:, :2]:
        r = (reduced_form_mean(beta) + rng.standard_normal((draws, 5, 3)) @ lower.T) @ columns
        whitened = r @ np.linalg.inv(np.linalg.cholesky(columns.T @ OMEGA[:3, :3] @ columns)).T
        roots = subvector.Roots.of(whitened)
        least = np.linalg.eigvalsh(whitened[..., :2].mT @ whitened[..., :2])[:, 0]
        rates.append([np.mean(least > stats.chi2.isf(0.05, 4)), np.mean(subvector.LM.margin(4, 0.05, roots) < 0)])
    assert_close(iv.power(["AR", "LM"], design(2), coefficient=1, draws=2**14), np.transpose(rates), draws)


@pytest.mark.release
@pytest.mark.parametrize("p", [2, 3])
def test_rejection_rates_on_whole_data_sets_match_the_curves(p):
    rng, count, n, rates = np.random.default_rng(p), 300, 1000, []
    z, lower = np.linalg.qr(rng.standard_normal((n, 5)))[0], np.linalg.cholesky(OMEGA[: p + 1, : p + 1])
    for beta in BETA[:, :p]:
        samples = (z @ reduced_form_mean(beta) + rng.standard_normal((n, p + 1)) @ lower.T for _ in range(count))
        fits = (iv.fit_arrays(both[:, 0], both[:, 1:], z) for both in samples)
        rates.append(
            np.mean([[fit.test(t, BETA0[1], coefficient="x2").pvalue < 0.05 for t in TESTS] for fit in fits], 0)
        )
    assert_close(iv.power(TESTS, design(p), coefficient=1, draws=2**14), np.transpose(rates), count)


@pytest.mark.slow
def test_hw_gains_on_gkm_when_one_nuisance_regressor_is_weak():
    """The figures are from a separate simulation."""
    weak = iv.Design.multivariate(5, np.diag([1, 100, 5]), [[5**0.5, 0, 0]], np.eye(4))
    assert_close(iv.power(["GKM", "HW"], weak, coefficient=0, draws=2**14), [0.129, 0.204], 40_000)


@pytest.mark.programs("vectors")
def test_a_run_resumes_and_is_saved_with_its_coefficient(tmp_path, monkeypatch):
    def run(coefficient=1, **options):
        return iv.power("AR", design(2), coefficient=coefficient, tolerance=0.004, **options)

    whole = run(checkpoint=tmp_path / "run.json")
    assert error_of(whole).max() < 0.004 and not np.array_equal(power_of(whole), power_of(run(seed=1)))
    assert "AR (coefficient=0)" in str(whole + run(0))
    monkeypatch.setattr(VectorQmcJob, "estimates", None)
    assert run(checkpoint=tmp_path / "run.json").to_frame().equals(whole.to_frame())
    with pytest.raises(ValueError, match="other settings"):
        run(0, checkpoint=tmp_path / "run.json")
    whole.save(tmp_path / "curves.json")
    assert iv.load(tmp_path / "curves.json").settings[0]["coefficient"] == 1


def test_without_a_nuisance_they_are_the_ordinary_tests():
    one = iv.Design.multivariate(5, [[8]], [[1]], np.eye(2))
    found = iv.power(["gkm", "HW", "LM"], one, coefficient=0)
    assert np.array_equal(power_of(found), power_of(iv.power(["AR", "AR", "LM"], one)))


@pytest.mark.parametrize(
    ("test", "options", "error", "message"),
    [
        ("GKM", {}, ValueError, "pass coefficient="),
        ("LC", {"coefficient": 0}, ValueError, "no power curve for 'LC'; name one of 'AR', 'GKM', 'HW', 'CLR', 'LM'"),
        (iv.PStar(), {"coefficient": 0}, ValueError, "no power curve"),
        ("AR", {"coefficient": 2}, ValueError, "from 0 to 1"),
        ("AR", {"coefficient": "educ"}, TypeError, "counting from 0"),
        ("AR", {"coefficient": 0, "method": "quadrature"}, ValueError, "use method='auto'"),
    ],
)
def test_bad_input(test, options, error, message):
    with pytest.raises(error, match=message):
        iv.power(test, design(2), **options)
