"""Figures 1 and 2 of Moreira and Moreira (2015): Kronecker and non-Kronecker designs."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
from common import Output, parser

import ivjax as iv

STYLES = {
    "SU": {"color": "black", "label": "SU envelope"},
    "AR": {"color": "0.55", "linestyle": ":"},
    "LM": {"color": "0.55", "linestyle": "--"},
    "": {"color": "#D55E00", "linestyle": "-.", "marker": "s"},
    "-SU": {"color": "#0072B2", "linestyle": "--", "marker": "o"},
    "-LU": {"color": "#009E73", "linestyle": ":", "marker": "^"},
}
DISTANCES = np.array([-6, -5, -4, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4, 5, 6])


def draw(output: Output, k: int, rho: float, strengths: tuple, kronecker: bool, draws: int) -> None:
    figure, axes = plt.subplots(
        2, len(strengths), figsize=(3.7 * len(strengths), 6), sharex=True, sharey=True, layout="constrained"
    )
    largest_error = 0.0
    for strength, column in zip(strengths, axes.T, strict=True):
        design = iv.Design.moreira(k, strength * k, DISTANCES / np.sqrt(strength * k), rho=rho, kronecker=kronecker)
        shared = iv.envelope(design, "SU") + iv.power(["AR", "LM"], design)
        for weight, axis in zip(("MM1", "MM2"), column, strict=True):
            frame = (shared + iv.power([weight, f"{weight}-SU", f"{weight}-LU"], design, draws=draws)).to_frame()
            largest_error = max(largest_error, frame.error.max())
            for name, rows in frame.groupby("curve", sort=False):
                style = {"label": name.replace(weight, "MM")} | STYLES[name.removeprefix(weight)]
                axis.plot(DISTANCES, rows.power, linewidth=1.2, markersize=4, markerfacecolor="none", **style)
            axis.axhline(0.05, color="0.8", linewidth=0.7)
            axis.set_title(rf"{weight},  $\lambda/k$ = {strength:g}", fontsize=10)
            axis.set(xlabel=r"$\beta\sqrt{\lambda}$", ylabel="Power", ylim=(0, 1.02))
            axis.label_outer()
    figure.suptitle(rf"$k$ = {k}, $\rho$ = {rho}; standard errors up to {largest_error:.3f}", fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    output.figure(f"moreira_{'kronecker' if kronecker else 'general'}_k{k}_rho{100 * rho:.0f}", figure)


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "--all", action="store_true", help="the paper's full set of designs, which takes many hours on a CPU"
    )
    options.add_argument("--draws", type=int, default=128, help="draws of T for each cell")
    args = options.parse_args()
    output, strengths = Output(args.out), (0.5, 1, 2, 4, 8, 16) if args.all else (2, 8)
    for k, rho in itertools.product((2, 5, 10, 20), (-0.5, 0.2, 0.5, 0.9)) if args.all else [(5, 0.9)]:
        for kronecker in (True, False):
            draw(output, k, rho, strengths, kronecker, args.draws)


if __name__ == "__main__":
    main()
