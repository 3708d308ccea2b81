"""How often the robust AR test would reject a true null with these instruments, clusters and weights.

The robust covariance is taken for a multiple of a Wishart matrix with its mean and its total variance, as in
Pustejovsky and Tipton (2018), so that AR is a multiple of Hotelling's T-squared. Both moments are those under normal
errors, with one correlation within clusters and a variance that is linear in the weight. In a time series the
mean also loses what the lags miss.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..._data.forms.dense import DenseForm
from ..._data.forms.partialled import PartialledRows, group_products
from ..._data.inputs.labels import summing
from .skewness import skewed_units

LEVEL = 0.05
# Twice the level, and a tenth more, as the approximation overstates the size a little when leverage is uneven.
LIMIT = 2.2 * LEVEL
_MOST_MISSED = 0.3  # Beyond about this share of the variance, AR-wild's size passes 0.08.
_MOST_PER_PAIR = 1 / 7  # Instruments for each group of two rows. Beyond about this, it passes 0.08 too.
_MOST_BETWEEN = 0.99  # A correlation with the clusters' dummies above which little is left within them.
_NO_LEVERAGE = 1e-20  # The square of rounding error, with room for that of absorbing effects.


class Doubt(NamedTuple):
    """Why a test is likely to over-reject."""

    reason: str
    noisy_covariance: bool = False  # If so, a test that allows for that noise is a remedy.


def homoskedastic_size(k: int, p: int, dof: int) -> float:
    """The larger of AR's size and LM's worst one, when omega has `dof` degrees of freedom. CLR's is near that.

    With normal errors AR is exactly k F(k, dof). LM is at most about (1 + (k - p) / dof) p F(p, dof), which it reaches
    when the instruments are irrelevant (Bekker and Kleibergen 2003).
    """
    anderson_rubin = scipy.special.fdtrc(k, dof, scipy.special.chdtri(k, LEVEL) / k)
    score = scipy.special.fdtrc(p, dof, scipy.special.chdtri(p, LEVEL) / p / (1 + (k - p) / dof))
    return float(max(anderson_rubin, score))


def rows_fitted_exactly(rows: PartialledRows) -> int:
    """Rows that the controls or effects fit exactly, such as singletons. They add nothing to a robust covariance."""
    leverage = sum(np.einsum("ij,ij->i", basis, basis) for basis in (rows.instruments, rows.residuals))
    return int(np.count_nonzero(leverage < _NO_LEVERAGE))


class Wishart(NamedTuple):
    k: int
    dof: float
    scale: float  # The estimated variance over the true one.

    def size(self, critical: float) -> float:
        spare = self.dof - self.k + 1
        if spare <= 0 or self.scale <= 0:
            return 1.0
        return float(scipy.special.fdtrc(self.k, spare, critical * self.scale * spare / (self.dof * self.k)))


def _error_scales(rows: PartialledRows) -> np.ndarray | None:
    """Each weighted error's standard deviation: constant for inverse variances, the weight's root for a survey's."""
    weights = rows.weights
    if weights is None or rows.covariance.repeats is not None or np.ptp(weights) == 0:
        return None
    squares = np.einsum("ij,ij->i", rows.residuals, rows.residuals)
    slope = np.clip((weights - 1) @ squares / squares.mean() / np.sum((weights - 1) ** 2), 0, 1)
    return np.sqrt(1 - slope + slope * weights)


def _reweighted(basis: np.ndarray, scales: np.ndarray | None) -> np.ndarray:
    if scales is None:
        return basis
    basis = basis * scales[:, None]
    return basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ basis)).T


def _between_periods(leverage: np.ndarray, k: int, lags: int) -> tuple[float, float]:
    """What the products of different periods' scores add to the estimate's variance and to its bias."""
    if not lags:
        return 0.0, 0.0
    kernel = 1 - np.arange(1, lags + 1) / (lags + 1)
    pairs = 2 * np.array([leverage[lag:] @ leverage[:-lag] for lag in range(1, lags + 1)])
    return float(kernel**2 @ pairs * (1 + 1 / k)), float(kernel @ pairs / k**2)


