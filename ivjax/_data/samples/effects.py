"""One fixed effect, with any slopes of its own, and the rows that effects fit exactly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..inputs.labels import is_nested, renumbered
from .collinearity import ROUNDING_TOLERANCE, SPREAD_TOLERANCE
from .conditioning import orthogonalised


@dataclass(frozen=True)
class Effect:
    """For each group of rows, an intercept and a slope on each of some variables."""

    codes: np.ndarray
    slopes: tuple[np.ndarray, ...] = ()
    intercepts: bool = True

    @property
    def levels(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def terms(self) -> int:
        """The number of coefficients for each group."""
        return self.intercepts + len(self.slopes)

    @property
    def size(self) -> int:
        """The number of its coefficients."""
        return self.levels * self.terms

    def on(self, rows: np.ndarray) -> "Effect":
        """The same effect on some of the rows, with its groups numbered afresh."""
        return Effect(renumbered(self.codes[rows]), tuple(slope[rows] for slope in self.slopes), self.intercepts)

    def orthonormal_terms(self, weights: np.ndarray) -> list[np.ndarray]:
        """The weighted terms, made orthonormal within each group by Gram and Schmidt's method.

        A term is zero in a group where those before it explain it, as when a slope's variable is constant there.
        """
        codes = self.codes
        root = np.sqrt(weights)

        def lengths(column: np.ndarray) -> np.ndarray:
            return np.sqrt(np.bincount(codes, column * column))

        def residual(column: np.ndarray, units: list[np.ndarray]) -> np.ndarray:
            for unit in units:
                column = column - unit * np.bincount(codes, unit * column)[codes]
            return column

        basis = [root / lengths(root)[codes]] if self.intercepts else []
        for slope in self.slopes:
            column = root * slope / (np.abs(slope).max() or 1.0)
            centred = residual(column, basis[: self.intercepts])
            left = residual(centred, basis)
            if len(basis) > self.intercepts:
                left = residual(left, basis)  # A second pass restores the orthogonality that cancellation costs.
            length = lengths(left)
            varies = length > SPREAD_TOLERANCE * lengths(centred) + ROUNDING_TOLERANCE * lengths(column)
            basis.append(left * np.divide(1, length, out=np.zeros(len(length)), where=varies)[codes])
        return basis

    def _ranks(self) -> np.ndarray:
        """The number of independent terms in each group."""
        squares = np.sum(np.square(self.orthonormal_terms(np.ones(len(self.codes)))), axis=0)
        return np.round(np.bincount(self.codes, squares))

    def rank(self) -> int:
        return int(self._ranks().sum()) if self.slopes else self.levels

    def basis(self, weights: np.ndarray) -> "scipy.sparse.csr_array":
        """Orthonormal columns that span the weighted dummies and their products with the slopes' variables."""
        terms = self.orthonormal_terms(weights)
        count = self.terms
        if not self.slopes:
            return scipy.sparse.csr_array((terms[0], self.codes, np.arange(len(self.codes) + 1)))
        entries = np.column_stack(terms).ravel()
        columns = (count * self.codes[:, None] + np.arange(count)).ravel()
        present = np.bincount(columns, entries * entries) > 0
        matrix = scipy.sparse.csr_array((entries, columns, np.arange(0, len(entries) + 1, count)))
        return matrix if present.all() else matrix[:, present]

    def saturated(self, repeats: np.ndarray | None) -> np.ndarray:
        """The rows of groups that have as many coefficients as observations. `repeats` are frequency weights."""
        sizes = np.bincount(self.codes, repeats)
        small = (sizes <= self.terms)[self.codes]
        if self.slopes and small.any():
            few = self.on(small)
            small[small] = sizes[self.codes[small]] <= few._ranks()[few.codes]
        return small


def merged(effects: Sequence[Effect]) -> list[Effect]:
    """Slopes join any other effect of the same groups, so that unit + unit[[t]] is unit[t]."""
    found: list[Effect] = []
    for effect in effects:
        for place, other in enumerate(found):
            may_join = (effect.slopes or other.slopes) and effect.levels == other.levels
            if may_join and is_nested(effect.codes, other.codes):
                found[place] = Effect(other.codes, other.slopes + effect.slopes, other.intercepts or effect.intercepts)
                break
        else:
            found.append(effect)
    return found


def _net_of_finer(effect: Effect, effects: Sequence[Effect]) -> Effect:
    finer = [other for other in effects if other is not effect and is_nested(other.codes, effect.codes)]
    centre = any(each.intercepts for each in (effect, *finer))
    slopes = orthogonalised([slope for each in (*finer, effect) for slope in each.slopes], centre)
    if finer:
        slopes = Effect(effect.codes, tuple(slopes), centre).orthonormal_terms(np.ones(len(effect.codes)))
    own = slopes[-len(effect.slopes) :]
    return Effect(effect.codes, tuple(slope for slope in own if slope.any()), effect.intercepts)


def well_conditioned(effects: Sequence[Effect]) -> tuple[Effect, ...]:
    """Effects with the same span, whose slopes do not all but repeat other terms, as slopes on calendar years do.

    Each slope is taken net of the terms before it, and of those that effects of finer groups already give its own.
    """
    effects = merged(effects)
    found = (_net_of_finer(effect, effects) if effect.slopes else effect for effect in effects)
    return tuple(effect for effect in found if effect.terms)


def singleton_rows(effects: Sequence[Effect], repeats: np.ndarray | None) -> np.ndarray:
    """The rows that are alone in a group, or come to be once the others of their kind are gone (Correia 2015).

    With slopes, a group with no more rows than coefficients is fitted as exactly, and counts too.
    """
    found = np.zeros(len(effects[0].codes), dtype=bool)
    remaining = np.arange(len(found))
    while (alone := np.any([effect.saturated(repeats) for effect in effects], axis=0)).any():
        found[remaining[alone]] = True
        if alone.all():
            break
        remaining = remaining[~alone]
        effects = [effect.on(~alone) for effect in effects]
        repeats = None if repeats is None else repeats[~alone]
    return found
