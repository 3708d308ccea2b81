"""A number from elsewhere for each solver and engine of the convex invariant tests, at k = 2 and 5."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import assert_within_errors, power_of, reference

import ivjax as iv

pytestmark = pytest.mark.programs("quadrature")
CELL = iv.Design.polar(5, 17.8885, 0.15 * np.pi)


def rows_of(table):
    return [row for _, row in reference(table).query("k <= 5 and r2 < 40").iterrows()]


def test_envelopes_and_tests_by_quadrature():
    for row in rows_of("power"):
        design = iv.Design.polar(int(row.k), row.r2, row.theta_over_pi * np.pi)
        kinds = (iv.envelope(design, kind) for kind in ("similar", "LU", "one-sided"))
        frame = sum(kinds, iv.power(["AR", "LM", "CLR"], design)).to_frame()
        assert_allclose(frame.power, row[frame.curve], rtol=0, atol=1e-7)


@pytest.mark.parametrize(("method", "draws"), [("simulation", 4 * 10**6), ("qmc", 2**18)])
def test_the_envelope_from_draws(method, draws):
    curves = iv.envelope(CELL, method=method, draws=draws)
    assert_within_errors(curves, 0.40037709)
    assert curves.to_frame().error.max() < 3e-4


def test_both_least_favourable_searches():
    for row in rows_of("nonsimilar")[-3:]:
        cell = int(row.k), row.r2, row.theta_over_pi * np.pi
        mixture, point = (iv.least_favorable(*cell, support=support) for support in ("mixture", "one-point"))
        assert row.envelope_at_least - 2e-6 <= mixture.lower <= mixture.upper <= row.envelope_at_most + 2e-6
        assert point.violation == pytest.approx(row.one_point_violation, abs=2e-5)


def test_the_length_of_sets():
    table = reference("sets").query("k == 5 and lam == 10 and rho == 0")
    found = iv.set_length(["CLR", "LM", "AR"], iv.Design.native(5, 10, 0))
    assert_allclose(found.unbounded, table.unbounded, atol=1e-5)
    assert_allclose(found.length, table.length_within_2, atol=1e-4)


def test_a_learned_weight_has_no_more_regret_than_any_on_a_grid():
    design, angles = iv.Design.polar(5, 9, [0.4, 1.5]), [0.4, 1.5]
    envelope = power_of(iv.envelope(design))
    weights = (iv.Weight.points(9, angles, [share, 1 - share]) for share in np.linspace(0.05, 0.95, 19))
    least = min(np.max(envelope - power_of(iv.power(iv.WAP(weight), design))) for weight in weights)
    learned = iv.learn_weight(design, tolerance=1e-5)
    assert learned.converged and least - 5e-4 < learned.lower_bound <= learned.regret < least + 1e-5
