"""Robust covariances of sums of the rows' scores."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import eigh

from ..._runtime.arrays import SameArray, namespace
from ..inputs.labels import crossed, summing
from ..samples.rows import Rows

KINDS = ("homoskedastic", "HC0", "HC1", "cluster", "HAC", "driscoll-kraay")
_NAMES = {kind.lower(): kind for kind in KINDS} | {"robust": "HC1"}
# A variance is zero if it is below this, in units in which the homoskedastic one is 1.
SINGULAR = 1e-12
_BLOCK_ROWS = 4096  # Few enough to stay in cache.


@dataclass(frozen=True)
class Covariance:
    """A checked choice of estimator."""

    kind: str
    lags: int = 0
    groups: tuple[np.ndarray, ...] = ()  # One or two sets of clusters, or the periods.
    repeats: np.ndarray | None = None  # Frequency weights.

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(int(codes.max()) + 1 for codes in self.groups)

    @property
    def is_clustered(self) -> bool:
        return self.kind in ("cluster", "driscoll-kraay")

    @property
    def cluster_count(self) -> int | None:
        """The G of the small-sample factor."""
        return min(self.counts) if self.is_clustered else None

    @property
    def units(self) -> str:
        return {"cluster": "clusters", "driscoll-kraay": "periods"}.get(self.kind, "rows")

    @property
    def description(self) -> str:
        lags = f"{self.lags} lag{'' if self.lags == 1 else 's'}"
        if self.kind == "cluster":
            return f"cluster ({' and '.join(map(str, self.counts))} clusters)"
        if self.kind == "driscoll-kraay":
            return f"Driscoll-Kraay ({self.cluster_count} periods, {lags})"
        return f"HAC (Newey-West, {lags})" if self.kind == "HAC" else self.kind

    def factor(self, n: int, dof: Any) -> Any:
        """The small-sample factor. `dof`, or an array of them, does not count effects nested in the clusters."""
        if (count := self.cluster_count) is not None:
            return count / (count - 1) * (n - 1) / dof
        return n / dof if self.kind == "HC1" else 1.0

    def _sums(self, left: np.ndarray, right: np.ndarray, codes: np.ndarray | None) -> Iterator[np.ndarray]:
        """The scores, summed within the groups if there are any, in blocks of columns."""
        if codes is not None:
            yield np.array([summed @ other for summed in (summing(codes, each) for each in left) for other in right])
            return
        if self.repeats is not None:
            left = left / np.sqrt(self.repeats)
        step = left.shape[1] if self.lags else _BLOCK_ROWS
        for start in range(0, left.shape[1], step):
            block = slice(start, start + step)
            yield (left[:, None, block] * right[:, block]).reshape(len(left) * len(right), -1)

    def _one_way(self, left: np.ndarray, right: np.ndarray, codes: np.ndarray | None, whole: bool = True) -> np.ndarray:
        total = np.zeros((len(left) * len(right),) * (1 + whole))
        for sums in self._sums(left, right, codes):
            sums = long_run_factor(sums, self.lags)
            total += sums @ sums.T if whole else np.einsum("ij,ij->i", sums, sums)
        return total

    def of_products(self, left: np.ndarray, right: np.ndarray, mend: bool = True) -> tuple[np.ndarray, bool]:
        """The covariance of the entries of left @ right.T, without the factor; and whether it had to be mended."""
        if len(self.groups) < 2:
            return self._one_way(left, right, self.groups[0] if self.groups else None), False
        first, second, shared = (self._one_way(left, right, codes) for codes in (*self.groups, crossed(*self.groups)))
        return _positive_difference(first + second, shared) if mend else (first + second - shared, False)

    def variances(self, errors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, bool]:
        """The same for each entry of weights @ errors by itself, so that none is mended for another's sake."""
        if len(self.groups) < 2:
            return self._one_way(errors[None], weights, self.groups[0] if self.groups else None, False), False
        ways = (*self.groups, crossed(*self.groups))
        first, second, shared = (self._one_way(errors[None], weights, codes, False) for codes in ways)
        negative = shared > first + second
        return first + second - shared * ~negative, bool(negative.any())


