"""What a first-stage F must exceed (Montiel Olea and Pflueger 2013), and an F for each of several regressors."""

import numpy as np
import scipy.special

from ..._data.forms.blind_spots import BlindSpot
from ..._data.forms.reduced_form import FullForm
from ..._numerics import extrema
from ..sample_statistics import SampleStatistics
from . import estimates, rank

ESTIMATORS = ("2SLS", "LIML", "simplified")
TOLERANCE = 0.1
ALPHA = 0.05
_ANGLES = 96


def _worst_bias(statistics: SampleStatistics, estimator: str) -> float:
    """The largest ratio of the estimator's Nagar bias to its benchmark, over beta and first-stage directions."""
    k = statistics.k
    omega = statistics.form.metric
    if estimator == "simplified" or k == 1:
        return 1.0
    if statistics.homoskedastic:
        return (k - 2 if estimator == "2SLS" else 1) / k
    first_stage = np.trace(statistics.sigma[k:, k:])

    def negated(angle: np.ndarray) -> np.ndarray:
        b = statistics.circle.directions(angle)
        variance = statistics.between(b, b)
        cross = statistics.between(b, np.array([0.0, 1.0]))
        g = (estimator == "LIML") * (b @ omega[:, 1] / np.sum(b @ omega * b, axis=1))[:, None, None]
        extremes = np.linalg.eigvalsh(cross + cross.mT - g * variance)[:, [0, -1]]
        bias = np.abs(np.trace(cross - g * variance, axis1=1, axis2=2)[:, None] - extremes).max(axis=1)
        return -bias / np.sqrt(np.trace(variance, axis1=1, axis2=2) * first_stage)

    grid = np.pi / _ANGLES * np.arange(-1, _ANGLES + 1)
    values = negated(grid)
    peaks = np.union1d(extrema.dips(values), [1 + values[1:-1].argmin()]).astype(int)
    peaks = peaks[np.argsort(values[peaks])[:3]]
    return float(-extrema.zoom(negated, grid[peaks - 1], grid[peaks + 1], 7, 7)[1].min())


def patnaik_critical(shares: np.ndarray, threshold: float) -> float:
    """The quantile of a weighted mean of chi-squares, with `threshold` for its noncentrality."""
    dof = (1 + 2 * threshold) / (shares @ shares + 2 * threshold * shares.max())
    return float(scipy.special.chndtrix(1 - ALPHA, dof, threshold * dof) / dof)


def effective_f_critical(statistics: SampleStatistics, tolerance: float = TOLERANCE, estimator: str = "2SLS") -> float:
    if statistics.p > 1:
        raise ValueError(
            f"the effective F exists only for one endogenous regressor, not p={statistics.p}; use conditional_f"
        )
    variances = np.linalg.eigvalsh(statistics.sigma[statistics.k :, statistics.k :])
    return patnaik_critical(variances / variances.sum(), _worst_bias(statistics, estimator) / tolerance)


def rank_critical(statistics: SampleStatistics) -> float:
    return rank.critical_value(statistics, TOLERANCE, ALPHA)


def conditional_f(form: FullForm) -> dict[str, float]:
    """Sanderson and Windmeijer (2016): the F of what the other regressors' first stages leave of each one's."""
    k = len(form.r)
    p = len(form.endogenous)
    scale = np.sqrt(np.diag(form.omega))
    found = {}
    for column, name in enumerate(form.endogenous, start=1):
        b = np.eye(p + 1)[column]
        others = [j for j in range(1, p + 1) if j != column]
        b[others] = -np.linalg.lstsq(form.r[:, others] / scale[others], form.r[:, column])[0] / scale[others]
        found[name] = estimates.wald(form, b, np.eye(k)) / (k - p + 1)
    return found


def why_unmeasured(spot: BlindSpot) -> str:
    remedy = spot.remedy[0].upper() + spot.remedy[1:]
    return f"The instruments' strength cannot be measured here: {spot.cause}. {remedy}."


def sentence(statistics: SampleStatistics) -> str:
    """The instruments' strength against its critical value."""
    form = statistics.full
    if statistics.p == 1:
        value = estimates.effective_f(form)
        critical, simple = (effective_f_critical(statistics, TOLERANCE, name) for name in ("2SLS", "simplified"))
        subject = f"Effective F {value:.2f} (First-stage F {estimates.rank_statistic(form):.2f})"
        aside = f" ({simple:.2f} by the simplified test)" * (critical < value <= simple)
    else:
        name, least = min(conditional_f(form).items(), key=lambda item: item[1])
        value = rank.statistic(statistics)
        critical = rank_critical(statistics)
        aside = ""
        subject = f"Rank statistic {value:.2f} (Lewis and Mertens; the least conditional F is {least:.2f}, for {name})"
    side, verdict = ("above", "is under") if value > critical else ("below", "may exceed")
    ending = "" if value > critical else ": the instruments may be weak"
    return (
        f"{subject} is {side} its {ALPHA:.0%} critical value of {critical:.2f}{aside}, so the bias of 2SLS {verdict} "
        f"{TOLERANCE:.0%} of its worst case{ending}."
    )
