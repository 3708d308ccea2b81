import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from ivjax import special as kernels

pytestmark = pytest.mark.usefixtures("x64")
mp.mp.dps = 40
ARGUMENTS = np.append(0, np.geomspace(1e-5, 1e6, 45))


def hyp0f1(b, x):
    return mp.hyp0f1(b, x, maxterms=10**6, maxprec=50_000)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 2, 3, 5, 8, 17, 50, 133, 500])
def test_log_g_matches_mpmath_in_both_precisions(k):
    x = (ARGUMENTS**2 / 4).astype(np.float32)
    exact = np.array([float(mp.log(hyp0f1(k / 2, float(value)))) for value in x])
    for dtype, tolerance in ((np.float64, 1e-11), (np.float32, 1e-5)):
        value = kernels.log_hyp0f1(k / 2, x.astype(dtype))
        assert value.dtype == dtype
        np.testing.assert_array_less(np.abs(value - exact), tolerance * np.maximum(1, exact))


@pytest.mark.parametrize("nu", [-0.5, 0, 1.5, 7.3, 249])
def test_log_bessel_matches_mpmath(nu):
    exact = np.array([float(mp.log(mp.besseli(nu, x, maxterms=10**6, maxprec=50_000))) for x in ARGUMENTS[1:]])
    error = np.abs(kernels.log_bessel_i(nu, ARGUMENTS[1:]) - exact)
    np.testing.assert_array_less(error, 1e-11 * np.maximum(1, np.abs(exact)))


@pytest.mark.slow
def test_bessel_at_zero():
    assert [float(kernels.log_bessel_i(nu, 0.0)) for nu in (0, 1.5, -0.5)] == [0, -np.inf, np.inf]
    assert jax.grad(lambda x: kernels.log_bessel_i(1.5, x))(0.0) == np.inf
    assert jax.grad(jax.grad(lambda x: kernels.log_bessel_i(0, x)))(0.0) == pytest.approx(0.5, rel=1e-12)


@pytest.mark.parametrize("b", [0.5, 2.5, 100])
def test_first_and_second_derivatives(b):
    x = np.array([0, 1e-3, 1, 50, 1e4, 1e9])
    ratios = [[hyp0f1(b + j, v) / hyp0f1(b, v) / mp.rf(b, j) for v in x] for j in (1, 2)]
    first = np.array(ratios[0], float)
    second = np.array([two - one**2 for one, two in zip(*ratios, strict=True)], float)
    gradient = jax.grad(lambda v: kernels.log_hyp0f1(b, v))
    both = jax.jit(jax.vmap(jax.value_and_grad(gradient)))
    np.testing.assert_allclose(both(x), [first, second], rtol=1e-9)
    np.testing.assert_allclose(both(x.astype(np.float32)), [first, second], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 2, 7])
def test_density_of_q_t_is_noncentral_chi_square(k):
    r2, q_t = np.array([[0.01], [9], [4000]]), np.array([0.3, 8, 100, 2500])
    expected = stats.ncx2.logpdf(q_t, k, r2 * np.cos(0.7) ** 2)
    np.testing.assert_allclose(kernels.log_density_q_t(k, r2, 0.7, q_t), expected, rtol=1e-10)
    at_zero = jax.hessian(lambda v: kernels.log_density_q_t(k, v, 0.0, 3.0))(0.0)
    assert at_zero == pytest.approx(-(0.75**2) / ((k / 2) ** 2 * (k / 2 + 1)), rel=1e-9)


