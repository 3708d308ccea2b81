"""What a test must supply to run on a data set."""

import abc
import dataclasses
import functools
from typing import ClassVar, NamedTuple

import numpy as np

from ..._model.circle import Intervals
from ..._procedures.needs import Default, Needs, Situation
from ..._regions.rules import Outcome
from ..._report.inference_results import ConfidenceSet, TestResult
from ..batched.interface import BatchedTest, ByFits, Simulation
from ..estimation.leverage import Doubt
from ..sample_statistics import SampleStatistics
from ..sets.split import Split

MOST_DRAWS = 2**22


class Request(NamedTuple):
    """A user's options, already checked. A test ignores those that do not concern it."""

    small_sample: bool = False
    seed: int = 0
    draws: int | None = None  # None leaves the choice to the test.
    coefficient: str | None = None
    har_form: bool = False  # Whether the name had the prefix HAR- or HR-.


@dataclasses.dataclass(frozen=True, eq=False)
class Procedure(abc.ABC):
    """A test, applied to one data set."""

    statistics: SampleStatistics
    request: Request

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @abc.abstractmethod
    def outcomes(self, beta0: np.ndarray) -> Outcome:
        """The statistic, the p-value and its error, for each row of `beta0`."""

    @abc.abstractmethod
    def accepted(self, alpha: float) -> Intervals:
        """The null values that are not rejected, with one regressor."""

    def margins(self, alpha: float, beta0: np.ndarray) -> np.ndarray:
        """For each row of `beta0`: negative where the test rejects."""
        return self.outcomes(beta0).pvalue - alpha

    def batched(self, simulation: Simulation) -> BatchedTest:
        """The same test for simulated data sets that are like this one, many at a time."""
        return ByFits()

    def at_level(self, level: float) -> "Procedure":
        """A rule's `outcomes` are decisions, which may depend on the level. A p-value does not."""
        return self

    @property
    def simulated(self) -> bool:
        return False

    @property
    def has_projection(self) -> bool:
        return False

    @property
    def f_dof(self) -> int | None:
        """The denominator degrees of freedom, if the statistic is referred to F."""
        return None

    @property
    def size_doubt(self) -> Doubt | None:
        """Why the test is likely to over-reject on these data, if it is."""
        return self.statistics.size_doubt(None)

    def projected(self, alpha: float, index: int) -> Intervals:
        """With several regressors, the values of one coefficient that the joint region holds."""
        statistics = self.statistics
        remedies = []
        if not statistics.situation.singular_at_every_null:
            remedies.append(f"pass coefficient= with {'CLR' if statistics.homoskedastic else 'LC'} for one coefficient")
            remedies.append("use 'AR' for the projected sets")
        remedies.append("call plot() for the joint region" if statistics.p == 2 else "call test() at chosen values")
        raise ValueError(
            f"the {self.name} confidence set exists only for one endogenous regressor (p = 1), not "
            f"p={statistics.p}; {', or '.join(remedies)}"
        )

    def result(self, beta0: np.ndarray) -> TestResult:
        values = (float(np.ravel(part)[0]) for part in self.outcomes(beta0[None]))
        return TestResult(self.name, beta0.item() if len(beta0) == 1 else tuple(beta0.tolist()), *values)

    def sets(self, level: float) -> dict[str, ConfidenceSet]:
        """Each regressor's confidence set."""
        names = self.statistics.form.endogenous
        alpha = 1 - level
        found = [self.projected(alpha, j) for j in range(len(names))] if len(names) > 1 else [self.accepted(alpha)]
        return {name: ConfidenceSet(self.name, level, pieces) for name, pieces in zip(names, found, strict=True)}


def without_small_sample_form(procedures: list[Procedure]) -> str | None:
    """What to tell a user who asked for that form, of the tests that have none."""
    names = [each.name for each in procedures if each.request.small_sample and each.f_dof is None]
    if not names:
        return None
    return f"{', '.join(names)} ha{'ve' if names[1:] else 's'} no small-sample form, and so no correction was made."


class Form(Procedure):
    """A form of a test that runs on data without a rule. List it in this folder's `registry.py`.

    It is built only where its `needs` are met, so it checks none of them itself.
    """

    name: ClassVar[str]
    needs: ClassVar[Needs]
    rejects_for: ClassVar[str] = ""  # For the manual's table, unless the name has a rule too.

    @classmethod
    def default(cls, situation: Situation) -> Default:
        """Whether a summary shows it unasked, where its needs are met."""
        return Default.NEVER

    @classmethod
    def is_affordable(cls, statistics: SampleStatistics) -> bool:
        """Whether its set takes no more than a few seconds, as that of a test shown unasked must."""
        return True

    @classmethod
    def obstacle(cls, statistics: SampleStatistics) -> str | None:
        """What it needs, if it cannot be afforded even when it is asked for. This must take no time."""
        return None

    @classmethod
    def as_remedy(cls, statistics: SampleStatistics) -> str | None:
        """How `SizeWarning` names a test whose default is `FALLBACK`; None if it is of no use on these data."""
        return cls.name


class CoefficientForm(Form):
    """A test of one coefficient. Its null values have one column."""

    @property
    def coefficient(self) -> str:
        assert self.request.coefficient is not None
        return self.request.coefficient

    @functools.cached_property
    def split(self) -> Split:
        return Split.of(self.statistics.full, self.coefficient)

    def sets(self, level: float) -> dict[str, ConfidenceSet]:
        return {self.coefficient: ConfidenceSet(self.name, level, self.accepted(1 - level))}


@dataclasses.dataclass(frozen=True, eq=False)
class EachCoefficient(Procedure):
    """A test of one coefficient, asked of several regressors without naming one. It has sets but no joint test."""

    parts: tuple[Procedure, ...]

    @property
    def name(self) -> str:
        return self.parts[0].name

    @property
    def f_dof(self) -> int | None:
        return self.parts[0].f_dof

    def outcomes(self, beta0: np.ndarray) -> Outcome:
        raise ValueError(
            f"the {self.name} test is of one coefficient, and there are p={self.statistics.p}; name one, as in "
            f"test({self.name!r}, coefficient={self.parts[0].request.coefficient!r}), or use 'AR' or 'LM' for a "
            "joint test"
        )

    def accepted(self, alpha: float) -> Intervals:
        raise NotImplementedError("there are several regressors")

    def sets(self, level: float) -> dict[str, ConfidenceSet]:
        return {name: found for part in self.parts for name, found in part.sets(level).items()}
