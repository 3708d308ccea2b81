"""p-values of the tests that are calibrated for each T, against their definitions on a dense grid of beta."""

import numpy as np
import pytest
from oracles import hac_maps, random_sigma
from scipy import special, stats

import ivjax as iv
from ivjax._procedures.base import rule_for
from ivjax._procedures.registry import resolve

pytestmark = pytest.mark.usefixtures("x64")

# Far from a Kronecker product, so that a large T makes the likelihood a pair of narrow peaks.
LOPSIDED = np.array(
    [
        [0.30617, -0.17691, 0.22044, 0.09382],
        [-0.17691, 0.11282, -0.118, -0.05209],
        [0.22044, -0.118, 0.17206, 0.07031],
        [0.09382, -0.05209, 0.07031, 0.03057],
    ]
)
CASES = {"ordinary": (random_sigma(3, 1), [2.0, -4, 1]), "two peaks": (LOPSIDED, [-27.6, -15.7])}


def rule_of(name, sigma):
    design = iv.Design.hac(sigma, np.ones(len(sigma) // 2), 1)
    return rule_for(resolve(name), design._cells.setting, prefer_vectors=True)


def by_definition(name, sigma, s, t):
    k, angles = len(t), np.pi * (np.arange(3000) + 0.5) / 3000
    vec_r = np.linalg.solve(np.vstack(hac_maps(sigma, 0.0)), np.c_[s, np.tile(t, (len(s), 1))].T)
    moments = np.stack([np.kron([np.cos(angle), -np.sin(angle)], np.eye(k)) for angle in angles])
    covariance = moments @ sigma @ moments.mT
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), moments)
    gain = np.sum(s * s, axis=1) - np.array([np.sum((rows @ vec_r) ** 2, axis=0) for rows in whitened])
    if name == "CLR":
        return gain.max(axis=0)
    log_weights = (k - 2) * np.log(np.sin(angles)) - np.linalg.slogdet(covariance)[1] / 2
    return special.logsumexp(gain / 2 + log_weights[:, None], axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CLR", "CIL"])
@pytest.mark.parametrize("case", CASES)
def test_p_values_against_brute_force(name, case, monkeypatch):
    sigma, t = CASES[case][0], np.array(CASES[case][1])
    s = stats.norm.ppf(stats.qmc.Sobol(len(t), seed=0).random(2**13))
    order = np.argsort(-by_definition(name, sigma, s, t))
    rule = rule_of(name, sigma)
    monkeypatch.setattr(type(rule), "_on_draws", lambda *_: pytest.fail("the rays did not settle"))
    for rank in (40, 400, 2000):
        p, expected = rule.outcome(s[order[rank]], t[:, None], 0, 16_384)[1], (rank + 0.5) / len(s)
        assert p == pytest.approx(expected, abs=2 * np.sqrt(expected / len(s)))  # Sobol points beat this error.


def test_the_nodes_cover_a_second_narrow_peak():
    t, s = np.array(CASES["two peaks"][1]), 1.3 * np.random.default_rng(0).standard_normal((200, 2))
    (local,) = rule_of("CIL", LOPSIDED).score.near(t[None, None])
    assert np.std(local.given(t)(s) - by_definition("CIL", LOPSIDED, s, t)) < 0.004 and len(local.drift) <= 64
