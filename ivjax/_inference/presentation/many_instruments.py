"""What a summary or a table says first when the instruments are many."""

import contextlib

import numpy as np

from ..._data.forms import jackknife
from ..._procedures.needs import Errors
from ..estimation.jackknife import STRONG, Jackknife
from ..on_data import catalogue, jackknife_ar
from ..sample_statistics import SampleStatistics

BIAS = "With many instruments, 2SLS is biased towards OLS."
DIFFERING_EFFECTS = "an empty set can mean that effects differ between judges, or whatever the instruments stand for"
_MOST_K_UNASKED = 500  # The robust sets then take up to a minute.
_MOST_ENTRIES_BESIDE_UJIVE = 1e7  # Of the dense instruments. With more, their tests take many times as long as UJIVE.
# What biases 2SLS is a cluster's shock in its own prediction, so with clusters it takes fewer judges.
_FEWEST_CLUSTERED_DUMMIES = 10
# Programs read a record's usual entries, so it waits longer: minutes for the robust sets, whose cost is cubic in k.
_MOST_ROBUST_K_RECORDED = 1_000
_MOST_ENTRIES_RECORDED = 2e8  # Of the dense instruments: 1.6 GB, and a few times that while they are factored.
UNRECORDED = (
    "The instruments are too many to form their dense matrices unasked, so entries that need them are missing or null. "
    "Within the limits of a wide fit, name the tests, or ask the fit for first_stage_f or overidentification()."
)


def reported(statistics: SampleStatistics) -> SampleStatistics:
    """What a report is made from. With dependent rows it has no test without the dense model."""
    form = statistics.form
    if not statistics.wide or statistics.errors in Errors.INDEPENDENT or statistics.k > _MOST_K_UNASKED:
        return statistics
    assert form.sample is not None
    is_long = len(form.sample.values) * statistics.k > _MOST_ENTRIES_BESIDE_UJIVE
    stays_wide = statistics.obstacle or form.blind_spot or (is_long and leading(statistics))
    return statistics if stays_wide else statistics.in_full


def recorded(statistics: SampleStatistics) -> SampleStatistics:
    """What a record is made from: the dense model, unless that would take too long or too much memory."""
    form = statistics.form
    k = statistics.k
    if not statistics.wide or statistics.obstacle or form.blind_spot:
        return statistics
    assert form.sample is not None
    is_small = form.sample.sparse is None or len(form.sample.values) * k <= _MOST_ENTRIES_RECORDED
    return statistics.in_full if is_small and (statistics.homoskedastic or k <= _MOST_ROBUST_K_RECORDED) else statistics


def _leads_with_clusters(statistics: SampleStatistics) -> bool:
    sample = statistics.form.sample
    if sample is None or statistics.p > 1 or statistics.form.blind_spot or statistics.k < _FEWEST_CLUSTERED_DUMMIES:
        return False
    instruments = sample.values[:, len(sample.controls) : -2]
    return (statistics.k >= jackknife_ar.MANY or bool(np.isin(instruments, (0, 1)).all())) and jackknife.is_quick(
        sample
    )


def leading(statistics: SampleStatistics) -> Jackknife | None:
    """The jackknife, if a report leads with it. Where it fails, the report's tests or notes say why."""
    if statistics.errors is Errors.CLUSTERED:
        leads = _leads_with_clusters(statistics)
    else:
        leads = statistics.k >= jackknife_ar.MANY and jackknife_ar.NAME in catalogue.default_tests(statistics, False)
    if leads:
        with contextlib.suppress(ValueError):
            return statistics.jackknife if statistics.jackknife.sums.ujive else None
    return None


def verdict(found: Jackknife) -> str:
    if found.sums.clusters:
        return "With clusters there is no measure of whether the instruments are strong enough for UJIVE's t test."
    if not found.has_test:
        return "The jackknife strength could not be computed, so UJIVE's t test may not be reliable."
    if found.strength > STRONG:
        return f"The jackknife strength of {found.strength:.2f} is above {STRONG}: strong enough for UJIVE's t test."
    return (
        f"The jackknife strength of {found.strength:.2f} is below {STRONG}: too weak for UJIVE's t test, so rely on "
        f"the {jackknife_ar.NAME} set."
    )


def sentences(found: Jackknife) -> list[str]:
    count = found.dropped_rows
    sums = found.sums
    if sums.clusters:
        dropped = (
            f" It drops {count} row{'s' * (count > 1)} in clusters that the others cannot predict, which leaves "
            f"{sums.rows} rows and {sums.rank} instruments."
        )
        removes = f"{BIAS} UJIVE removes that bias by leaving out each row's whole cluster."
        return [removes + dropped * bool(count), verdict(found)]
    dropped = (
        f" It and UJIVE drop {count} row{'s that are' if count > 1 else ' that is'} fitted exactly, which leaves "
        f"{sums.rows} rows and {sums.rank} instruments."
    )
    return [
        f"{BIAS} UJIVE removes that bias, and its standard error allows effects to differ between rows.",
        verdict(found),
        f"{jackknife_ar.NAME} holds at any strength but assumes one effect, so {DIFFERING_EFFECTS}."
        + dropped * bool(count),
    ]


def notes(statistics: SampleStatistics, shown: list[str]) -> list[str]:
    """Why a default summary has fewer tests than it would with fewer instruments."""
    found = []
    if statistics.form.blind_spot:
        none = "No test that is robust to weak instruments is shown, as the covariance misses their noise."
        return [] if shown else [none]
    if statistics.k >= jackknife_ar.MANY and jackknife_ar.NAME not in shown:
        if jackknife_ar.NAME in catalogue.joint_tests(statistics):
            found.append(f"UJIVE and {jackknife_ar.NAME} are left out, as they are slow with so many controls.")
        elif statistics.wide and not shown:
            found.append(f"No test that is robust to weak instruments is shown: {catalogue.wide_remedy(statistics)}.")
    return found
