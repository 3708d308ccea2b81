"""A user's statistic is never taken for another, and runs as JAX would run it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_within_errors, power_of
from scipy import stats

import ivjax as iv
from ivjax._model.setting import Setting
from ivjax._runtime import devices
from ivjax._runtime.arrays import is_common
from ivjax._runtime.frozen import FrozenFunction

Q = 12.0, 9.0, 20.0
DESIGN = iv.Design.polar(10, 25, 0.5)
# Each change shows only for q_t from 40 to 60, where a test is not probed when it is made.
PARTS = {"constant": 2.0, "cut-off": 50.0, "table": 1.0, "table in a jit": 1.0, "branch": 3.0, "function": jnp.tanh}


def statistic_of(parts, rng):
    knots = np.linspace(0, 100, 300)
    shape = rng.uniform(0.5, 1, 300) * (np.abs(knots - 50) < 8)
    table, inner_table = parts["table"] * shape, parts["table in a jit"] * shape
    inner = jax.jit(lambda q_t: jnp.interp(q_t, knots, inner_table) + parts["function"](jnp.interp(q_t, knots, shape)))

    def branch(q_t):
        return jax.lax.cond(jnp.any(jnp.abs(q_t - 50) < 8), lambda: parts["branch"], lambda: 0.0)

    def statistic(q_s, q_st, q_t):
        share = parts["constant"] * ((q_t > parts["cut-off"]) & (q_t < 58))
        return q_s + (share + jnp.interp(q_t, knots, table) + inner(q_t) + branch(q_t)) * q_st**2 / q_t

    return statistic


def changed(part, rng):
    return PARTS | {part: jnp.sin if part == "function" else PARTS[part] * rng.uniform(1.1, 1.14)}


def value_in_a_program(test, point):
    """Through the caches of recordings and of programs, as in any engine."""
    rule = test._invariant_rule(Setting(5))
    q_s, q_st, q_t = np.array(point)[:, None]
    return rule.value(q_s, q_st / np.sqrt(q_t), np.sqrt(q_t), np.zeros(1, int)).item()


@pytest.mark.release
@pytest.mark.parametrize(("seed", "part"), list(enumerate(PARTS)))
def test_no_cache_or_checkpoint_takes_two_statistics_for_one(seed, part, tmp_path, x64):
    functions = [
        statistic_of(parts, np.random.default_rng(seed))
        for parts in (PARTS, PARTS, changed(part, np.random.default_rng(seed)))
    ]
    first, same, other = tests = [iv.Conditional(function) for function in functions]
    point = 12.0, 9.0, 52.0
    expected = [float(function(*map(jnp.array, point))) for function in functions]
    assert abs(expected[2] - expected[0]) > 0.01
    np.testing.assert_allclose([value_in_a_program(test, point) for test in tests], expected, rtol=1e-12)

    def run(test):
        with pytest.MonkeyPatch.context() as patch:  # The file's settings are all that matters here.
            patch.setattr("ivjax._engines.running.jobs._Runner.__call__", lambda _, job, __: (job, np.zeros((2, 1, 1))))
            iv.power(test, DESIGN, checkpoint=tmp_path / "run")

    run(first)
    run(same)
    with pytest.raises(ValueError, match=r"other settings \(tests\)"):
        run(other)


@pytest.mark.slow
def test_an_array_inside_a_jit_is_read_when_the_test_is_made():
    weights, tests = np.zeros(200), []
    for share in (0.0, 2.0):
        weights[:] = share
        tests.append(iv.Conditional(jax.jit(lambda s, st, t: s + jnp.mean(weights) * st**2 / t)))
    np.testing.assert_allclose([value_in_a_program(test, Q) for test in tests], [12, 12 + 2 * 81 / 20])


@pytest.mark.slow
def test_a_change_that_shows_only_at_a_larger_k_is_not_taken_up():
    ones = np.ones(4)
    anderson_rubin = iv.Conditional(lambda s, t: jnp.sum(ones[: len(s)] * s**2), vectors=True)
    ones[2:] = 0
    fit = iv.fit_estimates([0.1, 0.1, 2, 3], np.ones(4), (np.ones(4), np.ones(4)))
    assert fit.test(anderson_rubin).statistic == pytest.approx(13.02)


@pytest.mark.slow
def test_a_checkpoint_of_a_statistic_that_calls_python_is_refused(tmp_path):
    def statistic(q_s, q_st, q_t):
        return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct(q_s.shape, q_s.dtype), q_s, vmap_method="expand_dims")

    def run():
        return iv.power(iv.Conditional(statistic), DESIGN, method="simulation", draws=4096, checkpoint=tmp_path / "run")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ivjax._engines.running.jobs._Runner.__call__", lambda _, job, __: (job, np.zeros((2, 1, 1))))
        run()
    with pytest.raises(ValueError, match="cannot tell whether .* has changed"):
        run()


@pytest.mark.slow
def test_arctan_is_compiled_as_jax_would():
    monotone = iv.Conditional(lambda q_s, q_st, q_t: jnp.arctan(q_s / 10))
    assert iv.p_value(monotone, 5, *Q) == pytest.approx(stats.chi2.sf(12, 5), rel=1e-4)


@pytest.mark.slow
def test_the_precision_in_force_when_a_test_is_made_does_not_stay_in_it():
    matrix, found = np.eye(3) * 1.2345 + 0.1, []
    for precision in (None, "BF16_BF16_F32"):
        with jax.default_matmul_precision(precision):
            found.append(iv.Conditional(lambda s, t: (s @ matrix @ t) ** 2, vectors=True)._of_vectors(3).fingerprint())
    assert found[0] == found[1]


@pytest.mark.slow
def test_a_statistic_that_calls_lapack_never_runs_beside_another_batch(monkeypatch):
    def largest_root(q_s, q_st, q_t):
        q = jnp.stack([jnp.stack([q_s, q_st], -1), jnp.stack([q_st, q_t], -1)], -1)
        return jnp.linalg.eigvalsh(q)[..., -1] - q_t

    design = iv.Design.polar(5, 16, [0.5, 1])
    clr = power_of(iv.power("CLR", design))
    real, shares_cores = devices.Batches.__call__, []

    def call(batches, shared):
        if any(isinstance(part, FrozenFunction) for part in jax.tree.leaves(shared, is_leaf=is_common)):
            shares_cores.append(batches._side_by_side)
        return real(batches, shared)

    monkeypatch.setattr(devices.Batches, "__call__", call)
    assert_within_errors(iv.power(iv.Conditional(largest_root), design, method="simulation", draws=10**5), clr)
    assert shares_cores and not any(shares_cores)


@pytest.mark.slow
def test_every_product_in_a_power_function_has_full_precision():
    power = iv.power_function(iv.Design.polar(5, 9, [0.3, 1.2]), constraint="LU", symmetric=False)
    text = jax.jit(jax.grad(lambda theta: power(9.0, theta, 1.0).sum())).lower(0.5).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
