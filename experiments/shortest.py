"""The expected length of valid sets over strength and endogeneity, beside the least that any can have."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import Output, parser, power_of
from matplotlib.figure import Figure

import ivjax as iv

INSTRUMENTS = (1, 2, 5, 20)
STRENGTHS = np.array([2, 4, 8, 16, 32])  # Of lam / sqrt(k).
CORRELATIONS = np.array([-0.9, -0.6, -0.3, 0, 0.3, 0.6, 0.9])
SPREAD = 0.45  # The masses follow a normal law for arcsin(rho), with this standard deviation.
MASSES = np.repeat(
    np.exp(-((np.arcsin(CORRELATIONS) / SPREAD) ** 2) / 2) * np.gradient(np.arcsin(CORRELATIONS)), len(STRENGTHS)
)
MASSES /= MASSES.sum()
NULL_ANGLES = 6  # From 0 to pi / 2, for the nonsimilar test's gain. It is tiny and smooth.
DATA_SETS = 1000  # For the chance of an empty set.
HAC_DRAWS = 256
TWO_SIDED, SHORTEST = "Two-sided bound", "Shortest"
STYLES = {
    "CW": ("#D55E00", "-", "o"),
    SHORTEST: ("#0072B2", "--", "s"),
    "AR": ("#009E73", "-.", "^"),
    "tF": ("#CC79A7", ":", "D"),
}


def truths(k: int, rho: np.ndarray = CORRELATIONS) -> iv.Design:
    return iv.Design.native(k, np.sqrt(k) * STRENGTHS, 0, rho=rho)


def shortest(k: int, constraint: str = "similar") -> iv.Test:
    return iv.WAP(iv.Weight.for_length(truths(k), MASSES), constraint)


def lengths(k: int) -> pd.DataFrame:
    """No set's length depends on the sign of rho, so each row carries the mass of both signs."""
    tests = ["AR", "tF" if k == 1 else "CLR", "CW", shortest(k)]
    design = truths(k, CORRELATIONS[CORRELATIONS >= 0])
    linear, arcs = (iv.set_length(tests, design, metric=metric) for metric in ("linear", "arc"))
    by_rho = dict(zip(CORRELATIONS, MASSES[:: len(STRENGTHS)] * (1 + (CORRELATIONS != 0)), strict=True))
    frame = linear.assign(k=k, arc=arcs.length, arc_error=arcs.error, mass=linear.rho.map(by_rho))
    print("k =", k, flush=True)
    return frame.replace({"curve": {"similar": TWO_SIDED}})


def nonsimilar_gain(k: int) -> float:
    """In the average arc, by the midpoint rule. A null at an angle meets the same truths as one at minus that angle."""
    # The truths in the units that make omega the identity, so that all share their nulls.
    lam, beta = np.sqrt(k) * STRENGTHS, -np.tan(np.arcsin(CORRELATIONS))
    masses = MASSES.reshape(len(beta), len(lam)).T.ravel()
    gains = []
    for null in np.tan(np.pi / 2 * (np.arange(NULL_ANGLES) + 0.5) / NULL_ANGLES):
        curves = iv.power([shortest(k), shortest(k, "nonsimilar")], iv.Design.native(k, lam, beta, beta0=null))
        similar, nonsimilar = power_of(curves).reshape(2, -1)
        gains.append(masses @ (nonsimilar - similar))
    return np.pi * np.mean(gains)


