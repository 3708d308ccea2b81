"""Point estimates and measures of instrument strength."""

import numpy as np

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
    liml = np.linalg.svd(_whitened(r, omega)[0], compute_uv=False)[-1] ** 2 if len(r) >= len(omega) else 0.0

    def estimate(kappa: float) -> np.ndarray:
        moments = r.T @ r - kappa * omega
        return np.linalg.lstsq(moments[1:, 1:], moments[1:, 0], rcond=None)[0] * scale[0] / scale[1:]

    return {"2SLS": estimate(0.0), "LIML": estimate(liml), "Fuller": estimate(liml - 1)}


def rank_statistic(form: ReducedForm) -> float:
    """The Wald statistic, over k, for the first stage in its weakest direction (Kleibergen and Paap 2006).

    It is Cragg and Donald's under homoskedasticity, and the first-stage F with one regressor.
    """
    k, p = len(form.r), len(form.endogenous)
    first_stage, basis = _whitened(form.r[:, 1:], form.omega[1:, 1:])
    left, _, right = np.linalg.svd(first_stage)
    contrast = np.kron(basis @ right[-1], left[:, p - 1 :].T)
    value = contrast @ form.r[:, 1:].T.ravel()
    return float(value @ np.linalg.solve(contrast @ form.sigma[k:, k:] @ contrast.T, value) / k)


def effective_f(form: ReducedForm) -> float:
    """Montiel Olea and Pflueger (2013), for one regressor."""
    k = len(form.r)
    return float(form.r[:, 1] @ form.r[:, 1] / np.trace(form.sigma[k:, k:]))


def standard_errors(form: ReducedForm, beta: np.ndarray) -> np.ndarray:
    """The conventional ones. They are unreliable with weak instruments, and only set the scale of figures."""
    b, scale = np.append(1, -beta), np.sqrt(np.diag(form.omega))[1:]
    first_stage = form.r[:, 1:] / scale
    return np.sqrt(b @ form.omega @ b * np.diag(np.linalg.inv(first_stage.T @ first_stage + np.eye(len(beta))))) / scale
