"""Loops of calls: what compiles, what is released, and threads and processes."""

import gc
import multiprocessing
import pickle
import re
import subprocess
import sys
import textwrap
import threading
import warnings
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_within_errors, power_of

import ivjax as iv
from ivjax._engines import calibrated_qmc
from ivjax._engines.shapes import ShapeJob
from ivjax._runtime import programs, warm_up

WEIGHT = iv.Weight.points([4, 16], [1.4, 0.5])
Q = 12.0, 9.0, 20.0
HAC = iv.Design.moreira(2, 4, [-1, 1], kronecker=False)


def polar(k):
    return iv.Design.polar(k, 9, [0.3, 1.2])


def native(k):
    return iv.Design.native(k, 5, [-0.4, 0.3], rho=0.5)


def slow(use):
    return pytest.param(use, marks=pytest.mark.slow)


USES = {
    "envelope": lambda k: iv.envelope(polar(k)),
    "tests": lambda k: iv.power(["CLR", "LM", "AR"], polar(k)),
    "p-values": lambda k: (iv.p_value("CLR", k, *Q), iv.critical_value("CLR", k, 20.0)),
    "WAP": lambda k: (iv.power(iv.WAP(WEIGHT), polar(k)), iv.p_value(iv.WAP(WEIGHT), k, *Q)),
    "simulation": lambda k: iv.power("CLR", polar(k), method="simulation", draws=5000),
    "least favourable": lambda k: iv.least_favorable(k, 9, 0.9),
    "t": lambda k: (iv.power("t-2SLS", native(k)), iv.p_value("t-2SLS", k, *Q, rho=0.5)),
}


@pytest.mark.release
@pytest.mark.parametrize("use", ["envelope", "tests", "p-values", *map(slow, list(USES)[3:])])
def test_k_from_2_to_20_needs_two_sets_of_programs(use, compiles):
    for k in (2, 6):
        USES[use](k)
    assert compiles(lambda: [USES[use](k) for k in range(2, 21)]) == 0


@pytest.mark.slow
def test_other_values_compile_nothing(compiles):
    def run(scale, seed):
        design = iv.Design.polar(5, scale * np.array([3, 9]), [0.4 * scale, 0.9])
        iv.envelope(design, alpha=0.05 * scale)
        iv.envelope(design, alpha=0.05 * scale, method="simulation", draws=int(9000 * scale), seed=seed)

    run(1.0, 0)
    assert compiles(lambda: run(1.3, 7)) == 0


@pytest.mark.slow
def test_the_next_tests_program_is_compiled_meanwhile_and_is_the_one_that_it_runs(monkeypatch):
    verdicts, calls = calibrated_qmc._Sampler.verdicts, []

    def recorded(sampler, groups, draws):
        first_row = jax.tree.map(lambda leaf: leaf[:1], sampler.rows(groups, draws))
        calls.append((threading.current_thread(), programs.signature(sampler.tiles[0], first_row)))
        return verdicts(sampler, groups, draws)

    monkeypatch.setattr(calibrated_qmc._Sampler, "verdicts", recorded)
    monkeypatch.setattr(warm_up, "_started", set())
    together = iv.power(["AR", "CLR"], HAC, tolerance=0.01, devices=1)
    (trial_thread, trial_program), (job_thread, job_program) = calls[:2]
    assert trial_thread is not job_thread
    assert trial_program == job_program
    alone = iv.power("CLR", HAC, tolerance=0.01, devices=1)
    np.testing.assert_allclose(power_of(together)[-len(HAC) :], power_of(alone), rtol=1e-12)


@pytest.mark.slow
def test_weights_of_2_to_200_points_need_three_sets_of_programs(compiles):
    def critical(points):
        """Copies of one point, which must give that point's test."""
        return iv.critical_value(iv.WAP(iv.Weight.points(np.full(points, 9.0), 0.7)), 5, 6.0)

    found = [critical(points) for points in (2, 5, 33)]
    assert compiles(lambda: found.extend(critical(points) for points in (3, 4, 17, 32, 100, 200))) == 0
    np.testing.assert_allclose(found, critical(1), rtol=1e-8)


