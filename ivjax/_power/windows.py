"""The null values over which a set's length is integrated, as panels for each truth.

A null has a position u: its angle on the `Circle` for an arc, and the arcsinh of that angle's tangent for a length, so
that even steps cross a wide window quickly. Panels lie on one lattice of u, which is halved about each truth until it
resolves the peak of 1 - power there. Truths therefore share most of their nulls, and with them the critical values.
"""

import abc
import functools

import numpy as np

from .._model.cells import Cells
from .._model.circle import Circle
from .._numerics import extrema
from .._numerics.lobatto import Panels

_PEAKS_IN_A_PANEL = 4  # In widths of the peak. Power climbs from alpha to about one over such a range.
_NEIGHBOURS = np.arange(-1, 3)  # Of the lattice's point below a truth, at each spacing.
_STEP = 1e-6  # In u, for the slope of S's mean at the truth.
# These place a stationary point within 1e-7 of the range of u.
_SURVEYED = 129
_ZOOM_ROUNDS = 6
_NEAR_INFINITY = 1e-4  # As an angle. Nearer than this some solvers lose accuracy, so the limit stands in.
_DIGITS = 13  # Rounding u makes the nodes that two panels share the same number.
_INSIDE = 1e-10  # In u. The nodes beside a break lie this far from it, each on its own side.


class Windows(abc.ABC):
    """`breaks` holds the angles at which a test changes abruptly, or is None if nothing is known of the test."""

    spacing: float  # Of the coarsest lattice.
    periods: tuple[float, ...]  # Shifts of u that give the same null.

    def __init__(self, cells: Cells, rows: np.ndarray, breaks: np.ndarray | None) -> None:
        self._cells = cells
        self._rows = rows
        self._circle = Circle.of(cells.setting.covariance.traces)
        self._breaks = None if breaks is None else self._position(np.tan(breaks))
        self._tangents = (cells.columns["beta"][rows] - self._circle.centre) / self._circle.scale
        self._truths = self._position(self._tangents)

    @abc.abstractmethod
    def _position(self, tangent: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _nulls(self, truth: np.ndarray, u: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def _ends(self) -> np.ndarray:
        """2 x truths"""

    @abc.abstractmethod
    def stretch(self, u: np.ndarray) -> np.ndarray:
        """The length that a unit of u counts for."""

    def cells(self, truth: np.ndarray, u: np.ndarray) -> Cells:
        return self._cells.at_nulls(self._rows[truth], self._nulls(truth, u))

    @functools.cached_property
    def _peak_width(self) -> np.ndarray:
        """In u."""
        slope = np.abs(self.cells(np.arange(len(self._rows)), self._truths + _STEP).m) / _STEP
        return 1 / np.maximum(slope, 1)

    @functools.cached_property
    def peak_length(self) -> np.ndarray:
        return np.minimum(self._peak_width, np.diff(self._ends(), axis=0)[0] / 2) * self.stretch(self._truths)

    def _signed_distance(self, truth: int, sign: int, u: np.ndarray) -> np.ndarray:
        return sign * np.abs(self.cells(np.full(len(u), truth), u).m)

    def _stationary(self, truth: int, low: float, high: float) -> np.ndarray:
        """Wherever else than at the truth the length of S's mean is stationary.

        The score has mean zero there, so LM and its like lose power in a gap that could fall between any nodes.
        """
        centre, width = self._truths[truth], self._peak_width[truth]
        first, last = np.arcsinh(np.array([low - centre, high - centre]) / width)
        grid = centre + width * np.sinh(np.linspace(first, last, _SURVEYED))
        distance = self._signed_distance(truth, 1, grid)
        found = [grid[:0]]
        for sign in (1, -1):
            dips = extrema.dips(sign * distance)
            if len(dips := dips[(centre <= grid[dips - 1]) | (grid[dips + 1] <= centre)]):
                signed = functools.partial(self._signed_distance, truth, sign)
                found.append(extrema.zoom(signed, grid[dips - 1], grid[dips + 1], _ZOOM_ROUNDS)[0])
        return np.concatenate(found)

    def _edges(self, truth: int, low: float, high: float) -> np.ndarray:
        halvings = np.arange(1, 1 + np.log2(self.spacing / (_PEAKS_IN_A_PANEL * self._peak_width[truth])))
        steps = self.spacing / 2 ** halvings[:, None]
        about = [(np.floor((self._truths[truth] + shift) / steps) + _NEIGHBOURS) * steps for shift in self.periods]
        coarsest = self.spacing * np.arange(np.ceil(low / self.spacing), high / self.spacing)
        special = self._stationary(truth, low, high) if self._breaks is None else self._breaks
        inner = np.unique(np.concatenate([*map(np.ravel, about), coarsest, special]).round(_DIGITS))
        inner = inner[np.diff(inner, prepend=-np.inf) > 4 * _INSIDE]
        return np.concatenate([[low], inner[(low + 4 * _INSIDE < inner) & (inner < high - 4 * _INSIDE)], [high]])

    @functools.cached_property
    def panels(self) -> Panels:
        edges = [self._edges(truth, *ends) for truth, ends in enumerate(self._ends().T)]
        owner = np.repeat(np.arange(len(edges)), [len(each) - 1 for each in edges])
        return Panels(
            owner, np.concatenate([each[:-1] for each in edges]), np.concatenate([each[1:] for each in edges])
        )

    def nodes(self, panels: Panels) -> np.ndarray:
        u = panels.nodes
        if self._breaks is not None and len(self._breaks):
            u[:, [0, -1]] += np.minimum(_INSIDE, panels.width[:, None] / 100) * [1, -1]
        return u.round(_DIGITS)


class _Lengths(Windows):
    spacing = 1.0
    periods = (0,)

    def __init__(self, cells: Cells, rows: np.ndarray, breaks: np.ndarray | None, within: np.ndarray | float) -> None:
        super().__init__(cells, rows, breaks)
        self._reach = within / self._circle.scale

    def _position(self, tangent: np.ndarray) -> np.ndarray:
        return np.arcsinh(tangent)

    def _nulls(self, truth: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._circle.centre + self._circle.scale * np.sinh(u)

    def _ends(self) -> np.ndarray:
        return self._position(np.array([self._tangents - self._reach, self._tangents + self._reach]))

    def stretch(self, u: np.ndarray) -> np.ndarray:
        return self._circle.scale * np.cosh(u)


class _Arcs(Windows):
    spacing = np.pi / 4
    periods = (-np.pi, 0, np.pi)

    def _position(self, tangent: np.ndarray) -> np.ndarray:
        return np.arctan(tangent)

    def _nulls(self, truth: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.where(np.abs(np.cos(u)) < _NEAR_INFINITY * np.cos(self._truths[truth]), np.inf, self._circle.beta(u))

    def _ends(self) -> np.ndarray:
        return np.outer([-1, 1], np.full(len(self._rows), np.pi / 2))

    def stretch(self, u: np.ndarray) -> np.ndarray:
        return np.ones_like(u)


def windows_of(cells: Cells, rows: np.ndarray, within: np.ndarray | float | None, breaks: np.ndarray | None) -> Windows:
    """For the truths of these rows: the nulls `within` a distance of each, or else the whole circle."""
    return _Arcs(cells, rows, breaks) if within is None else _Lengths(cells, rows, breaks, within)
