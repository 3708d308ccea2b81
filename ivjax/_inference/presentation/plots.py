"""Choosing where to evaluate p-values for a figure."""

import contextlib
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._model.circle import Intervals
from ..._numerics import checks
from ..._numerics.errors import ConvergenceError
from ..._power.plan import distinct
from ..estimation import estimates
from ..on_data.procedure import Procedure
from ..sample_statistics import SampleStatistics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FAR = 15  # In standard errors from LIML.


def _by_name(procedures: list[Procedure]) -> dict[str, Procedure]:
    return dict(zip(distinct([each.name for each in procedures]), procedures, strict=True))


def _view(statistics: SampleStatistics, index: int, pieces: Intervals) -> tuple[float, float]:
    """A range that holds LIML and those ends of the sets that are not far out of scale."""
    liml = statistics.estimates["LIML"]
    centre = liml[index]
    error = estimates.figure_scales(statistics.form, liml)[index]
    shown = [end for piece in pieces for end in piece if abs(end - centre) < _FAR * error]
    shown += [centre - 2.5 * error, centre + 2.5 * error]
    return min(shown) - 0.2 * np.ptp(shown), max(shown) + 0.2 * np.ptp(shown)


def _pieces(procedure: Procedure, level: float) -> Intervals:
    """A set that cannot be found, as at a level beyond the draws, must not cost its curve."""
    with contextlib.suppress(ValueError, ConvergenceError):
        return procedure.accepted(1 - level)
    return []


def _whole_grid(procedures: list[Procedure], references: list[Procedure], level: float) -> tuple[np.ndarray, Intervals]:
    """Null values across every bounded piece of the sets; and the main view, if some piece lies far beyond it."""
    statistics = procedures[0].statistics
    slow = any(procedure.simulated for procedure in procedures)
    own = _by_name(procedures)
    found = {each.name: each for each in references} | own
    sets = {name: _pieces(each, level) for name, each in found.items()}
    main = _view(statistics, 0, [piece for pieces in sets.values() for piece in pieces])
    bounded = np.reshape([piece for name in own for piece in sets[name] if np.isfinite(piece).all()], (-1, 2))
    centre, half = np.mean(main), np.ptp(main) / 2
    reach = np.arcsinh((np.append(main, bounded) - centre) / half)
    ends = np.min(reach[2:] - 0.1, initial=reach[0]), np.max(reach[2:] + 0.1, initial=reach[1])
    grid = centre + half * np.sinh(np.linspace(*ends, 81 if slow else 241))
    # A narrow piece, with its flanks, needs points of its own.
    narrow = bounded[np.ptp(np.searchsorted(grid, bounded), axis=1) < 8]
    within = narrow[:, :1] + np.diff(narrow) * np.linspace(-0.5, 1.5, 17)
    grid = np.concatenate([grid, within.ravel(), statistics.estimates["LIML"]])
    return grid, [main] if np.ptp(grid) > 8 * half else []


def p_value_figure(procedures: list[Procedure], references: list[Procedure], level: float, beta0: Any) -> "Figure":
    from ..._report import figures

    statistics = procedures[0].statistics
    main: Intervals = []
    if beta0 is None:
        beta0, main = _whole_grid(procedures, references, level)
    grid = np.sort(checks.grid("beta0", beta0))
    curves = {name: each.at_level(level).outcomes(grid[:, None]).pvalue for name, each in _by_name(procedures).items()}
    return figures.p_value_curves(grid, curves, level, statistics.form.endogenous[0], *main)


def _extents(procedure: Procedure, level: float) -> list[Intervals]:
    """Each of two coefficients' range in the joint region, found on a coarse grid if there is no projection."""
    if procedure.has_projection:
        return [procedure.projected(1 - level, j) for j in (0, 1)]
    liml = procedure.statistics.estimates["LIML"]
    step = estimates.figure_scales(procedure.statistics.form, liml)
    grid = liml + step * (np.indices((2 * _FAR + 1,) * 2).reshape(2, -1).T - _FAR)
    inside = grid[procedure.outcomes(grid).pvalue >= 1 - level]
    if not len(inside):
        return [[], []]
    return [[ends] for ends in zip(inside.min(axis=0) - step / 2, inside.max(axis=0) + step / 2, strict=True)]


def region_figure(procedures: list[Procedure], references: list[Procedure], level: float, beta0: Any) -> "Figure":
    from ..._report import figures

    statistics = procedures[0].statistics
    if statistics.p > 2:
        raise ValueError(
            f"a joint region can be drawn for two regressors, not p={statistics.p}; use confidence_set('AR')"
        )
    if beta0 is None:
        extents = [_extents(each, level) for each in references]
        pieces = [[piece for each in extents for piece in each[j]] for j in (0, 1)]
        beta0 = [np.linspace(*_view(statistics, j, pieces[j]), 61) for j in (0, 1)]
    if not isinstance(beta0, Collection) or len(beta0) != 2 or min(np.size(axis) for axis in beta0) < 2:
        raise ValueError("with two regressors, beta0 must be a pair of grids, one for each coefficient")
    axes = [np.sort(checks.grid("beta0", axis)) for axis in beta0]
    grid = np.stack(np.meshgrid(*axes), axis=-1)
    margins = {}
    for name, procedure in _by_name(procedures).items():
        p = procedure.outcomes(grid.reshape(-1, 2)).pvalue.reshape(grid.shape[:2])
        margins[name] = np.log(np.maximum(p, 1e-300) / (1 - level))
    return figures.joint_regions(axes, margins, level, statistics.form.endogenous, statistics.estimates["LIML"])
