"""Figures 2.2.1, 2.2.2 and 3.2.1 to 3.2.3 of Mills: the null densities of the k-class t statistics."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
from common import Output, parser

import ivjax as iv

DRAWS, RUNS = 250_000, 4  # A million in all, as in the paper.
EDGES = np.linspace(-6, 12, 181)


def t_statistic(r: np.ndarray, omega: np.ndarray, estimator: str, known_sigma: bool) -> np.ndarray:
    """His (3.2.1) at beta0 = 0, for draws of the k x 2 reduced form. The true sigma_u is one."""
    squares = r.mT @ r
    whiten = np.linalg.inv(np.linalg.cholesky(omega))
    least_root = np.linalg.eigvalsh(whiten @ squares @ whiten.T)[:, 0]
    kappa = {"2SLS": 0 * least_root, "LIML": least_root, "Fuller": least_root - 1}[estimator]
    cross, information = (squares[:, 1] - kappa[:, None] * omega[1]).T
    estimate = cross / information
    variance = 1 if known_sigma else omega[0, 0] - 2 * estimate * omega[0, 1] + estimate**2 * omega[1, 1]
    return estimate * np.sqrt(information / variance)


def null_draws(k: int, lam: float, rho: float) -> np.ndarray:
    design = iv.Design.native(k, lam, 0, rho=rho)
    # The triangle of a draw's QR decomposition has the same R'R, in a tenth of the memory.
    return np.concatenate([np.linalg.qr(design.draw(DRAWS, seed)[0], mode="r") for seed in range(RUNS)])


def draws_given(k: int, q_t: float, rho: float) -> np.ndarray:
    """At beta0 = 0, S is the outcome's column, and T what is new in the regressor's."""
    s = np.random.default_rng(0).standard_normal((RUNS * DRAWS, k))
    return np.stack([s, rho * s + np.sqrt((1 - rho**2) * q_t / k)], axis=-1)


def correlated(rho: float) -> np.ndarray:
    return np.array([[1, rho], [rho, 1]])


def panels(output: Output, name: str, title: str, statistics: dict[str, np.ndarray], limits: tuple[int, int]) -> None:
    columns = len(statistics) // 2
    figure, axes = plt.subplots(2, columns, figsize=(3.3 * columns, 5), sharex=True, layout="constrained")
    for axis, (label, values) in zip(axes.flat, statistics.items(), strict=True):
        density = np.histogram(values, EDGES)[0] / (len(values) * np.diff(EDGES))
        axis.plot((EDGES[1:] + EDGES[:-1]) / 2, density, color="black", linewidth=1.2, label="Simulated")
        axis.plot(EDGES, scipy.stats.norm.pdf(EDGES), color="#0072B2", linestyle="--", linewidth=1, label="N(0, 1)")
        axis.set(xlim=limits, ylim=(0, None))
        axis.set_title(label, fontsize=10)
    figure.suptitle(title, fontsize=10)
    figure.supylabel("Density", fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    output.figure(name, figure)


def main() -> None:
    output = Output(parser(__doc__).parse_args().out)
    title = r"The t statistic of 2SLS, $k$ = 4, $\rho$ = 0.5"
    by_strength = {rf"$\lambda$ = {lam:g}": null_draws(4, lam, 0.5) for lam in (0.5, 4, 16, 64)}
    given = {rf"ln($Q_T/k$) = {log}": draws_given(4, 4 * np.exp(log), 0.5) for log in (0, 2, 4, 8)}
    for number, draws in (("2_2_1", by_strength), ("2_2_2", given)):
        statistics = {label: t_statistic(r, correlated(0.5), "2SLS", True) for label, r in draws.items()}
        panels(output, f"mills_{number}", title, statistics, (-4, 5))

    by_strength = {share: null_draws(20, 20 * share, 0.95) for share in (0.5, 1, 4)}
    for number, estimator in enumerate(("2SLS", "Fuller", "LIML"), 1):
        statistics = {
            rf"$\lambda/k$ = {share:g}, $\sigma_u$ {word}": t_statistic(r, correlated(0.95), estimator, word == "known")
            for word in ("estimated", "known")
            for share, r in by_strength.items()
        }
        title = rf"The t statistic of {estimator}, $k$ = 20, $\rho$ = 0.95"
        panels(output, f"mills_3_2_{number}", title, statistics, (-4, 12) if estimator == "2SLS" else (-4, 6))


if __name__ == "__main__":
    main()
