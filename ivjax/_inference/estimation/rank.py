"""The test of Lewis and Mertens (2022) for weak instruments with several regressors, under any covariance.

Write tr(.) for the matrix of the traces of a matrix's k x k blocks, W for Sigma, and W_2 for its first-stage part.
With Phi = tr(W_2), the statistic is the least eigenvalue of Phi^(-1/2) R_2'R_2 Phi^(-1/2). The null is that the Nagar
bias of 2SLS can exceed a share of its worst case. Their simplified bound on that bias gives the largest concentration
that the null allows, and Imhof's approximation from three cumulants gives the statistic's quantile there.
"""

import math

import numpy as np
import scipy.special

from ..sample_statistics import SampleStatistics


def _blocks(statistics: SampleStatistics) -> np.ndarray:
    """W, with [i, :, j, :] for a block. A two-way repair is left out if the first stage does not need it."""
    columns = statistics.p + 1
    form = statistics.full
    sigma = statistics.sigma
    if form.unrepaired is not None and form.singularity is None:
        sigma = form.covariance_for(np.kron(np.diag(np.diag(form.omega) ** -0.5)[1:], np.eye(statistics.k)))
    return sigma.reshape(columns, statistics.k, columns, statistics.k)


def _traces(blocks: np.ndarray) -> np.ndarray:
    return np.einsum("iaja->ij", blocks)


def _whitening(matrix: np.ndarray) -> np.ndarray:
    """An A with A matrix A' = I. Only norms are taken of what it whitens, so any such A will do."""
    units = np.sqrt(np.diag(matrix))
    return np.linalg.inv(np.linalg.cholesky(matrix / np.outer(units, units))) / units


def statistic(statistics: SampleStatistics) -> float:
    phi = statistics.k * statistics.omega[1:, 1:] if statistics.homoskedastic else _traces(_blocks(statistics))[1:, 1:]
    return float(np.linalg.svd(statistics.form.r[:, 1:] @ _whitening(phi).T, compute_uv=False)[-1] ** 2)


def _norms(statistics: SampleStatistics) -> tuple[float, float, float, list[float]]:
    """The spectral norms of the paper's Psi, of Psi recentred, of V, and of tr(V^j) for j = 1, 2, 3.

    V is W_2 with its regressors whitened, so that tr(V) = k I. Psi is the first stage's rows of W, whitened in the
    same way, with its columns whitened by tr(W).
    """
    k, p = statistics.k, statistics.p
    if statistics.homoskedastic:  # Every block is a multiple of the identity.
        return 1.0, abs(k / (p + 1) - 1), 1.0, [k] * 3
    blocks = _blocks(statistics)
    by_regressor = _whitening(_traces(blocks)[1:, 1:] / k)
    rows = np.tensordot(by_regressor, blocks[1:], 1)
    v = np.einsum("iajb,lj->ialb", rows[:, :, 1:], by_regressor).reshape(p * k, p * k)
    # The repaired traces are positive definite even where the others are not.
    psi = np.einsum("iajb,ej->iabe", rows, _whitening(_traces(statistics.sigma.reshape(blocks.shape))))
    recentred = np.einsum("ab,icce->iabe", np.eye(k), psi) / (p + 1) - psi
    square = v @ v
    of_powers = [np.linalg.norm(_traces(power.reshape(p, k, p, k)), 2) for power in (v, square, square @ v)]
    of_psi, of_recentred = (float(np.linalg.norm(each.reshape(-1, p + 1), 2)) for each in (psi, recentred))
    return of_psi, of_recentred, float(np.linalg.eigvalsh(v)[-1]), list(map(float, of_powers))


def critical_value(statistics: SampleStatistics, tolerance: float, alpha: float) -> float:
    k, p = statistics.k, statistics.p
    of_psi, of_recentred, of_v, of_powers = _norms(statistics)
    # The sharper bound needs two spare instruments.
    concentration = (min(math.sqrt(2 * (p + 1) / k) * of_recentred, of_psi) if k > p + 1 else of_psi) / tolerance
    first, second, third = (
        2 ** (j - 1) * math.factorial(j - 1) * (norm + j * k * concentration * of_v ** (j - 1))
        for j, norm in enumerate(of_powers, start=1)
    )
    ratio = second / third
    dof = 8 * second * ratio**2
    return float(((scipy.special.chdtri(dof, alpha) - dof) / (4 * ratio) + first) / k)
