import json

import jax
import numpy as np
import pytest
from hac_designs import collapse
from oracles import assert_within_errors, error_of, power_of
from scipy import special, stats

import ivjax as iv
from ivjax._engines import calibrated_qmc, neighbours, qmc
from ivjax._numerics import nets

POLAR = iv.Design.polar(5, [0, 0.5, 9, 1e4], [0, 0.02, -0.6, np.pi / 2, 2.5])
KRONECKER = iv.Design.moreira(5, 10, [-0.5, 0, 1.2])
GENERAL = iv.Design.moreira(2, 10, [-0.5, 0, 0.5], kronecker=False)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 2e-8), (np.float32, 1e-5)])
def test_normal_quantiles(dtype, tolerance):
    bits = np.append(np.random.default_rng(0).integers(0, 2**32, 1000), [0, 1, 2**31 - 1, 2**31, 2**32 - 1])
    upper = bits >= 2**31
    expected = np.where(upper, -1, 1) * special.ndtri((np.where(upper, 2**32 - 1 - bits, bits) + 0.5) / 2**32)
    for normals in (nets.normals, jax.jit(nets.normals, static_argnums=1)):  # On the host, and in a program.
        np.testing.assert_allclose(normals(bits.astype(np.uint32), np.dtype(dtype)), expected, atol=tolerance)


def test_runs_join_into_a_net():
    net = nets.net(3, 8, 16)
    points = np.hstack([net.run(run, np.array([5, 2**31, 77], np.uint32)) for run in range(16)])
    assert all(sorted(row >> 25) == list(range(128)) for row in points)
    # Margins alone would pass for three copies of one dimension. The first two have a point in each box of 8 x 16.
    assert len(set(zip(points[0] >> 29, points[1] >> 28, strict=True))) == 128


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_invariant_tests_agree_with_quadrature(dtype):
    found = iv.power("CLR", POLAR, method="qmc", dtype=dtype) + iv.envelope(POLAR, method="qmc", dtype=dtype)
    assert_within_errors(found, power_of(iv.power("CLR", POLAR) + iv.envelope(POLAR)))
    assert {settings["method"] for settings in found.settings} == {"qmc"}
    assert error_of(found).max() < 0.5 * np.sqrt(0.25 / found.settings[0]["draws"])


@pytest.mark.release
@pytest.mark.parametrize(("tests", "dtype"), [(["MM2", "CQLR", "MM2-SU"], "float64"), (["CLR"], "float32")])
def test_the_general_route_agrees_with_quadrature_under_a_kronecker_sigma(tests, dtype):
    found = iv.power(tests, KRONECKER, method="qmc", dtype=dtype)
    assert list(found.to_frame().curve.unique()) == tests and error_of(found).max() < 1.5e-3
    assert_within_errors(found, power_of(iv.power(tests, KRONECKER)))
    assert 0 < found.settings[0]["residual"] < 1e-4


@pytest.mark.slow
def test_neighbouring_cells_share_their_draws_of_t():
    design = iv.Design.moreira(2, 4, np.linspace(0.2, 0.6, 12))
    assert len(neighbours.grouped(design._cells.means[..., 1:]).cells) <= 4
    assert_within_errors(iv.power("MM2", design, method="qmc"), power_of(iv.power("MM2", design)))


@pytest.mark.release
def test_sharing_between_tests_changes_no_result():
    together, alone = iv.power(["MM2", "MM2-SU"], GENERAL, draws=64), iv.power("MM2-SU", GENERAL, draws=64)
    np.testing.assert_allclose(power_of(together)[3:], power_of(alone), atol=1e-12)


@pytest.mark.release
@pytest.mark.parametrize(
    ("test", "design", "draws"),
    [
        ("CLR", iv.Design.polar(5, 9, 0.6), 2**14),
        pytest.param("LM", GENERAL, 2**13, marks=pytest.mark.slow),
        pytest.param("MM2-SU", GENERAL, 64, marks=pytest.mark.slow),
    ],
)
def test_the_error_matches_the_spread_over_seeds(test, design, draws):
    runs = [iv.power(test, design, method="qmc", draws=draws, seed=seed) for seed in range(200)]
    spread, reported = (
        np.std([power_of(run) for run in runs], axis=0, ddof=1),
        np.mean([error_of(run) for run in runs], 0),
    )
    np.testing.assert_allclose(reported / spread, 1, atol=0.2)


