"""Stock and Yogo's (2005) critical values for the first-stage F, with one regressor and homoskedastic errors.

Each is the 95% point of chi-square(k, lambda) / k, at the least lambda that meets a target. They simulated theirs.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy
import scipy.special

SIZE = 0.1
BIAS = 0.1
ALPHA = 0.05
_FEWEST_FOR_BIAS = 3  # As in their table.
# Of the midpoint rule over a standard normal. Its kinks leave 1e-6 in the size.
_REACH = 7.0
_NODES = 4001


def _cubic_roots(slope: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The real parts of the roots of r^3 - slope r = value, ascending, and whether each is real."""
    companions = np.zeros((len(slope), 3, 3))
    companions[:, 0, 1], companions[:, 0, 2] = slope, value
    companions[:, [1, 2], [0, 1]] = 1
    roots = np.linalg.eigvals(companions)
    return np.sort(np.where(roots.imag == 0, np.maximum(roots.real, 0), 0), axis=1)


def worst_size(k: int, lam: float) -> float:
    """Of the 5% t test of 2SLS, which is at a correlation of one.

    If the first stage has length r, and the part x along its mean mu, then t = r (r^2 - mu x) / (mu x). Given x, the
    test accepts between roots of two cubics in r, and r^2 - x^2 is a chi-square(k - 1).
    """
    mu = np.sqrt(lam)
    edge = -scipy.special.ndtri(ALPHA / 2)
    if k == 1:  # Then t = x (x - mu) / mu.
        outer, inner = np.sqrt(np.maximum(lam / 4 + np.array([1, -1]) * edge * mu, 0))
        return float(
            1 - np.array([1, -1, 1, -1]) @ scipy.special.ndtr(np.array([outer, inner, -inner, -outer]) - mu / 2)
        )
    noise, step = np.linspace(-_REACH, _REACH, _NODES, retstep=True)
    x = mu + noise

    def below(r: np.ndarray) -> np.ndarray:
        return scipy.special.chdtr(k - 1, np.maximum(r * r - x * x, 0))

    upper = _cubic_roots(mu * x, edge * mu * np.abs(x))[:, 2]
    _, first, second = _cubic_roots(mu * x, -edge * mu * np.abs(x)).T
    accepted = below(upper) - (below(second) - below(first))
    return float(1 - step * np.exp(-(noise**2) / 2) @ accepted / np.sqrt(2 * np.pi))


def relative_bias(k: int, lam: float) -> float:
    """Of 2SLS, as a share of that of OLS (Skeels and Windmeijer 2018)."""
    return float(scipy.special.hyp1f1(1, k / 2, -lam / 2))


def _critical_value(k: int, rate: Callable[[int, float], float], target: float) -> float:
    high = 10.0 * k
    while rate(k, high) > target:
        high *= 2
    lam = scipy.optimize.brentq(lambda lam: rate(k, lam) - target, k, high, rtol=1e-7)
    return float(scipy.special.chndtrix(1 - ALPHA, k, lam) / k)


@functools.cache
def critical_values(k: int) -> tuple[float, float | None]:
    """For the size, and for the bias."""
    return _critical_value(k, worst_size, SIZE), _critical_value(
        k, relative_bias, BIAS
    ) if k >= _FEWEST_FOR_BIAS else None


def sentence(k: int) -> str:
    for_size, for_bias = critical_values(k)
    bias = f", and {for_bias:.2f} for a bias of at most {BIAS:.0%} of that of OLS" if for_bias else ""
    return (
        f"By Stock and Yogo's test, F must exceed {for_size:.2f} for the t test's size to be at most {SIZE:.0%}{bias}."
    )
