"""Point estimates and measures of instrument strength."""

import numpy as np

from ..._data.forms.covariance import SINGULAR
from ..._data.forms.reduced_form import FullForm, ReducedForm
from ..._procedures import estimators


def _whitened(r: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r B and B, where B'omega B = I."""
    scale = np.sqrt(np.diag(omega))
    basis = np.linalg.inv(np.linalg.cholesky(omega / np.outer(scale, scale))).T / scale[:, None]
    return r @ basis, basis


def kappas(form: ReducedForm, dof: int) -> dict[str, float]:
    """The multiple of omega that each estimator takes from R'R. Fuller's has the constant 1.

    `dof` is the whole model's, which differs from the form's if that is a wide one's compact form.
    """
    scale = np.sqrt(np.diag(form.omega))
    liml = 0.0
    if len(form.r) >= len(scale):
        whitened, basis = _whitened(form.r / scale, form.metric / np.outer(scale, scale))
        _, values, right = np.linalg.svd(whitened, full_matrices=False)
        b = basis @ right[-1] / scale
        liml = float(values[-1] ** 2 / (b @ form.omega @ b))
    return {"2SLS": 0.0, "LIML": liml, "Fuller": liml - form.dof / dof}


def k_class_moments(form: ReducedForm, kappa: float) -> tuple[np.ndarray, np.ndarray]:
    """R'R - kappa omega in the units of the errors, and those units."""
    scale = np.sqrt(np.diag(form.omega))
    r = form.r / scale
    return r.T @ r - kappa * (form.omega / np.outer(scale, scale)), scale


def k_class(form: ReducedForm, kappa: float) -> np.ndarray:
    moments, scale = k_class_moments(form, kappa)
    return np.linalg.lstsq(moments[1:, 1:], moments[1:, 0], rcond=None)[0] * scale[0] / scale[1:]


def unbiased(form: FullForm, sign: int) -> float:
    """For one instrument whose first stage has this sign."""
    y, x = sign * form.r[0]
    with np.errstate(over="ignore"):
        found = float(estimators.unbiased(y, x, form.sigma))
    if not np.isfinite(found):
        raise ValueError(
            f"the data rule out a first stage of sign={sign}, so the unbiased estimate overflows; check it"
        )
    return found


def _contrast(form: ReducedForm, b: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The map from R's stacked columns to axes' R b, in units of the homoskedastic standard deviation."""
    return np.kron(b / np.sqrt(b @ form.metric @ b), axes.T)


def wald(form: FullForm, b: np.ndarray, axes: np.ndarray) -> float:
    """The Wald statistic for axes' R b = 0, with orthonormal `axes`. Infinite if a part with no variance is not 0."""
    contrast = _contrast(form, b, axes)
    sigma = form.sigma if b[0] else form.covariance_for(contrast)  # Tests share one sigma across null values.
    variances, vectors = np.linalg.eigh(contrast @ sigma @ contrast.T)
    squares = (vectors.T @ contrast @ form.r.T.ravel()) ** 2
    deviations = np.sqrt(np.maximum(np.diag(form.sigma), 0))  # A variance of zero can be rounded below it.
    rounding = 1e-14 * np.max(np.abs(contrast) @ deviations) ** 2  # Of the terms that cancel.
    exact = variances <= max(SINGULAR * max(1.0, variances[-1]), rounding)
    if squares[exact].sum() > SINGULAR * max(1.0, squares.sum()):
        return np.inf
    return float(np.sum(squares[~exact] / variances[~exact]))


def rank_statistic(form: ReducedForm) -> float:
    """The Wald statistic, over k, for the first stage in its weakest direction (Kleibergen and Paap 2006).

    It is Cragg and Donald's under homoskedasticity, and the first-stage F with one regressor.
    """
    k, p = len(form.r), len(form.endogenous)
    if not isinstance(form, FullForm):
        assert form.cov == "homoskedastic"
        return effective_f(form)
    first_stage, basis = _whitened(form.r[:, 1:], form.metric[1:, 1:])
    left, _, right = np.linalg.svd(first_stage)
    return wald(form, np.append(0, basis @ right[-1]), left[:, p - 1 :]) / k


def effective_f(form: ReducedForm) -> float:
    """Montiel Olea and Pflueger (2013), for one regressor. A wide form has it if its rows are independent."""
    variance = form.first_stage_variance
    assert variance is not None
    return float(form.r[:, 1] @ form.r[:, 1] / variance) if variance > SINGULAR * form.omega[1, 1] else np.inf


def figure_scales(form: ReducedForm, beta: np.ndarray) -> np.ndarray:
    """Homoskedastic standard errors, kept finite where the first stage vanishes."""
    b = np.append(1, -beta)
    scale = np.sqrt(np.diag(form.omega))[1:]
    first_stage = form.r[:, 1:] / scale
    _, values, right = np.linalg.svd(first_stage, full_matrices=False)
    residual_length = np.linalg.norm(form.for_estimates.exogenous.residual_loadings @ b)
    return residual_length * np.sqrt(right.T**2 @ (1 / (1 + values**2)) / form.dof) / scale
