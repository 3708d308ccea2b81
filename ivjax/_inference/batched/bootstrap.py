"""The wild tests on simulated data sets, as `on_data.resampling` runs them on a fit.

With the null imposed, every cell's residual is a combination of a few columns: two, for a grid of beta or of lambda.
The draws' sums and products are taken for those columns, once, and a cell then costs only k x k work in each draw.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.small_matrices import solve_definite
from ..._procedures.moments import directions
from ..._runtime import devices
from ..._runtime.arrays import Array, pytree, static
from ..._runtime.compiler import stored
from .. import wild_statistics
from ..wild_statistics import DRAWS, LR_NAME, NAME, every_pattern, sums_and_products
from .batch import Batch, Partialled
from .interface import BatchedTest, Reader, Simulation
from .units import RandomSigns, Units

_SCORES_IN_CACHE = 2**16  # Of the draws that a CPU works on at a time.
_FEWEST_AT_A_TIME = 16  # Unless they would hold over this many scores:
_MOST_SCORES = 2**23
_MOST_NUMBERS = 15 * 10**7  # That one data set's bootstrap may hold: 1.2 GB.
_WITHIN_A_CLUSTER = 1e-8  # A control with less than this share of its square outside a cluster lies within it.
_TIED_ROUNDING_ERRORS = 1000  # In float32, by which a draw with the sample's own signs may miss its statistic.


def _unit_length(weights: np.ndarray) -> np.ndarray:
    return weights / np.linalg.norm(weights, axis=-1, keepdims=True)


def _power_of_two_below(count: int, least: int, most: int) -> int:
    return 1 << int(np.clip(count, min(least, most), most)).bit_length() - 1


def _scores(name: str, simulation: Simulation) -> tuple[np.ndarray, np.ndarray, int]:
    """Each cell's weights for y - x beta0, a basis of those, and the numbers that one draw of the signs takes."""
    grid, units = simulation.grid, simulation.units
    k = grid.responses.shape[-1] - 2
    residuals = _unit_length((directions(grid.nulls[:, None]) @ grid.responses).reshape(-1, k + 2))
    # Apart, since a signal that is small beside the errors in a row may still be large in the data set.
    spans = [_row_space(residuals * mask) for mask in (np.arange(k + 2) < k, np.arange(k + 2) >= k)]
    basis = np.vstack(spans) if len(residuals) > 1 else residuals
    each = k * max(len(basis) * units.count, k * len(residuals))
    solves_for_controls = units.are_clusters and simulation.left_out_controls is None
    per_control = k + len(basis) + (simulation.controls if solves_for_controls else 0)
    if (numbers := 4 * each + units.count * (DRAWS // 64 + simulation.controls * per_control)) > _MOST_NUMBERS:
        raise ValueError(
            f"{name} on whole data sets with {units.count:,} rows or clusters, k={k}, {simulation.controls - 1:,} "
            f"controls and {len(residuals):,} cells needs {8e-9 * numbers:.1f} GB for its draws, and the limit is "
            f"{8e-9 * _MOST_NUMBERS:.1f} GB; use fewer of those, or the test 'AR'"
        )
    return residuals, basis, each


def require_room(test: Any, simulation: Simulation) -> None:
    """So that a wild test past its limit is refused before even one data set is drawn."""
    if test in (NAME, LR_NAME):
        _scores(test, simulation)


@pytree
class Bootstrap(Reader):
    """For each test and cell, the share of the draws that reach the sample's statistic."""

    basis: Array  # columns x (k + 2)
    weights: Array  # cells x columns: of y - x beta0.
    regressors: Array  # cells x (k + 2): of x.
    patterns: Array | None  # All of them, where they are no more than the draws.
    observations: Array  # The G of CLR-wild's formula.
    left_out_controls: Array | None  # Where every data set has the same.
    names: tuple[str, ...] = static()
    at_a_time: int = static()

    @classmethod
    def of(cls, name: str, simulation: Simulation) -> "Bootstrap":
        grid, units = simulation.grid, simulation.units
        responses = grid.responses
        residuals, basis, each = _scores(name, simulation)
        regressors = np.repeat(_unit_length(responses[:, 1]), len(grid.nulls), axis=0)
        is_exhaustive = not units.lags and units.count <= DRAWS.bit_length()
        patterns = every_pattern(units.count) if is_exhaustive else None
        fitting = devices.inner_width(_SCORES_IN_CACHE // each, each)
        fewest = int(np.clip(_MOST_SCORES // each, 1, _FEWEST_AT_A_TIME))
        at_a_time = _power_of_two_below(fitting, fewest, DRAWS if patterns is None else len(patterns))
        find_controls = simulation.left_out_controls if units.are_clusters else None
        controls = find_controls and find_controls()
        return cls(
            basis, residuals @ basis.T, regressors, patterns, np.array(float(units.count)), controls, (name,), at_a_time
        )

    @property
    def cost(self) -> int:
        return DRAWS // 16

    def merged(self, other: Self) -> Self:
        return dataclasses.replace(self, names=tuple(sorted({*self.names, *other.names})))

    def _conditioning_vectors(self, data: Partialled, units: Units) -> Array:
        def of_cell(cell: tuple[Array, Array]) -> Array:
            weights = jnp.stack(cell)
            columns = jnp.vstack([data.columns(weights), data.residuals_of(weights[1:])])
            moments, first_stage = weights @ data.loadings.T
            covariance = units.covariance(columns, data.instruments)
            return wild_statistics.conditioning_vector(covariance, moments, first_stage, self.observations)

        return jax.lax.map(of_cell, (self.weights @ self.basis, self.regressors))

    def _on_left_out_controls(self, columns: Array, data: Partialled, units: Units) -> Array:
        """Each cluster's products of the controls with its residuals from a fit that leaves it out.

        As in `on_data.left_out`, but by Woodbury's identity: they are (I - C_g'C_g)^-1 C_g'e_g.
        """
        if self.left_out_controls is not None:
            return units.products(columns, self.left_out_controls)
        elsewhere = np.eye(len(data.controls), dtype=columns.dtype)[..., None] - units.products(*[data.controls] * 2)
        solve = jax.vmap(jax.vmap(_solve_left_out, (2, 1), 1), (None, 0))
        return solve(elsewhere, units.products(columns, data.controls))

    def __call__(self, data: Partialled, units: Units, key: Array) -> dict[str, Array]:
        columns = data.columns(self.basis)
        own = scores = units.products(columns, data.instruments)
        overlap = units.products(data.instruments, data.controls)
        if units.are_clusters:
            on_controls = self._on_left_out_controls(columns, data, units)
            scores = stored(own + jnp.sum(overlap * on_controls[:, None], axis=2))
        else:
            on_controls = units.products(columns, data.controls)
        k, controls, count = overlap.shape
        # With more controls than units, it is cheaper to find once what each unit's sign takes from every other.
        by_unit = stored(jnp.einsum("jch,kcg->jhkg", on_controls, overlap)) if k * count < (k + 1) * controls else None
        t = self._conditioning_vectors(data, units) if LR_NAME in self.names else None

        def explained(signs: Array) -> Array:
            """What partialling out again takes from the scores."""
            if by_unit is not None:
                return jnp.einsum("bh,jhkg->jbkg", signs, by_unit)
            return jnp.einsum("jbc,kcg->jbkg", stored(jnp.einsum("bg,jcg->jbc", signs, on_controls)), overlap)

        def statistics(drawn: Array) -> Array:
            """tests x cells x draws"""
            sums, products = stored(sums_and_products(drawn, units.lags))
            found = {}
            if NAME in self.names:
                found[NAME] = wild_statistics.anderson_rubin(sums, products, self.weights)
            if t is not None:
                traces = stored(wild_statistics.traces(products))
                found[LR_NAME] = wild_statistics.likelihood_ratio(sums, traces, self.weights, t)
            return jnp.stack([found[name] for name in self.names])

        tie = min(wild_statistics.TIE, 1 - _TIED_ROUNDING_ERRORS * jnp.finfo(own.dtype).eps)

        def counted(so_far: tuple[Array, Array], chunk: tuple[Any, Array]) -> tuple[tuple[Array, Array], None]:
            """It carries the sample's statistics, and how many draws have reached them; NaN if any draw's is."""
            (observed, reached), (signs, is_sample) = so_far, chunk
            signs = signs.unpacked(count, units.lags, own.dtype) if isinstance(signs, RandomSigns) else signs
            drawn = scores[:, None] * signs[:, None] - explained(signs)
            values = statistics(stored(jnp.where(is_sample[:, None, None], own[:, None], drawn)))
            observed = jnp.where(is_sample[0], values[..., 0], observed)
            reaches = jnp.where(jnp.isnan(values), values, values >= tie * observed[..., None])
            return (observed, reached + reaches.sum(axis=-1)), None

        signs = RandomSigns.of(key, DRAWS, count, units.lags) if self.patterns is None else self.patterns
        is_sample = np.arange(DRAWS if self.patterns is None else len(self.patterns)).reshape(-1, self.at_a_time) == 0
        chunks = jax.tree.map(lambda leaf: leaf.reshape(*is_sample.shape, *leaf.shape[1:]), signs)
        zeros = jnp.zeros((len(self.names), len(self.weights)), own.dtype)
        start: tuple[Array, Array] = zeros, zeros
        (_, reached), _ = jax.lax.scan(counted, start, (chunks, is_sample))
        return dict(zip(self.names, reached / is_sample.size, strict=True))


@dataclasses.dataclass
class ByBootstrap(BatchedTest):
    name: str
    simulation: Simulation

    def __post_init__(self) -> None:
        self._reader = Bootstrap.of(self.name, self.simulation)

    def readers(self) -> list[Reader]:
        return [self._reader]

    def margins(self, batch: Batch) -> np.ndarray:
        p_values = np.asarray(batch.sums.read[Bootstrap.__name__][self.name], float)
        return p_values.reshape(batch.shape) - self.simulation.options.alpha


def left_out_controls(controls: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """C_g (I - C_g'C_g)^-1 for each cluster's rows of the orthonormal controls, less any that lie within it."""
    found = np.zeros_like(controls)
    for rows in np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]):
        left, values, right = np.linalg.svd(controls[rows], full_matrices=False)
        kept = 1 - values**2 > _WITHIN_A_CLUSTER
        found[rows] = left[:, kept] * (values[kept] / (1 - values[kept] ** 2)) @ right[kept]
    return found


def _row_space(rows: np.ndarray) -> np.ndarray:
    _, values, axes = np.linalg.svd(rows, full_matrices=False)
    return axes[values > 1e-12 * values[0]]


def _solve_left_out(matrix: Array, vector: Array) -> Array:
    """The matrix is singular for a control that lies within the cluster, which the draws partial out again."""
    ridge = jnp.sqrt(jnp.finfo(vector.dtype).eps)
    return solve_definite(matrix + ridge * np.eye(len(vector), dtype=vector.dtype), vector)
