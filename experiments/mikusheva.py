"""Table 1 and Figures 1-3 of Mikusheva: the shape and length of the AR, LM and CLR sets."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from common import Output, parser

import ivjax as iv

STYLES = {
    "CLR": {"color": "black"},
    "AR": {"color": "#0072B2", "linestyle": "--"},
    "LM": {"color": "#D55E00", "linestyle": "-."},
}
BOUND_NAME, BOUND = "The envelope's bound", {"color": "0.6", "linestyle": ":"}
INSTRUMENTS = (2, 3, 5, 10)
PUBLISHED = {
    "AR empty": (0.007, 0.018, 0.026, 0.033),
    "AR unbounded": (0.048, 0, 0, 0),
    "LM unbounded": (0.35, 0.40, 0.44, 0.48),
    "CLR unbounded": (0.056, 0.008, 0, 0),
}


def draw_sets(k: int, mu2: float, draws: int) -> dict[str, np.ndarray]:
    """Each test's intervals, as draws x 3 x 2 with unused ones of length zero, at beta = 0 and a known omega = I."""
    sets = {test: np.zeros((draws, 3, 2)) for test in STYLES}
    for i, r in enumerate(np.random.default_rng(k).standard_normal((draws, k, 2)) + [0, np.sqrt(mu2 / k)]):
        # The smallest data set whose reduced form is r and whose estimated omega is exactly I.
        y, x = np.vstack([r, np.sqrt(2) * np.eye(2)]).T
        fit = iv.fit_arrays(y, x, np.eye(k + 2, k), intercept=False)
        for test, ends in sets.items():
            with warnings.catch_warnings(action="ignore", category=iv.SizeWarning):  # Omega is known, not estimated.
                intervals = fit.confidence_set(test).intervals
            ends[i, : len(intervals)] = np.reshape(intervals, (-1, 2))
    return sets


def length(ends: np.ndarray) -> np.ndarray:
    return np.sum(ends[..., 1] - ends[..., 0], axis=1)


def shape_rates(sets: dict[str, np.ndarray]) -> dict[str, float]:
    unbounded = {f"{test} unbounded": np.isinf(length(sets[test])).mean() for test in ("AR", "LM", "CLR")}
    return {"AR empty": np.mean(length(sets["AR"]) == 0)} | unbounded


def panels(
    output: Output, name: str, titles: list[str], x: np.ndarray, curves: list[dict], labels: tuple[str, str]
) -> None:
    columns = len(titles) // 2
    figure, axes = plt.subplots(2, columns, figsize=(3.4 * columns + 0.4, 5.4), sharex=True, layout="constrained")
    for axis, title, lines in zip(axes.flat, titles, curves, strict=True):
        for test, values in lines.items():
            axis.plot(x, values, label=test, linewidth=1.2, **STYLES.get(test, BOUND))
        axis.set_title(title, fontsize=10)
        axis.set_ylim(bottom=0)
    figure.supxlabel(labels[0], fontsize=10)
    figure.supylabel(labels[1], fontsize=10)
    axes[0, 0].legend(frameon=False)
    output.figure(name, figure)


def arc_lengths(k: int, strengths: np.ndarray) -> dict[str, np.ndarray]:
    frame = iv.set_length(list(STYLES), iv.Design.native(k, strengths**2, 0), metric="arc")
    lengths = {name: rows.length.to_numpy() for name, rows in frame.groupby("curve", sort=False)}
    return {test: lengths[test] for test in STYLES} | {BOUND_NAME: lengths["similar"]}


def main() -> None:
    output, titles = Output(parser(__doc__).parse_args().out), [f"$k$ = {k}" for k in INSTRUMENTS]
    base = [draw_sets(k, 8 * k, 10_000) for k in INSTRUMENTS]  # Her lambda = 8 is per instrument.
    rates = [shape_rates(sets) for sets in base]
    rows = [
        {"Probability": event}
        | {f"k = {k}": f"{ours[event]:.3f} ({hers:g})" for k, ours, hers in zip(INSTRUMENTS, rates, row, strict=True)}
        for event, row in PUBLISHED.items()
    ]
    output.table("mikusheva", rows)

    grid = np.linspace(0, 4, 201)
    cdfs = [{test: np.mean(length(ends)[:, None] <= grid, axis=0) for test, ends in sets.items()} for sets in base]
    panels(output, "mikusheva_2", titles, grid, cdfs, ("Length", "Distribution function"))

    strengths = np.arange(0.5, 10.1, 0.5)
    arcs = [arc_lengths(k, strengths) for k in INSTRUMENTS]
    panels(output, "mikusheva_1", titles, strengths, arcs, ("Strength $r$", "Expected arc length"))
    rows = [
        {"Above the bound, at most": test}
        | {f"k = {k}": f"{np.max(own[test] - own[BOUND_NAME]):.3f}" for k, own in zip(INSTRUMENTS, arcs, strict=True)}
        for test in STYLES
    ]
    output.table("mikusheva_arcs", rows)

    swept = [draw_sets(5, r * r, 1000) for r in strengths]
    bounds = (1, 3, 5, 10, 100, 500)
    clipped = [{test: [length(np.clip(sets[test], -b, b)).mean() for sets in swept] for test in STYLES} for b in bounds]
    panels(
        output,
        "mikusheva_3",
        [f"within [−{b}, {b}]" for b in bounds],
        strengths,
        clipped,
        ("Strength $r$", "Expected length, $k$ = 5"),
    )


if __name__ == "__main__":
    main()
