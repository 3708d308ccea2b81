"""How far each curve lies below another, cell by cell."""

import collections
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._numerics import checks

Part = tuple[dict[str, Any], dict[str, np.ndarray]]  # One curve's settings, and its columns.
_MODEL = ("design", "k", "alpha", "omega", "sigma", "mu", "n", "coefficient", "problem")


def is_of_problem(columns: dict[str, np.ndarray]) -> bool:
    """Whether the curve is from a `Problem`, whose cells have only its own theta."""
    return "r2" not in columns


def coordinates(columns: dict[str, np.ndarray]) -> list[str]:
    """The columns by which a user knows a cell."""
    if is_of_problem(columns):
        return [name for name in columns if name.startswith("theta")]
    return [name for name in columns if name.startswith(("lam", "beta", "rho"))] or ["r2", "theta"]


def _cell_keys(part: Part) -> Iterator[tuple]:
    """Equal only for the same cell of the same model. Two first stages can share a lam, so repeats are numbered."""
    settings, columns = part
    model = str([settings.get(name) for name in _MODEL] + [None if "beta0" in columns else settings["beta0"]])
    seen: collections.Counter = collections.Counter()
    for cell in zip(*(columns[name].tolist() for name in coordinates(columns)), strict=True):
        seen[cell] += 1
        yield model, cell, seen[cell]


def reference_name(parts: list[Part], labels: list[str], against: str | None) -> str:
    names = [settings["curve"] for settings, _ in parts]
    if against is not None:
        return against if against in names + labels else checks.choice("against", against, names + labels)
    envelopes = {settings["curve"] for settings, _ in parts if settings.get("envelope")}
    # Of an envelope's two bounds, the upper one does not understate a shortfall.
    envelopes -= {name.removesuffix("upper") + "lower" for name in envelopes if name.endswith("upper")}
    if len(envelopes) != 1:
        raise ValueError(
            f"these curves hold {len(envelopes) or 'no'} envelopes, and a shortfall needs one; add one, or name the "
            f"curve to compare with: one of {', '.join(dict.fromkeys(labels))}"
        )
    return envelopes.pop()


def gaps(parts: list[Part], labels: list[str], reference: str) -> dict[int, Part]:
    """Every other curve by its place, with the reference's power less its own, and the error of that."""
    known: dict[tuple, tuple[float, float]] = {}
    others = []
    for place, (part, label) in enumerate(zip(parts, labels, strict=True)):
        if reference in (part[0]["curve"], label):
            known = (
                dict(zip(_cell_keys(part), zip(part[1]["power"], part[1]["error"], strict=True), strict=True)) | known
            )
        else:
            others.append(place)
    if not others:
        raise ValueError(f"these curves hold only {reference}; add a test's power to compare with it")
    found = {}
    for place in others:
        settings, columns = parts[place]
        keys = list(_cell_keys(parts[place]))
        if missing := sum(key not in known for key in keys):
            raise ValueError(
                f"{labels[place]} has {missing} cells that {reference} lacks; compute both in the same design and "
                "with the same alpha"
            )
        power, error = np.transpose([known[key] for key in keys])
        # Curves from one seed share their draws, so their errors are added as if they were fully dependent.
        found[place] = settings, columns | {"power": power - columns["power"], "error": error + columns["error"]}
    return found


def summary(found: list[Part]) -> dict[str, Any]:
    """Of one curve's gaps, which may come from several designs."""
    settings, columns = max(found, key=lambda part: part[1]["power"].max())
    cell = columns["power"].argmax()
    where = [f"{name}={columns[name][cell]:.4g}" for name in coordinates(columns)]
    if len({each["k"] for each, _ in found}) > 1:
        where.insert(0, f"k={settings['k']}")
    return {
        "worst": columns["power"][cell],
        "mean": np.concatenate([each["power"] for _, each in found]).mean(),
        "where": ", ".join(where),
        "error": max(each["error"].max() for _, each in found),
    }
