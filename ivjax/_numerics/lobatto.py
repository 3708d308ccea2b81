"""Panels for adaptive integration.

The rule takes in both ends of a panel, so a kink cannot hide beside one. Its error is judged from the highest
Legendre terms of the integrand, which overstates it where that is smooth and is about right where it is not.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.special

from .arrays import Array

NODES = 16


@functools.cache
def rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], and rows of weights: for the integral, and then for the three highest terms."""
    nodes = np.concatenate([[-1], scipy.special.roots_jacobi(NODES - 2, 1, 1)[0], [1]])
    terms = np.linalg.inv(np.polynomial.legendre.legvander(nodes, NODES - 1))
    return (1 + nodes) / 2, terms[[0, -3, -2, -1]]


def integral(values: Array, width: Array) -> tuple[Array, Array]:
    """The integral and its error, from values at the nodes along the last axis."""
    terms = values @ rule()[1].T
    return width * terms[..., 0], width * abs(terms[..., 1:]).sum(axis=-1) / 6


class Panels(NamedTuple):
    owner: np.ndarray  # Which integral each belongs to.
    low: np.ndarray
    high: np.ndarray

    def cut(self, pieces: np.ndarray) -> "Panels":
        """Each panel in so many equal pieces; none drops it."""
        parent = np.repeat(np.arange(len(pieces)), pieces)
        place, count = np.arange(len(parent)) - (np.cumsum(pieces) - pieces)[parent], pieces[parent]
        low, width = self.low[parent], (self.high - self.low)[parent]
        return Panels(self.owner[parent], low + width * (place / count), low + width * ((place + 1) / count))

    def total(self, values: np.ndarray, owners: int) -> np.ndarray:
        """Sums over each owner's panels, along the first axis."""
        sums = np.zeros((owners, *values.shape[1:]))
        np.add.at(sums, self.owner, values)
        return sums
