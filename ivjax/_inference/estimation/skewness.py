"""Whether skewed errors meet lopsided leverage, which flipping signs cannot imitate.

Signs reproduce the even moments of the scores z e, and not the third. By the Edgeworth expansion of Hotelling's
T-squared, what that adds to the size is

    (Q_0 / 6 - Q_1 / 2 + Q_3 / 3) K_1 + (Q_3 - Q_2) K_2 / 2,

where Q_j is the tail of chi-square(k + 2j) at the critical value. K_1 is the sum of the squared third cumulants of the
standardised sum of scores, and K_2 that of their traces. Each is taken for the instruments' times the errors'.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.special

from ..._data.forms.partialled import PartialledRows
from ..._data.inputs.labels import summing

# The expansion overstates the size in small samples. Where it adds less than this, simulated sizes stay under 0.07.
_MOST_ADDED = 0.03
_CHANCE = 0.05  # Normal instruments, or normal errors, look lopsided this often.
# Each is the least and the most that a t ratio must pass, and between them the root of the number of units over the
# last figure, as a few units cannot give a large ratio. They were tuned on designs of 8 to 1,500 units.
_CLEAR_SKEW = 0.0, 2.25, 5.0  # Symmetric errors pass the most, in some direction, about once in twenty.
_CLEAR_TREND = 2.0, 3.0, 2.5  # In the spread, whose fit alone would make normal instruments look lopsided.
_CLEAR_SIGNED_SKEW = 3.25  # Higher, as no test of the instruments' shape stands before it.
_TAILS = 4.0  # In mean deviations. Squeezing harder hides skewness, and less lets one outlier hide it.
_LEAST_SPREAD = 0.25  # Of the mean one, so that no unit's weight explodes where the fitted spread is near zero.
_ANGLES = np.arange(6) * np.pi / 6  # Third moments change slowly with the direction.
_MOST_SLICES = 16  # Of the third moments. So many give their sum of squares within a few percent.
_ROUNDING = 1e-6  # Of a unit column: what absorbing effects leaves.


class _Units(NamedTuple):
    """Rows, or the means of clusters. Over `counts` copies of each, both sets of columns are orthonormal."""

    instruments: np.ndarray
    residuals: np.ndarray
    counts: np.ndarray

    @property
    def n(self) -> float:
        return float(self.counts.sum())

    def mean(self, columns: np.ndarray) -> np.ndarray:
        return self.counts @ columns / self.n

    def median(self, column: np.ndarray) -> float:
        order = np.argsort(column)
        return float(column[order[np.searchsorted(np.cumsum(self.counts[order]), self.n / 2)]])

    def fitted(self, regressors: np.ndarray, columns: np.ndarray) -> np.ndarray:
        basis = _orthonormal(regressors, self.counts)
        return basis @ ((basis.T * self.counts) @ columns)

    def fourth_moment(self, columns: np.ndarray) -> float:
        return float(self.counts @ np.einsum("ij,ij->i", columns, columns) ** 2)

    def third_moments(self, columns: np.ndarray) -> tuple[float, float]:
        """The sum of their squares, and that of their traces. Neither exceeds the fourth moment."""
        k = columns.shape[1]
        along = columns
        if k > _MOST_SLICES:
            along = columns @ np.linalg.qr(np.random.default_rng(0).normal(size=(k, _MOST_SLICES)))[0]
        squares = [np.sum(((columns.T * (self.counts * each)) @ columns) ** 2) for each in along.T]
        traces = (self.counts * np.einsum("ij,ij->i", columns, columns)) @ columns
        return k * float(np.mean(squares)), float(traces @ traces)

    def is_clear(self, ratio: float, needed: tuple[float, float, float]) -> bool:
        least, most, divisor = needed
        return bool(ratio > np.clip(np.sqrt(self.n) / divisor, least, most))

    def is_lopsided(self, squares: float, k: int) -> bool:
        """Mardia's test of normal skewness, with his correction for small samples."""
        n = self.n
        statistic = squares * n * (k + 1) * (n + 1) * (n + 3) / (6 * ((n + 1) * (k + 1) - 6))
        return bool(scipy.special.chdtrc(k * (k + 1) * (k + 2) / 6, statistic) < _CHANCE)


def _orthonormal(columns: np.ndarray, counts: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((columns.T * counts) @ columns)
    kept = values > _ROUNDING**2 * values.max(initial=1.0)
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))


