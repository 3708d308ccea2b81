import dataclasses

import jax
import numpy as np
import pytest
from oracles import (
    assert_rate,
    assert_within_errors,
    error_of,
    hac_maps,
    inverse_root,
    likelihood_ratio,
    power_of,
    random_sigma,
)
from scipy import optimize, special, stats

import ivjax as iv
from ivjax._procedures.base import rule_for
from ivjax._procedures.registry import resolve
from ivjax._procedures.weighting import gaussian_scores
from ivjax._regions.calibration import calibrated, null_draws

K, BETA0 = 5, 0.3
SIGMA, MU = random_sigma(K, 0), np.array([1.0, -2.0, 0.5, 1.5, 0.0])
GENERAL = iv.Design.hac(SIGMA, MU, [-0.5, BETA0, 1.2], beta0=BETA0)
KRONECKER = iv.Design.moreira(K, 10, [-0.5, 0, 1.2])


def rule(test, design):
    return rule_for(resolve(test), design._cells.setting, prefer_vectors=True)


def dense_log_density(vec_r, priors, masses):
    """Of vec R ~ N(0, Sigma + prior), mixed, over the null density of S."""
    terms = [
        np.log(w) + stats.multivariate_normal(None, SIGMA + p).logpdf(vec_r)
        for p, w in zip(priors, masses, strict=True)
    ]
    return special.logsumexp(terms, axis=0) + np.sum((vec_r @ hac_maps(SIGMA, BETA0)[0].T) ** 2, axis=1) / 2


def dense_statistic(name, vec_r):
    omega, phi = iv.nearest_kronecker(SIGMA)
    if name == "MM2":
        angles = np.pi * np.arange(3000) / 3000
        a = np.c_[np.cos(angles), np.sin(angles)] @ np.linalg.inv(inverse_root(omega))
        return dense_log_density(vec_r, [10 * np.kron(np.outer(v, v), phi) for v in a], np.ones(3000))
    if name == "points":
        terms = [stats.multivariate_normal(np.kron([b, 1], MU), SIGMA).logpdf(vec_r) for b in (-0.5, 1.2)]
        return special.logsumexp(terms, axis=0) + np.sum((vec_r @ hac_maps(SIGMA, BETA0)[0].T) ** 2, axis=1) / 2
    betas = BETA0 + np.linspace(-7, 7, 4001) if name == "MM1" else np.array([-1.0, 2.0])
    masses = stats.norm.pdf(betas, BETA0) if name == "MM1" else [1, 3]
    return dense_log_density(vec_r, [10 * np.kron(np.outer([b, 1], [b, 1]), phi) for b in betas], masses)


WEIGHTS = {
    "MM1": iv.Weight.mm1(),
    "MM2": iv.Weight.mm2(),
    "gaussian": iv.Weight.gaussian([-1, 2], [1, 3]),
    "points": iv.Weight.from_design(GENERAL),
}


def sample(strength, count=6):
    """Null draws of S at one T, and the vec R that they stand for."""
    rng, maps = np.random.default_rng(1), np.vstack(hac_maps(SIGMA, BETA0))
    s, t = 1.2 * rng.standard_normal((count, K)), strength * rng.standard_normal(K)
    return s, t[:, None], np.linalg.solve(maps, np.c_[s, np.tile(t, (count, 1))].T).T


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", WEIGHTS)
def test_each_weight_matches_its_dense_version(name):
    for strength in (1, 40):
        s, t, vec_r = sample(strength)
        score = rule(iv.WAP(WEIGHTS[name]), GENERAL).score.resolved(t[None])
        dense = dense_statistic(name, vec_r)  # The two differ by a term in T alone.
        assert np.ptp(jax.jit(lambda score, s, t: score.given(t)[0](s))(score, s, t) - dense) < 2e-3


@pytest.mark.parametrize("name", WEIGHTS)
def test_each_weight_at_one_point_matches_its_dense_version(name):
    for strength in (1, 40):
        s, t, vec_r = sample(strength)
        score = rule(iv.WAP(WEIGHTS[name]), GENERAL).score.resolved(t[None])
        if score.observe(s[0], t) is not None:  # A finite mixture has nothing more precise than its program.
            assert np.ptp([score.observe(row, t) for row in s] - dense_statistic(name, vec_r)) < 1e-8


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("strength", [1, 40])
def test_likelihood_ratio_matches_a_dense_search(strength):
    s, t, vec_r = sample(strength)
    root = inverse_root(SIGMA)

    def fit(angle, vector):
        columns = root @ np.kron([[np.cos(angle)], [np.sin(angle)]], np.eye(K))
        return np.sum((columns @ np.linalg.lstsq(columns, root @ vector)[0]) ** 2)

    def maximum(vector):
        grid = np.linspace(0, np.pi, 400)
        best = grid[np.argmax([fit(angle, vector) for angle in grid])]
        return -optimize.minimize_scalar(lambda a: -fit(a, vector), (best - 0.01, best, best + 0.01), tol=1e-12).fun

    expected = np.array([maximum(vector) for vector in vec_r]) - np.sum(t * t)
    score = gaussian_scores.LR(GENERAL._cells.setting).resolved(t[None])
    np.testing.assert_allclose([score.observe(row, t) for row in s], expected, atol=1e-7)
    np.testing.assert_allclose(jax.jit(lambda w, s, t: w.given(t)[0](s))(score, s, t), expected, atol=0.01)


