"""`Rule`: any function of one draw that says whether to reject."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._engines.options import in_float64
from ..._model.cells import MAX_K
from ..._model.setting import Setting
from ..._numerics import checks
from ..._procedures.base import Test, checked_name
from ..._procedures.needs import Needs
from ..._runtime.devices import Choice as DeviceChoice
from . import correction, worst_case
from .draw import Reading, Recorded
from .known_covariance import TOLERANCE, TOLERANCE_WITH_ONE, AsItStands, require_fields
from .surfaces import RuleSurface

_SLACK = 2.5  # Standard errors, by which a worst size may exceed alpha and be taken for it.


class Rule(Test):
    """Any rule for rejecting the null, taken as it stands: nothing is recalibrated, so its size may be wrong.

    It is for one endogenous regressor and any covariance. It works in `power`, with or without a `Sample`, in `size`,
    and in `Fit.test` and `Fit.confidence_set`. The variables that it reads are read once, as for `Conditional`.

    The function's argument `d` is one draw. Only the fields that it reads are computed.

    - `d.f` is the first-stage F, and `d.first_stage` holds the k signed t ratios of the first stage.
    - `d.estimate` is 2SLS, and `d.t_ratio` its signed t ratio at the null value `d.beta0`, as the "Wald" test has it.
    - `d.estimates[name]` is "2SLS", "LIML", "Fuller" or, with one instrument, "unbiased".
    - `d.q_s`, `d.q_st` and `d.q_t` are S'S, S'T and T'T, as `Design` defines them. The first is the AR statistic.
    - `d.rejects(name)` is a named test's decision, at the level of the call.

    Args:
        function: It returns one boolean, which is true to reject. Write it in `jax.numpy`, with `jnp.where`, `&` and
            `|` in place of `if`, `and` and `or`.
        params: If given, it is passed as a second argument: a number or an array, or tuples, lists and dicts of them.
            Other values of the same shapes compile nothing.
        given: An event, as a function of `d`, and of `params` too if it needs two arguments. Rates are then
            conditional on it, as for results that are reported only if F exceeds 10.
        name: Its name in results. The default is "Rule".

    Raises:
        TypeError: If a function cannot be run by JAX, reads an unknown field, or does not return one boolean.
        ValueError: If `params` holds NaN.

    References:
        Lee, McCrary, Moreira and Porter (2022), and Angrist and Kolesár (2024), study such rules.

    Example:
        >>> import ivjax as iv
        >>> import jax.numpy as jnp
        >>> rule = iv.Rule(lambda d: jnp.where(d.f > 10, d.t_ratio**2 > 3.84, d.q_s > 3.84))
        >>> iv.power(rule, iv.Design.native(k=1, lam=9, beta=0, rho=0.9)).to_frame()["power"].round(3).tolist()
        [0.105]
    """

    _needs = Needs(invariant=False)

    def __init__(
        self,
        function: Callable[..., Any],
        params: Any = None,
        given: Callable[..., Any] | None = None,
        name: str | None = None,
    ) -> None:
        self.name = checked_name(name, "Rule")
        self._reading = Reading("rule", function, given, params)
        self._has_event = self._reading.has_event
        self._params = copy.deepcopy(params)

    @property
    def params(self) -> Any:
        """The parameters that were given, or the one that `Rule.corrected` found."""
        return copy.deepcopy(self._params)

    def _with_parameter(self, value: float) -> "Rule":
        rule = copy.copy(self)
        rule._reading = copy.copy(self._reading)
        rule._reading.parameters = [np.array(float(value))]
        rule._params = float(value)
        return rule

    def corrected(
        self,
        k: int,
        alpha: float = 0.05,
        *,
        lam: Any = (0, np.inf),
        rho: Any = (-1, 1),
        seed: int = 0,
        devices: DeviceChoice = None,
    ) -> "Rule":
        """This rule with the least `params` at which its worst size is `alpha`.

        The search starts from the rule's own `params`, which must be one number. It takes the size to fall as that
        rises, as it does for a critical value or a cut-off for F. If the size rises instead, the result is the greatest
        valid value. The corrected size is within about 1e-4 of `alpha` with one instrument, and 1e-3 with more.

        Args:
            k, alpha, lam, rho, seed, devices: As in `size`.

        Returns:
            A new rule, whose `params` holds the value.

        Raises:
            ValueError: If `params` is not one number, no value makes the rule valid, or every value does.
            ConvergenceError: If the worst size does not move steadily with `params`.

        References:
            Lee, McCrary, Moreira and Porter (2022) find the cut-off 104.67 in this way.

        Example:
            >>> import ivjax as iv
            >>> rule = iv.Rule(lambda d, critical: d.q_s > critical, params=3.0)
            >>> round(rule.corrected(k=1).params, 1)
            3.8
        """
        if (
            isinstance(self._params, bool)
            or not isinstance(self._params, int | float | np.number | np.ndarray)
            or np.ndim(self._params)
        ):
            raise ValueError(f"params={self._params!r:.40}; corrected needs a rule whose params is one number")
        k = checks.whole_number("k", k, 1, MAX_K)
        options = in_float64(alpha, devices, seed=seed)
        limits = worst_case.Range.of(lam, rho)

        def excess(value: float, effort: int) -> float:
            surface = RuleSurface(self.name, self._with_parameter(value)._reading, k, options)
            return worst_case.search(surface, k, limits, effort).size - options.alpha

        slack = _SLACK * (TOLERANCE_WITH_ONE if k == 1 else TOLERANCE)
        return self._with_parameter(correction.least_valid(excess, float(self._params), slack))

    def _vector_rule(self, setting: Setting) -> AsItStands:
        function = self._reading.at(setting.k)
        require_fields(function, setting.k, setting, self.name)
        return AsItStands(function, setting, self._has_event)

    def _identity(self, setting: Setting) -> object:
        return self.name, self._reading.at(setting.k).fields, self._reading.parameters

    def _users_code(self, setting: Setting) -> Recorded:
        return self._reading.at(setting.k)
