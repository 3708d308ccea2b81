"""The public entry points for power and envelopes."""

import os
from typing import Any

from .._engines.options import checked
from .._model.design import Design, parts_of
from .._procedures.registry import listed
from .._report.curves import Curves
from .._runtime.devices import Choice as DeviceChoice
from . import one_coefficient
from .plan import DataSets, Plan, checked_sample, run

Path = str | os.PathLike[str]


def power(
    tests: Any,
    design: Design,
    *,
    alpha: float = 0.05,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    devices: DeviceChoice = None,
    progress: bool | None = None,
    checkpoint: Path | None = None,
    tolerance: float | None = None,
    coefficient: int | None = None,
    sample: DataSets | None = None,
) -> Curves:
    """The probability that each test rejects the null, at every cell of a design.

    The errors' covariance is taken as known, unless you pass a `sample`. At a cell on the null, the result is the
    test's size.

    Args:
        tests: A test or a list of them. Each is a name such as "CLR", "AR" or "LM", in any letter case, or a `Test`
            such as `WAP` or `Rule`. Two tests with one name become "name" and "name (2)".
        design: The alternatives, as a `Design`.
        alpha: The significance level, from 1e-8 to 0.999.
        method: "quadrature" (numerical integration, with no draws), "qmc" (randomised quasi-Monte Carlo: evenly spread
            draws) or "simulation" (independent draws, as a plain check). "auto" takes quadrature wherever it applies,
            and otherwise qmc.
        draws: Draws of T for each cell, where there are any. The default is 100,000 for simulation and about as many
            for qmc, which rounds up to whole blocks. It is 512 for a test whose critical value must itself be found
            afresh for each T, as CLR's must under HAC errors. A `Rule` draws until its error is below 4e-5 with one
            instrument, or 5e-4 with more, up to 33 million.
        seed: With `draws` and `dtype`, it fixes a simulated result, on any number of devices.
        dtype: "float32" or "float64" for the draws. The default is that of the `checkpoint`, if the file exists,
            and otherwise float64 on a CPU and float32 elsewhere.
        devices: How many of JAX's devices to use, or a list of them. By default all are used, except that work too
            small to repay an accelerator's compiler stays on the CPU.
        progress: Whether to show a bar once the work has taken two seconds. By default it shows in terminals and
            notebooks.
        checkpoint: A file to which progress is saved, and from which the same call resumes. It stays after the run.
        tolerance: Draw until every error is below this. `draws` is then the most that may be taken.
        coefficient: In `Design.multivariate`, the place of one coefficient to test alone, counting from 0. The tests
            are then "AR", "GKM", "HW", "CLR" and "LM", as `Fit.test` runs them.
        sample: A `Sample`, to draw whole data sets and test each as `Fit.test` would, with its covariance estimated.
            Every test of one regressor that runs on data then runs here, "AR-wild" and "CLR-wild" included. `draws`
            counts data sets, and is 5,000 by default.

    Returns:
        `Curves`, with one curve for each test.

    Raises:
        ValueError: If a test is unknown or does not exist in this design, `method="quadrature"` does not apply to it, a
            statistic of your own has ties, an option is out of range, or the checkpoint is damaged or comes from
            another run.
        TypeError: If `design` is not a `Design`, or another argument has the wrong type.
        ConvergenceError: If a test's critical values cannot be found.

    Warns:
        ConvergenceWarning: If an error stays above `tolerance` or quadrature's own target, or if "auto" has to give up
            quadrature for qmc.
        UserWarning: If the checkpoint cannot be saved, or the devices lack float64 so that quadrature runs on the CPU.
            Also if some of a sample's data sets have a singular covariance, or give a test no result.

    References:
        Andrews, Moreira and Stock (2004), section 3, for the invariant tests, and Moreira and Moreira (2015) for HAC
        errors. The numerical methods are ivjax's own.

    Example:
        >>> import ivjax as iv
        >>> design = iv.Design.polar(k=5, r2=16, theta=[0, 0.5])
        >>> curves = iv.power(["CLR", "AR"], design)
        >>> curves.to_frame()[["curve", "theta", "power"]].round(3)
          curve  theta  power
        0   CLR    0.0  0.050
        1   CLR    0.5  0.386
        2    AR    0.0  0.050
        3    AR    0.5  0.269
    """
    options = checked(alpha, method, draws, seed, dtype, devices, tolerance, checkpoint)
    if (sample := checked_sample(sample)) is not None:
        if coefficient is not None:
            raise ValueError("coefficient= is for several regressors, and a sample has one; omit either")
        return run(
            [sample._plan(Design(part), options, listed(tests)) for part in parts_of(design)], progress, checkpoint
        )
    if coefficient is not None:
        design = one_coefficient.design_for(design, coefficient)
        tests = one_coefficient.tests_for(design, listed(tests))
    return run([Plan(Design(part), options, tests=listed(tests)) for part in parts_of(design)], progress, checkpoint)


