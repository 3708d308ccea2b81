"""The manual's table of tests, from what each test says that it needs. Run this file to rewrite it."""

import itertools
import re
from pathlib import Path

import numpy as np

from ivjax._inference.on_data import catalogue
from ivjax._inference.on_data.registry import FORMS
from ivjax._model.setting import Setting
from ivjax._procedures.families import subvector
from ivjax._procedures.needs import Errors
from ivjax._procedures.registry import NAMED, REJECTS_FOR

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "tests.md"
HEADER = ["Name", "Rejects for", "Power by", "p = 1", "p > 1", "`coefficient=`", "Also needs"]
WORDS = {
    Errors.HOMOSKEDASTIC: "Homoskedastic",
    Errors.HETEROSKEDASTIC: "HC",
    Errors.CLUSTERED: "one-way clusters",
    Errors.SERIAL: "HAC",
    Errors.TWO_WAY: "two-way clusters",
}


def covariances(errors):
    return "Any" if errors is Errors.ANY else ", ".join(WORDS[kind] for kind in errors)


def engine(name):
    if (test := NAMED.get(name)) is None:
        return "qmc" if name in subvector.NAMED else "On data only"
    setting = Setting(min(2, test._needs.most_k or 2), omega=np.eye(2))
    return "qmc" if test._invariant_rule(setting) is None else "Quadrature"


def cells(name):
    forms = [each.needs for each in catalogue.entries() if each.name == name]
    joint = [needs for needs in forms if not needs.coefficient]
    one = several = coefficient = Errors.NONE
    for needs in forms:
        if needs.coefficient:
            coefficient |= needs.several_regressors
        else:
            one, several = one | needs.errors, several | needs.several_regressors
    first = (joint or forms)[0]
    return [
        REJECTS_FOR.get(name) or next(form.rejects_for for form in FORMS if form.name == name),
        engine(name),
        "HAR" if first.invariant else covariances(one if joint else first.errors),
        covariances(several),
        covariances(coefficient),
        ", ".join(filter(None, [first.instruments.replace(">=", "≥").replace("<=", "≤"), "The rows" * first.rows])),
    ]


def table():
    names = dict.fromkeys([*NAMED, *(form.name for form in FORMS)])
    rows = [[", ".join(f"`{name}`" for name in group), *shared] for shared, group in itertools.groupby(names, cells)]
    lines = ["|" + "".join(f" {cell} |" if cell else " |" for cell in row) for row in [HEADER, *rows]]
    return "\n".join([lines[0], "|---" * len(HEADER) + "|", *lines[1:]]) + "\n"


def current_page():
    return re.sub(r"(?m)^\| Name \|.*\n(\|.*\n)+", lambda _: table(), PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
