"""`Rule`: any function of one draw that says whether to reject."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._engines.options import in_float64
from ..._model.cells import MAX_K
from ..._model.setting import Setting
from ..._numerics import checks
from ..._procedures.base import Test, checked_name
from ..._procedures.draws.fields import DIRECTED
from ..._procedures.draws.users_function import FunctionOfDraw, Recorded
from ..._procedures.needs import Needs
from ..._runtime.devices import Choice as DeviceChoice
from ..._runtime.warning import warn
from . import correction, worst_case
from .as_written import TOLERANCE, TOLERANCE_WITH_ONE, AsWritten
from .nulls import Nulls, UnderAnySigma
from .surfaces import RuleSurface

_SLACK = 2.5  # Standard errors, by which a worst size may exceed alpha and be taken for it.
_USUAL_ALPHA = 0.05
# Below the usual level the error shrinks with this power of alpha. So the error relative to alpha grows only slowly,
# and so do the draws.
_ERROR_POWER = 0.75
_LEAST_ALPHA = 1e-5  # The error is then a tenth of alpha.


class Rule(Test):
    """Any rule for rejecting the null, taken as it stands: nothing is recalibrated, so its size may be wrong.

    It is for one endogenous regressor and any covariance. It works in `power`, with or without a `Sample`, in `size`,
    and in `Fit.test` and `Fit.confidence_set`. The variables that it reads are read once, as for `Conditional`.

    The function's argument `d` is one draw. Only the fields that it reads are computed.

    - `d.f` is the first-stage F, and `d.first_stage` holds the k signed t ratios of the first stage.
    - `d.estimate` is 2SLS, and `d.t_ratio` its signed t ratio at the null value `d.beta0`, as the "Wald" test has it.
    - `d.estimates[name]` is "2SLS", "LIML", "Fuller" or, with one instrument, "unbiased".
    - `d.s` and `d.t` are the k-vectors S and T, as `Design` defines them. `d.q_s`, `d.q_st` and `d.q_t` are S'S, S'T
      and T'T. The first is the AR statistic.
    - `d.r` is the k × 2 reduced form R = (Z'Z)^(-1/2) Z'[y x], `d.sigma` the covariance of its stacked columns, and
      `d.omega` the 2 × 2 covariance of the residuals.
    - `d.rejects(test)` is the decision of a `Test` or a named test, at the level of the call.

    Args:
        function: It returns one boolean, which is true to reject. Write it in `jax.numpy`, with `jnp.where`, `&` and
            `|` in place of `if`, `and` and `or`.
        params: If given, it is passed as a second argument: a number or an array, or tuples, lists and dicts of them.
            Other values of the same shapes compile nothing.
        given: An event, as a function of `d`, and of `params` too if it takes two arguments. Rates are then
            conditional on it, as for results that are reported only if F exceeds 10.
        name: Its name in results. The default is "Rule".

    Raises:
        TypeError: If a function cannot be run by JAX, reads an unknown field, or does not return one boolean.
        ValueError: If `params` holds NaN or, once k is known, it reads an instrument that is not there.

    Warns:
        UserWarning: Once k is known, if its decision rests on a comparison with NaN in some trial draws.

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
    _needs_omega = True
    _valid_under: str | None = None  # The covariance for which it was corrected.

    def __init__(
        self,
        function: Callable[..., Any],
        params: Any = None,
        given: Callable[..., Any] | None = None,
        name: str | None = None,
    ) -> None:
        self.name = checked_name(name, "Rule")
        self._function = FunctionOfDraw("rule", function, given, params)
        self._has_event = self._function.has_event
        self._params = copy.deepcopy(params)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_function" if name == "_reading" else name: value for name, value in state.items()})

    @property
    def params(self) -> Any:
        """The parameters that were given, or the one that `Rule.corrected` found."""
        return copy.deepcopy(self._params)

    def _with_parameter(self, value: float) -> "Rule":
        rule = copy.copy(self)
        rule._function = copy.copy(self._function)
        rule._function.parameters = [np.array(float(value))]
        rule._params = float(value)
        return rule

    def _sees_direction(self, k: int) -> bool:
        """Whether a rotation of the instruments can change its decision."""
        function = self._function.at(k)
        inner = (test for test in function.tests.values() if isinstance(test, Rule))
        return not set(function.fields).isdisjoint(DIRECTED) or any(rule._sees_direction(k) for rule in inner)

    def corrected(
        self,
        k: int,
        alpha: float = 0.05,
        *,
        lam: Any = (0, np.inf),
        rho: Any = (-1, 1),
        covariance: Any = "homoskedastic",
        first_stage: Any = None,
        seed: int = 0,
        devices: DeviceChoice = None,
    ) -> "Rule":
        """This rule with the least `params` at which its worst size is `alpha`.

        The search starts from the rule's own `params`, which must be one number. It takes the size to fall as that
        rises, as it does for a critical value or a cut-off for F. If the size rises instead, the result is the greatest
        valid value. At the level 0.05, the corrected size is within about 1e-4 of `alpha` with one instrument, and
        1e-3 with more. At 0.001 it is within 1% and 6% of it. The rule is valid only under the `covariance` that was
        searched, as its `repr` says.

        Args:
            k, alpha, lam, rho, covariance, first_stage, seed, devices: As in `size`.

        Returns:
            A new rule, whose `params` holds the value.

        Raises:
            ValueError: If `params` is not one number, no value makes the rule valid, or every value does. Also if
                `alpha` is below 1e-5.
            ConvergenceError: If the worst size does not move steadily with `params`.

        Warns:
            UserWarning: With `covariance="any"`, since a search of those cannot show a rule to be valid.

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
        if self._function.at(k).parameters[0].dtype.kind != "f":
            raise ValueError(f"params={self._params!r} serves as an index; corrected needs one that can be any number")
        options = in_float64(alpha, devices, seed=seed)
        if options.alpha < _LEAST_ALPHA:
            raise ValueError(
                f"alpha={options.alpha:g}; corrected simulates the size, and needs alpha >= {_LEAST_ALPHA}"
            )
        nulls = Nulls.of(k, lam, rho, covariance, first_stage)
        nulls = nulls if self._sees_direction(k) else nulls.along_one_direction()
        share = min(options.alpha / _USUAL_ALPHA, 1)
        tolerance = (TOLERANCE_WITH_ONE if k == 1 else TOLERANCE) * share**_ERROR_POWER
        options = options if share == 1 else dataclasses.replace(options, tolerance=tolerance)

        def excess(value: float, is_precise: bool) -> float:
            """On a log scale, in which a tail is about linear. Near alpha it is the size less alpha."""
            function = self._with_parameter(value)._function
            surface = RuleSurface(self.name, function, nulls, options, 2 ** round(-np.log2(share) / 2))
            top = worst_case.search(surface, worst_case.Effort.FULL if is_precise else worst_case.Effort.PEAKS)
            size = surface.measured(top.point)[0] if is_precise else top.rate
            return options.alpha * np.log(max(size, tolerance) / options.alpha)

        rule = self._with_parameter(correction.least_valid(excess, float(self._params), _SLACK * tolerance))
        rule._valid_under = nulls.description
        if isinstance(nulls, UnderAnySigma):
            warn(
                f"no search can try every covariance, so params={rule.params:.4g} may still not make {self.name} valid"
            )
        return rule

    def _vector_rule(self, setting: Setting) -> AsWritten:
        return AsWritten(self.name, self._function.at(setting.k), setting, self._has_event)

    def _identity(self, setting: Setting) -> object:
        function = self._function.at(setting.k)
        found: list[Any] = [self.name, function.fields, self._function.parameters]
        for test in function.tests.values():
            if isinstance(test, Test):
                code = test._users_code(setting)
                found += [test._identity(setting), code and code.fingerprint()]
        if self._sees_direction(setting.k):  # A design's own digest has only the length of a native first stage.
            found += [setting.direction, setting.covariance.root_zz]
        return found

    def _users_code(self, setting: Setting) -> Recorded:
        return self._function.at(setting.k)

    def __repr__(self) -> str:
        return super().__repr__() if self._valid_under is None else f"<{self.name} test, {self._valid_under}>"
