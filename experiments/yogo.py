"""Figures 3 and 4 of Moreira and Moreira (2015): power in designs calibrated to the data of Yogo (2004)."""

from pathlib import Path

import numpy as np
from common import Output, parser, total

import ivjax as iv

COUNTRIES = {
    "AUL": "Australia",
    "CAN": "Canada",
    "FR": "France",
    "GER": "Germany",
    "ITA": "Italy",
    "JAP": "Japan",
    "NTH": "Netherlands",
    "SWD": "Sweden",
    "SWT": "Switzerland",
    "UK": "United Kingdom",
    "USA": "United States",
}
FIGURES = {3: ["AR", "LM", "MM1", "MM2"], 4: ["MM1-SU", "MM2-SU", "CQLR"]}


def calibrated(path: Path) -> iv.Design:
    """Alternatives out to where the mean of S has length 5."""
    fit = iv.fit("dc ~ [rr ~ z1 + z2 + z3 + z4]", path, cov="HAC", lags=3)
    unit = iv.envelope(fit.design(1.0), "SU").to_frame().iloc[0]
    return fit.design(np.array([-5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5]) / (np.sqrt(unit.r2) * abs(np.sin(unit.theta))))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("folder", type=Path, help="holds Yogo's quarterly files, USAQ.txt and the rest")
    options.add_argument("--draws", type=int, default=96, help="draws of T for each cell of an MM test")
    args = options.parse_args()
    paths = {name: path for code, name in COUNTRIES.items() if (path := args.folder / f"{code}Q.txt").exists()}
    if not paths:
        options.error(f"{str(args.folder)!r} holds none of Yogo's files, such as USAQ.txt")
    if missing := [name for name in COUNTRIES.values() if name not in paths]:
        print("no file for", ", ".join(missing))
    output, designs = Output(args.out), [calibrated(path) for path in paths.values()]
    for number, tests in FIGURES.items():
        curves = []
        for design in designs:
            curves.append(iv.envelope(design, "SU"))
            curves += [iv.power(test, design, draws=args.draws if test.startswith("MM") else 30_000) for test in tests]
        figure = total(curves).plot()
        for axis, name in zip(figure.axes, paths, strict=True):
            axis.set_title(name, fontsize=10)
            axis.locator_params("x", nbins=4)
        figure.suptitle(f"Standard errors up to {total(curves).to_frame().error.max():.3f}", fontsize=10)
        output.figure(f"yogo_{number}", figure)


if __name__ == "__main__":
    main()
