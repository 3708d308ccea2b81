"""From published coefficients and their covariance to a reduced form, without the rows."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._numerics import checks
from .dense import polar
from .exogenous import Exogenous
from .reduced_form import FullForm

GIVEN = "given"  # The kind of a covariance that is not a Kronecker product.
_KRONECKER = 1e-9  # The relative distance from one within which a covariance is taken for it. This is rounding error.
# Beyond these, products of two variances leave the range of float64.
_SMALLEST = 1e-70
_LARGEST = 1e70
_BY_PRECISION = (
    "No gram was given, so the instruments are weighted by the inverse covariance of the outcome's coefficients, and "
    "2SLS is the inverse-variance weighted estimate. AR, LM, CLR and CQLR do not depend on this."
)
_INDEPENDENT = (
    "Only standard errors were given, so all the coefficients are taken as independent. That suits separate samples "
    "and uncorrelated instruments; otherwise pass their joint covariance."
)


@dataclass(frozen=True, kw_only=True)
class PublishedForm(FullForm):
    """It has no rows and no controls. Omega holds the mean variances of sigma's blocks."""

    rotation: np.ndarray  # From the basis of r to that of `exogenous`.
    errors: np.ndarray  # k x (p+1): the standard errors of the coefficients


def _is_labelled(value: Any) -> bool:
    return hasattr(value, "index") and hasattr(value, "to_numpy")


def _columns(name: str, value: Any, positive: bool = False) -> np.ndarray:
    """A matrix with a row for each instrument."""
    labels = list(value.index) if _is_labelled(value) else None
    try:
        if _is_labelled(value):
            array = value.to_numpy(float, na_value=np.nan)
        else:
            array = np.ma.filled(np.ma.atleast_1d(np.ma.asarray(value)).astype(float, casting=_casting(value)), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{name}={value!r:.60}; pass numbers, with one row for each instrument") from None
    if array.ndim > 2 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}; pass numbers, with one row for each instrument")
    array = np.array(array).reshape(len(array), -1)
    usable = (np.abs(array) < _LARGEST) & (array > _SMALLEST if positive else True)
    if not usable.all():
        row, column = np.argwhere(~usable)[0]
        where = f"in row {row}" if labels is None else f"for {labels[row]!r}"
        if np.isnan(array[row, column]):
            raise ValueError(f"{name} is missing {where}; supply it, or leave that instrument out of every argument")
        needed = f"positive, from {_SMALLEST:g} to {_LARGEST:g}" if positive else f"below {_LARGEST:g} in size"
        raise ValueError(f"{name} is {array[row, column]:g} {where}; it must be {needed}")
    return array


def _casting(value: Any) -> Any:
    """None in a list stands for a missing number, but text and complex numbers are refused."""
    return "unsafe" if np.asarray(value).dtype == object else "same_kind"


def _instrument_names(arguments: Mapping[str, Any], k: int) -> tuple[str, ...]:
    """Rows are matched by position, so labels that disagree are a mistake."""
    labelled = [(name, list(value.index)) for name, value in arguments.items() if _is_labelled(value)]
    for name, labels in labelled[1:]:
        if labels != labelled[0][1]:
            raise ValueError(
                f"{name} and {labelled[0][0]} have different indexes; put the same instruments in the same order, or "
                "pass arrays to match them by position"
            )
    if not labelled or not all(isinstance(label, str) for label in labelled[0][1]):
        return tuple(f"z{place}" for place in range(1, k + 1)) if k > 1 else ("z",)
    names = labelled[0][1]
    if len(set(names)) < k:
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"the instrument {repeated!r} appears more than once; keep one row for each instrument")
    return tuple(names)


def _check_order(name: str, value: Any, axis: str, expected: list[Any], meaning: str) -> None:
    """A frame may have labels of its own, but not the `expected` ones in another order."""
    labels: Any = getattr(value, axis, []) if hasattr(value, "to_numpy") else []
    levels = map(labels.get_level_values, range(labels.nlevels)) if hasattr(labels, "nlevels") else [labels]
    if any(level != expected and Counter(level) == Counter(expected) for level in map(list, levels)):
        raise ValueError(
            f"{name} has its {'rows' if axis == 'index' else axis} in another order than {meaning}; put them in "
            "that order, or pass an array to match them by position"
        )


def _variable_names(value: Any, stem: str, count: int) -> tuple[str, ...]:
    own = list(getattr(value, "columns", [getattr(value, "name", None)]))
    if len(set(own)) == count and all(isinstance(name, str) and name for name in own):
        return tuple(own)
    return tuple(f"{stem}{place}" for place in range(1, count + 1)) if count > 1 else (stem,)


def _is_pair(cov: Any, size: int) -> bool:
    """Two rows of two numbers are a matrix only with one instrument and one regressor."""
    return isinstance(cov, tuple | list) and len(cov) == 2 and not (size == 2 and all(np.size(c) == 2 for c in cov))


