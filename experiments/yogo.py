"""Figures 3 and 4 of Moreira and Moreira (2015): power in designs calibrated to the data of Yogo (2004)."""

from pathlib import Path

import hac_designs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import Output, parser, power_of

import ivjax as iv

FIGURES = {3: ["SU", "AR", "LM", "MM1", "MM2"], 4: ["SU", "MM1-SU", "MM2-SU", "CQLR", "CQLR-kron", "PI-CLC", "CIL"]}
ANGLES = np.linspace(-0.5, 0.5, 43)[1:-1]  # In units of pi. Both ends are an infinite beta.
COLOURS = ("black", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "0.5")
DASHES = ("-", "--", "-.", ":", (0, (3, 1)), (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (2, 2.5)))


def curves(model: hac_designs.Model, tolerance: float) -> pd.DataFrame:
    design = iv.Design.hac(model.sigma, model.mu, 3 / model.strength * np.tan(np.pi * ANGLES))
    tests = ["AR", "LM", "CQLR", "CQLR-kron", "PI-CLC", "CIL", *model.mm_tests("similar"), *model.mm_tests("SU")]
    return (iv.envelope(design, "SU") + iv.power(tests, design, tolerance=tolerance)).to_frame()


def draw(output: Output, file_name: str, names: list[str], frames: dict[str, pd.DataFrame]) -> None:
    figure, axes = plt.subplots(3, 4, figsize=(13, 8.4), sharey=True, layout="constrained")
    for axis, (code, frame) in zip(axes.flat, frames.items(), strict=False):
        for name, colour, dash in zip(names, COLOURS, DASHES, strict=False):
            label = "SU envelope" if name == "SU" else name
            axis.plot(
                ANGLES, frame.power[frame.curve == name], color=colour, linestyle=dash, linewidth=1.2, label=label
            )
        axis.axhline(0.05, color="0.8", linewidth=0.7)
        axis.set_title(hac_designs.COUNTRIES[code], fontsize=10)
        axis.set(xlim=(-0.5, 0.5), ylim=(0, 1.02))
        axis.set_xticks(np.arctan(np.array([-np.inf, -6, -3, -1, 0, 1, 3, 6, np.inf]) / 3) / np.pi)
        axis.set_xticklabels(["−∞", "−6", "−3", "−1", "0", "1", "3", "6", "∞"])
    for axis in axes.flat[len(frames) :]:
        axis.remove()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="lower right", bbox_to_anchor=(0.95, 0.1), frameon=False)
    figure.supxlabel(r"$\beta$, as the signed length of the mean of S", fontsize=10)
    figure.supylabel("Power", fontsize=10)
    figure.suptitle(f"Standard errors up to {max(frame.error.max() for frame in frames.values()):.3f}", fontsize=10)
    output.figure(file_name, figure)


def by_units(folder: Path, code: str, tolerance: float) -> dict[str, str]:
    """The least power on either side, where the mean of S has length 2 for the similar tests and 3 for the SU tests."""
    row = {"Country": hac_designs.COUNTRIES[code]}
    for constraint, length in (("similar", 2), ("SU", 3)):
        models = [hac_designs.yogo(folder, code, in_percent) for in_percent in (False, True)]
        designs = [iv.Design.hac(each.sigma, each.mu, np.array([-length, length]) / each.strength) for each in models]
        for pair in zip(*(model.mm_tests(constraint) for model in models), strict=True):
            least = (power_of(iv.power(*each, tolerance=tolerance)).min() for each in zip(pair, designs, strict=True))
            row[pair[0].name] = " / ".join(f"{power:.2f}" for power in least)
    return row


def main() -> None:
    options = parser(__doc__)
    options.add_argument("folder", type=Path, help="holds Yogo's quarterly files, USAQ.txt and the rest")
    options.add_argument("--tolerance", type=float, default=0.004, help="the largest standard error")
    args = options.parse_args()
    codes = [code for code in hac_designs.COUNTRIES if (args.folder / f"{code}Q.txt").exists()]
    if not codes:
        options.error(f"{str(args.folder)!r} holds none of Yogo's files, such as USAQ.txt")
    if missing := [name for code, name in hac_designs.COUNTRIES.items() if code not in codes]:
        print("no file for", ", ".join(missing))
    output = Output(args.out)
    for in_percent in (False, True):
        frames = {code: curves(hac_designs.yogo(args.folder, code, in_percent), args.tolerance) for code in codes}
        for number, names in FIGURES.items():
            draw(output, f"yogo_{number}" + "_percent" * in_percent, names, frames)
    discussed = [code for code in ("AUL", "FR", "JAP", "USA") if code in codes]
    output.table("yogo_units", [by_units(args.folder, code, args.tolerance) for code in discussed])


if __name__ == "__main__":
    main()
