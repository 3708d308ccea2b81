"""Critical values and p-values of invariant tests, from Q alone."""

from typing import Literal, TypedDict, TypeVar, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._model.cells import MAX_K, error_covariance
from .._model.setting import Setting
from .._numerics import checks
from .._regions.rules import InvariantRule
from .base import Test, rule_for
from .families.conditional import Conditional
from .registry import resolve

_MAX_Q = 1e15
_SMALLEST_TAU = 1e-9  # Stands in for zero, where a statistic may divide by Q_T.

_Floats = NDArray[np.float64]
_Value = TypeVar("_Value")
_Pair = tuple[_Value, _Value]
_PairName = Literal["t-2SLS", "t-LIML", "t-Fuller", "t-2SLS-sigma", "t-LIML-sigma", "t-Fuller-sigma", "MM1-SU"]


class _Model(TypedDict, total=False):
    rho: float | None
    omega: ArrayLike | None
    beta0: float


class _AtLevel(_Model, total=False):
    alpha: float


def _rule(test: str | Test, k: int, rho: float | None, omega: ArrayLike | None, beta0: float) -> InvariantRule:
    covariance = None if rho is None and omega is None else error_covariance(rho, omega)
    test = resolve(test)
    k = checks.whole_number("k", k, 1, MAX_K)
    beta0 = checks.scalar("beta0", beta0)
    try:
        rule = rule_for(test, Setting(k, omega=covariance, beta0=beta0))
    except ValueError:
        # Ask for a missing covariance only if the test would run with one.
        if covariance is not None or isinstance(rule := rule_for(test, Setting(k, omega=np.eye(2))), InvariantRule):
            raise
    if not isinstance(rule, InvariantRule):
        raise ValueError(f"the {test.name} test is calibrated on the vectors S and T, not on Q; use power or fit.test")
    return rule


def _shaped(values: np.ndarray, shape: tuple[int, ...]) -> np.float64 | _Floats:
    return np.array(values, dtype=np.float64).reshape(shape)[()]


@overload
def critical_value(test: _PairName, k: int, q_t: float, **given: Unpack[_AtLevel]) -> _Pair[np.float64]: ...  # type: ignore[overload-overlap]
@overload
def critical_value(test: _PairName, k: int, q_t: ArrayLike, **given: Unpack[_AtLevel]) -> _Pair[_Floats]: ...  # type: ignore[overload-overlap]
@overload
def critical_value(test: str | Conditional, k: int, q_t: float, **given: Unpack[_AtLevel]) -> np.float64: ...  # type: ignore[overload-overlap]
@overload
def critical_value(test: str | Conditional, k: int, q_t: ArrayLike, **given: Unpack[_AtLevel]) -> _Floats: ...
@overload
def critical_value(test: Test, k: int, q_t: float, **given: Unpack[_AtLevel]) -> np.float64 | _Pair[np.float64]: ...  # type: ignore[overload-overlap]
@overload
def critical_value(test: Test, k: int, q_t: ArrayLike, **given: Unpack[_AtLevel]) -> _Floats | _Pair[_Floats]: ...
def critical_value(
    test: str | Test,
    k: int,
    q_t: ArrayLike,
    *,
    alpha: float = 0.05,
    rho: float | None = None,
    omega: ArrayLike | None = None,
    beta0: float = 0.0,
) -> np.float64 | _Floats | tuple[np.float64 | _Floats, ...]:
    """The critical value of an invariant test, given the statistic Q_T that measures the instruments' strength.

    Args:
        test: A name such as "CLR", in any letter case, or a `Test`.
        k: The number of instruments, from 1 to 500.
        q_t: The value of T'T, as a number or an array. `Design` defines S and T.
        alpha: The significance level.
        rho: The correlation of the reduced-form errors, as in `Design.native`. Only the t, Wald, CLR1 and MM1 tests
            need it.
        omega: Their 2 × 2 covariance, in place of `rho`.
        beta0: The null value, which matters only to those tests.

    Returns:
        The value above which the test rejects, with the shape of `q_t`. Some tests give a pair of them.

        - AR: the χ²(k) quantile, for Q_S. On data its statistic is reported as Q_S / k.
        - The conditional t tests: the pair `(lower, upper)`.
        - `WAP`, MM1 and MM2: a value c for the log of the weighted likelihood ratio.
        - `WAP` with "LU" and a weight that is not symmetric, and MM1-SU: the pair `(c, b)`. The test rejects when that
          log exceeds c + log(1 + b Q_ST / √Q_T).

    Raises:
        ValueError: If the test is unknown, lacks its `rho` or `omega`, or a value is out of range. Also for PI-CLC,
            CIL, MM1-LU, tF and weights on HAC designs, which need more than Q_T; use `power` or `Fit.test` for those.
        TypeError: If an argument has the wrong type.
        ConvergenceError: If the value cannot be found, as for a weight that lies all but on the null.

    References:
        Moreira (2003); Andrews, Moreira and Stock (2004), sections 3, 4.2 and 6.4.

    Example:
        >>> import ivjax as iv
        >>> iv.critical_value("CLR", k=5, q_t=[1, 100]).round(2).tolist()
        [10.29, 4.0]
    """
    alpha = checks.probability("alpha", alpha)
    q_t = checks.finite("q_t", q_t, 0, _MAX_Q)
    rule = _rule(test, k, rho, omega, beta0)
    tau, inverse = np.unique(np.maximum(np.sqrt(q_t.ravel()), _SMALLEST_TAU), return_inverse=True)
    values = [_shaped(part[inverse], q_t.shape) for part in rule.critical_value(alpha, tau if tau.size else np.ones(1))]
    return values[0] if len(values) == 1 else tuple(values)


