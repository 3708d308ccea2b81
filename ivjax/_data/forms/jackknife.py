"""The sums over pairs of different rows from which AR-jackknife is made, and `ujive` on the same rows.

M and P are those of `projections`, N = M - P, and * is the elementwise product. Rows with N_ii = 0 are fitted exactly,
so that no other row predicts them. They are dropped first, which leaves N as it is on the others.

AR-jackknife's matrix is A = P - M diag(t) M with (M * M) t = diag P. It has a zero diagonal and annihilates the
controls (after Chao, Swanson and Woutersen 2023). With e = y - x beta0, the variance of e'A e is 2 sum A_ij^2 s_i s_j,
where (M * M) s = (M e)^2 makes s unbiased for the errors' variances. M * M may be singular, but both systems are
consistent, and all their solutions give the same A and the same variance.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._numerics.errors import ConvergenceError
from ..samples import projections
from ..samples.collinearity import triangular_factor
from ..samples.projections import Projections, chunks, scaled
from ..samples.sample import DataSet
from . import ujive
from .ujive import Ujive

_QUICK = 2e9  # Rows times the square of the controls. The iterations take some hundreds of times that.
_QUICK_WITH_CLUSTERS = 5e10  # Multiplications, with no iterations to follow.
MAX_REPEATED_ROWS = 10**7  # Frequency weights are written out as rows.
_TOLERANCES = 1e-7, 1e-11  # Of the residual, against the right-hand side. The first shows the solution's size.
_ATTAINABLE = 1e-12  # Of the residual, against the solution. It stalls at about a hundredth of this.
_ROUNDING = 1e-14  # Of a sum, against its largest terms.
# The variance is summed pair by pair if rounding may reach the first share of it. Where the rows are too many for that,
# it is refused from the second.
_NOTABLE_ERROR = 1e-6
_INTOLERABLE_ERROR = 1e-2
_MOST_PAIRED_ROWS = 20_000
_MAX_ITERATIONS = 10_000  # Ten to thirty are usual. Groups of three with very uneven weights take hundreds.
# The least M_ii by which the iteration scales a row. Rows that the controls all but fit would otherwise get huge
# entries, whose rounding error keeps it from converging.
_LEAST_SCALE = 0.01
_NEGLIGIBLE = 1e-7  # A column's length net of the controls, against its length, below which it counts as zero.
NOT_CONVERGED = (
    "the weights of AR-jackknife and jackknife_strength did not converge; coefficients('UJIVE') does without them, or "
    "use fewer controls or fixed effects, or less uneven weights"
)


class Quadratics(NamedTuple):
    """With w = to_unit @ (1, -beta0): e'A e = w' form w. Its variance is a form in (w0^2, 2 w0 w1, w1^2)."""

    to_unit: np.ndarray
    form: np.ndarray
    variance: np.ndarray


class Sums(NamedTuple):
    rows: int  # Those that are not fitted exactly.
    rank: int  # Of P on those rows.
    ujive: Ujive | None  # None if x'G x is zero.
    quadratics: Quadratics | None  # None if their weights did not converge, or the rows are clustered.
    clusters: int | None = None  # Among those rows.


def _solve_squared(system: Projections, target: np.ndarray) -> np.ndarray:
    """Solve (M * M) v = target by conjugate gradients. (M * M) v is the diagonal of M diag(v) M."""
    codes = system.codes
    controls = system.controls
    leverage = system.control_leverage
    transposed = system.largest.T
    pairs = [one * other for one in system.terms for other in system.terms]

    def apply(v: np.ndarray) -> np.ndarray:
        result = (1 - 2 * leverage) * v + sum(pair * np.bincount(codes, pair * v)[codes] for pair in pairs)
        if controls.shape[1]:
            weighted = scaled(controls, v)
            projected = system.largest @ (2 * (transposed @ weighted)) + controls @ (controls.T @ weighted)
            result += np.einsum("ij,ij->i", projected, controls)
        return result

    shape = (len(target),) * 2
    diagonal = np.maximum(1 - leverage, _LEAST_SCALE) ** 2
    operator = scipy.sparse.linalg.LinearOperator(shape, apply, dtype=float)
    scaling = scipy.sparse.linalg.LinearOperator(shape, lambda v: v / diagonal, dtype=float)
    solution = np.zeros(len(target))
    for tolerance in _TOLERANCES:
        # A singular system diverges if it is pressed below the rounding error of `apply`, which grows with v.
        attainable = _ATTAINABLE * np.linalg.norm(solution)
        solution, failed = scipy.sparse.linalg.cg(
            operator, target, solution, rtol=tolerance, atol=attainable, maxiter=_MAX_ITERATIONS, M=scaling
        )
        if failed:
            raise ConvergenceError(NOT_CONVERGED)
    return solution


def _inner(left: Any, right: Any) -> float:
    """The sum of the elementwise product. The second is dense if the first is."""
    return float(np.vdot(left, right) if isinstance(left, np.ndarray) else left.multiply(right).sum())


def _pairs(system: Projections, t: np.ndarray) -> list[tuple[Any, Any]]:
    """Pairs (Q, Y) with diag(t) - M diag(t) M = sum of Q Y' + Y Q'."""
    largest = system.largest
    controls = system.controls
    on_largest = scaled(largest, t)
    on_controls = scaled(controls, t)
    pairs = [
        (largest, on_largest - largest @ (largest.T @ on_largest) / 2),
        (controls, system.within(on_controls) - controls @ (controls.T @ on_controls) / 2),
    ]
    return [pair for pair in pairs if pair[0].shape[1]]


def _variance_by_traces(system: Projections, t: np.ndarray, variances: list[np.ndarray]) -> np.ndarray:
    """As traces of small products.

    Off its diagonal, A is P + R, where R is a sum of products L K' of thin matrices. The diagonal of P + R is t.
    """
    count = len(variances)
    thin = [matrix for pair in _pairs(system, t) for matrix in pair]  # L is one of a pair, and K the other: place ^ 1.
    total = -(np.array(variances) * t**2) @ np.array(variances).T

    def add(function: Any, left: list[Any], right: list[Any]) -> None:
        total[:] += [[function(one, other) for other in right] for one in left]

    # tr(P S P S~)
    products = [system.gamma @ system.gram(s) for s in variances]
    add(lambda one, other: np.einsum("ij,ji->", one, other), products, products)
    del products
    weighted = [[scaled(matrix, s) for s in variances] for matrix in thin]
    # 2 tr(P S R S~). A pair's two terms are transposes, as the result is made symmetric below.
    for place in range(0, len(thin), 2):
        left, right = ([system.on_basis(each) for each in weighted[at]] for at in (place, place + 1))
        for rows in chunks(left[0].shape[0], count * len(system.gamma)):
            solved = [each[rows] @ system.gamma for each in left]
            add(lambda one, other: 4 * _inner(other, one), solved, [each[rows] for each in right])
    # tr(R S R S~)
    crossed = [[[matrix.T @ each for each in others] for others in weighted] for matrix in thin]
    for first, second in np.ndindex(len(thin), len(thin)):
        add(_inner, crossed[first ^ 1][second], crossed[first][second ^ 1])
    return total + total.T


def _variance_by_pairs(system: Projections, t: np.ndarray, variances: list[np.ndarray]) -> np.ndarray:
    """From a few columns of A at a time."""
    count = len(t)
    stacked = np.array(variances)
    total = np.zeros((len(stacked),) * 2)
    for chunk in chunks(count, count):
        net = system.net_of_controls(np.eye(count, len(t[chunk]), -chunk.start))
        columns = system.on_instruments(net) - system.net_of_controls(scaled(net, t))
        total += stacked @ columns**2 @ stacked[:, chunk].T
    return total + total.T


def _variance(system: Projections, t: np.ndarray, variances: list[np.ndarray]) -> np.ndarray:
    """2 sum A_ij^2 s_i r_j for each two of the `variances`.

    The traces are quick, but hold terms (t_i s_i)^2 that cancel. Those are huge in rows that the controls all but fit.
    """
    total = _variance_by_traces(system, t, variances)
    rounding = _ROUNDING * np.sum((np.array(variances) * t) ** 2)
    size = np.abs(total).max()
    if rounding > _NOTABLE_ERROR * size and len(t) <= _MOST_PAIRED_ROWS:
        return _variance_by_pairs(system, t, variances)
    if rounding > _INTOLERABLE_ERROR * size:
        raise ConvergenceError(NOT_CONVERGED)
    return total


def _quadratics(system: Projections, names: tuple[str, str]) -> Quadratics:
    net = system.net_of_controls(system.net_of_controls(system.responses))
    # In this order, the second unit column is x and the first is what x leaves of y.
    to_unit = triangular_factor(net[:, ::-1])[::-1, ::-1]
    spread = np.linalg.norm(system.responses - system.responses.mean(axis=0), axis=0)
    for name, length, size in zip(names, np.abs(np.diag(to_unit)), spread, strict=True):
        if length <= _NEGLIGIBLE * size:
            raise ValueError(
                f"the jackknife drops the rows that are fitted exactly, and {name!r} has no variation of its own on "
                "the others; use instruments that each cover several rows"
            )
    unit = net @ np.linalg.inv(to_unit)
    t = _solve_squared(system, system.leverage)
    variances = [_solve_squared(system, unit[:, i] * unit[:, j]) for i, j in ((0, 0), (0, 1), (1, 1))]
    form = unit.T @ (system.on_instruments(unit) - scaled(unit, t))
    return Quadratics(to_unit, (form + form.T) / 2, _variance(system, t, variances))


def is_quick(sample: DataSet) -> bool:
    """Whether the sums take no more than a few seconds."""
    if obstacle(sample):
        return False
    if sample.rows.clusters:
        return ujive.cost(sample)[1] <= _QUICK_WITH_CLUSTERS
    return sample.rows.n * projections.dense_controls(sample) ** 2 <= _QUICK


def obstacle(sample: DataSet) -> str | None:
    """What the sums need, if they cannot be afforded."""
    rows = sample.rows.n
    if sample.rows.clusters:
        rows = len(sample.values)
        entries, work = ujive.cost(sample)
        if entries > ujive.MAX_ENTRIES or work > ujive.MAX_WORK:
            return "smaller clusters, or fewer instruments, controls and levels of an effect within each"
    elif sample.rows.frequency and rows > MAX_REPEATED_ROWS:
        return f"frequency weights that add up to {MAX_REPEATED_ROWS:,} at most, not {sample.rows.n:,}"
    if projections.are_affordable(sample, rows):
        return None
    return (
        f"fewer controls: {projections.dense_controls(sample):,} of them beside the largest absorbed effect are too "
        f"many for {rows:,} rows"
    )


def sums(sample: DataSet, fitted_exactly: np.ndarray | None = None) -> Sums:
    """For one endogenous regressor. `fitted_exactly` spares a pass, if those rows are known."""
    if sample.rows.clusters:
        used, rank, found = ujive.by_clusters(sample)
        repeats = sample.rows.weights if sample.rows.frequency else None
        count = len(used) if repeats is None else repeats[used].sum()
        return Sums(int(count), rank, found, None, len(np.unique(sample.rows.clusters[0][used])))
    system = None
    if fitted_exactly is None:
        system = Projections(sample)
        fitted_exactly = system.fitted_exactly
    counts = np.where(fitted_exactly, 0, 1)
    if sample.rows.frequency and sample.rows.weights is not None:  # A row's twin predicts it.
        counts = np.where(sample.rows.weights > 1, sample.rows.weights.astype(int), counts)
    rows = np.repeat(np.arange(len(counts)), counts)
    if system is None or (counts != 1).any():
        del system
        system = Projections(sample, rows, weighted=not sample.rows.frequency)
    # A row that was all but fitted may have been the only one to predict another.
    while system.rank and system.fitted_exactly.any() and len(rows := rows[~system.fitted_exactly]):
        del system
        system = Projections(sample, rows, weighted=not sample.rows.frequency)
    if not (system.rank and len(rows)):
        raise ValueError(
            "the jackknife drops the rows that are fitted exactly, as are those of judges with one case, and no "
            "instrument varies on the others; use instruments that each cover several rows"
        )
    try:
        quadratics = _quadratics(system, (sample.outcome, sample.endogenous[0]))
    except ConvergenceError:
        quadratics = None
    return Sums(len(rows), system.rank, ujive.estimate(system, ujive.leave_out_rows(system)), quadratics)
