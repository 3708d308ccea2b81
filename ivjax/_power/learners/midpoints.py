"""The alternatives that lie between a design's cells, where a test tuned to those cells may do worse."""

import numpy as np

from ..._model.design import Design, cells_of

_ROUNDING = 1e-12


def _halfway(values: np.ndarray) -> np.ndarray:
    """Between neighbours among increasing values."""
    return (values[1:] + values[:-1]) / 2


def _halfway_nulls(nulls: np.ndarray, truth: float) -> np.ndarray:
    """Beside an infinite null, halfway in the reciprocal of the distance from the truth."""
    finite = nulls[np.isfinite(nulls)]
    beyond = [2 * finite[end] - truth for end in (0, -1) if finite.size and np.isinf(nulls[end])]
    return np.union1d(_halfway(finite), [null for null in beyond if not finite[0] <= null <= finite[-1]])


def _halfway_first_stages(mu: np.ndarray) -> np.ndarray:
    """Between each first stage and its nearest neighbour, in both direction and length."""
    lengths = np.linalg.norm(mu, axis=1)
    distances = lengths[:, None] ** 2 + lengths**2 - 2 * mu @ mu.T + np.diag(np.full(len(mu), np.inf))
    pairs = np.unique(np.sort([np.arange(len(mu)), distances.argmin(axis=1)], axis=0), axis=1)
    middle = mu[pairs].mean(axis=0)
    length = np.linalg.norm(middle, axis=1)
    kept = (pairs[0] != pairs[1]) & (length > 0)  # Opposite first stages have no direction between them.
    return middle[kept] * (lengths[pairs].mean(axis=0)[kept] / length[kept])[:, None]


def designs_between(design: Design, centres_only: bool) -> list[Design]:
    """A design is a grid of strengths by departures from the null. These hold the midpoints of one or both.

    The centres, midpoints of both, are about as many as the cells, and a third of all these.
    """
    cells = cells_of(design)
    setting = cells.setting
    columns = cells.columns
    polar = cells.kind == "polar"
    truths = np.unique(columns["theta" if polar else "beta"])
    nulls = np.unique(columns.get("beta0", setting.beta0))

    def build(strengths: np.ndarray, departures: np.ndarray) -> Design:
        beta, beta0 = (truths, departures) if len(nulls) > 1 else (departures, nulls[0])
        if polar:
            return Design.polar(setting.k, strengths, departures)
        if cells.mu is None:
            return Design.native(setting.k, strengths, beta, omega=setting.omega, beta0=beta0)
        return Design.hac(setting.covariance.sigma, strengths, beta, beta0=beta0)

    if cells.mu is None:  # Halfway in the length of the mean, on which power depends most evenly.
        strengths = np.unique(columns["r2" if polar else "lam"])
        new_strengths = _halfway(np.sqrt(strengths)) ** 2
    else:
        strengths = np.unique(cells.mu, axis=0)
        new_strengths = _halfway_first_stages(strengths)
    if len(nulls) > 1:
        departures, new_departures = nulls, _halfway_nulls(nulls, truths[0])
    else:
        departures, new_departures = truths, _halfway(truths)
    # A midpoint on the null would say nothing about power.
    on_null = truths[0] if len(nulls) > 1 else nulls[0]
    new_departures = new_departures[
        np.abs(new_departures - on_null) > _ROUNDING * np.abs(new_departures).max(initial=0)
    ]
    if centres_only and len(new_strengths) and len(new_departures):
        return [build(new_strengths, new_departures)]
    grids = [(strengths, new_departures), (new_strengths, np.union1d(departures, new_departures))]
    return [build(*grid) for grid in grids if all(map(len, grid))]
