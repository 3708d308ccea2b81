"""Data sets made from a fit's own rows.

They keep its instruments, controls, effects, weights and clusters. The errors are its reduced form's residuals, each
from a fit that leaves its cluster (or row, or block of periods) out, with a random sign for each cluster.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._data.forms.dense import DenseForm, reduced_form
from ..._data.forms.partialled import PartialledRows
from ..._data.forms.reduced_form import ReducedForm
from ..._data.inputs.labels import is_nested
from ..._data.samples.absorb import Effects, absorb_in_place, largest_first
from ..._data.samples.effects import Effect
from ..._engines.options import Options
from ..._model.design import Design, cells_of
from ..._report.curves import Curves
from ..._runtime.arrays import Array, pytree, static
from ..._runtime.compiler import stored
from ..._runtime.warning import warn
from ..batched.batch import Grid, Partialled
from ..batched.bootstrap import left_out_controls
from ..batched.units import RandomSigns, Units
from ..estimation import leverage
from ..on_data import wild
from ..on_data.left_out import left_out_residuals
from ..sample_statistics import SampleStatistics
from .job import SamplePlan, Source
from .processes import MAX_K, Process

TOLERANCE = 0.01  # By default. It takes 2,500 data sets.
MAX_NUMBERS = 3 * 10**7  # Of the rows times the instruments, controls and levels of effects.
_DOMINANT_SHARE = 0.3  # Of the sample or of the instruments' variation. At 0.7, a size of 0.38 was put at 0.60.
_MOST_MISSED = 0.15  # Of the long-run variance, by blocks of periods.
_NO_RANK = 1e-10
_WILD = (
    "The wild tests flip the residuals' signs, and so do these data sets. Those tests are therefore all but exact here "
    "by construction: read their power, but not their size."
)


@pytree
class _Resigned(Process):
    """The rows are already in the order of the units, so only the errors are partialled out."""

    controls: Array
    instruments: Array
    residuals: Array
    owners: Array  # Each row's unit.
    rank: int = static()  # Of the controls and effects, as a small-sample factor counts them.
    count: int = static()
    lags: int = static()
    k: int = static()

    def __call__(self, key: Array) -> Array:
        """The errors alone."""
        (signs,) = RandomSigns.of(key, 1, self.count, self.lags).unpacked(self.count, self.lags, self.residuals.dtype)
        return self.residuals * signs[self.owners]

    def partialled(self, key: Array, units: Units) -> Partialled:
        errors = stored(self(key))
        noise = self.instruments @ errors.T
        residuals = errors - noise.T @ self.instruments - errors @ self.controls.T @ self.controls
        loadings = jnp.hstack([np.eye(self.k, dtype=noise.dtype), noise])
        return Partialled(self.controls, self.instruments, residuals, loadings, self.rank, 1.0)


def _split_effects(form: DenseForm) -> tuple[list[Effect], list[Effect]]:
    """Those that are nested in the clusters, and the others. Signs leave the residuals orthogonal to the former."""
    assert form.sample is not None
    groups = form.rows.covariance.groups if form.rows and form.rows.covariance.is_clustered else ()
    effects = form.sample.rows.effects
    are_nested = [any(is_nested(each.codes, codes) for codes in groups) for each in effects]
    return list(itertools.compress(effects, are_nested)), list(itertools.compress(effects, np.logical_not(are_nested)))


def obstacle(statistics: SampleStatistics) -> str | None:
    """Why a fit's rows cannot be redrawn, if they cannot."""
    form = statistics.form
    if form.sample is None:
        return "needs the rows of the data, which this fit does not hold; use fit or fit_arrays"
    if not isinstance(form, DenseForm) or statistics.k > MAX_K or statistics.p > 1 or form.singularity:
        return f"needs one endogenous regressor, at most {MAX_K} instruments and a covariance of full rank; omit it"
    if len(form.roles.clusters) > 1:
        return "gives each cluster a sign, which two-way clusters rule out; cluster one way"
    if form.sample.rows.frequency and not form.clusters:
        return "gives each row a sign, and with frequency weights a row stands for several; repeat the rows instead"
    columns = sum(each.size for each in _split_effects(form)[1]) + statistics.k + len(form.controls)
    if (rows := len(form.sample.values)) * columns > MAX_NUMBERS:
        return (
            f"would hold {rows:,} rows times {columns:,} instruments, controls and levels of effects, and the limit is "
            f"{MAX_NUMBERS:,}; fit a part of the rows, or fewer effects that cross the clusters"
        )
    return None