def _from_errors(errors: Mapping[str, Any], k: int, p: int) -> np.ndarray:
    parts = []
    for (name, value), count in zip(errors.items(), (1, p), strict=True):
        if value is None:
            raise ValueError(f"{name} is missing; both the outcome and the first stage need standard errors")
        parts.append(_columns(name, value, positive=True))
        if parts[-1].shape != (k, count):
            needed = f"{k} numbers" if count == 1 else f"shape {(k, count)}"
            raise ValueError(f"{name} has shape {np.shape(value)}; it needs {needed}, one for each coefficient")
    return np.diag(np.hstack(parts).T.ravel() ** 2)


def _matrix(name: str, value: Any, size: int, meaning: str) -> np.ndarray:
    matrix = _columns(name, value)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} has shape {np.shape(value)}; it must be {size} x {size}, {meaning}")
    return checks.symmetric_matrix(name, matrix, size)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Accurate whatever the scales of the rows."""
    scales = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    return np.linalg.inv(matrix / scales) / scales


def _is_kronecker(sigma: np.ndarray, omega: np.ndarray) -> bool:
    k = len(sigma) // len(omega)
    units = np.repeat(np.sqrt(np.diag(omega)), k)
    return bool(np.abs((sigma - np.kron(omega, np.eye(k))) / np.outer(units, units)).max() < _KRONECKER)


def published_form(reduced_form: Any, first_stage: Any, cov: Any, gram: Any, n: Any) -> PublishedForm:
    """With G for `gram`, R is G^(1/2) times the coefficients, and sigma is their covariance in the same basis."""
    outcome = _columns("reduced_form", reduced_form)
    regressors = _columns("first_stage", first_stage)
    k, p = regressors.shape
    if outcome.shape != (k, 1):
        raise ValueError(
            f"reduced_form has shape {np.shape(reduced_form)} and first_stage {np.shape(first_stage)}; both need one "
            "row for each instrument, and reduced_form one column"
        )
    if k < p:
        raise ValueError(
            f"fewer instruments ({k}) than endogenous regressors ({p}); first_stage needs a row for each instrument "
            "and a column for each regressor"
        )
    if cov is None:
        raise ValueError("cov is missing; pass the joint covariance, or a pair (se_outcome, se_first_stage)")
    errors = dict(zip(("se_outcome", "se_first_stage"), cov, strict=True)) if _is_pair(cov, k * (p + 1)) else {}
    if errors:
        joint = _from_errors(errors, k, p)
    else:
        order = "for the outcome's coefficients and then each regressor's, or else a pair (se_outcome, se_first_stage)"
        joint = _matrix("cov", cov, k * (p + 1), order)
    vectors = {"reduced_form": reduced_form, "first_stage": first_stage, **errors}
    instruments = _instrument_names(vectors, k)
    labels = next((list(value.index) for value in vectors.values() if _is_labelled(value)), [])
    _check_order("gram", gram, "index", labels, "the instruments")
    _check_order("cov", cov, "index", labels * (p + 1), "the outcome's coefficients and then each regressor's")
    regressor_labels = list(getattr(first_stage, "columns", []))
    _check_order("se_first_stage", errors.get("se_first_stage"), "columns", regressor_labels, "first_stage")
    if np.linalg.matrix_rank(regressors / np.sqrt(np.diag(joint)[k:]).reshape(p, k).T) < p:
        problem = "is zero" if p == 1 else "has columns that are zero or collinear"
        raise ValueError(f"first_stage {problem}, so no estimate exists; if it was rounded, pass more digits")
    n = None if n is None else checks.whole_number("n", n, k + p + 2, 2**53)
    weights = _inverse(joint[:k, :k]) if gram is None else _matrix("gram", gram, k, "the instruments' Z'Z")

    coefficients = np.hstack([outcome, regressors])
    triangle = np.linalg.cholesky(weights).T
    is_diagonal = np.count_nonzero(triangle) == k  # Then sigma keeps its exact zeros.
    rotation, root = (np.eye(k), triangle) if is_diagonal else polar(triangle)
    blocks = root @ joint.reshape(p + 1, k, p + 1, k).transpose(0, 2, 1, 3) @ root
    omega = np.trace(blocks, axis1=2, axis2=3) / k
    sigma = blocks.transpose(0, 2, 1, 3).reshape(joint.shape)
    omega = (omega + omega.T) / 2
    sigma = (sigma + sigma.T) / 2
    kronecker = _is_kronecker(sigma, omega)
    dof = 1 if n is None else n - k - 1
    loadings = triangle @ coefficients
    return PublishedForm(
        r=rotation.T @ loadings,
        omega=omega,
        sigma=np.kron(omega, np.eye(k)) if kronecker else sigma,
        root_zz=root,
        n=n,
        dof=dof,
        cov="homoskedastic" if kronecker else GIVEN,
        cov_description=("from standard errors" if errors else "as given") + ", homoskedastic" * (kronecker and k > 1),
        outcome=_variable_names(reduced_form, "y", 1)[0],
        endogenous=_variable_names(first_stage, "x", p),
        instruments=instruments,
        omega_rank=p + 1,
        notes=(_INDEPENDENT,) * bool(errors) + (_BY_PRECISION,) * (gram is None and k > p),
        exogenous=Exogenous(triangle, loadings, np.sqrt(dof) * np.linalg.cholesky(omega).T, None),
        rotation=rotation,
        errors=np.sqrt(np.diag(joint)).reshape(p + 1, k).T,
    )
