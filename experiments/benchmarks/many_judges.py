"""Fits with thousands of instruments."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ivjax as iv

from .timing import Result, fresh_process, seconds, show

_EXAMINERS = "ln_total_patents_appl ~ 1 | ind_year | dallowed ~ C(examiner)"
_RANK = 4238  # Of the examiners' dummies, on the rows that the jackknife keeps.


def _with_rows(rows: int) -> float:
    rng = np.random.default_rng(0)
    judge, (w, u, v) = rng.integers(500, size=rows), rng.standard_normal((3, rows))
    x = rng.standard_normal(500)[judge] / 4 + u + v
    data = {"y": x + u, "x": x, "w": w, "judge": judge, "court": rng.integers(50, size=rows)}
    return seconds(lambda: iv.fit("y ~ w | court | x ~ C(judge)", data, cov="HC1").summary(), 3)


_IN_SHIFTS = """
rng = np.random.default_rng(0)
shift = np.arange(200_000) // 20
w, u, v = rng.standard_normal((3, 200_000)) + rng.standard_normal((3, 10_000))[:, shift]
judge = rng.integers(500, size=10_000)[shift]
x = rng.standard_normal(500)[judge] / 2 + u + v
data = dict(y=x + u, x=x, w=w, judge=judge, shift=shift, court=rng.integers(50, size=10_000)[shift])
iv.fit("y ~ w + [x ~ C(court)]", {name: column[:500] for name, column in data.items()})
"""


def _with_clusters() -> Iterator[Result]:
    call = "iv.fit('y ~ w | court | x ~ C(judge)', data, {}).coefficients('UJIVE')"
    _, plain, _ = fresh_process(call.format("cov='HC1'"), _IN_SHIFTS)
    _, ours, memory = fresh_process(call.format("cov='cluster', clusters='shift'"), _IN_SHIFTS)
    task = "Time: fit and UJIVE, 500 judges, 200,000 rows in clusters of 20"
    yield Result(task, show(ours), "", f"without clusters: {show(plain)}", ours / plain, 5, True)
    yield Result("Memory of that clustered fit", f"{memory:.2f} GB", "", "2 GB", memory / 2, 1, True)


def many_judges(examiners: Path | None = None) -> Iterator[Result]:
    small, large = _with_rows(20_000), _with_rows(200_000)
    task = "Time: fit and summary, 500 judges, 200,000 rows"
    yield Result(task, show(large), "", f"20,000 rows: {show(small)}", large / small, 11, True)
    yield from _with_clusters()
    if examiners is None or not examiners.exists():
        print("Skipped the patent examiners; pass --examiners FILE to time them.")
        return
    _, ours, memory = fresh_process(f"iv.fit({_EXAMINERS!r}, {str(examiners)!r}, cov='HC1').summary()")
    _, inversion, _ = fresh_process("np.linalg.inv(a)", f"a = np.random.default_rng(0).normal(size=({_RANK},) * 2)")
    task = "Time: fit and summary, 5,915 patent examiners"
    yield Result(
        task, show(ours), "", f"inverting {_RANK:,} x {_RANK:,}: {show(inversion)}", ours / inversion, 10, True
    )
    yield Result("Memory of that fit", f"{memory:.2f} GB", "", "2 GB", memory / 2, 1, True)
