"""Adaptive integration: the rule on one panel, and the loop that cuts panels until none is too rough.

The rule takes in both ends of a panel, so a kink cannot hide beside one. Its error is judged from the highest
Legendre terms of the integrand, which overstates it where that is smooth and is about right where it is not.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from .._runtime.arrays import Array, Numeric, take

NODES = 16


@functools.cache
def rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], and rows of weights: for the integral, and then for the three highest terms."""
    nodes = np.concatenate([[-1], scipy.special.roots_jacobi(NODES - 2, 1, 1)[0], [1]])
    terms = np.linalg.inv(np.polynomial.legendre.legvander(nodes, NODES - 1))
    return (1 + nodes) / 2, terms[[0, -3, -2, -1]]


def integral(values: Array, width: Numeric) -> tuple[Any, Any]:
    """The integral and its error, from values at the nodes along the last axis."""
    terms = values @ rule()[1].T
    return width * terms[..., 0], width * abs(terms[..., 1:]).sum(axis=-1) / 6


class Owners(NamedTuple):
    rows: np.ndarray  # Those that still have panels.
    row_of: np.ndarray  # Each panel's place among them.
    panel_count: np.ndarray


class Panels(NamedTuple):
    owner: np.ndarray  # Which integral each belongs to.
    low: np.ndarray
    high: np.ndarray

    @property
    def owners(self) -> Owners:
        return Owners(*np.unique(self.owner, return_inverse=True, return_counts=True))

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @property
    def nodes(self) -> np.ndarray:
        """By panel and node."""
        return self.low[:, None] + self.width[:, None] * rule()[0]

    def integral(self, integrand: Array) -> tuple[np.ndarray, np.ndarray]:
        """Each panel's integral and its error. The panel is the first axis and the node the last."""
        return integral(integrand, self.width.reshape(-1, *[1] * (integrand.ndim - 2)))

    def cut(self, pieces: np.ndarray) -> "Panels":
        """Each panel in so many equal pieces; none drops it."""
        parent = np.repeat(np.arange(len(pieces)), pieces)
        place = np.arange(len(parent)) - (np.cumsum(pieces) - pieces)[parent]
        count = pieces[parent]
        low = self.low[parent]
        width = self.width[parent]
        return Panels(self.owner[parent], low + width * (place / count), low + width * ((place + 1) / count))

    def total(self, values: Array, owners: int) -> np.ndarray:
        """Sums over each owner's panels, along the first axis."""
        sums = np.zeros((owners, *values.shape[1:]))
        np.add.at(sums, self.owner, values)
        return sums


class Verdict(NamedTuple):
    """What a round makes of each panel."""

    pieces: np.ndarray  # Into how many to cut it. One keeps it for the next round, and none ends it.
    values: np.ndarray | None = None  # What it adds to its owner's total.
    notes: Any = None  # Arrays by panel, which its pieces inherit.
    pending: np.ndarray | bool = True  # Which of the values it leaves to its pieces, if it has any.


class Refinement(NamedTuple):
    panels: Panels  # Those that have not ended.
    notes: Any
    total: np.ndarray  # By owner.
    rounds_left: int

    @property
    def is_last(self) -> bool:
        """Whether every panel ends with this round, whatever the verdict."""
        return self.rounds_left == 1

    def step(self, verdict: Verdict) -> "Refinement":
        pieces = verdict.pieces * (not self.is_last)
        total = self.total
        if verdict.values is not None:
            goes_on = (pieces > 0).reshape(-1, *[1] * (verdict.values.ndim - 1))
            added = self.panels.total(np.where(goes_on & verdict.pending, 0, verdict.values), len(total))
            total = (added.T + total.T).T  # The first total has no further axes.
        notes = take(verdict.notes, np.repeat(np.arange(len(pieces)), pieces))
        return Refinement(self.panels.cut(pieces), notes, total, self.rounds_left - 1)


def refine(examine: Callable[[Refinement], Verdict], panels: Panels, most_rounds: int, notes: Any = None) -> np.ndarray:
    """Examine and cut the panels until all have ended. Returns each owner's total."""
    state = Refinement(panels, notes, np.zeros(panels.owner.max() + 1), most_rounds)
    while len(state.panels.owner):
        state = state.step(examine(state))
    return state.total
