"""From a sample to the sufficient statistics of the reduced form, by one QR decomposition."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .collinearity import Factor, triangular_factor, triangular_inverse
from .covariance import choose_covariance
from .sample import Sample, describe_dropped

# Beyond these norms, products of two variances leave the range of float64.
_SMALLEST_NORM, _LARGEST_NORM = 1e-70, 1e70


@dataclass(frozen=True)
class ReducedForm:
    """The regression of Y = [outcome, endogenous] on the instruments Z, with residuals V.

    Weights are applied, and controls and fixed effects partialled out. Units are the data's own.
    """

    r: np.ndarray  # k x (p+1): (Z'Z)^(-1/2) Z'Y, with the symmetric root
    omega: np.ndarray  # (p+1) x (p+1): V'V / dof
    sigma: np.ndarray  # (p+1)k x (p+1)k: the covariance of r's stacked columns
    root_zz: np.ndarray  # k x k: (Z'Z)^(1/2)
    n: int
    dof: int  # n - k - rank(controls and fixed effects)
    cov: str
    cov_description: str
    clusters: int | None
    outcome: str
    endogenous: tuple[str, ...]
    instruments: tuple[str, ...]
    controls: tuple[str, ...]  # begins with "Intercept" if there is one and nothing is absorbed
    dropped_rows: int
    dropped_rows_by_cause: dict[str, int]
    dropped_columns: dict[str, str]  # name -> reason


def _partial_out_constants(sample: Sample) -> tuple[np.ndarray, Factor, int]:
    """The weighted data net of the intercept or fixed effects, their factor, and the rank removed."""
    weights, effects = sample.rows.weights, sample.rows.effects
    n = len(sample.values)
    with np.errstate(over="ignore", invalid="ignore"):
        means = sample.values.mean(axis=0) if weights is None else weights @ sample.values / n
        values = sample.values - means
        if weights is not None:
            values *= np.sqrt(weights)[:, None]
        spread = np.sqrt(np.einsum("ij,ij->j", values, values))
        size = np.hypot(spread, np.sqrt(n) * means)
    for place in np.flatnonzero(~((size > _SMALLEST_NORM) & (size < _LARGEST_NORM))):
        if largest := np.abs(sample.values[:, place]).max():
            raise ValueError(
                f"{sample.names[place]!r} has values of size {largest:.1e}, too extreme to compute with; "
                "rescale it, or mark such values as missing if that is what they stand for"
            )

    rank = int(sample.intercept)
    if effects:
        from .absorb import absorb_in_place, absorbed_rank

        absorb_in_place(values, effects, weights)
        rank = absorbed_rank(effects)
    elif not sample.intercept:
        values = sample.values if weights is None else sample.values * np.sqrt(weights)[:, None]
    return values, Factor(triangular_factor(values), spread, size), rank


def _drop_redundant(factor: Factor, candidates: int) -> tuple[Factor, list[int], int | None]:
    """Drop those of the first `candidates` columns that repeat earlier ones.

    Returns the factor of the columns kept, their original places, and the first that is still redundant.
    """
    kept = list(range(len(factor.triangle)))
    while (redundant := factor.first_redundant()) is not None and kept[redundant] < candidates:
        factor = factor.without(redundant)
        del kept[redundant]
    return factor, kept, redundant


def _reasons_for_dropping(sample: Sample, kept: list[int]) -> dict[str, str]:
    reasons = {}
    absorbed = "the fixed effects, " if sample.rows.effects else ""
    constant = "the fixed effects or " if absorbed else "the intercept or " if sample.intercept else ""
    for place in sorted(set(range(len(sample.names))) - set(kept)):
        reasons[sample.names[place]] = (
            f"collinear with {constant}earlier controls"
            if place < len(sample.controls)
            else f"collinear with {absorbed}the controls or earlier instruments"
        )
    return reasons


def _check_counts(sample: Sample, k: int, dof: int, dropped_instruments: list[str]) -> None:
    n, p = len(sample.values), len(sample.endogenous)
    if dof <= p:
        raise ValueError(
            f"too few rows: {n}{describe_dropped(sample.rows.dropped_by_cause)}, which leave {max(dof, 0)} "
            f"degrees of freedom where {p + 1} are needed; add rows, or use fewer instruments, controls or "
            "fixed effects"
        )
    if k < p:
        dropped = ", ".join(map(repr, dropped_instruments))
        raise ValueError(
            f"fewer instruments ({k}) than endogenous regressors ({p})"
            + (f" after dropping {dropped} as constant or collinear" if dropped else "")
            + "; add instruments that vary apart from the controls and fixed effects"
        )


def _singular_omega(sample: Sample, factor: Factor, target: int, controls: int, k: int) -> ValueError:
    """Say why the column `target`, an endogenous regressor or the outcome, has no residual of its own."""
    place = target - controls - k
    is_outcome = place == len(sample.endogenous)
    subject = (
        f"the outcome {sample.outcome!r}" if is_outcome else f"the endogenous regressor {sample.endogenous[place]!r}"
    )
    earlier = ", ".join(map(repr, sample.endogenous[:place]))
    included = "controls and fixed effects" if sample.rows.effects else "controls"
    if factor.explains(range(controls), target):
        problem = f"is constant, among the controls, or a linear combination of the {included}"
        remedy = "it must vary apart from them, so remove those that determine it"
    elif factor.explains(range(controls + k), target):
        problem = f"is among the instruments, or a linear combination of the instruments and {included}"
        remedy = "remove it, or the columns that determine it, from the instruments"
    elif factor.explains([*range(controls), *range(controls + k, target)], target):
        relation = "an exact linear function of" if is_outcome else "collinear with"
        problem = f"is {relation} {earlier} and the {included}"
        remedy = "remove the regressor that determines it" if is_outcome else "remove one of these regressors"
    else:
        problem = f"is an exact linear function of {earlier}, the instruments and the {included}"
        remedy = "the reduced-form errors are then collinear, so remove a column that enters this identity"
    return ValueError(f"{subject} {problem}; {remedy}")


def _polar(triangle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonal U and symmetric H with triangle = U H, accurate whatever the scales of the columns."""
    # Jacobi's SVD keeps the relative accuracy of small columns, which the usual one loses.
    _, left, right, _, _, failed = lapack.dgejsv(triangle, joba=0, jobr=0, jobp=0)
    if failed:
        raise ValueError("the instruments' cross-products could not be factored; rescale the instruments")
    rotation = left @ right.T
    root = rotation.T @ triangle
    # Of two mirrored entries, the one computed from the shorter column has the smaller error.
    rank = np.argsort(np.argsort(np.linalg.norm(triangle, axis=0)))
    return rotation, np.where(rank[None, :] < rank[:, None], root, root.T)


