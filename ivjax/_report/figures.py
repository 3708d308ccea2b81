"""Figures. Every line has its own dash and marker, so they read in grey."""

import io
import math
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import MaxNLocator, MultipleLocator

from .._numerics import checks
from . import files, shortfalls

MAX_PANELS = 48
_GAP_TO_INFINITY = 0.14  # As a share of the finite range: room for a tick label.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
_PATTERNS = (5, 2), (5, 1.5, 1, 1.5), (1, 1.2), (3, 1), (7, 1.5, 1, 1.5, 1, 1.5), (2, 2.5)
_DASHES = ("-", *((0, pattern) for pattern in _PATTERNS))
_MARKERS = ("", "o", "s", "^", "D", "v", "x", "+", "*")
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # For text that holds a column's name.
_TRUE_TYPE: dict[Any, int] = {"pdf.fonttype": 42, "ps.fonttype": 42}
_saving = threading.RLock()


class _TrueTypeFigure(Figure):
    """Journals refuse the Type 3 fonts that Matplotlib embeds by default, and only a global setting changes that."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # Pages share fonts that are written only when their file is closed, under the setting in force then.
        with _saving, plt.rc_context({} if isinstance(fname, PdfPages) else _TRUE_TYPE):
            super().savefig(fname, **options)


def subplots(*shape: int, **options: Any) -> tuple[Figure, Any]:
    return plt.subplots(*shape, layout="constrained", FigureClass=_TrueTypeFigure, **options)


def _style(index: int, points: int) -> dict[str, Any]:
    every = max(points // 8, 1)
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "linewidth": 1.3,
        "marker": _MARKERS[index % len(_MARKERS)] or ("." if points == 1 else ""),
        "markersize": 4,
        "markerfacecolor": "none",
        "markeredgewidth": 0.8,
        "markevery": (index % every, every),
    }


def is_mathtext(name: str) -> bool:
    try:
        for line in name.split("\n"):
            if "$" in line:
                MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return False
    return "$" in name


def _legend(owner: Axes | Figure, handles: Sequence[Artist], names: Sequence[str], **options: Any) -> None:
    """A test's name is mathtext only if it is valid as such. Matplotlib would hide one that starts with "_"."""
    legend = owner.legend(handles, ["name"] * len(names), frameon=False, **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, usetex=False, parse_math=is_mathtext(name))


def _tidy(axis: Axes) -> None:
    axis.spines[["top", "right"]].set_visible(False)
    axis.grid(color="0.92", linewidth=0.6)
    axis.set_axisbelow(True)


def image_format(path: Path) -> str:
    return checks.choice("figure format", path.suffix[1:] or "png", FigureCanvasBase.get_supported_filetypes())


def saved(figure: Figure, path: Any) -> Figure:
    if path is not None:
        path = files.as_path("path", path)
        image = io.BytesIO()
        figure.savefig(image, format=image_format(path), dpi=150)
        files.write_atomically(path, image.getvalue())
    return figure


class _Coordinate(NamedTuple):
    values: np.ndarray
    label: str

    @property
    def varies(self) -> bool:
        return bool((self.values != self.values[0]).any())


def _null_is_the_axis(columns: dict) -> bool:
    return "beta0" in columns and np.ptp(columns["beta"]) == 0


def _rho_is_the_axis(columns: dict) -> bool:
    return "rho" in columns and all(len(np.unique(columns.get(name, 0))) == 1 for name in ("beta", "beta0"))


def _by_rho(settings: dict, columns: dict, scaled: bool) -> Iterator[tuple[dict, dict]]:
    """Unless it is the axis, each value of rho has panels of its own."""
    if "rho" not in columns or (_rho_is_the_axis(columns) and not scaled):
        yield settings, columns
        return
    for rho in dict.fromkeys(columns["rho"].tolist()):
        own = {name: values[columns["rho"] == rho] for name, values in columns.items() if name != "rho"}
        yield settings | {"omega": [[1.0, rho], [rho, 1.0]]}, own


def _coordinates(settings: dict, columns: dict, native: bool, scaled: bool) -> tuple[_Coordinate, _Coordinate]:
    """The strength, which picks the panel, and the position within it."""
    if not native:
        return _Coordinate(columns["r2"], "$r^2$"), _Coordinate(columns["theta"] / np.pi, r"$\theta/\pi$")
    if "beta" not in columns:
        trace = _Coordinate(columns["lam"], r"tr $\lambda$")
        names = [name for name in columns if name.startswith("beta")]
        moving = max(names, key=lambda name: np.ptp(columns[name]))
        if len(np.unique(columns[moving])) < len(columns[moving]):
            return trace, _Coordinate(np.arange(len(columns[moving])), "Alternative (row of beta)")
        return trace, _Coordinate(columns[moving], rf"$\beta_{{{moving[4:]}}}$")
    lam = _Coordinate(columns["lam"], r"$\lambda$")
    if scaled:
        distance = columns["beta"] - columns.get("beta0", settings["beta0"])
        stretch = np.where(np.isinf(distance), 1, np.sqrt(columns["lam"]))
        return lam, _Coordinate(distance * stretch, r"$(\beta-\beta_0)\sqrt{\lambda}$")
    if _rho_is_the_axis(columns):
        return lam, _Coordinate(columns["rho"], r"$\rho$")
    if _null_is_the_axis(columns):
        return lam, _Coordinate(columns["beta0"], r"$\beta_0$")
    return lam, _Coordinate(columns["beta"], r"$\beta$")