def test_nearest_kronecker_minimises_the_distance():
    omega, phi = iv.nearest_kronecker(SIGMA)
    residual = (SIGMA - np.kron(omega, phi)).reshape(2, K, 2, K)
    assert np.trace(phi) == pytest.approx(K) and np.linalg.eigvalsh(phi).min() > 0
    assert (
        np.abs(np.einsum("aibj,ij->ab", residual, phi)).max() + np.abs(np.einsum("aibj,ab->ij", residual, omega)).max()
        < 1e-12
    )


@pytest.mark.programs("vectors")
def test_simple_tests_and_envelopes_against_brute_force():
    for_s, for_t = hac_maps(SIGMA, BETA0)
    mean = np.kron([1.2, 1], MU)
    vec_r = np.random.default_rng(2).multivariate_normal(mean, SIGMA, 100_000)
    s, t = vec_r @ for_s.T, vec_r @ for_t.T
    axis = t @ (for_s[:, :K] @ np.linalg.inv(for_t @ np.kron([[BETA0], [1]], np.eye(K)))).T
    q_s, lm, q_t = np.sum(s * s, 1), np.sum(s * axis, 1) ** 2 / np.sum(axis * axis, 1), np.sum(t * t, 1)
    order = np.sort(q_t)[::500]
    critical = np.interp(q_t, order, iv.critical_value("CLR", K, order))
    rejections = (
        q_s > stats.chi2.isf(0.05, K),
        lm > 3.841459,
        likelihood_ratio(q_s, np.sqrt(lm * q_t), q_t) > critical,
    )
    for rejected, power in zip(rejections, power_of(iv.power(["AR", "LM", "CQLR"], GENERAL))[2::3], strict=True):
        assert_rate(rejected, power, errors=4.5 * np.sqrt(2))
    length = np.linalg.norm(for_s @ mean)
    assert power_of(iv.envelope(GENERAL, "SU"))[2] == pytest.approx(
        stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, length**2)
    )
    assert power_of(iv.envelope(GENERAL, "one-sided"))[2] == pytest.approx(
        stats.norm.cdf(length - stats.norm.isf(0.05))
    )


@pytest.mark.release
def test_with_a_kronecker_sigma_the_general_tests_are_the_invariant_ones():
    native = iv.Design.native(K, 10 * (4 + 1 / K) / K, [-0.5, 0, 1.2], rho=0.9)
    for general, invariant, draws in (
        ("CQLR", "CLR", None),
        ("CLR", "CLR", 128),
        ("MM2", "MM2", 128),
        ("MM2-SU", "MM2", 128),
    ):
        exact = power_of(iv.power(invariant, native))
        np.testing.assert_allclose(power_of(iv.power(general, KRONECKER)), exact, atol=1e-7)
        assert_within_errors(iv.power(general, KRONECKER, method="simulation", draws=draws), exact)


@pytest.mark.release
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("k", [1, 2, 5, 10, 20])
def test_su_conditions_hold_on_fresh_draws(k):
    rng = np.random.default_rng(k)
    fresh = rng.standard_normal((65_536, k))
    fresh = np.vstack([fresh, -fresh])
    decide = jax.jit(null_draws.Calibration.__call__)
    for label in ("MM1", "MM2"):
        for strength in (0.5, 1000):
            cells = iv.Design.moreira(k, strength * k, 0, kronecker=False)._cells
            t = cells.means[0, :, 1:] + rng.standard_normal((k, 1))
            su = calibrated.CalibratedRule(
                cells.setting, gaussian_scores.Recipe(gaussian_scores.Integrand(label), 10)(cells.setting), True
            )
            calibration = su.calibration(0.05, 0, su.null_count)
            rejected, converged = decide(calibration, su.score.resolved(t[None]), fresh, t, jax.random.key(0))
            assert converged and abs(rejected.mean() - 0.05) < 0.003
            assert np.abs(np.asarray(rejected) @ fresh / len(fresh)).max() < 0.005
            if k == 1:
                assert np.mean(rejected != (np.abs(fresh[:, 0]) > 1.959964)) < 1e-3


