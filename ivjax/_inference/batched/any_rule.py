"""A user's rule or estimator. Its draws hold what a fit's would."""

import dataclasses

import numpy as np

from ..._procedures.draws.users_function import Recorded
from .batch import Batch
from .interface import BatchedTest, Reader, Simulation
from .t_ratio import TwoStage


def margins_from(results: np.ndarray) -> np.ndarray:
    """From a rule's decisions and any event. Outside the event a margin is infinite."""
    return np.where(results[1:].all(axis=0), np.where(results[0], -1.0, 1.0), np.inf)


@dataclasses.dataclass
class ByRule(BatchedTest):
    function: Recorded
    tests: dict[str, BatchedTest]  # Those whose decisions it reads, by field.
    simulation: Simulation

    def __post_init__(self) -> None:
        self.cost = 1 + sum(test.cost for test in self.tests.values())

    def readers(self) -> list[Reader]:
        own = [TwoStage.of(self.simulation.grid)] if "t_ratio" in self.function.fields else []
        return [*own, *(reader for test in self.tests.values() for reader in test.readers())]

    def results(self, batch: Batch) -> np.ndarray:
        """The function's and the event's, in each cell; NaN where a test that it reads is undecided."""
        margins = {field: test.margins(batch) for field, test in self.tests.items()}
        known = {field: margin < 0 for field, margin in margins.items()}
        if "t_ratio" in self.function.fields:
            known["t_ratio"] = TwoStage.t_ratios(batch)
        found = batch.reduced_forms.results(self.function, self.function.fields, batch.grid.nulls, known)
        return np.where(np.isnan(sum(margins.values())), np.nan, found)

    def margins(self, batch: Batch) -> np.ndarray:
        results = self.results(batch)
        return np.where(np.isnan(results[0]), np.nan, margins_from(results > 0))