def _is_round(value: float) -> bool:
    return value > 0 and math.isclose(2 * value, round(2 * value), rel_tol=1e-9)


def _panel_title(settings: dict, columns: dict, label: str, value: float, several_models: bool) -> str:
    k = settings["k"]
    title = f"$k$ = {k},  {label} = {value:.4g}"
    if several_models and np.shape(omega := settings.get("omega", [])) == (2, 2):
        title += rf",  $\rho$ = {omega[0][1] / math.sqrt(omega[0][0] * omega[1][1]):.3g}"
    if label == "$r^2$" and k > 1 and _is_round(multiple := value / math.sqrt(k)):
        title += rf" = {multiple:g}$\sqrt{{k}}$"
    if _null_is_the_axis(columns):
        title += rf",  $\beta$ = {columns['beta'][0]:.3g}"
    elif "beta0" in columns:
        title += rf",  $\beta_0$ = {columns['beta0'][0]:.3g}"
    return title + (f",  $n$ = {settings['n']:,}" if "n" in settings else "")


def _what_is_held(settings: dict, columns: dict) -> str:
    """Said wherever a reader may take the curve for what a confidence set will do."""
    if _null_is_the_axis(columns):
        return "The true β is held fixed, and the null moves.\nOne less the power is the chance that the set holds β₀."
    if "n" in settings and "beta" in columns:
        return (
            f"The null β₀ = {float(settings['beta0']):.4g} and the reduced-form covariance are held fixed; the true β "
            'moves.\nThis does not show whether a set is bounded. For that, use vary="beta0".'
        )
    return ""


class _Line(NamedTuple):
    label: str
    x: np.ndarray  # Ascending.
    y: np.ndarray
    level: float  # Of the horizontal rule.


class _Panel(NamedTuple):
    title: str
    x_label: str
    identity: str  # What else keeps two panels apart.


def _panels_of_problem(parts: list[tuple[dict, dict]], labels: list[str]) -> dict[_Panel, list[_Line]]:
    """On a grid of thetas, the other entries pick the panel. Any other list has one panel."""
    names = shortfalls.coordinates(parts[0][1])
    symbols = [rf"$\theta_{{{name.removeprefix('theta')}}}$".replace("_{}", "") for name in names]
    tables = [np.column_stack([columns[name] for name in names]) for _, columns in parts]
    cells = np.array(list(dict.fromkeys(map(tuple, np.vstack(tables)))))
    counts = [len(np.unique(entries)) for entries in cells.T]
    along = int(np.argmax(counts))
    others = np.arange(len(names)) != along
    is_grid = 2 * len(np.unique(cells[:, others], axis=0)) <= max(len(cells), 2)
    held = np.flatnonzero(others & is_grid)
    is_path = counts[along] == len(cells)

    panels: dict[_Panel, list[_Line]] = {}
    for (settings, columns), label, thetas in zip(parts, labels, tables, strict=True):
        x, x_label = thetas[:, along], symbols[along]
        if not (is_grid or is_path):
            x, x_label = (thetas[:, None] == cells).all(axis=2).argmax(axis=1), r"Row of $\theta$"
        titles = np.array([",  ".join(f"{symbols[i]} = {theta[i]:.6g}" for i in held) for theta in thetas])
        for title in dict.fromkeys(titles.tolist()):
            rows = np.flatnonzero(titles == title)
            rows = rows[np.argsort(x[rows], kind="stable")]
            line = _Line(label, x[rows], columns["power"][rows], settings["alpha"])
            panels.setdefault(_Panel(title, x_label, ""), []).append(line)
    return panels


