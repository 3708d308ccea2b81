"""What every kind of fit knows of its reduced form. The kinds are in `dense`, `wide` and `published`."""

import abc
from dataclasses import dataclass, field

import numpy as np

from ..samples.rows import Roles
from ..samples.sample import DataSet
from .blind_spots import BlindSpot
from .covariance import SINGULAR
from .exogenous import Exogenous
from .partialled import PartialledRows
from .singularity import Singularity


@dataclass(frozen=True, kw_only=True)
class ReducedForm(abc.ABC):
    """The regression of Y = [outcome, endogenous] on the instruments Z, with residuals V.

    Weights are applied, and controls and fixed effects partialled out. Units are the data's own.
    """

    r: np.ndarray  # k x (p+1): (Z'Z)^(-1/2) Z'Y
    omega: np.ndarray  # (p+1) x (p+1): V'V / dof
    omega_rank: int
    n: int | None  # None if nobody said.
    dof: int  # n - k - rank(controls and fixed effects)
    cov: str
    cov_description: str
    outcome: str
    endogenous: tuple[str, ...]
    instruments: tuple[str, ...]
    controls: tuple[str, ...] = ()  # It begins with "Intercept" if there is one and nothing is absorbed.
    roles: Roles = Roles((), (), None, None, None)
    clusters: int | None = None  # The smaller count if two-way; the periods for Driscoll-Kraay.
    singularity: Singularity | None = None  # Of the covariance of r.
    blind_spot: BlindSpot | None = None  # Why that covariance cannot measure the instruments' strength.
    dropped_rows_by_cause: dict[str, int] = field(default_factory=dict)
    dropped_columns: dict[str, str] = field(default_factory=dict)  # From each name to the reason.
    warnings: tuple[str, ...] = ()  # Doubts about the data.
    notes: tuple[str, ...] = ()  # For the summary alone.
    sample: DataSet | None = None  # The rows as they were given, if they are at hand,
    rows: PartialledRows | None = None  # and as a robust covariance uses them.

    @property
    @abc.abstractmethod
    def for_estimates(self) -> "FullForm":
        """The form from which estimates and their standard errors are made."""

    @property
    @abc.abstractmethod
    def first_stage_variance(self) -> float | None:
        """The trace of the covariance of r's second column; None if that would take a form that is not at hand."""

    @property
    def dropped_rows(self) -> int:
        return sum(self.dropped_rows_by_cause.values())

    @property
    def f_dof(self) -> int:
        """The denominator degrees of freedom of a small-sample test."""
        return self.clusters - 1 if self.clusters else self.dof

    @property
    def metric(self) -> np.ndarray:
        """Omega or, if that is singular, a positive definite matrix with the same eigenvectors against r'r."""
        return self.omega if self.omega_rank == len(self.omega) else self.omega + self.r.T @ self.r / self.n


@dataclass(frozen=True, kw_only=True)
class FullForm(ReducedForm):
    """One that holds the whole covariance of r, in which the root of Z'Z is the symmetric one."""

    sigma: np.ndarray  # (p+1)k x (p+1)k: the covariance of r's stacked columns
    root_zz: np.ndarray
    exogenous: Exogenous
    unrepaired: np.ndarray | None = None  # A two-way sigma as it was, if it was indefinite.

    @property
    def for_estimates(self) -> "FullForm":
        return self

    def covariance_for(self, contrast: np.ndarray) -> np.ndarray:
        """Sigma, without a two-way repair if the contrast's own covariance is positive definite without it."""
        if self.unrepaired is not None and np.linalg.eigvalsh(contrast @ self.unrepaired @ contrast.T)[0] > SINGULAR:
            return self.unrepaired
        return self.sigma

    @property
    def first_stage_variance(self) -> float:
        k = len(self.r)
        return float(np.trace(self.covariance_for(np.eye(k, 2 * k, k) / np.sqrt(self.metric[1, 1]))[k:, k:]))
