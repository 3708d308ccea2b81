"""The largest gaps between the nonsimilar envelope, the similar envelope and CLR, for other k and other levels."""

from common import Output, paper_grid, parser, power_of

import ivjax as iv


def main() -> None:
    output, rows = Output(parser(__doc__).parse_args().out), []
    for k in (2, 3, 5, 10, 20):
        for alpha in (0.01, 0.05, 0.10):
            design = paper_grid(k)
            lower, upper = power_of(iv.envelope(design, "nonsimilar", alpha=alpha)).reshape(2, -1)
            similar, clr = (
                power_of(iv.envelope(design, alpha=alpha)),
                power_of(iv.power("CLR", design, alpha=alpha)),
            )
            rows.append(
                {
                    "k": k,
                    "α": f"{alpha:.2f}",
                    "Nonsimilar − similar, at least": f"{(lower - similar).max():.1e}",
                    "at most": f"{(upper - similar).max():.1e}",
                    "Widest bounds": f"{(upper - lower).max():.1e}",
                    "Similar − CLR": f"{(similar - clr).max():.4f}",
                    "Nonsimilar − CLR": f"{(upper - clr).max():.4f}",
                }
            )
            print(rows[-1], flush=True)
    output.table("nonsimilar_gaps", rows)


if __name__ == "__main__":
    main()
