"""A similar test from any statistic."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._model.setting import Setting
from .._numerics import devices, jax_settings
from .._numerics.arrays import Array, pytree, static
from .._regions.any_shape import SurveyRule
from .._regions.interfaces import Statistic
from .._regions.rules import InvariantRule
from .base import Test, checked_name


class _ByIdentity:
    """Makes any callable hashable, as part of a compiled program must be, and pickles if the callable does."""

    def __init__(self, function: Callable[..., Array]) -> None:
        self._function = function

    def __call__(self, *arguments: Array) -> Array:
        return self._function(*arguments)


@pytree
class _Statistic(Statistic):
    k: int = static()
    function: Callable = static()

    def __call__(self, q_s: Array, z: Array, tau: Array) -> Array:
        q_s, q_st, q_t = jnp.broadcast_arrays(q_s, z * tau, tau * tau)
        return jnp.asarray(self.function(q_s, q_st, q_t), q_s.dtype)


class _Rule(SurveyRule):
    tentative = True


class Conditional(Test):
    """Rejects when `statistic(q_s, q_st, q_t)` exceeds its null quantile given Q_T.

    Write the statistic elementwise, in `jax.numpy`. Its region may have any shape. Power comes by
    quadrature, or by simulation if the statistic is too rough for that.

    >>> Conditional(lambda q_s, q_st, q_t: q_s + q_st**2 / q_t, name="AR + LM")
    <AR + LM test>
    """

    def __init__(self, statistic: Callable[[Array, Array, Array], Array], name: str | None = None) -> None:
        if not callable(statistic):
            raise TypeError(f"statistic={statistic!r}; pass a function of (q_s, q_st, q_t)")
        self.name = checked_name(name, "Conditional")
        self._function = _ByIdentity(statistic)
        self._probed = self._probe()

    def _probe(self) -> np.ndarray:
        q_s, cosine, q_t = np.meshgrid([0.1, 3.0, 9.0, 40.0], [-0.9, -0.2, 0.3, 0.8, 0.99], [0.2, 6.0, 400.0])
        try:
            with jax_settings.standard(), jax.default_device(devices.host()[0]):
                values = np.asarray(jax.jit(self._function)(q_s, cosine * np.sqrt(q_s * q_t), q_t))
        except TypeError as error:
            raise TypeError(
                "statistic must be a function of three arrays (q_s, q_st, q_t) written in jax.numpy, with jnp.where "
                f"in place of if; calling it gave: {str(error).splitlines()[0]}"
            ) from error
        if values.shape != q_s.shape or values.dtype.kind not in "fiu":
            raise ValueError(
                f"statistic returned {values.dtype} of shape {values.shape} for inputs of shape {q_s.shape}; "
                "it must return one real number per element"
            )
        if (bad := np.isnan(values)).any():
            raise ValueError(
                f"statistic gives NaN at q_s={q_s[bad][0]:g}, q_st={(cosine * np.sqrt(q_s * q_t))[bad][0]:g}, "
                f"q_t={q_t[bad][0]:g}; it must be defined for every q_s >= 0, q_t >= 0 and q_st^2 <= q_s q_t"
            )
        return values

    def _invariant_rule(self, setting: Setting) -> InvariantRule:
        return _Rule(_Statistic(setting.k, self._function))

    def _identity(self) -> object:
        return self.name, self._probed.astype(np.float32)
