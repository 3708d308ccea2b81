"""Critical values and p-values of invariant tests, from Q alone."""

from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._model.design import MAX_K, error_covariance
from .._model.setting import Setting
from .._numerics import checks
from .._regions.rules import InvariantRule
from .base import Test, rule_for
from .conditional import Conditional
from .registry import resolve

_MAX_Q = 1e15
_SMALLEST_TAU = 1e-9  # Stands in for zero, where a statistic may divide by Q_T.

_Floats = NDArray[np.float64]
_PairName = Literal["t-2SLS", "t-LIML", "t-Fuller", "t-2SLS-sigma", "t-LIML-sigma", "t-Fuller-sigma", "MM1-SU"]


def _rule(test: str | Test, k: int, rho: float | None, omega: ArrayLike | None, beta0: float) -> InvariantRule:
    covariance = None if rho is None and omega is None else error_covariance(rho, omega)
    test, k = resolve(test), checks.whole_number("k", k, 1, MAX_K)
    rule = rule_for(test, Setting(k, omega=covariance, beta0=checks.scalar("beta0", beta0)))
    if not isinstance(rule, InvariantRule):
        raise ValueError(f"the {test.name} test is calibrated on the vectors S and T, not on Q; use power or fit.test")
    return rule


def _shaped(values: np.ndarray, shape: tuple[int, ...]) -> np.float64 | _Floats:
    return np.array(values, dtype=np.float64).reshape(shape)[()]


@overload
def critical_value(  # type: ignore[overload-overlap]
    test: _PairName,
    k: int,
    q_t: float,
    *,
    alpha: float = ...,
    rho: float | None = ...,
    omega: ArrayLike | None = ...,
    beta0: float = ...,
) -> tuple[np.float64, np.float64]: ...
@overload
def critical_value(  # type: ignore[overload-overlap]
    test: _PairName,
    k: int,
    q_t: ArrayLike,
    *,
    alpha: float = ...,
    rho: float | None = ...,
    omega: ArrayLike | None = ...,
    beta0: float = ...,
) -> tuple[_Floats, _Floats]: ...
@overload
def critical_value(  # type: ignore[overload-overlap]
    test: str | Conditional,
    k: int,
    q_t: float,
    *,
    alpha: float = ...,
    rho: float | None = ...,
    omega: ArrayLike | None = ...,
    beta0: float = ...,
) -> np.float64: ...
@overload
def critical_value(
    test: str | Conditional,
    k: int,
    q_t: ArrayLike,
    *,
    alpha: float = ...,
    rho: float | None = ...,
    omega: ArrayLike | None = ...,
    beta0: float = ...,
) -> _Floats: ...
@overload
def critical_value(  # type: ignore[overload-overlap]
    test: Test,
    k: int,
    q_t: float,
    *,
    alpha: float = ...,
    rho: float | None = ...,
    omega: ArrayLike | None = ...,
    beta0: float = ...,
) -> np.float64 | tuple[np.float64, np.float64]: ...
@overload
def critical_value(
    test: Test,
    k: int,
    q_t: ArrayLike,
    *,
    alpha: float = ...,
    rho: float | None = ...,
    omega: ArrayLike | None = ...,
    beta0: float = ...,
) -> _Floats | tuple[_Floats, _Floats]: ...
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
    """The critical value given Q_T, with the shape of `q_t`.

    AR's applies to Q_S, and a WAP test's to the log of its weighted likelihood ratio. A conditional t test
    gives (lower, upper). An LU test gives (c, b), and rejects when that log exceeds c + log(1 + b z), with
    z = Q_ST / sqrt(Q_T). The t, Wald, CLR1 and MM1 tests need `rho` or `omega`, and `beta0`.

    >>> critical_value("CLR", 5, [1.0, 100.0]).round(4).tolist()
    [10.2904, 3.9991]
    """
    alpha, q_t = checks.probability("alpha", alpha), checks.finite("q_t", q_t, 0, _MAX_Q)
    rule = _rule(test, k, rho, omega, beta0)
    tau, inverse = np.unique(np.maximum(np.sqrt(q_t.ravel()), _SMALLEST_TAU), return_inverse=True)
    values = [_shaped(part[inverse], q_t.shape) for part in rule.critical_value(alpha, tau if tau.size else np.ones(1))]
    return values[0] if len(values) == 1 else tuple(values)


@overload
def p_value(  # type: ignore[overload-overlap]
    test: str | Test,
    k: int,
    q_s: float,
    q_st: float,
    q_t: float,
    *,
    rho: float | None = ...,
    omega: ArrayLike | None = ...,
    beta0: float = ...,
) -> np.float64: ...
@overload
def p_value(
    test: str | Test,
    k: int,
    q_s: ArrayLike,
    q_st: ArrayLike,
    q_t: ArrayLike,
    *,
    rho: float | None = ...,
    omega: ArrayLike | None = ...,
    beta0: float = ...,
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
    """The p-value at Q_S = S'S, Q_ST = S'T and Q_T = T'T, which are broadcast together.

    >>> round(float(p_value("CLR", 5, 12.0, 9.0, 20.0)), 5)
    0.0287
    """
    q = [
        checks.finite(name, value, low, _MAX_Q)
        for name, value, low in (("q_s", q_s, 0), ("q_st", q_st, -_MAX_Q), ("q_t", q_t, 0))
    ]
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
