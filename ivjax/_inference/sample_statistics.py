"""A data set's S and T at any null value."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.special

from .._data.forms.dense import DenseForm
from .._data.forms.published import GIVEN, PublishedForm
from .._data.forms.reduced_form import FullForm, ReducedForm
from .._data.forms.wide import WideForm
from .._model import coordinates
from .._model.circle import Circle
from .._model.coordinates import Covariance, Invariants
from .._model.setting import Setting
from .._numerics import checks, extrema
from .._numerics.circle import quadratic_eigenvalues
from .._procedures.moments import squared_length
from .._procedures.needs import Errors, Situation
from .estimation import estimates, leverage
from .estimation.jackknife import UJIVE, Jackknife
from .estimation.regressions import LeastSquares, Structural, WithoutResiduals

# Added, in units of the errors' variance, to a singular covariance. Statistics that have a limit as it
# vanishes are then within rounding error of that limit, and only those are offered.
_FLOOR = 1e-12
_SURVEY_POINTS = 1024  # For the stationary points of AR, a ratio of polynomials of degree 2k, which has under 4k.
_NOTABLE_LOSS = 0.15  # Of the variance, through too few lags. It alone makes the size about 0.07.


def ar_critical(k: int, alpha: float, f_dof: int | None) -> float:
    """For Q_S: from F with these degrees of freedom, or from chi-square."""
    return k * scipy.special.fdtri(k, f_dof, 1 - alpha) if f_dof else scipy.special.chdtri(k, alpha)


def floored(sigma: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """For a singular Sigma, or a stack of them."""
    variances = np.repeat(np.diagonal(omega, axis1=-2, axis2=-1), sigma.shape[-1] // omega.shape[-1], axis=-1)
    return sigma + _FLOOR * variances[..., None] * np.eye(sigma.shape[-1])


@dataclasses.dataclass(frozen=True, eq=False)
class SampleStatistics:
    form: ReducedForm

    @property
    def k(self) -> int:
        return len(self.form.r)

    @property
    def p(self) -> int:
        return len(self.form.endogenous)

    @property
    def homoskedastic(self) -> bool:
        return self.form.cov == "homoskedastic"

    @property
    def published(self) -> bool:
        """Whether it came from coefficients and their covariance, without the rows."""
        return isinstance(self.form, PublishedForm)

    @property
    def invariant(self) -> bool:
        """With one instrument, any Sigma is an omega."""
        return self.homoskedastic or self.k == 1

    @property
    def errors(self) -> Errors:
        if self.homoskedastic:
            return Errors.HOMOSKEDASTIC
        if self.form.cov in ("HC0", "HC1", GIVEN):
            return Errors.HETEROSKEDASTIC
        if self.form.cov != "cluster":
            return Errors.SERIAL
        return Errors.CLUSTERED if len(self.form.roles.clusters) == 1 else Errors.TWO_WAY

    @property
    def situation(self) -> Situation:
        """What a test's needs are checked against."""
        singularity = self.form.singularity
        return Situation(
            self.k,
            self.p,
            self.errors,
            rows=self.form.rows is not None or self.form.sample is not None,
            singular=singularity is not None,
            singular_at_every_null=singularity is not None and singularity.at_every_null,
            wide=self.wide,
        )

    @property
    def wide(self) -> bool:
        return isinstance(self.form, WideForm)

    @property
    def obstacle(self) -> str | None:
        """What `in_full` needs, if it cannot be afforded."""
        return self.form.obstacle if isinstance(self.form, WideForm) else None

    @property
    def full(self) -> FullForm:
        """The form, for what needs its whole covariance and has therefore asked for `in_full` first."""
        assert isinstance(self.form, FullForm)
        return self.form

    @functools.cached_property
    def _dense(self) -> "SampleStatistics":
        assert isinstance(self.form, WideForm)
        return SampleStatistics(self.form.dense())

    @property
    def in_full(self) -> "SampleStatistics":
        """Those of the dense model, if the form is wide. `catalogue.in_full` checks that it can be afforded."""
        return self._dense if self.wide else self

    @functools.cached_property
    def bootstrap_doubt(self) -> leverage.Doubt | None:
        """Every warning that offers a wild test asks for it, and it takes longer than the fit."""
        assert self.form.rows is not None
        return leverage.bootstrap_doubt(self.form.rows)

    @functools.cached_property
    def jackknife(self) -> Jackknife:
        return Jackknife.of(self.form)

    @functools.cached_property
    def sigma(self) -> np.ndarray:
        form = self.full
        if form.singularity is None:
            return form.sigma
        return floored(form.sigma, form.omega)

    @functools.cached_property
    def omega(self) -> np.ndarray:
        return self.sigma[:: self.k, :: self.k] if self.invariant and not self.wide else self.form.metric

    @functools.cached_property
    def covariance(self) -> Covariance:
        residual_omega = self.omega if self.homoskedastic else self.form.metric
        return Covariance(self.sigma, self.form.n, self.full.root_zz, residual_omega)

    @functools.cached_property
    def structural(self) -> dict[str, Structural]:
        form = self.form.for_estimates
        kind = WithoutResiduals if self.published else Structural
        kappas = estimates.kappas(form, self.form.dof)
        return {name: kind(form, kappa, estimates.k_class(form, kappa)) for name, kappa in kappas.items()}

    @functools.cached_property
    def regressions(self) -> dict[str, Structural]:
        """Every estimator that has coefficients: those that use the instruments, and OLS."""
        return self.structural | ({} if self.published else {"OLS": LeastSquares.of(self.form.for_estimates)})

    def estimator(self, name: Any) -> str:
        """A user's choice among the `regressions` and UJIVE."""
        if self.published and isinstance(name, str) and name.upper() in ("OLS", UJIVE):
            raise ValueError(
                f"estimator={name!r} needs the rows of the data, which this fit does not hold; use 2SLS, LIML or Fuller"
            )
        return checks.choice("estimator", name, [*self.regressions, UJIVE])

    def small_sample(self, wanted: Any) -> bool:
        """A user's choice of whether to refer tests to t and F."""
        if (chosen := checks.truth("small_sample", wanted)) and not self.form.n:
            raise ValueError("small_sample=True needs the sample size; pass n= to fit_estimates")
        return chosen

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        return {name: each.beta for name, each in self.structural.items()}

    @functools.cached_property
    def circle(self) -> Circle:
        return Circle.of(self.omega if self.form.singularity is None else self.form.metric)

    def setting(self, beta0: np.ndarray | float, invariant: bool = False) -> Setting:
        sigma = self.covariance if self.p == 1 and not self.wide else None
        return Setting(self.k, self.p, self.invariant or invariant, self.omega, beta0, sigma)

    @functools.cached_property
    def _sigma_for_ar(self) -> np.ndarray | None:
        """An indefinite two-way sigma as it was, if the variance of R b is positive definite at every null even so.

        It is so if it is at infinity, and its determinant, a polynomial in beta0, has no real root.
        """
        form = self.full
        k = self.k
        if form.unrepaired is None or self.p > 1 or form.singularity is not None:
            return None
        units = np.repeat(np.sqrt(np.diag(form.omega)), k)
        sigma = form.unrepaired / np.outer(units, units)
        if np.linalg.eigvalsh(sigma[k:, k:])[0] <= _FLOOR:
            return None
        roots = quadratic_eigenvalues(sigma[:k, :k], -sigma[:k, k:] - sigma[k:, :k], sigma[k:, k:])
        return form.unrepaired if np.abs(roots.imag).min() > np.sqrt(_FLOOR) else None

    def between(self, a: np.ndarray, b: np.ndarray, sigma: np.ndarray | None = None) -> np.ndarray:
        """The covariance of R a with R b, for each row."""
        sigma = self.sigma if sigma is None else sigma
        blocks = sigma.reshape(self.p + 1, self.k, self.p + 1, self.k).transpose(0, 2, 1, 3)
        return np.tensordot(a[..., :, None] * b[..., None, :], blocks, 2)

    @functools.cached_property
    def by_instrument(self) -> np.ndarray | None:
        """Each row of R's own covariance, if the rows are uncorrelated. A null value then costs k steps, not k^3."""
        if not self.published:
            return None
        blocks = self.sigma.reshape(self.p + 1, self.k, self.p + 1, self.k)
        own = np.einsum("iaja->aij", blocks)
        return own if np.count_nonzero(own) == np.count_nonzero(blocks) else None

    @functools.cached_property
    def _approximations(self) -> list[leverage.Wishart]:
        return leverage.approximations(self.form) if isinstance(self.form, DenseForm) else []

    def likely_size(self, f_dof: int | None = None) -> float:
        """About how often a 5% test would reject a true null on data like these. `f_dof` is for AR against F."""
        form = self.form
        if self.homoskedastic:
            return leverage.LEVEL if f_dof or not form.n else leverage.homoskedastic_size(self.k, self.p, form.dof)
        critical = ar_critical(self.k, leverage.LEVEL, f_dof)
        return max((each.size(critical) for each in self._approximations), default=leverage.LEVEL)

    def size_doubt(self, f_dof: int | None) -> leverage.Doubt | None:
        """Why the tests that take the covariance as known are likely to over-reject, if they are."""
        if (size := self.likely_size(f_dof)) <= leverage.LIMIT:
            return None
        form = self.form
        often = leverage.how_often(size)
        instruments = f"{self.k} instrument{'s' * (self.k > 1)}"
        if self.homoskedastic or form.rows is None:
            reason = (
                f"The tests are likely to over-reject: on data like these, a 5% test can reject a true null {often}. "
                f"The errors' covariance rests on {form.dof} degrees of freedom, which are too few for {instruments}."
            )
        else:
            lags = " for so many lags," * bool(form.rows.covariance.lags)
            fault = f"too few{lags} or too uneven in their leverage"
            if leverage.missed_by_lags(form.rows) > _NOTABLE_LOSS:
                fault = "too few, too uneven in their leverage, or too persistent for the lags"
            reason = (
                f"The robust tests are likely to over-reject: on data like these, a 5% AR test rejects a true null "
                f"{often}. The covariance for {instruments} rests on {form.clusters or form.n} "
                f"{form.rows.covariance.units}, which are {fault}."
            )
        return leverage.Doubt(reason, noisy_covariance=True)

    def exact_anderson_rubin(self, b: np.ndarray) -> np.ndarray:
        """As `anderson_rubin`, but infinite where a moment that is not zero has no variance."""
        if self.form.singularity is None:
            return self.anderson_rubin(b)
        return np.array([estimates.wald(self.full, row, np.eye(self.k)) for row in b])

    def anderson_rubin(self, b: np.ndarray, repaired: bool = False) -> np.ndarray:
        """Q_S for each row b, which is proportional to (1, -beta0). The other tests use the `repaired` sigma."""
        moments = b @ self.form.r.T
        if self.homoskedastic:
            return np.sum(moments**2, axis=-1) / np.sum(b @ self.omega * b, axis=-1)
        if self.by_instrument is not None:
            return np.sum(moments**2 / np.einsum("ni,lij,nj->nl", b, self.by_instrument, b), axis=-1)
        pieces = np.array_split(np.arange(len(b)), 1 + len(b) * self.k**2 // 4_000_000)
        sigma = None if repaired else self._sigma_for_ar
        solved = [np.linalg.solve(self.between(b[at], b[at], sigma), moments[at, :, None])[..., 0] for at in pieces]
        return np.sum(moments * np.concatenate(solved), axis=-1)

    def vectors(self, beta0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S and T (k x p) for each row of `beta0`."""
        if not self.invariant:
            s, t = self.covariance.vectors(self.form.r, beta0[:, 0])
            return s, t[..., None]
        both = self.form.r @ coordinates.invariant_basis(self.omega, beta0)
        return both[..., 0], both[..., 1:]

    def invariants(self, beta0: np.ndarray) -> Invariants:
        """Q_S, z and tau; if errors are not homoskedastic, their HAR forms."""
        if not self.invariant:
            return self.covariance.har_invariants(self.form.r, beta0[:, 0])
        s, t = self.vectors(beta0)
        return coordinates.invariants(s, t[..., 0])

    @functools.cached_property
    def stationary_angles(self) -> np.ndarray:
        """The local minima and maxima of AR, about which the narrow pieces of a set lie."""

        if self.invariant and self.form.singularity is None:  # They are the eigenvectors of Q.
            _, axes = np.linalg.eigh((whitened := self.form.r @ self.circle.axes).T @ whitened)
            return (np.arctan2(axes[1], axes[0]) + np.pi / 2) % np.pi - np.pi / 2

        def signed(sign: int, repaired: bool, angle: np.ndarray) -> np.ndarray:
            return sign * self.anderson_rubin(self.circle.directions(angle), repaired)

        forms = (True,) if self._sigma_for_ar is None else (True, False)
        curves = [functools.partial(signed, sign, repaired) for repaired in forms for sign in (1, -1)]
        return np.concatenate([extrema.periodic_minima(curve, _SURVEY_POINTS)[0] for curve in curves])

    @functools.cached_property
    def peak_width(self) -> float:
        """About the narrowest that the likelihood's peak can be, as an angle."""
        r = self.form.r
        length = np.sum((r @ self.circle.axes) ** 2) if self.wide else squared_length(r, self.sigma)
        return float(1 + length) ** -0.5
