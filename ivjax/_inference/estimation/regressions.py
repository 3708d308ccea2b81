"""Coefficients with their conventional standard errors, and the test of overidentifying restrictions."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.special

from ..._data.forms.covariance import SINGULAR
from ..._data.forms.dense import DenseForm
from ..._data.forms.published import PublishedForm
from ..._data.forms.reduced_form import FullForm
from ..._data.samples.collinearity import triangular_factor
from ..._numerics import checks
from ..._report.inference_results import Overidentification
from ..._runtime.warning import warn
from . import estimates, leverage

if TYPE_CHECKING:
    import pandas as pd

MENDED = (
    "The two-way cluster variance of a coefficient was negative, as it can be with few clusters, so the clusters' "
    "intersection was not subtracted from it. Compare with one-way clusters."
)
_INDEFINITE = (
    "The two-way cluster covariance of the coefficients was indefinite, as it can be with few clusters. Its "
    "correlations were mended, and its variances are those of coefficients(). Compare with one-way clusters."
)


def t_quantile(alpha: float, dof: int | None) -> float:
    """Two-sided: of Student's t, or of the normal."""
    return float(-(scipy.special.stdtrit(dof, alpha / 2) if dof else scipy.special.ndtri(alpha / 2)))


class Terms(NamedTuple):
    names: tuple[str, ...]
    estimates: np.ndarray
    errors: np.ndarray
    mended: bool


def frame(terms: Terms, level: Any, small_sample: Any, t_dof: int) -> "pd.DataFrame":
    import pandas as pd

    alpha = 1 - checks.probability("level", level)
    dof = t_dof if checks.truth("small_sample", small_sample) else None
    if terms.mended:
        warn(MENDED)
    t = terms.estimates / np.maximum(terms.errors, 1e-150)
    half = t_quantile(alpha, dof) * terms.errors
    pvalue = 2 * (scipy.special.stdtr(dof, -np.abs(t)) if dof else scipy.special.ndtr(-np.abs(t)))
    columns = {"estimate": terms.estimates, "std_error": terms.errors, "statistic": t, "pvalue": pvalue}
    ends = {"low": terms.estimates - half, "high": terms.estimates + half}
    return pd.DataFrame(columns | ends, index=pd.Index(terms.names, name="term"))


def covariance_frame(terms: Terms, matrix: np.ndarray, mended: bool) -> "pd.DataFrame":
    import pandas as pd

    if mended:
        warn(_INDEFINITE)
    names = pd.Index(terms.names, name="term")
    return pd.DataFrame(matrix, index=names, columns=names)


def reduced_form(form: FullForm) -> Terms:
    """The regression of the outcome on the instruments and controls."""
    return _on_exogenous(form, 0)


def first_stage(form: FullForm, index: int) -> Terms:
    """The same for one endogenous regressor."""
    return _on_exogenous(form, index + 1)


def _on_exogenous(form: FullForm, column: int) -> Terms:
    """For one column of [outcome, endogenous]."""
    k = len(form.r)
    rows = form.rows
    inverse = form.exogenous.to_coefficients
    order = np.roll(np.arange(len(inverse)), k)
    if isinstance(form, PublishedForm):
        variances = form.errors[:, column] ** 2
        mended = False
    elif rows is None or not isinstance(form, DenseForm):
        variances = form.omega[column, column] * np.sum(inverse**2, axis=1)
        mended = False
    else:
        basis = np.hstack([rows.controls(not rows.effects), rows.instruments])
        variances, mended = rows.covariance.variances(rows.residuals @ rows.loadings[k:, column], inverse @ basis.T)
        variances = form.factor * variances
    coefficients = inverse @ form.exogenous.loadings[:, column]
    return Terms(form.instruments + form.controls, coefficients[order], np.sqrt(variances[order]), mended)


