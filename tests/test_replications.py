import ams2004_table1
import mikusheva
import numpy as np
import pytest
from oracles import reference
from scipy import stats


@pytest.mark.release
def test_finite_sample_rows_of_the_2004_table():
    published = reference("ams04_table1").query("n == 50 and k != 2")
    expected = published[ams2004_table1.TESTS].to_numpy()
    error = np.sqrt(expected * (1 - expected) * (1 / 5000 + 1 / 10_000))
    np.testing.assert_array_less(np.abs(ams2004_table1.replicate(published, 10_000) - expected), 4.5 * error)


@pytest.mark.release
@pytest.mark.parametrize("column", [0, 2])
def test_mikushevas_table(column):
    k, draws = mikusheva.INSTRUMENTS[column], 2000
    rates = mikusheva.shape_rates(mikusheva.draw_sets(k, 8 * k, draws))
    for event, row in mikusheva.PUBLISHED.items():
        # Her figures come from about 1,000 draws.
        rate = max(rates[event], 1 / draws)
        assert abs(rates[event] - row[column]) < 4.5 * np.sqrt(rate * (1 - rate) * (1 / 1000 + 1 / draws))
    exact = stats.ncx2.cdf(stats.chi2.isf(0.05, k), k, 8 * k)
    assert abs(rates["AR unbounded"] - exact) < 4.5 * np.sqrt(max(exact, 1 / draws) / draws)
