"""The data sets of the size table: few or uneven clusters, judges, short time series, and skewed errors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ivjax as iv


class Case(NamedTuple):
    sample: iv.Sample
    k: int


def _clustered(sizes: list[int], k: int, controls: int = 0) -> Case:
    return Case(iv.Sample(clusters=sizes, controls=controls), k)


def _heteroskedastic(sizes: list[int], k: int, controls: int) -> Case:
    """As the built-in clusters, but the outcome's error grows with the first instrument."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)

    def draw(key: jax.Array) -> tuple[jax.Array, ...]:
        shocks = jax.random.normal(key, (len(cluster) + len(sizes), k + 2 + controls), jnp.float32)
        columns = (shocks[: len(cluster)] + shocks[len(cluster) :][cluster]) / 2**0.5
        z, errors, others = jnp.split(columns, [k, k + 2], axis=1)
        return z, errors.at[:, 0].multiply(0.5 + jnp.abs(z[:, 0])), others

    return Case(iv.Sample.from_function(draw, clusters=sizes), k)


def _judges(count: int, cases: int, cov: str) -> Case:
    """Effects coding with alternating signs, so that the judges are lenient and strict in turn."""
    z = np.repeat(np.eye(count), cases, axis=0)[:, 1:] * (-1) ** np.arange(count - 1)
    return Case(iv.Sample.from_function(lambda key: (z, jax.random.normal(key, (len(z), 2)), None), cov), count - 1)


def _rare_shocks(lags: int) -> Case:
    """The instrument is zero in nine periods of ten, and otherwise Student's t with 2 degrees of freedom."""

    def draw(key: jax.Array) -> tuple[jax.Array, jax.Array, None]:
        for_z, for_errors = jax.random.split(key)
        is_shock, level = jax.random.uniform(for_z, (2, 200, 1), minval=1e-12)
        z = (is_shock < 0.1) * (2 * level - 1) / jnp.sqrt(2 * level * (1 - level))
        return z, jax.random.normal(for_errors, (200, 2)), None

    return Case(iv.Sample.from_function(draw, lags=lags), 1)


def _geometric(least: int, most: int, count: int) -> list[int]:
    return np.geomspace(least, most, count).round().astype(int).tolist()


class Skewed(NamedTuple):
    """The errors are multiplied by the first instrument, plus `offset`."""

    units: int
    k: int
    instruments: Callable[..., np.ndarray]  # Of a generator and a shape, as is `errors`.
    errors: Callable[..., np.ndarray]
    offset: float = 0.0
    rows: int = 1  # In each unit. With more than one, the units are clusters.

    def fit(self, rng: np.random.Generator, strength: float, rho: float) -> iv.Fit:
        unit = np.repeat(np.arange(self.units), self.rows)
        z = self.instruments(rng, (self.units, self.k))[unit]
        errors = self.errors(rng, (self.units, 2))[unit]
        if self.rows > 1:
            errors += rng.normal(size=errors.shape)
        u, other = (errors * (self.offset + z[:, :1])).T
        v = rho * u + np.sqrt(1 - rho**2) * other
        x = (z / z.std(axis=0)).sum(axis=1) * v.std() * np.sqrt(strength / self.units) + v
        return iv.fit_arrays(u, x, z, **({"cov": "cluster", "clusters": unit} if self.rows > 1 else {"cov": "HC1"}))


def _lognormal(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return rng.lognormal(size=shape)


def _right_skewed(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return rng.lognormal(size=shape) - np.exp(0.5)


def _left_skewed(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return 1 - rng.exponential(size=shape)


def _one_in_ten(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return np.broadcast_to(np.arange(shape[0])[:, None] % 10 == 0, shape).astype(float)


SKEWED = {
    "Lognormal, n = 100, k = 3": Skewed(100, 3, _lognormal, _right_skewed),
    "Left-skewed, n = 400, k = 2": Skewed(400, 2, _lognormal, _left_skewed),
    "10 treated rows of 100, k = 1": Skewed(100, 1, _one_in_ten, _right_skewed, offset=0.5),
    "Random coefficient, n = 100, k = 2": Skewed(100, 2, lambda rng, shape: rng.standard_t(3, shape), _right_skewed),
    "20 lognormal clusters, k = 1": Skewed(20, 1, _lognormal, _right_skewed, rows=10),
    "Symmetric errors, n = 100, k = 3": Skewed(100, 3, _lognormal, lambda rng, shape: rng.normal(size=shape)),
}
DOMINANT = [600] + [10] * 24
HOMOSKEDASTIC = "100 judges with 2 cases each, homoskedastic"
CASES = {
    "50 clusters, k = 1": _clustered([20] * 50, 1),
    "50 clusters, k = 10": _clustered([20] * 50, 10),
    "50 clusters, k = 20": _clustered([20] * 50, 20),
    "20 clusters, k = 5": _clustered([20] * 20, 5),
    "50 uneven clusters, k = 10": _heteroskedastic(_geometric(4, 100, 50), 10, controls=8),
    "30 uneven clusters, k = 1": _heteroskedastic(_geometric(4, 100, 30), 1, controls=8),
    "20 clusters of 1 to 200 rows, k = 3": _clustered(_geometric(1, 200, 20), 3),
    "One dominant cluster, k = 1": _clustered(DOMINANT, 1),
    "One dominant cluster, k = 3": _clustered(DOMINANT, 3, controls=2),
    "The same, heteroskedastic": _heteroskedastic(DOMINANT, 3, controls=2),
    "20 judges with 15 cases each": _judges(20, 15, "HC1"),
    HOMOSKEDASTIC: _judges(100, 2, "homoskedastic"),
    "Rare shocks, T = 200, k = 1, 4 lags": _rare_shocks(4),
    "Rare shocks, T = 200, k = 1, 20 lags": _rare_shocks(20),
    "AR(1) at 0.5, T = 200, k = 1, 4 lags": Case(iv.Sample(200, persistence=0.5, lags=4), 1),
    "AR(1) at 0.5, T = 100, k = 4, 4 lags": Case(iv.Sample(100, persistence=0.5, lags=4), 4),
    "AR(1) at 0.7, T = 200, k = 4, 12 lags": Case(iv.Sample(200, persistence=0.7, lags=12), 4),
}
