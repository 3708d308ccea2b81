"""Tests of a score whose critical region is found afresh for each T: similar and strongly unbiased (SU).

There are two ways to find it. Rays (`ray_solver`) are fast and accurate, and need a convex score. Draws of S under the
null (`null_draws`) serve any score, and are what `method="simulation"` uses. This rule chooses between them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..._model.setting import Setting
from ..._runtime import devices
from ..._runtime.arrays import Array, with_member_axis
from ..convex.rules import LOPSIDED_LIMIT
from ..interfaces import Decider, QuadraticScore, Score
from ..rules import Outcome, VectorRule
from .null_draws import Calibration, null_draws
from .observations import LARGEST_P, SMALLEST_P, Observation, ObservedOnDraws, ObservedOnRays

# Independent draws would leave 0.0017 in a size of 5% at one T. Weighted Sobol points leave less, and it averages out
# over T. The number is part of what a seed means.
NULL_DRAWS = 16_384
MAX_K = 60  # The work for one T grows like k^3: there are about 30 k directions, and a node is k x k.
# Numbers in the score for one mean of T, 16 MB. Rays keep one for each group of cells; draws need no copies.
_LARGEST_LOCAL_SCORE = 2**21
_DRAWS_IN_CACHE = 256  # A CPU scores this many at a time, so that nodes x draws stays in its cache.
_USUAL_ALPHA = 0.05  # Stands in where a p-value is sought, and no level is given.


@dataclasses.dataclass(frozen=True, eq=False)
class CalibratedRule(VectorRule):
    """Rejects for large `score`. With several `members`, the score's leaves have a leading axis."""

    setting: Setting
    score: Score
    strongly_unbiased: bool = False
    members: int = 0
    null_count: int = NULL_DRAWS

    calibrated = True

    def __post_init__(self) -> None:
        if self.setting.k > MAX_K:
            raise ValueError(
                f"k={self.setting.k}; tests calibrated by simulation need k <= {MAX_K}, so use AR, LM or CQLR"
            )

    def has_rays(self, alpha: float) -> bool:
        """Whether the region is convex and holds the origin. An SU region's centre of mass is the origin."""
        quadratic = isinstance(self.score, QuadraticScore) and self.score.local_size <= _LARGEST_LOCAL_SCORE
        return quadratic and (self.strongly_unbiased or alpha <= LOPSIDED_LIMIT)

    def shares_rays(self, other: "CalibratedRule", alpha: float) -> bool:
        """Whether the two are the similar and the SU test of one score."""
        ours, structure = jax.tree.flatten(self.score)
        theirs, their_structure = jax.tree.flatten(other.score)
        pair = self.has_rays(alpha) and other.has_rays(alpha) and self.strongly_unbiased != other.strongly_unbiased
        pair &= type(self) is type(other) is CalibratedRule
        return pair and str(structure) == str(their_structure) and all(map(np.array_equal, ours, theirs))

    def level_profile(self, alpha: float) -> Callable[[Array], Array] | None:
        """The size given T, as a pytree, if that is not alpha."""
        return None

    def calibration(self, alpha: float, seed: int, count: int) -> Calibration:
        """The test on `count` null draws."""
        piece = min(devices.inner_width(_DRAWS_IN_CACHE, self.score.terms + self.setting.k**2), count // 4)
        null = null_draws(self.setting.k, count, seed)
        options = self.strongly_unbiased, piece, self.score.may_tie, self.level_profile(alpha)
        return Calibration(null, self.setting.score_map, alpha, *options)

    def decider(self, alpha: float, seed: int, typical_t: np.ndarray) -> tuple[Decider, Any]:
        score = self.score.resolved(typical_t)
        return self.calibration(alpha, seed, self.null_count), score if self.members else with_member_axis(score)

    def _on_draws(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Observation:
        return ObservedOnDraws(self.calibration(_USUAL_ALPHA, seed, draws), self.score.resolved(t[None]), s, t)

    def _observe(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Observation:
        self.require_data()
        on_draws = functools.cache(functools.partial(self._on_draws, s, t, seed, draws))
        if isinstance(self.score, QuadraticScore) and self.has_rays(_USUAL_ALPHA):
            return ObservedOnRays(self.score, s, t, seed, draws, on_draws)
        return on_draws()

    def outcome(self, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> Outcome:
        observed = self._observe(s, t, seed, draws)
        p, error = observed.unbiased_p_value() if self.strongly_unbiased else observed.tail()
        return Outcome(observed.statistic, np.float64(p), error)

    def margin(self, alpha: float, s: np.ndarray, t: np.ndarray, seed: int, draws: int) -> float:
        if not SMALLEST_P < alpha <= LARGEST_P:
            raise ValueError(f"level={1 - alpha:g}; a simulated test needs a level from 0.05 to {1 - 2 * SMALLEST_P}")
        observed = self._observe(s, t, seed, draws)
        return observed.unbiased_margin(alpha) if self.strongly_unbiased else observed.similar_margin(alpha)
