"""Power on whole data sets, as one job for all the tests. A unit is a data set."""

import abc
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._data.forms.covariance import Covariance
from ..._data.forms.reduced_form import ReducedForm
from ..._engines.options import Options
from ..._engines.running import progress
from ..._engines.running.checkpoint import digest
from ..._engines.running.jobs import Job
from ..._engines.simulation import binomial
from ..._engines.vector_simulation import require_event
from ..._model.design import Design, cells_of
from ..._model.setting import Setting
from ..._numerics.errors import ConvergenceError
from ..._power.plan import Plan
from ..._procedures.base import Limit, Test
from ..._procedures.registry import NAMED, resolve
from ..._report.shortfalls import Part
from ..._runtime import devices
from ..._runtime.arrays import cast, take
from ..._runtime.frozen import FrozenFunction
from ..batched import bootstrap
from ..batched.any_rule import ByRule
from ..batched.batch import Batch, Grid
from ..batched.interface import Reader, Simulation
from ..batched.units import Units
from ..on_data import catalogue
from ..sample_statistics import SampleStatistics
from .one_pass import Pass
from .processes import Process

DEFAULT_DRAWS = 5000  # For an error of 0.003 in a size of 5%, and at most 0.007 in a power.
MAX_DRAWS = 2 * 10**9
_MOST_DRAWS = 2**31  # A data set's number has 32 bits. Only a rare event can ask for more.
_FIRST_STAGE = 256
_TRIALS = 8  # If this many data sets in a row are singular, that is the design and not chance.
_CHUNK_MICROSECONDS = 1e6  # Of a CPU's work, between chances to show progress and to save.
_MICROSECONDS_PER_NUMBER = 0.02
_NUMBERS_IN_A_CHUNK = 2**22  # Of the reduced forms that the host holds at once.
# A data set goes to the host if a variance or a squared length, as a share of its usual size, is below this many
# rounding errors. That is far above what a fit calls singular, so the fit has the last word.
_DOUBTFUL = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 3e-5}


class Source(abc.ABC):
    """Data sets for the cells of one design."""

    process: Process
    covariance: Covariance
    grid: Grid
    limit: Design  # Its cells are those of the result.
    rows: int  # As they are stored,
    n: int  # and as they count.
    columns: int
    description: str
    nested_rank = 0
    triangle: np.ndarray | None = None  # As in `Batch`.
    users_code: FrozenFunction | None = None
    left_out_controls: Callable[[], np.ndarray] | None = None  # As in `Simulation`.

    @abc.abstractmethod
    def form(self, drawn: np.ndarray, truth: int) -> ReducedForm:
        """The fit of a data set, from what `process` drew."""

    def notes(self, name: str) -> list[str]:
        """What a reader of that test's curve must be told."""
        return []

    @functools.cached_property
    def units(self) -> Units:
        return Units.of(self.covariance, self.rows)

    def drawn(self, seed: int, index: int) -> np.ndarray:
        """One data set's columns, on the host."""
        kernel = Pass(self.process, self.units, {}, np.uint32(seed))
        return devices.map_rows(Pass.columns, kernel, np.array([index], np.uint32), batch=1, devices=devices.host())[0]


class _ByName(Test):
    """A test that has no rule, or is asked for in its HAR form."""

    def __init__(self, name: str) -> None:
        self.name = name


def _asked(test: Test) -> Test | str:
    """As `Fit.test` would be given it. By name, Wald and tF are those of the structural residuals."""
    return test.name if isinstance(test, _ByName) or NAMED.get(test.name) is test else test