def _positive_difference(both: np.ndarray, shared: np.ndarray) -> tuple[np.ndarray, bool]:
    """both - shared (Cameron, Gelbach and Miller 2011), but `both` alone in the directions where that is negative.

    Setting those variances to zero instead would claim to know some coefficients exactly. The directions are
    those of the pencil, so they do not depend on units.
    """
    total = both + shared
    floor = SINGULAR * np.trace(total) + 1e-300
    shares, directions = eigh(shared, total + floor * np.eye(len(total)))
    negative = shares > 0.5
    restored = shared @ directions[:, negative] / np.sqrt(shares[negative])
    return both - shared + restored @ restored.T, bool(negative.any())


def long_run_factor(sums: SameArray, lags: int) -> SameArray:
    """Times its transpose, the covariance of the total along the last axis, which holds rows, clusters or periods.

    With lags it has the sum over every window that meets the sample. Two periods j apart share lags + 1 - j windows,
    which gives Bartlett's weights at a cost free of the lags.
    """
    if not lags:
        return sums
    xp = namespace(sums)
    running = xp.cumsum(xp.pad(sums, [(0, 0)] * (sums.ndim - 1) + [(lags + 1, lags)]), axis=-1)
    return (running[..., lags + 1 :] - running[..., : -lags - 1]) / math.sqrt(lags + 1)


def checked_lags(lags: int | None, length: int, units: str) -> int:
    if lags is None:
        return min(math.floor(4 * (length / 100) ** (2 / 9)), length - 1)
    if isinstance(lags, bool) or not isinstance(lags, Integral):
        raise TypeError(f"lags={lags!r} is not an integer; pass a whole number, or None for the default")
    if not 0 <= lags < length:
        raise ValueError(f"lags={lags} is out of range for {length} {units}; pass a number from 0 to {length - 1}")
    return int(lags)


def kind_named(cov: str) -> str:
    choices = ", ".join(map(repr, KINDS))
    if not isinstance(cov, str):
        raise TypeError(f"cov={cov!r:.60} is not a name; pass one of {choices}")
    if cov.lower() not in _NAMES:
        raise ValueError(f"cov={cov!r} is not a known covariance; pass one of {choices}")
    return _NAMES[cov.lower()]


def _checked_kind(cov: str, lags: int | None, rows: Rows) -> str:
    """Check the arguments against each other, so that none is silently ignored."""
    kind = kind_named(cov)
    if kind == "cluster" and not rows.clusters:
        raise ValueError("cov='cluster' needs clusters; pass clusters= with each row's cluster")
    if kind != "cluster" and rows.clusters:
        raise ValueError(f"clusters would be ignored with cov={cov!r}; pass cov='cluster', or omit clusters")
    if kind == "driscoll-kraay" and rows.periods is None and rows.dating is None:
        raise ValueError("cov='driscoll-kraay' needs time; pass time= with each row's period")
    if kind not in ("HAC", "driscoll-kraay"):
        remedy = "pass cov='HAC' or 'driscoll-kraay', or omit"
        if lags is not None:
            raise ValueError(
                f"lags={lags!r} would be ignored with cov={cov!r}; {remedy} lags. For a variable's own lag, write "
                "lag(x) in the formula"
            )
        if rows.periods is not None:
            raise ValueError(
                f"time would be ignored with cov={cov!r} and no lag, lead or diff in a formula; {remedy} time"
            )
    return kind


def choose_covariance(cov: str, lags: int | None, rows: Rows) -> Covariance:
    kind = _checked_kind(cov, lags, rows)
    length = int(np.count_nonzero(rows.used))
    repeats = rows.weights if rows.frequency else None
    if kind not in ("HAC", "driscoll-kraay"):
        return Covariance(kind, 0, rows.clusters, repeats)
    codes = rows.in_time()
    groups = () if codes is None else (codes,)
    periods = length if codes is None else int(codes.max()) + 1
    if kind == "HAC" and periods < length:
        raise ValueError(
            f"time: {rows.roles.time!r} has {periods} periods for {length} rows, and cov='HAC' needs one row a "
            "period; for a panel pass cov='driscoll-kraay', or cluster by unit"
        )
    if kind == "HAC" and repeats is not None:
        raise ValueError(
            "weight_type='frequency' repeats rows, and cov='HAC' needs one row a period; "
            "pass cov='driscoll-kraay' with time=, or use analytic weights"
        )
    return Covariance(kind, checked_lags(lags, periods, "periods" if groups else "rows"), groups, repeats)
