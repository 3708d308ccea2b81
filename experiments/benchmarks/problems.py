"""The best test of a model of one's own, against the algorithm of Elliott, Müller and Watson (2015) in NumPy."""

import functools
import warnings
from collections.abc import Iterator

import baselines
import jax.numpy as jnp
import numpy as np

import ivjax as iv

from .timing import Result, fresh_process, programs_compiled, seconds, show, speed

_COVARIANCE = np.array([[1, 0.7], [0.7, 1]])
_ALTERNATIVES = np.array([(beta, delta) for beta in (-2, 2) for delta in np.arange(0.125, 9, 0.25)])
_SET_UP = f"""import jax.numpy as jnp
problem = iv.Problem.normal({_COVARIANCE.tolist()}, lambda delta: jnp.array([0, delta]), (0, 14))
best_test = lambda draws: problem.best_test({_ALTERNATIVES.tolist()}, tolerance=1e-7, draws=draws)
best_test(1)"""


def problems() -> Iterator[Result]:
    problem = iv.Problem.normal(_COVARIANCE, lambda delta: jnp.array([0, delta]), (0, 14))
    nulls = np.column_stack([np.zeros(29), np.linspace(0, 14, 29)])
    theirs = seconds(lambda: baselines.elliott_mueller_watson(_COVARIANCE, nulls, _ALTERNATIVES))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # That delta cannot be negative.
        for task, tolerance in (("Best test, 72 alternatives, to the paper's gap of 0.005", 5e-3), ("To 0.001", 1e-3)):
            ours = functools.partial(problem.best_test, _ALTERNATIVES, tolerance=tolerance)
            yield speed(task, ours, "the paper's method", theirs, 10)
        count = programs_compiled(lambda: problem.best_test([[1, 1], [-3, 2], [2, 5]], [1, 2, 3]))
    yield Result("Programs compiled for other alternatives", str(count), "", "none", count, 0, True)

    (_, few, small), (_, many, large) = (fresh_process(f"best_test({n})", _SET_UP) for n in (2**22, 10 * 2**22))
    yield Result("Time: best test on 4e7 draws", show(many), "", f"4e6: {show(few)}", many / few, 12, True)
    yield Result("Memory of that", f"{large:.2f} GB", "", f"4e6: {small:.2f} GB", large / small, 1.05, True)
