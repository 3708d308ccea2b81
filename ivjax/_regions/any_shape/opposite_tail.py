"""The p-value of an unbiased two-sided test (Mills, section 3.1).

The p-value is the level at which the observed value is one of the two critical values. The other, c, makes the test
unbiased. As E[z] = 0, the equation is

    E[z | the statistic lies between c and the observed value] = 0,

and the p-value is the probability of the two tails outside them: the near one beyond the observed value, and the far
one beyond c. The method assumes that larger values of the statistic go with larger z. The left side is then negative
below the root and positive above it, on whichever side of the observed value that is. A rule that cannot be sure of
this must check the result against its critical values. If the near tail's moment has the wrong sign, no far tail can
balance it; the test at that level is then one-sided, as in `tail_split`, and the far tail is empty.

Each round integrates both tails, takes a Newton step in c or bisects its bracket, and cuts the panels whose error
matters beside the step. A p-value is finished once the step and the quadrature error together are within what is
allowed, or once no more can be done. The estimate with the least error is the result.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._numerics import lobatto
from ..._numerics.lobatto import Panels
from ..._runtime.arrays import take
from . import null_tails
from .lines import breadth, first_panels, pieces_to_cut
from .null_tails import Domain, Tails
from .precision import MOST_PANELS, Precision
from .rough_quantiles import RoughQuantiles, midpoint
from .shape import Shape

_MOST_ROUNDS = 50  # Bisection alone closes a bracket in 35. Newton's method takes five to ten.
_CLOSED = 1e-9  # Relative. The crossings themselves are no more exact.
_CERTAIN = 3.0  # An imbalance of this many errors has a certain sign.
_SLOW = 0.7  # A Newton step that leaves more than this share of the imbalance does no better than bisection.
_AHEAD_OF_STEP = 0.01  # Panels are cut until their error is this share of the step: about the size of the next one.
_TINY = 1e-300

# The first far tail is as large as the near one, within these limits. The rough quantiles resolve no smaller tail, and
# a larger one could put c on the observed value itself, where the equation is 0 / 0.
_FIRST_FAR_TAIL = 0.005, 0.4
# A t statistic has its extreme on the axis e = 0, so a small far tail is a sliver about the axis, which could lie
# wholly within a panel's first step. The first panel is therefore cut at these shares of its width.
_TOWARDS_AXIS = np.array([0, 1 / 216, 1 / 36, 1 / 6, 1])


def _graded_towards_axis(panels: Panels) -> Panels:
    first = take(panels, panels.low == 0)
    others = take(panels, panels.low > 0)
    edges = first.high[:, None] * _TOWARDS_AXIS
    graded = np.repeat(first.owner, len(_TOWARDS_AXIS) - 1), edges[:, :-1], edges[:, 1:]
    return Panels(*map(np.append, graded, others))


def _near_then_far(tails: Tails, far_is_upper: np.ndarray) -> Tails:
    """The integrands with the near tail first, and the sign of z chosen so that it is positive in the far tail."""
    swap = far_is_upper[:, None, None]
    sign = np.where(far_is_upper, 1, -1)[:, None, None]
    return Tails(*(np.where(swap, part[:, ::-1], part) for part in tails)).with_z_times(sign)


class _Prediction(NamedTuple):
    """Where Newton's method puts the root, and what the p-value is there."""

    outward: np.ndarray  # The step in c, away from the observed value; NaN where the slope has the wrong sign.
    p: np.ndarray
    p_error: np.ndarray  # From the step alone.
    size_per_moment: np.ndarray  # How far an error in the moments moves the p-value.
    far_weight: np.ndarray  # The share of the far tail's own errors that reaches the p-value.

    def integrand(self, nodes: Tails) -> np.ndarray:
        """Of the p-value, which to first order is both sizes less `size_per_moment` times both moments.

        The errors of those terms come from the same lines and largely cancel, so the error is that of the sum.
        """
        by_tail = nodes.size - self.size_per_moment[:, None, None] * nodes.moment
        return by_tail[:, 0] + self.far_weight[:, None] * by_tail[:, 1]


