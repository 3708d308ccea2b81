"""The best test of a normal mean, against the normal distribution."""

import pytest
from scipy import stats

import ivjax as iv

pytestmark = pytest.mark.programs("problems")


def test_the_best_test_of_a_half_line_is_the_one_sided_test_at_its_end():
    with pytest.warns(UserWarning, match="at the nuisance value 0, and is still rising"):
        best = iv.Problem.normal(4.0, lambda mean: mean, (-10, 0)).best_test(4, alpha=0.1)
    critical = 2 * stats.norm.isf(0.1)
    assert best.converged and best.lower <= stats.norm.sf(critical, 4, 2) <= best.upper <= best.lower + 1.001e-3
    assert best.masses @ best.atoms == pytest.approx(0, abs=0.01)
    assert best.rejects([critical - 1e-3, critical + 0.01]).tolist() == [False, True]
