"""The bracketed root solver and the adaptive panels, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from ivjax._numerics import lobatto, roots

TARGETS = np.random.default_rng(0).uniform(-0.999, 0.999, 50)
WHOLE = roots.Bracket(np.full(50, -4.0), np.full(50, 5.0))


def gap(x):
    return jax.lax.erf(x) - TARGETS


def by_secant(bracket):
    first = roots.init(bracket.middle, bracket)
    return roots.solve(roots.secant(gap, 1.0), first, lambda search: jnp.abs(search.x - search.last_x) > 1e-13).x


METHODS = {
    "bisection": lambda bracket: roots.bisect(gap, bracket, 50).middle,
    "Newton": lambda bracket: roots.newton(gap, bracket.high, bracket, 1e-13),
    "secant": by_secant,
    "Chandrupatla": lambda bracket: roots.chandrupatla(gap, bracket, roots.Bracket(*map(gap, bracket)), True, 1e-12),
}


@pytest.mark.parametrize("method", METHODS)
def test_each_method_inverts_a_function_with_flat_ends(method, x64):
    np.testing.assert_allclose(jax.jit(METHODS[method])(WHOLE), special.erfinv(TARGETS), atol=1e-11)


def test_bisection_runs_on_the_host_too():
    found = roots.bisect(lambda x: special.erf(x) - TARGETS, WHOLE, 50)
    assert isinstance(found.low, np.ndarray)
    np.testing.assert_allclose(found.middle, special.erfinv(TARGETS), atol=1e-12)


def test_panels_close_in_on_each_integrals_own_kink():
    kinks = np.abs(TARGETS)

    def examine(state):
        panels = state.panels
        part, error = panels.integral(np.sqrt(np.abs(panels.nodes - kinks[panels.owner, None])))
        return lobatto.Verdict(3 * (error > 1e-11), part)

    found = lobatto.refine(examine, lobatto.Panels(np.arange(50), np.zeros(50), np.ones(50)), 30)
    np.testing.assert_allclose(found, (kinks**1.5 + (1 - kinks) ** 1.5) / 1.5, atol=1e-9)
