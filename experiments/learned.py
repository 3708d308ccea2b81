"""Learns the weights of the "minimax" test, and compares its worst shortfall from the similar envelope with CLR's."""

import matplotlib.pyplot as plt
import numpy as np
from common import Output, parser, power_of

import ivjax as iv
from ivjax._power.learners import minimax

STRENGTHS = 2 ** np.arange(-2.25, 9, 0.5)  # Between the training points, and beyond them.


def main() -> None:
    output, rows = Output(parser(__doc__).parse_args().out), []
    figure, axes = plt.subplots(2, 2, figsize=(7.3, 5.6), sharex=True, sharey=True, layout="constrained")
    panels = dict(zip((2, 5, 10, 20), axes.flat, strict=True))
    for k in minimax.SHIPPED:
        weight, learned = minimax.learn(k)
        weight.save(output.folder / f"k{k}.json" if output.folder else minimax.weight_file(k))
        design = iv.Design.polar(k, np.sqrt(k) * STRENGTHS, np.linspace(0, np.pi / 2, 25)[1:])
        shortfall = power_of(iv.envelope(design)) - power_of(iv.power(["CLR", iv.WAP(weight)], design)).reshape(2, -1)
        clr, ours = shortfall.reshape(2, len(STRENGTHS), -1).max(axis=2)
        values = {"CLR": clr.max(), "minimax": ours.max(), "Lower bound": learned.lower_bound}
        rows.append({"k": k} | {name: f"{value:.4f}" for name, value in values.items()})
        print(rows[-1], len(weight.mass), "points", flush=True)
        if axis := panels.get(k):
            axis.semilogx(STRENGTHS, clr, "--", color="#0072B2", label="CLR", base=2)
            axis.semilogx(STRENGTHS, ours, color="black", label="minimax", base=2)
            axis.axhline(learned.lower_bound, color="0.5", linewidth=0.8, linestyle=":", label="lower bound")
            axis.set_title(f"$k$ = {k}", fontsize=10)
    figure.supxlabel(r"$r^2/\sqrt{k}$", fontsize=10)
    figure.supylabel(r"Worst shortfall over $\theta$", fontsize=10)
    axes[0, 0].legend(frameon=False)
    output.figure("learned", figure)
    ratio = max(float(row["minimax"]) / float(row["CLR"]) for row in rows)
    note = f"At every k from 2 to 20, minimax has at most {ratio:.2f} of CLR's worst shortfall."
    output.table("learned", [row for row in rows if row["k"] in (2, 3, 5, 10, 15, 20)], note)


if __name__ == "__main__":
    main()
