"""AR-wild and CLR-wild: statistics with the null imposed on their covariance, referred to the wild bootstrap."""

import abc
import functools
import math

import numpy as np

from ..._data.forms.partialled import PartialledRows
from ..._data.forms.reduced_form import ReducedForm
from ..._data.samples.collinearity import triangular_factor
from ..._model.circle import Intervals
from ..._numerics import extrema
from ..._procedures.moments import directions
from ..._procedures.needs import Default, Errors, Needs, Situation
from ..._regions.rules import Outcome
from ..._runtime.arrays import Array
from .. import wild_statistics
from ..batched.bootstrap import ByBootstrap
from ..batched.interface import BatchedTest, Simulation
from ..estimation import leverage
from ..sample_statistics import SampleStatistics
from ..sets import search
from ..wild_statistics import DRAWS, LR_NAME, NAME, TIE
from .jackknife_ar import JackknifeAndersonRubin
from .procedure import MOST_DRAWS, Form
from .resampling import is_exhaustive, least_p_value, resampler

OUR_OWN = f"{LR_NAME} is ivjax's own test, and is checked by simulation only. {NAME} is the one to cite."
_ERRORS = Errors.HETEROSKEDASTIC | Errors.CLUSTERED | Errors.SERIAL  # Those with one kind of unit to give signs to.
TOO_FEW_CLUSTERS = 5  # Their least p-value is 1 / 16.
MAX_STORED = 2**27  # Numbers kept for the draws' covariances: 1 GB.
_MOST_WORK = 1e11  # Multiplications, which take a few seconds.
_MOST_WORK_ASKED_FOR = 1e13  # Some minutes.
# A null value costs a solve for every draw, so the set's grid is coarse. The sample's own statistic is cheap, and a
# fine survey of it supplies the landmarks.
_GRID_POINTS = 48
_SURVEY_POINTS = 512
_TOLERANCE = 1e-9  # Of an end, in widths of the likelihood. It is no use to go below the allowance for ties.
_NUMBERS_IN_CACHE = 200_000


def too_few_signs(form: ReducedForm, alpha: float) -> str | None:
    """What is too few, if even the least p-value that the patterns of signs allow is not below alpha."""
    if (rows := form.rows) is None or least_p_value(rows) < alpha:
        return None
    lags = rows.covariance.lags
    return f"{rows.units} {rows.covariance.units}" + f" in blocks of {lags + 1}" * bool(lags)