@dataclasses.dataclass(frozen=True, eq=False)
class Structural:
    """A k-class estimate of the structural equation. Its sandwich has the fitted first stage in the middle."""

    form: FullForm
    kappa: float
    beta: np.ndarray

    @property
    def dof(self) -> int:
        return self.form.dof + len(self.form.r) - len(self.beta)

    @property
    def t_dof(self) -> int:
        return self.form.f_dof if self.form.clusters else self.dof

    @property
    def _dense(self) -> DenseForm:
        """For what `WithoutResiduals` never asks."""
        assert isinstance(self.form, DenseForm)
        return self.form

    @property
    def _factor(self) -> float:
        assert self.form.rows is not None
        return self.form.rows.covariance.factor(self._dense.n, self._counted_dof)

    @property
    def _counted_dof(self) -> int:
        """As `dof`, but effects that are nested in the clusters cost nothing."""
        form = self._dense
        return form.n - len(self.beta) - len(form.exogenous.triangle) + len(form.r) - form.absorbed

    @property
    def _b(self) -> np.ndarray:
        return np.append(1, -self.beta)

    @property
    def _on_instruments(self) -> np.ndarray:
        return self.form.exogenous.centred_loadings[-len(self.form.r) :]

    @property
    def _sum_of_squares(self) -> float:
        return float(np.sum((np.vstack([self.form.r, self.form.exogenous.residual_loadings]) @ self._b) ** 2))

    @functools.cached_property
    def _residuals(self) -> np.ndarray:
        assert (rows := self.form.rows) is not None
        k = len(self.form.r)
        loadings = rows.loadings @ self._b
        return rows.instruments @ loadings[:k] + rows.residuals @ loadings[k:]

    @functools.cached_property
    def _bread_root(self) -> np.ndarray:
        """Times its transpose, the inverse of the estimator's matrix of second moments; vast if that is singular."""
        moments, scale = estimates.k_class_moments(self.form, self.kappa)
        values, vectors = np.linalg.eigh(moments[1:, 1:])
        return vectors / np.sqrt(np.maximum(values, 1e-16 * values[-1] + 1e-30)) / scale[1:, None]

    @functools.cached_property
    def _influence(self) -> np.ndarray:
        """The error in beta is this times the structural errors."""
        assert (rows := self.form.rows) is not None
        return self._bread_root @ (self._on_instruments[:, 1:] @ self._bread_root).T @ rows.instruments.T

    def _errors_in(self, through_beta: np.ndarray, own: np.ndarray) -> np.ndarray:
        """For terms whose errors are `through_beta` times beta's, plus `own` times the errors' loadings on controls.

        Each row is a term's influence function or, under homoskedasticity, a factor of the covariance.
        """
        if (rows := self.form.rows) is None:
            return np.sqrt(self._sum_of_squares / self.dof) * np.hstack([through_beta @ self._bread_root, own])
        influence = through_beta @ self._influence
        if own.size:
            influence += own @ rows.controls(not rows.effects).T
        return influence

    def _terms(self, names: tuple[str, ...], values: np.ndarray, errors: np.ndarray) -> Terms:
        if (rows := self.form.rows) is None:
            return Terms(names, values, np.linalg.norm(errors, axis=1), False)
        variances, mended = rows.covariance.variances(self._residuals, errors)
        return Terms(names, values, np.sqrt(self._factor * variances), mended)

    def _covariance_of(self, errors: np.ndarray) -> tuple[np.ndarray, bool]:
        """And whether it had to be mended."""
        if (rows := self.form.rows) is None:
            return errors @ errors.T, False
        scale = np.linalg.norm(errors, axis=1) + 1e-150
        sums, mended = rows.covariance.of_products(self._residuals[None], errors / scale[:, None])
        return self._factor * sums * np.outer(scale, scale), mended

    def _errors_in_beta(self) -> np.ndarray:
        return self._errors_in(np.eye(len(self.beta)), np.zeros((len(self.beta), 0)))

    def _with_controls(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates of the endogenous regressors and then the controls, and `_errors_in` them."""
        count = len(self.form.controls)
        p = len(self.beta)
        inverse = self.form.exogenous.to_coefficients[:count, :count]
        on_controls = inverse @ self.form.exogenous.loadings[:count]
        errors = self._errors_in(np.vstack([np.eye(p), -on_controls[:, 1:]]), np.pad(inverse, ((p, 0), (0, 0))))
        return np.append(self.beta, on_controls @ self._b), errors

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        return self._covariance_of(self._errors_in_beta())[0]

    @functools.cached_property
    def endogenous(self) -> Terms:
        return self._terms(self.form.endogenous, self.beta, self._errors_in_beta())

    @functools.cached_property
    def terms(self) -> Terms:
        """The endogenous regressors, and then the controls."""
        return self._terms(self.form.endogenous + self.form.controls, *self._with_controls())

    def covariance_of_terms(self) -> tuple[np.ndarray, bool]:
        """And whether it had to be mended. If so, the variances stay those of `terms`, and the correlations move."""
        matrix, mended = self._covariance_of(self._with_controls()[1])
        if mended:
            ratios = self.terms.errors / np.sqrt(np.maximum(np.diag(matrix), 1e-300))
            matrix = matrix * np.outer(ratios, ratios)
        return matrix, mended

    def _whitened_loadings(self) -> np.ndarray:
        """The loadings on the instruments, scaled so that the moments have unit variance at these residuals."""
        rows = self.form.rows
        homoskedastic = self._sum_of_squares / self._dense.n
        if rows is None:
            return self._on_instruments / np.sqrt(homoskedastic)
        variance = rows.covariance.of_products(self._residuals[None], rows.instruments.T)[0]
        values, vectors = np.linalg.eigh(variance / homoskedastic)
        if values[0] <= SINGULAR * max(1.0, values[-1]):
            raise ValueError(
                f"the J test does not exist here, as an instrument varies in too few {rows.covariance.units} or "
                "only where the model fits exactly; remove or merge such instruments"
            )
        return vectors.T @ self._on_instruments / np.sqrt(values * homoskedastic)[:, None]

    def overidentification(self) -> Overidentification:
        """Sargan's or Hansen's J, with the weight matrix from these residuals and no small-sample factor."""
        k, p = len(self.form.r), len(self.beta)
        if k == p:
            raise ValueError(
                f"the J test needs more instruments than endogenous regressors, and here k = p = {k}; add an "
                "instrument, or use test('AR'), which needs no spare one"
            )
        statistic = float(triangular_factor(np.roll(self._whitened_loadings(), -1, axis=1))[-1, -1] ** 2)
        name = "Sargan" if self.form.cov == "homoskedastic" else "Hansen"
        return Overidentification(name, statistic, k - p, float(scipy.special.chdtrc(k - p, statistic)))

    @property
    def overidentification_doubt(self) -> str | None:
        form = self._dense
        # Sargan's variance is a mean over all rows. Hansen's is a sum, to which rows that are fitted exactly add zero.
        counted = form.n - (0 if form.rows is None else leverage.rows_fitted_exactly(form.rows))
        if (inflation := counted / self._counted_dof) < 4 / 3:
            return None
        remedy = "Cluster by the fixed effects" if form.absorbed > 1 else "Absorb any dummies and cluster by them"
        return (
            f"The J test is likely to over-reject: it has no small-sample factor, and so many controls or fixed "
            f"effects inflate it about {inflation:.1f} times. {remedy}, or use fewer."
        )


class WithoutResiduals(Structural):
    """For published estimates. The moments' variance is that of R b, from sigma, as there are no residuals."""

    @functools.cached_property
    def _root_of_variance(self) -> np.ndarray:
        contrast = np.kron(self._b, np.eye(len(self.form.r)))
        return np.linalg.cholesky(contrast @ self.form.sigma @ contrast.T)

    def _errors_in(self, through_beta: np.ndarray, own: np.ndarray) -> np.ndarray:
        return through_beta @ self._bread_root @ (self.form.r[:, 1:] @ self._bread_root).T @ self._root_of_variance

    def _whitened_loadings(self) -> np.ndarray:
        return np.linalg.solve(self._root_of_variance, self.form.r)

    @property
    def overidentification_doubt(self) -> None:
        return None


class LeastSquares(Structural):
    """OLS, which takes the endogenous regressors for their own instruments."""

    @classmethod
    def of(cls, form: FullForm) -> "LeastSquares":
        kappa = -form.dof  # R'R + dof omega is Y'Y, net of the controls.
        return cls(form, kappa, estimates.k_class(form, kappa))

    @functools.cached_property
    def _influence(self) -> np.ndarray:
        assert (rows := self.form.rows) is not None
        return self._bread_root @ (rows.responses()[:, 1:] @ self._bread_root).T
