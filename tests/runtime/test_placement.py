"""What goes to an accelerator, and in which batches. A CPU with a stated memory stands in for one."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_within_errors, power_of

import ivjax as iv
from ivjax._data.forms.covariance import Covariance
from ivjax._inference.batched.units import Units
from ivjax._numerics.small_matrices import singular
from ivjax._runtime import devices

DESIGN = iv.Design.polar(5, 9, [0.3, 1.2])


class Host(tuple):
    pass


@pytest.fixture
def sent(monkeypatch):
    """The kernel and the rows of each batch that the accelerator is given."""
    found, host, placement = [], Host(devices.host()), devices.placement

    def noting(kernel, *arguments):
        load, on = placement(kernel, *arguments)
        found.extend([] if on is host else [(kernel, load.size)])
        return load, on

    monkeypatch.setattr(devices, "host", lambda: host)
    monkeypatch.setattr(devices, "memory", lambda on: None if on is host else 2**30)
    monkeypatch.setattr(devices, "placement", noting)
    return found


def spread(count, row):
    return jnp.exp(row * count).sum()


@pytest.mark.slow
def test_few_rows_stay_on_the_host_unless_devices_are_named_and_a_larger_program_is_reused(sent):
    def run(count, chosen):
        rows = np.linspace(0, 1, count)
        found = devices.map_rows(spread, np.ones(512), rows, batch=2, devices=devices.choose(chosen))
        np.testing.assert_allclose(found, 512 * np.exp(rows), rtol=1e-12)

    run(100, None)
    assert not sent
    for count, chosen in ((3000, None), (200, None), (3, 1), (100, None)):
        run(count, chosen)
    first, *later = (size for _, size in sent)
    assert first >= 3000 and later == [first] * 2


@pytest.mark.slow
def test_a_pilot_stays_on_the_host_and_a_t_test_has_one_program_for_each_kernel(sent):
    iv.power("MM2-SU", iv.Design.moreira(5, 10, 0.5, kronecker=False), draws=64)
    assert not sent
    iv.power("t-2SLS", iv.Design.native(5, [5, 20], np.linspace(-2, 2, 20), rho=0.5))
    assert 0 < len(set(sent)) <= 3


@pytest.mark.parametrize(
    "call",
    [
        lambda **on: iv.size("AR", 2, **on),
        lambda **on: iv.Rule(lambda d, c: d.q_s > c, 3.0).corrected(1, **on),
        lambda **on: iv.risk("LIML", iv.Design.native(2, 5, 0), **on),
        lambda **on: iv.least_favorable(5, 9, 0.5, **on),
        lambda **on: iv.learn_weight(DESIGN, **on),
        lambda **on: iv.improve("CLR", DESIGN, **on),
    ],
)
@pytest.mark.programs("vectors")
def test_every_search_runs_on_the_devices_that_it_is_given(call, monkeypatch):
    with pytest.raises(ValueError, match="devices=99"):
        call(devices=99)

    def stop(chosen):
        raise StopIteration(type(chosen), chosen)

    monkeypatch.setattr(devices, "_current", type("Spy", (), {"set": staticmethod(stop), "get": lambda: None}))
    with pytest.raises((StopIteration, RuntimeError)) as stopped:
        call(devices=jax.devices()[-1:])
    assert (stopped.value.__cause__ or stopped.value).args == (tuple, tuple(jax.devices()[-1:]))


@pytest.mark.programs("quadrature")
@pytest.mark.parametrize("options", [{}, {"method": "simulation", "draws": 9000}])
def test_a_checkpoint_from_an_accelerator_resumes_in_its_own_precision(options, tmp_path, monkeypatch):
    path = tmp_path / "run"
    with monkeypatch.context() as patch:
        patch.setattr(devices, "default_dtype", lambda _: np.dtype(np.float32))
        there = iv.power("AR", DESIGN, checkpoint=path, **options)
    here = iv.power("AR", DESIGN, checkpoint=path, **options)
    assert here.to_frame().equals(there.to_frame()) and here.settings == there.settings
    assert json.loads(path.read_text())["settings"]["dtype"] == "float32"
    with pytest.raises(ValueError, match=r"other settings \(dtype\)"):
        iv.power("AR", DESIGN, checkpoint=path, dtype="float64", **options)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("sizes", [[3] * 4, [1, 2, 30], [1] * 90 + [700], list(range(1, 40))], ids=len)
def test_sums_within_uneven_clusters_use_no_scatter(sizes):
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    units, columns = Units.of(Covariance("cluster", groups=(codes,)), len(codes)), rng.normal(size=(2, len(codes)))
    sums = jax.jit(lambda units, columns: units.products(*[units.arranged(columns)] * 2))
    assert "scatter" not in sums.lower(units, columns).as_text()
    np.testing.assert_allclose(sums(units, columns)[0, 1], np.bincount(codes, columns[0] * columns[1]), atol=1e-11)


@pytest.mark.usefixtures("x64")
def test_a_program_keeps_small_singular_values_and_zero_columns_without_lapack():
    tall = np.random.default_rng(0).normal(size=(3, 180, 3))
    tall[1, :, 2] = 1e4 * tall[1, :, 0] + 1e-3 * tall[1, :, 2]
    tall[2, :, 1] = 0
    _, values, vectors = np.linalg.svd(tall, full_matrices=False)
    program = jax.jit(singular).lower(tall)
    assert "custom_call" not in program.as_text()  # LAPACK can hang when several devices of one CPU call it at once.
    squares, last_entries = program.compile()(tall)
    np.testing.assert_allclose(np.sqrt(squares), values[:, ::-1], rtol=1e-7, atol=1e-13)
    np.testing.assert_allclose(last_entries, vectors[:, ::-1, -1] ** 2, atol=1e-10)


@pytest.mark.release
def test_power_with_several_regressors_and_many_instruments():
    design = iv.Design.multivariate(180, 1e6 * np.eye(2), [[0, 0], [0.002, 0]], np.eye(3))
    # With strong instruments both are Wald's tests, at a squared distance of 4.
    assert_within_errors(iv.power("CLR", design, draws=2**14), [0.05, 0.41543])
    assert abs(power_of(iv.power("CLR", design, coefficient=0, draws=2**14))[1] - 0.51601) < 0.012