def _predict_from_middle(tails: Tails) -> _Prediction:
    """Newton's method on the equation as it stands, which is close to linear while little lies between the two."""
    accepted = np.maximum(1 - tails.size.sum(axis=1), _TINY)
    imbalance = tails.moment.sum(axis=1)
    rate = tails.size_rate[:, 1]
    # The mean of z between the two is -imbalance / accepted, and each unit of size that joins it brings z at c.
    slope = tails.z_at_threshold[:, 1] + imbalance / accepted
    valid = (slope > 0) & (rate > 0)
    size_per_moment = valid / np.where(valid, slope, 1)
    gained = imbalance * size_per_moment
    outward = np.where(valid, gained / np.maximum(rate, _TINY), np.nan)
    p_error = np.where(valid, np.abs(gained), np.inf)
    return _Prediction(outward, 1 - np.abs(accepted + gained), p_error, size_per_moment, np.ones_like(rate))


def _predict_from_tails(tails: Tails, ends_in_sight: np.ndarray, negligible: np.ndarray) -> _Prediction:
    """Newton's method on log(far moment) = log(-near moment), which is close to linear while the tails are small.

    It needs a positive far moment, and a positive z at c.
    """
    near, far = tails.size.T
    far_moment = tails.moment[:, 1]
    z = tails.z_at_threshold[:, 1]
    log_ratio = np.log(np.maximum(-tails.moment[:, 0], negligible * far_moment / far) / far_moment)
    elasticity = far_moment / far / z  # Of the far tail's size in its moment.
    predicted = np.minimum(far * np.exp(elasticity * log_ratio), 1)
    p_error = np.abs(predicted - far)
    # Towards an end of the statistic's range the far tail shrinks to a point, and may become too small to be seen. Its
    # mean z then hardly changes, so the error is only how far the prediction relies on a change in that mean.
    at_same_mean = far * np.exp(log_ratio)
    p_error = np.where(ends_in_sight, np.minimum(p_error, np.abs(predicted - at_same_mean)), p_error)
    outward = -log_ratio * far_moment / tails.moment_rate[:, 1]
    return _Prediction(outward, near + predicted, p_error, 1 / z, np.minimum(predicted / far, 1))


def _predict(tails: Tails, ends_in_sight: np.ndarray, negligible: np.ndarray) -> _Prediction:
    prediction = _predict_from_middle(tails)
    small = tails.size.sum(axis=1) < 0.5
    rows = small & (tails.size[:, 1] > 0) & (tails.moment[:, 1] > 0) & (tails.moment_rate[:, 1] > 0)
    with np.errstate(over="ignore", divide="ignore"):  # A wild prediction has a large error, and is not used.
        from_tails = _predict_from_tails(take(tails, rows), ends_in_sight[rows], negligible[rows])
    for part, better in zip(prediction, from_tails, strict=True):
        part[rows] = better
    return prediction


