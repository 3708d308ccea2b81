"""Which tests a data set allows, why it refuses the others, and which a summary shows.

All of it follows from the `Needs` that each test states.
"""

import dataclasses
import difflib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from ..._numerics import checks
from ..._power.any_rule.rule import Rule
from ..._procedures.base import Test, require_built
from ..._procedures.families import har
from ..._procedures.needs import Default, Errors, Needs, Situation, Unmet
from ..._procedures.registry import NAMED
from ..._regions.calibration import calibrated
from ..estimation.jackknife import UJIVE, Jackknife
from ..sample_statistics import SampleStatistics
from . import jackknife_ar, wild
from .any_rule import AnyRuleProcedure
from .from_rule import procedure_of_rule
from .procedure import MOST_DRAWS, EachCoefficient, Procedure, Request
from .registry import FORMS

# What to offer in place of a test with a limit on k, by whether it is for one coefficient.
_FOR_ANY_K = {False: ("CLR", "AR"), True: ("CLR", "LC")}
_ARGUMENTS = {  # How a user asks for each kind of error.
    Errors.HOMOSKEDASTIC: ["'homoskedastic'"],
    Errors.HETEROSKEDASTIC: ["'HC0'", "'HC1'"],
    Errors.CLUSTERED: ["one-way clusters"],
    Errors.SERIAL: ["'HAC'", "'driscoll-kraay'"],
    Errors.TWO_WAY: ["two-way clusters"],
}


class Entry(NamedTuple):
    """One form of a test, whether it comes from a rule or runs on data only."""

    name: str
    needs: Needs
    build: Callable[[SampleStatistics, Request], Procedure]
    default: Callable[[Situation], Default]
    is_affordable: Callable[[SampleStatistics], bool] = lambda _: True
    obstacle: Callable[[SampleStatistics], str | None] = lambda _: None


def _of_rule(rule: Rule, statistics: SampleStatistics, request: Request) -> Procedure:
    named = functools.partial(procedure_for, small_sample=request.small_sample, seed=request.seed, draws=request.draws)
    return AnyRuleProcedure(statistics, request, rule, named)


def _entry_of(test: Test) -> Entry:
    if isinstance(test, Rule):
        return Entry(test.name, test._needs, functools.partial(_of_rule, test), test._default)
    needs = dataclasses.replace(test._needs, wide=Errors.HOMOSKEDASTIC) if test._closed_form else test._needs
    return Entry(test.name, needs, functools.partial(procedure_of_rule, test), test._default)


def entries() -> list[Entry]:
    """Every form of every named test, in the order in which they are tried."""
    on_data = [Entry(form.name, form.needs, form, form.default, form.is_affordable, form.obstacle) for form in FORMS]
    return on_data + [_entry_of(test) for test in NAMED.values()]


def _available(situation: Situation, *, coefficient: bool) -> list[Entry]:
    return [each for each in entries() if each.needs.coefficient == coefficient and not each.needs.unmet(situation)]


def _recommended(situation: Situation) -> list[Entry]:
    """The joint tests that run here and may be shown by default."""
    shown = [each for each in _available(situation, coefficient=False) if each.default(situation)]
    shown = [each for each in shown if not each.needs.needs_dense_model(situation)]
    return sorted(shown, key=lambda each: each.default(situation))


def coefficient_tests(statistics: SampleStatistics) -> list[str]:
    """The tests that take `coefficient=` on these data."""
    return [each.name for each in _available(statistics.situation, coefficient=True)]


def joint_tests(statistics: SampleStatistics) -> list[str]:
    """The tests of all the endogenous regressors that run on these data."""
    return [each.name for each in _available(statistics.situation, coefficient=False)]


def likelihood_ratio_test(statistics: SampleStatistics) -> str | None:
    """CLR or, beyond the k up to which that can be calibrated, CQLR; None where neither runs."""
    name = "CLR" if statistics.invariant or statistics.k <= calibrated.MAX_K else "CQLR"
    return name if name in joint_tests(statistics) else None


