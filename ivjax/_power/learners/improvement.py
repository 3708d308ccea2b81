"""The test that gains most over a given one while losing almost nothing, and a bound on what any test can gain."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.special

from ..._engines.options import Options
from ..._model.design import Design, cells_of
from ..._numerics import checks
from ..._numerics.errors import ConvergenceError, ConvergenceWarning
from ..._procedures.base import Test
from ..._procedures.families.wap import WAP
from ..._procedures.registry import resolve
from ..._runtime.devices import Choice as DeviceChoice
from ..._runtime.devices import using
from ..._runtime.warning import warn
from ..plan import Plan
from . import hac_learning, optimiser
from .ascent import Ascent
from .descent import Descent
from .family import Family
from .invariant_learning import QUADRATURE_NOISE
from .learning import checked_steps, family_of
from .midpoints import designs_between

if TYPE_CHECKING:
    import pandas as pd

# By quadrature.
_DEFAULT_TOLERANCE = 1e-4
_LEAST_TOLERANCE = 1e-6
_FALSE_ALARM = 0.005  # The chance that simulation error alone makes some cell seem to lose more than the slack.
# Added to the seed. The given test has one set of draws for the search and another for the verdict, and neither is
# that of any stage.
_SEARCH_SEED = optimiser.STAGES
_VERDICT_SEED = optimiser.STAGES + 1
_BETWEEN_COARSENING = 2  # No bound rests on the gain between the cells, so it takes a quarter of the draws.


@dataclasses.dataclass(frozen=True, eq=False)
class Improvement:
    """An improved test, its gain and a bound on any test's gain, from `improve`.

    Attributes:
        test: The improved `WAP` test, for `power` or for data. If no test of the class matches the given one, it is the
            one that loses least at its worst.
        gain: Its power less the given test's, in each cell of the design.
        mean_gain: The mean of `gain`.
        upper_bound: No test of the class that loses at most `slack` in every cell has a greater mean gain. It is minus
            infinity if there is no such test.
        error: Where power is simulated, the most that the standard error of any of the above can be. Otherwise the
            quadrature error, by which the bound is already widened.
        converged: Whether the test keeps within the slack and comes within the tolerance of the bound, which holds
            either way.
        note: The finding in words.
        between: A frame of the "gain" and its "error" halfway between the cells, where the slack is not enforced. If it
            shows a large loss, use a finer design.

    Example:
        >>> import ivjax as iv
        >>> better = iv.improve("AR", iv.Design.polar(k=5, r2=[4, 16], theta=[0.5, 1, 1.5]))
        >>> better.test, better.gain.shape, list(better.between)
        (<Improved AR test>, (6,), ['r2', 'theta', 'gain', 'error'])
    """

    test: WAP
    gain: np.ndarray = dataclasses.field(repr=False)
    mean_gain: float
    upper_bound: float
    error: float
    converged: bool
    note: str
    between: "pd.DataFrame" = dataclasses.field(repr=False)


class _Power(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    simulated: bool


def _power(test: Test, design: Design, options: Options, offset: int) -> _Power:
    curves = Plan(design, options.reseeded(offset), tests=[test]).run(False, None)
    frame = curves.to_frame()
    simulated = any(settings["method"] != "quadrature" for settings in curves.settings)
    return _Power(frame.power.to_numpy(), frame.error.to_numpy(), simulated)


def _difference(ours: _Power, theirs: _Power) -> _Power:
    """Standard errors from separate draws add in squares, and quadrature errors add outright."""
    simulated = ours.simulated or theirs.simulated
    return _Power(ours.value - theirs.value, (np.hypot if simulated else np.add)(ours.error, theirs.error), simulated)


class _Verdict(NamedTuple):
    """What one WAP test shows, from power that played no part in choosing it."""

    test: WAP
    gain: _Power
    upper_bound: float
    error: float
    least_loss: float  # Every test of the class loses this much in some cell, even allowing for error.
    keeps_within_slack: bool


class _Search:
    def __init__(self, test: Test, design: Design, family: Family, slack: float, tolerance: float | None) -> None:
        self.given_test = test
        self.design = design
        self.family = family
        self.slack = slack
        # Whether the given test is simulated shows only once it has run.
        if_simulated = max(tolerance or hac_learning.DEFAULT_TOLERANCE, hac_learning.LEAST_TOLERANCE)
        self.precision = hac_learning.CHECK_SHARE * if_simulated
        self.options = dataclasses.replace(family.options, method="auto", tolerance=self.precision)
        self.target = _power(test, design, self.options, _SEARCH_SEED)
        self.given = _power(test, design, self.options, _VERDICT_SEED) if self.target.simulated else self.target
        self.simulated = family.simulated or self.target.simulated
        self.tolerance = if_simulated if self.simulated else tolerance or _DEFAULT_TOLERANCE
        self.noise = max(self.target.error.max(), self.precision if family.simulated else QUADRATURE_NOISE)
        self.errors_allowed = -scipy.special.ndtri(_FALSE_ALARM / len(design)) if self.simulated else 1.0

        # Of the cells that share a point, the one where the given test is best decides whether the slack is kept.
        self.on_null = family.point < 0
        order = np.lexsort((-self.target.value, family.point))
        self.binding = order[np.searchsorted(family.point[order], np.arange(len(family)))]
        self.share = np.bincount(family.point[~self.on_null]) / len(design)
        # On the null, and next to it, no test of size alpha has more power than a one-sided z test.
        distance = np.abs(cells_of(design).m[self.on_null])
        self.null_ceiling = scipy.special.ndtr(distance + scipy.special.ndtri(self.options.alpha))

    def null_loss(self) -> float:
        """What every test of the class loses because the given one over-rejects."""
        surely = (self.given.value - self.errors_allowed * self.given.error)[self.on_null]
        return np.max(surely - self.null_ceiling, initial=-np.inf)

    def verdict(self, mass: np.ndarray, multipliers: np.ndarray, stage: int) -> _Verdict:
        test = WAP(self.family.weight(mass), self.family.constraint, f"Improved {self.given_test.name}")
        gain = _difference(_power(test, self.design, self.options, stage), self.given)
        allowance = self.errors_allowed * gain.error
        hopeful = gain.value.copy()
        hopeful[self.on_null] = self.null_ceiling - self.given.value[self.on_null]
        bound = hopeful.mean() + multipliers @ (gain.value[self.binding] + self.slack)
        bound_error = gain.error.mean() + multipliers @ gain.error[self.binding]
        least_loss = -mass @ (gain.value + allowance)[self.binding] / mass.sum()
        return _Verdict(
            test,
            gain,
            # Error can leave the bound below what was found, and raising a bound does it no harm.
            float(max(bound + (0 if self.simulated else bound_error), gain.value.mean())),
            float(max(bound_error, gain.error.max())),
            float(max(least_loss, self.null_loss())),
            bool(np.all(gain.value + allowance >= -self.slack)),
        )

    def has_converged(self, verdict: _Verdict) -> bool:
        return verdict.keeps_within_slack and verdict.upper_bound - float(verdict.gain.value.mean()) <= self.tolerance

    def run(self, steps: int) -> _Verdict:
        """Search on an approximation to power, and on a better one for as long as the verdict goes against it."""
        target = self.target.value[self.binding]
        hopeless = self.slack + 2 * self.errors_allowed * self.noise  # Both tests' power has that noise.
        descent = Descent(self.share, self.slack, self.tolerance, self.noise, hopeless)
        multipliers = np.zeros(len(self.family))
        for stage in optimiser.stages(self.family, target, self.tolerance, steps):
            multipliers, model, _ = descent.run(stage.linearise, multipliers, steps)
            if model.bound > hopeless or self.null_loss() > self.slack:
                ascent = Ascent(self.tolerance, self.family.noise(self.tolerance))
                nearest = ascent.run(stage.linearise, model.log_mass, steps).model
                mass = np.exp(max(model, nearest, key=lambda candidate: candidate.bound).log_mass)
                if (verdict := self.verdict(mass, 0 * multipliers, stage.number)).least_loss > self.slack:
                    break
            if not stage.is_checked:
                continue
            verdict = self.verdict(self.share + multipliers, multipliers, stage.number)
            if self.has_converged(verdict) or verdict.least_loss > self.slack:
                break
            if not self.simulated:  # Make up for the coarse rule's error at these masses, in the later stages.
                target -= model.shortfall + verdict.gain.value[self.binding]
        return verdict

    def between(self, test: Test) -> "pd.DataFrame":
        import pandas as pd

        def frame(design: Design, gain: np.ndarray, error: np.ndarray) -> "pd.DataFrame":
            return pd.DataFrame(cells_of(design).columns).assign(gain=gain, error=error)

        frames = []
        options = dataclasses.replace(self.options, tolerance=_BETWEEN_COARSENING * self.precision)
        for design in designs_between(self.design, centres_only=self.simulated):
            try:
                given = _power(self.given_test, design, options, _VERDICT_SEED)
                frames.append(frame(design, *_difference(_power(test, design, options, 0), given)[:2]))
            except ConvergenceError as error:  # The result on the user's own cells still stands.
                message = f"the gain between the cells is missing at {len(design)} points: {error}"
                warn(message, ConvergenceWarning)
        return pd.concat(frames, ignore_index=True) if frames else frame(self.design, *self.given[:2]).iloc[:0]


def improve(
    test: Any,
    design: Design,
    slack: float = 1e-3,
    *,
    alpha: float = 0.05,
    tolerance: float | None = None,
    steps: int = 60,
    constraint: str | None = None,
    seed: int = 0,
    devices: DeviceChoice = None,
) -> Improvement:
    """The test of a class that gains most power over a given one on average, while losing almost none in any cell.

    An envelope takes another test in each cell, so a gap below it need not mean that one test could do better
    everywhere. This settles the matter, with a bound on what any test of the class can gain. The classes are those of
    `learn_weight`.

    Where either test's power is simulated, the gain and the bound come from draws that the search never saw.

    Args:
        test: The test to improve, as a name or a `Test`. It need not be of the class.
        design: The alternatives, within the limits of `learn_weight`. A grid of `beta0` works where invariant tests
            apply.
        slack: The most power that may be lost in any cell. Where power is simulated, it is kept only to within three or
            four standard errors, so choose one above the result's `error`.
        alpha, steps, constraint, seed, devices: As in `learn_weight`.
        tolerance: Stop when the mean gain is within this of its bound. The default is 1e-4, or 0.008 where power is
            simulated.

    Returns:
        An `Improvement`, with the fields `test`, `gain`, `mean_gain`, `upper_bound`, `error`, `converged`, `note` and
        `between`.

    Raises:
        ValueError: If the test is unknown or does not exist in this design, or `slack` is not from 0 to 1; or as in
            `learn_weight`.
        TypeError: If an argument has the wrong type.
        ConvergenceError: If a test's critical values cannot be found.

    Warns:
        ConvergenceWarning: If the tolerance is not met, or the gain between the cells cannot be found. Also if no test
            of the class matches the given one, as can happen if that is biased or over-rejects. The bound is then −∞,
            and the message says how much every test must lose.

    References:
        Ketz, McCloskey and Scherer (2025), arXiv 2512.19843.

    Example:
        >>> import ivjax as iv
        >>> better = iv.improve("AR", iv.Design.polar(k=5, r2=[4, 16], theta=[0.5, 1, 1.5]))
        >>> better.converged, round(better.mean_gain, 2), round(better.upper_bound, 2)
        (True, 0.02, 0.02)
    """
    test = resolve(test)
    slack = checks.scalar("slack", slack, 0, 1)
    steps = checked_steps(steps)
    family = family_of(design, alpha, constraint, seed, devices, "improve")
    if tolerance is not None:
        least = hac_learning.LEAST_TOLERANCE if family.simulated else _LEAST_TOLERANCE
        tolerance = checks.between("tolerance", tolerance, least, 1)
    with using(family.options.devices):
        search = _Search(test, design, family, slack, tolerance)
        if tolerance is not None and search.tolerance > tolerance:
            message = f"tolerance is raised to {search.tolerance:g}, since the power of {test.name} is simulated"
            warn(message)
        verdict = search.run(steps)
        between = search.between(verdict.test)
    gain = verdict.gain.value
    matched = verdict.least_loss <= slack
    converged = matched and search.has_converged(verdict)
    note = _finding(test.name, family, slack, verdict, converged)
    if not converged:
        warn(note, ConvergenceWarning)
    if len(between):
        note += f" Between the cells its gain runs from {between.gain.min():.2g} to {between.gain.max():.2g}"
        note += f", with standard errors of up to {between.error.max():.1g}." if search.simulated else "."
    bound = verdict.upper_bound if matched else -np.inf
    note = f"{note} {family.caveat}"
    return Improvement(verdict.test, gain, float(gain.mean()), bound, verdict.error, converged, note, between)


def _finding(name: str, family: Family, slack: float, verdict: _Verdict, converged: bool) -> str:
    gain = verdict.gain.value
    if verdict.least_loss > slack:
        return (
            f"No test of the class matches {name}: every {family.tests} test loses at least {verdict.least_loss:.3g} "
            f"in some cell, and slack={slack:g}. The nearest one found loses {-gain.min():.3g}."
        )
    bound = (
        f"No {family.tests} test that loses at most {slack:g} in every cell gains more than {verdict.upper_bound:.3g} "
        f"over {name} on average. The test found gains {gain.mean():.3g}, and from {gain.min():.3g} to "
        f"{gain.max():.3g} by cell."
    )
    if verdict.gain.simulated:
        bound += f" Standard errors are at most {verdict.error:.1g}."
    return bound if converged else f"improve did not converge; raise steps, slack or tolerance. {bound}"