def reduced_form(sample: Sample, cov: str = "homoskedastic", lags: int | None = None) -> ReducedForm:
    """Drop redundant controls and instruments, and estimate the reduced form and its covariance."""
    n, p, names = len(sample.values), len(sample.endogenous), sample.names
    covariance = choose_covariance(cov, lags, sample.rows.clusters, n)
    values, factor, constants = _partial_out_constants(sample)
    factor, kept, redundant = _drop_redundant(factor, len(names) - p - 1)
    controls = sum(place < len(sample.controls) for place in kept)
    k = len(kept) - controls - p - 1
    dof = n - k - controls - constants
    instruments = tuple(names[place] for place in kept[controls : controls + k])
    _check_counts(sample, k, dof, [name for name in sample.instruments if name not in instruments])
    if redundant is not None:
        raise _singular_omega(sample, factor, redundant, controls, k)

    z, y = slice(controls, controls + k), slice(controls + k, None)
    outcome_first = [p, *range(p)]
    rotation, root_zz = _polar(factor.triangle[z, z])
    root_omega = factor.triangle[y, y][:, outcome_first] / np.sqrt(dof)
    omega = root_omega.T @ root_omega
    if covariance.kind == "homoskedastic":
        sigma = np.kron(omega, np.eye(k))
    else:
        # The data times the inverse of R is Q, whose last columns span Z and then V.
        to_basis = np.zeros((len(names), k + p + 1))
        to_basis[kept] = triangular_inverse(factor.triangle)[:, controls:]
        basis = (to_basis.T @ values.T).T
        standardised = covariance.of_moments(basis[:, :k], basis[:, k:] * np.sqrt(dof), dof)
        to_data = np.kron(root_omega, rotation)
        sigma = to_data.T @ standardised @ to_data
        sigma = (sigma + sigma.T) / 2

    intercept = ("Intercept",) if sample.intercept and not sample.rows.effects else ()
    return ReducedForm(
        r=rotation.T @ factor.triangle[z, y][:, outcome_first],
        omega=omega,
        sigma=sigma,
        root_zz=root_zz,
        n=n,
        dof=dof,
        cov=covariance.kind,
        cov_description=covariance.description,
        clusters=covariance.cluster_count,
        outcome=sample.outcome,
        endogenous=sample.endogenous,
        instruments=instruments,
        controls=(*intercept, *(names[place] for place in kept[:controls])),
        dropped_rows=sum(sample.rows.dropped_by_cause.values()),
        dropped_rows_by_cause=dict(sample.rows.dropped_by_cause),
        dropped_columns=_reasons_for_dropping(sample, kept),
    )