def fallback_tests(situation: Situation) -> list[str]:
    """The tests that run here and hold their level where the covariance is too noisy for the others."""
    kinds = Default.LEADING, Default.FALLBACK
    return [each.name for each in _recommended(situation) if each.default(situation) in kinds]


def default_tests(statistics: SampleStatistics, slow: bool) -> list[str]:
    """The joint tests to show when none are named; with `slow`, those too that only a summary waits for."""
    situation = statistics.situation
    if statistics.form.blind_spot and (statistics.k >= jackknife_ar.MANY or situation.singular_at_every_null):
        return []  # They would take long, to say nothing.
    offered = [each for each in _recommended(situation) if each.is_affordable(statistics)]
    wanted = {Default.ALWAYS, Default.SLOW} if slow else {Default.ALWAYS}
    if all(each.default(situation) not in wanted for each in offered) or statistics.size_doubt(None) is not None:
        wanted.add(Default.FALLBACK)
    return [each.name for each in offered if each.default(situation) in wanted | {Default.LEADING}]


def summary_tests(statistics: SampleStatistics) -> list[str]:
    """CLR-wild is never the remedy that is named, but follows AR-wild where it differs from it and holds its level."""
    names = default_tests(statistics, slow=True)
    if wild.NAME in names and wild.LR_NAME in _affordable(statistics) and statistics.k > 1:
        test = wild.WildLikelihoodRatio(statistics, Request())
        if test.size_doubt is None and wild.WildAndersonRubin.as_remedy(statistics):
            names.insert(names.index(wild.NAME) + 1, wild.LR_NAME)
    return names


def singularity_note(statistics: SampleStatistics) -> str | None:
    if (singularity := statistics.form.singularity) is None:
        return None
    names = [each.name for each in _recommended(statistics.situation)]
    remedy = f"use {_either(names)}" if names else "remove or merge such instruments"
    if singularity.at_every_null and (spot := statistics.form.blind_spot):
        remedy = spot.remedy
    return f"the reduced form's covariance is singular, because {singularity.cause}; {remedy}"


def _either(words: list[str]) -> str:
    return ", ".join(words[:-1]) + " or " * (len(words) > 1) + words[-1]


def _obstacle(statistics: SampleStatistics, form: Entry) -> str | None:
    """What a form whose needs are met would take, if that cannot be afforded."""
    dense = statistics.obstacle if form.needs.needs_dense_model(statistics.situation) else None
    return dense or form.obstacle(statistics)


def _affordable(statistics: SampleStatistics) -> list[str]:
    return [
        each.name for each in _available(statistics.situation, coefficient=False) if not _obstacle(statistics, each)
    ]


def wide_remedy(statistics: SampleStatistics) -> str:
    """The tests that a wide fit can afford."""
    names = default_tests(statistics, slow=True)
    names = names or [name for name in (jackknife_ar.NAME, wild.NAME, "AR") if name in _affordable(statistics)]
    if names:
        return f"ask for {_either(names)}"
    if statistics.errors in Errors.INDEPENDENT:
        return "use fewer instruments or controls"
    return f"use fewer instruments or, if the rows are independent, cov='HC1' and {jackknife_ar.NAME}"


def _remedy(statistics: SampleStatistics, *, coefficient: bool) -> str:
    """Tests that do run on these data."""
    if (spot := statistics.form.blind_spot) and not default_tests(statistics, slow=True):
        return spot.remedy
    if statistics.wide and not coefficient:
        return wide_remedy(statistics)
    of_one = [repr(name) for name in coefficient_tests(statistics)]
    if coefficient and of_one:
        return f"use {_either(of_one)}"
    joint = default_tests(statistics, slow=True)
    remedies = [_either(joint)] if joint else []
    if statistics.p > 1 and of_one:
        remedies.append(f"{_either(of_one)} with coefficient=")
    return f"use {', or '.join(remedies)}" if remedies else "use other instruments or another cov"