def test_weights_on_first_stages_need_six_sets_of_programs():
    setting = HAC._cells.setting
    weights = [iv.Weight.hac(np.linspace(0.1, 2, points), [1.0, 0.5]) for points in range(2, 201)]
    scores = [weight._prior.vector(setting) for weight in weights]
    assert len({programs.signature(score) for score in scores}) == 6
    np.testing.assert_allclose([np.exp(score.log_mass).sum() for score in scores], 1)


def blend(q_s, q_st, q_t, params):
    return params["ar"] * q_s + params["lm"] * q_st**2 / q_t


@pytest.mark.slow
def test_new_params_and_new_lambdas_compile_nothing(compiles):
    def p_values(ar, lm):
        by_params = iv.Conditional(blend, params={"ar": ar, "lm": lm})
        written_in = iv.Conditional(lambda q_s, q_st, q_t: ar * q_s + lm * q_st**2 / q_t)
        found.append([iv.p_value(test, 5, *Q) for test in (by_params, written_in)])

    found = []
    p_values(0.5, 0.5)
    assert compiles(lambda: (p_values(1, 0), p_values(np.float64(0), 2.5))) == 0
    np.testing.assert_allclose(found[1:], [[iv.p_value(name, 5, *Q)] * 2 for name in ("AR", "LM")], rtol=1e-4)


@pytest.mark.slow
def test_a_statistics_variables_are_read_when_the_test_is_made():
    c, shares = 0.0, np.array([1.0, 0.0])
    test = iv.Conditional(lambda q_s, q_st, q_t: jnp.stack([q_s, q_st**2 / q_t], -1) @ shares + c * q_st)
    c, shares[1] = 5.0, 3.0
    expected = power_of(iv.power("AR", polar(5)))
    np.testing.assert_allclose(power_of(iv.power(test, polar(5))), expected, atol=1e-5)
    assert_within_errors(iv.power(test, polar(5), method="qmc", dtype="float32"), expected)


@pytest.mark.slow
def test_a_statistic_of_vectors_keeps_its_variables_at_every_k():
    c = 0.0
    test = iv.Conditional(lambda s, t, power: jnp.sum(s * s) ** power + c * s[0], vectors=True, params=1)
    c = 5.0
    assert_within_errors(iv.power(test, HAC, draws=32), power_of(iv.power("AR", HAC)))
    three = iv.Design.moreira(3, 4, 1, kronecker=False)
    assert_within_errors(iv.power(test, three, draws=32), power_of(iv.power("AR", three)))


SETTING = {"share": 0.0, "form": jnp.square}


def reads_a_global(q_s, q_st, q_t):
    return q_s + SETTING["share"] * SETTING["form"](q_st) / q_t


@pytest.mark.slow
def test_a_pickled_test_keeps_its_numbers_and_notices_other_operations(monkeypatch):
    sent = pickle.dumps(iv.Conditional(reads_a_global))
    monkeypatch.setitem(SETTING, "share", 5.0)
    assert iv.p_value(pickle.loads(sent), 5, *Q) == pytest.approx(iv.p_value("AR", 5, *Q), rel=1e-4)
    monkeypatch.setitem(SETTING, "form", jnp.abs)
    received = pickle.loads(sent)  # An error here would kill a pool's worker, and leave the pool waiting.
    with pytest.raises(ValueError, match="differs between them"):
        iv.p_value(received, 5, *Q)