class WildTest(Form):
    """The p-value and the set, given a statistic of the draws' sums and products."""

    @classmethod
    @abc.abstractmethod
    def _stored_size(cls, statistics: SampleStatistics, draws: int) -> int:
        """How many numbers a set keeps."""

    def _kept(self, products: np.ndarray) -> Array:
        return products

    @abc.abstractmethod
    def _statistics(self, sums: Array, products: Array, weights: np.ndarray, b: np.ndarray) -> Array:
        """Every draw's, for each row b. `weights` gives the same null on the columns that were drawn."""

    @property
    def _reported_share(self) -> float:
        return 1.0

    @classmethod
    def is_affordable(cls, statistics: SampleStatistics) -> bool:
        """Each draw passes over the units once, and solves for about 200 null values."""
        form = statistics.form
        k = statistics.k
        assert form.rows is not None
        return DRAWS * (form.rows.units * (3 * k * k + 4 * len(form.controls) + 200) + 200 * k**3) <= _MOST_WORK

    @classmethod
    def obstacle(cls, statistics: SampleStatistics) -> str | None:
        rows = statistics.form.rows
        k = statistics.k
        assert rows is not None
        if not statistics.wide or DRAWS * k * k * (rows.units + k) <= _MOST_WORK_ASKED_FOR:
            return None
        return f"fewer instruments: {k:,} with {rows.units:,} {rows.covariance.units} would take too long"

    @property
    def draws(self) -> int:
        return self.request.draws or DRAWS

    @property
    def simulated(self) -> bool:
        return True

    def batched(self, simulation: Simulation) -> BatchedTest:
        return ByBootstrap(self.name, simulation)

    @property
    def size_doubt(self) -> leverage.Doubt | None:
        return None if too_few_signs(self.statistics.form, leverage.LEVEL) else self.statistics.bootstrap_doubt

    @property
    def _rows(self) -> PartialledRows:
        assert self.statistics.form.rows is not None
        return self.statistics.form.rows

    @functools.cached_property
    def _whitening(self) -> np.ndarray:
        """Columns of unit length and no correlation lose no digits when they are combined."""
        return triangular_factor(self._rows.loadings)

    @functools.cached_property
    def _stored(self) -> tuple[np.ndarray, np.ndarray]:
        if (size := self._stored_size(self.statistics, self.draws)) > MAX_STORED:
            remedy = "fewer draws" if self._stored_size(self.statistics, DRAWS) <= MAX_STORED else "fewer instruments"
            if not JackknifeAndersonRubin.needs.unmet(self.statistics.situation):
                remedy = f"{JackknifeAndersonRubin.name} or {remedy}"
            raise ValueError(
                f"the {self.name} set or figure with k={self.statistics.k} and draws={self.draws} needs "
                f"{8e-9 * size:.1f} GB, and the limit is 1 GB; use {remedy}, or call test('{self.name}', beta0) at "
                "chosen values"
            )
        chunks = resampler(self._rows, np.linalg.inv(self._whitening)).moments(self.request.seed, self.draws)
        kept = ((sums, self._kept(products)) for sums, products in chunks)
        sums, products = (np.concatenate(parts, axis=1) for parts in zip(*kept, strict=True))
        return sums, products

    def _weights(self, b: np.ndarray) -> np.ndarray:
        weights = b @ self._whitening.T
        return weights / np.linalg.norm(weights, axis=1, keepdims=True)

    def _drawn(self, b: np.ndarray) -> np.ndarray:
        """A row of statistics for each row b. The first in a row is the sample's."""
        each = max(part[0].size for part in self._stored)
        pieces = np.array_split(b, min(len(b), 1 + len(b) * each // _NUMBERS_IN_CACHE))
        return np.concatenate([self._statistics(*self._stored, self._weights(piece), piece) for piece in pieces])

    def _drawn_once(self, b: np.ndarray) -> np.ndarray:
        """The same for a single row, which needs nothing stored."""
        column = np.linalg.solve(self._whitening, self._weights(b).T)
        chunks = resampler(self._rows, column).moments(self.request.seed, self.draws)
        return np.hstack([self._statistics(sums, self._kept(each), np.ones((1, 1)), b) for sums, each in chunks])

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        drawn = self._drawn_once(directions(beta0)) if len(beta0) == 1 else self._drawn(directions(beta0))
        p = np.mean(drawn >= TIE * drawn[:, :1], axis=1)
        count = drawn.shape[1]
        error = np.where(p * count < 1.5, p, np.sqrt(p * (1 - p) / count))  # If no draw reaches it, p is a bound.
        return Outcome(drawn[:, 0] * self._reported_share, p, error * (not is_exhaustive(self._rows, self.draws)))

    def accepted(self, alpha: float) -> Intervals:
        """Where the sample's statistic is at most the draws' critical order statistic, always with the same signs."""
        circle = self.statistics.circle
        sums, products = self._stored
        others = math.ceil(alpha * sums.shape[1]) - 1  # How many draws must reach the sample's statistic.
        if not others:
            if not is_exhaustive(self._rows, self.draws):
                enough = 2 ** math.ceil(math.log2(10 / alpha))
                fits = enough <= MOST_DRAWS and self._stored_size(self.statistics, enough) <= MAX_STORED
                remedy = f"pass draws={enough}" if fits else "pass a lower level"
                raise ValueError(f"level={1 - alpha:g} is beyond {self.draws} draws; {remedy}")
            return [(-np.inf, np.inf)]

        def margin(angle: np.ndarray) -> np.ndarray:
            drawn = self._drawn(circle.directions(angle))
            return np.sqrt(np.partition(drawn[:, 1:], -others, axis=1)[:, -others]) - np.sqrt(TIE * drawn[:, 0])

        def observed(angle: np.ndarray) -> np.ndarray:
            b = circle.directions(angle)
            return np.asarray(self._statistics(sums[:, :1], products[:, :1], self._weights(b), b)[:, 0])

        # The critical value moves slowly, so a narrow piece or gap lies at an extreme of the sample's statistic.
        extremes = [
            extrema.periodic_minima(observed, _SURVEY_POINTS)[0],
            extrema.periodic_minima(lambda a: -observed(a), _SURVEY_POINTS)[0],
        ]
        grid = search.starting_grid(np.concatenate(extremes), np.pi, _GRID_POINTS)
        return search.accepted(margin, circle, grid, _TOLERANCE * self.statistics.peak_width)


class WildAndersonRubin(WildTest):
    name = NAME
    needs = Needs(errors=_ERRORS, several_regressors=_ERRORS, rows=True, own_variance=True, invariant=False)
    rejects_for = "Large AR with the null imposed, by the [wild bootstrap](methods-data.md#ar-wild)"

    @classmethod
    def default(cls, situation: Situation) -> Default:
        return Default.FALLBACK

    @classmethod
    def as_remedy(cls, statistics: SampleStatistics) -> str | None:
        if too_few_signs(statistics.form, leverage.LEVEL):
            return None
        if statistics.p > 1:
            return f"{NAME}'s joint test"
        return NAME if cls._stored_size(statistics, DRAWS) <= MAX_STORED else f"{NAME}'s test (its set is too large)"

    @classmethod
    def _stored_size(cls, statistics: SampleStatistics, draws: int) -> int:
        columns = statistics.p + 1
        return draws * statistics.k**2 * columns * (columns + 1) // 2

    def _statistics(self, sums: Array, products: Array, weights: np.ndarray, b: np.ndarray) -> Array:
        return wild_statistics.anderson_rubin(sums, products, weights)

    @property
    def _reported_share(self) -> float:
        return 1 / self.statistics.k


class WildLikelihoodRatio(WildTest):
    name = LR_NAME
    needs = Needs(errors=_ERRORS, rows=True, own_variance=True, invariant=False)
    rejects_for = "Large LR with the weights of 2SLS, by the [wild bootstrap](methods-data.md#clr-wild)"

    @classmethod
    def obstacle(cls, statistics: SampleStatistics) -> str | None:
        form = statistics.form
        if form.clusters and form.clusters <= statistics.k:
            return f"more clusters than instruments, not {form.clusters} for {statistics.k}, unlike {NAME}"
        return super().obstacle(statistics)

    @property
    def size_doubt(self) -> leverage.Doubt | None:
        if spot := self.statistics.form.blind_spot:
            return leverage.Doubt(f"{LR_NAME} cannot measure the instruments' strength, as {spot.cause}; use {NAME}.")
        if (doubt := super().size_doubt) is None and (share := leverage.largest_clusters_share(self._rows, 2)) > 0.5:
            is_few = too_few_signs(self.statistics.form, leverage.LEVEL)
            reason = (
                f"Two clusters hold {share:.0%} of the sample, so {LR_NAME} can over-reject; compare it with {NAME}."
            )
            return None if is_few else leverage.Doubt(reason)
        return doubt

    @classmethod
    def _stored_size(cls, statistics: SampleStatistics, draws: int) -> int:
        return draws * (2 * statistics.k + 3)

    def _kept(self, products: np.ndarray) -> Array:
        return wild_statistics.traces(products)

    @functools.cached_property
    def _scores(self) -> tuple[np.ndarray, np.ndarray]:
        """For the two whitened columns and the first stage's residual: their scores' covariance, and their sums."""
        rows = self._rows
        k = self.statistics.k
        on_basis = rows.loadings @ np.linalg.inv(self._whitening)
        on_basis = np.column_stack([on_basis, np.append(np.zeros(k), rows.loadings[k:, 1])])
        on_basis[:, 2] /= np.linalg.norm(self._whitening[:, 1])
        columns = rows.instruments @ on_basis[:k] + rows.residuals @ on_basis[k:]
        return rows.covariance.of_products(columns.T, rows.instruments.T)[0].reshape(3, k, 3, k), on_basis[:k].T

    def _conditioning_vectors(self, b: np.ndarray) -> Array:
        covariance, sums = self._scores
        k = self.statistics.k
        weights = np.zeros((len(b), 3, 3))  # Those of e, x and the residual.
        weights[:, 0, :2] = self._weights(b)
        weights[:, 1, :2] = self._weights(np.array([[0.0, 1.0]]))
        weights[:, 2, 2] = 1
        combined = np.einsum("nai,ikjl,nbj->nakbl", weights, covariance, weights, optimize=True)
        totals = weights @ sums
        units = self.statistics.form.clusters or self.statistics.form.n or 0
        return wild_statistics.conditioning_vector(
            combined.reshape(-1, 3 * k, 3 * k), totals[:, 0], totals[:, 1], units
        )

    def _statistics(self, sums: Array, products: Array, weights: np.ndarray, b: np.ndarray) -> Array:
        pieces = np.array_split(b, min(len(b), 1 + len(b) * self._scores[0].size // _NUMBERS_IN_CACHE))
        t = np.concatenate([self._conditioning_vectors(piece) for piece in pieces])
        return wild_statistics.likelihood_ratio(sums, products, weights, t)
