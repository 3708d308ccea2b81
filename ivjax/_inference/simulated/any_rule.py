"""A user's rule or estimator on simulated data sets. Its draws hold what a fit's would."""

import dataclasses
import math

import numpy as np

from ..._model import coordinates
from ..._power.any_rule import draw
from ..._procedures import estimators
from ..on_data.any_rule import margins_from
from .judges import Judge, TwoStage, standardised
from .one_pass import Batch


def _first_stage(batch: Batch) -> np.ndarray:
    inverse = np.linalg.inv(batch.triangle)
    variances = np.sum(inverse @ batch.sigma[:, batch.k :, batch.k :] * inverse, axis=2)
    return batch.r[..., 1] @ inverse.mT / np.sqrt(variances)[:, None]


def _field(field: str, batch: Batch) -> np.ndarray:
    """It broadcasts to data sets x truths x nulls, and then the instruments if it has an entry for each."""
    y, x = np.moveaxis(batch.r, -1, 0)
    if field in draw.INVARIANTS:
        q_s, z, tau = standardised(batch, "invariant" if batch.is_invariant else "vectors")
        return {"q_s": q_s, "q_st": z * tau, "q_t": tau * tau}[field]
    if field == "first_stage":
        return _first_stage(batch)[:, :, None]
    if field == "t_ratio":
        estimate, error = (part[..., None] for part in TwoStage.estimates_and_errors(batch))
        return (estimate - batch.grid.nulls) / error
    if field == "beta0":
        return batch.grid.nulls
    if field == "f":
        return np.sum(x @ np.linalg.inv(batch.sigma[:, batch.k :, batch.k :]) * x, axis=2, keepdims=True) / batch.k
    if field == estimators.UNBIASED:
        return np.asarray(estimators.unbiased(y, x, batch.sigma[:, None, None]))
    both = batch.r @ coordinates.invariant_basis(batch.omega, np.zeros((len(y), 1)))[:, None]
    invariants = coordinates.invariants(both[..., 0], both[..., 1])
    return np.asarray(estimators.k_class(y, x, batch.omega[:, None], invariants)[field])[..., None]


@dataclasses.dataclass
class ByRule(Judge):
    function: draw.Recorded
    named: dict[str, Judge]  # By field.

    def __post_init__(self) -> None:
        self.cost = 1 + sum(judge.cost for judge in self.named.values())
        self.reads_t_ratio = "t_ratio" in self.function.fields

    @property
    def parts(self) -> list[Judge]:
        return [self, *self.named.values()]

    def results(self, batch: Batch) -> np.ndarray:
        """The function's and the event's, in each cell; NaN where a named test that it reads is undecided."""
        margins = {field: judge.margins(batch).ravel() for field, judge in self.named.items()}
        values = {field: margin < 0 for field, margin in margins.items()}
        count = math.prod(batch.shape)
        for field in set(self.function.fields) - set(margins):
            each = (batch.k,) if field == "first_stage" else ()
            values[field] = np.broadcast_to(_field(field, batch), (*batch.shape, *each)).reshape(count, *each)
        undecided = np.isnan(sum(margins.values()))
        return np.where(undecided, np.nan, draw.apply_on_host(self.function, values, count)).reshape(-1, *batch.shape)

    def margins(self, batch: Batch) -> np.ndarray:
        results = self.results(batch)
        return np.where(np.isnan(results[0]), np.nan, margins_from(results > 0))