def _panels(parts: list[tuple[dict, dict]], labels: list[str], scaled: bool) -> dict[_Panel, list[_Line]]:
    if shortfalls.is_of_problem(parts[0][1]) and not scaled:
        return _panels_of_problem(parts, labels)
    split = [(each, label) for part, label in zip(parts, labels, strict=True) for each in _by_rho(*part, scaled)]
    parts, labels = [part for part, _ in split], [label for _, label in split]
    native = all("lam" in columns for _, columns in parts)
    if scaled and not all("beta" in columns for _, columns in parts):
        raise ValueError("scaled=True needs lam and a single beta; these curves do not all have them")
    located = [_coordinates(*part, native, scaled) for part in parts]
    several_models = len({str(settings.get("omega")) for settings, _ in parts}) > 1
    # With one position and many strengths, the strength makes the better axis.
    swap = all(strength.varies and not x.varies for strength, x in located)

    panels: dict[_Panel, list[_Line]] = {}
    for (settings, columns), label, place in zip(parts, labels, located, strict=True):
        strength, x = place[::-1] if swap else place
        for value in dict.fromkeys(strength.values.tolist()):
            title = _panel_title(settings, columns, strength.label, value, several_models)
            rows = np.flatnonzero(strength.values == value)
            rows = rows[np.argsort(x.values[rows], kind="stable")]
            line = _Line(label, x.values[rows], columns["power"][rows], settings["alpha"])
            panels.setdefault(_Panel(title, x.label, f"{value:.10g} {settings.get('sigma')}"), []).append(line)
    return panels


def _make_room_for_infinity(axis: Axes, x: np.ndarray) -> tuple[float, float]:
    """The places that stand for -inf and inf, each with a tick of its own beyond a break in the axis."""
    finite = x[np.isfinite(x)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    gap = _GAP_TO_INFINITY * (high - low or abs(high) or 1.0)
    candidates = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high) if high > low else np.unique(finite)
    ticks = {tick: f"{round(tick, 15) + 0.0:.10g}".replace("-", "−") for tick in candidates if low <= tick <= high}
    for sign, edge, name in ((-1, low, "−∞"), (1, high, "∞")):
        if sign * np.inf in x:
            ticks[edge + sign * gap] = name
            axis.axvline(edge + sign * gap / 2, color="0.7", linewidth=0.7, linestyle=":")
    axis.set_xticks(list(ticks), list(ticks.values()))
    axis.margins(x=0.04)
    return low - gap, high + gap


def _draw_panel(axis: Axes, lines: list[_Line], styles: list[str]) -> dict[str, Artist]:
    for level in {line.level for line in lines}:
        axis.axhline(level, color="0.7", linewidth=0.7)
    axis.margins(x=0.01)
    every_x = np.concatenate([line.x for line in lines])
    handles = {}
    ends = _make_room_for_infinity(axis, every_x) if np.isinf(every_x).any() else (-np.inf, np.inf)
    for label, x, y, _ in lines:
        finite = np.isfinite(x)
        style = _style(styles.index(label), int(finite.sum()))
        (handles[label],) = axis.plot(x[finite], y[finite], label=label, **style)
        if not finite.all():
            style.update(linestyle="", marker=style["marker"] or "_", markevery=None, markersize=6)
            axis.plot(np.clip(x[~finite], *ends), y[~finite], **style)
    _tidy(axis)
    return dict(handles)


def power_panels(
    parts: list[tuple[dict, dict]], labels: list[str], scaled: bool, styles: list[str], below: str | None = None
) -> Figure:
    """A curve's style is its place in `styles`. If `below` names a curve, the parts hold shortfalls from it."""
    panels = _panels(parts, labels, scaled)
    if len(panels) > MAX_PANELS:
        raise ValueError(f"these curves need {len(panels)} panels, and the limit is {MAX_PANELS}; plot from to_frame()")
    notes = {_what_is_held(*part) for part in parts}
    note = notes.pop() if len(notes) == 1 else ""
    width = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3 if len(panels) in (5, 6, 9) else 4
    height = math.ceil(len(panels) / width)
    names = list(dict.fromkeys(labels))
    size = (max(3.5 * width + 0.3, 5.2), 2.7 * height + 0.8 + 0.5 * (width == 1) + 0.35 * bool(note))
    figure, axes = subplots(height, width, figsize=size, sharey=True, squeeze=False)
    if note:
        figure.suptitle(note, fontsize=8, color="0.25")
    handles: dict[str, Artist] = {}
    for axis, (panel, lines) in zip(axes.flat, panels.items(), strict=False):
        handles |= _draw_panel(axis, lines if below is None else [line._replace(level=0) for line in lines], styles)
        axis.set_xlabel(panel.x_label)
        axis.set_title(panel.title, fontsize=10)
        if below is None:
            axis.set_ylim(0, 1.02)
            axis.yaxis.set_major_locator(MultipleLocator(0.2))
    for axis in axes[:, 0]:
        axis.set_ylabel("Power" if below is None else f"Shortfall from {below}", **PLAIN)
    for axis in axes.flat[len(panels) :]:
        axis.remove()
    columns_in_legend = min(len(names), max(int(size[0] / (0.8 + 0.085 * max(map(len, names)))), 1))
    shown = [handles[name] for name in names]
    _legend(figure, shown, names, loc="outside lower center", ncols=columns_in_legend, handlelength=3.2)
    return figure


