"""Quasi-Monte Carlo against plain simulation, as the time that each needs for the same error."""

from collections.abc import Iterator

import baselines
import numpy as np

import ivjax as iv

from .timing import K, Result, seconds, show


def _measured(test: str, design: iv.Design, method: str, draws: int) -> tuple[float, float, float]:
    """The first call's time, a warm one's, and the root mean square error."""
    first, found = seconds(lambda: iv.power(test, design, method=method, draws=8)), []
    if method == "qmc":  # The number of directions can depend on the draws.
        iv.power(test, design, method=method, draws=draws)
    warm = seconds(lambda: found.append(iv.power(test, design, method=method, draws=draws, seed=1)))
    return first, warm, float(np.sqrt(np.mean(found[0].to_frame().error ** 2)))


def _row(task: str, ours: tuple[float, float, float], against: str, time: float, error: float, target: float) -> Result:
    theirs = time * (error / ours[2]) ** 2  # Plain simulation's error falls like the root of its time.
    return Result(
        f"{task}, to {ours[2]:.0e}",
        show(ours[1]),
        show(ours[0]),
        f"{against}: {show(theirs)}",
        theirs / ours[1],
        target,
    )


def quasi_random() -> Iterator[Result]:
    for k, draws in ((5, 32), (20, 16)):
        design = iv.Design.moreira(k, 2 * k, np.arange(-6, 7) / np.sqrt(2 * k), kronecker=False)
        for test in ("MM2-SU", "CLR"):
            plain, ours = _measured(test, design, "simulation", draws), _measured(test, design, "qmc", 512)
            yield _row(f"qmc: HAC {test}, k = {k}, 13 cells", ours, "simulation", *plain[1:], 30)

    cell, count = iv.Design.polar(K, 9, 0.6), 2**22
    plain, ours = (_measured("CLR", cell, method, count) for method in ("simulation", "qmc"))
    yield _row("qmc: one CLR cell", ours, "simulation", *plain[1:], 15)
    tau = np.linspace(0, 12, 150)  # NumPy is given its critical values for free.
    critical = iv.critical_value("CLR", K, tau**2)

    def numpy_cell() -> float:
        q_s, q_st, q_t = baselines.draw_q(baselines.noise(K, count // 4), 3 * np.sin(0.6), 3 * np.cos(0.6))
        return np.mean(
            (q_s - q_t + np.sqrt((q_s - q_t) ** 2 + 4 * q_st**2)) / 2 > np.interp(np.sqrt(q_t), tau, critical)
        )

    yield _row("The same", ours, "NumPy", 4 * seconds(numpy_cell, 3), plain[2], 20)
