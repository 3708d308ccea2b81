"""Bounds on the weighted power of the best valid test (Elliott, Müller and Watson 2015).

Let g be the alternatives' mixture, and put any masses w on some *atoms* of the null. The Neyman-Pearson test rejects
where g > sum of w f. No valid test has more weighted power than

    upper = that test's power + sum of w (alpha - its size at the atom).

With its cut-off raised until its size is nowhere above alpha, its own power is the lower bound. The two meet at the
least favourable masses. Each round of the search

1. solves for the masses on a small pilot sample,
2. measures that test on fresh draws, which gives both bounds, and
3. adds atoms where the size is too high, and corrects the pilot by what was measured.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._engines.options import Options
from .._runtime.arrays import Array
from . import fresh_draws, peaks
from .box import Box
from .model import Model, Points, RatioTest
from .pairs import text
from .pilot import Pilot
from .proposal import REPLICATES, RUN, Proposal, layout, mean_and_error

_BOUND_MARGIN = 3.5  # Standard errors. With 16 replicates, a bound then misses once in 600 times at most.
_FIRST_DRAWS = 2 * REPLICATES * RUN
_FEWEST_PLACES, _MOST_PLACES = 32, 256  # For atoms. A Newton step's work grows with their square.
_PILOT_DRAWS_PER_PLACE = 256
_LEAST_RUNS_WITH_A_SWITCH = 16
_MOST_PILOT_ROUNDS = 12
_WARMEST, _COLDEST = 0.25, 1e-4
_UNDECIDED = 0.15  # As a share of alpha. Smoothing over more would misjudge how the sizes respond to the masses.
_MOST_DAMPED = 0.05
_BARRIER_SHARE = 0.03  # Of the tolerance, that the solver may leave in the gap.
# In units that each cost a sixteenth of the gap that a round is expected to leave.
_LADDER = np.array([-40, -20, -13, -9, -6, -3, -1.5, 0, 1.5, 3, 4.5, 6.5, 9, 13, 20, 40, 200, np.inf])
_OWN = int(np.flatnonzero(_LADDER == 0)[0])
_RISING = 0.05  # Of alpha, for each standard deviation.
# It gives up after this many rounds that fail to narrow a gap of so many tolerances.
_PATIENCE, _HOPELESS = 3, 4


class Found(NamedTuple):
    test: RatioTest  # The valid one.
    atoms: np.ndarray  # The nuisance parameters' values.
    lower: float
    upper: float
    error: float
    draws: int
    rising: np.ndarray | None  # A point of a face at which the worst size lies, and beyond which it would be higher.

    @property
    def gap(self) -> float:
        return round(self.upper - self.lower, 12)


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    model: Model
    noise: int
    box: Box
    alternatives: Points
    switch: Any


class _Search:
    def __init__(self, task: Task, options: Options, tolerance: float) -> None:
        box = task.box
        self._task = task
        self._options = options
        self._generator = np.random.default_rng(options.seed)
        self._cover = Points.of(box.thetas(box.cover), places=_FEWEST_PLACES)
        self._places = int(np.clip(1 << (2 * len(box.cover) - 1).bit_length(), _FEWEST_PLACES, _MOST_PLACES))
        self._last_barrier = _BARRIER_SHARE * min(tolerance, options.alpha / 10) / self._places
        # The bounds are rounded outward, to four decimals or more, so that they still hold as printed.
        self._grains = 10 ** max(math.ceil(-math.log10(tolerance)) + 1, 4)
        self._temperature = _WARMEST
        self._damping = 1.0
        self._removed: np.ndarray | None = None  # The excess at each atom that the last step aimed to remove.
        self._atoms = box.cover[self._generator.permutation(len(box.cover))[: self._places // 2]]
        self._masses = np.full(len(self._atoms), 1 / len(self._atoms))
        runs = self._places * _PILOT_DRAWS_PER_PLACE // RUN
        if task.switch is not None:  # Just beyond it, the few draws that do not switch must tell how a size responds.
            runs = max(runs, _LEAST_RUNS_WITH_A_SWITCH)
        self._pilot = Pilot(self._proposal(), runs, options.alpha, self._generator)
        self._settle_on_the_pilot()

    def _test(self, log_cutoff: float = 0) -> RatioTest:
        task = self._task
        atoms = Points.of(task.box.thetas(self._atoms), self._masses * np.exp(log_cutoff), self._places)
        return RatioTest(task.model, task.alternatives, atoms, task.switch)

    def _proposal(self) -> Proposal:
        return Proposal.of(self._test(), self._cover, self._task.noise)

    def _on_pilot(self, values: Array, places: np.ndarray) -> np.ndarray:
        return self._pilot.means(values, self._task.box.thetas(places))

    def _pilot_size(self, places: np.ndarray) -> np.ndarray:
        return self._on_pilot(self._rejects, places)

    def _solve(self, targets: np.ndarray, first_barrier: float) -> None:
        barriers = max(first_barrier, self._last_barrier), self._last_barrier
        solved = self._pilot.solve(self._test().atoms, targets, self._temperature, barriers)
        self._masses, self._shares, self._rejects, self._undecided = solved

    def _add_atoms(self, tops: np.ndarray, excess: peaks.Surface) -> None:
        """Where the size is too high. They replace the atoms that others most outweigh."""
        new = tops[(excess(tops) > 0) & peaks.is_new(tops, self._atoms)][: self._places // 3]
        kept = np.argsort(-self._shares, kind="stable")[: self._places - len(new)]
        atoms = np.vstack([self._atoms[kept], new])
        order = np.lexsort(atoms.T[::-1])  # Neighbours then share a stretch of a net.
        self._atoms, self._masses = atoms[order], np.append(self._masses[kept], np.zeros(len(new)))[order]

    def _settle_on_the_pilot(self) -> None:
        """Cool, and add atoms, until the pilot's own sizes are about right."""
        alpha, box = self._options.alpha, self._task.box

        def allowed(places: np.ndarray) -> np.ndarray:
            """The pilot may overstate the usual test's size, which no masses could mend."""
            if self._task.switch is None:
                return np.full(len(places), alpha)
            return np.maximum(self._on_pilot(self._pilot.usual, places), alpha)

        def excess(places: np.ndarray) -> np.ndarray:
            return self._pilot_size(places) - allowed(places)

        for _ in range(_MOST_PILOT_ROUNDS):
            self._solve(allowed(self._atoms), alpha / 100)
            tops, heights = peaks.highest(excess, box, self._atoms, self._places)
            cooling = _UNDECIDED * alpha * (1 - alpha) / max(self._undecided, 1e-300)
            if heights[0] < alpha / 20 and (cooling > 0.7 or self._temperature == _COLDEST):
                break
            self._temperature = max(self._temperature * np.clip(cooling, 0.2, 1), _COLDEST)
            self._add_atoms(tops, excess)
        else:
            self._solve(allowed(self._atoms), alpha / 100)

    def improve(self) -> None:
        """Aim each atom's size on the pilot as far below where it is as the fresh draws found it too high."""
        if self._removed is not None:
            # The true sizes can respond more than the smoothed ones. Then the last step overshot, so take shorter ones.
            weighted = self._masses * self._removed
            left = weighted @ self._excess(self._atoms) / (weighted @ self._removed + 1e-300)
            self._damping = float(np.clip(self._damping / max(1 - left, 0.5), _MOST_DAMPED, 1))
        self._add_atoms(self._tops, self._excess)
        self._removed = self._excess(self._atoms)
        self._solve(self._pilot_size(self._atoms) - self._damping * self._removed, 10 * self._last_barrier)

    def measure(self, draws: int, expected_gap: float, report: Callable[[int], None]) -> Found:
        alpha, box = self._options.alpha, self._task.box
        slope = self._masses.sum() * self._undecided / self._temperature  # Of power, in the log of the cut-off.
        cutoffs = _LADDER * min(expected_gap / 16 / max(slope, 1e-300), 0.1)
        places = np.vstack([self._atoms, box.grid])
        points = Points.of(box.thetas(places), places=len(box.grid) // 8 * 8 + 8 + self._places)
        rates = fresh_draws.measure(self._proposal(), points, cutoffs, draws, self._options, self._generator, report)

        measured = rates.excess(alpha)
        # Without the usual test's part, the pilot adds no noise where the test always switches.
        beside_usual = functools.partial(self._on_pilot, self._rejects - self._pilot.usual)
        self._excess = peaks.Corrected.through(beside_usual, places, measured[:, _OWN])
        self._tops, heights = peaks.highest(self._excess, box, self._atoms, 2 * self._places)
        at_tops = heights[:, None] + peaks.interpolated(places, measured - measured[:, _OWN, None])(self._tops)
        is_valid = np.vstack([measured, at_tops]).max(axis=0) <= 0
        if measured[:, -1].max() > 0:
            self._require_valid_switch(rates, places)
        rung = int(np.append(is_valid[:-1], True).argmax())

        slack = alpha - rates.size[:, : len(self._atoms), :-1]
        uppers, upper_errors = mean_and_error(rates.power[:, :-1] + np.exp(cutoffs[:-1]) * (self._masses @ slack))
        lowest = np.argmin(uppers + _BOUND_MARGIN * upper_errors)
        power, error = mean_and_error(rates.power[:, rung])
        return Found(
            self._test(min(cutoffs[rung], 600)),
            box.nuisance(self._atoms),
            max(math.floor((power - _BOUND_MARGIN * error) * self._grains) / self._grains, 0.0),
            min(math.ceil((uppers[lowest] + _BOUND_MARGIN * upper_errors[lowest]) * self._grains) / self._grains, 1.0),
            float(max(error, upper_errors[lowest])),
            int(np.prod(layout(draws))) * RUN,
            self._rising_face(heights),
        )

    def _require_valid_switch(self, rates: fresh_draws.Rates, places: np.ndarray) -> None:
        size, error = mean_and_error(rates.size[..., -1])
        if (size - 5 * error).max() > self._options.alpha:
            worst = np.argmax(size - 5 * error)
            raise ValueError(
                f"the switch alone rejects {size[worst]:.4f} of the time at the nuisance value "
                f"{text(self._task.box.nuisance(places)[worst])}, so no test that switches has the level "
                f"{self._options.alpha:g}; switch further out, or to a test with a higher critical value"
            )

    def _rising_face(self, heights: np.ndarray) -> np.ndarray | None:
        alpha, box, step = self._options.alpha, self._task.box, 0.2
        for top in self._tops[heights > min(heights[0], 0) - alpha / 50]:
            inward = np.diag((top == 0).astype(float) - (top == box.lengths)) * np.minimum(box.lengths, step)
            if inward.any() and (self._excess(top[None]) - self._excess(top + inward)).max() > _RISING * alpha * step:
                return box.nuisance(top[None])[0]
        return None


def best(task: Task, options: Options, show: Callable[[float], None]) -> Found:
    """The round with the least gap. `show` is told the share of the work that is done."""
    tolerance, most_draws = options.tolerance, options.draws
    assert tolerance is not None and most_draws is not None
    search = _Search(task, options, tolerance)
    draws, expected_gap = min(_FIRST_DRAWS, most_draws), max(0.02, tolerance)
    rounds: list[Found] = []
    done = 0

    def report(more: int) -> None:
        nonlocal done
        done += more
        show(done / max(min(draws * (expected_gap / tolerance) ** 2, most_draws) + draws, done))

    while True:
        rounds.append(found := search.measure(draws, expected_gap, report))
        gaps = [each.gap for each in rounds]
        has_stalled = len(gaps) > _PATIENCE and min(gaps[-_PATIENCE:]) > 0.8 * min(gaps[:-_PATIENCE])
        if found.gap <= tolerance or draws == most_draws or (has_stalled and min(gaps) > _HOPELESS * tolerance):
            return rounds[int(np.argmin(gaps))]
        search.improve()
        growth = 4 if found.gap > 2.5 * tolerance else 2
        draws = min(growth * draws, most_draws)
        # Noise leaves a gap of up to 30 errors, and on nets it falls a little faster than the root of the draws.
        expected_gap = min(found.gap, 30 * found.error + tolerance) / growth**0.6
