"""Nodes and weights, built on the host."""

import functools

import numpy as np
import scipy.special


@functools.cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rule on [-1, 1]."""
    return scipy.special.roots_legendre(count)


def panels(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss-Legendre rule with `count` nodes between each pair of edges."""
    nodes, weights = gauss_legendre(count)
    half = np.diff(edges)[:, None] / 2
    return (np.asarray(edges)[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


@functools.cache
def sphere_cosines(dimension: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Ascending nodes, and weights that sum to one, for one coordinate of a uniform unit vector."""
    if dimension == 1:
        return np.array([-1.0, 1.0]), np.array([0.5, 0.5])
    if dimension % 2 and dimension < 16:
        cosines, weights = scipy.special.roots_gegenbauer(count, (dimension - 2) / 2)
    else:
        # sin^(dimension - 2) is smooth and periodic, or as good as, so equal angles are best.
        angles = np.pi * (np.arange(count) + 0.5) / count
        cosines = -np.cos(angles)
        weights = np.sin(angles) ** (dimension - 2)
    return cosines, weights / weights.sum()


@functools.lru_cache(maxsize=8)
def sobol_normals(count: int, dimension: int, seed: int) -> np.ndarray:
    """Scrambled Sobol points mapped to standard normals; `count` is a power of two."""
    uniform = scipy.stats.qmc.Sobol(dimension, rng=seed).random(count)
    return scipy.special.ndtri(uniform + 2.0**-31)


def antithetic_normals(count: int, dimension: int, seed: int) -> np.ndarray:
    half = sobol_normals(count // 2, dimension, seed)
    return np.concatenate([half, -half])
