"""The search over a weight's masses that `learn_weight` and `improve` share.

Each round computes every point's shortfall and their Jacobian, and a `Method` steps on the quadratic model that these
give. A step that makes the objective worse is undone, and the next is more cautious. Where power rests on draws, masses
that are fitted to them do better there than on fresh ones, so the search runs in stages, each with more.
"""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .family import Family, Model

STAGES = 4
# The first stage's few draws cannot meet a smaller tolerance, so the fresh check of it is skipped.
_FIRST_STAGE_REACH = 0.015

Linearise = Callable[[np.ndarray], Model]  # Of the log masses.


class State(NamedTuple):
    position: np.ndarray  # In the method's own coordinates.
    model: Model
    caution: float  # The damping, or one over the trust region's radius.


class Method(abc.ABC):
    # Caution falls by the first factor after a success, and rises by the second after a failure. The second is the
    # greater, so that it cannot cycle.
    easing: float
    tightening: float
    least_caution: float

    @abc.abstractmethod
    def log_mass(self, position: np.ndarray) -> np.ndarray: ...

    def first_caution(self, model: Model) -> float:
        return self.least_caution

    @abc.abstractmethod
    def propose(self, state: State) -> np.ndarray:
        """The position to try next."""

    @abc.abstractmethod
    def accepts(self, trial: State, state: State) -> bool:
        """Whether the trial is no worse, allowing for the noise in evaluating it."""

    @abc.abstractmethod
    def is_finished(self, state: State) -> bool: ...

    def init(self, linearise: Linearise, position: np.ndarray) -> State:
        model = linearise(self.log_mass(position))
        return State(position, model, self.first_caution(model))

    def step(self, linearise: Linearise, state: State) -> State:
        position = self.propose(state)
        trial = State(
            position, linearise(self.log_mass(position)), max(state.caution / self.easing, self.least_caution)
        )
        return trial if self.accepts(trial, state) else state._replace(caution=state.caution * self.tightening)

    def run(self, linearise: Linearise, position: np.ndarray, most_steps: int) -> State:
        state = self.init(linearise, position)
        for _ in range(most_steps):
            if self.is_finished(state):
                break
            state = self.step(linearise, state)
        return state


class Stage(NamedTuple):
    number: int
    linearise: Linearise
    is_checked: bool  # Whether it may meet the tolerance, or is the last, and so is worth fresh draws.


def stages(family: Family, target: np.ndarray, tolerance: float, steps: int) -> Iterator[Stage]:
    """Shortfalls are from `target`. Fewer steps than stages stop short of what even the first draws can show."""
    hurried = steps < STAGES
    for number in range(1 if hurried else STAGES):
        is_checked = hurried or number > 0 or tolerance >= _FIRST_STAGE_REACH or not family.simulated
        yield Stage(number, functools.partial(family.lineariser(number), target), is_checked)
