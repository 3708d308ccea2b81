"""From a sample to the sufficient statistics of the reduced form, by one QR decomposition."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ..inputs.labels import is_nested
from ..samples.absorb import absorb_in_place, absorbed_rank
from ..samples.collinearity import Factor, triangular_factor, triangular_inverse
from ..samples.conditioning import variation
from ..samples.effects import Effect
from ..samples.rows import describe_dropped
from ..samples.sample import DataSet
from . import blind_spots, singularity
from .covariance import Covariance, choose_covariance
from .exogenous import Exogenous
from .partialled import PartialledRows
from .reduced_form import FullForm
from .singularity import Singularity

# Beyond these norms, products of two variances leave the range of float64.
_SMALLEST_NORM = 1e-70
_LARGEST_NORM = 1e70
_INDEFINITE = (
    "The two-way cluster covariance was indefinite (not positive semidefinite), as it can be with few clusters. In "
    "the directions of negative variance, the clusters' intersection was not subtracted. That repair is "
    "left out of the F statistics and AR where they do not need it. Compare with one-way clusters."
)
_NAMES_SHOWN = 8


@dataclass(frozen=True, kw_only=True)
class DenseForm(FullForm):
    n: int
    factor: float  # The small-sample factor in a robust sigma.
    absorbed: int  # The rank of the intercept or fixed effects, without those nested in the clusters.


def partial_out_constants(sample: DataSet) -> tuple[np.ndarray, Factor, int, np.ndarray]:
    """The weighted data net of the intercept or fixed effects, their factor, the rank removed, and the means."""
    weights = sample.rows.weights
    n = sample.rows.n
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
    if sample.rows.effects:
        absorb_in_place(values, sample.rows.effects, weights)
        rank = absorbed_rank(sample.rows.effects)
    elif not sample.intercept:
        values = sample.values if weights is None else sample.values * np.sqrt(weights)[:, None]
    factor = Factor(triangular_factor(values), spread, size)
    if factor.first_redundant() is not None:  # Only then can the finer yardstick matter.
        finer = variation(sample.values, sample.contractions_of(sample.names))
        factor = replace(factor, spread=np.minimum(spread, finer))
    return values, factor, rank, means


def reasons_for_dropping(sample: DataSet, names: Sequence[str], kept: list[int]) -> dict[str, str]:
    reasons = {}
    absorbed = "the fixed effects, " if sample.rows.effects else ""
    constant = "the fixed effects or " if absorbed else "the intercept or " if sample.intercept else ""
    for place in sorted(set(range(len(names))) - set(kept)):
        reasons[names[place]] = (
            f"collinear with {constant}earlier controls"
            if place < len(sample.controls)
            else f"collinear with {absorbed}the controls or earlier instruments"
        )
    return reasons


def first_few(names: Sequence[str], count: int = _NAMES_SHOWN) -> str:
    return ", ".join(names[:count]) + f" and {len(names) - count:,} more" * (len(names) > count)


def check_counts(sample: DataSet, k: int, dof: int, dropped_instruments: list[str]) -> None:
    p = len(sample.endogenous)
    if dof <= p:
        raise ValueError(
            f"too few rows: {sample.rows.n}{describe_dropped(sample.rows.dropped_by_cause)}, which leave {max(dof, 0)} "
            f"degrees of freedom where {p + 1} are needed; add rows, or use fewer instruments, controls or "
            "fixed effects"
        )
    if k < p:
        dropped = first_few([repr(name) for name in dropped_instruments])
        raise ValueError(
            f"fewer instruments ({k}) than endogenous regressors ({p})"
            + (f" after dropping {dropped} as constant or collinear" if dropped else "")
            + "; add instruments that vary apart from the controls and fixed effects"
            + (f". {' '.join(sample.misread)}" if sample.misread else "")
        )


def _effects_across_clusters(sample: DataSet, covariance: Covariance) -> list[Effect]:
    """Effects nested in the clusters leave the clusters' sums as they are, and so cost no degree of freedom."""
    clusters = covariance.groups if covariance.is_clustered else ()
    return [each for each in sample.rows.effects if not any(is_nested(each.codes, outer) for outer in clusters)]


def _singleton_note(count: int) -> tuple[str, ...]:
    note = (
        f"The fixed effects fit {count} row{'s' * (count > 1)} exactly. Such singletons carry no "
        "information, but were kept, so they count among the rows and clusters and can distort the errors."
    )
    return (note,) if count else ()


def _nested_dummies(sample: DataSet, covariance: Covariance, dof: int) -> tuple[str, ...]:
    """A note if enough controls lie within single clusters to inflate the covariance by a tenth."""
    if not covariance.is_clustered or len(sample.controls) < dof / 10:
        return ()
    controls = sample.values.T[: len(sample.controls)]
    count = sum(any(len(np.unique(codes[column != 0])) == 1 for codes in covariance.groups) for column in controls)
    note = (
        f"{count} controls each lie within one cluster. They count against the degrees of freedom, which makes "
        "the tests conservative; fixed effects given with absorb= do not."
    )
    return (note,) if count >= dof / 10 else ()


