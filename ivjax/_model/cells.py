"""The inside of a design: its cells, and how each kind of grid makes them."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._numerics import checks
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
        return self.direction[:, None] * np.stack([self.m, self.t], axis=1)[:, None]

    @property
    def sigma(self) -> np.ndarray:
        return self.setting.covariance.sigma

    def mean_of_r(self) -> np.ndarray:
        """cells x k x (p + 1)"""
        setting = self.setting
        if self.mu is not None and self.a is not None:
            return self.mu[..., None] * self.a[:, None]
        if "beta" in self.columns:
            mu = np.sqrt(self.columns["lam"])[:, None] * self.direction
            return np.stack([mu * self.columns["beta"][:, None], mu], axis=-1)
        if setting.omega is None:
            return self.mean_matrices()
        return self.mean_matrices() @ np.linalg.inv(
            coordinates.invariant_basis(setting.omega, np.asarray(setting.beta0))
        )

    @property
    def direction(self) -> np.ndarray:
        """Of the first stage, where only its length was given. By default a sample spreads it over the instruments."""
        k = self.setting.k
        if self.setting.direction is not None:
            return self.setting.direction
        return np.full(k, k**-0.5) if self.is_limit else np.eye(k)[0]

    def with_setting(self, **changes: Any) -> "Cells":
        return dataclasses.replace(self, setting=dataclasses.replace(self.setting, **changes))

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
            cells = native_cells(self.setting, self.columns["lam"][rows], self.columns["beta"][rows], beta0)
            return dataclasses.replace(cells, is_limit=self.is_limit)
        return _hac_cells(self.setting, self.mu[rows], self.columns["beta"][rows], beta0)


def _rows_by_value(values: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=True)


def require_few(slow: int, fast: int) -> None:
    if slow * fast > MAX_CELLS:
        raise ValueError(f"the grid has {slow:,} x {fast:,} cells; the limit is {MAX_CELLS:,}, so split it")


def product(slow: np.ndarray, fast: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    require_few(len(slow), len(fast))
    return np.repeat(slow, len(fast), axis=0), np.tile(fast, (len(slow),) + (1,) * (fast.ndim - 1))


def polar_columns(m: np.ndarray, t: np.ndarray, theta: np.ndarray | None = None) -> dict[str, np.ndarray]:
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


def first_stage_direction(first_stage: Any, k: int | None = None) -> np.ndarray:
    """A user's `first_stage=`, as a unit vector."""
    vector = np.atleast_1d(checks.finite("first_stage", first_stage))
    if vector.ndim != 1 or k not in (None, len(vector)):
        raise ValueError(
            f"first_stage has shape {vector.shape}; pass one number for each of the {k or 'k'} instruments"
        )
    if not vector.any():
        raise ValueError("first_stage is zero, so it has no direction; its scale does not matter, since lam sets that")
    vector = vector / np.abs(vector).max()
    return vector / np.linalg.norm(vector)


def _with_nulls(setting: Setting, beta0: np.ndarray) -> tuple[Setting, np.ndarray]:
    """The setting for one null value in each cell, and the finite values that stand for them."""
    assert setting.omega is not None
    finite = stand_ins(beta0, setting.omega)
    return dataclasses.replace(setting, beta0=finite if (finite != finite[0]).any() else float(finite[0])), finite


def native_cells(setting: Setting, lam: np.ndarray, beta: np.ndarray, beta0: np.ndarray) -> Cells:
    """One for each entry of the three arrays."""
    setting, finite = _with_nulls(setting, beta0)
    assert setting.omega is not None
    basis = coordinates.invariant_basis(setting.omega, np.reshape(setting.beta0, (-1, 1)))
    c, d = (beta - finite) * basis[:, 0, 0], beta * basis[:, 0, 1] + basis[:, 1, 1]
    m, t = c * np.sqrt(lam), d * np.sqrt(lam)
    columns = polar_columns(m, t, np.arctan2(c, d)) | {"lam": lam, "beta": beta, "beta0": beta0}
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
    columns = polar_columns(m, t) | {"lam": np.sum(mu * mu, axis=1), "beta": beta, "beta0": beta0}
    return Cells("hac", setting, columns, m, t, means, a, mu)


def on_grid(
    build: Callable[..., Cells], setting: Setting, strengths: np.ndarray, beta: np.ndarray, beta0: Any
) -> Cells:
    """Strengths x beta, or strengths x beta0."""
    nulls = null_grid(beta0, beta)
    strengths, pairs = product(strengths, np.stack(np.broadcast_arrays(beta, nulls), axis=1))
    cells = build(setting, strengths, *pairs.T)
    if np.isfinite(nulls).all() and (np.ndim(beta0) == 0 or len(beta) > 1):
        del cells.columns["beta0"]  # It is then a setting of the design, and no coordinate.
    return cells


def _hac_setting(covariance: Covariance, mu: np.ndarray) -> Setting:
    return Setting(covariance.k, 1, covariance.is_kronecker, covariance.omega, sigma=covariance, mu=mu)


def hac_cells(covariance: Covariance, mu: np.ndarray, beta: np.ndarray, beta0: Any) -> Cells:
    return on_grid(_hac_cells, _hac_setting(covariance, mu), mu, beta, beta0)
