"""CLR against the point-optimal envelopes with two endogenous regressors."""

import numpy as np
from common import Output, parser, power_of, total

import ivjax as iv


def main() -> None:
    output, omega = Output(parser(__doc__).parse_args().out), 0.5 * np.eye(3) + 0.5
    curves, rows = [], []
    for strengths in ((10, 10), (20, 2), (80, 80)):
        beta = np.outer(np.linspace(-5, 5, 15), [1, 1]) / np.sqrt(sum(strengths))
        design = iv.Design.multivariate(5, np.diag(strengths), beta, omega)
        envelope, clr = iv.envelope(design, draws=256), iv.power("CLR", design, draws=50_000)
        curves += [envelope, clr, iv.envelope(design, "one-sided", draws=256), iv.power(["LM", "AR"], design)]
        gap = power_of(envelope) - power_of(clr)
        error = np.hypot(envelope.to_frame().error, clr.to_frame().error)[gap.argmax()]
        rows.append(
            {
                "λ": f"diag{strengths}",
                "Largest gap from CLR to the similar envelope": f"{gap.max():.3f} ± {error:.3f}",
            }
        )
    output.figure("multivariate", total(curves).plot())
    output.table("multivariate", rows)


if __name__ == "__main__":
    main()
