"""Point estimates and measures of instrument strength."""

import numpy as np

from .._data.covariance import SINGULAR
from .._data.reduced_form import ReducedForm


def _whitened(r: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r B and B, where B'omega B = I."""
    basis = (
        np.linalg.inv(np.linalg.cholesky(omega / np.sqrt(np.outer(*[np.diag(omega)] * 2)))).T
        / np.sqrt(np.diag(omega))[:, None]
    )
    return r @ basis, basis


def k_class(form: ReducedForm) -> dict[str, np.ndarray]:
    """2SLS, LIML and Fuller's estimator with constant 1."""
    scale = np.sqrt(np.diag(form.omega))
    r, omega = form.r / scale, form.omega / np.outer(scale, scale)
    liml = 0.0
    if len(r) >= len(omega):
        whitened, basis = _whitened(r, form.metric / np.outer(scale, scale))
        _, values, right = np.linalg.svd(whitened, full_matrices=False)
        liml = values[-1] ** 2 / (right[-1] @ basis.T @ omega @ basis @ right[-1])

    def estimate(kappa: float) -> np.ndarray:
        moments = r.T @ r - kappa * omega
        return np.linalg.lstsq(moments[1:, 1:], moments[1:, 0], rcond=None)[0] * scale[0] / scale[1:]

    return {"2SLS": estimate(0.0), "LIML": estimate(liml), "Fuller": estimate(liml - 1)}


def wald(form: ReducedForm, b: np.ndarray, axes: np.ndarray) -> float:
    """The Wald statistic for axes' R b = 0, with orthonormal `axes`. Infinite if a part with no variance is not 0."""
    contrast = np.kron(b / np.sqrt(b @ form.metric @ b), axes.T)
    variances, vectors = np.linalg.eigh(contrast @ form.sigma @ contrast.T)
    squares = (vectors.T @ contrast @ form.r.T.ravel()) ** 2
    exact = variances <= SINGULAR * max(1.0, variances[-1])
    if squares[exact].sum() > SINGULAR * max(1.0, squares.sum()):
        return np.inf
    return float(np.sum(squares[~exact] / variances[~exact]))


def rank_statistic(form: ReducedForm) -> float:
    """The Wald statistic, over k, for the first stage in its weakest direction (Kleibergen and Paap 2006).

    It is Cragg and Donald's under homoskedasticity, and the first-stage F with one regressor.
    """
    k, p = len(form.r), len(form.endogenous)
    first_stage, basis = _whitened(form.r[:, 1:], form.metric[1:, 1:])
    left, _, right = np.linalg.svd(first_stage)
    return wald(form, np.append(0, basis @ right[-1]), left[:, p - 1 :]) / k


def effective_f(form: ReducedForm) -> float:
    """Montiel Olea and Pflueger (2013), for one regressor."""
    k = len(form.r)
    variance = np.trace(form.sigma[k:, k:])
    return float(form.r[:, 1] @ form.r[:, 1] / variance) if variance > SINGULAR * form.omega[1, 1] else np.inf


def standard_errors(form: ReducedForm, beta: np.ndarray) -> np.ndarray:
    """The conventional ones. They are unreliable with weak instruments, and only set the scale of figures."""
    b, scale = np.append(1, -beta), np.sqrt(np.diag(form.omega))[1:]
    first_stage = form.r[:, 1:] / scale
    return np.sqrt(b @ form.omega @ b * np.diag(np.linalg.inv(first_stage.T @ first_stage + np.eye(len(beta))))) / scale
