"""What a test gains under HAC errors if it need not be similar."""

import numpy as np
from common import Output, parser

import ivjax as iv


def weights(design: iv.Design) -> dict[str, iv.Weight]:
    mu = design.mu[0]
    step = 1 / np.linalg.norm(mu)
    return {
        "MM2": iv.Weight.mm2(),
        "MM1": iv.Weight.mm1(),
        "β√λ = ±1, ±2, ±4 and ±6": iv.Weight.hac(step * np.array([-6, -4, -2, -1, 1, 2, 4, 6]), mu),
        "β√λ = ±2": iv.Weight.hac([-2 * step, 2 * step], mu),
        "β√λ = ±1/2, with a weak first stage": iv.Weight.hac([-1, 1], step / 2 * mu),
    }


def main() -> None:
    output, rows = Output(parser(__doc__).parse_args().out), []
    for k in (2, 3):
        design = iv.Design.moreira(k, 2 * k, 0, kronecker=False)
        for name, weight in weights(design).items():
            (bounds,) = iv.power(iv.WAP(weight, "nonsimilar"), design).settings[0]["bounds"]
            rows.append(
                {"k": k, "Weight": name}
                | {side.capitalize(): f"{bounds[side]:.4f}" for side in ("similar", "lower", "upper")}
                | {"Gain, at most": f"{bounds['upper'] - bounds['similar']:.4f}"}
            )
            print(rows[-1], flush=True)
    output.table("nonsimilar_hac", rows)


if __name__ == "__main__":
    main()