def size_against_strength(
    r: np.ndarray, size: np.ndarray, alpha: float, atoms: np.ndarray, masses: np.ndarray
) -> Figure:
    figure, (top, bottom) = subplots(2, figsize=(5.6, 4.2), sharex=True, height_ratios=(3, 1))
    top.axhline(alpha, color="0.5", linewidth=0.9, linestyle="--", label=rf"$\alpha$ = {alpha:g}")
    top.plot(r, size, color="black", linewidth=1.3, label="size of the valid test")
    areas = 4 + 50 * np.sqrt(masses)
    heights = np.interp(atoms, r, size)
    top.scatter(atoms, heights, areas, facecolor="none", edgecolor=_COLOURS[2], label="atoms", zorder=3)
    top.set(ylabel="Null rejection rate")
    top.legend(frameon=False)
    bottom.vlines(atoms, 0, masses, color=_COLOURS[2])
    bottom.set(xlabel="Null strength $r$", ylabel="Mass", ylim=(0, None))
    for axis in (top, bottom):
        _tidy(axis)
    return figure


def _compress_beyond(axis: Axes, main: tuple[float, float], beta0: np.ndarray) -> None:
    """A scale that is about linear across `main`, and logarithmic far from it."""
    centre, half = (main[0] + main[1]) / 2, (main[1] - main[0]) / 2

    def forward(x: Any) -> Any:
        return np.arcsinh((x - centre) / half)

    def backward(u: Any) -> Any:
        return centre + half * np.sinh(np.clip(u, -500, 500))

    axis.set_xscale("function", functions=(forward, backward))
    places = np.linspace(forward(beta0[0]), forward(beta0[-1]), 15)[1::2]
    digits = np.ceil(-np.log10(half * np.cosh(places) * (places[1] - places[0]) / 3)).astype(int)
    ticks = [round(float(x), int(count)) + 0.0 for x, count in zip(backward(places), digits, strict=True)]
    axis.set_xticks(ticks, [f"{x:.12g}".replace("-", "−") for x in ticks])
    axis.set_xlim(beta0[0], beta0[-1])


def p_value_curves(
    beta0: np.ndarray, curves: dict[str, np.ndarray], level: float, name: str, main: tuple[float, float] | None = None
) -> Figure:
    figure, axis = subplots(figsize=(5.8, 3.6))
    for index, (label, p) in enumerate(curves.items()):
        axis.plot(beta0, p, label=label, **_style(index, len(beta0)))
    axis.axhline(1 - level, color="0.5", linewidth=0.8, label=f"{100 * level:g}% set: above this")
    axis.set_xlabel(f"β₀ (coefficient on {name})" + ", on a compressed scale" * bool(main), **PLAIN)
    axis.set(ylabel="p-value", ylim=(0, 1.02))
    axis.margins(x=0)
    if main:
        _compress_beyond(axis, main, beta0)
    names = [str(line.get_label()) for line in axis.lines]
    # Above the axes, where it cannot hide a narrow piece.
    _legend(axis, list(axis.lines), names, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, columnspacing=1.2)
    _tidy(axis)
    return figure


def joint_regions(
    axes: list[np.ndarray],
    margins: dict[str, np.ndarray],
    level: float,
    names: tuple[str, ...],
    estimate: np.ndarray,
) -> Figure:
    """Each test's region is where its margin, indexed [second, first], is positive."""
    figure, axis = subplots(figsize=(5.4, 4.6))
    for index, (label, margin) in enumerate(margins.items()):
        style = _style(index, 2)
        if margin.max() > 0:
            axis.contourf(*axes, margin, [0, np.inf], colors=[style["color"]], alpha=0.1)
        if margin.max() > 0 > margin.min():
            axis.contour(*axes, margin, [0], colors=[style["color"]], linestyles=[style["linestyle"]], linewidths=1.3)
        note = " (none in view)" if margin.max() <= 0 else " (all in view)" if margin.min() >= 0 else ""
        axis.plot([], [], color=style["color"], linestyle=style["linestyle"], label=label + note)
    axis.plot(*estimate, "k+", label="LIML")
    axis.set_xlabel(f"Coefficient on {names[0]}", **PLAIN)
    axis.set_ylabel(f"Coefficient on {names[1]}", **PLAIN)
    axis.set_title(f"Joint {100 * level:g}% confidence regions", fontsize=10)
    labels = [str(line.get_label()) for line in axis.lines]
    _legend(figure, list(axis.lines), labels, loc="outside lower center", ncols=4)
    _tidy(axis)
    return figure
