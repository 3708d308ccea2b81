"""Which tests a data set allows, and which of them a summary shows."""

import re
from typing import Any

import numpy as np

from .._numerics import checks
from .._procedures.base import Test
from .._procedures.registry import NAMED
from .._regions.calibrated import NULL_DRAWS
from . import wild
from .hypotheses import RuleProcedure
from .procedure import Procedure
from .sample_statistics import SampleStatistics
from .singular_score import SingularScore

_ROBUST_PREFIX = re.compile(r"HA?R-(.+)", re.IGNORECASE)
# Beyond these, a set takes more than a few seconds, and a summary leaves it out unless it is asked for.
MAX_K_FOR_CLR = 10
MAX_WORK_FOR_WILD = 1e11


def _without_inverse(statistics: SampleStatistics) -> list[str]:
    """The tests that exist although the reduced form's covariance is singular."""
    singularity = statistics.form.singularity
    if singularity is not None and singularity.at_every_null:
        return []
    if statistics.invariant:
        return ["AR", "LM", "CLR"]
    return ["AR", "LM"] if statistics.p == 1 else ["AR"]


def singularity_note(statistics: SampleStatistics) -> str | None:
    if (singularity := statistics.form.singularity) is None:
        return None
    names = _without_inverse(statistics) + [wild.NAME] * statistics.has_bootstrap
    remedy = f"use {' or '.join(names)}" if names else "remove or merge such instruments"
    return f"the reduced form's covariance is singular, because {singularity.cause}; {remedy}"


def procedure_for(
    statistics: SampleStatistics, test: Any, small_sample: Any = False, seed: Any = 0, draws: Any = None
) -> Procedure:
    if not isinstance(small_sample, bool | np.bool_):
        raise TypeError(f"small_sample={small_sample!r}; pass True or False")
    seed = checks.whole_number("seed", seed, 0, 2**32 - 1)
    if draws is not None:  # Sobol points come in powers of two.
        draws = 1 << (checks.whole_number("draws", draws, 1024, 2**22) - 1).bit_length()
    prefixed = _ROBUST_PREFIX.fullmatch(test) if isinstance(test, str) else None
    if not isinstance(test, Test):
        name = checks.choice("test", prefixed[1] if prefixed else test, [*NAMED, wild.NAME])
        if name == wild.NAME:
            return wild.WildAndersonRubin(statistics, seed, draws or wild.DRAWS)
        test = NAMED[name]

    if statistics.form.singularity is not None:
        rotated = prefixed and not statistics.invariant and test is not NAMED["AR"]
        same_as = NAMED["CLR"] if test is NAMED["CQLR"] and statistics.p == 1 else test
        if rotated or same_as not in [NAMED[name] for name in _without_inverse(statistics)]:
            name = "HAR-" * bool(rotated) + test.name
            raise ValueError(f"the {name} test does not exist here: {singularity_note(statistics)}")
        if test is NAMED["LM"] and not statistics.invariant:
            return SingularScore(statistics)
    return RuleProcedure(statistics, test, bool(prefixed), bool(small_sample), seed, draws or NULL_DRAWS)


def default_tests(statistics: SampleStatistics, simulated_clr: bool) -> list[str]:
    if statistics.form.singularity is not None or statistics.invariant or statistics.p > 1:
        names = _without_inverse(statistics)
    else:
        names = ["AR", "LM", "CQLR"] + ["CLR"] * (simulated_clr and statistics.k <= MAX_K_FOR_CLR)
    needed = not names or statistics.size_doubt(None) is not None
    if needed and statistics.has_bootstrap and wild.work(statistics.form) <= MAX_WORK_FOR_WILD:
        names.append(wild.NAME)
    return names
