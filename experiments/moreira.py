"""Moreira and Moreira (2015): Figures 1 and 2 or, with --all, a summary of all 192 designs."""

import itertools
import time

import hac_designs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import Output, parser, power_of
from tqdm import tqdm

import ivjax as iv

STYLES = {
    "SU": {"color": "black", "label": "SU envelope"},
    "AR": {"color": "0.55", "linestyle": ":"},
    "LM": {"color": "0.55", "linestyle": "--"},
    "": {"color": "#D55E00", "linestyle": "-.", "marker": "s"},
    "-SU": {"color": "#0072B2", "linestyle": "--", "marker": "o"},
    "-LU": {"color": "#009E73", "linestyle": ":", "marker": "^"},
}
TOLERANCE = 0.003
MULTIPLES = 9  # Of the true first stage, at which an LU test is unbiased. An odd number includes that first stage.
_COVERED = 0.75  # The share of the figure's alternatives that they span. Beyond it every test's power is near one.


def problem(k: int, rho: float, strength: float, kronecker: bool, distances: np.ndarray) -> tuple:
    model = hac_designs.moreira(k, strength * k, rho, kronecker)
    return model, iv.Design.hac(model.sigma, model.mu, distances / np.sqrt(strength * k))


def locally_unbiased(model: hac_designs.Model, design: iv.Design, rho: float) -> list[iv.Curves]:
    """For MM1 and MM2. At beta, T has about the mean that it has under the null at (1 - rho beta) mu."""
    beta = iv.envelope(design, "SU").to_frame().beta
    multiples = 1 + rho * _COVERED * beta.max() * np.linspace(-1, 1, MULTIPLES)
    return [iv.power(test, design, draws=64) for test in model.mm_tests("LU", np.outer(multiples, model.mu))]


def draw(output: Output, kronecker: bool, k: int = 5, rho: float = 0.9) -> list[dict]:
    """Returns how far each LU test lies from its SU test."""
    figure, axes = plt.subplots(2, 2, figsize=(7.4, 6), sharex=True, sharey=True, layout="constrained")
    distances, largest_error, rows = np.array([-6, -5, -4, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4, 5, 6]), 0.0, []
    for strength, column in zip((2, 8), axes.T, strict=True):
        model, design = problem(k, rho, strength, kronecker, distances)
        shared = iv.envelope(design, "SU") + iv.power(["AR", "LM"], design)
        tests = zip(*map(model.mm_tests, ("similar", "SU", "LU")), locally_unbiased(model, design, rho), strict=True)
        for axis, (similar, strong, at_one, at_several) in zip(column, tests, strict=True):
            frame = (shared + iv.power([similar, strong], design) + at_several).to_frame()
            largest_error = max(largest_error, frame.error.max())
            for name, own in frame.groupby("curve", sort=False):
                style = {"label": name.replace(similar.name, "MM")} | STYLES[name.removeprefix(similar.name)]
                axis.plot(distances, own.power, linewidth=1.2, markersize=4, markerfacecolor="none", **style)
            axis.axhline(0.05, color="0.8", linewidth=0.7)
            axis.set_title(rf"{similar.name},  $\lambda/k$ = {strength:g}", fontsize=10)
            axis.set(xlabel=r"$\beta\sqrt{\lambda}$", ylabel="Power", ylim=(0, 1.02))
            axis.label_outer()
            of_su = frame.power[frame.curve == strong.name].to_numpy()
            lists = {"One μ": iv.power(at_one, design, draws=64), f"{MULTIPLES} multiples of it": at_several}
            rows.append(
                {"Σ": "Kronecker" if kronecker else "General", "λ/k": strength, "Weight": similar.name}
                | {name: f"{np.max(of_su - power_of(curves)):.2f}" for name, curves in lists.items()}
            )
            print(rows[-1], flush=True)
    figure.suptitle(rf"$k$ = {k}, $\rho$ = {rho}; standard errors up to {largest_error:.3f}", fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    output.figure(f"moreira_{'kronecker' if kronecker else 'general'}_k{k}_rho{100 * rho:.0f}", figure)
    return rows


def summarise(output: Output) -> None:
    start, processor, frames = time.perf_counter(), time.process_time(), []
    grid = list(itertools.product((True, False), (2, 5, 10, 20), (-0.5, 0.2, 0.5, 0.9), (0.5, 1, 2, 4, 8, 16)))
    for seed, (kronecker, k, rho, strength) in enumerate(tqdm(grid, mininterval=30)):
        model, design = problem(k, rho, strength, kronecker, np.arange(-6, 7))
        frame = iv.power(
            model.mm_tests("similar") + model.mm_tests("SU"), design, tolerance=TOLERANCE, seed=seed
        ).to_frame()
        shortfall = np.tile(iv.envelope(design, "SU").to_frame().power, 4) - frame.power
        frames.append(frame.assign(kronecker=kronecker, rho=rho, shortfall=shortfall))
    every = pd.concat(frames)
    rows = [
        {"Σ": "Kronecker" if kronecker else "General", "k": k}
        | {
            name: f"{own.power.min():.3f} / {own.shortfall.max():.2f} / {own.shortfall.mean():.3f}"
            for name, own in group[group.beta != 0].groupby("curve")
        }
        for (kronecker, k), group in every.groupby(["kronecker", "k"], sort=False)
    ]
    sizes = every[every.beta == 0].power
    note = (
        f"Sizes lie from {sizes.min():.3f} to {sizes.max():.3f} and average {sizes.mean():.4f}. The largest error is "
        f"{every.error.max():.4f}. The run took {(time.perf_counter() - start) / 60:.0f} minutes "
        f"({(time.process_time() - processor) / 60:.0f} of processor time), compilation included."
    )
    output.table("moreira", rows, note)
    if output.folder:
        every.to_csv(output.folder / "moreira_cells.csv", index=False)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--all", action="store_true", help="the table of all designs, in place of the figures")
    args = options.parse_args()
    if args.all:
        summarise(Output(args.out))
    else:
        output = Output(args.out)
        output.table("moreira_lu", [row for kronecker in (True, False) for row in draw(output, kronecker)])


if __name__ == "__main__":
    main()
