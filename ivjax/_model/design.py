"""Designs: the alternatives at which power is evaluated."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._numerics import checks
from .._runtime.arrays import matrix_power
from . import coordinates
from .coordinates import Covariance
from .nulls import null_grid, stand_ins
from .setting import Setting, correlation_matrix

MAX_K = 500
MAX_R2 = 1e7
MAX_CELLS = 1_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """The inside of a `Design`."""

    kind: str
    setting: Setting  # If the nulls move, its beta0 holds one for each cell.
    columns: dict[str, np.ndarray]  # What a tidy table shows of each cell.
    m: np.ndarray  # r sin(theta): the length of S's mean, with a sign.
    t: np.ndarray  # r cos(theta)
    means: np.ndarray | None = None  # E[S T], cells x k x (p + 1), where m and t do not say it all.
    a: np.ndarray | None = None  # (beta, 1) and mu of each cell of a HAC design.
    mu: np.ndarray | None = None
    is_limit: bool = False  # Of a `Sample`. Its sample size then only sets the scale of the MM weights.

    def __len__(self) -> int:
        return len(self.m)

    def mean_matrices(self) -> np.ndarray:
        if self.means is not None:
            return self.means
        means = np.zeros((len(self), self.setting.k, 2))
        means[:, 0] = np.stack([self.m, self.t], axis=1)
        return means

    @property
    def nulls_move(self) -> bool:
        return self.setting.p == 1 and np.ndim(self.setting.beta0) > 0

    @property
    def nulls(self) -> np.ndarray:
        """The finite null values that every truth is paired with, in order."""
        nulls = np.atleast_1d(np.asarray(self.setting.beta0, float))
        periods = (size for size in range(1, len(nulls) + 1) if len(nulls) % size == 0)
        strengths = self.columns.get("lam", nulls)

        def is_period(size: int) -> bool:
            by_truth = nulls.reshape(-1, size)
            return bool((by_truth == by_truth[0]).all() and not np.ptp(strengths.reshape(-1, size), axis=1).any())

        return nulls[: next(filter(is_period, periods))]

    def with_covariance(self, covariance: Covariance, direction: np.ndarray) -> "Cells":
        """These native cells as those of a HAC design, whose first stages have this direction."""
        columns = self.columns
        mu = np.sqrt(columns["lam"])[:, None] * direction
        setting = _hac_setting(covariance, np.unique(mu, axis=0))
        cells = _hac_cells(setting, mu, columns["beta"], columns.get("beta0", np.full(len(mu), self.setting.beta0)))
        return dataclasses.replace(cells, columns=columns | {name: cells.columns[name] for name in ("r2", "theta")})

    def require_one_null(self, subject: str) -> None:
        if self.nulls_move:
            raise ValueError(
                f"{subject} needs a single beta0 in this design, since each null value has its own S and T; "
                "make beta the grid instead"
            )

    def by_null(self) -> Iterator[tuple[np.ndarray, "Cells"]]:
        """For each null value, the rows that have it and their cells."""
        if not self.nulls_move:
            yield np.arange(len(self)), self
            return
        for beta0, rows in _rows_by_value(np.asarray(self.setting.beta0)):
            means, a, mu = (None if part is None else part[rows] for part in (self.means, self.a, self.mu))
            columns = {name: values[rows] for name, values in self.columns.items()}
            setting = dataclasses.replace(self.setting, beta0=beta0)
            yield rows, Cells(self.kind, setting, columns, self.m[rows], self.t[rows], means, a, mu, self.is_limit)

    def at_nulls(self, rows: np.ndarray, beta0: np.ndarray) -> "Cells":
        """The truths of these rows, each with its own null value."""
        if self.mu is None:
            return _native_cells(self.setting, self.columns["lam"][rows], self.columns["beta"][rows], beta0)
        return _hac_cells(self.setting, self.mu[rows], self.columns["beta"][rows], beta0)


def _rows_by_value(values: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=True)


def _product(slow: np.ndarray, fast: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(slow) * len(fast) > MAX_CELLS:
        raise ValueError(f"the grid has {len(slow):,} x {len(fast):,} cells; the limit is {MAX_CELLS:,}, so split it")
    return np.repeat(slow, len(fast), axis=0), np.tile(fast, (len(slow),) + (1,) * (fast.ndim - 1))


def _polar_columns(m: np.ndarray, t: np.ndarray, theta: np.ndarray | None = None) -> dict[str, np.ndarray]:
    with np.errstate(over="ignore"):
        r2 = m * m + t * t
    if not r2.max() <= MAX_R2:
        raise ValueError(
            f"the design reaches r2={r2.max():.3g}; the limit is {MAX_R2:g}, so use a smaller strength or beta"
        )
    return {"r2": r2, "theta": np.arctan2(m, t) if theta is None else theta}


def error_covariance(rho: Any, omega: Any) -> np.ndarray:
    if omega is None:
        return correlation_matrix(checks.between("rho", rho, -1, 1))
    if rho is not None and checks.scalar("rho", rho) != 0:
        raise ValueError(f"rho={rho} and omega were both given; pass only one")
    return checks.symmetric_matrix("omega", omega, 2)


def covariance_matrix(sigma: Any) -> np.ndarray:
    shape = checks.finite("sigma", sigma).shape
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] % 2 or not 2 <= shape[0] <= 2 * MAX_K:
        raise ValueError(f"sigma has shape {shape}; it must be 2k x 2k, with k from 1 to {MAX_K}")
    return checks.symmetric_matrix("sigma", sigma, shape[0])


def first_stages(mu: Any, k: int | None = None) -> np.ndarray:
    array = np.atleast_2d(checks.finite("mu", mu))
    if array.ndim != 2 or array.size == 0 or k not in (None, array.shape[1]):
        raise ValueError(f"mu has shape {np.shape(mu)}; it must be a vector of length k={k or 'k'}, or rows of them")
    return array


def _with_nulls(setting: Setting, beta0: np.ndarray) -> tuple[Setting, np.ndarray]:
    """The setting for one null value in each cell, and the finite values that stand for them."""
    assert setting.omega is not None
    finite = stand_ins(beta0, setting.omega)
    return dataclasses.replace(setting, beta0=finite if (finite != finite[0]).any() else float(finite[0])), finite


def _native_cells(setting: Setting, lam: np.ndarray, beta: np.ndarray, beta0: np.ndarray) -> Cells:
    """One for each entry of the three arrays."""
    setting, finite = _with_nulls(setting, beta0)
    assert setting.omega is not None
    basis = coordinates.invariant_basis(setting.omega, np.reshape(setting.beta0, (-1, 1)))
    c, d = (beta - finite) * basis[:, 0, 0], beta * basis[:, 0, 1] + basis[:, 1, 1]
    m, t = c * np.sqrt(lam), d * np.sqrt(lam)
    columns = _polar_columns(m, t, np.arctan2(c, d)) | {"lam": lam, "beta": beta, "beta0": beta0}
    return Cells("native", setting, columns, m, t)


def _hac_cells(setting: Setting, mu: np.ndarray, beta: np.ndarray, beta0: np.ndarray) -> Cells:
    """One for each row of the three arrays."""
    k = setting.k
    setting, finite = _with_nulls(setting, beta0)
    a = np.stack([beta, np.ones_like(beta)], axis=1)
    vec_r = (a[:, :, None] * mu[:, None, :]).reshape(-1, 2 * k)
    stacked = np.empty_like(vec_r)
    for null, rows in _rows_by_value(finite):
        stacked[rows] = vec_r[rows] @ setting.covariance.transform(null).T
    means = stacked.reshape(-1, 2, k).mT
    m, t = np.linalg.norm(means, axis=1).T
    m = m * np.sign(beta - finite)
    t = np.where(m * np.sum(means[..., 0] * means[..., 1], axis=1) < 0, -t, t)
    columns = _polar_columns(m, t) | {"lam": np.sum(mu * mu, axis=1), "beta": beta, "beta0": beta0}
    return Cells("hac", setting, columns, m, t, means, a, mu)


def _grid(build: Callable[..., Cells], setting: Setting, strengths: np.ndarray, beta: np.ndarray, beta0: Any) -> Cells:
    """Strengths x beta, or strengths x beta0."""
    nulls = null_grid(beta0, beta)
    strengths, pairs = _product(strengths, np.stack(np.broadcast_arrays(beta, nulls), axis=1))
    cells = build(setting, strengths, *pairs.T)
    if np.isfinite(nulls).all() and (np.ndim(beta0) == 0 or len(beta) > 1):
        del cells.columns["beta0"]  # It is then a setting of the design, and no coordinate.
    return cells


def _hac_setting(covariance: Covariance, mu: np.ndarray) -> Setting:
    return Setting(covariance.k, 1, covariance.is_kronecker, covariance.omega, sigma=covariance, mu=mu)


def hac_cells(covariance: Covariance, mu: np.ndarray, beta: np.ndarray, beta0: Any) -> Cells:
    return _grid(_hac_cells, _hac_setting(covariance, mu), mu, beta, beta0)


class Design:
    """A grid of alternatives, or *cells*, at which `power` and `envelope` are evaluated.

    Build one with `Design.polar`, `Design.native`, `Design.hac`, `Design.moreira`, `Design.multivariate` or
    `Fit.design`, not by calling the class. Wherever an argument is a grid, a single number stands for a grid of one.
    `len(design)` is the number of cells. They are ordered with the strength changing slowest.

    The model is y = x β + u and x = Z π + v, with k instruments Z, and the null is β = β0. With the controls partialled
    out, the data enter through the k × 2 matrix R = (Z'Z)^(-1/2) Z'[y x], which is normal with a known covariance. Its
    mean is μ (β, 1), where μ = (Z'Z)^(1/2) π is the *first stage*.

    R is recast as two independent k-vectors with unit variances. S is the standardised Z'(y − x β0), whose mean is zero
    under the null. T measures the instruments' strength. A test is *invariant* if rotating the instruments does not
    change it, and it then uses only Q_S = S'S, Q_ST = S'T and Q_T = T'T. Invariant tests apply under homoskedasticity
    or, more generally, if the covariance of R is a Kronecker product.

    References:
        Andrews, Moreira and Stock (2004), sections 2 and 3.

    Example:
        >>> import ivjax as iv
        >>> design = iv.Design.polar(k=5, r2=[4, 16], theta=[0, 0.5, 1])
        >>> design.k, len(design)
        (5, 6)
    """

    def __init__(self, cells: Cells) -> None:
        if not isinstance(cells, Cells):
            raise TypeError("build a Design with Design.polar, Design.native, Design.hac or Design.multivariate")
        self._cells = cells

    @classmethod
    def polar(cls, k: int, r2: Any, theta: Any) -> "Design":
        """A homoskedastic design in polar coordinates, with a cell for each pair of `r2` and `theta`.

        The mean of S has length r sin θ, and that of T has length r cos θ. The power of most invariant tests depends
        only on k, r and θ, so one such grid covers every error covariance and every null value.

        Args:
            k: The number of instruments, from 1 to 500.
            r2: The instruments' strength r², from 0 to 1e7. It is the squared length of the mean of (S, T).
            theta: The distance from the null, as an angle θ in radians. The null is 0, and at π/2 all of the signal
                is in S. Negative angles lie on the other side of the null, and θ + π is the same point as θ.

        Returns:
            A design with the cells `r2` × `theta`.

        Raises:
            ValueError: If a value is out of range or not finite, a grid is empty, or there are over a million cells.
            TypeError: If an argument is not numeric.

        References:
            Andrews, Moreira and Stock (2008), section 3.

        Example:
            >>> import ivjax as iv
            >>> iv.Design.polar(k=5, r2=[2, 8], theta=[0, 0.4, 0.8])
            <Design.polar: k=5, 6 cells>
        """
        k = checks.whole_number("k", k, 1, MAX_K)
        r2, theta = _product(checks.grid("r2", r2, 0, MAX_R2), checks.grid("theta", theta))
        r = np.sqrt(r2)
        return cls(Cells("polar", Setting(k), {"r2": r2, "theta": theta}, r * np.sin(theta), r * np.cos(theta)))

    @classmethod
    def native(cls, k: int, lam: Any, beta: Any, *, rho: float = 0.0, omega: Any = None, beta0: Any = 0.0) -> "Design":
        """A homoskedastic design in the model's own parameters, with a cell for each pair of `lam` and `beta`.

        Args:
            k: The number of instruments, from 1 to 500.
            lam: The instruments' strength λ = μ'μ = π'Z'Zπ. Over the first-stage error's variance, it is the
                concentration parameter.
            beta: The true coefficient β.
            rho: The correlation of the two reduced-form errors, whose variances are then one.
            omega: Their 2 × 2 covariance Ω, with the outcome first, in place of `rho`.
            beta0: The null value. It may be the grid in place of `beta`, and may hold `inf` and `-inf`. The truth then
                stays and the null moves, as for a confidence set. One less the power is the chance that the set holds
                `beta0` or, at infinity, that it is unbounded.

        Returns:
            A design with the cells `lam` × `beta`, or `lam` × `beta0`.

        Raises:
            ValueError: If both `beta` and `beta0` are grids, both `rho` and `omega` are given, `omega` is not positive
                definite, or the cells exceed the limits of `Design.polar`.
            TypeError: If an argument is not numeric.

        References:
            Andrews, Moreira and Stock (2004), section 2.

        Example:
            >>> import ivjax as iv
            >>> iv.Design.native(k=5, lam=[5, 20], beta=[-1, 0, 0.5, 1], rho=0.5)
            <Design.native: k=5, 8 cells>
            >>> iv.Design.native(k=5, lam=[5, 20], beta=0, rho=0.5, beta0=[-1, 1, float("inf")])
            <Design.native: k=5, 6 cells>
        """
        k = checks.whole_number("k", k, 1, MAX_K)
        omega = error_covariance(rho, omega)
        strengths = checks.grid("lam", lam, low=0)
        setting = Setting(k, omega=omega, mu=np.sqrt(strengths)[:, None] * np.eye(1, k))
        return cls(_grid(_native_cells, setting, strengths, checks.grid("beta", beta), beta0))

    @classmethod
    def hac(cls, sigma: Any, mu: Any, beta: Any, *, beta0: Any = 0.0) -> "Design":
        """A design with heteroskedastic, clustered or autocorrelated (HAC) errors.

        The two columns of R, stacked with the outcome's first, are distributed as N((β, 1) ⊗ μ, Σ). Unless Σ is a
        Kronecker product, invariant tests do not apply, and the only envelopes are "SU" and "one-sided".

        Args:
            sigma: Σ, any positive definite 2k × 2k matrix, for k instruments.
            mu: The first stage μ, as a vector of length k, or several of them as rows.
            beta: The true coefficient β.
            beta0: The null value. It may be the grid, as in `Design.native`.

        Returns:
            A design with a cell for each row of `mu` and each `beta`, or each `beta0`.

        Raises:
            ValueError: If `sigma` is not symmetric and positive definite, `mu` does not match its size, both `beta` and
                `beta0` are grids, or the cells exceed the limits of `Design.polar`.
            TypeError: If an argument is not numeric.

        References:
            Moreira and Moreira (2015), section 2.

        Example:
            >>> import ivjax as iv
            >>> import numpy as np
            >>> iv.Design.hac(sigma=np.diag([1, 4, 2, 1]), mu=[[2, 2], [3, 0]], beta=[-1, 0, 1])
            <Design.hac: k=2, 6 cells>
        """
        covariance = Covariance(covariance_matrix(sigma))
        return cls(hac_cells(covariance, first_stages(mu, covariance.k), checks.grid("beta", beta), beta0))

    @classmethod
    def moreira(
        cls, k: int, lam: Any, beta: Any, *, rho: float = 0.9, kronecker: bool = True, beta0: Any = 0.0
    ) -> "Design":
        """The HAC designs of Moreira and Moreira (2015), as a `Design.hac`.

        The first stage is μ = √(λ / k) (1, ..., 1). The errors are split into two independent parts, their sum and
        their difference. In each, one instrument has k times the variance of the others.

        Args:
            k: The number of instruments, from 1 to 500.
            lam: The instruments' strength λ = μ'μ.
            beta: The true coefficient β.
            rho: The correlation ρ of the reduced-form errors. The two parts have variances in the ratio 1 + ρ to 1 − ρ.
            kronecker: Whether the same instrument is the noisy one in both parts, which makes Σ a Kronecker product.
                Otherwise it is the first in one and the last in the other.
            beta0: The null value. It may be the grid, as in `Design.native`.

        Returns:
            A design with the cells `lam` × `beta`, or `lam` × `beta0`.

        Raises:
            ValueError: If `rho` is not strictly between −1 and 1, `lam` is negative, both `beta` and `beta0` are grids,
                or the cells exceed the limits of `Design.polar`.
            TypeError: If a number is needed and something else is given.

        References:
            Moreira and Moreira (2015), section 5.

        Example:
            >>> import ivjax as iv
            >>> iv.Design.moreira(k=2, lam=10, beta=[-0.6, 0, 0.6], kronecker=False)
            <Design.hac: k=2, 3 cells>
        """
        k = checks.whole_number("k", k, 1, MAX_K)
        rho = checks.between("rho", rho, -1, 1)
        variances = np.append(k, np.ones(k - 1))
        sigma = np.kron((1 + rho) * correlation_matrix(1) / 2, np.diag(variances))
        sigma += np.kron((1 - rho) * correlation_matrix(-1) / 2, np.diag(variances if kronecker else variances[::-1]))
        mu = np.sqrt(checks.grid("lam", lam, low=0) / k)[:, None] * np.ones(k)
        return cls.hac(sigma, mu, beta, beta0=beta0)

    @classmethod
    def multivariate(cls, k: int, lam: Any, beta: Any, omega: Any, *, beta0: Any = None) -> "Design":
        """A homoskedastic design with p endogenous regressors, and a cell for each row of `beta`.

        T is then a k × p matrix. With p = 1 this is `Design.native`.

        Args:
            k: The number of instruments, from p to 500.
            lam: The instruments' strength Π'Z'ZΠ, for the k × p first-stage coefficients Π. It is p × p, and may be
                singular.
            beta: The true coefficients, with one row of p values for each alternative.
            omega: The (p + 1) × (p + 1) covariance of the reduced-form errors, with the outcome first.
            beta0: The p null values. They are zero by default.

        Returns:
            A design whose results have the columns "beta1", "beta2" and so on, and the trace of `lam` as "lam".

        Raises:
            ValueError: If k < p, the shapes disagree, `omega` is not positive definite, `lam` is not positive
                semidefinite, or the cells exceed the limits of `Design.polar`.
            TypeError: If an argument is not numeric.

        References:
            Andrews, Moreira and Stock (2004), section 13.

        Example:
            >>> import ivjax as iv
            >>> import numpy as np
            >>> iv.Design.multivariate(k=5, lam=[[10, 3], [3, 20]], beta=[[0, 0], [1, 0.5]], omega=np.eye(3))
            <Design.multivariate: k=5, 2 cells>
        """
        k = checks.whole_number("k", k, 1, MAX_K)
        lam = np.atleast_2d(checks.finite("lam", lam))
        p = len(lam)
        if p > k:
            raise ValueError(f"k={k} instruments cannot identify p={p} regressors; k must be at least p")
        lam = checks.symmetric_matrix("lam", lam, p, singular=True)
        omega = checks.symmetric_matrix("omega", omega, p + 1)
        beta = checks.finite("beta", beta)
        beta = beta.reshape(-1, 1) if p == 1 and beta.ndim < 2 else np.atleast_2d(beta)
        if beta.ndim != 2 or beta.shape[1] != p or not 0 < len(beta) <= MAX_CELLS:
            raise ValueError(f"beta has shape {beta.shape}; it needs one row of p={p} values per alternative")
        if p == 1:
            return cls.native(k, lam[0], beta[:, 0], omega=omega, beta0=0.0 if beta0 is None else beta0)
        beta0 = np.zeros(p) if beta0 is None else checks.grid("beta0", beta0)
        if len(beta0) != p:
            raise ValueError(f"beta0 has {len(beta0)} entries; it needs one for each of the p={p} regressors")

        basis = coordinates.invariant_basis(omega, beta0)
        scale = np.sqrt(np.diag(omega))[1:]
        mu = np.eye(k, p) @ matrix_power(lam / np.outer(scale, scale), 0.5) * scale
        means = mu @ (beta[:, :, None] * basis[0] + basis[1:])
        m, t = np.linalg.norm(means[..., 0], axis=1), np.linalg.norm(means[..., 1:], axis=(1, 2))
        columns = _polar_columns(m, t) | {"lam": np.full(len(beta), np.trace(lam))}
        columns |= {f"beta{j + 1}": beta[:, j] for j in range(p)}
        return cls(Cells("multivariate", Setting(k, p, omega=omega, beta0=beta0), columns, m, t, means))

    @property
    def k(self) -> int:
        """The number of instruments."""
        return self._cells.setting.k

    def __len__(self) -> int:
        return len(self._cells)

    def __repr__(self) -> str:
        return f"<Design.{self._cells.kind}: k={self.k}, {len(self)} cell{'s' * (len(self) != 1)}>"


def cells_of(design: Any) -> Cells:
    if not isinstance(design, Design):
        raise TypeError(f"design is a {type(design).__name__}; build one with Design.polar or Design.native")
    return design._cells
