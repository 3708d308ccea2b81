"""Figures 1-7 of Andrews, Moreira and Stock (2008)."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import Output, paper_grid, parser, power_of

import ivjax as iv

STRENGTHS, ANGLES = 2.0 ** np.arange(-1, 7), np.linspace(0, np.pi / 2, 34)
ONE_STANDARD_ERROR = 0.0022  # The paper's criterion for having found a one-point distribution.


def one_point(output: Output) -> None:
    found = iv.least_favorable(5, np.sqrt(5) * STRENGTHS, ANGLES, support="one-point")
    atom, violation, gap = np.array([(f.atoms[0], f.violation, f.upper - f.lower) for f in found]).T.reshape(3, 8, 34)
    searched = (power_of(iv.envelope(paper_grid(5))).reshape(8, 34) < 0.995) & (ANGLES > 0)
    limit = np.sqrt(5) * STRENGTHS[:, None] * np.cos(ANGLES) ** 2
    shown = searched & (violation < ONE_STANDARD_ERROR) & (np.pi / 2 > ANGLES)

    figure, axis = plt.subplots(figsize=(4.8, 4.4), layout="constrained")
    axis.loglog([2e-3, 200], [2e-3, 200], color="0.5", linewidth=0.8, label="45-degree line")
    axis.loglog(
        limit[shown],
        atom[shown] ** 2,
        "o",
        color="black",
        markersize=3,
        markerfacecolor="none",
        label="one-point atom",
    )
    axis.set(xlabel=r"$r_1^2\cos^2\theta_1$", ylabel="$r_0^2$")
    axis.legend(frameon=False)
    output.figure("ams2008_1", figure)

    rows = [
        {
            "r²/√k": f"{strength:g}",
            "Cells": cells.sum(),
            "F > 0.0022": np.sum(violation[i, cells] > ONE_STANDARD_ERROR),
            "Not found in the paper": missed,
            "Largest F": f"{violation[i, cells].max():.4f}",
            "Widest bounds": f"{gap[i, cells].max():.4f}",
        }
        for i, (strength, cells, missed) in enumerate(zip(STRENGTHS, searched, (0, 0, 1, 0, 6, 13, 9, 5), strict=True))
    ]
    output.table("one_point", rows)


def agreement(output: Output) -> None:
    """Section 6.5: two tests with the same power need not reject the same draws."""
    rule = iv.Rule(lambda d: d.rejects("P*"), given=lambda d: d.rejects("CLR"))
    rows = []
    for strength, angle, published in ((4, 0.04, "0.92"), (8, 0.15, "0.96")):
        design = iv.Design.polar(5, strength * np.sqrt(5), angle * np.pi)
        clr, size_correct = power_of(iv.power(["CLR", rule], design, tolerance=0.001))
        s, t = design.draw(10**6)[0].T
        q = np.sum([s * s, s * t, t * t], axis=1)
        q = q[:, iv.p_value("CLR", 5, *q) < 0.05]
        with warnings.catch_warnings(action="ignore"):  # That this cut-off over-rejects is known.
            chi_square = np.mean(iv.p_value(iv.PStar(cutoff="chi2"), 5, *q) < 0.05)
        rows.append(
            {"r²/√k": strength, "θ/π": angle, "Power of CLR": f"{clr:.2f}"}
            | {"Size-correct cut-off": f"{size_correct:.3f}", "χ² cut-off": f"{chi_square:.3f}"}
            | {"In the paper": published}
        )
    output.table("p_star_agreement", rows, "Standard errors are at most 0.002.")


def chi_square_size(k: int, alpha: float) -> float:
    """The worst size of P* with the published cut-off, out to where it has all but reached its limit."""
    strengths = np.append(np.linspace(0, 12, 61), [20, 50, 200]) ** 2
    with warnings.catch_warnings(action="ignore"):  # That this cut-off may over-reject is the point.
        return power_of(iv.power(iv.PStar(cutoff="chi2"), iv.Design.polar(k, strengths, 0), alpha=alpha)).max()


def main() -> None:
    output = Output(parser(__doc__).parse_args().out)
    one_point(output)
    output.figure("least_favourable", iv.least_favorable(5, 16 * np.sqrt(5), 0.3 * np.pi).plot())
    for number, strengths in ((2, STRENGTHS[:4]), (3, STRENGTHS[4:])):
        design = paper_grid(5, strengths)
        output.figure(f"ams2008_{number}", (iv.envelope(design) + iv.envelope(design, "nonsimilar")).plot())
    design = paper_grid(5, (1, 4, 8, 32))
    output.figure("ams2008_4", (iv.envelope(design) + iv.power(["CLR", "LM", "AR"], design)).plot())
    for number, k in ((5, 5), (6, 2), (7, 10)):
        output.figure(f"ams2008_{number}", iv.power(["CLR", "P*B", "P*"], paper_grid(k, (1, 4, 8, 32))).plot())

    rows = []
    for k, published in ((2, "0.006"), (5, "0.031"), (10, "0.046"), (20, "")):
        clr, p_star = power_of(iv.power(["CLR", "P*"], paper_grid(k))).reshape(2, -1)
        rows.append(
            {
                "k": k,
                "Size with the χ² cut-off": f"{chi_square_size(k, 0.05):.4f}",
                "Size-correct cut-off": f"{iv.critical_value('P*', k, 1.0):.3f}",
                "Largest gap to CLR": f"{(clr - p_star).max():.3f}",
                "In the paper": published,
            }
        )
    output.table("p_star", rows)
    sizes = {f"k = {k}": f"{chi_square_size(k, 0.01):.5f}" for k in (2, 5, 10, 20)}
    output.table("p_star_at_one_per_cent", [{"Level": 0.01} | sizes])
    agreement(output)


if __name__ == "__main__":
    main()