def missed_by_lags(rows: PartialledRows) -> float:
    """The share of the long-run variance that Bartlett's weights miss, if the scores are an AR(1) (Andrews 1991)."""
    lagged = 0.0
    squared = 0.0
    if rows.covariance.kind not in ("HAC", "driscoll-kraay"):
        return 0.0
    (periods,) = rows.covariance.groups or (np.arange(rows.units),)
    for residual in rows.residuals.T:
        scores = summing(periods, residual) @ rows.instruments
        lagged = lagged + np.sum(scores[1:] * scores[:-1])
        squared = squared + np.sum(scores**2)
    rho = np.clip(lagged / squared, 0, 0.99)
    width = rows.covariance.lags + 1
    return float(2 * rho * (1 - rho**width) / (width * (1 - rho**2)))


def _correlation(rows: PartialledRows, codes: np.ndarray, loading: np.ndarray) -> float:
    """The share of the errors' variance that a cluster has in common, from the residuals' products within clusters."""
    squares = np.einsum("ij,ij->i", rows.residuals, rows.residuals)
    shared = summing(codes, loading) @ rows.residuals
    own = loading**2
    masses = np.bincount(codes, loading**2)
    if rows.covariance.repeats is not None:
        own = np.ones(len(codes))
    pairs = masses @ masses - own @ loading**2
    if pairs < 1e-9:
        return 0.0
    return float(np.clip((np.sum(shared**2) - own @ squares) / pairs * masses.sum() / squares.sum(), 0, 0.99))


def _clustered(rows: PartialledRows, codes: np.ndarray, scales: np.ndarray | None) -> tuple[float, float, np.ndarray]:
    """The estimate's total variance, its mean over the truth, and each cluster's share of the truth's trace."""
    k = rows.instruments.shape[1]
    root = rows.root_weights()
    basis = _reweighted(np.hstack([rows.instruments, rows.controls(True)]), scales)
    rho = _correlation(rows, codes, root)
    products = group_products(codes, basis[:, :k], basis)
    sums = summing(codes, root) @ basis
    # Each cluster's covariance of the instruments' scores with those of all the regressors.
    own = (1 - rho) * products + rho * sums[:, :k, None] * sums[:, None, :]
    total = (1 - rho) * np.eye(basis.shape[1]) + rho * sums.T @ sums
    cross = np.tensordot(products, own, ((0, 2), (0, 2)))
    mean = total[:k, :k] - cross - cross.T + np.tensordot(products @ total, products, ((0, 2), (0, 2)))
    whiten = np.linalg.inv(np.linalg.cholesky(total[:k, :k]))
    shares = whiten @ own[..., :k] @ whiten.T
    leverage = np.trace(shares, axis1=1, axis2=2)
    ratios = np.maximum(np.linalg.eigvalsh(whiten @ mean @ whiten.T), 1e-9)
    return float(np.sum(shares**2) + leverage @ leverage), float(1 / np.mean(1 / ratios)), leverage


def _squared_leverage_of_sums(rows: PartialledRows, codes: np.ndarray) -> float:
    summed = summing(codes, rows.root_weights())
    sums = np.array([summed @ column for column in rows.instruments.T])
    solved = np.linalg.solve(sums @ sums.T + 1e-9 * np.eye(len(sums)), sums)
    return float(np.sum(np.sum(sums * solved, axis=0) ** 2))


