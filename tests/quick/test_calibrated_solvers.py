"""Each way to calibrate a test for every T, against quadrature or an identity, at k = 3."""

import numpy as np
import pytest
from oracles import assert_within_errors, error_of, power_of, random_sigma
from scipy import stats

import ivjax as iv

pytestmark = pytest.mark.programs("calibration")
SIGMA, MU = random_sigma(3, 1), np.array([2.0, -1, 1])
DESIGN = iv.Design.hac(SIGMA, MU, 0.8)
MEAN_OF_S = 0.8 * np.sqrt(MU @ np.linalg.solve(SIGMA[:3, :3], MU))
# Against one point the best SU test is the two-sided normal test along S's mean (Moreira and Moreira 2015).
TWO_SIDED = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, MEAN_OF_S**2)


@pytest.mark.parametrize(("method", "draws"), [("qmc", 2048), ("simulation", 256)])
def test_the_su_test_of_one_point_along_rays_and_on_null_draws(method, draws):
    curves = iv.power(iv.WAP(iv.Weight.from_design(DESIGN), "SU"), DESIGN, method=method, draws=draws)
    assert_within_errors(curves, TWO_SIDED)
    assert error_of(curves) < 1.5e-3


def test_the_lu_test_of_one_point_is_unbiased_and_so_no_better_at_its_own_first_stage():
    design = iv.Design.hac(SIGMA, MU, [-0.1, 0, 0.1, 0.8])
    curves = iv.power(iv.WAP(iv.Weight.from_design(DESIGN), "LU", mu=MU), design, draws=256)
    (left, size, right, far), error = power_of(curves), 4.5 * error_of(curves)
    one_sided = stats.norm.sf(stats.norm.isf(0.05) - MEAN_OF_S)
    slope_if_biased = stats.norm.pdf(stats.norm.isf(0.05)) * MEAN_OF_S / 0.8
    assert abs(size - 0.05) < error[1] and abs(right - left) < error[0] + error[2] < 0.2 * slope_if_biased / 2
    assert TWO_SIDED - error[3] < far < one_sided + error[3]


def test_a_statistic_of_a_draw_that_rebuilds_ar_from_r():
    def anderson_rubin(d):
        return d.r[:, 0] @ np.linalg.inv(SIGMA[:3, :3]) @ d.r[:, 0]

    curves = iv.power(iv.Conditional.from_draw(anderson_rubin), DESIGN, draws=256)
    assert_within_errors(curves, stats.ncx2.sf(stats.chi2.isf(0.05, 3), 3, MEAN_OF_S**2))
