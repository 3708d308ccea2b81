"""What a known sign of the first stage is worth with one instrument, over strength and endogeneity."""

import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.stats
from common import Output, parser, power_of
from matplotlib.figure import Figure

import ivjax as iv

STRENGTHS = (1, 2, 4, 8, 16, 32)
CORRELATIONS = (0, 0.5, 0.9)
DISTANCES = np.array([-3, -2, -1, 1, 2, 3])  # Of beta sqrt(lam), which is the mean of S.
LARGEST_TAU = 25  # No alternative's mean of T is above 20.
TOLERANCE = 2e-3
KNOWN, GUESSED, UNKNOWN = "Known sign", "Guessed sign", "Unknown sign"
STYLES = {
    KNOWN: ("#0072B2", "-", "s"),
    GUESSED: ("#CC79A7", ":", "D"),
    UNKNOWN: ("0.2", "--", "x"),
    "CW": ("#D55E00", "-", "o"),
    "AR": ("#009E73", "-.", "^"),
}


def means(lam: float, rho: float) -> np.ndarray:
    """Of S and T, for a positive first stage and the null beta = 0."""
    return np.column_stack([DISTANCES, (np.sqrt(lam) - rho * DISTANCES) / np.sqrt(1 - rho**2)])


def problem(least_tau: float) -> iv.Problem:
    return iv.Problem.normal(np.eye(2), null=lambda tau: jnp.array([0, tau]), nuisance=(least_tau, LARGEST_TAU))


def bounds(thetas: np.ndarray, positive: iv.Problem, either: iv.Problem) -> dict[str, iv.BestTest]:
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # With a known sign, the null does end at zero.
        warnings.filterwarnings("ignore", "the worst size lies on a face of the box, at the nuisance value 0,")
        return {
            KNOWN: positive.best_test(thetas, tolerance=TOLERANCE),
            GUESSED: either.best_test(thetas, tolerance=TOLERANCE),
            UNKNOWN: either.best_test(np.vstack([thetas, -thetas]), tolerance=TOLERANCE),
        }


def rows_of(lam: float, rho: float, *problems: iv.Problem) -> list[dict]:
    thetas, design = means(lam, rho), iv.Design.native(1, lam, DISTANCES / np.sqrt(lam), rho=rho)
    curves = {name: iv.power(name, design) for name in ("CW", "AR")}
    # AR's power checks the means of S, and the design's own r2 those of T.
    assert np.allclose(power_of(curves["AR"]), scipy.stats.ncx2.sf(scipy.stats.chi2.isf(0.05, 1), 1, thetas[:, 0] ** 2))
    assert np.allclose(curves["AR"].to_frame().r2, (thetas**2).sum(axis=1))
    powers = {name: (best.lower, best.upper) for name, best in bounds(thetas, *problems).items()}
    powers |= {name: (power_of(own).mean(),) * 2 for name, own in curves.items()}
    print("rho =", rho, "lam =", lam, flush=True)
    return [{"curve": name, "rho": rho, "lam": lam, "lower": low, "upper": up} for name, (low, up) in powers.items()]


def pooled_row(rho: float, powers: pd.DataFrame, *problems: iv.Problem) -> dict:
    """One test for all the strengths."""
    pooled = bounds(np.vstack([means(lam, rho) for lam in STRENGTHS]), *problems)
    averages = powers[powers.rho == rho].groupby("curve").upper.mean().to_dict()
    averages |= {name: best.upper for name, best in pooled.items()}
    return {"ρ": f"{rho:g}"} | {name: f"{averages[name]:.3f}" for name in STYLES}


def figure_of(powers: pd.DataFrame) -> Figure:
    figure, axes = plt.subplots(1, len(CORRELATIONS), figsize=(9.2, 3.6), sharey=True, layout="constrained")
    for axis, (rho, own) in zip(axes, powers.groupby("rho"), strict=True):
        table = own.pivot(index="lam", columns="curve", values="upper")
        for name, (colour, line, marker) in STYLES.items():
            axis.plot(table[name], color=colour, linestyle=line, marker=marker, mfc="none", label=name)
        axis.set_xscale("log")
        axis.set_xticks(STRENGTHS, map(str, STRENGTHS))
        axis.minorticks_off()
        axis.set_title(f"$|\\rho|$ = {rho:g}", fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(color="0.92")
    figure.supxlabel("Strength, $\\lambda$", fontsize=10)
    figure.supylabel("Average power", fontsize=10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def main() -> None:
    output = Output(parser(__doc__).parse_args().out)
    problems = problem(0), problem(-LARGEST_TAU)
    powers = pd.DataFrame([row for rho in CORRELATIONS for lam in STRENGTHS for row in rows_of(lam, rho, *problems)])
    output.csv("known_sign", powers)
    output.figure("known_sign", figure_of(powers))
    output.table("known_sign", [pooled_row(rho, powers, *problems) for rho in CORRELATIONS])


if __name__ == "__main__":
    main()
