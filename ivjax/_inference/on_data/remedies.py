"""The text of a `SizeWarning`: a doubt, and a remedy that works on this very fit."""

from ..._procedures.needs import Errors
from ..estimation import leverage
from ..sample_statistics import SampleStatistics
from . import catalogue, wild
from .procedure import Request
from .registry import FORMS


def _one_way_instead(statistics: SampleStatistics) -> str | None:
    """The way with the fewest clusters that still allows a fit, since that is the way that causes the doubt."""
    assert statistics.form.rows is not None
    ways = sorted(zip(statistics.form.rows.covariance.counts, statistics.form.roles.clusters, strict=True))
    enough = [name for count, name in ways if count > max(statistics.k, wild.TOO_FEW_CLUSTERS)]
    if not enough:
        return None
    tests = " or ".join(catalogue.fallback_tests(statistics.situation._replace(errors=Errors.CLUSTERED)))
    return f"If clustering by {enough[0]!r} alone is enough, fit that and use {tests}."


def _remedy(statistics: SampleStatistics) -> str:
    names = catalogue.fallback_tests(statistics.situation)
    offered = {form: words for form in FORMS if form.name in names and (words := form.as_remedy(statistics))}
    tests = [*offered.values()] + ["AR with small_sample=True"] * statistics.homoskedastic
    if tests:
        caveats = [doubt.reason for form in offered if (doubt := form(statistics, Request()).size_doubt)]
        return " ".join([f"Use {', or '.join(tests)}.", *caveats])
    if statistics.errors is Errors.TWO_WAY and (one_way := _one_way_instead(statistics)):
        return f"No test here mends that with two-way clusters. {one_way}"
    rows = statistics.form.rows
    assert rows is not None
    fewer_lags = "fewer lags or " * bool(rows.covariance.lags)
    return f"No test here is reliable with so few; it takes {fewer_lags}more {rows.covariance.units}."


def size_warning(statistics: SampleStatistics, doubt: leverage.Doubt | None, aside: str = "") -> str | None:
    if doubt is None:
        return None
    return f"{doubt.reason} {aside}{_remedy(statistics)}" if doubt.noisy_covariance else doubt.reason