def test_density_of_q_is_wishart_at_zero_and_integrates_to_that_of_q_t():
    wishart = stats.wishart(5, np.eye(2)).logpdf([[4.0, 1.5], [1.5, 6.0]])
    assert kernels.log_density_q(5, 0.0, 0.3, 4.0, 1.5, 6.0) == pytest.approx(wishart, rel=1e-12)
    nodes, weights = special.roots_legendre(90)
    z, w, q_t = 12 * nodes[:, None], 6 * (nodes + 1), 11.0
    density = np.exp(kernels.log_density_q(5, 9.0, 0.8, z * z + w * w, z * np.sqrt(q_t), q_t))
    total = 72 * weights @ (density * 2 * w * np.sqrt(q_t)) @ weights
    assert np.log(total) == pytest.approx(float(kernels.log_density_q_t(5, 9.0, 0.8, q_t)), abs=1e-10)
    assert kernels.log_density_q(5, 1.0, 0.3, 1.0, 2.0, 1.0) == -np.inf


def test_densities_keep_their_digits_in_float32_with_strong_instruments():
    q = np.array([1e4, 0.02, 9.0, 210.0, 10050.0], np.float32)
    assert abs(kernels.log_density_q(5, *q) - kernels.log_density_q(5, *q.astype(float))) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 3, 10, 60])
def test_matrix_hypergeometric_matches_its_series(k):
    c, pairs = mp.mpf(k) / 2, [(0, 0), (0.3, 2), (40, 25), (500, 0), (1e4, 3), (1e4, 1e4)]

    def series(a, b):
        terms = (
            mp.mpf(a * b) ** j / (mp.rf(c - 0.5, j) * mp.rf(c, 2 * j) * mp.factorial(j)) * hyp0f1(c + 2 * j, a + b)
            for j in range(150)
        )
        return float(mp.log(mp.fsum(terms)))

    found = kernels.log_hyp0f1_matrix(k / 2, *np.array(pairs, float).T)
    np.testing.assert_allclose(found, [series(*pair) for pair in pairs], rtol=0, atol=1e-10)


def test_matrix_hypergeometric_is_an_average_over_rotations():
    rotations = stats.ortho_group.rvs(4, size=40_000, random_state=0)
    values = np.exp(2 * np.sqrt(1.5) * rotations[:, 0, 0] + 2 * np.sqrt(0.6) * rotations[:, 1, 1])
    assert abs(values.mean() - np.exp(kernels.log_hyp0f1_matrix(2, 1.5, 0.6))) < 4 * stats.sem(values)


@given(st.floats(0, 1e8))
def test_contiguous_relation(x):
    """F(b - 1) - F(b) = x F(b + 1) / (b (b - 1))."""
    low, middle, high = (float(kernels.log_hyp0f1(b, x)) for b in (1.5, 2.5, 3.5))
    assert np.exp(low - middle) == pytest.approx(1 + x * np.exp(high - middle) / 3.75, rel=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kernels.log_hyp0f1(0, 1.0), "b holds 0"),
        (lambda: kernels.log_hyp0f1(1, -1.0), "x holds -1"),
        (lambda: kernels.log_bessel_i(1, np.nan), "x holds nan"),
        (lambda: kernels.log_density_q(1, 1, 1, 1, 1, 1), "k holds 1"),
        (lambda: kernels.log_hyp0f1_matrix(1.2, 1, 1), "multiple of 1/2"),
        (lambda: jax.jit(kernels.log_hyp0f1)(jnp.ones(()), 1.0), "static"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    "kernel",
    [
        lambda x, _: kernels.log_bessel_i(1.5, x),
        lambda x, column: kernels.log_hyp0f1_matrix(1.5, x, column),
        lambda x, column: kernels.log_density_q(5, x, column, 3, 1, x),
        lambda x, column: kernels.log_density_q_t(5, x, column, 3),
    ],
    ids=["bessel", "matrix", "q", "q_t"],
)
def test_strict_promotion_changes_no_kernel_or_derivative(kernel):
    def traced():
        # The inner jit makes the derivative rules run after the kernel has returned.
        inner = jax.jit(lambda x: kernel(x, np.ones((2, 1), np.int32)).sum())
        return jax.eval_shape(jax.value_and_grad(inner), np.ones(3, np.float32))

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        value, gradient = traced()
    assert (value.dtype, gradient.dtype, gradient.shape) == (np.float32, np.float32, (3,))
