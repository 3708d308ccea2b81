"""`Weight.for_length` against Neyman and Pearson's lemma on a grid, and the bound that it gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import power_of, random_sigma
from scipy import stats

import ivjax as iv

TRUTHS = iv.Design.native(2, [6, 18], 0, rho=[-0.5, 0, 0.5])


def most_power(lam, rho, mass, null_angle):
    """With one instrument: the best region of S for each T, cell by cell, in units that make omega the identity."""
    r, angle = np.sqrt(lam / (1 - rho**2)), -np.arcsin(rho) - null_angle
    s, t = np.arange(-10, 10, 0.01) + 0.005, np.arange(0, 11, 0.1) + 0.05
    null = stats.norm.pdf(s) * 0.01
    of_s, of_t = r * np.sin(angle), r * np.cos(angle)
    halves = (
        stats.norm.pdf(t[:, None] - sign * of_t) * mass @ stats.norm.pdf(s - sign * of_s[:, None]) for sign in (1, -1)
    )
    alternative = 0.001 * sum(halves)
    order = np.argsort(-alternative / null, axis=1)
    sizes, powers = np.cumsum(null[order], axis=1), np.cumsum(np.take_along_axis(alternative, order, 1), axis=1)
    return sum(np.interp(0.05, *pair) for pair in zip(sizes, powers, strict=True))


def average(frame, mass):
    return frame.groupby("curve", sort=False)[["length", "error"]].agg(lambda column: np.average(column, weights=mass))


@pytest.mark.slow
def test_the_least_arc_with_one_instrument():
    lam, rho = (each.ravel() for each in np.meshgrid([4, 16], [-0.6, -0.3, 0, 0.3, 0.6]))
    angles = np.pi * (np.arange(30) + 0.5) / 60  # The other half mirrors these.
    expected = np.pi * (1 - np.mean([most_power(lam, rho, 0.1, angle) for angle in angles]))
    truths = iv.Design.native(1, [4, 16], 0, rho=[-0.6, -0.3, 0, 0.3, 0.6])
    found = average(iv.set_length(["CLR", iv.WAP(iv.Weight.for_length(truths))], truths, metric="arc"), None).length
    assert found["Shortest"] == pytest.approx(expected, abs=1e-4) and found["CLR"] == pytest.approx(1.5151, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["arc", "linear"])
def test_at_each_null_it_is_the_wap_test_of_the_truths(metric):
    """One truth is within reach of the null and one is not, so the linear metric aims at one point."""
    truths = iv.Design.native(5, 12, [0.4, -3], beta0=0.9)
    found = power_of(iv.power(iv.WAP(iv.Weight.for_length(truths, [3, 1], metric)), truths))
    cells = iv.power("AR", truths).to_frame()
    mass = [3, 1] if metric == "arc" else [1, 0]
    expected = iv.power(iv.WAP(iv.Weight.points(cells.r2, cells.theta, mass, symmetric=False)), truths)
    assert_allclose(found, power_of(expected), atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((TRUTHS, []), "mass"),
        ((TRUTHS, [0] * 6), "mass"),
        ((TRUTHS, [1, 1, 1, 1, 1, -1]), "mass"),
        ((TRUTHS, [1, 2]), "6"),
        ((TRUTHS, np.ones((3, 2))), "flat list"),
        ((TRUTHS, None, "arc", 1), "within"),
        ((TRUTHS, None, "area"), "metric"),
        ((iv.Design.polar(2, 4, 1),), "polar"),
        ((iv.Design.hac(random_sigma(2, 0), [1, 2], 0),), "Kronecker"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        iv.Weight.for_length(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["arc", "linear"])
def test_a_saved_weights_set_shifts_and_scales_with_the_data(metric, tmp_path):
    iv.Weight.for_length(TRUTHS, metric=metric).save(tmp_path / "weight.json")
    y, v, *z = np.random.default_rng(0).standard_normal((4, 200))
    x, z = 0.25 * sum(z) + v + 0.5 * y, np.transpose(z)
    fit, test = iv.fit_arrays(y, x, z), iv.WAP(iv.Weight.for_length(TRUTHS, metric=metric))
    found = np.array(fit.confidence_set(test).intervals)
    moved = iv.fit_arrays(30 * y + 7 * x, 2 * x, z).confidence_set(iv.WAP(iv.Weight.load(tmp_path / "weight.json")))
    assert_allclose(moved.intervals, (30 * found + 7) / 2, rtol=1e-5)
    assert_allclose([fit.test(test, end).pvalue for end in found.ravel()], 0.05, atol=1e-5)


@pytest.mark.parametrize(
    "seed",
    [pytest.param(0, marks=pytest.mark.slow), *(pytest.param(seed, marks=pytest.mark.release) for seed in range(1, 8))],
)
def test_no_named_similar_test_has_a_shorter_set(seed):
    rng = np.random.default_rng(seed)
    k, metric = [1, 2, 3, 5, 10][seed % 5], ["linear", "arc"][seed % 2]
    truths = iv.Design.native(k, np.sqrt(k) * rng.uniform(1, 12), 0, rho=rng.uniform(-0.8, 0.8, 3))
    mass = rng.dirichlet(np.ones(3))
    weight = iv.Weight.for_length(truths, mass, metric)
    tests = [iv.WAP(weight), iv.WAP(weight, "LU"), "AR", "LM", "CLR", "CW"]
    found = average(iv.set_length(tests, truths, metric=metric, kind="one-sided"), mass)
    assert found.length["one-sided"] < found.length["Shortest"] + 1e-5
    assert (found.length[2:] > found.length["Shortest"] - 1e-5).all()
    assert found.length["Shortest-LU"] < found.length["CLR"] + 1e-5


@pytest.mark.slow
def test_a_nonsimilar_test_gains_next_to_nothing_at_any_null():
    truths = iv.Design.native(1, [4, 16], 0, beta0=[-1, 0.5, 3])
    weight = iv.Weight.for_length(truths)
    frame = iv.power([iv.WAP(weight), iv.WAP(weight, "nonsimilar")], truths).to_frame()
    similar, nonsimilar = frame.pivot_table("power", "curve", "beta0").to_numpy()
    assert (similar - 1e-5 < nonsimilar).all() and (nonsimilar < similar + 2e-3).all()


@pytest.mark.slow
def test_the_learners_honour_the_similar_constraint():
    """Against one side alone, a similar test has far more power than any that treats both sides alike."""
    design = iv.Design.native(5, 10, [0.5, 1.0])
    clr = power_of(iv.power("CLR", design))
    one_sided = power_of(iv.power("CLR1", design))
    learned = iv.learn_weight(design, constraint="similar")
    assert np.max(power_of(iv.envelope(design, "one-sided")) - power_of(iv.power(learned.test, design))) < 0.005
    assert iv.improve("CLR", design, constraint="similar").upper_bound > np.mean(one_sided - clr) > 0.05
    nulls = iv.Design.native(5, 10, 0, beta0=[-0.6, 0.8, np.inf])
    assert iv.improve("CLR", nulls, constraint="similar").upper_bound > 0.02
