"""A similar test from any statistic."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._model.nulls import stand_ins
from ..._model.setting import Setting
from ..._numerics import checks
from ..._numerics.dof import AnyDof
from ..._regions.any_shape.rules import AnyShapeRule
from ..._regions.calibration.calibrated import CalibratedRule
from ..._regions.interfaces import OfS, Score, Statistic
from ..._regions.rules import InvariantRule, VectorRule
from ..._runtime import devices, jax_settings
from ..._runtime.arrays import Array, pytree
from ..._runtime.frozen import FrozenFunction
from .. import recording
from ..base import Limit, Test, checked_name
from ..draws.evaluation import ReducedForms
from ..draws.fields import OF_VECTORS, Model
from ..draws.score import DrawScore
from ..draws.users_function import FunctionOfDraw, Recorded
from ..needs import Needs

_SAME_AT_INFINITY = 1e-3  # As a share of a statistic's range. The nulls that stand for infinity leave less.


@pytree
class _Statistic(Statistic):
    k: AnyDof
    function: Any  # A `FrozenFunction` of three numbers.

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        arguments = jnp.broadcast_arrays(q_s, z * tau, tau * tau)
        elementwise = self.function.__call__
        for _ in range(arguments[0].ndim):
            elementwise = jax.vmap(elementwise)
        return elementwise(*arguments)


class _Rule(AnyShapeRule):
    tentative = True


@pytree
class _Score(Score):
    function: Any  # A `FrozenFunction` of two vectors.

    may_tie = True

    def given(self, t: Array) -> tuple[OfS, Array]:
        return jax.vmap(lambda s: self.function(s, t[:, 0])), jnp.zeros((), t.dtype)


def _at_point(function: Any, point: tuple[Array, ...]) -> Array:
    return function(*point)


@dataclasses.dataclass(frozen=True)
class _UsersFunction:
    """The statistic, in the form that `FrozenFunction` records. It pickles if the statistic does."""

    statistic: Callable[..., Array]
    places: Any  # `params`, with each number's place in its stead.
    vectors: bool

    def call(self, parameters: list[Array], *arguments: Array) -> Array:
        params = [] if self.places is None else [jax.tree.map(parameters.__getitem__, self.places)]
        return jnp.asarray(self.statistic(*arguments, *params))

    def __call__(self, parameters: list[Array], *arguments: Array) -> Array:
        if self.vectors:
            return self.call(parameters, *arguments)
        return self.call(parameters, *(number[None] for number in arguments))[0]  # It was written for arrays.

    def describe(self, k: int) -> str:
        arguments = f"two k-vectors (s, t) with k={k}" if self.vectors else "three arrays (q_s, q_st, q_t)"
        return arguments + " and then one argument that holds all of params" * (self.places is not None)

    def frozen(self, parameters: list[np.ndarray], k: int = 0) -> FrozenFunction:
        return recording.preferring_floats(lambda numbers: self._frozen(numbers, k), parameters)

    def _frozen(self, parameters: list[np.ndarray], k: int) -> FrozenFunction:
        trial = [np.ones(k)] * 2 if self.vectors else [np.ones((5, 4, 3))] * 3
        with jax_settings.standard(devices.host()[0]):
            try:
                result = jax.eval_shape(lambda *inputs: self.call(*inputs), parameters, *trial)
            except (TypeError, ValueError, IndexError) as error:
                raise TypeError(
                    f"statistic must be a function of {self.describe(k)} written in jax.numpy, with jnp.where in place "
                    f"of if; calling it gave: {str(error).splitlines()[0]}"
                ) from error
        wanted = () if self.vectors else trial[0].shape
        if result.shape != wanted or result.dtype.kind not in "fiu":
            extra = result.shape[len(wanted) :] if result.shape[: len(wanted)] == wanted else result.shape
            raise ValueError(
                f"statistic returned {result.dtype} of shape {extra} for {self.describe(k)}; it must return one real "
                f"number {'for each pair' if self.vectors else 'per element'}"
            )
        return FrozenFunction(self, parameters, [(k,)] * 2 if self.vectors else [()] * 3)


def _probe(function: FrozenFunction, points: dict[str, np.ndarray]) -> np.ndarray:
    """The values at some points, by which a checkpoint knows the statistic under any version of JAX."""
    rows = tuple(points.values())
    values = devices.map_rows(_at_point, function, rows, batch=len(rows[0]), width=len(rows[0]), devices=devices.host())
    if (bad := np.isnan(values)).any():
        where = ", ".join(f"{name}={np.round(value[bad][0], 4)}" for name, value in points.items())
        raise ValueError(f"statistic gives NaN at {where}; it must be defined for every possible value of them")
    return values


class Conditional(Test):
    """A similar test from a statistic of your own, which rejects when that exceeds its null quantile given T.

    Given T, the null distribution of S does not depend on the instruments' strength, so the test has the right size
    however weak they are. `Design` defines S and T. The test works in `power`, `Fit.test` and `Fit.confidence_set`, and
    unless it takes vectors, in `critical_value` and `p_value`. For a statistic that reads the covariance or an
    estimate, use `Conditional.from_draw`.

    `params` and every variable that the statistic reads are read once, when the test is made. The test then stays the
    same in every method, checkpoint and process. Beyond ivjax's reach are a variable inside a `jax.jit` of your own
    that JAX has traced before, and whatever a callback does.

    Args:
        statistic: A function written in `jax.numpy`, with `jnp.where` in place of `if`. By default it is
            `statistic(q_s, q_st, q_t)`, which works elementwise on arrays of S'S, S'T and T'T. Its rejection region may
            have any shape. Power comes by quadrature, or by qmc if the statistic jumps or oscillates too much for that.
        name: The test's name in results. The default is "Conditional".
        vectors: If true, the function is `statistic(s, t)`, and gives one number from the two k-vectors. That works
            under any covariance, and the critical values are simulated.
        params: If given, it is passed to the statistic as a last argument. It is a number or an array, or tuples, lists
            and dicts of them. Use it for a sweep, since other values of the same shapes compile nothing. Nor does the
            same computation in another function.

    Raises:
        TypeError: If `statistic` is not a function of that form that JAX can run, or `params` holds anything but
            numbers.
        ValueError: If it does not give one real number for each input, or gives NaN, or `params` holds NaN. A statistic
            of vectors is checked when the test is first used.

    References:
        Moreira (2003), for conditioning on T; Andrews, Moreira and Stock (2004), section 3.

    Example:
        >>> import ivjax as iv
        >>> def blend(q_s, q_st, q_t, share):
        ...     return (1 - share) * q_s + share * q_st**2 / q_t
        >>> tests = [iv.Conditional(blend, params=share) for share in (0, 0.5, 1)]  # From AR to LM.
        >>> [round(float(iv.p_value(test, k=5, q_s=12, q_st=9, q_t=20)), 3) for test in tests]
        [0.035, 0.025, 0.044]
    """

    def __init__(
        self, statistic: Callable[..., Array], name: str | None = None, *, vectors: bool = False, params: Any = None
    ) -> None:
        if not callable(statistic):
            raise TypeError(
                f"statistic={statistic!r}; pass a function of (q_s, q_st, q_t), or of (s, t) with vectors=True"
            )
        vectors = checks.truth("vectors", vectors)
        self.name = checked_name(name, "Conditional")
        self._parameters, places = recording.checked_params(params)
        self._function = _UsersFunction(statistic, places, bool(vectors))
        self._by_k: dict[int, FrozenFunction | None] = {}  # None where it does not run.
        if vectors:
            self._by_k = recording.for_each_k(self._record)
        else:
            self._of_q = self._function.frozen(self._parameters)
            q_s, cosine, q_t = np.meshgrid([0.1, 3.0, 9.0, 40.0], [-0.9, -0.2, 0.3, 0.8, 0.99], [0.2, 6.0, 400.0])
            points = {"q_s": q_s.ravel(), "q_st": (cosine * np.sqrt(q_s * q_t)).ravel(), "q_t": q_t.ravel()}
            self._values_of_q = _probe(self._of_q, points).reshape(q_s.shape)

    @staticmethod
    def from_draw(statistic: Callable[..., Array], params: Any = None, name: str | None = None) -> "Conditional":
        """A similar test from any statistic of one draw, under any covariance.

        Given T, a fresh S from the null gives back the whole reduced form, while the covariances and the null stay as
        they are. The critical value is the statistic's quantile over such draws. In a sample and on a fit the draw
        holds the estimated covariances. The test works in `power`, `power_function`, `set_length`, `Fit.test` and
        `Fit.confidence_set`, with one regressor and up to 60 instruments.

        Args:
            statistic: A function of a draw `d`, and of `params` if there are any, that gives one number. Large values
                reject. `Rule` lists the fields. It may not call `d.rejects`, which needs a level. On data,
                `d.t_ratio` takes its error from `d.sigma`, since a fresh S has no residuals.
            params, name: As in `Conditional`.

        Returns:
            The test.

        Raises:
            TypeError: If JAX cannot run `statistic`, or that reads an unknown field or does not give one number.
            ValueError: If `params` holds NaN.

        References:
            Moreira (2003); Andrews and Mikusheva (2016), for conditioning under any covariance.

        Example:
            >>> import ivjax as iv
            >>> test = iv.Conditional.from_draw(lambda d: d.t_ratio**2)
            >>> null = iv.Design.moreira(k=2, lam=4, beta=0, kronecker=False)
            >>> iv.power(test, null, draws=128).to_frame()["power"].round(2).tolist()
            [0.05]
        """
        return _OfDraw(statistic, params, name)

    @property
    def _places(self) -> Any:
        """`params`, with each number's place in its stead."""
        return self._function.places

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_parameters" in state:
            vars(self).update(state)
        else:  # An early release pickled the function and no recording of it.
            Conditional.__init__(self, state["_function"]._function, state["name"], vectors=state["_vectors"])

    def _record(self, k: int) -> FrozenFunction:
        return self._function.frozen(self._parameters, k)

    def _of_vectors(self, k: int) -> FrozenFunction:
        return recording.for_k(self._by_k, k, self._record, f"the {self.name} statistic")

    def _values_of_vectors(self, k: int, sign: int = 1) -> np.ndarray:
        s, t = np.sin(np.arange(1, 32 * k + 1) ** 2).reshape(2, 16, k) * 3 * sign
        values = _probe(self._of_vectors(k), {"s": s, "t": np.repeat(t[:2], 8, axis=0)})
        if not np.ptp(values.reshape(2, 8), axis=1).any():
            raise ValueError("statistic does not vary with s, its first argument, so it defines no test")
        return values

    def _limit(self, setting: Setting) -> Limit:
        """From one infinity to the other, S and T both change sign."""
        if not self._function.vectors:
            return Limit.REGULAR
        is_even = np.allclose(self._values_of_vectors(setting.k), self._values_of_vectors(setting.k, -1))
        return Limit.REGULAR if is_even else Limit.NONE

    def _invariant_rule(self, setting: Setting) -> InvariantRule | None:
        if self._function.vectors:
            return None
        return _Rule(_Statistic(setting.k, self._of_q))

    def _vector_rule(self, setting: Setting) -> VectorRule | None:
        if not self._function.vectors or setting.p > 1:
            return None
        self._values_of_vectors(setting.k)
        return CalibratedRule(setting, _Score(self._of_vectors(setting.k)))

    def _identity(self, setting: Setting) -> object:
        values = self._values_of_vectors(setting.k) if self._function.vectors else self._values_of_q
        return self.name, values.astype(np.float32), self._parameters

    def _users_code(self, setting: Setting) -> FrozenFunction:
        return self._of_vectors(setting.k) if self._function.vectors else self._of_q


