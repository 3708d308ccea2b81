"""A request for envelopes and power curves, checked in full before any work starts."""

import abc
import collections
import dataclasses
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._engines.options import Options
from .._engines.running import jobs
from .._engines.running.checkpoint import Checkpoint, digest
from .._engines.running.jobs import Job
from .._engines.running.tolerance import warn_if_missed
from .._model.cells import Cells
from .._model.design import Design, cells_of
from .._model.setting import Setting
from .._numerics import checks
from .._procedures.base import Limit, Test, rule_for
from .._procedures.families import har
from .._procedures.registry import NAMED, resolve
from .._regions.calibration.calibrated import CalibratedRule
from .._regions.rules import InvariantRule, VectorRule
from .._report.curves import Curves, Part, plain
from .._runtime import devices
from .._runtime.warning import warn
from . import envelopes, limits
from .learners import minimax  # noqa: F401  (Importing minimax names its test.)


class Plan:
    def __init__(self, design: Design, options: Options, kinds: Sequence[str] = (), tests: Sequence[Any] = ()) -> None:
        self._cells = cells_of(design)
        kinds = [checks.choice("kind", kind, envelopes.KINDS) for kind in kinds]
        tests = [self._resolve(test) for test in tests]
        self._by_null = list(self._cells.by_null())
        setting = self._by_null[0][1].setting
        self._options = options
        self._identity = [kinds, [test._identity(setting) for test in tests]]
        self._kinds = kinds
        self._tests = dict(zip(distinct_names(tests), tests, strict=True))
        self._infinite = np.isinf(self._cells.columns.get("beta0", 0.0))
        at_infinity = self._tests.items() if self._infinite.any() else ()
        self._limits = {name: self._limit_of(test, setting) for name, test in at_infinity}
        extrapolated = (name for name, limit in self._limits.items() if limit is Limit.EXTRAPOLATED)
        self._approaches = {name: limits.Approach(self._cells) for name in extrapolated}
        self._jobs = self._make_jobs([options] * (len(kinds) + len(tests)))

    def _resolve(self, test: Any) -> Test:
        return har.where_needed(resolve(test), self._cells.setting)

    def _limit_of(self, test: Test, setting: Setting) -> Limit:
        return limits.limit_of(test, setting)

    def _fingerprints(self) -> dict[str, str | None]:
        """Of users' functions, by the curve that they decide."""
        functions = {name: test._users_code(self._by_null[0][1].setting) for name, test in self._tests.items()}
        return {name: code.fingerprint() for name, code in functions.items() if code is not None}

    def _rule(self, test: Test, method: str, cells: Cells) -> InvariantRule | VectorRule:
        # Asked to simulate a HAC design, run the general tests even if Sigma is a Kronecker product.
        general = cells.kind == "hac" and method in ("simulation", "qmc")
        vectors = general or (method == "simulation" and test._simulates_vectors(cells.setting))
        if not (test._knows_only_the_nulls_angle and cells.nulls_move):
            return rule_for(test, cells.setting, prefer_vectors=vectors)
        nulls, member_of = np.unique(cells.setting.beta0, return_inverse=True)
        rule = rule_for(test, dataclasses.replace(cells.setting, beta0=nulls))
        assert isinstance(rule, InvariantRule)
        return dataclasses.replace(rule, member_of=member_of)

    def _make_jobs(self, options: list[Options]) -> list[Job]:
        """From options for each envelope and test.

        An invariant rule serves all null values in one job. A rule of the vectors has a job for each of them.
        """
        cells = self._cells
        of_tests = dict(zip(self._tests, options[len(self._kinds) :], strict=True))

        def rules_in(part: Cells, names: Iterable[str]) -> dict[str, InvariantRule | VectorRule]:
            return {name: self._rule(self._tests[name], of_tests[name].method, part) for name in names}

        with devices.using(self._options.devices):
            made = [envelopes.job(kind, cells, own) for kind, own in zip(self._kinds, options, strict=False)]
            for name, approach in self._approaches.items():
                made += _test_jobs(self._tests, rules_in(approach.cells, [name]), of_tests, approach.cells)
            rules = rules_in(self._by_null[0][1], (name for name in self._tests if name not in self._approaches))
            if not cells.nulls_move:
                return made + _test_jobs(self._tests, rules, of_tests, cells)
            invariant = [name for name, rule in rules.items() if isinstance(rule, InvariantRule)]
            made += _test_jobs(self._tests, rules_in(cells, invariant), of_tests, cells)
            for _, part in self._by_null:
                made += _test_jobs(
                    self._tests, rules_in(part, (name for name in rules if name not in invariant)), of_tests, part
                )
        return made

    def _resumed_jobs(self, methods: list[str]) -> list[Job]:
        """Under "auto", work that plain simulation began is finished by it."""
        skipped = len(self._kinds)
        first = self._by_null[0][1]
        if self._options.method != "auto" or "simulation" not in methods or len(methods) != skipped + len(self._tests):
            return self._jobs
        for test, method in zip(self._tests.values(), methods[skipped:], strict=True):
            # "auto" never took the general form of a test that had an invariant one, so that run was another.
            differs = type(self._rule(test, method, first)) is not type(self._rule(test, "auto", first))
            if differs and method == "simulation" and not test._simulates_vectors(first.setting):
                return self._jobs
        plain = dataclasses.replace(self._options, method="simulation")
        return self._make_jobs([plain if method == "simulation" else self._options for method in methods])

    def _model(self) -> dict[str, Any]:
        setting = self._cells.setting
        model = {"design": self._cells.kind, "k": setting.k, "beta0": setting.beta0}
        if "beta0" in self._cells.columns:
            nulls = list(dict.fromkeys(self._cells.columns["beta0"].tolist()))
            model["beta0"] = np.array(plain(nulls if len(nulls) > 1 else nulls[0]), object)
        if self._cells.kind == "hac":
            model |= {"sigma": setting.covariance.sigma, "mu": setting.mu}
        elif setting.omega is not None:
            model["omega"] = setting.omega
        if setting.coefficient is not None:
            model["coefficient"] = setting.coefficient
        if setting.sigma and setting.sigma.sample_size and not self._cells.is_limit:
            model["n"] = setting.sigma.sample_size
        return {name: np.asarray(value).tolist() for name, value in model.items()}

    def _settings(self, chosen: list[Job]) -> dict[str, Any]:
        columns = self._cells.columns
        if not self._cells.nulls_move:  # The model holds a single null, whether or not a table shows it.
            columns = {name: values for name, values in columns.items() if name != "beta0"}
        limit_of = self._cells.setting.covariance.sample_size if self._cells.is_limit else None
        return {
            "tests": digest(self._identity),
            "design": digest([self._model(), columns, self._cells.means, limit_of]),
            "alpha": self._options.alpha,
            "method": [job.method for job in chosen],
            "draws": [job.draws for job in chosen],
            "seed": self._options.seed,
            "dtype": self._options.dtype.name,
        } | self._tolerance()

    def _tolerance(self) -> dict[str, float]:
        return {} if self._options.tolerance is None else {"tolerance": self._options.tolerance}

    def _parts(self, results: list[tuple[Job, np.ndarray]], is_envelope: bool) -> Iterator[Part]:
        """One for each curve, which comes from one job or from one for each null value."""
        options = self._options
        pieces = collections.defaultdict(list)
        for job, result in results:
            for index, name in enumerate(job.curves):
                pieces[name].append((job, result[:, index], None if job.residual is None else job.residual[index]))
        for name, found in pieces.items():
            own_jobs, values, residuals = zip(*found, strict=True)
            power, error = np.hstack(values)
            if len(found) > 1:
                order = np.argsort(np.concatenate([rows for rows, _ in self._by_null]))
                power, error = power[order], error[order]
            limit = None if is_envelope else self._limits.get(name)
            if limit is Limit.REJECTS:
                power[self._infinite] = 1
            elif limit is Limit.EXTRAPOLATED:
                power, error = self._approaches[name].limit(np.array([power, error]))
            job = max(own_jobs, key=lambda job: job.draws or 0)
            if options.tolerance is not None:
                warn_if_missed(name, error, options.tolerance, job.draws)
            dtype = options.dtype.name if job.draws else "float64"
            run = {"alpha": options.alpha, "method": job.method, "draws": job.draws, "seed": options.seed}
            settings = {"curve": name, "envelope": is_envelope} | self._model() | run | {"dtype": dtype}
            settings |= self._tolerance() | job.remarks.get(name, {})
            if "bounds" in settings:
                settings["bounds"] = [one for each in own_jobs for one in each.remarks[name]["bounds"]]
            if known := [float(residual) for residual in residuals if residual is not None]:
                settings["residual"] = max(known)
            yield settings, self._cells.columns | {"power": power, "error": error}

    def _doubts(self, parts: list[Part]) -> list[str]:
        """What to warn of, once the work is done."""
        return []

    def _curves(self, results: list[tuple[Job, np.ndarray]]) -> list[Part]:
        count = len(self._kinds)
        of_tests = {part[0]["curve"]: part for part in self._parts(results[count:], False)}
        return [*self._parts(results[:count], True), *(of_tests[name] for name in self._tests)]

    def run(self, progress: bool | None, checkpoint: str | os.PathLike[str] | None) -> Curves:
        return run([self], progress, checkpoint)