@overload
def p_value(test: str | Test, k: int, q_s: float, q_st: float, q_t: float, **given: Unpack[_Model]) -> np.float64: ...  # type: ignore[overload-overlap]
@overload
def p_value(
    test: str | Test, k: int, q_s: ArrayLike, q_st: ArrayLike, q_t: ArrayLike, **given: Unpack[_Model]
) -> _Floats: ...
def p_value(
    test: str | Test,
    k: int,
    q_s: ArrayLike,
    q_st: ArrayLike,
    q_t: ArrayLike,
    *,
    rho: float | None = None,
    omega: ArrayLike | None = None,
    beta0: float = 0.0,
) -> np.float64 | _Floats:
    """The p-value of an invariant test, from the three statistics Q_S, Q_ST and Q_T.

    For most tests it is the null probability of a larger statistic, given Q_T. To start from data, use `Fit.test`.

    Args:
        test: A name such as "CLR", in any letter case, or a `Test`.
        k: The number of instruments, from 1 to 500.
        q_s: The value of S'S, which is k times the Anderson-Rubin statistic. `Design` defines S and T.
        q_st: The value of S'T. The LM statistic is Q_ST² / Q_T.
        q_t: The value of T'T, which measures the instruments' strength.
        rho, omega, beta0: As in `critical_value`.

    Returns:
        The p-value, with the shape to which `q_s`, `q_st` and `q_t` broadcast.

    Raises:
        ValueError: If Q_ST² > Q_S Q_T, the shapes do not broadcast, or the test is a nonsimilar `WAP`, which has no
            p-value; or as in `critical_value`.
        TypeError: If an argument has the wrong type.
        ConvergenceError: If the test's rejection region cannot be found.

    Warns:
        ConvergenceWarning: If a statistic is too rough for an accurate p-value. The message gives the error.

    References:
        Moreira (2003); Andrews, Moreira and Stock (2004), section 3.

    Example:
        >>> import ivjax as iv
        >>> round(float(iv.p_value("CLR", k=5, q_s=12, q_st=9, q_t=20)), 3)
        0.029
    """
    limits = {"q_s": (q_s, 0), "q_st": (q_st, -_MAX_Q), "q_t": (q_t, 0)}
    q = [checks.finite(name, value, low, _MAX_Q) for name, (value, low) in limits.items()]
    try:
        shape = np.broadcast_shapes(*(part.shape for part in q))
    except ValueError:
        raise ValueError(f"q_s, q_st and q_t have shapes {[part.shape for part in q]}; they must broadcast") from None
    q_s, q_st, q_t = (np.broadcast_to(part, shape).ravel() for part in q)
    if (bad := q_st**2 > q_s * q_t * (1 + 1e-6)).any():
        raise ValueError(
            f"q_st={q_st[bad][0]:g} with q_s={q_s[bad][0]:g} and q_t={q_t[bad][0]:g} is impossible; "
            "q_st^2 cannot exceed q_s q_t"
        )
    rule = _rule(test, k, rho, omega, beta0)
    if not q_s.size:
        return np.empty(shape)
    tau = np.maximum(np.sqrt(q_t), _SMALLEST_TAU)
    z = np.where(q_t > 0, q_st / np.sqrt(np.where(q_t > 0, q_t, 1)), np.sqrt(q_s) * (rule.k == 1))
    return _shaped(rule.p_value(q_s, np.clip(z, -np.sqrt(q_s), np.sqrt(q_s)), tau, np.zeros(len(tau), int)), shape)
