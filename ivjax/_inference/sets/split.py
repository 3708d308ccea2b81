"""The model as seen from one coefficient, with the other endogenous regressors as a nuisance."""

import dataclasses
import functools

import numpy as np

from ..._data.forms.dense import DenseForm
from ..._data.forms.published import PublishedForm
from ..._data.forms.reduced_form import FullForm
from ..._data.samples.collinearity import triangular_factor, triangular_inverse
from ..._model.circle import Circle
from ..._procedures.moments import batches
from . import sphere_search

_FLOOR = 1e-12  # Added to a robust covariance that may be singular, in units of the homoskedastic one.
_LEAST_VARIANCE = 1e-18  # Stands for that of a combination without error. It is well above rounding error.


@dataclasses.dataclass(frozen=True, eq=False)
class Split:
    """The columns [outcome, regressor, nuisance], combined so that R'R + omega is the identity.

    The nuisance keeps its span, and cos(a) times the first column plus sin(a) times the second is y - x beta(a), up
    to the nuisance. In these coordinates a confidence set has a width of order one, whatever the strength or units.
    A control counts as both a regressor and an instrument, and its column has no error.
    """

    form: FullForm
    r: np.ndarray
    root_omega: np.ndarray
    to_data: np.ndarray  # From weights on these columns to weights on the form's.
    circle: Circle
    control: np.ndarray | None  # The direction of a control that the others leave, in the basis of the controls.

    @classmethod
    def of(cls, form: FullForm, name: str) -> "Split":
        k = len(form.r)
        count = len(form.controls)
        exogenous = form.exogenous
        r = exogenous.centred_loadings[-k:]
        root = exogenous.residual_loadings / np.sqrt(form.dof)
        control = None
        if name in form.endogenous:
            place = 1 + form.endogenous.index(name)
        else:
            row = exogenous.to_coefficients[form.controls.index(name), :count]
            place = r.shape[1]
            length = 1 / np.linalg.norm(row)
            control = row * length
            r = np.vstack([np.pad(r, ((0, 0), (0, 1))), np.append(control @ exogenous.loadings[:count], length)])
            root = np.pad(root, ((0, 0), (0, 1)))
        order = [*(j for j in range(1, r.shape[1]) if j != place), place, 0]
        triangle = triangular_factor(np.vstack([r, root])[:, order])
        triangle *= np.sign(np.diag(triangle))[:, None]
        to_data = triangular_inverse(triangle)[np.argsort(order), ::-1]
        to_data[:, 1] *= -1
        centre, scale = triangle[-2:, -1] / triangle[-2, -2]
        return cls(form, r @ to_data, root @ to_data, to_data, Circle(float(centre), float(scale), np.eye(2)), control)

    @property
    def k(self) -> int:
        return len(self.r)

    @property
    def nuisance(self) -> int:
        return self.r.shape[1] - 2

    @functools.cached_property
    def omega(self) -> np.ndarray:
        return self.root_omega.T @ self.root_omega

    @functools.cached_property
    def sigma(self) -> np.ndarray:
        """The robust covariance of the stacked columns of `r`."""
        form = self.form
        rows = self.form.rows
        if isinstance(form, PublishedForm):
            columns = np.linalg.solve(form.exogenous.residual_loadings / np.sqrt(form.dof), self.root_omega)
            loading = np.kron(columns, form.rotation.T)
            return loading.T @ form.sigma @ loading
        assert isinstance(form, DenseForm) and rows is not None
        instruments = rows.instruments.T
        if self.control is not None:
            instruments = np.vstack([instruments, rows.controls(not rows.effects) @ self.control])
        standardised = form.factor * form.dof * rows.covariance.of_products(rows.residuals.T, instruments)[0]
        loading = np.kron(self.root_omega, np.eye(self.k))
        sigma = loading.T @ (standardised + _FLOOR * np.eye(len(standardised))) @ loading
        return sigma + _FLOOR**2 * np.eye(len(sigma))

    def angle(self, beta: np.ndarray) -> np.ndarray:
        return np.arctan((beta - self.circle.centre) / self.circle.scale)

    def spans(self, angle: np.ndarray) -> np.ndarray:
        """For each angle, an orthonormal basis of the null: y - x beta, and then the nuisance."""
        spans = np.zeros((len(angle), self.nuisance + 2, self.nuisance + 1))
        spans[:, :2, 0] = self.circle.directions(angle)
        spans[:, 2:, 1:] = np.eye(self.nuisance)
        return spans

    def least(self, function: sphere_search.Objective, angle: np.ndarray) -> np.ndarray:
        """At each angle, the minimum over the nuisance of `function(angles, b)`, where b weights the columns."""

        def objective(owner: np.ndarray, x: np.ndarray) -> np.ndarray:
            b = np.hstack([x[:, :1] * self.circle.directions(angle[owner]), x[:, 1:]])
            return np.concatenate([function(angle[owner[rows]], b[rows]) for rows in batches(self.r, len(x))])

        return sphere_search.least(objective, np.linalg.svd(self.r @ self.spans(angle))[2][:, -1])

    @functools.cached_property
    def eigenvectors(self) -> np.ndarray:
        """A column b with b'omega b = 1 for each of the ascending `roots` with no null imposed."""
        axes = np.linalg.svd(self.root_omega)[2].T
        return axes / np.sqrt(np.maximum(np.sum((self.root_omega @ axes) ** 2, axis=0), _LEAST_VARIANCE))

    def roots(self, spans: np.ndarray) -> np.ndarray:
        """The ascending solutions of |B'R'R B - root B'omega B| = 0 for each B. A singular omega makes one vast."""

        def squares(part: np.ndarray) -> np.ndarray:
            values = np.linalg.svd(part @ spans, compute_uv=False) ** 2
            return np.pad(values, ((0, 0), (0, spans.shape[-1] - values.shape[-1])))

        explained = squares(self.r)[:, ::-1]
        return explained / np.maximum(squares(self.root_omega), _LEAST_VARIANCE)