def _joined(parts: Sequence[Part]) -> Part:
    """One curve, from its parts at each rho."""
    every = [settings for settings, _ in parts]
    settings = {name: value for name, value in every[0].items() if name != "omega"}
    for name in ("draws", "residual", "singular", "undecided"):
        if values := [each[name] for each in every if each.get(name) is not None]:
            settings[name] = max(values)
    if "bounds" in settings:
        rhos = (float(columns["rho"][0]) for _, columns in parts)
        settings["bounds"] = [
            {"rho": rho} | one for rho, each in zip(rhos, every, strict=True) for one in each["bounds"]
        ]
    if causes := [each["cause"] for each in every if "cause" in each]:
        settings["cause"] = causes[0]
    if "notes" in settings:
        settings["notes"] = list(dict.fromkeys(note for each in every for note in each["notes"]))
    return settings, {name: np.concatenate([columns[name] for _, columns in parts]) for name in parts[0][1]}


def run(plans: Sequence[Plan], progress: bool | None, checkpoint: str | os.PathLike[str] | None) -> Curves:
    """One request, with a plan for each rho of its design."""
    first, *further = plans
    chosen = first._options.devices
    by_plan = [plan._jobs for plan in plans]
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(checkpoint, chosen)
        if not further:
            by_plan = [first._resumed_jobs(saved.methods)]
        saved.settings = first._settings(by_plan[0])
        if further:
            saved.settings["design"] = digest([plan._settings(plan._jobs)["design"] for plan in plans])
        saved.statistics = first._fingerprints()
    every_job = list(itertools.chain(*by_plan))
    if any(job.method == "quadrature" for job in every_job):
        devices.warn_without_float64(chosen)
    results = iter(jobs.execute(every_job, chosen, progress, saved))
    parts = [plan._curves([next(results) for _ in own]) for plan, own in zip(plans, by_plan, strict=True)]
    curves = list(map(_joined, zip(*parts, strict=True))) if "rho" in first._cells.columns else parts[0]
    for doubt in dict.fromkeys(doubt for plan, own in zip(plans, parts, strict=True) for doubt in plan._doubts(own)):
        warn(doubt)
    return Curves(curves, devices.is_first_process(chosen))


