"""AR-jackknife: AR without each row's product with itself, for any number of instruments and controls."""

import itertools

import numpy as np
import scipy

from ..._data.forms import jackknife
from ..._model.circle import Intervals, merged
from ..._procedures.moments import directions
from ..._procedures.needs import Default, Errors, Needs, Situation
from ..._regions.rules import Outcome
from ..sample_statistics import SampleStatistics
from .procedure import Form

NAME = "AR-jackknife"
MANY = 20  # From this many instruments, reports lead with the jackknife.
_FEWEST_AS_A_REMEDY = 4  # Five judges, the fewest for which its size was simulated.


class JackknifeAndersonRubin(Form):
    """The statistic has mean 0 and variance 1, and is referred to a chi-square with K degrees of freedom, so scaled."""

    name = NAME
    needs = Needs(errors=Errors.INDEPENDENT, rows=True, own_variance=True, wide=Errors.ANY, invariant=False)
    rejects_for = "Large AR without each row's own square, for [many instruments](../how-to/judges.md)"

    @classmethod
    def default(cls, situation: Situation) -> Default:
        if situation.k >= MANY:
            return Default.LEADING
        return Default.FALLBACK if situation.k >= _FEWEST_AS_A_REMEDY else Default.NEVER

    @classmethod
    def obstacle(cls, statistics: SampleStatistics) -> str | None:
        assert statistics.form.sample is not None
        return jackknife.obstacle(statistics.form.sample)

    @classmethod
    def is_affordable(cls, statistics: SampleStatistics) -> bool:
        assert statistics.form.sample is not None
        return jackknife.is_quick(statistics.form.sample)

    @classmethod
    def as_remedy(cls, statistics: SampleStatistics) -> str | None:
        return None if cls.obstacle(statistics) else NAME

    @property
    def size_doubt(self) -> None:
        return None

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        found = self.statistics.jackknife
        statistic = found.statistic(directions(beta0))
        rank = found.sums.rank
        p = scipy.special.chdtrc(rank, np.maximum(rank + np.sqrt(2 * rank) * statistic, 0))
        return Outcome(statistic, p, 0 * p)

    def accepted(self, alpha: float) -> Intervals:
        """With weights (1, w) on the unit columns, e'A e is a quadratic Q in w, and its variance a quartic V.

        The decision can change only at the roots of Q^2 - c^2 V and of V. A point between each two of them decides that
        stretch. The ends are then found from Q and V themselves, as squaring has cost half the digits.
        """
        found = self.statistics.jackknife
        polynomial = np.polynomial.Polynomial
        to_unit, form, variance = found.quadratics
        critical = (scipy.special.chdtri(found.sums.rank, alpha) - found.sums.rank) / np.sqrt(2 * found.sums.rank)
        squares = [polynomial([1.0]), polynomial([0, 2.0]), polynomial([0, 0, 1.0])]
        quadratic = form[0, 0] * squares[0] + form[0, 1] * squares[1] + form[1, 1] * squares[2]
        quartic = sum((variance[i, j] * squares[i] * squares[j] for i, j in np.ndindex(3, 3)), polynomial([0.0]))
        curves = quadratic**2 - critical**2 * quartic, quartic, quadratic
        roots = np.unique(np.concatenate([each.trim().roots().real for each in curves] + [[0.0]]))
        reach = 1 + 2 * np.abs(roots).max()
        points = np.unique([-reach, *roots, *(roots[1:] + roots[:-1]) / 2, reach])

        def margin(w: float) -> float:
            value, spread = (each.item() for each in found.moments(np.array([[1.0, w]])))
            return critical * np.sqrt(spread) - value if spread > 0 else 1.0

        inside = [bool(margin(w) >= 0) for w in points]
        ends = [-np.inf] * inside[0]
        for (low, high), (before, after) in zip(itertools.pairwise(points), itertools.pairwise(inside), strict=True):
            if before != after:
                ends.append(scipy.optimize.brentq(margin, low, high, xtol=1e-15, maxiter=500))
        ends += [np.inf] * inside[-1]
        beta0 = (to_unit[1, 0] - to_unit[0, 0] * np.reshape(ends, (-1, 2))) / to_unit[1, 1]
        return merged([(low, high) for low, high in np.sort(beta0).tolist()])
