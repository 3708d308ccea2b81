"""Designs: the alternatives at which power is evaluated."""

from typing import Any

import numpy as np

from .._numerics import checks
from .._runtime.arrays import matrix_power
from . import coordinates
from .cells import (
    MAX_CELLS,
    MAX_K,
    MAX_R2,
    Cells,
    covariance_matrix,
    error_covariance,
    first_stages,
    hac_cells,
    native_cells,
    on_grid,
    polar_columns,
    product,
    require_few,
)
from .coordinates import Covariance
from .setting import Setting, correlation_matrix

_MOST_DRAWN = 5 * 10**8  # 4 GB.


class Design:
    """A grid of alternatives, or *cells*, at which `power` and `envelope` are evaluated.

    Build one with `Design.polar`, `Design.native`, `Design.hac`, `Design.moreira`, `Design.multivariate` or
    `Fit.design`, not by calling the class. Wherever an argument is a grid, a single number stands for a grid of one.
    `len(design)` is the number of cells. They are ordered with any grid of ρ changing slowest, and then the
    strength.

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

    _further: tuple[Cells, ...] = ()  # With a grid of rho, the cells of each value after the first.

    def __init__(self, cells: Cells, *further: Cells) -> None:
        if not isinstance(cells, Cells):
            raise TypeError("build a Design with Design.polar, Design.native, Design.hac or Design.multivariate")
        self._cells = cells
        self._further = further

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
        r2, theta = product(checks.grid("r2", r2, 0, MAX_R2), checks.grid("theta", theta))
        r = np.sqrt(r2)
        return cls(Cells("polar", Setting(k), {"r2": r2, "theta": theta}, r * np.sin(theta), r * np.cos(theta)))

    @classmethod
    def native(cls, k: int, lam: Any, beta: Any, *, rho: Any = 0.0, omega: Any = None, beta0: Any = 0.0) -> "Design":
        """A homoskedastic design in the model's own parameters, with a cell for each pair of `lam` and `beta`.

        Args:
            k: The number of instruments, from 1 to 500.
            lam: The instruments' strength λ = μ'μ = π'Z'Zπ. Over the first-stage error's variance, it is the
                concentration parameter.
            beta: The true coefficient β.
            rho: The correlation of the two reduced-form errors, whose variances are then one. It may be a grid, for
                `power`, `envelope`, `risk`, `set_length` and `Weight.for_length`. Results then have a column "rho".
            omega: Their 2 × 2 covariance Ω, with the outcome first, in place of `rho`.
            beta0: The null value. It may be the grid in place of `beta`, and may hold `inf` and `-inf`. The truth then
                stays and the null moves, as for a confidence set. One less the power is the chance that the set holds
                `beta0` or, at infinity, that it is unbounded.

        Returns:
            A design with the cells `lam` × `beta`, or `lam` × `beta0`, for each `rho`.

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
        if omega is None and np.ndim(rho) > 0:
            values = checks.grid("rho", rho).tolist()
            require_few(len(values), len(cls.native(k, lam, beta, beta0=beta0)))
            parts = [cls.native(k, lam, beta, rho=value, beta0=beta0)._cells for value in values]
            for value, part in zip(values, parts, strict=True):
                part.columns["rho"] = np.full(len(part), value)
            return cls(*parts)
        omega = error_covariance(rho, omega)
        strengths = checks.grid("lam", lam, low=0)
        setting = Setting(k, omega=omega, mu=np.sqrt(strengths)[:, None] * np.eye(1, k))
        return cls(on_grid(native_cells, setting, strengths, checks.grid("beta", beta), beta0))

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
        columns = polar_columns(m, t) | {"lam": np.full(len(beta), np.trace(lam))}
        columns |= {f"beta{j + 1}": beta[:, j] for j in range(p)}
        return cls(Cells("multivariate", Setting(k, p, omega=omega, beta0=beta0), columns, m, t, means))

    @property
    def k(self) -> int:
        """The number of instruments."""
        return self._cells.setting.k

    @property
    def sigma(self) -> np.ndarray:
        """Σ, the covariance of R's stacked columns, with the outcome's first. With a grid of ρ, one for each cell.

        A polar design has the identity, so that R is (S, T).
        """
        sigmas = [part.sigma for part in parts_of(self)]
        return np.repeat(sigmas, len(self._cells), axis=0) if "rho" in self._cells.columns else sigmas[0].copy()

    @property
    def mu(self) -> np.ndarray:
        """The first stage μ, with a row of k for each cell, or a k × p matrix with several regressors.

        Where only its length was given, it lies along the first instrument. A fit's design and a sample's limit keep
        their own direction.
        """
        means = np.concatenate([part.mean_of_r() for part in parts_of(self)])
        return means[..., 1] if self._cells.setting.p == 1 else means[..., 1:]

    def draw(self, count: int, seed: int = 0) -> np.ndarray:
        """Independent draws of R = (Z'Z)^(-1/2) Z'[y x], for a calculation of your own. All cells share their noise.

        Args:
            count: The number of draws in each cell.
            seed: It fixes them.

        Returns:
            An array of cells × `count` × k × (p + 1), for p endogenous regressors. The outcome's column is the first.

        Raises:
            ValueError: If that array would hold over 500 million numbers, or an argument is out of range.
            TypeError: If one is not a number.

        References:
            Moreira and Moreira (2015), section 2.

        Example:
            >>> import ivjax as iv
            >>> r = iv.Design.native(k=1, lam=100, beta=[0, 2]).draw(10_000)
            >>> r.shape, r.mean(axis=1).round().ravel()[1:].tolist()
            ((2, 10000, 1, 2), [10.0, 20.0, 10.0])
        """
        columns = self._cells.setting.p + 1
        count = checks.whole_number("count", count, 1, _MOST_DRAWN // (len(self) * self.k * columns))
        generator = np.random.default_rng(checks.whole_number("seed", seed, 0, 2**32 - 1))
        noise = generator.standard_normal((count, columns * self.k))
        errors = [(noise @ np.linalg.cholesky(part.sigma).T).reshape(count, columns, -1).mT for part in parts_of(self)]
        return np.concatenate(
            [part.mean_of_r()[:, None] + own for part, own in zip(parts_of(self), errors, strict=True)]
        )

    def __len__(self) -> int:
        return sum(map(len, parts_of(self)))

    def __repr__(self) -> str:
        return f"<Design.{self._cells.kind}: k={self.k}, {len(self)} cell{'s' * (len(self) != 1)}>"


def parts_of(design: Any, name: str = "design") -> tuple[Cells, ...]:
    """The cells of each rho."""
    if not isinstance(design, Design):
        raise TypeError(f"{name} is a {type(design).__name__}; build one with Design.polar or Design.native")
    return design._cells, *design._further


def cells_of(design: Any) -> Cells:
    cells, *further = parts_of(design)
    if further:
        raise ValueError(
            "this needs a single rho; a grid of it serves only power, envelope, risk, set_length and for_length"
        )
    return cells
