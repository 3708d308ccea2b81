"""Curves over two coordinates, each as a heat map."""

import math

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from .figures import MAX_PANELS, PLAIN, is_mathtext, subplots
from .shortfalls import Part, coordinates

_SYMBOLS = {"lam": "λ", "rho": "ρ", "beta": "β", "beta0": "β₀", "r2": "r²", "theta": "θ"}
_MOST_TICKS = 5


def _varying(columns: dict[str, np.ndarray]) -> list[str]:
    return [name for name in coordinates(columns) if len(np.unique(columns[name])) > 1]


def suit(parts: list[Part]) -> bool:
    return all(_varying(columns) == ["lam", "rho"] for _, columns in parts)


def _label(axis: Axis, name: str, values: np.ndarray) -> None:
    """Every cell has the same size, however the grid is spaced, so the ticks name cells."""
    ticks = np.unique(np.linspace(0, len(values) - 1, _MOST_TICKS).round().astype(int))
    axis.set_ticks(
        ticks, [f"{round(value, 12) + 0.0:.3g}".replace("-", "−").replace("inf", "∞") for value in values[ticks]]
    )
    axis.set_label_text(_SYMBOLS.get(name, name.replace("theta", "θ")))


def figure(parts: list[Part], labels: list[str], below: str | None) -> Figure:
    """All panels share one scale of colours. If `below` names a curve, the parts hold shortfalls from it."""
    for (_, columns), label in zip(parts, labels, strict=True):
        if len(names := _varying(columns)) != 2:
            raise ValueError(f"heat=True needs two coordinates that vary, but {label} has {', '.join(names) or 'none'}")
    if len(parts) > MAX_PANELS:
        raise ValueError(f"these curves need {len(parts)} panels, and the limit is {MAX_PANELS}; plot from to_frame()")
    width = len(parts) if len(parts) <= 3 else 2 if len(parts) == 4 else 3
    height = math.ceil(len(parts) / width)
    size = (3.4 * width + 1.2, 3.0 * height + 0.2)
    drawn, axes = subplots(height, width, figsize=size, squeeze=False)
    every = np.concatenate([columns["power"] for _, columns in parts])
    for axis, (settings, columns), label in zip(axes.flat, parts, labels, strict=False):
        across, up = _varying(columns)
        (xs, column), (ys, row) = (np.unique(columns[name], return_inverse=True) for name in (across, up))
        table = np.full((len(ys), len(xs)), np.nan)
        table[row, column] = columns["power"]
        image = axis.imshow(table, "cividis", aspect="auto", origin="lower", vmin=min(every.min(), 0), vmax=every.max())
        _label(axis.xaxis, across, xs)
        _label(axis.yaxis, up, ys)
        title = label if settings["k"] is None else f"{label}, k = {settings['k']}"
        axis.set_title(title, fontsize=10, usetex=False, parse_math=is_mathtext(label))
    for axis in axes.flat[len(parts) :]:
        axis.remove()
    bar = drawn.colorbar(image, ax=list(axes.flat[: len(parts)]))
    bar.set_label("Rejection rate" if below is None else f"Shortfall from {below}", **PLAIN)
    return drawn
