"""Why a reduced form's covariance is singular, and whether anything can still be estimated."""

from typing import NamedTuple

import numpy as np

from ..samples.collinearity import Factor
from ..samples.sample import DataSet
from .blind_spots import BlindSpot
from .covariance import SINGULAR, Covariance
from .ujive import CLUSTER_FINER


class Singularity(NamedTuple):
    cause: str
    at_every_null: bool = False  # Whether the k moments at a null value lack a covariance of full rank too.


def _identity(sample: DataSet, factor: Factor, target: int, controls: int, k: int) -> str:
    """The identity that leaves the column `target` no residual of its own. It raises if that leaves no model."""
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
        return f"{subject} is an exact linear function of {earlier}, the instruments and the {included}"
    if sample.meant and not is_outcome:
        remedy = f"the terms made from it are endogenous too, so write {sample.meant!r}"
    raise ValueError(f"{subject} {problem}; {remedy}")


def identities(sample: DataSet, factor: Factor, redundant: int | None, controls: int, k: int) -> dict[int, str]:
    """The columns whose residuals repeat those of earlier ones, from the first, `redundant`, on; and the causes."""
    places = list(range(len(factor.triangle)))
    rest = factor
    found = {}
    while redundant is not None:
        target = places.pop(redundant)
        found[target] = _identity(sample, factor, target, controls, k)
        rest = rest.without(redundant)
        redundant = rest.first_redundant()
    return found


def check_clusters(covariance: Covariance, k: int) -> None:
    # The clusters' sums add up to zero, so their rank is below the number of clusters.
    if covariance.is_clustered and (max(covariance.counts) <= k or min(covariance.counts) < 2):
        units = covariance.units
        raise ValueError(
            f"too few {units}: {min(covariance.counts)}, where any test with {k} instrument{'s' * (k > 1)} needs at "
            f"least {k + 1}; use more {units}, fewer instruments or another cov"
            + f". For judges, {CLUSTER_FINER}"
            * (covariance.kind == "cluster" and k > 1)
        )


def _is_singular(matrix: np.ndarray) -> bool:
    eigenvalues = np.linalg.eigvalsh(matrix)
    return bool(eigenvalues[0] <= SINGULAR * max(1.0, eigenvalues[-1]))


def of_robust_covariance(
    standardised: np.ndarray, covariance: Covariance, k: int, spot: BlindSpot | None
) -> Singularity | None:
    """`standardised` is in coordinates in which the homoskedastic covariance is the identity, whatever the units."""
    units = covariance.units
    size = len(standardised)
    if np.trace(standardised) <= SINGULAR:
        raise ValueError(
            f"cov={covariance.kind!r} gives a singular covariance, of zero: the instruments vary in too few {units}; "
            f"{spot.remedy if spot else 'use other instruments or another cov'}"
        )
    if spot and spot.is_total:
        return Singularity(spot.cause, True)
    if not _is_singular(standardised):
        return None
    # A determinant that vanishes at two arbitrary null values vanishes at all of them.
    nulls = (np.kron(np.cos(step * np.arange(size // k)), np.eye(k)) for step in (1.0, 2.3))
    everywhere = all(_is_singular(null @ standardised @ null.T) for null in nulls)
    if covariance.is_clustered and (count := max(covariance.counts)) <= size and not everywhere:
        return Singularity(f"{count} {units} are too few for the covariance of {size} reduced-form coefficients")
    if everywhere:
        cause = f"an instrument varies in too few {units}, or only where the outcome and the regressors are both"
        return Singularity(f"{cause} fitted exactly, as for a judge with one case", True)
    cause = f"an instrument varies in too few {units}, or only where a regressor or the outcome is"
    return Singularity(f"{cause} fitted exactly, as at a site with full compliance")
