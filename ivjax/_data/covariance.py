"""Robust covariances of the reduced form. Each is a multiple of S'S, for sums S of the rows' scores."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np

KINDS = ("homoskedastic", "HC0", "HC1", "cluster", "HAC")
_SINGULAR = 1e-12


@dataclass(frozen=True)
class Covariance:
    """A checked choice of estimator."""

    kind: str
    lags: int = 0
    clusters: np.ndarray | None = None

    @property
    def cluster_count(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def description(self) -> str:
        if self.kind == "cluster":
            return f"cluster ({self.cluster_count} clusters)"
        if self.kind == "HAC":
            return f"HAC (Newey-West, {self.lags} lag{'' if self.lags == 1 else 's'})"
        return self.kind

    def of_moments(self, instruments: np.ndarray, residuals: np.ndarray, dof: int) -> np.ndarray:
        """The covariance of vec(Z'V), for Z'Z = I and V'V = dof I: the identity if homoskedastic.

        In these coordinates singularity can be judged whatever the units of the data.
        """
        n = len(residuals)
        scores = (residuals.T[:, None, :] * instruments.T[None, :, :]).reshape(-1, n)
        factor = n / dof if self.kind == "HC1" else 1.0
        if self.clusters is not None:
            scores = np.array([np.bincount(self.clusters, score) for score in scores])
            moments, count = scores.shape
            # The sums add up to zero, so their rank is below the number of clusters.
            if count <= moments:
                raise ValueError(
                    f"too few clusters: {count}, where the covariance of {moments} reduced-form coefficients "
                    f"needs at least {moments + 1}; use finer clusters, fewer instruments or another cov"
                )
            factor = count / (count - 1) * (n - 1) / dof
        elif self.kind == "HAC":
            scores = _window_sums(scores, self.lags + 1)
            factor = 1 / (self.lags + 1)
        covariance = factor * (scores @ scores.T)
        eigenvalues = np.linalg.eigvalsh(covariance)
        if eigenvalues[0] <= _SINGULAR * max(1.0, eigenvalues[-1]):
            units = "rows" if self.clusters is None else "clusters"
            raise ValueError(
                f"cov={self.kind!r} gives a singular covariance: there are too few {units}, or an instrument "
                "varies in too few of them; remove or merge such instruments, or use another cov"
            )
        return covariance


def _window_sums(scores: np.ndarray, width: int) -> np.ndarray:
    """Sums over every window that meets the sample.

    Two rows j apart share width - j windows, which gives Bartlett's weights at a cost free of the lags.
    """
    sums = np.zeros((len(scores), scores.shape[1] + width - 1))
    sums[:, : scores.shape[1]] = scores
    for row in sums:
        running = np.cumsum(row)
        row[:width] = running[:width]
        row[width:] = running[width:] - running[:-width]
    return sums


def _checked_lags(lags: int | None, n: int) -> int:
    if lags is None:
        return math.floor(4 * (n / 100) ** (2 / 9))
    if isinstance(lags, bool) or not isinstance(lags, Integral):
        raise TypeError(f"lags={lags!r} is not an integer; pass a whole number, or None for the default")
    if not 0 <= lags < n:
        raise ValueError(f"lags={lags} is out of range for {n} rows; pass a number from 0 to {n - 1}")
    return int(lags)


def choose_covariance(cov: str, lags: int | None, clusters: np.ndarray | None, n: int) -> Covariance:
    """Check the arguments against each other, so that none is silently ignored."""
    choices = ", ".join(map(repr, KINDS))
    if not isinstance(cov, str):
        raise TypeError(f"cov={cov!r:.60} is not a name; pass one of {choices}")
    kind = next((kind for kind in KINDS if kind.lower() == cov.lower()), None)
    if kind is None:
        raise ValueError(f"cov={cov!r} is not a known covariance; pass one of {choices}")
    if kind == "cluster" and clusters is None:
        raise ValueError("cov='cluster' needs clusters; pass clusters= with each row's cluster")
    if kind != "cluster" and clusters is not None:
        raise ValueError(f"clusters would be ignored with cov={cov!r}; pass cov='cluster', or omit clusters")
    if kind != "HAC" and lags is not None:
        raise ValueError(f"lags={lags!r} would be ignored with cov={cov!r}; pass cov='HAC', or omit lags")
    return Covariance(kind, _checked_lags(lags, n) if kind == "HAC" else 0, clusters)
