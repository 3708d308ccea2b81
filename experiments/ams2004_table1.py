"""Table 1 of Andrews, Moreira and Stock (2004): rejection rates when omega is estimated."""

import jax
import numpy as np
import pandas as pd
from common import REFERENCE, Output, parser, power_of

import ivjax as iv

TESTS, RHO = ["CLR", "LM", "AR", "P*2004"], 0.5
KAPPA = {2: 2.0, 5: 3.25, 10: 4.25}


def sample_q(k: int, n: int, lam: float, beta: float, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Q from regressions with an intercept, normal instruments and beta0 = 0."""
    z = rng.standard_normal((draws, n, k))
    errors = rng.standard_normal((draws, n, 2)) @ np.linalg.cholesky([[1, RHO], [RHO, 1]]).T
    z, errors = z - z.mean(axis=1, keepdims=True), errors - errors.mean(axis=1, keepdims=True)
    signal = z.sum(axis=2, keepdims=True)
    y = signal / np.linalg.norm(signal, axis=1, keepdims=True) * np.sqrt(lam) * [beta, 1] + errors
    r = np.linalg.solve(np.linalg.cholesky(z.mT @ z), z.mT @ y)
    omega = (y.mT @ y - r.mT @ r) / (n - k - 1)
    precision = np.linalg.inv(omega)
    s, t = (
        r[..., 0] / np.sqrt(omega[:, :1, 0]),
        (r @ precision[..., 1:])[..., 0] / np.sqrt(precision[:, 1:, 1]),
    )
    return np.sum(s * s, axis=1), np.sum(s * t, axis=1), np.sum(t * t, axis=1)


def rejection_rates(k: int, n: float, lam: float, beta: float, draws: int, rng: np.random.Generator) -> np.ndarray:
    if np.isinf(n):
        return power_of(iv.power(TESTS, iv.Design.native(k, lam, beta, rho=RHO)))
    q_s, q_st, q_t = q = sample_q(k, int(n), lam, beta, draws, rng)
    with jax.enable_x64(True):
        plus, minus, null = np.asarray(
            iv.special.log_hyp0f1(k / 2, KAPPA[k] / 4 * np.array([q_s + 2 * q_st + q_t, q_s - 2 * q_st + q_t, q_t]))
        )
    p_star = np.exp(np.logaddexp(plus, minus) - null - KAPPA[k] / 2) / 2
    return np.mean(
        [iv.p_value(test, k, *q) < 0.05 for test in TESTS[:3]] + [p_star > iv.critical_value("P*2004", k, 1.0)],
        axis=1,
    )


def replicate(published: pd.DataFrame, draws: int) -> np.ndarray:
    rng = np.random.default_rng(2004)
    return np.array(
        [
            rejection_rates(row.k, row.n, row.lam, row.beta_sqrt_lam / np.sqrt(row.lam), draws, rng)
            for row in published.itertuples()
        ]
    )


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
