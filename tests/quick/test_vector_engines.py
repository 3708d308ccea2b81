"""Plain simulation of the vectors S and T, against SciPy."""

import numpy as np
import pytest
from oracles import assert_within_errors, random_sigma
from scipy import stats

import ivjax as iv

pytestmark = pytest.mark.programs("vectors")


def test_lm_with_a_strong_first_stage_is_the_normal_test():
    sigma, mu, beta = random_sigma(3, 1), 500 * np.array([2.0, -1, 1]), 1.6e-3
    signal = beta**2 * mu @ np.linalg.solve(sigma[:3, :3], mu)
    curves = iv.power("LM", iv.Design.hac(sigma, mu, [0, beta]), method="simulation", draws=10**6)
    assert_within_errors(curves, [0.05, stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, signal)])
