import functools
import os
import socket
import subprocess
import sys
import types

import device_worker
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import power_of

import ivjax as iv
from ivjax._engines import counting
from ivjax._runtime import devices, programs


@functools.cache
def on_one_device():
    return device_worker.work().to_frame()


def start(*arguments):
    command = [sys.executable, device_worker.__file__, *map(str, arguments)]
    # Processes that share work must not take turns at a cache, or one waits for the other's compiler.
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(processes):
    try:
        outputs = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all(process.returncode == 0 for process in processes), outputs
    return [int(output.split()[-1]) for output, _ in outputs]


def assert_same_as_on_one_device(path):
    found, expected = iv.load(path).to_frame(), on_one_device()
    simulated = expected.method == "simulation"
    np.testing.assert_array_equal(found.power[simulated], expected.power[simulated])
    np.testing.assert_allclose(found.power, expected.power, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_four_devices(tmp_path):
    assert finish([start(tmp_path / "out", 4)]) == [4]
    assert_same_as_on_one_device(tmp_path / "out")


@pytest.mark.release
def test_two_processes_of_which_only_the_first_writes_what_they_share(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert finish([start(tmp_path / f"out{process}", 1, port, process) for process in (0, 1)]) == [2, 2]
    assert_same_as_on_one_device(tmp_path / "out0")
    own = {f"out{process}.{kind}" for process in (0, 1) for kind in ("own", "own-run")}
    assert {path.name for path in tmp_path.iterdir()} == {"out0", "out0.checkpoint"} | own


@pytest.mark.slow
def test_the_chunk_size_changes_nothing(monkeypatch):
    def run():
        return power_of(iv.power("LM", iv.Design.polar(5, 9, [0.3, 1.2]), method="simulation", draws=300_001))

    usual = run()
    monkeypatch.setattr(counting, "_ELEMENTS_PER_CALL", 6 * counting.BLOCK)
    np.testing.assert_array_equal(run(), usual)


@pytest.mark.programs("quadrature")
def test_without_float64_quadrature_moves_to_the_host_and_says_so(monkeypatch):
    design = iv.Design.polar(5, 9, 0.6)
    expected = power_of(iv.power("CLR", design))
    accelerator = type("Device", (), {"platform": "tpu", "process_index": 0, "memory_stats": lambda self: None})()
    monkeypatch.setattr(jax, "devices", lambda: [accelerator])
    with pytest.warns(UserWarning, match="host CPU"):
        assert power_of(iv.power("CLR", design)) == expected
    with pytest.raises(ValueError, match="no float64"):
        iv.power("CLR", design, dtype="float64")
    assert devices.default_dtype((accelerator,)) == np.float32


@pytest.mark.slow
def test_without_a_cpu_backend_host_work_runs_on_the_first_device(monkeypatch):
    expected, local_devices = iv.p_value("CLR", 5, 9, 3, 6), jax.local_devices

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return local_devices()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    monkeypatch.setattr(jax, "devices", without_cpu)
    assert iv.p_value("CLR", 5, 9, 3, 6) == expected
    noise = np.random.default_rng(0).standard_normal((100, 7))
    assert "CLR" in str(iv.fit_arrays(noise[:, 0], noise[:, 1] + noise[:, 2], noise[:, 2:]).summary())
    assert iv.Conditional(lambda q_s, q_st, q_t: q_s).name == "Conditional"
    monkeypatch.setattr(devices, "has_float64", lambda _: False)
    with pytest.raises(ValueError, match="set JAX_PLATFORMS="):
        iv.p_value("CLR", 5, 9, 3, 6)


def spread(count, row):
    return jnp.exp(row * count).sum()


def test_an_accelerator_takes_rows_by_its_memory_and_their_work(monkeypatch):
    def rows(capacity, elements):
        monkeypatch.setattr(devices, "memory", lambda _: capacity)
        return devices.layout(spread, np.ones(elements), np.ones(3), 2, 1, devices.host()).size

    assert rows(None, 1024) == 2
    assert rows(2**34, 2**10) == 2 * rows(2**33, 2**10) == 2**10 * rows(2**34, 2**20)
    assert 10**6 < rows(2**34, 2**20) * 2**20 < 2**34 / 4 / 16  # Busy, with two float64 arrays in a quarter.
    assert rows(2**20, 2**20) == 1


@pytest.mark.slow
def test_an_accelerators_batches_give_the_same_results(monkeypatch):
    def run():
        simulated = iv.power("LM", iv.Design.polar(5, 9, [0.3, 1.2]), method="simulation", draws=300_001)
        return power_of(simulated), devices.map_rows(spread, np.ones(1024), np.linspace(0, 1, 300), batch=4)

    usual = run()
    monkeypatch.setattr(devices, "memory", lambda _: 2**25)
    found = run()
    np.testing.assert_array_equal(found[0], usual[0])
    np.testing.assert_allclose(found[1], usual[1], rtol=1e-13)


@pytest.mark.release
def test_the_main_programs_lower_for_a_tpu(monkeypatch):
    """`make check-gpu` compiles every program, but only for GPUs."""
    lowered, real = set(), devices.program

    def spy(kernel, chosen, width, tuned):
        def run(*arguments):
            if kernel not in lowered:
                # Accelerators take rows many at a time, so lower that form.
                exported = jax.export.export(real(kernel, chosen, 2), platforms=["tpu"])(*arguments)
                assert "callback" not in exported.mlir_module()
                lowered.add(kernel)
            return real(kernel, chosen, width)(*arguments)

        return run

    monkeypatch.setattr(devices, "program", spy)
    monkeypatch.setattr(programs, "kept", lambda key, build: build())
    hac = iv.Design.moreira(2, 10, 0.5, kronecker=False)
    iv.power("LM", iv.Design.polar(5, 9, [0.3, 1.2]), method="simulation", draws=100, dtype="float32")
    for method in ("simulation", "qmc"):
        iv.power(["MM2-SU", "LM"], hac, method=method, draws=64, dtype="float32")
    assert len(lowered) >= 4


def test_a_device_of_another_process_is_not_asked_for_its_memory():
    def device(process, stats):
        return types.SimpleNamespace(platform="gpu", process_index=process, memory_stats=stats)

    own = device(0, lambda: {"bytes_limit": 123})
    assert devices.memory((own,)) == 123
    assert devices.memory((own, device(1, None))) == devices.memory((device(1, None),)) > 0


@pytest.mark.slow
def test_inference_on_data_puts_nothing_on_the_default_device():
    code = """
import jax
import numpy as np

jax.config.update("jax_num_cpu_devices", 2)
host, accelerator = jax.devices()
jax.config.update("jax_default_device", accelerator)
put, used = jax.device_put, set()


def noting(*arguments, **options):
    placed = put(*arguments, **options)
    used.update(device for leaf in jax.tree.leaves(placed) for device in leaf.devices())
    return placed


jax.device_put = noting
import ivjax as iv

y, x, *z = np.random.default_rng(0).normal(size=(4, 50))
iv.fit_arrays(y, x, np.transpose(z)).summary()
iv.p_value("CLR", 5, 9, 3, 6)
assert used == {host} and not any(accelerator in array.devices() for array in jax.live_arrays())
"""
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"JAX_PLATFORMS": "cpu"})


@pytest.mark.slow
def test_rows_that_are_kept_go_to_the_device_once(monkeypatch):
    rows = np.linspace(0, 1, 10)
    run = devices.keep_rows(spread, np.ones(3), rows, batch=4)
    monkeypatch.setattr(devices, "take", None)  # The host's rows are never cut again.
    for count in (1.0, 2.0):
        np.testing.assert_allclose(run(np.full(3, count)), 3 * np.exp(rows * count))
