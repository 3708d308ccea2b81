"""UJIVE (Kolesar 2013), which predicts each row's regressor from the other rows, or from the other clusters.

M and P are those of `projections`, N = M - P, and * is the elementwise product. B is block diagonal, with the block
P_gg N_gg^+ for each cluster g. A row is its own cluster if there are none. Then G = P - B N has zero diagonal blocks,

    beta = y'G x / x'G x,    and its variance is the sum over g of (sum over g's rows of G x * M e + G'e * N x)^2

over (x'G x)^2, with e = y - x beta. The idea for clusters is that of Frandsen, Leslie and McIntyre. Where N_gg is zero
in a direction in which P_gg is not, the other clusters cannot predict g, and its rows are dropped first.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..inputs.labels import crossed, renumbered, summing
from ..samples import projections
from ..samples.projections import EXACT, Projections
from ..samples.sample import DataSet

_ROWS_AT_ONCE = 1000  # They touch few enough instruments and levels for dense products.
# Of one cluster's factor, 0.8 GB; and of all the products, a minute or two.
MAX_ENTRIES = 10**8
MAX_WORK = 10**12
CLUSTER_FINER = (
    "cluster by what is assigned to a judge, such as a shift or a day's docket, of which each judge has several, or "
    "use cov='HC1' if cases are assigned one by one"
)


class Ujive(NamedTuple):
    estimate: float
    error: float  # It allows the effect to differ between rows.
    centred: float | None = None  # The estimate with y and x less their means, if the model has a constant.


class LeftOut(NamedTuple):
    """What the estimate needs of B."""

    on_residual: np.ndarray  # B N x
    on_responses: np.ndarray  # B' [y x]
    unpredicted: np.ndarray  # A mask over the rows.


def _split(system: Projections, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """P and N times the column."""
    fitted = system.on_instruments(column)
    return fitted, system.net_of_controls(column) - fitted


def leave_out_rows(system: Projections) -> LeftOut:
    ratio = system.leverage / system.unexplained
    residual = _split(system, system.responses[:, 1])[1]
    return LeftOut(ratio * residual, ratio[:, None] * system.responses, system.fitted_exactly)


def _of_equal_size(codes: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of a few clusters at a time, as clusters x rows."""
    sizes = np.bincount(codes)
    order = np.argsort(codes, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        yield from np.array_split(rows, min(-(-rows.size // _ROWS_AT_ONCE), len(rows)))


def leave_out_clusters(system: Projections, codes: np.ndarray) -> LeftOut:
    """A cluster with more rows than its factor has columns is solved within their span, beyond which P is zero."""
    residual = _split(system, system.responses[:, 1])[1][:, None]
    found = LeftOut(np.zeros(len(codes)), np.zeros((len(codes), 2)), np.zeros(len(codes), bool))
    for rows in _of_equal_size(codes):
        factor, middle, is_control = system.on_rows(rows.ravel())
        factor = factor.reshape(*rows.shape, -1)
        span = None
        if factor.shape[1] > factor.shape[2]:
            span, factor = np.linalg.qr(factor)
        on_instruments = (factor.reshape(-1, len(middle)) @ middle).reshape(factor.shape) @ factor.mT
        explained, axes = np.linalg.eigh(on_instruments + (factor * is_control) @ factor.mT)
        is_exact = 1 - explained < EXACT
        fitted = on_instruments @ axes
        found.unpredicted[rows] = np.any(is_exact & (np.sum(axes * fitted, axis=1) > EXACT), axis=1, keepdims=True)
        fitted *= (~is_exact / np.maximum(1 - explained, EXACT))[:, None]  # The block of B is now fitted @ axes'.
        if span is not None:
            fitted, axes = span @ fitted, span @ axes
        found.on_residual[rows] = (fitted @ (axes.mT @ residual[rows]))[..., 0]
        found.on_responses[rows] = axes @ (fitted.mT @ system.responses[rows])
    return found


def estimate(system: Projections, left_out: LeftOut, codes: np.ndarray | None = None) -> Ujive | None:
    """None if x'G x is zero."""
    y, x = system.responses.T
    fitted, residual = _split(system, x)
    instrument = fitted - left_out.on_residual  # G x
    if not (denominator := instrument @ x):
        return None
    beta = instrument @ y / denominator
    fitted_errors, residual_errors = _split(system, y - beta * x)
    transposed = fitted_errors - _split(system, left_out.on_responses @ [1, -beta])[1]  # G'e
    scores = instrument * (fitted_errors + residual_errors) + transposed * residual
    error = np.linalg.norm(scores if codes is None else np.bincount(codes, scores)) / abs(denominator)

    root = system.root_weights
    centred = instrument @ (system.responses - np.outer(root, root @ system.responses / (root @ root)))
    return Ujive(float(beta), float(error), float(centred[0] / centred[1]) if system.terms and centred[1] else None)


def by_clusters(sample: DataSet) -> tuple[np.ndarray, int, Ujive | None]:
    """The rows that are used, the rank of P on them, and the estimate. Frequency weights act as any others here."""
    rows = np.arange(len(sample.values))
    while len(rows) and (system := Projections(sample, rows)).rank:
        codes = renumbered(sample.rows.clusters[0][rows])
        left_out = leave_out_clusters(system, codes)
        if not left_out.unpredicted.any():
            return rows, system.rank, estimate(system, left_out, codes)
        rows = rows[~left_out.unpredicted]
    raise ValueError(
        "UJIVE leaves out a row's whole cluster, and no cluster here can be predicted from the others, as when each "
        f"holds all of a judge's cases; {CLUSTER_FINER}"
    )


def cost(sample: DataSet) -> tuple[int, float]:
    """Of `leave_out_clusters`: about how many entries its largest factor has, and how many multiplications it takes."""
    (codes,) = sample.rows.clusters
    sizes = np.bincount(codes)
    widths = np.full(len(sizes), projections.dense_controls(sample) + len(sample.instruments))
    for effect in projections.effects_of(sample)[:1]:
        first_rows = np.unique(crossed(codes, effect.codes), return_index=True)[1]
        widths += effect.terms * np.bincount(codes[first_rows])
    if sample.sparse:
        widths += np.diff((summing(codes, np.ones(len(codes))) @ abs(sample.sparse.matrix)).tocsr().indptr)
    return int(np.max(sizes * widths)), float(np.sum(1.0 * sizes * widths**2))
