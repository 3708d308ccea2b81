"""The t ratio of 2SLS, with the standard error of the structural residuals, and the tests of it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ..._procedures.families import tf_curve
from ..._runtime.arrays import Array, pytree
from .batch import Batch, Grid, Partialled
from .interface import BatchedTest, Reader, Simulation
from .units import Units


@pytree
class TwoStage(Reader):
    """For each truth, the 2SLS estimate and its variance before any factor, in the units of the weights."""

    responses: Array

    @staticmethod
    def units_of(grid: Grid) -> np.ndarray:
        return np.linalg.norm(grid.root, axis=1)

    @classmethod
    def of(cls, grid: Grid) -> "TwoStage":
        return cls(grid.responses / cls.units_of(grid)[:, None])

    def __call__(self, data: Partialled, units: Units, key: Array) -> Array:
        def of_truth(weights: Array) -> Array:
            outcome, first_stage = weights @ data.loadings.T
            influence = first_stage / (first_stage @ first_stage)
            estimate = outcome @ influence
            residuals = data.columns(weights[:1] - estimate * weights[1:])
            if units.kind == "homoskedastic":
                return jnp.stack([estimate, jnp.sum(residuals**2) * (influence @ influence)])
            return jnp.stack([estimate, units.covariance(residuals, (influence @ data.instruments)[None])[0, 0]])

        return jax.lax.map(of_truth, self.responses)

    @classmethod
    def t_ratios(cls, batch: Batch) -> np.ndarray:
        """data sets x truths x nulls"""
        estimate, variance = np.moveaxis(np.asarray(batch.sums.read[cls.__name__], float), -1, 0)
        dof = batch.counted_dof[:, None] + batch.k - 1
        factor = (
            1 / (dof - batch.nested_rank) if batch.sums.covariance is None else batch.covariance.factor(batch.n, dof)
        )
        scale = np.divide(*cls.units_of(batch.grid))
        return (scale * estimate[..., None] - batch.grid.nulls) / (scale * np.sqrt(factor * variance)[..., None])


@dataclasses.dataclass
class ByTRatio(BatchedTest):
    """Wald, or tF."""

    simulation: Simulation
    adjusted: bool

    def readers(self) -> list[Reader]:
        return [TwoStage.of(self.simulation.grid)]

    def margins(self, batch: Batch) -> np.ndarray:
        alpha = self.simulation.options.alpha
        ratio = np.abs(TwoStage.t_ratios(batch))
        if not self.adjusted:
            return -scipy.special.ndtri(alpha / 2) - ratio
        curve = tf_curve.curve(alpha)
        f = np.abs(batch.r[..., 1]) / np.sqrt(batch.sigma[:, 1:, 1:])
        return 1 - ratio * curve.reciprocal(curve.edge / f)