class DataSets(abc.ABC):
    """What `power` and `risk` ask of a `Sample`, which lives with the fits since it must do what they do."""

    @abc.abstractmethod
    def _plan(self, design: Design, options: Options, tests: Sequence[Any]) -> Plan: ...

    @abc.abstractmethod
    def _values(self, functions: Sequence[Any], cells: Cells, options: Options) -> Iterator[tuple[int, Any]]:
        """For `risk`: each cell's row, and for each function of a draw its results on every data set."""


def checked_sample(sample: Any) -> DataSets | None:
    if sample is not None and not isinstance(sample, DataSets):
        raise TypeError(f"sample={sample!r:.60}; build one with ivjax.Sample, as in Sample(n=200)")
    return sample


def _test_jobs(
    tests: dict[str, Test], rules: dict[str, InvariantRule | VectorRule], options: dict[str, Options], cells: Cells
) -> list[Job]:
    """A similar test and its SU form share one job if they can."""
    made = []
    rules = dict(rules)
    while rules:
        name = next(iter(rules))
        rule = rules.pop(name)
        own = options[name]
        if isinstance(rule, CalibratedRule) and own.method != "simulation":
            together = {name: rule}
            for other, candidate in rules.items():
                if isinstance(candidate, CalibratedRule) and rule.shares_rays(candidate, own.alpha):
                    together[other] = candidate
                    del rules[other]
                    break
            made.append(own.calibrated_job(together, cells))
        else:
            # No named test sees the first stage's direction, and without one a seed keeps its draws.
            is_blind = tests[name] in NAMED.values()
            made.append(own.job(name, rule, cells.with_setting(direction=None) if is_blind else cells))
    return made


def distinct(wanted: Sequence[str]) -> list[str]:
    names: list[str] = []
    for each in wanted:
        candidates = (each + f" ({count})" * (count > 1) for count in itertools.count(1))
        names.append(next(name for name in candidates if name not in names))
    return names


def distinct_names(tests: Sequence[Test]) -> list[str]:
    return distinct([test.name for test in tests])