@pytest.mark.slow
def test_the_error_covers_calibration_on_draws():
    design, own = iv.Design.moreira(5, 10, [0, 1], kronecker=False), iv.Conditional(lambda s, t: s @ s, vectors=True)
    curves = iv.power(own, design, draws=128)
    assert_within_errors(curves, power_of(iv.power("AR", design)))
    assert error_of(curves).max() < 5e-4


@pytest.mark.release
@pytest.mark.parametrize("k", [2, 5, 10, 20])
def test_size_from_weak_to_very_strong_instruments(k):
    design = iv.Design.moreira(k, k * np.array([0.5, 8, 1000]), 0, kronecker=False)
    found = iv.power(["MM2", "MM2-SU"], design, draws=2048, dtype="float32")
    assert np.abs(power_of(found) - 0.05).max() < 0.001 and error_of(found).max() < 4e-4


@pytest.mark.release
@pytest.mark.parametrize("test", ["CLR", "MM2-SU"])
def test_size_where_the_score_test_collapses(test):
    found = iv.power(test, iv.Design.hac(*collapse()[:2], 0), draws=2048)
    assert abs(power_of(found)[0] - 0.05) < 0.001 and error_of(found)[0] < 4e-4


@pytest.mark.release
def test_rays_agree_with_plain_simulation_for_a_biased_test():
    design = iv.Design.moreira(3, 12, [-0.8, -0.2, 0.3, 1.0], kronecker=False)
    fast, plain = (iv.power(["MM1", "MM1-SU"], design, method=method, draws=128) for method in ("qmc", "simulation"))
    assert np.all(np.abs(power_of(fast) - power_of(plain)) < 4.5 * np.hypot(error_of(fast), error_of(plain)))


@pytest.mark.release
@pytest.mark.parametrize(
    ("test", "design", "method", "tolerance"),
    [
        ("CLR", POLAR, "qmc", 3e-4),
        ("CLR", POLAR, "simulation", 2e-3),
        pytest.param("MM2-SU", GENERAL, "auto", 2e-4, marks=pytest.mark.slow),
    ],
)
def test_a_tolerance_is_met_reproducibly(test, design, method, tolerance, monkeypatch, tmp_path):
    def run(**options):
        return iv.power(test, design, method=method, tolerance=tolerance, **options)

    found = run()
    assert 0.4 * tolerance < error_of(found).max() < tolerance and found.settings[0]["tolerance"] == tolerance
    steps, real = [], qmc.QmcJob.advance

    def interrupted(job, start, stop, total):
        steps.append(start)
        if len(steps) == 3:
            raise KeyboardInterrupt
        return real(job, start, stop, total)

    if method != "simulation":
        for kind in (qmc.InvariantQmcJob, calibrated_qmc.CalibratedQmcJob):
            monkeypatch.setattr(kind, "chunk", 5)
        monkeypatch.setattr(qmc.QmcJob, "advance", interrupted)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=tmp_path / "run")
        assert json.loads((tmp_path / "run").read_text())["jobs"]["0"][0] == 10
    assert run(checkpoint=tmp_path / "run").to_frame().equals(found.to_frame())
    with pytest.raises(ValueError, match="tolerance"):
        iv.power(test, design, method=method, tolerance=2 * tolerance, checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_draws_limit_a_tolerance_and_that_is_said():
    with pytest.warns(iv.ConvergenceWarning, match="above tolerance=1e-05"):
        found = iv.power("CLR", POLAR, method="qmc", tolerance=1e-5, draws=2**15)
    assert found.settings[0]["draws"] == 2**15
    with pytest.raises(ValueError, match="tolerance=0"):
        iv.power("CLR", POLAR, tolerance=0)


@pytest.mark.slow
def test_the_su_envelope_by_qmc():
    length = 3 * np.sin(0.6)
    found = iv.envelope(iv.Design.polar(5, 9, 0.6), "SU", method="qmc")
    assert_within_errors(found, stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, length**2))