class SampleJob(Job):
    """For each test and cell, it counts the data sets that are rejected, singular, undecided or outside an event."""

    method = "simulation"
    draws: int

    def __init__(self, tests: Mapping[str, Test], source: Source, options: Options) -> None:
        self.curves = tuple(tests)
        self.draws = self.units = min(options.plain_draws(DEFAULT_DRAWS), _MOST_DRAWS)
        self._tests = [_asked(test) for test in tests.values()]
        self._source = source
        self._options = options
        controls, t = source.columns - source.process.k - 2, cells_of(source.limit).t
        simulation = Simulation(options, source.grid, source.units, controls, t, source.left_out_controls)
        for test in self._tests:
            bootstrap.require_room(test, simulation)
        trial = self._trial()
        self._is_singular_by_design = trial.form.singularity is not None
        self._batched = [catalogue.procedure_for(trial, test).batched(simulation) for test in self._tests]
        self._causes: dict[str, str] = {}  # Why each test first gave no result.

    def _drawn(self, index: int) -> np.ndarray:
        drawn = self._source.drawn(self._options.seed, index)
        if not np.isfinite(drawn).all():
            raise ValueError(f"data set {index} holds NaN or infinity; the sample's function must give finite numbers")
        return drawn

    def _trial(self) -> SampleStatistics:
        """A typical data set, from which a test's refusal comes at once and in a fit's words."""
        found: list[ReducedForm] = []
        for index in range(_TRIALS):
            drawn = self._drawn(index)
            try:
                found.append(form := self._source.form(drawn, 0))
            except ValueError as error:
                refusal = error
                continue
            if form.singularity is None and len(form.r) == self._source.process.k:
                return SampleStatistics(form)
        if not found:
            raise ValueError(f"the sample's data sets cannot be fitted: {refusal}")
        return SampleStatistics(max(found, key=lambda form: len(form.r)))

    @functools.cached_property
    def _pass(self) -> Pass:
        source = self._source
        readers: dict[str, Reader] = {}
        for reader in (each for test in self._batched for each in test.readers()):
            name = type(reader).__name__
            readers[name] = readers.get(name, reader).merged(reader)
        return cast(Pass(source.process, source.units, readers, np.uint32(self._options.seed)), self._options.dtype)

    @functools.cached_property
    def chunk(self) -> int:  # type: ignore[override]
        source = self._source
        numbers = source.rows * source.columns
        cells = math.prod(source.grid.shape)
        passes = 1 + sum(reader.cost for reader in self._pass.readers.values())
        each = _MICROSECONDS_PER_NUMBER * numbers * passes + cells * sum(test.cost for test in self._batched)
        load = devices.layout(
            Pass.__call__, self._pass, np.zeros(1, np.uint32), *self._pass.load(numbers), devices.current()
        )
        held = _NUMBERS_IN_A_CHUNK / (source.process.k * (4 * source.process.k + 2 * cells))
        wanted = min(held, _CHUNK_MICROSECONDS / each if devices.memory(devices.current()) is None else np.inf)
        return max(int(wanted) // load.size * load.size or int(wanted), len(devices.current()))

    def _batch(self, indices: np.ndarray, sums: Any) -> Batch:
        source = self._source
        return Batch(indices, sums, source.grid, source.covariance, source.n, source.nested_rank, source.triangle)

    def _is_regular(self, batch: Batch) -> np.ndarray:
        """Whether each data set is far enough from singular for the programs."""
        least = _DOUBTFUL[self._options.dtype]
        sums = batch.sums
        squares = np.nan_to_num(np.asarray(sums.squares, float))
        scales = np.sqrt(np.diagonal(squares, axis1=1, axis2=2)) + 1e-100
        matrix = squares / (scales[..., None] * scales[:, None])
        if sums.covariance is not None:
            scales = np.repeat(scales, batch.k, axis=1) / np.sqrt(batch.n)
            matrix = np.nan_to_num(sums.covariance) / (scales[..., None] * scales[:, None])
            if self._is_singular_by_design:  # Its tests need only the covariance of the moments at a null.
                null = np.kron([np.cos(1.0), np.sin(1.0)], np.eye(batch.k))
                matrix = null @ matrix @ null.T
        return (np.linalg.eigvalsh(matrix)[:, 0] > least) & (np.asarray(sums.least_share) ** 2 > least)

    def _on_the_host(self, index: int, margins: np.ndarray) -> bool:
        """Let fits fill in the NaN among the margins, tests x truths x nulls. Returns whether they are singular."""
        options = self._options
        drawn = self._drawn(index)
        is_singular = False
        for truth in np.flatnonzero(np.isnan(margins).any(axis=(0, 2))).tolist():
            try:
                statistics = SampleStatistics(self._source.form(drawn, truth))
            except ValueError as error:
                self._causes = dict.fromkeys(self.curves, f"Data set {index} cannot be fitted: {error}.") | self._causes
                is_singular = True
                continue
            is_singular |= statistics.form.singularity is not None or statistics.k < self._source.process.k
            for name, test, own in zip(self.curves, self._tests, margins[:, truth], strict=True):
                if not (left := np.isnan(own)).any():
                    continue
                try:
                    with devices.using(devices.host()):
                        procedure = catalogue.procedure_for(statistics, test, seed=(options.seed + index) % 2**32)
                        own[left] = procedure.margins(options.alpha, self._source.grid.nulls[left, None])
                except (ValueError, TypeError, ConvergenceError) as error:
                    # A rule may not suit the instruments that a singular data set has left.
                    if isinstance(error, TypeError) and not is_singular:
                        raise
                    self._causes.setdefault(name, f"On data set {index} it gave {type(error).__name__}: {error}.")
        return is_singular

    def _regular(self, start: int, stop: int) -> tuple[np.ndarray, Batch | None]:
        """Which of these data sets are regular, and those."""
        indices = np.arange(start, stop, dtype=np.uint32)
        sums = self._pass.run(indices, self._source.rows * self._source.columns)
        is_regular = self._is_regular(self._batch(indices, sums))
        return is_regular, self._batch(indices[is_regular], take(sums, is_regular)) if is_regular.any() else None

    def run(self, start: int, stop: int) -> np.ndarray:
        is_regular, batch = self._regular(start, stop)
        margins = np.full((stop - start, len(self._tests), *self._source.grid.shape), np.nan)
        if batch is not None:
            margins[is_regular] = np.stack([test.margins(batch) for test in self._batched], axis=1)
        singular = np.full(stop - start, self._is_singular_by_design)
        for place in np.flatnonzero(np.isnan(margins).any(axis=(1, 2, 3))):
            singular[place] = self._on_the_host(start + int(place), margins[place])
        kinds = np.broadcast_arrays(margins < 0, singular[:, None, None, None], np.isnan(margins), np.isposinf(margins))
        return np.sum(kinds, axis=1, dtype=np.int64).reshape(len(kinds), len(self._tests), -1)

    def values(self) -> np.ndarray:
        """In place of counts, for tests that are all rules: tests x results x cells x the regular data sets."""
        found = []
        starts = range(0, self.units, self.chunk)
        for start in progress.each_of(starts, self.curves[:1] * len(starts)):
            if (batch := self._regular(start, min(start + self.chunk, self.units))[1]) is not None:
                found.append(np.stack([test.results(batch) for test in self._batched if isinstance(test, ByRule)]))
        values = np.concatenate(found, axis=2)
        return values.reshape(*values.shape[:3], -1).mT

    def finish(self, total: np.ndarray) -> np.ndarray:
        rejections, singular, undecided, outside = total
        for name, own in zip(self.curves, outside, strict=True):
            require_event(name, 1 - own / self.draws)
        self.remarks = {
            name: self._remarks(name, int(singular.max()), int(own.max()))
            for name, own in zip(self.curves, undecided, strict=True)
        }
        return np.stack(binomial(rejections, self.draws - outside))

    def _remarks(self, name: str, singular: int, undecided: int) -> dict[str, Any]:
        found = {"sample": self._source.description, "singular": singular, "undecided": undecided}
        if undecided and name in self._causes:  # A resumed run knows only the causes that it met itself.
            found["cause"] = self._causes[name]
        return found | {"notes": self._source.notes(name) + _doubts(found | {"curve": name, "draws": self.draws})}


def _doubts(settings: Mapping[str, Any]) -> list[str]:
    name, singular, undecided, draws = (settings[key] for key in ("curve", "singular", "undecided", "draws"))
    found = []
    if singular:
        found.append(
            f"{singular:,} of the {draws:,} data sets have a singular covariance or collinear instruments. Each was "
            "tested as a fit would test it."
        )
    if undecided:
        count = f"{name} gives no result on {undecided:,} of the {draws:,} data sets, which count as not rejected."
        found.append(f"{count} {settings.get('cause', '')}".strip())
    return found


class SamplePlan(Plan):
    def __init__(self, source: Source, options: Options, tests: Sequence[Any]) -> None:
        if options.method not in ("auto", "simulation"):
            raise ValueError(f"method={options.method!r} does not apply to whole data sets; omit it, or omit sample=")
        # With a tolerance, `draws` only limits what that takes.
        wanted = min(options.draws or np.inf, np.inf if options.tolerance is None else options.worst_case)
        if MAX_DRAWS < wanted < np.inf:
            asked = f"draws={options.draws:,}" if options.tolerance is None else f"tolerance={options.tolerance:g}"
            raise ValueError(f"{asked} can take {wanted:,} whole data sets, and the limit is {MAX_DRAWS:,}")
        self._source = source
        super().__init__(source.limit, options, tests=tests)

    def _resolve(self, test: Any) -> Test:
        if isinstance(test, Test):
            return resolve(test)
        name = catalogue.full_name(test)
        return NAMED.get(name) or _ByName(name)

    def _limit_of(self, test: Test, setting: Setting) -> Limit:
        """On data a test keeps its shape at a distant null, so there is nothing to extrapolate."""
        limit = super()._limit_of(NAMED.get(test.name.removeprefix("HAR-"), test), setting)
        return Limit.REGULAR if limit is Limit.EXTRAPOLATED else limit

    def _make_jobs(self, options: list[Options]) -> list[Job]:
        own = self._options.within_event(any(test._has_event for test in self._tests.values()))
        return [own.staged(SampleJob(self._tests, self._source, own), 1, _FIRST_STAGE)]

    def _resumed_jobs(self, methods: list[str]) -> list[Job]:
        return self._jobs

    def _settings(self, chosen: list[Job]) -> dict[str, Any]:
        source = self._source
        covariance = source.covariance
        known = [
            source.description,
            source.drawn(0, 0),
            source.grid,
            covariance.kind,
            covariance.lags,
            covariance.groups,
        ]
        arrays = [] if source.users_code else [source.process]
        return super()._settings(chosen) | {"sample": digest(known + arrays)}

    def _fingerprints(self) -> dict[str, str | None]:
        of_tests = super()._fingerprints()
        if self._source.users_code is None:
            return of_tests
        own = self._source.users_code.fingerprint()
        both = {name: (own, of_tests.get(name, "")) for name in self._tests}
        return {name: None if None in pair else "".join(map(str, pair)) for name, pair in both.items()}

    def _doubts(self, parts: list[Part]) -> list[str]:
        return [doubt for settings, _ in parts for doubt in _doubts(settings)]