def _one_way(form: DenseForm, rows: PartialledRows, codes: np.ndarray | None) -> Wishart:
    k = rows.instruments.shape[1]
    covariance = rows.covariance
    scales = _error_scales(rows)
    instruments = _reweighted(rows.instruments, scales)
    leverage = np.einsum("ij,ij->i", instruments, instruments)
    leverage = leverage if codes is None else np.bincount(codes, leverage)
    repeats = covariance.repeats if codes is None else None
    squares = float(leverage @ (leverage if repeats is None else leverage / repeats))
    units = form.n if codes is None else len(leverage)
    singletons = rows_fitted_exactly(rows) if form.absorbed > 1 else 0
    left_by_effects = 1 - max(form.absorbed - 1 - singletons, 0) / (form.n - singletons)
    scale = form.factor * left_by_effects * (1 - missed_by_lags(rows))

    def matched(variance: float, mean: float, leverage: np.ndarray) -> Wishart:
        more_variance, more_bias = _between_periods(leverage, k, covariance.lags)
        return Wishart(k, k * (k + 1) / (variance + more_variance), scale * (mean - more_bias))

    def of_rank_one(squares: float) -> Wishart:
        """If each unit's scores vary in one direction, as a row's do. For clusters that is about the worst case."""
        controls = rows.to_orthonormal.shape[1] + rows.has_constant
        return matched(2 * squares, 1 - squares / k - controls / units, leverage)

    if codes is None or not covariance.is_clustered:
        return of_rank_one(squares)
    # Most fits pass even so, whether errors are independent or common to a cluster, and need no more work.
    worst = of_rank_one(max(squares, _squared_leverage_of_sums(rows, codes)))
    if worst.size(scipy.special.chdtri(k, LEVEL)) < 2 * LEVEL:
        return worst
    return matched(*_clustered(rows, codes, scales))


def _vary_within(rows: PartialledRows, codes: np.ndarray) -> bool:
    """Whether every combination of the instruments would outlast the clusters' fixed effects."""
    root = rows.root_weights()
    between = summing(codes, root) @ rows.instruments / np.sqrt(np.bincount(codes, root**2))[:, None]
    return bool(np.linalg.norm(between, 2) < _MOST_BETWEEN)


def _has_too_few_pairs(rows: PartialledRows) -> bool:
    """Two rows that share an effect have opposite residuals, so a draw that flips one of them erases both."""
    pairs = max((np.count_nonzero(np.bincount(effect.codes) == 2) for effect in rows.effects), default=0)
    return bool(4 * pairs > rows.units and rows.instruments.shape[1] > _MOST_PER_PAIR * pairs)


def largest_clusters_share(rows: PartialledRows, count: int) -> float:
    """Of the sample; but zero where the clusters' shocks are absorbed, or there are no clusters."""
    if rows.covariance.kind != "cluster" or (rows.effects and rows.nested):
        return 0.0
    masses = np.sort(np.bincount(rows.covariance.groups[0], rows.weights))
    return float(masses[-count:].sum() / masses.sum())


def bootstrap_doubt(rows: PartialledRows) -> Doubt | None:
    """Blocks lose what the lags miss, a dominant cluster's shock is rebuilt from few rows, and signs lose skewness."""
    if (missed := missed_by_lags(rows)) > _MOST_MISSED:
        return Doubt(
            f"The series is so persistent that its lags miss about {missed:.0%} of the variance, so even AR-wild can "
            "over-reject; use more lags."
        )
    if rows.covariance.kind in ("HC0", "HC1") and rows.covariance.repeats is None and _has_too_few_pairs(rows):
        return Doubt(
            "Most rows lie in fixed-effect groups of two, which are too few for so many instruments, so even AR-wild "
            "can over-reject; cluster by those groups."
        )
    if (share := largest_clusters_share(rows, 1)) > 0.5:
        (codes,) = rows.covariance.groups
        absorb = "absorb the clusters' fixed effects, or " if _vary_within(rows, codes) else ""
        return Doubt(
            f"One cluster holds {share:.0%} of the sample, so even AR-wild can over-reject; {absorb}leave that "
            "cluster out."
        )
    if units := skewed_units(rows, LEVEL):
        return Doubt(
            f"The residuals are skewed and a few {units} have high leverage, so even AR-wild and CLR-wild can "
            "over-reject, as they take the errors to be symmetric; try less skewed forms of the outcome and the "
            "regressors, such as logarithms."
        )
    return None


def how_often(size: float) -> str:
    return f"about {size:.0%} of the time" if size < 0.5 else "half of the time or more"


def approximations(form: DenseForm, control: np.ndarray | None = None) -> list[Wishart]:
    """One for each way of clustering, and none under homoskedasticity; for the instruments, or else for a `control`."""
    if form.rows is None:
        return []
    rows = form.rows if control is None else form.rows.with_control_as_instrument(control)
    return [_one_way(form, rows, codes) for codes in rows.covariance.groups] or [_one_way(form, rows, None)]
