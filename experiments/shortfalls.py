"""Each robust test's shortfall from the SU envelope over directions of the first stage, beside the least possible."""

from pathlib import Path

import hac_designs
import numpy as np
from common import Output, parser, power_of

import ivjax as iv

TESTS = ["AR", "LM", "CQLR", "CQLR-kron", "PI-CLC", "CLR", "CIL"]
DIRECTIONS, TOLERANCE = 24, 0.004


def row(name: str, model: hac_designs.Model) -> dict[str, str]:
    own = np.linalg.solve(model.root, model.mu) / model.strength
    design = model.over_directions(np.vstack([own, hac_designs.spread_directions(len(own), DIRECTIONS - 1)]))
    frame = iv.power([*TESTS, model.mm_tests("SU")[1]], design, tolerance=TOLERANCE).to_frame()
    envelope, cells = power_of(iv.envelope(design, "SU")), {"Design": name}
    for test, rows in frame.groupby("curve", sort=False):
        shortfall = envelope - rows.power.to_numpy()
        cells[test] = f"{shortfall.max():.2f} / {shortfall.mean():.3f}"
    for constraint in ("SU", "similar"):
        learned = iv.learn_weight(design, constraint=constraint, tolerance=7 * TOLERANCE)
        cells[f"Bound, {constraint}"] = f"{learned.lower_bound:.2f}"
    print(cells, flush=True)
    return cells


def main() -> None:
    options = parser(__doc__)
    options.add_argument("folder", type=Path, help="holds Yogo's quarterly files, USAQ.txt and the rest")
    options.add_argument("--countries", nargs="+", default=["AUL", "FR", "USA"], choices=hac_designs.COUNTRIES)
    args = options.parse_args()
    models = {
        "Kronecker, k = 5": hac_designs.moreira(5, 10, kronecker=True),
        "General, k = 2": hac_designs.moreira(2, 4),
        "General, k = 5": hac_designs.moreira(5, 10),
        **{hac_designs.COUNTRIES[code]: hac_designs.yogo(args.folder, code) for code in args.countries},
        "Collapse": hac_designs.collapse(),
    }
    Output(args.out).table("shortfalls", [row(*pair) for pair in models.items()])


if __name__ == "__main__":
    main()
