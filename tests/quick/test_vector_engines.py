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


def test_tests_from_tables_of_critical_values_hold_their_size():
    assert_within_errors(iv.power("HAR-CLR", iv.Design.hac(random_sigma(3, 1), [2, -1, 1], 0), draws=2**16), 0.05)


def test_clr_with_two_strong_regressors_is_walds_test():
    design = iv.Design.multivariate(5, 1e6 * np.eye(2), [[0, 0], [0.002, 0]], np.eye(3))
    assert_within_errors(iv.power("CLR", design, draws=2**13), stats.ncx2.sf(stats.chi2.isf(0.05, 2), 2, [1e-9, 4]))
