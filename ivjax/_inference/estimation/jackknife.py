"""UJIVE and the jackknife AR statistic, from the sums in `_data/forms/jackknife.py`."""

import dataclasses

import numpy as np

from ..._data.forms import jackknife
from ..._data.forms.reduced_form import ReducedForm
from ..._data.forms.wide import WideForm
from ..._numerics.errors import ConvergenceError
from .regressions import Terms

UJIVE = "UJIVE"
STRONG = 4.14  # What Mikusheva and Sun (2022) ask of their statistic before a jackknife t test is used.
_NOTABLE_MOVE = 0.1  # In standard errors.


@dataclasses.dataclass(frozen=True, eq=False)
class Jackknife:
    """It serves as a regression too, whose one term is the endogenous regressor."""

    form: ReducedForm
    sums: jackknife.Sums

    @classmethod
    def of(cls, form: ReducedForm) -> "Jackknife":
        assert form.sample is not None
        return cls(form, jackknife.sums(form.sample, form.fitted_exactly if isinstance(form, WideForm) else None))

    @property
    def dropped_rows(self) -> int:
        assert self.form.n is not None
        return self.form.n - self.sums.rows

    @property
    def has_test(self) -> bool:
        return self.sums.quadratics is not None

    @property
    def quadratics(self) -> jackknife.Quadratics:
        if self.sums.quadratics is None:
            raise ConvergenceError(jackknife.NOT_CONVERGED)
        return self.sums.quadratics

    def moments(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """e'A e and its estimated variance, for each row of weights on the unit columns."""
        quadratics = self.quadratics
        first, second = unit.T
        squares = np.stack([first**2, 2 * first * second, second**2], axis=-1)
        return np.sum(unit @ quadratics.form * unit, axis=-1), np.sum(squares @ quadratics.variance * squares, axis=-1)

    def statistic(self, b: np.ndarray) -> np.ndarray:
        """For each row b, which is proportional to (1, -beta0).

        The variance's estimate can fail to be positive in a tiny sample. That is no evidence, and gives -inf.
        """
        unit = b @ self.quadratics.to_unit.T
        form, variance = self.moments(unit / np.hypot(*unit.T)[:, None])
        return np.divide(form, np.sqrt(np.abs(variance)), out=np.full(len(b), -np.inf), where=variance > 0)

    @property
    def strength(self) -> float:
        return float(self.statistic(np.array([[0.0, 1.0]]))[0])

    @property
    def endogenous(self) -> Terms:
        if (ujive := self.sums.ujive) is None:
            raise ValueError("UJIVE does not exist here, as its first stage is exactly zero; use test('AR-jackknife')")
        return Terms(self.form.endogenous, np.array([ujive.estimate]), np.array([ujive.error]), False)

    terms = endogenous

    @property
    def t_dof(self) -> int:
        return self.sums.clusters - 1 if self.sums.clusters else self.form.dof + len(self.form.r) - 1

    @property
    def move_when_centred(self) -> str | None:
        """G does not annihilate a constant from the left, so the estimate depends on where zero lies in y and in x."""
        found = self.sums.ujive
        if found is None or found.centred is None or abs(found.centred - found.estimate) <= _NOTABLE_MOVE * found.error:
            return None
        return (
            f"UJIVE changes when a constant is added to the outcome or the regressor. It is {found.estimate:.4g} here, "
            f"and would be {found.centred:.4g} with both centred."
        )

    @property
    def centring_doubt(self) -> str | None:
        return self.move_when_centred and f"{self.move_when_centred} Subtract their means, and fit again."

    def covariance_of_terms(self) -> tuple[np.ndarray, bool]:
        return np.diag(self.endogenous.errors**2), False
