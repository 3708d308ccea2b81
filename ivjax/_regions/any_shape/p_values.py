"""p-values of a region of any shape, with their errors.

With one tail, or the two tails of an absolute value, the p-value is the null probability beyond the observed value.
An unbiased test also needs its other critical value, which `opposite_tail` solves for.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..._numerics import lobatto
from ..._runtime.arrays import take
from . import null_tails, opposite_tail
from .lines import breadth, first_panels, pieces_to_cut
from .null_tails import TRUNCATION, Domain
from .precision import MOST_PANELS, Precision
from .shape import Shape

_FIRST_DOMAIN = 1e-3  # The first pass covers what matters to a p-value of this size.
_DOMAIN_MARGIN = 0.01  # It serves p-values down to this share of that, where its truncation reaches the tolerance.
_SMALLEST_DOMAIN = 1e-280  # A wider one would lie where the density underflows.
_MOST_PASSES = 3  # One to see that the p-value is small, one to find how small, and one to get it right.
# Panels run out only where the statistic is rough all over. Their error estimate is then merely typical of the true
# error, and not an overstatement of it.
_ROUGH_SAFETY = 3.0

# Ties count against rejection, which matters where the statistic has an atom. So the threshold is lowered by more than
# rounding error, and by a little even at zero.
_TIE_RELATIVE = 1e-13
_TIE_ABSOLUTE = 1e-130


class PValues(NamedTuple):
    value: np.ndarray
    error: np.ndarray  # An estimate that is meant to exceed the true error.


def _beyond(
    shape: Shape, tau: np.ndarray, observed: np.ndarray, domain: Domain, precision: Precision
) -> tuple[np.ndarray, np.ndarray]:
    """P(statistic >= observed), or the same for absolute values, and its error.

    Panels with more than their share of the allowed error are cut, until the errors add up to less than that or the
    panels are used up.
    """
    observed = np.abs(observed) if shape.tails == "absolute" else observed
    threshold = (observed - _TIE_RELATIVE * np.abs(observed) - _TIE_ABSOLUTE)[:, None]

    def examine(state: lobatto.Refinement) -> lobatto.Verdict:
        """A panel's note is its integral and error, or NaN if it is new."""
        panels, found, *_ = state
        owner = panels.owner
        fresh = take(panels, is_new := np.isnan(found[:, 0]))
        found[is_new] = np.transpose(
            fresh.integral(null_tails.at_nodes(shape, tau, domain, threshold, fresh).size[:, 0])
        )
        p, error = panels.total(found, len(tau)).T
        allowed = precision.allowed(p)
        panel_count = np.bincount(owner, minlength=len(tau))
        needs_cutting = (error > allowed) & (panel_count < MOST_PANELS * breadth()) & (shape.k > 1)
        pieces = pieces_to_cut(found[:, 1] / allowed[owner] * needs_cutting[owner], panel_count[owner])
        unfinished = np.bincount(owner, pieces > 1)[owner] > 0
        return lobatto.Verdict(pieces * unfinished, found, np.where(pieces[:, None] > 1, np.nan, found))

    panels = first_panels(shape.k, tau, domain.reach)
    p, error = lobatto.refine(examine, panels, MOST_PANELS, np.full((len(panels.owner), 2), np.nan)).T
    return p, error * np.where(error > precision.allowed(p), _ROUGH_SAFETY, 1)


def solve(shape: Shape, q_s: np.ndarray, tau: np.ndarray, observed: np.ndarray, level: float | None = None) -> PValues:
    """The p-value of each observed value of the statistic, which has one member for each.

    With a `level`, only the side of it on which each p-value lies must be right, which takes far less work.

    A p-value that turns out too small for the domain is found again on a wider one.
    """
    method = opposite_tail.p_values if shape.tails == "unbiased" else _beyond
    found = PValues(*np.zeros((2, len(tau))))
    rows = np.arange(len(tau))
    covered = np.full(len(tau), min(_FIRST_DOMAIN, level or 1))
    for _ in range(_MOST_PASSES):
        domain = Domain.for_probability(shape.k, covered)
        left_out = TRUNCATION * covered
        p, error = method(shape.of_members(rows), tau[rows], observed[rows], domain, Precision(left_out, level))
        found.value[rows] = np.clip(p, 0, 1)
        found.error[rows] = error + left_out

        too_small = (p < _DOMAIN_MARGIN * covered) & (covered > _SMALLEST_DOMAIN)
        if level is not None or not too_small.any():
            break
        # A tail that was not met at all touches the observed S, so a domain that holds that point will meet it.
        unmet = np.minimum(scipy.special.chdtrc(shape.k, q_s[rows]), left_out)
        rows = rows[too_small]
        covered = np.maximum(np.where(p > 0, p, unmet), _SMALLEST_DOMAIN)[too_small]
    return found
