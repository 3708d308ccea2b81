"""Kernels, envelopes, weights and scaling in the draws."""

from collections.abc import Iterator

import baselines
import hac_designs
import jax
import numpy as np
import scipy.special

import ivjax as iv

from .timing import GRID, K, Result, fresh_process, per_cell, seconds, show, speed


def kernels() -> Iterator[Result]:
    from ivmodels.tests import conditional_likelihood_ratio as peer

    rng = np.random.default_rng(0)
    x = rng.uniform(0, 100, 10**6)
    with jax.enable_x64(True):
        theirs = seconds(lambda: np.log(scipy.special.ive(1.5, x)), 3)
        # The first ten calls or so also wait for the system to hand over fresh memory.
        bessel = speed("log Bessel, 1e6 values", lambda: iv.special.log_bessel_i(1.5, x), "`log(ive)`", theirs, 15, 31)
    yield bessel
    lr, q_t = rng.chisquare(2, 10_000), rng.noncentral_chisquare(K, 15, 10_000)
    tail = peer.conditional_likelihood_ratio_critical_value_function

    def peer_values(count: int) -> list[float]:
        return [tail(K, 1, 0, q_t[i : i + 1], lr[i], "moreira2003conditional") for i in range(count)]

    np.testing.assert_allclose(peer_values(20), iv.p_value("CLR", K, lr, np.sqrt(lr * q_t), q_t)[:20], atol=1e-4)
    jax.clear_caches()
    theirs = seconds(lambda: peer_values(10_000))
    yield speed(
        "10,000 CLR p-values",
        lambda: iv.p_value("CLR", K, lr, np.sqrt(lr * q_t), q_t),
        "ivmodels",
        theirs,
        50,
        9,
    )


def envelopes() -> Iterator[Result]:
    theirs = per_cell(baselines.envelope_cell, 10_000) * len(GRID)
    yield speed("Similar envelope, 272 cells", lambda: iv.envelope(GRID), "the paper's method", theirs, 2500, 9)
    call = "iv.envelope(iv.Design.polar(5, 5**0.5 * 2.0 ** np.arange(-1, 7), np.linspace(0, np.pi / 2, 34)))"
    cold = float(np.median([fresh_process(call)[0] for _ in range(5)]))
    yield Result(
        "The same, with start-up and compilation",
        show(cold),
        "",
        f"the paper's method: {show(theirs)}",
        theirs / cold,
        70,
    )

    tau = np.linspace(0, 15, 150)  # The baseline's critical values are given to it for free.
    theirs = per_cell(
        lambda k, m, t, base: baselines.rejection_rate(k, np.array([[m, t]]), base, m, t, tau, tau), 10**6
    )
    simulate = lambda: iv.envelope(GRID, method="simulation", draws=10**6)  # noqa: E731
    yield speed("Simulated envelope, 1e6 draws, per cell", simulate, "NumPy", theirs, 80, 3, len(GRID))


def weights() -> Iterator[Result]:
    weight = iv.Weight.from_design(iv.Design.polar(K, np.geomspace(1, 100, 10), np.linspace(0.1, 1.5, 10)))
    points, base = (
        (np.sqrt(weight.r2) * [np.sin(weight.theta), np.cos(weight.theta)]).T,
        baselines.noise(K, 10_000),
    )
    tau = np.linspace(0.01, 16, 150)
    theirs = 15 * seconds(lambda: baselines.conditional_quantiles(K, points, base, tau[::15]))
    theirs += len(GRID) * per_cell(
        lambda k, m, t, base: baselines.rejection_rate(k, points, base, m, t, tau, tau), 10_000
    )
    yield speed(
        "A 100-point weight's power, 272 cells",
        lambda: iv.power(iv.WAP(weight), GRID),
        "NumPy, 10,000 draws",
        theirs,
        50,
    )

    design, rng = (
        iv.Design.hac(np.eye(2 * K), np.vstack([np.eye(K), -np.eye(K)])[[0, 1, 7]], 1.5),
        np.random.default_rng(0),
    )
    test, s = iv.WAP(iv.Weight.from_design(design), "SU"), rng.standard_normal((10_000, K))
    problems = [np.exp(1.5 * s[:, :3] * [1, 1, -1] + rng.standard_normal(3)).sum(axis=1) for _ in range(15)]
    theirs = seconds(lambda: [baselines.su_programme(h, s) for h in problems]) / len(problems)
    task = "SU solve per problem, with its weight, on 16,384 draws"
    yield speed(task, lambda: iv.power(test, design, draws=128), "HiGHS on 10,000", theirs, 30, per=128 * len(design))

    grid = iv.Design.polar(K, 2.0 ** np.arange(1, 7), np.linspace(0.15, np.pi / 2, 9))
    yield _improvement("improve CLR, 54 cells", "CLR", grid, repeats=3)
    general = hac_designs.moreira(2, 4).over_directions(hac_designs.spread_directions(2, 6))
    yield _improvement("improve CQLR under HAC errors, 36 cells", "CQLR", general, repeats=1)


def _improvement(task: str, test: str, design: iv.Design, repeats: int) -> Result:
    first, ours = (seconds(lambda: iv.improve(test, design), count) for count in (1, repeats))
    iv.learn_weight(design)
    theirs = seconds(lambda: iv.learn_weight(design), repeats)
    return Result(task, show(ours), show(first), f"learn_weight: {show(theirs)}", ours / theirs, 3, True)


def scaling() -> Iterator[Result]:
    call = "iv.power('CLR', iv.Design.polar(5, 9, 0.6), method='simulation', draws={})"
    (_, time7, memory7), (_, _, memory8), (_, time9, memory9) = (
        fresh_process(call.format(10**e), call.format(10**6)) for e in (7, 8, 9)
    )
    yield Result(
        "Time per draw at 1e9 draws",
        f"{time9:.0f} ns",
        "",
        f"at 1e7: {100 * time7:.0f} ns",
        time9 / time7 / 100,
        1.25,
        True,
    )
    yield Result("Memory at 1e8 draws", f"{memory8:.2f} GB", "", "1.5 GB", memory8 / 1.5, 1, True)
    largest = max(memory8, memory9)
    yield Result(
        "Memory at 1e8 and 1e9 draws",
        f"{largest:.2f} GB",
        "",
        f"at 1e7: {memory7:.2f} GB",
        largest / memory7,
        1.05,
        True,
    )
    call = "iv.power('MM2-SU', iv.Design.moreira(5, 10, 0.5, kronecker=False), draws={})"
    few, many = (fresh_process(call.format(draws))[2] for draws in (200, 4000))
    yield Result(
        "Memory of MM2-SU at 4,000 draws of T",
        f"{many:.2f} GB",
        "",
        f"at 200: {few:.2f} GB",
        many / few,
        1.05,
        True,
    )