def polar(triangle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def _independent_first(factor: Factor, repeated: list[int]) -> tuple[list[int], np.ndarray]:
    """The independent columns, and the coordinates of every column in the orthonormal basis that they give."""
    independent = [place for place in range(len(factor.triangle)) if place not in repeated]
    if not repeated:
        return independent, factor.triangle
    order = independent + repeated
    return independent, triangular_factor(factor.triangle[:, order])[: len(independent), np.argsort(order)]


def reduced_form(sample: DataSet, cov: str = "homoskedastic", lags: int | None = None) -> DenseForm:
    """Drop redundant controls and instruments, and estimate the reduced form and its covariance."""
    n = sample.rows.n
    p = len(sample.endogenous)
    names = sample.names
    covariance = choose_covariance(cov, lags, sample.rows)
    values, factor, constants, means = partial_out_constants(sample)
    factor, kept, redundant = factor.without_redundant(len(names) - p - 1)
    controls = sum(place < len(sample.controls) for place in kept)
    k = len(kept) - controls - p - 1
    dof = n - k - controls - constants
    instruments = tuple(names[place] for place in kept[controls : controls + k])
    check_counts(sample, k, dof, [name for name in sample.instruments if name not in instruments])
    identities = singularity.identities(sample, factor, redundant, controls, k)
    singularity.check_clusters(covariance, k)
    singular = Singularity(" and ".join(identities.values())) if identities else None

    across = _effects_across_clusters(sample, covariance)
    absorbed = constants
    if len(across) < len(sample.rows.effects):
        absorbed = absorbed_rank(across) if across else 1
    cluster_dof = dof + constants - absorbed
    correction = covariance.factor(n, cluster_dof)

    independent, triangle = _independent_first(factor, list(identities))
    z = slice(controls, controls + k)
    rotation, root_zz = polar(triangle[z, z])
    responses = [-1, *range(z.stop, z.stop + p)]
    loadings = triangle[controls:, responses]
    root_omega = loadings[k:] / np.sqrt(dof)
    omega = root_omega.T @ root_omega
    rows = blind_spot = None
    unrepaired = None
    warnings = sample.rows.warnings
    if covariance.kind == "homoskedastic":
        sigma = np.kron(omega, np.eye(k))
    else:
        # The data times the inverse of R is Q, whose columns span the controls, then Z, then V.
        to_basis = np.zeros((len(names), len(independent)))
        to_basis[np.array(kept)[independent]] = triangular_inverse(triangle[:, independent])
        basis = to_basis[:, controls:].T @ values.T
        rows = PartialledRows(
            instruments=basis[:k].T,
            residuals=basis[k:].T,
            loadings=loadings,
            centred_controls=values[:, :controls] if controls == len(sample.controls) else values.T[kept[:controls]].T,
            to_orthonormal=to_basis[kept[:controls], :controls],
            has_constant=constants > 0,
            weights=sample.rows.weights,
            effects=sample.rows.effects,
            nested=not across,
            covariance=covariance,
        )
        sums, mended = covariance.of_products(basis[k:], basis[:k])
        standardised = correction * dof * sums
        warnings += (_INDEFINITE,) * mended
        blind_spot = blind_spots.find(rows, k)
        singular = singularity.of_robust_covariance(standardised, covariance, k, blind_spot) or singular
        to_data = np.kron(root_omega, rotation)
        sigma = to_data.T @ standardised @ to_data
        sigma = (sigma + sigma.T) / 2
        if mended:
            unrepaired = correction * dof * to_data.T @ covariance.of_products(basis[k:], basis[:k], False)[0] @ to_data

    intercept = ("Intercept",) if sample.intercept and not sample.rows.effects else ()
    constant_row = np.sqrt(n) * np.append(1, means[kept][[*range(z.stop), *responses]]) if intercept else None
    return DenseForm(
        r=rotation.T @ loadings[:k],
        omega=omega,
        sigma=sigma,
        unrepaired=unrepaired,
        root_zz=root_zz,
        n=n,
        dof=dof,
        cov=covariance.kind,
        factor=correction,
        cov_description=covariance.description,
        clusters=covariance.cluster_count,
        outcome=sample.outcome,
        endogenous=sample.endogenous,
        instruments=instruments,
        controls=(*intercept, *(names[place] for place in kept[:controls])),
        dropped_rows_by_cause=dict(sample.rows.dropped_by_cause),
        dropped_columns=reasons_for_dropping(sample, names, kept),
        roles=sample.rows.roles,
        absorbed=absorbed,
        omega_rank=len(root_omega),
        singularity=singular,
        blind_spot=blind_spot,
        warnings=warnings,
        notes=_nested_dummies(sample, covariance, cluster_dof) + _singleton_note(sample.rows.kept_singletons),
        rows=rows,
        exogenous=Exogenous(triangle[: z.stop, : z.stop], triangle[: z.stop, responses], loadings[k:], constant_row),
        sample=sample,
    )