class _OfDraw(Conditional):
    _needs = Needs(invariant=False)

    def __init__(self, statistic: Callable[..., Array], params: Any, name: str | None) -> None:
        self.name = checked_name(name, "Conditional")
        self._of_draw = FunctionOfDraw("statistic", statistic, params=params)
        self._parameters = self._of_draw.parameters

    @property
    def _places(self) -> Any:
        return self._of_draw.places

    def _users_code(self, setting: Setting) -> Recorded:
        function = self._of_draw.at(setting.k)
        if function.tests:
            raise ValueError(
                f"the {self.name} statistic calls d.rejects, which needs a level that a p-value does not have; write "
                "that test's statistic from the draw's fields, or use Rule"
            )
        return function

    def _limit(self, setting: Setting) -> Limit:
        """There is one if the statistic has the same values at both infinities."""
        function, k = self._users_code(setting), setting.k
        model = Model.in_setting(setting)
        r = 3 * np.sin(np.arange(1, 32 * k + 1) ** 2).reshape(1, 16, k, 2) * setting.covariance.units
        forms = ReducedForms(r, *(np.asarray(each)[None] for each in (model.sigma, model.omega, np.eye(k))))
        nulls = stand_ins(np.array([-np.inf, np.inf]), setting.require_omega(self.name))
        below, above = forms.results(function, function.fields, nulls, {})[0, 0].T
        is_even = np.abs(below - above).max() <= _SAME_AT_INFINITY * np.ptp(above)
        return Limit.REGULAR if is_even else Limit.NONE

    def _invariant_rule(self, setting: Setting) -> None:
        return None

    def _vector_rule(self, setting: Setting) -> VectorRule:
        function = self._users_code(setting)
        if not set(function.fields) <= set(OF_VECTORS):
            setting.require_omega(self.name)
        return CalibratedRule(setting, DrawScore(function, Model.in_setting(setting), function.fields))

    def _identity(self, setting: Setting) -> object:
        return self.name, self._users_code(setting).fields, self._parameters, Model.in_setting(setting)
