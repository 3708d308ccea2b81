"""What the HAR tests of Andrews, Moreira and Stock (2004, section 9) lose where Sigma is no Kronecker product."""

import numpy as np
from common import Output, parser, power_of

import ivjax as iv

TESTS = ["HAR-CLR", "HAR-LM", "CQLR", "LM", "MM2-SU", "AR"]
DISTANCES = np.array([-6, -4, -3, -2, -1, 1, 2, 3, 4, 6])  # Beta times the root of lambda.


def main() -> None:
    output, rows, error = Output(parser(__doc__).parse_args().out), [], 0.0
    for k in (2, 5, 10):
        for strength in (2, 8):
            design = iv.Design.moreira(k, strength * k, DISTANCES / np.sqrt(strength * k), kronecker=False)
            curves = iv.power(TESTS, design, tolerance=0.002)
            shortfalls = power_of(iv.envelope(design, "SU")) - power_of(curves).reshape(len(TESTS), -1)
            error = max(error, curves.to_frame().error.max())
            cells = (f"{each.max():.2f} / {each.mean():.3f}" for each in shortfalls)
            rows.append({"k": k, "λ/k": strength} | dict(zip(TESTS, cells, strict=True)))
    output.table("har", rows, f"The largest standard error is {error:.3f}.")


if __name__ == "__main__":
    main()