def _centred(columns: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return _orthonormal(columns - counts @ columns / counts.sum(), counts)


def _rows(rows: PartialledRows) -> _Units:
    if (repeats := rows.covariance.repeats) is None:
        return _Units(rows.instruments, rows.residuals, np.ones(len(rows.instruments)))
    root = np.sqrt(repeats)[:, None]
    return _Units(rows.instruments / root, rows.residuals / root, repeats)


def _clusters(rows: PartialledRows, codes: np.ndarray) -> _Units:
    """Means, since sums would make clusters of uneven sizes look skewed. Absorbed effects can leave no column."""
    root = rows.root_weights()
    masses = np.bincount(codes, root**2)[:, None]
    counts = np.ones(len(masses))
    scale = np.sqrt(masses.mean()) / masses  # Keeps the columns near unit length, against which rounding is judged.
    instruments, residuals = (scale * (summing(codes, root) @ each) for each in (rows.instruments, rows.residuals))
    return _Units(_centred(instruments, counts), _orthonormal(residuals, counts), counts)


def _added_size(k: int, level: float, of_errors: float, squares: float, traces: float) -> float:
    tails = scipy.special.chdtrc(k + 2 * np.arange(4), scipy.special.chdtri(k, level))
    on_squares = tails[0] / 6 - tails[1] / 2 + tails[3] / 3
    return float(of_errors * (on_squares * squares + (tails[3] - tails[2]) / 2 * traces))


def _driver_of_spread(units: _Units) -> np.ndarray:
    """The combination of the instruments that is largest where the residuals are, about its median."""
    sizes = units.counts * np.linalg.norm(units.residuals, axis=1)
    driver = units.instruments @ np.linalg.eigh((units.instruments.T * sizes) @ units.instruments)[1][:, -1]
    driver *= np.copysign(1, units.counts @ driver**3)  # An eigenvector's sign is arbitrary, and ties would feel it.
    return driver - units.median(driver)


def _standardised(units: _Units, driver: np.ndarray) -> _Units:
    """The same scores, with the errors' spread moved into the instruments.

    The residuals are those of weighted least squares, since plain ones carry the errors of the units of high leverage.
    """
    constant = np.full(len(driver), units.n**-0.5)
    regressors = np.column_stack([constant, units.instruments])
    shape = np.column_stack([constant, driver, np.abs(driver)])
    residuals = units.residuals
    least = _LEAST_SPREAD * units.mean(np.linalg.norm(residuals, axis=1))
    for _ in range(2):  # The first spread is fitted to those plain residuals.
        spread = np.maximum(units.fitted(shape, np.linalg.norm(residuals, axis=1)), least)[:, None]
        scaled = units.residuals / spread
        scaled -= units.fitted(regressors / spread, scaled)
        residuals = scaled * spread
    return _Units(
        _orthonormal(units.instruments * spread, units.counts), _orthonormal(scaled, units.counts), units.counts
    )


def _evidence_of_skew(units: _Units, errors: np.ndarray) -> float:
    """The largest t ratio of a third moment, with the tails squeezed so that heavy ones do not pass for skewness.

    Any combination of the reduced form's errors may be the structural one, so it looks in every direction.
    """
    pairs = itertools.combinations(errors.T, 2)
    mixed = (np.cos(angle) * first + np.sin(angle) * second for first, second in pairs for angle in _ANGLES)
    largest = 0.0
    for column in mixed if errors.shape[1] > 1 else errors.T:
        column = column - units.median(column)
        squeezed = np.tanh(column / (_TAILS * units.mean(np.abs(column)) + 1e-150))
        squeezed -= units.mean(squeezed)
        influence = squeezed**3 - 3 * units.mean(squeezed**2) * squeezed
        third = units.mean(influence)
        largest = max(largest, abs(third) * np.sqrt(units.n / (units.mean((influence - third) ** 2) + 1e-150)))
    return largest


def _evidence_of_trend(units: _Units, driver: np.ndarray) -> float:
    """The t ratio of the residuals' size on the driver. A size is at most 1, so that no outlier makes a trend."""
    sizes = np.tanh(np.linalg.norm(units.residuals, axis=1) * np.sqrt(units.n) / 2)
    first, second = (each - units.mean(each) for each in (sizes, driver))
    variance = units.mean(first**2) * units.mean(second**2) / units.n
    return float(abs(units.mean(first * second)) / np.sqrt(variance + 1e-150))


def _is_at_risk(units: _Units, level: float, absorbed: int = 0) -> bool:
    k = units.instruments.shape[1]
    units = units._replace(residuals=_centred(units.residuals, units.counts))
    if not k or not units.residuals.size or units.n <= k + 2:
        return False
    most = units.fourth_moment(units.instruments)
    if _added_size(k, level, units.n * units.fourth_moment(units.residuals), most, most) <= _MOST_ADDED:
        return False  # Large samples end here.
    driver = _driver_of_spread(units)
    standardised = _standardised(units, driver)

    of_errors = units.third_moments(units.residuals)[0]
    left_by_effects = max(1 - absorbed / units.n, 0.5)  # That of pairs. Only singletons, which add nothing, leave less.
    evidence = _evidence_of_skew(units, standardised.residuals) / left_by_effects  # A small group's mean hides skew.
    if units.is_lopsided(of_errors, units.residuals.shape[1]) and units.is_clear(evidence, _CLEAR_SKEW):
        candidates = [units.instruments]
        if units.is_clear(_evidence_of_trend(units, driver), _CLEAR_TREND):  # Then the noisy side has the leverage.
            candidates.append(standardised.instruments)
        for squares, traces in map(units.third_moments, candidates):
            added = _added_size(k, level, units.n * of_errors, squares, traces)
            if added > _MOST_ADDED and units.is_lopsided(squares, k):
                return True

    # Errors that are multiplied by a symmetric instrument, as by a random coefficient, look symmetric while their
    # scores are not. Reversing both where that instrument is low leaves the scores as they are, and shows it.
    signs = np.where(driver > 0, 1.0, -1.0)[:, None]
    evidence = _evidence_of_skew(units, signs * standardised.residuals)
    if evidence * np.sqrt(left_by_effects) <= _CLEAR_SIGNED_SKEW:  # Two rows that share an effect are now copies.
        return False
    reversed_errors = _centred(signs * units.residuals, units.counts)
    if not reversed_errors.size:  # The residuals were the signs themselves.
        return False
    of_errors = units.third_moments(reversed_errors)[0]
    added = _added_size(k, level, units.n * of_errors, *units.third_moments(signs * units.instruments))
    return added > _MOST_ADDED and units.is_lopsided(of_errors, reversed_errors.shape[1])


def skewed_units(rows: PartialledRows, level: float) -> str | None:
    """What has both high leverage and skewed errors, if anything does: "rows", "clusters" or "periods"."""
    if rows.covariance.is_clustered and _is_at_risk(_clusters(rows, rows.covariance.groups[0]), level):
        return rows.covariance.units
    absorbed = max((effect.size for effect in rows.effects), default=0)
    return "rows" if _is_at_risk(_rows(rows), level, absorbed) else None