def test_at_one_instrument_su_is_ar():
    design = iv.Design.hac([[2, 0.8], [0.8, 1]], [2.0], [-1, 0.5])
    assert np.ptp(power_of(iv.power(["AR", "MM1-SU", "MM2-SU", "MM1-LU"], design)).reshape(4, -1), axis=0).max() < 1e-12


@pytest.mark.slow
def test_mm1_is_biased_and_su_removes_that():
    design = iv.Design.moreira(K, 10, [-0.15, 0, 0.15], kronecker=False)
    curves = iv.power(["MM1", "MM1-SU"], design, draws=96)
    (similar, strong), (similar_error, strong_error) = (f(curves).reshape(2, 3) for f in (power_of, error_of))
    assert similar[0] < 0.05 - 5 * similar_error[0] and abs(similar[1] - 0.05) < 4.5 * similar_error[1]
    assert np.all(strong[[0, 2]] > 0.05) and abs(strong[1] - 0.05) < 4.5 * strong_error[1]
    assert np.all(strong <= power_of(iv.envelope(design, "SU")) + 4.5 * strong_error)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_lu_test_has_zero_slope_at_each_listed_first_stage():
    rng, (for_s, for_t) = np.random.default_rng(0), hac_maps(SIGMA, BETA0)
    first_stages = np.array([MU, 2 * MU[::-1]])
    test = iv.WAP(iv.Weight.gaussian([BETA0 + 0.5, BETA0 + 1]), "LU", mu=first_stages)
    decide, score = rule(test, GENERAL).decider(0.05, 0, np.ones((1, K, 1)))
    score, run = jax.tree.map(lambda leaf: leaf[0], score), jax.jit(type(decide).__call__)

    def size_and_slope(score, mu):
        s, t = rng.standard_normal((1024, K)), for_t @ np.kron([BETA0, 1], mu) + rng.standard_normal(K)
        rejected, direction = (
            np.asarray(run(decide, score, s, t[:, None], jax.random.key(0))[0]),
            for_s[:, :K] @ mu,
        )
        return rejected.mean() - 0.05, np.mean(rejected * (s @ direction)) / np.linalg.norm(direction)

    for mu in first_stages:
        found = np.array([size_and_slope(score, mu) for _ in range(256)])
        # The multipliers were fitted on as many draws of T, which doubles the variance.
        assert np.all(np.abs(found.mean(axis=0)) < 4 * np.sqrt(2) * stats.sem(found))
    similar = dataclasses.replace(score, multipliers=np.zeros(2))
    assert np.mean([size_and_slope(similar, MU)[1] for _ in range(32)]) > 0.05


@pytest.mark.slow
def test_a_point_mass_su_test_attains_the_envelope_in_float32():
    design = iv.Design.hac(SIGMA, MU, 1.2, beta0=BETA0)
    curves = iv.power(iv.WAP(iv.Weight.from_design(design), "SU"), design, draws=64, dtype="float32")
    assert_within_errors(curves, power_of(iv.envelope(design, "SU")))


@pytest.mark.slow
def test_the_standard_error_covers_both_levels():
    design = iv.Design.moreira(K, 10, 0.7, kronecker=False)
    runs = [iv.power("MM2", design, draws=16, seed=seed, method="simulation") for seed in range(30)]
    spread, reported = (
        np.std([power_of(run) for run in runs], ddof=1),
        np.mean([error_of(run) for run in runs]),
    )
    assert abs(spread / reported - 1) < 4 / np.sqrt(2 * 29) and reported > 2 * np.sqrt(0.25 / (16 * 1024))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: iv.Design.hac(np.eye(5), MU, 1), "2k x 2k"),
        (lambda: iv.Design.hac(np.triu(SIGMA), MU, 1), "not symmetric"),
        (lambda: iv.Design.hac(np.ones((10, 10)), MU, 1), "singular"),
        (lambda: iv.Design.hac(SIGMA, MU[:4], 1), "length k=5"),
        (lambda: iv.envelope(GENERAL), "Kronecker"),
        (lambda: iv.power("P*", GENERAL, method="quadrature"), "HAR-P.* Kronecker"),
        (lambda: iv.power("MM2-SU", GENERAL, method="quadrature"), "simulation"),
        (lambda: iv.power("MM1", iv.Design.polar(5, 1, 1)), "Design.native"),
        (lambda: iv.power(iv.WAP(iv.Weight.mm1(), "LU", mu=[1, 2]), GENERAL), "length k=5"),
        (lambda: iv.power(iv.WAP(WEIGHTS["points"]), iv.Design.moreira(3, 1, 1)), "length 5"),
        (lambda: iv.Weight.mm2(scale=0), "scale=0"),
        (lambda: iv.power(iv.WAP(iv.Weight.gaussian(BETA0)), GENERAL), "on the null"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
