"""Every speed and memory figure, as ratios measured in one run. It exits with 1 if a target is missed."""

import datetime
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

import jax
from benchmarks.data_sets import data_sets
from benchmarks.engines import envelopes, kernels, scaling, weights
from benchmarks.exact_tests import exact_tests, null_grids
from benchmarks.fits import data, lags
from benchmarks.loops import loops, many_statistics
from benchmarks.many_judges import many_judges
from benchmarks.problems import problems
from benchmarks.quasi_random import quasi_random
from benchmarks.rules import own_statistics, rules
from benchmarks.searches import least_favourable
from benchmarks.short_sets import short_sets
from common import Output, parser


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "ivmodels"))
    return (
        f"Measured on {datetime.date.today()}: {names[0] if names else platform.machine()}, "
        f"{os.cpu_count()} logical cores, JAX on {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, {packages}."
    )


def main() -> None:
    groups = {
        group.__name__: group
        for group in (
            kernels,
            envelopes,
            loops,
            many_statistics,
            exact_tests,
            null_grids,
            quasi_random,
            least_favourable,
            weights,
            data,
            lags,
            short_sets,
            many_judges,
            data_sets,
            rules,
            own_statistics,
            problems,
            scaling,
        )
    }
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=groups, help="print these groups, and leave the docs alone")
    options.add_argument(
        "--examiners", type=Path, help="a file of the patent examiners' data from the R package ManyIV"
    )
    args, results = options.parse_args(), []
    groups["many_judges"] = lambda: many_judges(args.examiners)
    for name in args.only or groups:
        for result in groups[name]():
            results.append(result)
            print(result, flush=True)
    rows = [
        {
            "Task": r.task,
            "ivjax": r.ours,
            "First call": r.first_call,
            "Against": r.against,
            "Ratio": f"{r.ratio:,.0f}" if r.ratio >= 20 else f"{r.ratio:.2f}",
            "Target": f"{'≤' if r.at_most else '≥'} {r.target:g}" + " (missed)" * (not r.met),
        }
        for r in results
    ]
    if not args.only:
        Output(args.out).table("benchmark", rows, hardware())
    sys.exit(not all(result.met for result in results))


if __name__ == "__main__":
    main()
