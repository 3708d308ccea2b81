"""Table 1 of Andrews, Moreira and Stock (2004): rejection rates when omega is estimated."""

import jax
import numpy as np
import pandas as pd
from common import REFERENCE, Output, parser, power_of

import ivjax as iv

TESTS, RHO = ["CLR", "LM", "AR", "P*2004"], 0.5


def sample(k: int, n: int) -> iv.Sample:
    """Normal instruments and errors. The paper holds pi'Z'Z pi at lambda in every data set, so here Z'Z is fixed."""

    def draw(key: jax.Array) -> tuple[jax.Array, jax.Array, None]:
        return instruments, jax.random.normal(key, (n, 2)), None

    instruments = np.linalg.qr(np.column_stack([np.ones(n), np.random.default_rng(0).standard_normal((n, k))]))[0][
        :, 1:
    ]
    return iv.Sample.from_function(draw)


def replicate(published: pd.DataFrame, draws: int) -> np.ndarray:
    rates = pd.DataFrame(np.nan, published.index, TESTS)
    for (k, n), rows in published.groupby(["k", "n"]):
        options = {} if np.isinf(n) else {"sample": sample(k, int(n)), "draws": draws}
        for lam, own in rows.groupby("lam"):
            design = iv.Design.native(k, lam, own.beta_sqrt_lam / np.sqrt(lam), rho=RHO)
            rates.loc[own.index] = power_of(iv.power(TESTS, design, **options)).reshape(len(TESTS), -1).T
    return rates.to_numpy()


def main() -> None:
    output, published = Output(parser(__doc__).parse_args().out), pd.read_csv(REFERENCE / "ams04_table1.csv")
    rates = replicate(published, 20_000)
    table = published[["beta_sqrt_lam", "lam", "n", "k"]].assign(**dict(zip(TESTS, rates.T.round(3), strict=True)))
    output.csv("ams2004_table1", table)
    difference = np.abs(rates - published[TESTS].to_numpy())
    note = f"The largest difference from the paper's {difference.size} entries is {difference.max():.3f}"
    note += f", and the mean {difference.mean():.3f}."
    output.table("ams2004_table1", [], note)


if __name__ == "__main__":
    main()
