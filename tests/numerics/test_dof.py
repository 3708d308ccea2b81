"""Functions of a k that is a program's input, against SciPy."""

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

from ivjax._numerics import chi, dof, hypergeometric
from ivjax._numerics.dof import Dof

NORMAL = np.linspace(-5, 5, 7)


@jax.jit
def functions(k, radius):
    return (
        [chi.sf(k + offset, radius) for offset in (-1, 0, 1)],
        [chi.from_normal(k + offset, NORMAL.astype(radius.dtype)) for offset in (-2, -1, 0)],
        chi.log_pdf(k, radius),
        jax.vmap(jax.value_and_grad(lambda x: hypergeometric.log_hyp0f1(dof.half(k), x)))(radius**2 / 4),
    )


def quantiles(degrees):
    if degrees < 2:
        return degrees * np.abs(NORMAL)
    return scipy.stats.chi.isf(scipy.special.ndtr(-NORMAL), degrees)


@pytest.mark.release
@pytest.mark.parametrize(
    ("ks", "dtype", "tolerance"),
    [
        (range(1, 93), "float64", 1e-9),
        (range(2, 24), "float32", 2e-4),
        pytest.param(range(93, 502), "float64", 1e-9, marks=pytest.mark.slow),
    ],
)
def test_every_k_matches_scipy(ks, dtype, tolerance, x64):
    for k in ks:
        radius = np.sqrt(k) * np.array([0.3, 0.7, 1, 1.2]) + [0, 0, 1, 4]
        tails, draws, log_pdf, (log_g, slope) = functions(Dof(k).as_input(np.dtype(dtype)), radius.astype(dtype))
        assert log_g.dtype == tails[0].dtype == draws[0].dtype == dtype
        expected = [scipy.stats.chi.sf(radius, k + offset) if k + offset else 0 * radius for offset in (-1, 0, 1)]
        np.testing.assert_allclose(tails, expected, rtol=tolerance)
        np.testing.assert_allclose(draws, [quantiles(max(k + offset, 0)) for offset in (-2, -1, 0)], rtol=tolerance)
        np.testing.assert_allclose(log_pdf, scipy.stats.chi.logpdf(radius, k), atol=tolerance)
        g, next_g = (scipy.special.hyp0f1(b, radius**2 / 4) for b in (k / 2, k / 2 + 1))
        if np.isfinite(next_g).all():  # SciPy overflows at the largest orders.
            np.testing.assert_allclose(log_g, np.log(g), atol=tolerance)
            np.testing.assert_allclose(slope, next_g / g / (k / 2), rtol=tolerance)


def test_a_branch_that_the_size_class_does_not_settle_is_refused():
    k = Dof(3).as_input(np.dtype(float))
    assert k > 1 and k != 1 and not k > 5
    with pytest.raises(TypeError, match="2 to 5"):
        _ = k == 2