def _controls(form: DenseForm, rows: PartialledRows) -> np.ndarray:
    """An orthonormal basis of the controls and of what crossed effects add to nested ones; or a column of zeros."""
    basis = rows.controls(constant=not rows.effects)
    nested, crossed = _split_effects(form)
    if crossed:
        weights = rows.root_weights() ** 2
        dummies = Effects(largest_first(crossed), weights).dummies.toarray(order="F")
        if nested:
            absorb_in_place(dummies, nested, weights)
        values, vectors = np.linalg.eigh(dummies.T @ dummies)
        basis = np.hstack([basis, dummies @ (vectors[:, values > _NO_RANK] / np.sqrt(values[values > _NO_RANK]))])
    return basis if basis.size else np.zeros((len(basis), 1))


class OwnRows(Source):
    description = "own rows"

    def __init__(self, statistics: SampleStatistics, design: Design) -> None:
        form = statistics.form
        assert isinstance(form, DenseForm) and form.sample is not None
        rows = form.rows or reduced_form(form.sample, "HC0").rows
        assert rows is not None
        k = statistics.k
        self._sample = form.sample
        self._rows = rows
        self.covariance = covariance = dataclasses.replace(rows.covariance, kind=form.cov, repeats=None)
        self.rows = len(rows.instruments)
        self.n = form.n
        self.limit = design
        self.triangle = form.exogenous.triangle[-k:, -k:]
        rank = form.absorbed + rows.to_orthonormal.shape[1]
        self.nested_rank = form.n - k - form.dof - rank

        (codes,) = covariance.groups or (np.arange(self.rows),)
        crossed = None if rows.nested else Effects(largest_first(rows.effects), rows.root_weights() ** 2)
        blocks = codes // (covariance.lags + 1)
        errors = np.sqrt(form.dof) * left_out_residuals(rows, blocks, crossed, rows.residuals, instruments=True)
        basis = _controls(form, rows)
        self.left_out_controls = functools.cache(lambda: self._arranged(left_out_controls(basis, codes)))
        controls, instruments, errors = map(self._arranged, (basis, rows.instruments, errors))
        owners = self._arranged(codes[:, None])[0].astype(np.int32)
        self.process = _Resigned(controls, instruments, errors, owners, rank, rows.units, covariance.lags, k)
        self.columns = len(controls) + k + 2

        cells = cells_of(design)
        beta = cells.columns["beta"][:: len(cells.nulls)]
        first_stages = np.tile(rows.loadings[:k, 1], (len(beta), 1))
        root = rows.loadings[k:].T / np.sqrt(form.dof)
        self.grid = Grid(first_stages, np.column_stack([beta, np.ones_like(beta)]), root, cells.nulls)

    def _arranged(self, columns: np.ndarray) -> np.ndarray:
        order = self.units.order
        return columns.T if order is None else np.pad(columns.T, ((0, 0), (0, 1)))[:, order]

    def form(self, drawn: np.ndarray, truth: int) -> ReducedForm:
        sample = self._sample
        order = self.units.order
        errors = drawn if order is None else drawn[:, np.argsort(order, kind="stable")[: self.rows]]
        y, x = self.grid.responses[truth] @ np.vstack([self._rows.instruments.T, errors]) / self._rows.root_weights()
        values = np.column_stack([sample.values[:, :-2], x, y])
        lags = self.covariance.lags if self.covariance.kind in ("HAC", "driscoll-kraay") else None
        return reduced_form(dataclasses.replace(sample, values=values), self.covariance.kind, lags)

    @property
    def doubts(self) -> list[str]:
        """Why these data sets may not predict what the tests do."""
        rows = self._rows
        found = []
        if self.covariance.kind == "cluster":
            (codes,) = self.covariance.groups
            masses = np.bincount(codes, rows.weights), np.bincount(codes, np.sum(rows.instruments**2, axis=1))
            if (share := max(mass.max() / mass.sum() for mass in masses)) > _DOMINANT_SHARE:
                found.append(
                    f"One dominant cluster holds {share:.0%} of the sample or of the instruments' variation. Its one "
                    "draw of the errors cannot stand for others, so these sizes and powers cannot be trusted."
                )
        if (missed := leverage.missed_by_lags(rows)) > _MOST_MISSED:
            found.append(
                f"The series is so persistent that its lags miss about {missed:.0%} "
                "of the variance, so these sizes are too low and cannot be trusted; use more lags."
            )
        return found

    def notes(self, name: str) -> list[str]:
        return self.doubts + [_WILD] * (name in (wild.NAME, wild.LR_NAME))


def power(statistics: SampleStatistics, design: Design, options: Options, tests: list[Any]) -> Curves:
    if cause := obstacle(statistics):
        raise ValueError(f"sample=True {cause}")
    source = OwnRows(statistics, design)
    plan = SamplePlan(source, options, tests)
    for doubt in source.doubts:
        warn(doubt)
    return plan.run(None, None)
