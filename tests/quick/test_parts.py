"""Parts whose whole programs take too long to compile, each against SciPy or a simulation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import assert_rate
from scipy import signal, stats

from ivjax._inference.simulated import processes
from ivjax._procedures.families import linear_combination

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)


def test_heavy_tails_and_persistence_keep_a_variance_of_one():
    bits, shocks = RNG.integers(2**32, size=(2, 50_000), dtype=np.uint32), RNG.standard_normal((1, 4))
    assert stats.kstest(jax.jit(processes._student)(bits, 5.0), stats.t(5, scale=0.6**0.5).cdf).pvalue > 1e-3
    expected = signal.lfilter([1], [1, -0.6], shocks * [1, 0.8, 0.8, 0.8])
    assert_allclose(jax.jit(processes._autoregressive)(shocks, 0.6), expected)


def test_pi_clcs_critical_values():
    k_part, j_part = RNG.chisquare([1, 2], (200_000, 2)).T
    for a, critical in zip([0, 0.25, 1], linear_combination._critical_values(3, 0.05, 3), strict=True):
        assert_rate(k_part + a * j_part > critical, 0.05)