def _refusal(
    statistics: SampleStatistics, name: str, needs: Needs, *, coefficient: bool, subject: str = ""
) -> ValueError:
    """Why a form cannot run on these data, and what can."""
    unmet = needs.unmet(statistics.situation)
    p = statistics.p
    if needs.rows and statistics.published:  # No other cov or instruments would help.
        unmet = Unmet.ROWS
    subject = subject or f"the {'subvector ' * needs.coefficient}{name} test"
    remedy = _remedy(statistics, coefficient=coefficient)
    if unmet is Unmet.INSTRUMENTS:
        coefficient = coefficient or p > 1
        runs = [each.name for each in _available(statistics.situation, coefficient=coefficient)]
        if names := [repr(name) for name in _FOR_ANY_K[coefficient] if name in runs]:
            remedy = f"use {_either(names)}" + " with coefficient=" * coefficient
        return ValueError(f"{subject} needs {needs.instruments}, not k={statistics.k}; {remedy}")
    if unmet is Unmet.ONE_REGRESSOR:
        if name == wild.LR_NAME and wild.NAME in _affordable(statistics):
            remedy = f"use {wild.NAME}'s joint test"
        return ValueError(f"{subject} exists only for one endogenous regressor (p = 1), not p={p}; {remedy}")
    if unmet is Unmet.COVARIANCE:
        if name == jackknife_ar.NAME and wild.NAME in _affordable(statistics):
            remedy = f"use {wild.NAME}, which allows for dependent rows"
        allowed = _either([word for errors in needs.errors_with(p) for word in _ARGUMENTS[errors]])
        scope = f"with p={p} regressors " * (needs.errors_with(p) != needs.errors)
        return ValueError(
            f"{scope}{subject} needs cov={allowed}; this fit's is {statistics.form.cov_description}, so {remedy}"
        )
    if unmet is Unmet.ROWS:
        return ValueError(f"{subject} needs the rows of the data, which this fit does not hold; {remedy}")
    return ValueError(f"the {name} test does not exist here: {singularity_note(statistics)}")


def _refuse_for(obstacle: str | None, statistics: SampleStatistics, subject: str) -> None:
    if obstacle is not None:
        raise ValueError(f"{subject} needs {obstacle}; {_remedy(statistics, coefficient=False)}")


def _first_that_runs(
    statistics: SampleStatistics, forms: list[Entry], request: Request, subject: str = ""
) -> Procedure:
    for form in forms:
        if not form.needs.unmet(statistics.situation):
            _refuse_for(_obstacle(statistics, form), statistics, subject or f"the {form.name} test")
            if form.needs.needs_dense_model(statistics.situation):
                return _first_that_runs(statistics.in_full, forms, request)
            return form.build(statistics, request)
    coefficient = request.coefficient is not None
    raise _refusal(statistics, forms[0].name, forms[0].needs, coefficient=coefficient, subject=subject)


def in_full(statistics: SampleStatistics, subject: str) -> SampleStatistics:
    """The statistics with their Sigma, which a wide fit forms only now; or why `subject` cannot be afforded."""
    _refuse_for(statistics.obstacle, statistics, subject)
    return statistics.in_full


def jackknife(statistics: SampleStatistics, subject: str) -> Jackknife:
    """The jackknife's sums, or why `subject` cannot be had. UJIVE, unlike AR-jackknife, allows clusters."""
    (form,) = _forms(jackknife_ar.NAME, coefficient=False)
    if subject == UJIVE:
        form = form._replace(needs=dataclasses.replace(form.needs, errors=Errors.INDEPENDENT | Errors.CLUSTERED))
    _first_that_runs(statistics, [form], Request(), subject)
    return statistics.jackknife


def _forms(name: str, *, coefficient: bool) -> list[Entry]:
    return [each for each in entries() if each.name == name and each.needs.coefficient == coefficient]


