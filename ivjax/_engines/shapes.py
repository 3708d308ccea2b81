"""Power by quadrature for regions that are not convex: the integral over tau of the power given tau.

The integral uses Lobatto panels on one lattice, so that cells share their values of tau and hence their critical
values. A panel is cut while its own error exceeds both the tolerance and the error of the conditional powers in it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._model import strength
from .._model.densities import log_density_tau
from .._numerics import lobatto
from .._numerics.lobatto import Panels
from .._regions.any_shape import critical_values
from .._regions.any_shape.critical_values import Thresholds
from .._regions.any_shape.lines import FAR_TOO_ROUGH, breadth
from .._regions.any_shape.shape import Shape
from .._regions.quartic.rules import QuarticRule
from .._runtime.arrays import take
from .conditional_power import REACH, conditional_power
from .counting import leverage
from .running.jobs import ExactJob

ACCURACY = 1e-5
_TOLERANCE = 2e-6  # For each source of error: the critical values, the lines and tau. Together they stay in `ACCURACY`.
_SECOND_TOLERANCE = _TOLERANCE / 8  # For the few cells where they do not.
_ERROR_FLOOR = 3e-7  # The tails that `REACH` leaves out, of tau, |S| and the angle.
_HOPELESS = 1e-3  # An error this large comes from a rough statistic, and more work would not bring it to `ACCURACY`.

_SMALLEST_TAU = 1e-4  # Stands in for zero, where a statistic may divide by Q_T.
_NEGLIGIBLE_DENSITY = 3e-8  # Nodes with less are skipped; together they hold less than the error floor.
_NODE_DIGITS = 12  # Rounding makes an end that two panels share the same number, so that it is solved once.
_MOST_CUTS = 14  # Of one panel. By then it is so narrow that even a jump in it is within the tolerance.
_MOST_NEW_PANELS = 48  # For one cell in one round. A conditional power that needs more is rough all over.
_MOST_SLACK = 1e3  # However little a node weighs, its critical values must still be a good start for its neighbours.
# A relative error in the size moves power by at most about a quarter of it, so the size may have this many tolerances.
_SIZE_TOLERANCES = 4


class _Solved(NamedTuple):
    """Critical values at pairs of a member and a tau."""

    pairs: np.ndarray  # member + i tau. NumPy sorts and searches complex numbers by their real part first.
    thresholds: Thresholds

    def interpolated(self, wanted: np.ndarray) -> Thresholds:
        """A start at each wanted pair: linear in tau between its neighbours, or from the one with the same member."""
        after = np.clip(np.searchsorted(self.pairs, wanted), 1, len(self.pairs) - 1)
        before = self.pairs[after - 1]
        step = self.pairs[after] - self.pairs[after - 1]
        share = np.where(step.real == 0, (wanted - before).imag / (step.imag + 1e-300), wanted.real != before.real)
        share = np.clip(share, 0, 1)[:, None]
        return Thresholds(*(part[after - 1] * (1 - share) + part[after] * share for part in self.thresholds))


def _first_panels(k: int, t: np.ndarray) -> Panels:
    """For each cell, the panels of the lattice that cover its tau."""
    first, last = (end // strength.PANEL for end in strength.window(k, t, REACH))
    covering = Panels(np.arange(len(t)), strength.PANEL * first, strength.PANEL * (last + 1))
    return covering.cut((last + 1 - first).astype(int) * breadth())


def _slack(density: np.ndarray, width: np.ndarray) -> np.ndarray:
    """How many tolerances each node's error may be: the less it weighs, the more.

    tau's density peaks near 0.4, so nodes near the peak of a first panel get none. The square root gives narrow
    panels less than their weight alone would allow, as there are many of them.
    """
    return 1 / np.clip(4 * density * np.sqrt(width[:, None]), 1 / _MOST_SLACK, 1)


@dataclasses.dataclass
class _OverTau:
    """The integral for some cells, each of which has a `member` of the statistic."""

    shape: Shape | QuarticRule
    alpha: float
    member: np.ndarray
    m: np.ndarray
    t: np.ndarray
    tolerance: float
    solved: _Solved | None = None  # In the last round.

    def _at_nodes(self, cell: np.ndarray, tau: np.ndarray, tolerance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Power and its error. Each pair of a member and a tau is solved once, as exactly as any cell needs."""
        pairs, pair = np.unique(self.member[cell] + 1j * tau, return_inverse=True)
        if isinstance(self.shape, QuarticRule):
            w, _, size_error = take(self.shape.solve(self.alpha, pairs.imag, pairs.real.astype(int)), pair)
            power, error = self.shape.conditional_power(tau, self.member[cell], w, self.m[cell], self.t[cell])
            return power, error + leverage(np.clip(power, 0, 1), self.alpha) * size_error
        pair_tolerance = np.full(len(pairs), np.inf)
        np.minimum.at(pair_tolerance, pair, _SIZE_TOLERANCES * tolerance)
        shape = self.shape.of_members(pairs.real.astype(int))
        start = self.solved.interpolated(pairs) if self.solved else None
        self.solved = _Solved(pairs, critical_values.solve(shape, self.alpha, pairs.imag, pair_tolerance, start))
        return conditional_power(shape, pairs.imag, self.solved.thresholds, pair, self.m[cell], self.t[cell], tolerance)

    def _examine(self, state: lobatto.Refinement) -> lobatto.Verdict:
        panels = state.panels
        cell = panels.owner
        tau = np.maximum(np.round(panels.nodes, _NODE_DIGITS), _SMALLEST_TAU)
        density = np.exp(log_density_tau(self.shape.k, self.t[cell, None], tau))
        density *= (used := density > _NEGLIGIBLE_DENSITY)
        power, error = np.zeros((2, *used.shape))
        node_tolerance = self.tolerance * _slack(density, panels.width)[used]
        power[used], error[used] = self._at_nodes(cell[used.nonzero()[0]], tau[used], node_tolerance)
        mass, rejected, node_error = (panels.integral(density * part)[0] for part in (1, power, error))
        # The result is divided by the total mass, so only the power's variation about its mean causes an error.
        panel_error = panels.integral(density * (power - (rejected / (mass + 1e-300))[:, None]))[1]

        # Cuts are in two or four, so that the new panels of different cells still coincide.
        rough = panel_error > np.maximum(self.tolerance, node_error) / 2
        pieces = rough * np.where(panel_error > FAR_TOO_ROUGH * self.tolerance, 4, 2)
        hopeless = np.bincount(cell, node_error).max() > _HOPELESS or np.bincount(cell, pieces).max() > _MOST_NEW_PANELS
        return lobatto.Verdict(pieces * (not hopeless), np.stack([mass, rejected, node_error + panel_error], axis=1))

    def power_and_error(self) -> np.ndarray:
        mass, rejected, error = lobatto.refine(self._examine, _first_panels(self.shape.k, self.t), _MOST_CUTS).T
        return np.stack([np.clip(rejected / mass, 0, 1), error + _ERROR_FLOOR])


@dataclasses.dataclass
class ShapeJob(ExactJob):
    shape: Shape | QuarticRule

    accuracy = ACCURACY
    chunk = 512

    def run(self, start: int, stop: int) -> np.ndarray:
        total = np.zeros((2, 1, self.units))
        cells = np.arange(start, stop)
        for tolerance in (_TOLERANCE, _SECOND_TOLERANCE):
            integral = _OverTau(
                self.shape, self.alpha, self.rule.member(cells), self.m[cells], self.t[cells], tolerance
            )
            total[:, 0, cells] = integral.power_and_error()
            if total[1].max() > _HOPELESS or not (cells := cells[total[1, 0, cells] > ACCURACY]).size:
                break
        return total
