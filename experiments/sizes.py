"""The size of the tests on whole simulated data sets, and how often SizeWarning is raised."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import scipy.signal
import scipy.stats
from common import Output, parser, power_of
from size_designs import CASES, HOMOSKEDASTIC, SKEWED

import ivjax as iv

STRENGTH, RHO = 4, 0.5  # lambda / k, and the errors' correlation.
WORST_RHO = 0.99  # With no first stage, this is where CLR-wild's size is largest.
CALIBRATED, WILD = ["CLR", "CW", "MM2-SU"], ["AR-wild", "CLR-wild"]
TESTS = ["AR", "AR, F", "LM", "CQLR", *CALIBRATED, *WILD]
WORST = "CLR-wild, λ = 0"
UNWARNED = "Wild, unwarned"
PANEL = "Driscoll-Kraay, T = 50, k = 3, 3 lags"
FITS_FOR_WARNINGS = 200


def panel(rng: np.random.Generator, strength: float, rho: float) -> iv.Fit:
    """Ten units with fixed effects. Half the variance of every variable is an AR(1) at 0.5 that they share."""
    period, unit = np.divmod(np.arange(500), 10)
    shocks = rng.normal(size=(50, 5))
    shocks[1:] *= np.sqrt(1 - 0.5**2)
    columns = (scipy.signal.lfilter([1], [1, -0.5], shocks, axis=0)[period] + rng.normal(size=(500, 5))) / np.sqrt(2)
    z, (u, other) = columns[:, 2:], columns.T[:2]
    inflation = 1 + (9 + 10 * 2 / 3) / 4  # Of the scores' variance, by the other units and by the other periods.
    x = z.sum(axis=1) * np.sqrt(strength * inflation / 500) + rho * u + np.sqrt(1 - rho**2) * other
    return iv.fit_arrays(u, x, z, cov="driscoll-kraay", time=period, lags=3, absorb=unit)


def _cell(size: float, count: int) -> str:
    return f"{size:.3f} ({np.sqrt(size * (1 - size) / count):.3f})"


def _outcome(fit: iv.Fit, column: str, seed: int = 0) -> tuple[bool, bool]:
    """Whether the column's test rejects, and whether it warns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", iv.SizeWarning)
        result = fit.test(column.partition(",")[0], seed=seed, small_sample=column == "AR, F")
    return result.pvalue < 0.05, any(warning.category is iv.SizeWarning for warning in caught)


def _warned(fits: Iterable[iv.Fit], tests: list[str]) -> dict[str, str]:
    shares = np.mean([[_outcome(fit, test)[1] for test in tests] for fit in fits], axis=0)
    return {"Warned": ", ".join(f"{share:.0%}" for share in shares)}


def from_engine(name: str, samples: int) -> dict[str, str]:
    sample, k = CASES[name]
    design = iv.Design.native(k, STRENGTH * k, 0, rho=RHO)

    def sizes(tests: list[str], design: iv.Design = design, alpha: float = 0.05) -> list[str]:
        count = samples // 2 if tests == CALIBRATED else samples
        return [
            _cell(size, count) for size in power_of(iv.power(tests, design, sample=sample, draws=count, alpha=alpha))
        ]

    is_robust = name != HOMOSKEDASTIC
    groups = [["AR", "LM", "CQLR", *WILD], CALIBRATED] if is_robust else [["AR", "LM", "CQLR", "CLR", "CW"]]
    row = {test: cell for tests in groups for test, cell in zip(tests, sizes(tests), strict=True)}
    # AR against F is AR against chi-square at another level.
    rows = sample.rows(design)
    controls = 0 if rows["controls"] is None else rows["controls"].shape[1]
    dof = len(rows["y"]) - k - controls - 1 if rows["clusters"] is None else rows["clusters"].max()
    (row["AR, F"],) = sizes(["AR"], alpha=scipy.stats.chi2.sf(k * scipy.stats.f.isf(0.05, k, dof), k))
    if is_robust:
        (row[WORST],) = sizes(["CLR-wild"], iv.Design.native(k, 0, 0, rho=WORST_RHO))
    fits = (iv.fit_arrays(**sample.rows(design, index=index)) for index in range(FITS_FOR_WARNINGS))
    return row | _warned(fits, ["AR", *["CLR-wild"] * is_robust])


def from_fits(count: int, calibrated: int) -> dict[str, str]:
    """A `Sample` has no panel, so this design loops over fits."""
    rng = np.random.default_rng(0)
    fits = [panel(rng, STRENGTH, RHO) for _ in range(count)]
    row = _warned(fits[:FITS_FOR_WARNINGS], ["AR", "CLR-wild"])
    for column in [*TESTS, WORST]:
        own = fits[:calibrated] if column in CALIBRATED else fits
        if column == WORST:  # It lies near the limit of 0.065 that CLR-wild must meet without a warning.
            own = (panel(rng, 0, WORST_RHO) for _ in range(5 * count))
        rejected = [_outcome(fit, column, seed)[0] for seed, fit in enumerate(own)]
        row[column] = _cell(np.mean(rejected), len(rejected))
    return row


def skewed(name: str, count: int) -> dict[str, str]:
    """The warning depends on each data set's residuals, so these designs loop over fits too."""
    rng = np.random.default_rng(0)
    fits = [SKEWED[name].fit(rng, STRENGTH, RHO) for _ in range(count)]
    row = _warned(fits[:FITS_FOR_WARNINGS], ["AR", "CLR-wild"])
    unwarned = []
    for column in [*(test for test in TESTS if test not in CALIBRATED), WORST]:
        own = (SKEWED[name].fit(rng, 0, WORST_RHO) for _ in range(count)) if column == WORST else fits
        rejected, warned = np.transpose([_outcome(fit, column, seed) for seed, fit in enumerate(own)])
        row[column] = _cell(rejected.mean(), count)
        if column in (*WILD, WORST):
            unwarned.append(np.mean(rejected & ~warned))
    return row | {UNWARNED: _cell(max(unwarned), count)}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--samples", type=int, default=4000, help="data sets for each design")
    options.add_argument("--calibrated", type=int, default=300, help="how many CLR, CW and MM2-SU see in the panel")
    options.add_argument("--designs", metavar="PATTERN", help="print only the designs whose names match")
    args, rows = options.parse_args(), []
    for name in filter(re.compile(args.designs or "").search, [*CASES, PANEL, *SKEWED]):
        if name in SKEWED:
            found = skewed(name, args.samples // 4)
        else:
            found = from_fits(args.samples // 2, args.calibrated) if name == PANEL else from_engine(name, args.samples)
        rows.append({"Design": name} | dict.fromkeys([*TESTS, WORST, "Warned", UNWARNED], "") | found)
        print(rows[-1], flush=True)
    if not args.designs:
        note = (
            f"{args.samples:,} data sets for each design, and half as many for robust CLR, CW and MM2-SU. The panel "
            f"has {args.samples // 2:,} and {args.calibrated}, and {args.samples // 2 * 5:,} at λ = 0. "
            f"The last {len(SKEWED)} designs have {args.samples // 4:,}. Standard errors are in parentheses."
        )
        Output(args.out).table("sizes", rows, note)


if __name__ == "__main__":
    main()
