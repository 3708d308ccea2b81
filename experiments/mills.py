"""Table 3.3 and the power comparisons of Mills."""

import itertools

import numpy as np
import pandas as pd
from common import REFERENCE, Output, local_designs, parser, total

import ivjax as iv

T_TESTS, WALD_TESTS = ([f"{kind}-{name}" for name in ("2SLS", "Fuller", "LIML")] for kind in ("t", "Wald"))


def table(output: Output) -> None:
    published, logs = (
        pd.read_csv(REFERENCE / "mills.csv").set_index(["rho", "k", "log_qt_over_k"]),
        np.arange(-6, 7),
    )
    rows, worst = [], 0.0
    for rho, k in itertools.product((0.2, 0.5, 0.95), (1, 2, 5, 10, 20)):
        for log, *ends in zip(logs, *iv.critical_value("t-2SLS", k, k * np.exp(logs), rho=rho), strict=True):
            rows.append((rho, k, log, *np.round(ends, 2)))
            if (rho, k, log) in published.index:
                worst = max(worst, np.abs(published.loc[rho, k, log] - ends).max())
    note = f"The largest difference from the {len(published)} well-determined rows of Mills's table is {worst:.3f}."
    output.csv("mills", pd.DataFrame(rows, columns=["rho", "k", "log_qt_over_k", "lower", "upper"]))
    output.table("mills", [], note)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--all", action="store_true", help="all 36 designs, not only the two in his main text")
    args = options.parse_args()
    output = Output(args.out)
    table(output)
    for rho, k in itertools.product((0.2, 0.5, 0.95), (2, 5, 20)) if args.all else ((0.5, 5), (0.95, 20)):
        strengths = k * np.array([0.5, 1, 4, 16])
        designs = local_designs(k, tuple(strengths), rho, points=25)
        t_tests = total([iv.power(T_TESTS, design) for design in designs])
        for name, others in (("wald", WALD_TESTS), ("clr", ["CLR", "LM", "AR"])):
            curves = t_tests + total([iv.power(others, design) for design in designs])
            output.figure(f"mills_{name}_k{k}_rho{100 * rho:.0f}", curves.plot(scaled=True))


if __name__ == "__main__":
    main()
