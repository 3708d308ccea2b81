"""A fit with so many instruments that nothing of size n x k, and no robust covariance, is made until a test asks.

The k-class estimates and their errors depend on the instruments only through the fitted values P y and P x. A model
with those two as its instruments gives them, and with them R'R and the residuals.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from ..samples import projections
from ..samples.sample import DataSet, is_wide
from . import blind_spots
from .dense import DenseForm, check_counts, reasons_for_dropping, reduced_form
from .reduced_form import ReducedForm
from .singularity import Singularity

# Of the dense model, whose decompositions take minutes at this k, and whose columns then take 4 GB.
MAX_INSTRUMENTS = 2_000
MAX_ENTRIES = 500_000_000
_FEW = 20  # If collinearity leaves fewer instruments than this, the usual tests serve.


def beyond_limits(sample: DataSet, k: int) -> str | None:
    """What the dense model needs, if it cannot be afforded."""
    rows = len(sample.values)
    if k <= MAX_INSTRUMENTS and (sample.sparse is None or rows * k <= MAX_ENTRIES):
        return None
    return (
        f"dense matrices for {k:,} instruments on {rows:,} rows, beyond the limit of {MAX_INSTRUMENTS:,} instruments "
        f"and {MAX_ENTRIES:,} entries"
    )


@dataclass(frozen=True, kw_only=True)
class WideForm(ReducedForm):
    """Its r is right up to a rotation, and its `rows` are those of `compact`."""

    n: int
    sample: DataSet
    compact: DenseForm  # The same model, with the fitted regressor and outcome as its instruments.
    lags: int | None
    independent_variance: float | None  # `first_stage_variance`, if the rows are independent,
    fitted_exactly: np.ndarray | None  # and a mask over them.

    @property
    def for_estimates(self) -> DenseForm:
        return self.compact

    @property
    def first_stage_variance(self) -> float | None:
        return self.independent_variance

    @property
    def obstacle(self) -> str | None:
        """What the dense model needs, if it cannot be had."""
        k = len(self.r)
        if self.rows and (covariance := self.rows.covariance).is_clustered and max(covariance.counts) <= k:
            return f"more {covariance.units} than its {k:,} instruments, not {max(covariance.counts):,}"
        return beyond_limits(self.sample, k)

    def dense(self) -> DenseForm:
        return reduced_form(self.sample.dense(), self.cov, self.lags)


def _wide_form(sample: DataSet, cov: str, lags: int | None) -> WideForm:
    system = projections.Projections(sample)
    count = len(sample.controls)
    names = (*sample.controls, *sample.all_instruments)
    k = system.rank
    kept = np.sort(system.kept).tolist()
    instruments = tuple(names[place] for place in kept if place >= count)
    dof = sample.rows.n - k - system.largest.shape[1] - system.controls.shape[1]
    check_counts(sample, k, dof, [] if k else list(sample.all_instruments))

    fitted = system.on_instruments(system.responses[:, ::-1])
    root = np.ones(len(fitted)) if sample.rows.weights is None else np.sqrt(sample.rows.weights)
    values = np.hstack([sample.values[:, :count], fitted / root[:, None], sample.values[:, -2:]])
    stand_ins = tuple(f"the fitted {name}" for name in (*sample.endogenous, sample.outcome))
    compact = reduced_form(
        replace(sample, values=np.asfortranarray(values), instruments=stand_ins, sparse=None), cov, lags
    )
    dof = compact.dof + len(compact.r) - k

    omega = compact.omega * compact.dof / dof
    first_stage_variance = k * float(omega[1, 1]) if compact.cov == "homoskedastic" else None
    if compact.cov in ("HC0", "HC1"):
        assert compact.rows is not None
        squares = (system.net_of_controls(system.responses[:, 1]) - fitted[:, 0]) ** 2
        squares = squares / root**2 if sample.rows.frequency else squares
        first_stage_variance = compact.rows.covariance.factor(compact.n, dof) * float(system.leverage @ squares)
    spot = compact.rows and blind_spots.find(compact.rows, k)
    singularity = compact.singularity if compact.cov == "homoskedastic" else None
    if spot and spot.is_total:
        singularity = Singularity(spot.cause, at_every_null=True)
    shared = {each.name: getattr(compact, each.name) for each in fields(ReducedForm)}
    shared.update(
        r=np.pad(compact.r, ((0, k - len(compact.r)), (0, 0))),
        omega=omega,
        dof=dof,
        instruments=instruments,
        dropped_columns=reasons_for_dropping(sample, names, kept),
        singularity=singularity,
        blind_spot=spot,
        warnings=sample.rows.warnings,
        sample=sample,
    )
    return WideForm(
        compact=replace(compact, sample=None),
        lags=lags,
        independent_variance=first_stage_variance,
        fitted_exactly=None if first_stage_variance is None else system.fitted_exactly,
        **shared,
    )


def form_of(sample: DataSet, cov: str, lags: int | None) -> ReducedForm:
    """The reduced form: wide if the instruments are many, and there is one endogenous regressor."""
    rows = len(sample.values)
    k = len(sample.all_instruments)
    if is_wide(rows, k, sample.sparse is not None):
        if len(sample.endogenous) == 1 and projections.are_affordable(sample, rows):
            form = _wide_form(sample, cov, lags)
            if len(form.r) >= _FEW or beyond_limits(sample, k):
                return form
        elif excess := beyond_limits(sample, k):
            cause = "several endogenous regressors" if sample.endogenous[1:] else "so many controls and fixed effects"
            raise ValueError(
                f"with {cause}, the fit needs {excess}; use fewer instruments, or one endogenous regressor and few "
                "controls beside the largest absorbed effect"
            )
    return reduced_form(sample.dense(), cov, lags)
