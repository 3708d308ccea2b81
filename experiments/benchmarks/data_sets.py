"""Power on whole data sets, against a loop of warm fits; and CLR-wild's set."""

import warnings
from collections.abc import Iterator

import numpy as np

import ivjax as iv

from .timing import Result, fresh_process, outside_programs, seconds, show

_ONE = iv.Design.native(5, 20, 0.2, rho=0.5)
_TWENTY = iv.Design.native(5, 20, np.linspace(-1, 1, 20), rho=0.5)
_CLUSTERS = iv.Sample(clusters=[20] * 50)
_DRAWS, _FITS = 5000, 40
_AT_THE_LIMITS = {
    "a data set of 1e7 rows, k = 7": "iv.power('AR', iv.Design.native(7, 20, 0), sample=iv.Sample(10**7), draws=1)",
    "AR-wild on 1e6 rows without clusters": (
        "iv.power('AR-wild', iv.Design.native(2, 10, 0), sample=iv.Sample(10**6, cov='HC1'), draws=1)"
    ),
    "risk on 5,000 cells of 20,000 data sets": (
        "iv.risk('2SLS', iv.Design.native(2, 9, np.linspace(0, 1, 5000)), 0.5, sample=iv.Sample(50), draws=20_000)"
    ),
}


def _against_fits(task: str, tests: list[str], design: iv.Design, sample: iv.Sample, target: float) -> Result:
    """The loop's time is that of a few fits, scaled to all the data sets and cells. It leaves out drawing them."""
    data_sets = [sample.rows(_ONE, index=index) for index in range(_FITS)]

    def loop() -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", iv.SizeWarning)
            for fit in (iv.fit_arrays(**rows) for rows in data_sets):
                for test in tests:
                    fit.test(test)

    loop()
    theirs = seconds(loop, 3) / _FITS * _DRAWS * len(design)
    first, warm = (seconds(lambda: iv.power(tests, design, sample=sample, draws=_DRAWS)) for _ in range(2))
    return Result(
        f"{', '.join(tests)}: {task}", show(warm), show(first), f"fits: {show(theirs)}", theirs / warm, target
    )


def data_sets() -> Iterator[Result]:
    yield _against_fits("5,000 data sets of 200 rows", ["AR", "LM", "CLR"], _ONE, iv.Sample(200), 30)
    task = "20 cells of 5,000 data sets, 50 clusters of 20"
    for tests, target in (
        (["AR", "LM", "CQLR"], 200),
        (["AR", "LM", "CLR"], 200),
        (["AR-wild", "CLR-wild"], 20),
        (["MM2-SU"], 20),
    ):
        yield _against_fits(task, tests, _TWENTY, _CLUSTERS, target)
        if "CLR" in tests:
            yield outside_programs(lambda: iv.power("CLR", _TWENTY, sample=_CLUSTERS, draws=_DRAWS))

    def with_rows(n: int) -> float:
        return seconds(lambda: iv.power(["AR", "LM"], _ONE, sample=iv.Sample(n, cov="HC1"), draws=2000), 3)

    small, large = with_rows(1000), with_rows(10_000)
    yield Result(
        "Time: 2,000 data sets of 10,000 rows", show(large), "", f"1,000 rows: {show(small)}", large / small, 12, True
    )
    call = "iv.power('CLR', iv.Design.native(5, 20, [0, 1]), sample=iv.Sample(200), draws={})"
    few, many = (fresh_process(call.format(draws))[2] for draws in (10**5, 10**6))
    yield Result("Memory: 1e6 data sets", f"{many:.2f} GB", "", f"1e5: {few:.2f} GB", many / few, 1.1, True)

    for task, work in _AT_THE_LIMITS.items():
        peak = fresh_process(work)[2]
        yield Result(f"Memory: {task}", f"{peak:.2f} GB", "", "4 GB", peak / 4, 1, True)

    rows = _CLUSTERS.rows(_ONE)
    plain, ours = (
        seconds(lambda test=test: iv.fit_arrays(**rows).confidence_set(test), 5) for test in ("AR-wild", "CLR-wild")
    )
    yield Result(
        "Time: fit and CLR-wild set, 50 clusters, k = 5",
        show(ours),
        "",
        f"AR-wild: {show(plain)}",
        ours / plain,
        5,
        True,
    )
