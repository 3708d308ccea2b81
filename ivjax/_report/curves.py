"""Power curves: the table, the figure and the saved file."""

import collections
import copy
import html
import json
import math
import os
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .._numerics import checks
from .._runtime.warning import warn
from . import files, shortfalls
from .shortfalls import Part

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = "ivjax-curves"
VERSION = 2  # It adds curves from a `Problem`. Any others are saved in version 1, which every release can read.
_LEADING = ("curve", "k")
_TRAILING = ("alpha", "method", "power", "error")


def plain(values: Any) -> Any:
    """A number or a list of them as JSON can hold it: infinity is "inf" or "-inf"."""
    if isinstance(values, list):
        return [plain(value) for value in values]
    return str(values) if math.isinf(values) else values


_BOUNDS = (
    "Against the weight of {curve}, the best test has an average power from {lower:.4f} to {upper:.4f}, and the "
    "similar test {similar:.4f}."
)


class Curves:
    """Power at each cell of a design, with its numerical error, from `power`, `envelope`, `Fit.power` or `load`.

    `a + b` holds the curves of both, for one table or figure. `print(a)` shows a table with one column for each curve,
    and `len(a)` is the number of rows of `Curves.to_frame`.

    Example:
        >>> import ivjax as iv
        >>> design = iv.Design.polar(k=5, r2=16, theta=[0, 0.5])
        >>> curves = iv.envelope(design) + iv.power(["CLR", "AR"], design)
        >>> len(curves), [each["curve"] for each in curves.settings]
        (6, ['similar', 'CLR', 'AR'])
    """

    def __init__(self, parts: list[Part], writes: bool = True) -> None:
        self._parts = parts
        self._writes = writes  # False where another process holds the same result and saves it.

    @property
    def settings(self) -> list[dict[str, Any]]:
        """How each curve was computed, as a list with one dict for each.

        The keys are "curve" (its name), "envelope" (whether it is one), "design", "k", "beta0", "alpha", "method",
        "draws", "seed" and "dtype". Where they apply, it also has the design's "omega", "sigma", "mu" and "n", the
        "coefficient" tested, the "tolerance", and the "residual" left in the equations that set a test's critical
        values. A curve from whole data sets has their description as "sample", how many had a "singular" covariance,
        how many left the test "undecided", and any "notes".

        A nonsimilar `WAP` test of a weight on first stages has "bounds", with one dict for each "beta0". The most
        weighted power of any test of size alpha lies between its "lower" and "upper", and this test has at least
        "lower". Both are widened by their "error". The similar test has the weighted power "similar".
        """
        return copy.deepcopy([settings for settings, _ in self._parts])

    @property
    def _thetas(self) -> list[str]:
        """The coordinates, if the curves come from a `Problem`."""
        columns = self._parts[0][1]
        return shortfalls.coordinates(columns) if shortfalls.is_of_problem(columns) else []

    def __add__(self, other: "Curves") -> "Curves":
        if not isinstance(other, Curves):
            return NotImplemented
        if self._thetas != other._thetas:
            raise ValueError("these curves come from different models, whose cells have different coordinates")
        return Curves(self._parts + other._parts, self._writes or other._writes)

    def __len__(self) -> int:
        return sum(len(columns["power"]) for _, columns in self._parts)

    def to_frame(self) -> "pd.DataFrame":
        """The curves as a table, with one row for each curve and cell.

        Returns:
            A pandas frame with these columns.

            - "curve", "k": the name of the test or envelope, and the number of instruments.
            - "r2", "theta": the cell's strength r² and its angle θ from the null, as in `Design.polar`.
            - "lam", "beta": its λ and β, where the design has them; with several regressors, "beta1", "beta2" and so
              on.
            - "beta0": the null value, if that is a grid or infinite.
            - "rho": the errors' correlation, if that is a grid.
            - For a `Problem`, its "theta", or "theta1", "theta2" and so on, in place of "k" and all those coordinates.
            - "sample": if any curve comes from whole data sets, their description, and "limit" for the other curves.
            - "alpha", "method": the level, and how power was computed.
            - "power": the probability of rejection.
            - "error": its standard error for qmc and simulation, or an estimate of its absolute error for quadrature.

        Example:
            >>> import ivjax as iv
            >>> frame = iv.power("AR", iv.Design.polar(k=5, r2=16, theta=[0, 0.5])).to_frame()
            >>> frame.drop(columns="error").round(3)
              curve  k    r2  theta  alpha      method  power
            0    AR  5  16.0    0.0   0.05  quadrature  0.050
            1    AR  5  16.0    0.5   0.05  quadrature  0.269
        """
        import pandas as pd

        shows_null = any("beta0" in columns for _, columns in self._parts)
        has_samples = any("sample" in settings for settings, _ in self._parts)
        frames = []
        for settings, columns in self._parts:
            names = ["curve", "k", "alpha", "method"]
            names += ["beta0"] * (shows_null and "beta" in columns and "beta0" not in columns)
            sample = {"sample": settings.get("sample", "limit")} if has_samples else {}
            frames.append(pd.DataFrame(columns | {name: settings[name] for name in names} | sample))
        frame = pd.concat(frames, ignore_index=True)
        frame = frame[[*_LEADING, *(name for name in frame if name not in _LEADING + _TRAILING), *_TRAILING]]
        return frame.drop(columns="k") if self._thetas else frame

    def _labels(self) -> list[str]:
        """Each curve's name, with its method, level, coefficient or sample where the name alone would be ambiguous."""
        labels = []
        for settings, _ in self._parts:
            namesakes = [other for other, _ in self._parts if other["curve"] == settings["curve"]]
            words = {"method": settings["method"], "alpha": f"alpha={settings['alpha']:g}", "coefficient": "joint"}
            if "coefficient" in settings:
                words["coefficient"] = f"coefficient={settings['coefficient']}"
            if any("sample" in each for each in namesakes):
                words["sample"] = settings.get("sample", "limit")
                namesakes = [each | {"method": None} for each in namesakes]
            details = ", ".join(word for key, word in words.items() if len({each.get(key) for each in namesakes}) > 1)
            labels.append(settings["curve"] + f" ({details})" * bool(details))
        return labels

    def _wide(self) -> "pd.DataFrame":
        frame = self.to_frame()
        frame["curve"] = np.repeat(self._labels(), [len(columns["power"]) for _, columns in self._parts])
        native = [name for name in frame if name.startswith(("lam", "beta", "rho"))]
        index = ["k", *(native if native and not frame[native].isna().any(axis=None) else ["r2", "theta"])]
        index = self._thetas or index
        frame["repeat"] = frame.groupby(["curve", *index]).cumcount()
        wide = frame.pivot(index=[*index, "repeat"], columns="curve", values="power")
        return wide[list(dict.fromkeys(frame["curve"]))].droplevel("repeat").rename_axis(columns=None).reset_index()

    def _caption(self) -> str:
        methods = " and ".join(sorted({settings["method"] for settings, _ in self._parts}))
        levels = ", ".join(f"{alpha:g}" for alpha in sorted({settings["alpha"] for settings, _ in self._parts}))
        largest = max(columns["error"].max() for _, columns in self._parts)
        return f"Power at alpha = {levels} by {methods}; largest error {largest:.1e}"

    def _notes(self) -> list[str]:
        notes = [note for settings, _ in self._parts for note in settings.get("notes", ())]
        for settings, _ in self._parts:
            if len(bounds := settings.get("bounds", ())) == 1:
                notes.append(_BOUNDS.format(curve=settings["curve"], **bounds[0]))
        return list(dict.fromkeys(notes))

    def _text(self, max_rows: int | None) -> str:
        table = self._wide().to_string(index=False, max_rows=max_rows, float_format="{:.6f}".format, na_rep="")
        return "\n".join([self._caption(), table, *self._notes()])

    def __repr__(self) -> str:
        return self._text(max_rows=20)

    def __str__(self) -> str:
        return self._text(max_rows=None)

    def _repr_html_(self) -> str:
        table = self._wide().to_html(index=False, max_rows=20, float_format="{:.6f}".format, na_rep="")
        return f"<p>{self._caption()}</p>{table}" + "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())

    def _gaps(self, against: str | None) -> tuple[str, dict[int, Part]]:
        reference = shortfalls.reference_name(self._parts, self._labels(), against)
        return reference, shortfalls.gaps(self._parts, self._labels(), reference)

    def shortfall(self, against: str | None = None) -> "pd.DataFrame":
        """How far each curve lies below the envelope, or below another curve.

        Args:
            against: The name of the curve to compare with. The default is the envelope among these curves or, if that
                has two bounds, the upper one.

        Returns:
            A pandas frame indexed by curve, with these columns. A negative shortfall is a lead.

            - "worst", "mean": the largest and the mean shortfall in power over the cells.
            - "where": the cell at which the worst one lies, as text.
            - "error": the largest numerical error of any cell's shortfall.

        Raises:
            ValueError: If `against` names no curve, or is left out and there is not exactly one envelope. Also if there
                is no other curve, or one has another design or level.
            TypeError: If `against` is not text.

        Example:
            >>> import ivjax as iv
            >>> design = iv.Design.polar(k=5, r2=16, theta=[0.5, 1])
            >>> curves = iv.envelope(design) + iv.power(["AR", "LM"], design)
            >>> curves.shortfall()[["worst", "where"]].round(2)
                   worst             where
            curve
            AR      0.12  r2=16, theta=0.5
            LM      0.14    r2=16, theta=1
        """
        import pandas as pd

        labels = self._labels()
        by_curve = collections.defaultdict(list)
        for place, gaps in self._gaps(against)[1].items():
            by_curve[labels[place]].append(gaps)
        rows = [shortfalls.summary(gaps) for gaps in by_curve.values()]
        return pd.DataFrame(rows, pd.Index(list(by_curve), name="curve"))

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        scaled: bool = False,
        shortfall: bool | str = False,
        heat: bool | None = None,
    ) -> "Figure":
        """Draw the curves, with one panel for each strength of the instruments.

        Power is drawn against θ, or against β or β0 where the design has those. For a `Problem` it is drawn against the
        entry of θ that takes most values, with a panel for each value of the others. A test's name may be Matplotlib's
        mathtext, and is drawn as plain text if it is not valid as such.

        Args:
            path: A file in which to save the figure. Its extension gives the format.
            scaled: Whether to draw against (β − β0) √λ, as the papers do.
            shortfall: If true, draw each curve's distance below the envelope in place of its power. If it is a curve's
                name, draw the distance below that curve.
            heat: Whether to draw each curve as a heat map over the two coordinates that vary. By default that is done
                if those are λ and ρ.

        Returns:
            The Matplotlib figure.

        Raises:
            ValueError: If `scaled` is asked of a design without λ and β, `heat` of one in which other than two
                coordinates vary, more than 48 panels are needed, the file's
                format is unknown or its folder cannot be written to; or as in `Curves.shortfall`.
            TypeError: If `path` is not a path.

        Example:
            >>> import ivjax as iv
            >>> design = iv.Design.polar(k=5, r2=16, theta=[0, 0.5, 1, 1.5])
            >>> figure = (iv.envelope(design) + iv.power("AR", design)).plot("power.png")
        """
        from . import figures, heat_maps

        labels = [
            re.sub(r"^\S+", r"\g<0> envelope", label) if settings.get("envelope") else label
            for label, (settings, _) in zip(self._labels(), self._parts, strict=True)
        ]
        styles = list(dict.fromkeys(labels))  # A curve looks the same in both kinds of figure.
        parts = self._parts
        below = None
        if shortfall:
            reference, gaps = self._gaps(shortfall if isinstance(shortfall, str) else None)
            is_envelope = any(each["curve"] == reference and each.get("envelope") for each, _ in self._parts)
            below = "the envelope" if is_envelope and shortfall is True else reference
            parts, labels = list(gaps.values()), [labels[place] for place in gaps]
        if heat_maps.suit(parts) and not scaled if heat is None else checks.truth("heat", heat):
            if scaled:
                warn("scaled is ignored, since heat maps keep the design's axes")
            figure = heat_maps.figure(parts, labels, below)
        else:
            figure = figures.power_panels(parts, labels, scaled, styles, below)
        return figures.saved(figure, path if self._writes else None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the curves and their settings as JSON, with a format version, for `load`.

        Infinity is written as "inf" or "-inf". For a CSV file, use `curves.to_frame().to_csv(path)`.

        Args:
            path: The file, which gets JSON whatever its name. One that exists is replaced in a single step, so a crash
                never leaves half of it.

        Raises:
            ValueError: If `path` is a folder, or its folder cannot be written to.
            TypeError: If it is not a path.
            PermissionError: If the file is locked. The message says where the new content was left.

        Example:
            >>> import ivjax as iv
            >>> curves = iv.power("AR", iv.Design.polar(k=5, r2=16, theta=[0, 0.5]))
            >>> curves.save("curves.json")
            >>> iv.load("curves.json").to_frame().equals(curves.to_frame())
            True
        """
        curves = [
            {"settings": settings, "columns": {name: plain(values.tolist()) for name, values in columns.items()}}
            for settings, columns in self._parts
        ]
        content = {"format": FORMAT, "format_version": VERSION if self._thetas else 1, "curves": curves}
        if self._writes:
            files.write_atomically(files.as_path("path", path), json.dumps(content, allow_nan=False).encode())


def _part(entry: dict[str, Any]) -> Part:
    columns = {name: np.array(values, float) for name, values in entry["columns"].items()}
    missing = {"curve", "k", "alpha", "method", "beta0"} - entry["settings"].keys()
    missing |= {"power", "error", *([] if "problem" in entry["settings"] else ["r2", "theta"])} - columns.keys()
    if (
        missing
        or not shortfalls.coordinates(columns)
        or {values.shape for values in columns.values()} != {(columns["power"].size,)}
    ):
        raise ValueError
    return entry["settings"], columns


def _curves(content: dict[str, Any]) -> Curves:
    first, *others = map(_part, content["curves"])
    return Curves([first, *others])


def load(path: str | os.PathLike[str]) -> Curves:
    """Read curves that `Curves.save` or the `ivjax` command wrote, in this release or an earlier one.

    Args:
        path: The JSON file.

    Returns:
        The `Curves`, exactly as they were saved.

    Raises:
        ValueError: If the file cannot be read, is damaged, holds something else, or needs a newer ivjax.
        TypeError: If `path` is not a path.

    Example:
        >>> import ivjax as iv
        >>> iv.power("AR", iv.Design.polar(k=5, r2=16, theta=[0, 0.5])).save("curves.json")
        >>> iv.load("curves.json").to_frame()["power"].round(3).tolist()
        [0.05, 0.269]
    """
    writer = "Curves.save; a weight's file opens with Weight.load"
    return files.read_saved(files.as_path("path", path), FORMAT, VERSION, _curves, writer)
