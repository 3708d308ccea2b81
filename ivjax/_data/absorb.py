"""Fixed effects, removed without forming their dummies.

The effect with the most levels is removed exactly, by group means. The coefficients of the others
solve the normal equations that remain (a Schur complement), by conjugate gradients.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

TOLERANCE = 1e-13
MAX_ITERATIONS = 20_000
MAX_LEVELS_FOR_EXACT_RANK = 2_000


def _levels(codes: np.ndarray) -> int:
    return int(codes.max()) + 1


def _unit_dummies(codes: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """The weighted dummies of one effect, scaled to be orthonormal."""
    entries = np.sqrt(weights / np.bincount(codes, weights)[codes])
    return sparse.csr_array((entries, codes, np.arange(len(codes) + 1)))


def _largest_and_others(
    effects: Sequence[np.ndarray], weights: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array | None]:
    largest, *others = (_unit_dummies(codes, weights) for codes in sorted(effects, key=_levels, reverse=True))
    return largest, sparse.hstack(others, format="csr") if others else None


def absorb_in_place(values: np.ndarray, effects: Sequence[np.ndarray], weights: np.ndarray | None) -> None:
    """Replace each column, already multiplied by the root of the weights, by its residual on the effects."""
    largest, others = _largest_and_others(effects, np.ones(len(values)) if weights is None else weights)

    def within(column: np.ndarray) -> np.ndarray:
        return column - largest @ (largest.T @ column)

    for column in values.T:
        column[:] = within(column)
    if others is None:
        return

    gram, overlap = others.T @ others, largest.T @ others
    overlap_t = overlap.T
    normal = LinearOperator(gram.shape, lambda v: gram @ v - overlap_t @ (overlap @ v), dtype=float)
    for column in values.T:
        length = np.linalg.norm(column)
        if length == 0:
            continue
        # The system is singular; a second sweep keeps rounding error from making it inconsistent too.
        target = others.T @ within(column / length)
        coefficients, failed = cg(normal, target, rtol=0.0, atol=TOLERANCE, maxiter=MAX_ITERATIONS)
        if failed:
            raise ValueError(
                f"absorb: the fixed effects did not converge in {MAX_ITERATIONS} iterations; enter the "
                "effects with the fewest levels as controls, with C(...), and absorb only the largest"
            )
        column -= length * within(others @ coefficients)


def _connected_groups(first: np.ndarray, second: np.ndarray) -> int:
    size = _levels(first) + _levels(second)
    links = sparse.coo_array((np.ones(len(first)), (first, second + _levels(first))), shape=(size, size))
    return int(connected_components(links, directed=False)[0])


def absorbed_rank(effects: Sequence[np.ndarray]) -> int:
    """The rank of all the effects' dummies.

    Two effects lose one dimension for each connected group of levels. For more, that count gives an
    upper bound, which is used only where the exact rank would need too large an eigenproblem.
    """
    ordered = sorted(effects, key=_levels, reverse=True)
    if len(ordered) > 2 and sum(map(_levels, ordered[1:])) <= MAX_LEVELS_FOR_EXACT_RANK:
        largest, others = _largest_and_others(ordered, np.ones(len(ordered[0])))
        assert others is not None
        overlap = largest.T @ others
        eigenvalues = np.linalg.eigvalsh((others.T @ others - overlap.T @ overlap).toarray())
        return _levels(ordered[0]) + int(np.count_nonzero(eigenvalues > 1e-10))
    return sum(
        _levels(codes) - max((_connected_groups(earlier, codes) for earlier in ordered[:place]), default=0)
        for place, codes in enumerate(ordered)
    )
