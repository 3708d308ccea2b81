"""Instruments that are leave-out means of the regressor, as a judge's leniency is.

Within a group of n rows whose regressor sums to S, such a mean is (S - x) / (n - 1). So it holds every other row's
error, which no covariance of independent rows or clusters allows for, and the row's own too once effects are removed.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np

from ..formulas.syntax import effect_names, quoted
from ..inputs.labels import crossed, renumbered
from .rows import Rows
from .sample import DataSet

_ROWS_SCREENED = 2_000
_GROUPS_SCREENED = 32
_TIE = 1e-6  # Of a column's range. Single precision must pass.
_OFF_THE_LINE = 0.05  # The share of variance that rounding, or a smooth transform such as a logarithm, may leave.
_FEWEST_ROWS = 10  # Beyond the two in each group through which any line passes.
_FALLS_A_GROUP = 5  # With fewer, and mostly flat, it is a discrete instrument with a very strong first stage.
_OPPOSED = -0.5  # A correlation of the groups' means. It is -1 for one less a leave-out mean, until rows are dropped.


def _screened_rows(codes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A few groups' rows, which clear nearly every instrument. Both high and low x are there, in case one is rare."""
    if len(x) <= _ROWS_SCREENED:
        return np.arange(len(x))
    is_high = x > x.mean()
    seeds = np.concatenate([_evenly(np.flatnonzero(side), _GROUPS_SCREENED // 2) for side in (is_high, ~is_high)])
    is_chosen = np.zeros(codes.max() + 1, bool)
    is_chosen[codes[seeds]] = True
    return np.union1d(seeds, _evenly(np.flatnonzero(is_chosen[codes]), _ROWS_SCREENED))


def _evenly(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[:: len(rows) // count + 1]


def _steps(codes: np.ndarray, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each row to the next of its group in the order of x: the change in x, and in each column of z."""
    order = np.lexsort((x, codes))
    is_within = np.diff(codes[order]) == 0
    return np.diff(x[order])[is_within], np.diff(z[order], axis=0)[is_within]


def _only_falls(dx: np.ndarray, dz: np.ndarray, tie: np.ndarray) -> np.ndarray:
    """For each column: it is a function of x that falls somewhere, and never rises."""
    return (dz <= tie).all(axis=0) & (dz[dx == 0] >= -tie).all(axis=0) & (dz < -tie).any(axis=0)


def _is_falling_function(codes: np.ndarray, x: np.ndarray, z: np.ndarray) -> bool:
    """Beyond what chance or a strong first stage would give."""
    dx, dz = _steps(codes, x, z)
    if not _only_falls(dx, dz, _TIE * np.ptp(z)):
        return False
    sizes = np.bincount(codes)
    x, z = (each - (np.bincount(codes, each) / sizes)[codes] for each in (x, z))
    xx, xz, zz = (np.bincount(codes, product) for product in (x * x, x * z, z * z))
    varies = zz > _TIE**2 * zz.max()
    if np.count_nonzero(dz < 0) < min(np.count_nonzero(dx) / 2, _FALLS_A_GROUP * np.count_nonzero(varies)):
        return False
    xx, xz, zz, sizes = xx[varies], xz[varies], zz[varies], sizes[varies]
    if np.sum(sizes - 2) < _FEWEST_ROWS:  # In pairs, a leave-out mean has one slope for all.
        return bool(len(sizes) >= _FEWEST_ROWS and np.ptp(xz / xx) < 1e-3 * np.abs(xz / xx).max())
    return bool(np.sum(zz - xz**2 / xx) < _OFF_THE_LINE * zz[sizes > 2].sum())


def _is_leave_out(codes: np.ndarray, x: np.ndarray, z: np.ndarray, sign: int) -> bool:
    """With a sign of -1, as when release rates instrument detention, z rises with x in groups and falls across them."""
    if not _is_falling_function(codes, x, sign * z):
        return False
    if sign > 0:
        return True
    x, z = ((np.bincount(codes, each) / np.bincount(codes))[codes] - each.mean() for each in (x, z))
    return bool(x @ z < _OPPOSED * np.linalg.norm(x) * np.linalg.norm(z))


def _warning(instrument: str, regressor: str, groups: tuple[str, ...], sign: int) -> str:
    direction, like = ("falling", "a leave-out mean") if sign > 0 else ("rising", "one less a leave-out mean")
    columns = list(dict.fromkeys(name for each in groups for name in each.split("^")))
    dummies = ":".join(f"C({quoted(name)})" for name in columns)
    return (
        f"Within each group of {' and '.join(map(repr, columns))}, the instrument {instrument!r} is an exact "
        f"{direction} function of the row's own {regressor!r}, as {like} is. It then carries the rows' errors, so the "
        "F statistics can be large and the sets tight and wrong even if the groups do not differ. Use the groups' "
        f"dummies as the instruments, {dummies}, with UJIVE or the test 'AR-jackknife', and neither cluster by those "
        "groups nor absorb them."
    )


def _effects(rows: Rows) -> dict[str, np.ndarray]:
    names = ["^".join(effect_names(name).groups) for name in rows.roles.absorb]
    if len(names) != len(rows.effects):  # Slopes have joined an effect of the same groups.
        names = list(dict.fromkeys(names))
    if len(names) != len(rows.effects):
        names = [f"effect{place}" for place in range(1, len(rows.effects) + 1)]
    return {name: effect.codes for name, effect in zip(names, rows.effects, strict=True)}


def with_doubts(sample: DataSet, categories: Mapping[str, np.ndarray] | None = None) -> DataSet:
    """Look within the clusters, the effects and the `categories` of the controls, and within any two of those."""
    rows = sample.rows
    groupings = dict(zip(rows.roles.clusters, rows.clusters, strict=True))
    groupings |= _effects(rows)
    groupings |= categories or {}
    first, k = len(sample.controls), len(sample.instruments)
    if not (groupings and k):
        return sample
    z = sample.values[:, first : first + k]
    found: dict[str, str] = {}
    for regressor, x in zip(sample.endogenous, sample.values.T[first + k : -1], strict=True):
        screened = {name: _screened_rows(codes, x) for name, codes in groupings.items()}
        for names in (*combinations(groupings, 1), *combinations(groupings, 2)):
            few = screened[names[0]]
            dx, dz = _steps(reduce(crossed, [groupings[name][few] for name in names]), x[few], z[few])
            tie = _TIE * np.ptp(z[few], axis=0)
            suspects = [(sign, place) for sign in (1, -1) for place in np.flatnonzero(_only_falls(dx, sign * dz, tie))]
            for sign, place in suspects:
                instrument = sample.instruments[place]
                codes = renumbered(reduce(crossed, [groupings[name] for name in names]))
                if instrument not in found and _is_leave_out(codes, x, z[:, place], sign):
                    found[instrument] = _warning(instrument, regressor, names, sign)
    return replace(sample, rows=replace(rows, warnings=(*rows.warnings, *found.values())))