def for_each(statistics: SampleStatistics, name: str, request: Request) -> Procedure:
    """A test of one coefficient, applied to each endogenous regressor."""
    parts = tuple(
        _first_that_runs(statistics, _forms(name, coefficient=True), request._replace(coefficient=regressor))
        for regressor in statistics.form.endogenous
    )
    return EachCoefficient(statistics, request, parts) if len(parts) > 1 else parts[0]


def _in_har_form(form: Entry) -> Entry:
    """The robust invariant statistics need the inverse of Sigma, unless Q is sufficient anyway."""
    test = NAMED.get(form.name)
    if test is None or test._any_covariance or form.needs.own_variance:
        return form
    needs = dataclasses.replace(form.needs, singular=form.needs.singular & Errors.HOMOSKEDASTIC)
    return form._replace(name=f"HAR-{form.name}", needs=needs)


def _checked_coefficient(statistics: SampleStatistics, coefficient: Any) -> str:
    names = statistics.form.endogenous + statistics.form.controls
    if isinstance(coefficient, str) and coefficient in names:
        return coefficient
    shown = list(names) if len(names) <= 12 else difflib.get_close_matches(str(coefficient), names, 8, 0)
    remedy = f"name an endogenous regressor or a control: {', '.join(map(repr, shown))}" + ", ..." * (len(names) > 12)
    if not isinstance(coefficient, str):
        raise TypeError(f"coefficient={coefficient!r:.60} is not a name; {remedy}")
    dropped = statistics.form.dropped_columns.get(coefficient)
    problem = f"was dropped, being {dropped}" if dropped else "is unknown"
    raise ValueError(f"coefficient={coefficient!r} {problem}; {remedy}")


def full_name(test: Any) -> str:
    """A test's name as the manual spells it."""
    prefixed = har.PREFIXED.fullmatch(test) if isinstance(test, str) else None
    name = checks.choice("test", prefixed[1] if prefixed else test, [*NAMED, *(form.name for form in FORMS)])
    return "HAR-" * bool(prefixed) + name


def procedure_for(
    statistics: SampleStatistics,
    test: Any,
    small_sample: Any = False,
    seed: Any = 0,
    draws: Any = None,
    coefficient: Any = None,
) -> Procedure:
    """A user's test, ready to run on these data; or a `ValueError` that says why it cannot, and what can."""
    small_sample = statistics.small_sample(small_sample)
    seed = checks.whole_number("seed", seed, 0, 2**32 - 1)
    if draws is not None:  # Sobol points come in powers of two.
        draws = 1 << (checks.whole_number("draws", draws, 1024, MOST_DRAWS) - 1).bit_length()
    if coefficient is not None and statistics.form.endogenous == (_checked_coefficient(statistics, coefficient),):
        coefficient = None  # There is no nuisance.
    prefixed = har.PREFIXED.fullmatch(test) if isinstance(test, str) else None
    request = Request(small_sample, seed, draws, coefficient, har_form=bool(prefixed))

    if isinstance(test, Test):
        if coefficient is not None:
            remedy = _remedy(statistics, coefficient=True)
            raise ValueError(f"coefficient={coefficient!r} needs a test by name; {remedy}")
        return _first_that_runs(statistics, [_entry_of(require_built(test))], request)

    name = full_name(test).removeprefix("HAR-")
    if coefficient is not None:
        if not (forms := _forms(name, coefficient=True)):
            if not (needs := _forms(name, coefficient=False)[0].needs).allows_k(statistics.k):
                raise _refusal(statistics, name, needs, coefficient=True)
            remedy = _remedy(statistics, coefficient=True)
            raise ValueError(f"the {name} test cannot take coefficient={coefficient!r}; {remedy}")
        return _first_that_runs(statistics, forms, request)
    if not (forms := _forms(name, coefficient=False)):
        return for_each(statistics, name, request)
    return _first_that_runs(statistics, [_in_har_form(form) for form in forms] if prefixed else forms, request)
