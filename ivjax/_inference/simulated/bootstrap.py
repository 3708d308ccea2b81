"""The wild tests on simulated data sets, as `on_data.resampling` runs them on a fit.

With the null imposed, every cell's residual is a combination of a few columns: two, for a grid of beta or of lambda.
The draws' sums and products are taken for those columns, once, and a cell then costs only k x k work in each draw.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.small_matrices import solve_definite
from ..._procedures.moments import directions
from ..._runtime import devices
from ..._runtime.arrays import Array, pytree, static
from ..._runtime.compiler import stored
from ..on_data import wild, wild_statistics
from ..on_data.resampling import every_pattern, sums_and_products
from .one_pass import Grid, Reader
from .processes import Partialled
from .units import Units, random_signs

_SCORES_IN_CACHE = 2**16  # Of the draws that a CPU works on at a time.
_FEWEST_AT_A_TIME = 16
_TIED_ROUNDING_ERRORS = 1000  # In float32, by which a draw with the sample's own signs may miss its statistic.


def _unit_length(weights: np.ndarray) -> np.ndarray:
    return weights / np.linalg.norm(weights, axis=-1, keepdims=True)


def _power_of_two_below(count: int, least: int, most: int) -> int:
    return 1 << int(np.clip(count, min(least, most), most)).bit_length() - 1


@pytree
class Bootstrap(Reader):
    """For each test and cell, the share of the draws that reach the sample's statistic."""

    basis: Array  # columns x (k + 2)
    weights: Array  # cells x columns: of y - x beta0.
    regressors: Array  # cells x (k + 2): of x.
    patterns: Array | None  # All of them, where they are no more than the draws.
    observations: Array  # The G of CLR-wild's formula.
    names: tuple[str, ...] = static()
    at_a_time: int = static()

    @classmethod
    def of(cls, names: tuple[str, ...], grid: Grid, units: Units) -> "Bootstrap":
        responses = grid.responses
        k = responses.shape[-1] - 2
        residuals = _unit_length((directions(grid.nulls[:, None]) @ responses).reshape(-1, k + 2))
        # Apart, since a signal that is small beside the errors in a row may still be large in the data set.
        spans = [_row_space(residuals * mask) for mask in (np.arange(k + 2) < k, np.arange(k + 2) >= k)]
        basis = np.vstack(spans) if len(residuals) > 1 else residuals
        regressors = np.repeat(_unit_length(responses[:, 1]), len(grid.nulls), axis=0)
        is_exhaustive = not units.lags and units.count <= wild.DRAWS.bit_length()
        patterns = every_pattern(units.count) if is_exhaustive else None
        each = k * max(len(basis) * units.count, k * len(residuals))
        fitting = devices.inner_width(_SCORES_IN_CACHE // each, each)
        at_a_time = _power_of_two_below(fitting, _FEWEST_AT_A_TIME, wild.DRAWS if patterns is None else len(patterns))
        return cls(basis, residuals @ basis.T, regressors, patterns, np.array(float(units.count)), names, at_a_time)

    @property
    def cost(self) -> int:
        return wild.DRAWS // 16

    def _conditioning_vectors(self, data: Partialled, units: Units) -> Array:
        def of_cell(cell: tuple[Array, Array]) -> Array:
            weights = jnp.stack(cell)
            columns = jnp.vstack([data.columns(weights), data.residuals_of(weights[1:])])
            moments, first_stage = weights @ data.loadings.T
            covariance = units.covariance(columns, data.instruments)
            return wild_statistics.conditioning_vector(covariance, moments, first_stage, self.observations)

        return jax.lax.map(of_cell, (self.weights @ self.basis, self.regressors))

    def __call__(self, data: Partialled, units: Units, key: Array) -> dict[str, Array]:
        columns = data.columns(self.basis)
        own = scores = units.products(columns, data.instruments)
        on_controls = units.products(columns, data.controls)
        overlap = units.products(data.instruments, data.controls)
        if units.kind == "cluster":  # As in `on_data.left_out`, by Woodbury's identity.
            elsewhere = np.eye(len(data.controls), dtype=own.dtype)[..., None] - units.products(*[data.controls] * 2)
            on_controls = jax.vmap(jax.vmap(_solve_left_out, (2, 1), 1), (None, 0))(elsewhere, on_controls)
            scores = stored(own + jnp.sum(overlap * on_controls[:, None], axis=2))
        t = self._conditioning_vectors(data, units) if wild.LR_NAME in self.names else None

        def statistics(drawn: Array) -> dict[str, Array]:
            sums, products = stored(sums_and_products(drawn, units.lags))
            found = {}
            if wild.NAME in self.names:
                found[wild.NAME] = wild_statistics.anderson_rubin(sums, products, self.weights)
            if t is not None:
                traces = stored(wild_statistics.traces(products))
                found[wild.LR_NAME] = wild_statistics.likelihood_ratio(sums, traces, self.weights, t)
            return found

        def of_signs(chunk: tuple[Array, Array]) -> dict[str, Array]:
            signs, is_sample = chunk
            coefficients = stored(jnp.einsum("bg,jcg->jbc", signs, on_controls))
            drawn = scores[:, None] * signs[:, None] - jnp.einsum("jbc,kcg->jbkg", coefficients, overlap)
            return statistics(stored(jnp.where(is_sample[:, None, None], own[:, None], drawn)))

        signs = self.patterns
        if signs is None:
            signs = random_signs(key, wild.DRAWS, units.count, units.lags, own.dtype)
        is_sample = np.arange(len(signs)).reshape(-1, self.at_a_time) == 0
        found = jax.lax.map(of_signs, (signs.reshape(*is_sample.shape, -1), is_sample))
        tie = min(wild_statistics.TIE, 1 - _TIED_ROUNDING_ERRORS * jnp.finfo(own.dtype).eps)
        return {name: _p_values(values, tie) for name, values in found.items()}


def _row_space(rows: np.ndarray) -> np.ndarray:
    _, values, axes = np.linalg.svd(rows, full_matrices=False)
    return axes[values > 1e-12 * values[0]]


def _solve_left_out(matrix: Array, vector: Array) -> Array:
    """The matrix is singular for a control that lies within the cluster, which the draws partial out again."""
    ridge = jnp.sqrt(jnp.finfo(vector.dtype).eps)
    return solve_definite(matrix + ridge * np.eye(len(vector), dtype=vector.dtype), vector)


def _p_values(values: Array, tie: float) -> Array:
    """From chunks x cells x draws. NaN if any statistic is."""
    reached = (values >= tie * values[0, :, :1]).astype(values.dtype)
    return jnp.mean(jnp.where(jnp.isnan(values), values, reached), axis=(0, 2))
