"""CLR where the moments' variance all but vanishes at some beta, against its definition on a dense grid."""

import numpy as np
import pytest
from hac_designs import collapse
from oracles import error_of, hac_maps, power_of

import ivjax as iv
from ivjax._procedures.weighting import gaussian_scores

K = 4
DIRECTION = np.array([0.5, 0.7, 0.0, 0.5])


def likelihood_ratio(sigma, s, t):
    """AR at the null less its minimum. The variance is least at beta = -0.1 and 0.1, so the grid is densest there."""
    near = 1e-7 * np.sinh(np.linspace(-15, 15, 1200))
    betas = np.concatenate([near - 0.1, near + 0.1, np.tan(np.linspace(-1.57, 1.57, 300)) / 10])
    vec_r = np.linalg.solve(np.vstack(hac_maps(sigma, 0)), np.c_[s, np.tile(t, (len(s), 1))].T)
    least = np.full(len(s), np.inf)
    for beta in betas:
        contrast = np.hstack([np.eye(K), -beta * np.eye(K)])
        standardised = np.linalg.solve(np.linalg.cholesky(contrast @ sigma @ contrast.T), contrast) @ vec_r
        least = np.minimum(least, np.sum(standardised**2, axis=0))
    return np.sum(s * s, axis=1) - least, vec_r.T


@pytest.mark.slow
@pytest.mark.parametrize(("epsilon", "strength"), [(1e-2, 3), (1e-2, 30), (1e-6, 3), (1e-6, 300)])
def test_the_statistic_of_every_engine(epsilon, strength):
    sigma, mu, _ = collapse(epsilon=epsilon)
    s, t = np.random.default_rng(0).normal(size=(20, K)), strength * DIRECTION
    expected, _ = likelihood_ratio(sigma, s, t)
    sweep = gaussian_scores.LR(iv.Design.hac(sigma, mu, 0)._cells.setting)
    resolved, local = sweep.resolved(t[None, :, None]), sweep.near(t[None, None])[0]
    assert len(local.drift) <= 256
    np.testing.assert_allclose(2 * local.given(t)(s), expected, atol=0.03)
    np.testing.assert_allclose(resolved.given(t[:, None])[0](s), expected, atol=0.03)
    np.testing.assert_allclose([resolved.observe(row, t[:, None]) for row in s[:3]], expected[:3], atol=2e-3)


@pytest.mark.slow
def test_p_values_match_brute_force():
    sigma = collapse().sigma
    s = np.random.default_rng(1).normal(size=(10_000, K))
    statistics, vec_r = likelihood_ratio(sigma, s, 5 * DIRECTION)
    row = vec_r[np.argsort(statistics)[9_500]]
    found = iv.fit_estimates(row[:K], row[K:], sigma, gram=np.eye(K)).test("CLR")
    assert abs(found.pvalue - 0.05) < 3.5 * np.hypot(np.sqrt(0.05 * 0.95 / len(s)), found.error)


@pytest.mark.release
def test_the_engines_agree_and_hold_the_level():
    design = iv.Design.hac(collapse().sigma, 2 * DIRECTION, [0, 1])
    curves = iv.power("CLR", design), iv.power("CLR", design, method="simulation", draws=200)
    for found in curves:
        assert abs(power_of(found)[0] - 0.05) < 3.5 * error_of(found)[0]
    assert abs(np.subtract(*map(power_of, curves))[1]) < 3.5 * np.hypot(*map(error_of, curves))[1]