def envelope(
    design: Design,
    kind: str = "similar",
    *,
    alpha: float = 0.05,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    devices: DeviceChoice = None,
    progress: bool | None = None,
    checkpoint: Path | None = None,
    tolerance: float | None = None,
    coefficient: int | None = None,
) -> Curves:
    """The power envelope, which is the most power that any test of a class has at each cell of a design.

    Each cell has its own best test, so no one test need reach the envelope everywhere. A test is *similar* if it
    rejects a true null with probability `alpha` at every strength of the instruments. `Design` says what an *invariant*
    test is.

    Args:
        design: The alternatives, as a `Design`.
        kind: The class of tests.

            - "similar": invariant similar tests that treat θ and −θ alike. This is the two-sided envelope.
            - "LU": invariant tests that are locally unbiased, which means that power has zero slope at the null.
            - "one-sided": all invariant similar tests. On `Design.hac` it bounds all similar tests, invariant or not.
            - "SU": strongly unbiased tests, invariant or not. They are similar, and uncorrelated with S under the null.
            - "nonsimilar", "nonsimilar-one-sided": two-sided or one-sided invariant tests of size at most `alpha`.
            - "subvector": tests of one coefficient among two that, like "AR" and "GKM", use only the two eigenvalues of
              the model with the null imposed. It needs `coefficient`.

        alpha, method, draws, seed, dtype, devices, progress, checkpoint, tolerance: As in `power`.
        coefficient: For "subvector", the place of the tested coefficient, counting from 0.

    Returns:
        `Curves`, with one curve that is named after `kind`. The nonsimilar and subvector envelopes are bracketed by two
        curves, such as "nonsimilar lower" and "nonsimilar upper".

    Raises:
        ValueError: If `kind` is unknown or does not exist in this design, as "similar" does not under general HAC
            errors; or for a bad option or checkpoint, as in `power`.
        TypeError: If `design` is not a `Design`, or another argument has the wrong type.
        ConvergenceError: If a best test's critical values cannot be found.

    Warns:
        ConvergenceWarning: As in `power`, or if two bounds stay further apart than they need be.

    References:
        Andrews, Moreira and Stock (2004), sections 5 ("one-sided"), 6.2 ("similar"), 6.4 ("LU") and 7.1
        ("nonsimilar-one-sided"). Andrews, Moreira and Stock (2008), section 4 ("nonsimilar"). Moreira and Moreira
        (2015), proposition 6 ("SU"). "subvector" follows Guggenberger, Kleibergen and Mavroeidis (2019).

    Example:
        >>> import ivjax as iv
        >>> design = iv.Design.polar(k=5, r2=16, theta=0.5)
        >>> curves = iv.envelope(design) + iv.power("CLR", design)
        >>> curves.to_frame()[["curve", "power"]].round(3)
             curve  power
        0  similar  0.390
        1      CLR  0.386
    """
    options = checked(alpha, method, draws, seed, dtype, devices, tolerance, checkpoint)
    if coefficient is not None:
        design = one_coefficient.design_for(design, coefficient)
    return run([Plan(Design(part), options, kinds=[kind]) for part in parts_of(design)], progress, checkpoint)
