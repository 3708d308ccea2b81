"""Learning the weight whose WAP test has the smallest worst-case shortfall from an envelope."""

import dataclasses

import numpy as np

from ..._engines.options import checked
from ..._model.design import Design, cells_of
from ..._numerics import checks
from ..._numerics.errors import ConvergenceWarning
from ..._procedures.families.wap import WAP
from ..._procedures.weighting.weights import Weight
from ..._runtime.devices import Choice as DeviceChoice
from ..._runtime.devices import using, warn_without_float64
from ..._runtime.warning import warn
from . import hac_learning, optimiser
from .ascent import Ascent
from .differentiable import is_on_first_stages
from .family import Family
from .hac_learning import HacFamily
from .invariant_learning import InvariantFamily


@dataclasses.dataclass(frozen=True)
class LearnedWeight:
    """A weight, its test and how near that comes to the envelope, from `learn_weight`.

    Attributes:
        weight: The learned `Weight`.
        test: Its `WAP` test, named "Learned", for `power` or for data.
        regret: The largest shortfall of that test's power from the envelope, over the design.
        lower_bound: No test of its class has a smaller largest shortfall.
        converged: Whether those two came within the tolerance. Both hold either way.
        error: On a HAC design, the most that either's standard error can be. Otherwise the quadrature error, by which
            both are already widened.
        note: The class of tests, and the alternatives to which the test is tuned, in words.

    Example:
        >>> import ivjax as iv
        >>> learned = iv.learn_weight(iv.Design.polar(k=5, r2=[4, 16], theta=[0.5, 1, 1.5]))
        >>> learned.test, learned.regret - learned.lower_bound < 2e-4
        (<Learned test>, True)
    """

    weight: Weight
    test: WAP
    regret: float
    lower_bound: float
    converged: bool
    error: float = 0.0
    note: str = ""


def _learn(family: Family, tolerance: float, steps: int) -> tuple[np.ndarray, float, float, float]:
    """Masses, their regret, the lower bound and the error. It takes more draws while fresh ones show a wider gap."""
    envelope, envelope_error = family.envelope()
    ascent = Ascent(family.search_share * tolerance, family.noise(tolerance))
    log_mass = family.equal_log_masses
    for stage in optimiser.stages(family, envelope, tolerance, steps):
        log_mass = ascent.run(stage.linearise, log_mass, steps).position
        if not stage.is_checked:
            continue
        power, error = family.fresh_power(np.exp(log_mass), tolerance, stage.number)
        widening = 0 if family.simulated else error + envelope_error
        regret = float(np.max(envelope - power + widening))
        lower_bound = float(np.exp(log_mass) @ (envelope - power - widening))
        if not family.simulated or regret - lower_bound <= tolerance:
            break
    return np.exp(log_mass), regret, max(lower_bound, 0.0), float(np.max(error + envelope_error))


def learn_weight(
    design: Design,
    *,
    alpha: float = 0.05,
    tolerance: float | None = None,
    steps: int = 60,
    constraint: str | None = None,
    seed: int = 0,
    devices: DeviceChoice = None,
) -> LearnedWeight:
    """The weight on a design's cells whose `WAP` test has the smallest worst-case shortfall from an envelope.

    That shortfall is the test's *regret*. No test of the class has more average power under a weight than that weight's
    own test, so its average shortfall is a lower bound on every test's regret. The masses are moved until the two meet.

    Where invariant tests apply, the weight is by default symmetric, and the class and the shortfall are those of the
    "similar" `envelope`. With `constraint="similar"` they are those of the "one-sided" one: all invariant similar
    tests, lopsided ones too. On a grid of `beta0`, the weight then moves with the null.

    On `Design.hac`, if Σ is not a Kronecker product, or `constraint` is given with a single `beta0`, the masses lie on
    the pairs (β, μ) and the shortfall is from the "SU" envelope. Power is then simulated, and the regret and its bound
    come from fresh draws.

    Args:
        design: The alternatives, with one regressor and at most 4,000 distinct cells off the null. The test is tuned to
            them and may be poor elsewhere, so space `r2` by no more than a factor of √2. Where power is simulated, give
            many first stages, at most 2,000 cells, at most 60 instruments and a single `beta0`.
        alpha: The significance level.
        tolerance: Stop when the regret is within this of its lower bound. The default is 2e-4, or 0.008 where power is
            simulated.
        steps: The most rounds that the search may take.
        constraint: The class of tests, as in `WAP`. It is "similar" or, on `Design.hac`, "SU". By default it is the
            tests that treat both sides alike where invariant tests apply, and otherwise "SU".
        seed: It fixes the draws, where there are any.
        devices: As in `power`.

    Returns:
        A `LearnedWeight`, with the fields `weight`, `test`, `regret`, `lower_bound`, `converged`, `error` and `note`.

    Raises:
        ValueError: If the design is beyond those limits or has no cell off the null, "SU" is asked for outside
            `Design.hac`, or an option is out of range.
        TypeError: If `design` is not a `Design`, or another argument has the wrong type.
        ConvergenceError: If a test's critical values cannot be found.

    Warns:
        ConvergenceWarning: If the tolerance is not met. The regret and its bound still hold.

    References:
        The search is ivjax's own. Its tests are those of Andrews, Moreira and Stock (2004), section 4, and Moreira and
        Moreira (2015), sections 3 and 4.

    Example:
        >>> import ivjax as iv
        >>> learned = iv.learn_weight(iv.Design.polar(k=5, r2=[4, 16], theta=[0.5, 1, 1.5]))
        >>> learned.converged, round(learned.regret, 2)
        (True, 0.01)
    """
    family = family_of(design, alpha, constraint, seed, devices, "learn_weight")
    steps = checked_steps(steps)
    default, least = (
        (hac_learning.DEFAULT_TOLERANCE, hac_learning.LEAST_TOLERANCE) if family.simulated else (2e-4, 1e-6)
    )
    tolerance = default if tolerance is None else checks.between("tolerance", tolerance, least, 1)
    with using(family.options.devices):
        masses, *figures = zip(*(_learn(part, tolerance, steps) for part in family.separate_problems()), strict=True)
    weight = family.weight(np.concatenate(masses))
    regret, lower_bound, error = map(max, figures)
    converged = regret - lower_bound <= tolerance
    if not converged:
        message = f"learn_weight did not converge: regret {regret:.5f}, lower bound {lower_bound:.5f}; raise steps"
        warn(message, ConvergenceWarning)
    note = f"Among {family.tests} tests. {family.caveat}"
    return LearnedWeight(weight, WAP(weight, family.constraint, "Learned"), regret, lower_bound, converged, error, note)


def checked_steps(steps: int) -> int:
    return checks.whole_number("steps", steps, 0, 10_000)


def family_of(
    design: Design, alpha: float, constraint: str | None, seed: int, devices: DeviceChoice, subject: str
) -> InvariantFamily | HacFamily:
    """The class of tests that a user's arguments name."""
    cells = cells_of(design)
    constraint = None if constraint is None else checks.choice("constraint", constraint, ("SU", "similar"))
    general = is_on_first_stages(cells, subject, constraint == "SU")
    general |= cells.kind == "hac" and bool(constraint) and not cells.nulls_move
    options = checked(alpha, "qmc" if general else "quadrature", seed=seed, chosen=devices)
    warn_without_float64(options.devices)
    if general:
        return HacFamily(design, options, constraint or "SU", subject)
    return InvariantFamily(cells, options, subject, symmetric=constraint is None)
