"""A user's own JAX settings and transformations."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import power_of

import ivjax as iv
from ivjax._runtime import devices

DESIGN = iv.Design.polar(5, 9, [0.3, 1.2])
SETTINGS = {
    "jax_threefry_partitionable": False,
    "jax_default_prng_impl": "rbg",
    "jax_random_seed_offset": 7,
    "jax_numpy_dtype_promotion": "strict",
    "jax_numpy_rank_promotion": "raise",
    "jax_default_matmul_precision": "bfloat16",
    "jax_enable_x64": True,
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_debug_key_reuse": True,
    "jax_disable_jit": True,
    "jax_transfer_guard": "disallow",
}
ON_SEVERAL_DEVICES = """
import jax, numpy as np, ivjax as iv
jax.config.update("jax_num_cpu_devices", 3)
def run():
    design = iv.Design.polar(5, 9, [0.3, 1.2])
    simulated = iv.power("AR", design, method="simulation", draws=9000, devices=2).to_frame().power
    return [*simulated, iv.p_value("CLR", 5, 9, 3, 6), iv.Conditional(lambda *q: q[0]).name]
expected = run()
for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    mesh = jax.sharding.Mesh(jax.devices()[1:], ("own",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        assert run() == expected
        assert jax.grad(lambda x: x * (run() == expected))(1.0) == 1
        assert jax.sharding.get_abstract_mesh().axis_names == ("own",)
    with mesh:
        assert run() == expected
with jax.default_device(jax.devices()[2]):
    assert run() == expected
"""
WITH_WIDE_VECTORS = """
import jax, numpy as np, scipy.special, jax.numpy as jnp, ivjax as iv
noise = np.random.default_rng(1).standard_normal((300, 5))
endog = 0.15 * noise[:, 2:].sum(axis=1) + noise[:, 0] + noise[:, 1]
fit = iv.fit_arrays(0.3 * endog + noise[:, 0] * np.exp(noise[:, 2] / 2), endog, noise[:, 2:], cov="HC1")
print(*(fit.test(name, -0.3).pvalue for name in ("CLR", "MM2")))
jax.config.update("jax_enable_x64", True)
names = "exp expm1 log log1p sqrt sin cos tanh sinh arcsin arcsinh".split()
pairs = [(getattr(jnp, name), getattr(np, name)) for name in names] + [(jax.lax.erfc, scipy.special.erfc)]
pairs += [(lambda x: jnp.arctan2(x, x - 0.5), lambda x: np.arctan2(x, x - 0.5)), (jax.nn.sigmoid, scipy.special.expit)]
for dtype, tolerance in (np.float64, 1e-13), (np.float32, 1e-5):
    x = np.linspace(0.01, 0.99, 1000, dtype=dtype)
    found = jax.jit(lambda x: [ours(x) for ours, _ in pairs])(x)
    np.testing.assert_allclose(found, [theirs(x) for _, theirs in pairs], rtol=tolerance, atol=tolerance)
"""


def python(code, **environment):
    ended = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def fresh_kernel():
    """One that no cache knows, and that each of the settings would change or stop."""

    def kernel(seed, row):
        key = jax.random.fold_in(jax.random.key(seed), row)
        mixed = jax.random.normal(key, (3,)) + jax.random.uniform(key, (2, 3), jnp.float32) * row
        return mixed, jnp.log(row - 1.0)

    return kernel


@pytest.mark.slow
def test_no_setting_changes_a_seeded_result():
    def run():
        simulated = power_of(iv.power("LM", DESIGN, method="simulation", draws=9000, seed=4))
        return simulated, *devices.map_rows(fresh_kernel(), np.uint32(3), np.arange(4), batch=4)

    expected, before = run(), {name: jax.config.values[name] for name in SETTINGS}
    try:
        for name, value in SETTINGS.items():
            jax.config.update(name, value)
        found = run()
        assert {name: jax.config.values[name] for name in SETTINGS} == SETTINGS
    finally:
        for name, value in before.items():
            jax.config.update(name, "allow" if name == "jax_transfer_guard" else value)
    np.testing.assert_equal(found, expected)


@pytest.mark.release
def test_a_mesh_or_a_default_device_changes_nothing():
    python(ON_SEVERAL_DEVICES, JAX_PLATFORMS="cpu")


@pytest.mark.release
def test_wide_vectors_change_nothing():
    """jaxlib 0.10.2 miscompiles arctan for them."""
    narrow, wide = (
        np.array(python(WITH_WIDE_VECTORS, XLA_FLAGS=f"--xla_cpu_prefer_vector_width={bits}").split(), float)
        for bits in (256, 512)
    )
    assert narrow.min() > 0.001
    np.testing.assert_allclose(wide, narrow, rtol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: iv.p_value("CLR", 5, x, 3, 6),
        lambda x: iv.critical_value("CLR", 5, [x, x]),
        lambda x: iv.Design.polar(5, x, 0.3),
        lambda x: iv.power("AR", DESIGN, alpha=x),
        lambda x: iv.Weight.points(x, 0.3),
        lambda x: iv.least_favorable(5, x, 0.3),
        lambda _: iv.p_value("CLR", 5, 9, 3, 6),
        lambda _: iv.envelope(DESIGN),
        lambda _: iv.Conditional(blend),
    ],
)
def test_a_call_under_jit_says_what_to_do(call):
    with pytest.raises(TypeError, match="cannot be traced.*outside jax.jit"):
        jax.jit(call)(9.0)


def test_constants_may_be_computed_under_grad():
    expected = iv.p_value("CLR", 5, 9, 3, 6)
    assert jax.grad(lambda x: x * iv.p_value("CLR", 5, 9, 3, 6))(1.0) == pytest.approx(expected)


def blend(q_s, q_st, q_t):
    return q_s + q_st**2 / q_t


@pytest.mark.slow
def test_a_named_statistic_pickles_for_another_process():
    test = iv.Conditional(blend, name="blend")
    copy = pickle.loads(pickle.dumps(test))
    assert copy.name == "blend"
    assert iv.p_value(copy, 5, 12.0, 9.0, 20.0) == pytest.approx(iv.p_value(test, 5, 12.0, 9.0, 20.0))
