"""The learned test against CLR: the worst shortfall from the similar envelope."""

import matplotlib.pyplot as plt
import numpy as np
from common import Output, paper_grid, parser, power_of

import ivjax as iv


def main() -> None:
    output, rows = Output(parser(__doc__).parse_args().out), []
    figure, axes = plt.subplots(2, 2, figsize=(7.3, 5.6), sharex=True, sharey=True, layout="constrained")
    training, checking = 2 ** np.arange(-1, 6.1, 0.5), 2 ** np.arange(-2, 8.1, 0.25)
    for k, axis in zip((2, 5, 10, 20), axes.flat, strict=True):
        learned = iv.learn_weight(paper_grid(k, training))
        design = iv.Design.polar(k, np.sqrt(k) * checking, np.linspace(0, np.pi / 2, 41))
        shortfall = power_of(iv.envelope(design)) - power_of(iv.power(["CLR", learned.test], design)).reshape(2, -1)
        clr, ours = shortfall.reshape(2, len(checking), -1).max(axis=2)
        axis.semilogx(checking, clr, "--", color="#0072B2", label="CLR", base=2)
        axis.semilogx(checking, ours, color="black", label="learned", base=2)
        axis.axhline(learned.lower_bound, color="0.5", linewidth=0.8, linestyle=":", label="lower bound")
        axis.set_title(f"$k$ = {k}", fontsize=10)
        values = clr.max(), learned.regret, ours.max(), learned.lower_bound
        names = "CLR", "Learned, on its grid", "Learned, on a finer and wider grid", "Lower bound"
        rows.append({"k": k} | {name: f"{value:.4f}" for name, value in zip(names, values, strict=True)})
    figure.supxlabel(r"$r^2/\sqrt{k}$", fontsize=10)
    figure.supylabel(r"Worst shortfall over $\theta$", fontsize=10)
    axes[0, 0].legend(frameon=False)
    output.figure("learned", figure)
    output.table("learned", rows)


if __name__ == "__main__":
    main()
