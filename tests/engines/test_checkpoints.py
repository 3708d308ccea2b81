import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from oracles import REFERENCE, power_of
from released_runs import RUNS

import ivjax as iv
from ivjax._engines.simulation import SimulationJob

DESIGN = iv.Design.polar(5, 9, [0.3, 1.2])
SETTINGS = {"method": "simulation", "draws": 3_000_000, "seed": 5}
SLOWED = """
import sys, time
from ivjax._cli import main
from ivjax._engines.running import jobs
from ivjax._engines import simulation
run = simulation.SimulationJob.run
simulation.SimulationJob.run = lambda *args: (time.sleep(0.3), run(*args))[1]
jobs._SAVE_SECONDS = 0
main(sys.argv[1:])
"""


def blocks_done(path):
    return sum(done for done, _ in json.loads(path.read_text())["jobs"].values()) if path.exists() else 0


@pytest.mark.release
def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    path = tmp_path / "run.checkpoint"
    arguments = "envelope --kind SU --tests LM AR --r2 9 --theta 0.3 1.2 --method simulation --draws 3e6 --seed 5"
    arguments += f" --out {tmp_path} --checkpoint {path}"
    for delay in (0, 0.2, 0.45):
        before = blocks_done(path)
        with subprocess.Popen([sys.executable, "-c", SLOWED, *arguments.split()], stderr=subprocess.DEVNULL) as process:
            while blocks_done(path) == before and process.poll() is None:
                time.sleep(0.01)
            time.sleep(delay)
            process.kill()
        assert process.returncode == -9 and before < blocks_done(path)
    subprocess.run([sys.executable, "-m", "ivjax", *arguments.split()], check=True, capture_output=True)
    whole = iv.envelope(DESIGN, "SU", **SETTINGS) + iv.power(["LM", "AR"], DESIGN, **SETTINGS)
    assert iv.load(tmp_path / "envelope.json").to_frame().equals(whole.to_frame())


@pytest.mark.programs("quadrature")
def test_an_interrupted_run_repeats_no_work(tmp_path, monkeypatch):
    starts, real = [], SimulationJob.run

    def run(job, start, stop):
        starts.append(start)
        if len(starts) == 2:
            raise KeyboardInterrupt
        return real(job, start, stop)

    whole = iv.power("LM", DESIGN, **SETTINGS)
    monkeypatch.setattr(SimulationJob, "run", run)
    with pytest.raises(KeyboardInterrupt):
        iv.power("LM", DESIGN, checkpoint=tmp_path / "run", **SETTINGS)
    assert iv.power("LM", DESIGN, checkpoint=tmp_path / "run", **SETTINGS).to_frame().equals(whole.to_frame())
    assert starts.count(0) == 1 and starts[1] == starts[2]


def test_quadrature_is_checkpointed_too(tmp_path):
    first, again = (iv.power(["LM", "AR"], DESIGN, checkpoint=tmp_path / "run").to_frame() for _ in range(2))
    assert first.equals(again) and blocks_done(tmp_path / "run") == 4


@pytest.fixture
def half_done(tmp_path):
    return shutil.copyfile(REFERENCE / "checkpoint_v1.json", tmp_path / "run")


@pytest.mark.programs("quadrature")
def test_format_version_1_still_resumes(half_done):
    assert blocks_done(half_done) == 256
    np.testing.assert_array_equal(
        *(power_of(iv.power("LM", DESIGN, checkpoint=path, **SETTINGS)) for path in (half_done, None))
    )


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 6}, "seed"),
        ({"draws": 10}, "draws"),
        ({"alpha": 0.1}, "alpha"),
        ({"dtype": "float32"}, "dtype"),
        ({"tests": "AR"}, "tests"),
        ({"design": iv.Design.polar(5, 9.001, [0.3, 1.2])}, "design"),
    ],
)
def test_other_settings_are_refused(half_done, change, named):
    before = half_done.read_bytes()
    with pytest.raises(ValueError, match=rf"other settings \({named}\)"):
        iv.power(**{"tests": "LM", "design": DESIGN} | SETTINGS | change, checkpoint=half_done)
    assert half_done.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-30],
        lambda data: b"",
        lambda data: data.replace(b"[256,", b"[255,"),
        lambda data: b"\xff\x00",
    ],
)
def test_a_damaged_file_is_refused(half_done, damage):
    half_done.write_bytes(damaged := damage(half_done.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        iv.power("LM", DESIGN, checkpoint=half_done, **SETTINGS)
    assert half_done.read_bytes() == damaged


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_released_checkpoints_resume_to_the_released_results(name, tmp_path):
    path = shutil.copyfile(REFERENCE / f"checkpoint_v1_{name}.json", tmp_path / "run")
    expected, before = json.loads((REFERENCE / "checkpoint_v1_results.json").read_text())[name], blocks_done(path)
    found = RUNS[name](path).to_frame()
    assert 0 < before < blocks_done(path) and found.method.tolist() == expected["method"]
    if set(expected["method"]) == {"quadrature"}:  # An exact result may move within its stated error.
        assert np.all(np.abs(found.power - expected["power"]) <= expected["error"]) and found.error.max() < 1e-5
    else:
        # The release's critical values of t-2SLS miss their size by up to 6e-5 here, against the closed form. The draws
        # are the same, so only those between the two critical values are counted differently.
        moved = 6e-5 if name in ("t", "any_shape_qmc") else 1e-9
        np.testing.assert_allclose(found.power, expected["power"], rtol=0, atol=moved)
        np.testing.assert_allclose(found.error, expected["error"], rtol=1e-3, atol=moved / 2)
