import functools
import os
import socket
import subprocess
import sys

import device_worker
import jax
import numpy as np
import pytest
from oracles import power_of

import ivjax as iv
from ivjax._engines import counting
from ivjax._numerics import devices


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


def test_four_devices(tmp_path):
    assert finish([start(tmp_path / "out", 4)]) == [4]
    assert_same_as_on_one_device(tmp_path / "out")


def test_two_processes_of_which_only_the_first_writes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert finish([start(tmp_path / f"out{process}", 1, port, process) for process in (0, 1)]) == [2, 2]
    assert_same_as_on_one_device(tmp_path / "out0")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out0", "out0.checkpoint"]


def test_the_chunk_size_changes_nothing(monkeypatch):
    def run():
        return power_of(iv.power("LM", iv.Design.polar(5, 9, [0.3, 1.2]), method="simulation", draws=300_001))

    usual = run()
    monkeypatch.setattr(counting, "_ELEMENTS_PER_CALL", 6 * counting.BLOCK)
    np.testing.assert_array_equal(run(), usual)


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


def test_every_device_program_lowers_for_cuda_and_tpu(monkeypatch):
    lowered, real = set(), devices.program

    def spy(kernel, chosen, width):
        program = real(kernel, chosen, width)

        def run(shared, rows):
            if (
                name := f"{kernel.__module__.split('.')[-1]}.{kernel.__qualname__}",
                jax.tree.structure((shared, rows)),
            ) not in lowered:
                # Accelerators take rows many at a time, so lower that form.
                exported = jax.export.export(real(kernel, chosen, 2), platforms=["cuda", "tpu"])(shared, rows)
                assert "callback" not in exported.mlir_module()
                lowered.add((name, jax.tree.structure((shared, rows))))
            return program(shared, rows)

        return run

    monkeypatch.setattr(devices, "program", spy)
    design, hac = iv.Design.polar(5, 9, [0.3, 1.2]), iv.Design.moreira(2, 10, 0.5, kronecker=False)
    iv.envelope(design, "LU")
    iv.power("CLR", design)
    iv.envelope(design, method="simulation", draws=100)
    iv.critical_value("t-2SLS", 5, 6.0, rho=0.5)
    for support in ("mixture", "one-point"):
        iv.least_favorable(5, 9, 0.9, support=support)
    iv.power(["MM2-SU", "LM"], hac, draws=2, dtype="float32")
    iv.power("CLR", iv.Design.multivariate(5, np.eye(2), [1, 0], np.eye(3)), draws=10)
    assert {name for name, _ in lowered} >= {
        "boundary.similar",
        "boundary.unbiased",
        "quadrature.Acceptance.__call__",
        "counting._Tile.__call__",
        "vector_simulation._Block.__call__",
        "nonsimilar._minimise",
        "atom_search._Search.__call__",
        "equal_moments._critical_values",
    }
