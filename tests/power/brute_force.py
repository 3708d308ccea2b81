"""Power of any conditional test by sorting its statistic on a fine lattice of S. It shares no code with ivjax."""

import numpy as np
from scipy import special, stats


def k_class_t(name, omega, beta0, q_s, q_st, q_t):
    """The signed statistic of a t or Wald test, from Y'P Y in the data's own coordinates."""
    estimator, (first, second) = name.split("-")[1], _to_data(omega, beta0)
    smallest = (q_s + q_t - np.hypot(q_s - q_t, 2 * q_st)) / 2
    kappa = {"2SLS": 0, "LIML": smallest, "Fuller": smallest - 1}[estimator]
    cross = _form(first, second, q_s, q_st, q_t) - kappa * omega[0, 1]
    precision = np.maximum(_form(second, second, q_s, q_st, q_t) - kappa * omega[1, 1], 1e-300)
    estimate = np.clip(cross / precision, -1e150, 1e150)
    at = estimate if name.endswith("sigma") else beta0
    return (estimate - beta0) * np.sqrt(precision / (omega[0, 0] - 2 * at * omega[0, 1] + at**2 * omega[1, 1]))


def one_sided_lr(side, omega, beta0, q_s, q_st, q_t):
    """AR at beta0, less its minimum over that side: at LIML, at beta0 or at infinity."""
    first, second = _to_data(omega, beta0)
    smallest = (q_s + q_t - np.hypot(q_s - q_t, 2 * q_st)) / 2
    at_infinity = _form(second, second, q_s, q_st, q_t) / omega[1, 1]
    liml_beyond = side * k_class_t("t-LIML", omega, beta0, q_s, q_st, q_t) > 0
    return q_s - np.where(liml_beyond, smallest, np.minimum(q_s, at_infinity))


def _to_data(omega, beta0):
    b0, a0 = np.array([1, -beta0]), np.array([beta0, 1])
    return np.stack([omega @ b0 / np.sqrt(b0 @ omega @ b0), a0 / np.sqrt(a0 @ np.linalg.solve(omega, a0))]).T


def _form(u, v, q_s, q_st, q_t):
    return u[0] * v[0] * q_s + (u[0] * v[1] + u[1] * v[0]) * q_st + u[1] * v[1] * q_t


def _lattice(k, outer, count, rng):
    """Q_S, z and null probabilities. Each point has a mirror image, so that E z is exactly zero."""
    inner, index = max(np.sqrt(k) - 4.5, 0), np.arange(count // 2)
    radius = inner + (outer - inner) * (index + rng.random()) / len(index)
    angle = np.pi / 2 * ((index * (np.sqrt(5) - 1) / 2 + rng.random()) % 1) * (k > 1)
    mass = np.tile(stats.chi.pdf(radius, k) * np.sin(angle) ** max(k - 2, 0), 2)
    return np.tile(radius**2, 2), np.concatenate([radius * np.cos(angle), -radius * np.cos(angle)]), mass / mass.sum()


def power(statistic, k, m, t, alpha, unbiased=False, points=100_000, step=0.1):
    """The chance that `statistic(q_s, q_st, q_t)` is in its upper tail, or in two that make the test unbiased."""
    rng, centre, outer = np.random.default_rng(0), np.sqrt(t * t + k), np.sqrt(np.max(m * m) + k) + 5
    tau = np.arange(max(centre.min() - 5.2, 0) + step / 2, centre.max() + 5, step)
    y = np.linspace(1e-3, np.abs(m).max() * outer + np.abs(t).max() * tau[-1] + 1, 200_001)
    log_g = np.log(special.ive(k / 2 - 1, y)) + y - (k / 2 - 1) * np.log(y)
    total, mass = np.zeros(len(m)), np.zeros(len(m))
    for length in tau:
        q_s, z, null = _lattice(k, outer, points, rng)
        order = np.argsort(-statistic(q_s, z * length, length**2))
        q_s, z, null = q_s[order], z[order], null[order]
        size, lower = np.append(0, np.cumsum(null)), 0.0
        if unbiased:
            moment, tried = np.append(0, np.cumsum(null * z)), np.linspace(0, alpha, 2001)
            balance = np.interp(alpha - tried, size, moment) - np.interp(1 - tried, size, moment)
            last = min(np.sum(balance > 0), 2000)
            lower = np.interp(0, -balance[last - 1 : last + 1], tried[last - 1 : last + 1]) if last else 0.0
        for cell in np.flatnonzero(np.abs(length - centre) < 5.5):
            signal = m[cell] ** 2 * q_s + 2 * m[cell] * t[cell] * z * length + (t[cell] * length) ** 2
            log_ratio = np.interp(np.sqrt(np.abs(signal)), y, log_g)
            chance = np.append(0, np.cumsum(null * np.exp(log_ratio - log_ratio.max())))
            accepted = np.diff(np.interp([alpha - lower, 1 - lower], size, chance))[0] / chance[-1]
            weight = length * stats.ncx2.pdf(length**2, k, t[cell] ** 2 + 1e-12)
            total[cell], mass[cell] = total[cell] + weight * (1 - accepted), mass[cell] + weight
    return total / mass


def named_power(name, k, m, t, alpha, omega, beta0, **options):
    def statistic(*q):
        if name.startswith("CLR1"):
            return one_sided_lr(-1 if name.endswith("less") else 1, omega, beta0, *q)
        return k_class_t(name, omega, beta0, *q) ** (2 if name.startswith("Wald") else 1)

    return power(statistic, k, m, t, alpha, name.startswith("t-"), **options)
