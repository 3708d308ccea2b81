"""The P* and P*B tests (Andrews, Moreira and Stock 2008, section 5), which use one cut-off for every Q_T."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
import scipy.special

from ..._model import strength
from ..._model.cells import MAX_R2
from ..._model.setting import Setting
from ..._numerics import checks, dof
from ..._numerics.dof import AnyDof
from ..._regions.convex.angles import Angles
from ..._regions.convex.boundary import Boundary
from ..._regions.convex.rules import ConvexRule, reach
from ..._regions.interfaces import Statistic
from ..._regions.rules import Cutoffs, InvariantRule, Outcome, constant_cutoffs
from ..._runtime.arrays import Array, pytree
from ..._runtime.warning import warn
from ..base import Test, checked_name
from ..needs import Needs
from ..weighting import weighted_ratios

_NODES = 160  # Values of tau, over which the size at every strength is integrated.
_BRACKET_GROWTH = 1.5  # The cut-off is seldom far above chi-square's, so one step usually brackets it.
_TOLERANCE = 1e-9  # Of the cut-off, and below what the size's own quadrature resolves.
_SAFETY = 10 * _TOLERANCE  # Added to the root, so that its error leaves the size below alpha.
_KAPPA_2004 = {2: 2.0, 5: 3.25, 10: 4.25}


@pytree
class _ElementaryRatio(Statistic):
    """The two-point likelihood ratio with log G(x) replaced by q - nu log(nu + q) - log(q) / 2, q^2 = nu^2 + x."""

    m: Array
    t: Array
    k: AnyDof

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        nu = dof.value(self.k) / 2 - 1
        signal = self.t * tau
        start = jnp.sqrt(nu**2 + signal**2 + 1e-30)

        def log_ratio(step: Array) -> Array:
            end = jnp.sqrt(jnp.maximum(start**2 + step, 1e-30))
            return step / (start + end) - nu * jnp.log((nu + end) / (nu + start)) - jnp.log(end / start) / 2

        sides = (log_ratio(self.m * (self.m * q_s + side * signal * z)) for side in (2, -2))
        return jnp.logaddexp(*sides) - math.log(2) - self.m**2 / 2


@dataclasses.dataclass(frozen=True, eq=False)
class _Rule(ConvexRule):
    """Works on the log ratio, and reports P* = (arccosh D)^2 / m^2, where D = exp(m^2 / 2) times the ratio."""

    m: float = 1.0
    t: float = 1.0
    form_name: str = "P*"
    chi_square: bool = False

    def threshold(self, p_star: float) -> float:
        root = self.m * np.sqrt(p_star)
        return np.logaddexp(root, -root) - math.log(2) - self.m**2 / 2

    def p_star(self, log_ratio: np.ndarray) -> np.ndarray:
        log_d = np.maximum(log_ratio + self.m**2 / 2, 0)
        return ((log_d + np.log1p(np.sqrt(-np.expm1(-2 * log_d)))) / self.m) ** 2

    def reported(self, log_ratio: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(log_ratio, 700)) if self.form_name == "P*2004" else self.p_star(log_ratio)

    def size(self, p_star: float) -> float:
        """The largest null rejection rate, over every strength, of this cut-off."""
        line = strength.half_line(self.k, _NODES)
        cap = reach(self.k, np.array(p_star))
        return float(strength.peak(line.rates(self.tail(line.tau, np.zeros(_NODES, int), self.threshold(p_star), cap))))

    def cutoff(self, alpha: float) -> float:
        cutoff, size = _cutoff(self.k, self.m, self.t, self.form_name, self.chi_square, alpha)
        if size > alpha * (1 + 1e-4):
            warn(
                f"with the chi-square cut-off, {self.form_name} rejects a true null with probability up to "
                f"{size:.4f} at k={self.k}, above alpha={alpha:g}; cutoff='size-correct' holds the level",
            )
        return cutoff

    def region(
        self, alpha: float, tau: np.ndarray, member: np.ndarray, angles: Angles | None = None, cap: float | None = None
    ) -> Boundary:
        return self.solve(tau, member, alpha, self.threshold(self.cutoff(alpha)), angles=angles, cap=cap)

    def cutoffs(self, alpha: float, tau: np.ndarray, member: np.ndarray) -> Cutoffs:
        return constant_cutoffs(self.threshold(self.cutoff(alpha)), tau)

    def critical_value(self, alpha: float, tau: np.ndarray) -> tuple[np.ndarray, ...]:
        return (self.reported(super().critical_value(alpha, tau)[0]),)

    def p_value(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        observed = self.p_star(self.value(q_s, z, tau, member))
        limit = scipy.special.chdtrc(1, observed)
        if self.chi_square:
            self.cutoff(0.05)
            return limit
        return np.clip([self.size(value) if 0 < value < 1400 else 0 for value in observed], limit, 1)

    def outcome(self, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> Outcome:
        return Outcome(self.reported(self.value(q_s, z, tau, member)), self.p_value(q_s, z, tau, member))

    def margin(self, alpha: float, q_s: np.ndarray, z: np.ndarray, tau: np.ndarray, member: np.ndarray) -> np.ndarray:
        return self.threshold(self.cutoff(alpha)) - self.value(q_s, z, tau, member)


def _rule(k: int, m: float, t: float, form: str, chi_square: bool) -> _Rule:
    point = np.array([m]), np.array([t])
    statistic = _ElementaryRatio(*point, k) if form == "P*" else weighted_ratios.point_optimal(k, *point, True)
    return _Rule(statistic, 1, True, m, t, form, chi_square)


@functools.lru_cache(maxsize=256)
def _cutoff(k: int, m: float, t: float, form: str, chi_square: bool, alpha: float) -> tuple[float, float]:
    """The least cut-off whose size, the largest null rejection rate over all strengths, is alpha; and that size.

    The size falls as the cut-off rises. The bracket grows from the chi-square(1) quantile until it holds the root,
    which Brent's method then finds to `_TOLERANCE`.
    """
    size = functools.cache(_rule(k, m, t, form, chi_square).size)
    low = high = float(scipy.special.chdtri(1, alpha))  # It is exact as r goes to infinity.
    if chi_square or size(low) <= alpha:
        return low, size(low)
    while size(high) > alpha:
        low, high = high, _BRACKET_GROWTH * high
    cutoff = scipy.optimize.brentq(lambda value: size(value) - alpha, low, high, xtol=_TOLERANCE)
    return cutoff + _SAFETY, alpha


class PStar(Test):
    """A test with one critical value for every Q_T, aimed at the pair of alternatives (r², θ) and (r², −θ).

    Its statistic is a transformed likelihood ratio against that pair, which is near χ²(1) with strong instruments. The
    names `"P*"`, `"P*B"` and `"P*2004"` stand for the three forms with their defaults.

    Args:
        form: `"P*B"` uses the likelihood's Bessel functions. `"P*"` approximates them by elementary ones, and needs two
            instruments or more. `"P*2004"` is the earlier paper's statistic, reported as a likelihood ratio.
        r2: The strength r² at which the test aims, as in `Design.polar`. The default is the paper's choice for k
            instruments, which is √(20k) for the first two forms.
        theta: The angle θ at which it aims, strictly between 0 and π/2. The default is π/4.
        cutoff: "size-correct" is the smallest critical value that holds the level at every strength. "chi2" is the
            published χ²(1) quantile, and the test then warns, when it is used, if that over-rejects.
        name: The test's name in results. The default is its form.

    Raises:
        ValueError: If `form` or `cutoff` is unknown, or `r2` or `theta` is out of range.
        TypeError: If an argument has the wrong type.

    References:
        Andrews, Moreira and Stock (2008), section 5. The 2004 form is Andrews, Moreira and Stock (2004), equation 8.1.
        The size-correct cut-off is ivjax's own.

    Example:
        >>> import ivjax as iv
        >>> iv.critical_value(iv.PStar("P*"), k=10, q_t=[1, 100]).round(2).tolist()  # The chi-square quantile is 3.84.
        [4.18, 4.18]
    """

    def __init__(
        self,
        form: str = "P*",
        *,
        r2: float | None = None,
        theta: float = math.pi / 4,
        cutoff: str = "size-correct",
        name: str | None = None,
    ) -> None:
        self._form = checks.choice("form", form, ("P*", "P*B", "P*2004"))
        self._r2 = None if r2 is None else checks.between("r2", r2, 0, MAX_R2)
        self._theta = checks.between("theta", theta, 0, math.pi / 2)
        self._chi_square = checks.choice("cutoff", cutoff, ("size-correct", "chi2")) == "chi2"
        self.name = checked_name(name, self._form + " (chi2)" * self._chi_square)

    @property
    def _needs(self) -> Needs:  # type: ignore[override]
        return Needs(least_k=2 if self._form == "P*" else 1)  # Its approximation to log G fails at k = 1.

    def _invariant_rule(self, setting: Setting) -> InvariantRule:
        k = setting.k
        default = 2 * _KAPPA_2004.get(k, math.sqrt(2 * k)) if self._form == "P*2004" else math.sqrt(20 * k)
        r = math.sqrt(self._r2 or default)
        return _rule(k, r * math.sin(self._theta), r * math.cos(self._theta), self._form, self._chi_square)

    def _identity(self, setting: Setting) -> object:
        return self.name, self._form, self._r2, self._theta, self._chi_square
