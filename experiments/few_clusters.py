"""Which valid test has most power with few clusters, beside the envelope of the limit."""

import numpy as np
from common import Output, parser, total

import ivjax as iv

WILD = ["AR-wild", "CLR-wild"]
CASES = [(20, 2), (20, 5), (50, 10)]  # Clusters of 10 rows, and instruments.
STRENGTHS, RHO, DRAWS = (2, 8), 0.5, 5000  # The strengths are lambda / k.


def curves(clusters: int, k: int, strength: float) -> iv.Curves:
    lam = strength * k
    design = iv.Design.native(k, lam, np.linspace(-8, 8, 25) / np.sqrt(lam), rho=RHO)
    sample = iv.Sample(clusters=[10] * clusters)
    return iv.envelope(sample.limit(design)) + iv.power([*WILD, "CQLR"], design, sample=sample, draws=DRAWS)


def main() -> None:
    output = Output(parser(__doc__).parse_args().out)
    found = {(*case, strength): curves(*case, strength) for strength in STRENGTHS for case in CASES}
    output.figure("few_clusters", total(list(found.values())).plot(scaled=True))
    rows = []
    for (clusters, k, strength), each in sorted(found.items()):
        power = each.to_frame().pivot(index="beta", columns="curve", values="power")
        lead = (power["CLR-wild"] - power["AR-wild"]).drop(0)
        rows.append(
            {"Clusters": clusters, "k": k, "λ": strength * k}
            | {f"Size of {test}": f"{power[test][0]:.3f}" for test in ["CQLR", *WILD]}
            | {f"Worst shortfall of {test}": f"{(power.similar - power[test]).max():.2f}" for test in WILD}
            | {"CLR-wild's lead": f"{lead.min():.2f} to {lead.max():.2f}"}
        )
    output.table("few_clusters", rows, f"{DRAWS:,} data sets for each row, so that no standard error is above 0.007.")


if __name__ == "__main__":
    main()