def chances_of_empty(k: int) -> dict[str, float]:
    """Over truths drawn from the masses. A set that holds LIML is not empty, and needs no search."""
    rng = np.random.default_rng(k)
    tests = {"AR": "AR", SHORTEST: shortest(k)} if k > 1 else {SHORTEST: shortest(k)}
    empty = dict.fromkeys(tests, 0.0)
    for truth in rng.choice(len(MASSES), DATA_SETS, p=MASSES):
        rho, strength = CORRELATIONS[truth // len(STRENGTHS)], STRENGTHS[truth % len(STRENGTHS)]
        omega = np.array([[1, rho], [rho, 1]])
        outcome, first_stage = rng.multivariate_normal([0, 0], omega, k).T
        fit = iv.fit_estimates(outcome, first_stage + np.sqrt(strength / np.sqrt(k)), np.kron(omega, np.eye(k)))
        liml = fit.estimates["LIML"]
        for name, test in tests.items():
            empty[name] += (fit.test(test, liml).pvalue < 0.05 and not fit.confidence_set(test).intervals) / DATA_SETS
    return empty


def averages(sets: pd.DataFrame, k: int) -> list[dict]:
    own = sets[sets.k == k]
    means = own[["length", "arc", "unbounded"]].mul(own.mass, axis=0).groupby(own.curve, sort=False).sum()
    empty = chances_of_empty(k)
    rows = [
        {
            "k": k,
            "Set": name,
            "Length": f"{row.length:.3f}",
            "Arc": f"{row.arc:.4f}",
            "Unbounded": f"{row.unbounded:.3f}",
            "Empty": "" if name == TWO_SIDED else f"{empty[name]:.3f}" if name in empty else "0",
        }
        for name, row in means.iterrows()
    ]
    bound = means.arc[SHORTEST] - max(nonsimilar_gain(k), 0)
    return [*rows, dict.fromkeys(rows[0], "") | {"k": k, "Set": "Nonsimilar bound", "Arc": f"{bound:.4f}"}]


def hac_rows() -> list[dict]:
    variances = np.geomspace(0.7, 1.4, 4)  # Of y's coefficients. Those of x are the reverse.
    deviations = np.sqrt(np.concatenate([variances, variances[::-1]]))
    mild = np.kron([[1, 0.3], [0.3, 1]], np.eye(4)) * np.outer(deviations, deviations)
    designs = {
        "Mild": iv.Design.hac(mild, np.full(4, 2.0), 0),
        "Strong": iv.Design.moreira(4, 16, 0, rho=0.3, kronecker=False),
    }
    rows = []
    for name, design in designs.items():
        sets = iv.set_length(["AR", "CLR", "CW"], design, draws=HAC_DRAWS).iloc[1:]
        cells = {row.curve: f"{row.length:.3f} ({row.error:.3f}); {row.unbounded:.2f}" for row in sets.itertuples()}
        rows.append({"Heteroskedasticity": name} | cells)
    return rows


def figure_of(sets: pd.DataFrame) -> Figure:
    figure, axes = plt.subplots(2, 4, figsize=(9.2, 5), sharex=True, sharey=True, layout="constrained")
    for column, k in zip(axes.T, INSTRUMENTS, strict=True):
        for axis, strength in zip(column, (4, 16), strict=True):
            own = sets[(sets.k == k) & np.isclose(sets.lam, strength * np.sqrt(k))]
            table = own.pivot(index="rho", columns="curve", values="length")
            longer = 100 * (table.div(table["AR" if k == 1 else "CLR"], axis=0) - 1)
            axis.axhline(0, color="0.3", linewidth=1, label="CLR")
            for name, (colour, line, marker) in STYLES.items():
                if name in longer:
                    axis.plot(longer[name], color=colour, linestyle=line, marker=marker, mfc="none", label=name)
            axis.set_title(f"$k$ = {k}, $\\lambda$ = {strength * np.sqrt(k):.0f}", fontsize=10)
            axis.set_xticks(table.index)
            axis.spines[["top", "right"]].set_visible(False)
            axis.grid(color="0.92")
    axes[0, 0].set_ylim(-22, 53)
    figure.supxlabel("Endogeneity, $|\\rho|$", fontsize=10)
    figure.supylabel("Expected length against CLR's, %", fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def main() -> None:
    output = Output(parser(__doc__).parse_args().out)
    sets = pd.concat([lengths(k) for k in INSTRUMENTS], ignore_index=True)
    columns = ["curve", "k", "rho", "lam", "mass", "unbounded", "length", "error", "arc", "arc_error"]
    output.csv("shortest", sets[columns])
    output.figure("shortest", figure_of(sets))
    exact = sets[sets.curve != "tF"]
    note = (
        f"No error in a length or an arc exceeds {max(exact.error.max(), exact.arc_error.max()):.0e}, or for tF "
        f"{sets.error.max():.0e}. A chance of an empty set with decimals comes from {DATA_SETS:,} data sets."
    )
    output.table("shortest", [row for k in INSTRUMENTS for row in averages(sets, k)], note)
    output.table("shortest_hac", hac_rows())


if __name__ == "__main__":
    main()
