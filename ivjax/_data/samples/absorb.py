"""Fixed effects, removed without forming their dummies.

The effect with the most levels is removed exactly, by group means. The coefficients of the others
solve the normal equations that remain (a Schur complement). With A the orthonormal dummies of the
largest effect and B those of the others, they are

    (B'B - B'A A'B) c = B'(I - A A') y.

Conjugate gradients solve them from sparse products alone. The matrix is singular, but the equations
are consistent, and every solution gives the same residuals. An effect's slopes join its dummies.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from .effects import Effect

# The norm of the equations' residual, for a column of unit length. It is as small as rounding allows, since a column
# that the effects explain must come out small enough to be recognised as collinear.
TOLERANCE = 1e-13
_BOOTSTRAP_TOLERANCE = 1e3 * TOLERANCE  # The bootstrap's draws are only ranked, so they need fewer digits.
_LEAST_SCALE = 1e-3  # Keeps that tolerance above rounding error when the sums all but vanish.
MAX_ITERATIONS = 20_000  # Well-linked effects need tens, and a chain of levels about as many as it has links.
MAX_LEVELS_FOR_EXACT_RANK = 2_000  # A dense eigenproblem of this size takes about a second.
_ZERO_EIGENVALUE = 1e-10  # The eigenvalues are of order one at most, so this is far above their rounding error.


def largest_first(effects: Sequence[Effect]) -> list[Effect]:
    return sorted(effects, key=lambda effect: effect.size, reverse=True)


class Effects:
    """The weighted dummies of several effects, and the normal equations of a regression on them."""

    def __init__(self, effects: Sequence[Effect], weights: np.ndarray) -> None:
        """`effects` has the largest first, if it has any."""
        self.largest = effects[0].basis(weights) if effects else scipy.sparse.csr_array((len(weights), 0))
        others = [effect.basis(weights) for effect in effects[1:]]
        self.others = scipy.sparse.hstack(others, format="csr") if others else scipy.sparse.csr_array((len(weights), 0))

    @cached_property
    def dummies(self) -> "scipy.sparse.csr_array":
        return scipy.sparse.hstack([self.largest, self.others], format="csr")

    @cached_property
    def _products(self) -> "tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]":
        return self.others.T @ self.others, self.largest.T @ self.others

    def within(self, columns: np.ndarray) -> np.ndarray:
        """Net of the largest effect."""
        return columns - self.largest @ (self.largest.T @ columns)

    def schur_complement(self) -> np.ndarray:
        gram, overlap = self._products
        return (gram - overlap.T @ overlap).toarray()

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of the Schur complement that are not zero, and their vectors."""
        values, vectors = np.linalg.eigh(self.schur_complement())
        return values[values > _ZERO_EIGENVALUE], vectors[:, values > _ZERO_EIGENVALUE]

    def iterate(self, target: np.ndarray, tolerance: float) -> np.ndarray:
        """Solve the Schur complement's equations for the right-hand side `target`, by conjugate gradients from zero.

        It stops when the residual's norm is below `tolerance`, and raises after `MAX_ITERATIONS`. The dummies have
        unit length, which serves as a diagonal preconditioner.
        """
        gram, overlap = self._products
        overlap_t = overlap.T
        normal = scipy.sparse.linalg.LinearOperator(
            gram.shape, lambda v: gram @ v - overlap_t @ (overlap @ v), dtype=float
        )
        coefficients, failed = scipy.sparse.linalg.cg(normal, target, rtol=0.0, atol=tolerance, maxiter=MAX_ITERATIONS)
        if failed:
            raise ValueError(
                f"absorb: the fixed effects did not converge in {MAX_ITERATIONS} iterations; enter the "
                "effects with the fewest levels as controls, with C(...), and absorb only the largest"
            )
        return coefficients

    def coefficients(self, sums: np.ndarray) -> np.ndarray:
        """The coefficients of many regressions on `dummies`, from the columns `dummies.T @ y`."""
        if not self.others.shape[1]:
            return sums
        overlap = self._products[1]
        first, rest = np.split(sums, [self.largest.shape[1]])
        targets = rest - overlap.T @ first
        if len(rest) <= MAX_LEVELS_FOR_EXACT_RANK:
            values, vectors = self._spectrum
            solved = vectors @ (vectors.T @ targets / values[:, None])
        else:
            tolerance = _BOOTSTRAP_TOLERANCE * max(np.linalg.norm(sums, axis=0).max(), _LEAST_SCALE)
            solved = np.column_stack([self.iterate(target, tolerance) for target in targets.T])
        return np.vstack([first - overlap @ solved, solved])


def absorb_in_place(values: np.ndarray, effects: Sequence[Effect], weights: np.ndarray | None) -> None:
    """Replace each column, already multiplied by the root of the weights, by its residual on the effects."""
    system = Effects(largest_first(effects), np.ones(len(values)) if weights is None else weights)
    for column in values.T:
        column[:] = system.within(column)
        if len(effects) > 1 and (length := np.linalg.norm(column)):
            # The system is singular; a second sweep keeps rounding error from making it inconsistent too.
            coefficients = system.iterate(system.others.T @ system.within(column / length), TOLERANCE)
            column -= length * system.within(system.others @ coefficients)


def _connected_groups(first: Effect, second: Effect) -> int:
    if not (first.intercepts and second.intercepts):
        return 0
    size = first.levels + second.levels
    ends = (first.codes, second.codes + first.levels)
    links = scipy.sparse.coo_array((np.ones(len(first.codes)), ends), shape=(size, size))
    return int(scipy.sparse.csgraph.connected_components(links, directed=False)[0])


def absorbed_rank(effects: Sequence[Effect]) -> int:
    """The rank of all the effects' dummies and slopes.

    Two effects lose one dimension for each connected group of levels. For more, or with slopes, that count gives an
    upper bound, which is used only where the exact rank would need too large an eigenproblem.
    """
    ordered = largest_first(effects)
    is_bound = len(ordered) > 2 or (len(ordered) == 2 and any(effect.slopes for effect in ordered))
    if is_bound and sum(effect.size for effect in ordered[1:]) <= MAX_LEVELS_FOR_EXACT_RANK:
        system = Effects(ordered, np.ones(len(ordered[0].codes)))
        return system.largest.shape[1] + int(np.sum(np.linalg.eigvalsh(system.schur_complement()) > _ZERO_EIGENVALUE))
    return sum(
        effect.rank() - max((_connected_groups(earlier, effect) for earlier in ordered[:place]), default=0)
        for place, effect in enumerate(ordered)
    )
