"""A design with several regressors, as the tests of one coefficient see it."""

import dataclasses

import numpy as np

from . import coordinates
from .cells import Cells


def focused(cells: Cells, coefficient: int) -> Cells:
    """The same cells, with the columns of [S T] turned so that the first p span y - x beta0 and the nuisance.

    The tests are invariant to rotations of those p columns and of the instruments. These are used to make the first p
    means diagonal, as the square roots of the population roots in ascending order, and the last one non-negative.
    """
    setting = cells.setting
    p = cells.setting.p
    assert setting.omega is not None
    beta0 = np.asarray(setting.beta0)
    basis = coordinates.invariant_basis(setting.omega, beta0)
    # The null allows the coefficients b for which b[1 + coefficient] + beta0 b[0] = 0.
    constraint = basis[1 + coefficient] + beta0[coefficient] * basis[0]
    axes = np.linalg.qr(constraint[:, None], mode="complete")[0]
    across, within = np.split(cells.mean_matrices()[:, :p] @ axes, [1], axis=2)  # The other rows are zero.
    directions, lengths, _ = np.linalg.svd(within)
    means = np.zeros((len(cells), setting.k, p + 1))
    means[:, range(p), range(p)] = lengths[:, ::-1]
    means[:, :p, p:] = np.abs(directions.mT @ across)[:, ::-1]
    return dataclasses.replace(cells, setting=dataclasses.replace(setting, coefficient=coefficient), means=means)


def population_roots(cells: Cells) -> np.ndarray:
    """Of `focused` cells, ascending along each row. The first is zero under the null."""
    return np.diagonal(cells.mean_matrices(), axis1=1, axis2=2)[:, : cells.setting.p] ** 2
