import jax
import numpy as np
import pytest

from ivjax._runtime import host_random

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("seed", [0, 7, 2**32 - 1])
def test_the_host_draws_what_jax_draws(seed):
    numbers = np.array([0, 1, 12345, 2**32 - 1], np.uint32)
    keys = host_random.fold_in(host_random.key(seed), numbers)
    for number, ours in zip(numbers, keys, strict=True):
        key = jax.random.fold_in(jax.random.key(np.uint32(seed), impl="threefry2x32"), number)
        np.testing.assert_array_equal(ours, jax.random.key_data(key))
        np.testing.assert_array_equal(host_random.bits(ours, 9), jax.random.bits(key, (9,), np.uint32))
        for dtype, tolerance in ((np.float64, 1e-11), (np.float32, 1e-4)):
            expected = jax.random.normal(key, (4, 3), dtype)
            np.testing.assert_allclose(host_random.normal(ours, (4, 3), np.dtype(dtype)), expected, atol=tolerance)
