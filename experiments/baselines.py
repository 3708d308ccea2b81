"""The published methods in vectorised NumPy and SciPy, as yardsticks for the benchmark."""

import numpy as np
from scipy import optimize, special

ALPHA = 0.05


def log_g(k: int, x: np.ndarray) -> np.ndarray:
    """Up to a constant."""
    y = np.sqrt(np.maximum(x, 1e-20))
    return np.log(special.ive(k / 2 - 1, y)) + y - (k / 2 - 1) * np.log(y)


def log_density(k: int, points: np.ndarray, q_s: np.ndarray, q_st: np.ndarray, q_t: np.ndarray) -> np.ndarray:
    """For equal masses on the rows (m, t) and their mirror images."""
    total = -np.inf
    for m, t in points:
        for side in (2, -2):
            total = np.logaddexp(total, log_g(k, m * m * q_s + side * m * t * q_st + t * t * q_t) - (m * m + t * t) / 2)
    return total


def noise(k: int, draws: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.vstack(
        [rng.standard_normal((3, draws)), np.sqrt(rng.chisquare(k - 1, draws)), rng.chisquare(k - 2, draws)]
    )


def draw_q(base: np.ndarray, m: float, t: float | np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    s1, t1, s2, t2, rest = m + base[0], t + base[1], *base[2:]
    return s1 * s1 + s2 * s2 + rest, s1 * t1 + s2 * t2, t1 * t1 + t2 * t2


def conditional_quantiles(k: int, points: np.ndarray, base: np.ndarray, tau: np.ndarray) -> np.ndarray:
    z, tau = base[0], tau[:, None]
    return np.quantile(log_density(k, points, z * z + base[3] ** 2, z * tau, tau**2), 1 - ALPHA, axis=1)


def rejection_rate(
    k: int, points: np.ndarray, base: np.ndarray, m: float, t: float, tau: np.ndarray, critical: np.ndarray
) -> float:
    q = draw_q(base, m, t)
    return np.mean(log_density(k, points, *q) > np.interp(np.sqrt(q[2]), tau, critical))


def envelope_cell(k: int, m: float, t: float, base: np.ndarray) -> float:
    """Andrews, Moreira and Stock's method: a table of 150 conditional quantiles, and then the draws."""
    tau, point = np.linspace(max(t - 4, 0.01), np.sqrt(t * t + k) + 4, 150), np.array([[m, t]])
    return rejection_rate(k, point, base, m, t, tau, conditional_quantiles(k, point, base, tau))


def one_point_cell(k: int, m: float, t: float, base: np.ndarray) -> float:
    """Their one-point search over 60 values of r. What does not depend on the atom is computed once."""
    point, q = (
        np.array([[m, t]]),
        draw_q(base, 0, np.sqrt(np.append(0, np.geomspace(0.01, 1000, 59)))[:, None]),
    )
    numerator = log_density(k, point, *q)

    def violation(atom: float) -> float:
        own = draw_q(base, 0, atom)
        critical = np.quantile(log_density(k, point, *own) - log_g(k, atom**2 * own[2]), 1 - ALPHA)
        return np.mean(numerator - log_g(k, atom**2 * q[2]) > critical, axis=1).max() - ALPHA

    return optimize.minimize_scalar(violation, bounds=(t, t + 1), options={"xatol": 1e-4}).fun


def su_programme(h: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The multipliers of Moreira and Moreira's linear programme."""
    target = np.append(ALPHA * len(s), np.zeros(s.shape[1]))
    return optimize.linprog(
        -h / np.quantile(h, 1 - ALPHA), A_eq=np.c_[np.ones(len(s)), s].T, b_eq=target, bounds=(0, 1)
    ).eqlin.marginals


def elliott_mueller_watson(covariance: np.ndarray, nulls: np.ndarray, alternatives: np.ndarray) -> float:
    """Their bound for normal means at the 5% level: 600 multiplicative steps, on 20,000 draws at each null point."""
    generator, draws = np.random.default_rng(0), 20_000
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    nulls, alternatives = nulls @ whitener.T, alternatives @ whitener.T

    def densities(means: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Up to a factor in y."""
        return np.exp(y @ means.T - np.sum(means**2, axis=1) / 2)

    y = np.repeat(nulls, draws, axis=0) + generator.standard_normal((len(nulls) * draws, nulls.shape[1]))
    null, alternative = densities(nulls, y), densities(alternatives, y).mean(axis=1)
    weights = 1 / null.sum(axis=1) / draws
    log_masses = np.full(len(nulls), -2.0)
    for _ in range(600):
        sizes = (weights * (alternative > null @ np.exp(log_masses))) @ null
        log_masses += 2 * (sizes - 0.05)
    masses = np.exp(log_masses)
    return weights @ np.maximum(alternative - null @ masses, 0) + 0.05 * masses.sum()
