"""The WAP tests of all the weights on a design's cells, among which `learn_weight` and `improve` search."""

import abc
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._engines.options import Options
from ..._procedures.weighting.weights import Weight

NEAREST_TO_NULL = 1e-3  # In the length of S's mean. Nearer than this, every test's power is about alpha.


class Model(NamedTuple):
    """The shortfall from a target, such as the envelope, at each of a weight's points, linearised at some masses."""

    log_mass: np.ndarray
    shortfall: np.ndarray
    jacobian: np.ndarray  # Of power, in the masses.

    @property
    def bound(self) -> float:
        return np.exp(self.log_mass) @ self.shortfall


Lineariser = Callable[[np.ndarray, np.ndarray], Model]  # Of the target at each point, and the log masses.


class Family(abc.ABC):
    """A weight has a point for each cell off the null. Cells that no test of the class tells apart share one."""

    options: Options
    constraint: str
    simulated: bool
    search_share: float  # Of the tolerance. The rest is for the fit to the draws, and for checking it.
    tests: str  # The class, in words.
    caveat: str  # What its tests are tuned to.
    point: np.ndarray  # Of each cell, or -1 on the null.

    def __len__(self) -> int:
        return int(self.point.max()) + 1

    @property
    def equal_log_masses(self) -> np.ndarray:
        return np.full(len(self), -np.log(len(self)))

    def separate_problems(self) -> Iterator["Family"]:
        """Families of consecutive points, such that no mass in one moves the power in another."""
        yield self

    @abc.abstractmethod
    def weight(self, mass: np.ndarray) -> Weight:
        """From the mass on each point."""

    @abc.abstractmethod
    def lineariser(self, stage: int) -> Lineariser:
        """A smooth approximation to power. If it rests on draws, each stage has new ones, and more."""

    @abc.abstractmethod
    def envelope(self) -> np.ndarray:
        """The envelope and its error at each point."""

    @abc.abstractmethod
    def fresh_power(self, mass: np.ndarray, tolerance: float, stage: int) -> np.ndarray:
        """The power of these masses' test and its error at each point, by nothing that the search has seen."""

    @abc.abstractmethod
    def noise(self, tolerance: float) -> float:
        """By how much a search's objective may fall from the error of `lineariser` alone."""