@pytest.mark.slow
def test_a_checkpoint_tells_params_apart(tmp_path):
    def run(kink):  # They differ only where the statistic is not probed.
        test = iv.Conditional(lambda q_s, q_st, q_t, kink: q_s + jnp.maximum(q_s - kink, 0), params=kink)
        return iv.power(test, polar(5), checkpoint=tmp_path / "run")

    run(50)
    with pytest.raises(ValueError, match=r"other settings \(tests\)"):
        run(60)


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ("two", TypeError, "params holds 'two'"),
        ([1.0, np.nan], ValueError, "nan"),
        (np.ma.array([1.0, 2.0], mask=[0, 1]), ValueError, "masked"),
        ({"ar": 1}, KeyError, "lm"),
    ],
)
def test_bad_params_are_named(params, error, message):
    with pytest.raises(error, match=message):
        iv.Conditional(blend, params=params)


def test_a_statistic_must_take_its_params():
    with pytest.raises(TypeError, match="one argument that holds all of params"):
        iv.Conditional(lambda q_s, q_st, q_t: q_s, params=1.0)


@pytest.mark.slow
def test_the_least_recently_used_program_is_released_and_the_users_are_not(monkeypatch, compiles):
    def make(degree):
        iv.Conditional(lambda q_s, q_st, q_t: q_s**degree)

    users = jax.jit(lambda x: x + 1)
    users(1.0)
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    monkeypatch.setattr(programs, "LIMIT", 2)
    make(2), make(3)
    of_degree_3 = weakref.ref(list(programs._kept.values())[1].__wrapped__)
    make(2), make(4)
    gc.collect()
    assert of_degree_3() is None
    assert compiles(lambda: (make(2), users(1.0))) == 0 and compiles(lambda: make(3)) == 1


def run_script(text, timeout):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(text)], capture_output=True, text=True, timeout=timeout
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.release
def test_threads_give_the_numbers_of_calls_in_turn():
    """In a process of its own, so that a hang fails the test. Several programs that call LAPACK could hang."""
    script = """
        import multiprocessing, numpy as np, ivjax as iv
        from concurrent.futures import ThreadPoolExecutor
        joint = iv.Design.multivariate(5, 10 * np.eye(2), [[0.2, 0.2], [0.5, 0.5]], np.eye(3))
        def work(seed):
            return iv.power("CLR", joint, seed=seed, draws=16384, progress=True).to_frame().power.tolist()
        together = list(ThreadPoolExecutor(4).map(work, range(8)))
        assert together == [work(seed) for seed in range(8)] and together[0] != together[1]
        multiprocessing.set_start_method("spawn")  # This raises if a progress bar has fixed the method.
    """
    run_script(script, 600)


@pytest.mark.slow
def test_a_call_that_may_fall_back_leaves_the_warning_filters_alone(monkeypatch):
    """They are shared by all threads, so even a change that is undone would hide another thread's warnings."""

    def run(job, start, stop):
        seen.append((job.backup, list(warnings.filters)))
        return np.zeros((2, 1, job.units))

    seen, test = [], iv.Conditional(blend, params={"ar": 1, "lm": 1})
    monkeypatch.setattr(ShapeJob, "run", run)
    iv.power(test, polar(5))
    ((backup, filters),) = seen
    assert backup is not None and filters == warnings.filters


@pytest.mark.slow
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_process_works_before_jax_starts_and_names_spawn_after():
    script = """
        import multiprocessing, ivjax as iv
        def in_a_fork():
            with multiprocessing.get_context("fork").Pool(1) as pool:
                try:
                    return pool.apply_async(iv.p_value, ["CLR", 5, 12.0, 9.0, 20.0]).get(300)
                except RuntimeError as error:
                    return error
        print(in_a_fork(), iv.p_value("CLR", 5, 12.0, 9.0, 20.0), in_a_fork(), sep="\\n")
    """
    before, here, after = run_script(script, 600).splitlines()
    assert float(before) == pytest.approx(float(here)) and "get_context('spawn')" in after


@pytest.mark.release
def test_the_manuals_monte_carlo_runs_in_a_pool(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "how-to" / "loops.md").read_text(encoding="utf-8")
    script = tmp_path / "study.py"
    script.write_text(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1])
    printed = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True, timeout=600).stdout
    clr, wald = map(float, printed.strip("[]\n").split())
    assert abs(clr - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 400) and wald > 0.3