class _Search:
    """For the other critical value c of each p-value."""

    def __init__(self, shape: Shape, tau: np.ndarray, observed: np.ndarray, domain: Domain, precision: Precision):
        self.at_nodes = functools.partial(null_tails.at_nodes, shape, tau, domain)
        self.k = shape.k
        self.observed = observed
        self.precision = precision
        rough = RoughQuantiles.of(shape, tau, domain)
        above = rough.probability_above(observed)
        far = np.clip(np.minimum(above, 1 - above), *_FIRST_FAR_TAIL)
        self.c = rough.exceeded_with(np.where(above < 0.5, 1 - far, far))
        self.bracket = rough.bracket()
        self.last_imbalance = np.full(len(tau), np.inf)
        self.ends_in_sight = np.zeros(len(tau), bool)  # Whether some trial has left the far tail empty.
        self.best = np.tile([1, np.inf], (len(tau), 1))  # The p-value with the least error, and that error.

    def _move(self, rows: np.ndarray, imbalance: np.ndarray, certain: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Takes Newton's `step` in c if it is safe, and returns whether the bracket has closed.

        `imbalance` is E[z; both tails], with the sign that makes it positive where c is below the root.
        """
        c = self.c[rows]
        bracket = self.bracket.narrow_rows(rows, c, certain & (imbalance > 0), certain & (imbalance < 0))
        slow = certain & (np.abs(imbalance) > _SLOW * np.abs(self.last_imbalance[rows]))
        overshot = (imbalance > 0) != (self.last_imbalance[rows] > 0)
        safe = (c + step > bracket.low) & (c + step < bracket.high) & ~(slow & overshot)
        # With neither a safe step nor a certain sign, c waits for finer panels.
        self.c[rows] = np.where(safe, c + step, np.where(certain, midpoint(bracket), c))
        self.last_imbalance[rows] = imbalance
        return bracket.width <= _CLOSED * np.abs(c)

    def _prediction(self, rows: np.ndarray, tails: Tails, certain: np.ndarray) -> _Prediction:
        near, far = tails.size.T
        self.ends_in_sight[rows] |= far == 0
        found = _predict(tails, self.ends_in_sight[rows], self.precision.floor[rows] * _AHEAD_OF_STEP)
        one_sided = (far == 0) & (tails.moment.sum(axis=1) >= 0) & certain
        return found._replace(p=np.where(one_sided, near, found.p), p_error=np.where(one_sided, 0, found.p_error))

    def examine(self, state: lobatto.Refinement) -> lobatto.Verdict:
        panels = state.panels
        rows, row_of, panel_count = panels.owners
        exhausted = (panel_count >= MOST_PANELS * breadth()) | (self.k == 1)
        tried = self.c[rows]
        far_is_upper = tried > self.observed[rows]
        thresholds = np.stack([np.maximum(self.c, self.observed), -np.minimum(self.c, self.observed)], axis=1)
        nodes = _near_then_far(self.at_nodes(thresholds, panels), far_is_upper[row_of])
        tails = take(null_tails.integrate(nodes, panels)[0].total(panels, len(self.c)), rows)

        imbalance = tails.moment.sum(axis=1)
        panel_imbalance_error = panels.integral(nodes.moment.sum(axis=1))[1]
        imbalance_error = np.bincount(row_of, panel_imbalance_error)
        certain = (np.abs(imbalance) >= _CERTAIN * imbalance_error) | exhausted
        outward, p, step_error, *_ = predicted = self._prediction(rows, tails, certain)

        panel_error = panels.integral(take(predicted, row_of).integrand(nodes))[1]
        error = np.bincount(row_of, panel_error)
        found = np.stack([p, np.minimum(step_error + error, 1)], axis=1)
        self.best[rows] = np.where(found[:, 1:] <= self.best[rows, 1:], found, self.best[rows])

        side = np.where(far_is_upper, 1, -1)
        closed = self._move(rows, side * imbalance, certain, side * outward)
        allowed = self.precision.allowed(p, rows)
        finished = (step_error + error <= allowed) | (exhausted & (step_error <= error)) | closed

        goal = np.maximum(allowed / 2, _AHEAD_OF_STEP * np.minimum(step_error, 1))
        excess = panel_error / goal[row_of] * (error > goal)[row_of]
        # A search that waits for the sign of its imbalance has the panels cut that hide it most.
        stuck = ~certain & (self.c[rows] == tried)
        excess = np.where(stuck[row_of], 2 * panel_imbalance_error / (imbalance_error[row_of] + _TINY), excess)
        return lobatto.Verdict(pieces_to_cut(excess * ~exhausted[row_of], panel_count[row_of]) * ~finished[row_of])


def p_values(
    shape: Shape, tau: np.ndarray, observed: np.ndarray, domain: Domain, precision: Precision
) -> tuple[np.ndarray, np.ndarray]:
    """The p-values and their errors. The statistic has one member for each."""
    search = _Search(shape, tau, observed, domain, precision)
    panels = first_panels(shape.k, tau, domain.reach)
    lobatto.refine(search.examine, _graded_towards_axis(panels) if shape.k > 1 else panels, _MOST_ROUNDS)
    return search.best[:, 0], search.best[:, 1]
