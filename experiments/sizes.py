"""The size of the robust tests on whole simulated data sets, and how often SizeWarning is raised."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from common import Output, parser

import ivjax as iv

BETA, STRENGTH = 1.0, 0.15
QUICK = {"AR": {}, "AR, F": {"small_sample": True}, "LM": {}, "CQLR": {}, "AR-wild": {}}
CALIBRATED = ("CLR", "MM2-SU")


def _fit(rng: np.random.Generator, z: np.ndarray, u: np.ndarray, v: np.ndarray, **options) -> iv.Fit:
    x = z @ rng.normal(size=z.shape[1]) * STRENGTH + 0.5 * u + v
    return iv.fit_arrays(BETA * x + u, x, z, **options)


def clustered(rng: np.random.Generator, count: int, k: int, uneven: bool = False) -> iv.Fit:
    """Half the variance of every variable is common to a cluster."""
    sizes = np.geomspace(4, 100, count).round().astype(int) if uneven else np.full(count, 20)
    cluster = np.repeat(np.arange(count), sizes)

    def draw(columns: int) -> np.ndarray:
        return (rng.normal(size=(count, columns))[cluster] + rng.normal(size=(len(cluster), columns))) / np.sqrt(2)

    z, (u, v) = draw(k), draw(2).T
    if uneven:
        u = u * (0.5 + np.abs(z[:, 0]))
    return _fit(rng, z, u, v, controls=draw(8) if uneven else None, cov="cluster", clusters=cluster)


def judges(rng: np.random.Generator, count: int, cases: int) -> iv.Fit:
    z = np.repeat(np.eye(count), cases, axis=0)[:, 1:]
    return _fit(rng, z, *rng.normal(size=(2, len(z))), cov="HC1")


DESIGNS: dict[str, Callable[[np.random.Generator], iv.Fit]] = {
    "50 clusters, k = 1": partial(clustered, count=50, k=1),
    "50 clusters, k = 10": partial(clustered, count=50, k=10),
    "50 clusters, k = 20": partial(clustered, count=50, k=20),
    "20 clusters, k = 5": partial(clustered, count=20, k=5),
    "50 uneven clusters, k = 10": partial(clustered, count=50, k=10, uneven=True),
    "30 uneven clusters, k = 1": partial(clustered, count=30, k=1, uneven=True),
    "20 judges with 15 cases each": partial(judges, count=20, cases=15),
}


def _p_value(fit: iv.Fit, test: str, seed: int, options: dict) -> float:
    try:
        return fit.test(test, BETA, seed=seed, **options).pvalue
    except iv.ConvergenceError:  # Too few draws for the SU conditions.
        return fit.test(test, BETA, seed=seed, draws=2**16).pvalue


def rates(design: Callable[[np.random.Generator], iv.Fit], samples: int, calibrated: int) -> dict[str, float]:
    """How often each test rejects at 5%, and AR warns. The tests calibrated by simulation see fewer samples."""
    rng, seen = np.random.default_rng(0), {name: [] for name in (*QUICK, *CALIBRATED, "Warned")}
    for sample in range(samples):
        fit = design(rng)
        tests = QUICK | {name: {"draws": 2048} for name in CALIBRATED if sample < calibrated or fit.k == 1}
        for name, options in tests.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", iv.SizeWarning)
                seen[name].append(_p_value(fit, name.partition(",")[0], sample, options) < 0.05)
            if name == "AR":
                seen["Warned"].append(any(warning.category is iv.SizeWarning for warning in caught))
    return {name: float(np.mean(values)) for name, values in seen.items() if values}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--samples", type=int, default=1500, help="data sets for each design")
    options.add_argument("--calibrated", type=int, default=100, help="how many of them CLR and MM2-SU see")
    args, rows = options.parse_args(), []
    for name, design in DESIGNS.items():
        found = rates(design, args.samples, args.calibrated)
        row = {"Design": name}
        for test in ("AR", "AR, F", "LM", "CQLR", *CALIBRATED, "AR-wild"):
            count = (
                min(args.calibrated, args.samples)
                if test in CALIBRATED and not name.endswith("k = 1")
                else args.samples
            )
            row[test] = f"{found[test]:.3f} ({np.sqrt(found[test] * (1 - found[test]) / count):.3f})"
        rows.append(row | {"Warned": f"{found['Warned']:.1%}"})
        print(rows[-1], flush=True)
    counts = f"{args.samples:,} data sets for each design; at k > 1, {args.calibrated} for CLR and MM2-SU"
    Output(args.out).table(
        "sizes", rows, f"{counts}, with `draws=2048` where that is enough. Standard errors are in parentheses."
    )


if __name__ == "__main__":
    main()
