"""Slow, plain calculations that share no code with the package."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

REFERENCE = Path(__file__).parent / "reference"


def reference(name):
    return pd.read_csv(REFERENCE / f"{name}.csv")


def power_of(curves):
    return curves.to_frame().power.to_numpy()


def error_of(curves):
    return curves.to_frame().error.to_numpy()


def assert_within_errors(curves, expected, errors=4.5):
    np.testing.assert_array_less(np.abs(power_of(curves) - expected), errors * error_of(curves))


def assert_rate(events, expected, errors=4.5):
    assert abs(np.mean(events) - expected) < errors * np.sqrt(expected * (1 - expected) / len(events))


def draw_q(k, r2, theta, count, seed):
    """Q from whole vectors S and T."""
    s, t = np.random.default_rng(seed).standard_normal((2, count, k))
    s += np.sqrt(r2 / k) * np.sin(theta)
    t += np.sqrt(r2 / k) * np.cos(theta)
    return np.sum(s * s, 1), np.sum(s * t, 1), np.sum(t * t, 1)


def null_q(k, q_t, count, seed):
    """Q_S and Q_ST given Q_T."""
    s = np.random.default_rng(seed).standard_normal((count, k))
    return np.sum(s * s, 1), s[:, 0] * np.sqrt(q_t)


def log_g(k, x):
    y, nu = np.sqrt(np.maximum(x, 1e-20)), k / 2 - 1
    return special.gammaln(k / 2) + nu * np.log(2 / y) + np.log(special.ive(nu, y)) + y


def log_weighted_ratio(k, r2, theta, mass, q_s, q_st, q_t):
    top, bottom = [], []
    for r, angle, w in zip(np.sqrt(r2), theta, mass, strict=True):
        m, t = r * np.sin(angle), r * np.cos(angle)
        top.append(np.log(w) - r * r / 2 + log_g(k, m * m * q_s + 2 * m * t * q_st + t * t * q_t))
        bottom.append(np.log(w) - t * t / 2 + log_g(k, t * t * q_t))
    return special.logsumexp(top, axis=0) - special.logsumexp(bottom, axis=0)


def likelihood_ratio(q_s, q_st, q_t):
    return (q_s - q_t + ((q_s - q_t) ** 2 + 4 * q_st**2) ** 0.5) / 2


def inverse_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(values) @ vectors.T


def hac_maps(sigma, beta0):
    """The matrices that take vec R to S and to T: equation (2.2) of Moreira and Moreira (2015)."""
    eye, precision = np.eye(len(sigma) // 2), np.linalg.inv(sigma)
    b0, a0 = np.kron([[1, -beta0]], eye), np.kron([[beta0, 1]], eye)
    return inverse_root(b0 @ sigma @ b0.T) @ b0, inverse_root(a0 @ precision @ a0.T) @ a0 @ precision


def random_sigma(k, seed):
    root = np.random.default_rng(seed).standard_normal((2 * k, 3 * k))
    return root @ root.T / (3 * k) + 0.1 * np.eye(2 * k)
