"""The worst size of a rule, against plain simulation over a grid; and a statistic of a draw, beside the named one."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import ivjax as iv

from .timing import Result, beside, programs_compiled, seconds, show, speed

_ERROR, _CELLS, _TIMED_DRAWS = 1e-4, 40 * 20, 2**20
_TYPICAL_SIZE = 0.05  # Most cells are near it. The worst ones would need twice the draws.


def _plain(lam: float, rho: float, noise: np.ndarray) -> float:
    f = np.sqrt(lam) + rho * noise[0] + np.sqrt(1 - rho**2) * noise[1]
    ratio = noise[0] / f
    return np.mean((noise[0] ** 2 > 3.8415 * (1 - 2 * rho * ratio + ratio**2)) & (f * f > 10))


def rules() -> Iterator[Result]:
    """The baseline shares one set of draws among its cells, and is not charged for making them."""
    rule = iv.Rule(lambda d, cutoff: (d.t_ratio**2 > 3.8415) & (d.f > cutoff), 10)
    noise = np.random.default_rng(0).standard_normal((2, _TIMED_DRAWS))
    draws = _TYPICAL_SIZE * (1 - _TYPICAL_SIZE) / _ERROR**2
    theirs = seconds(lambda: _plain(6, 0.9, noise), 9) * _CELLS * draws / _TIMED_DRAWS
    yield speed(
        "Worst size of a rule, k = 1, to 1e-4",
        lambda: iv.size(rule, 1, tolerance=_ERROR),
        "a 40 x 20 grid in NumPy",
        theirs,
        30,
    )
    one, corrected = seconds(lambda: iv.size(rule, 1), 3), seconds(lambda: rule.corrected(1))
    yield Result("Time: correcting that rule", show(corrected), "", f"one size: {show(one)}", corrected / one, 10, True)


def _cw(d, ridge):
    x, liml = d.r[:, 1], d.estimates["LIML"]
    b = jnp.array([1, -liml])
    kappa = jnp.sum((d.r @ b) ** 2) / (b @ d.omega @ b)
    weights = jnp.kron(b, x)
    return (liml - d.beta0) ** 2 * (x @ x - kappa * d.omega[1, 1]) / (weights @ d.sigma @ weights / (x @ x) + ridge)


def own_statistics() -> Iterator[Result]:
    design = iv.Design.moreira(5, 10, np.linspace(-1.5, 1.5, 13), rho=0.5, kronecker=False)

    def power(test: object) -> object:
        return iv.power(test, design, draws=1024)

    own = iv.Conditional.from_draw(_cw, 0.0)
    yield beside("Power of CW written from a draw, HAC, 13 cells", lambda: power(own), "CW", lambda: power("CW"), 3, 3)
    count = programs_compiled(lambda: power(iv.Conditional.from_draw(_cw, 0.5)))
    yield Result("Programs compiled for other `params`", str(count), "", "none", count, 0, True)
