"""The nonsimilar WAP test for any Sigma. It is calibrated at each T as the similar test is, to a level of its own."""

import dataclasses
from typing import Any

from ..._numerics.errors import ConvergenceWarning
from ..._runtime.warning import warn
from ..calibration.calibrated import CalibratedRule
from ..convex.rules import LOPSIDED_LIMIT
from ..interfaces import QuadraticScore
from . import lattice, lattice_search
from .lattice import LevelProfile

_WIDEST_GAP = 0.01  # Bounds that are further apart are warned of.


@dataclasses.dataclass(frozen=True, eq=False)
class NonsimilarVectorRule(CalibratedRule):
    _found: dict[float, tuple[LevelProfile, lattice_search.Bounds]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.setting.k > lattice.MAX_K or self.setting.p > 1:
            raise ValueError(
                f"constraint='nonsimilar' needs one regressor and k <= {lattice.MAX_K} with this weight, not "
                f"k={self.setting.k} and p={self.setting.p}; use 'similar', 'SU', or a weight on polar or native points"
            )

    def _best(self, alpha: float) -> tuple[LevelProfile, lattice_search.Bounds]:
        """Found on first use."""
        if alpha >= LOPSIDED_LIMIT:
            raise ValueError(f"alpha={alpha:g}; a nonsimilar test of this weight needs alpha < {LOPSIDED_LIMIT}")
        if alpha not in self._found:
            assert isinstance(self.score, QuadraticScore)
            self._found[alpha] = lattice_search.best_test(self.score.as_mixture(), alpha)
            if (gap := self._found[alpha][1].upper - self._found[alpha][1].lower) > _WIDEST_GAP:
                message = f"the nonsimilar bounds stay {gap:.2g} apart; the test is valid but may not be the best"
                warn(message, ConvergenceWarning)
        return self._found[alpha]

    def level_profile(self, alpha: float) -> LevelProfile:
        return self._best(alpha)[0]

    def remarks(self, alpha: float) -> dict[str, Any]:
        bounds = self._best(alpha)[1]
        return {"bounds": [{"beta0": float(self.setting.beta0)} | bounds._asdict()]}

    def require_data(self) -> None:
        raise ValueError(
            "the nonsimilar test of a weight on first stages does not run on data, since each covariance and null "
            "would need a search of its own; use constraint='similar', whose weighted power is all but the same"
        )
