"""Learned SU tests under HAC errors: their bounds, and their regret between the first stages that they were given."""

import time

import hac_designs
from common import Output, parser, power_of

import ivjax as iv


def main() -> None:
    output, rows = Output(parser(__doc__).parse_args().out), []
    for k in (2, 3):
        model = hac_designs.moreira(k, 2 * k)
        given, between = (model.over_directions(hac_designs.spread_directions(k, 36, other)) for other in (False, True))
        start = time.process_time()
        learned = iv.learn_weight(given)
        seconds = time.process_time() - start

        def regret(test: iv.Test | str, design: iv.Design) -> float:
            return (power_of(iv.envelope(design, "SU")) - power_of(iv.power(test, design, tolerance=0.002))).max()

        values = {
            "Lower bound": learned.lower_bound,
            "Learned": learned.regret,
            "Learned, between its directions": regret(learned.test, between),
            "MM2-SU": regret("MM2-SU", given),
            "AR": regret("AR", given),
        }
        rows.append({"k": k, "Cells": len(given)} | {name: f"{value:.3f}" for name, value in values.items()})
        rows[-1]["Processor time to learn"] = f"{seconds:.0f} s"
    output.table("learned_hac", rows)


if __name__ == "__main__":
    main()
