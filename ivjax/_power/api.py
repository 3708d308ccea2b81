"""The public entry points for power, envelopes and least favourable distributions."""

import collections
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._model.design import Cells, Design, cells_of
from .._numerics import checks
from .._numerics import devices as placement
from .._procedures import nonsimilar
from .._procedures.base import rule_for
from .._procedures.registry import resolve_all
from .._report.curves import Curves
from .._report.distribution import LeastFavorable
from . import envelopes, jobs, mixtures, one_point
from .checkpoint import Checkpoint, digest
from .jobs import Job
from .options import Options, checked

Path = str | os.PathLike[str]
DeviceChoice = int | Sequence[Any] | None


def _run(
    build: Callable[[], list[Job]],
    identity: Any,
    cells: Cells,
    options: Options,
    progress: bool | None,
    path: Path | None,
) -> Curves:
    with placement.using(options.devices):
        work = build()
    if any(job.method == "quadrature" for job in work):
        placement.warn_without_float64(options.devices)
    setting = cells.setting
    common = {"alpha": options.alpha, "seed": options.seed, "dtype": options.dtype.name}
    checkpoint = None
    if path is not None:
        covariance = setting.sigma and (setting.sigma.sigma, setting.sigma.sample_size)
        design = digest(
            [
                cells.kind,
                setting.k,
                cells.columns,
                cells.mu,
                setting.omega,
                setting.beta0,
                covariance,
                cells.means,
            ]
        )
        engines = {"method": [job.method for job in work], "draws": [job.draws for job in work]}
        many_hosts = any(device.process_index != jax.process_index() for device in options.devices)
        checkpoint = Checkpoint(
            path, {"tests": digest(identity), "design": design} | common | engines, many_hosts
        )

    described = {"design": cells.kind, "k": setting.k, "beta0": np.asarray(setting.beta0).tolist()}
    if setting.omega is not None:
        described |= (
            {"sigma": setting.sigma.sigma.tolist()} if setting.sigma else {"omega": setting.omega.tolist()}
        )
        described |= {"mu": np.asarray(setting.mu).tolist()} if setting.sigma else {}
    parts = []
    for job, result in zip(work, jobs.execute(work, options.devices, progress, checkpoint), strict=True):
        engine = {"method": job.method, "draws": job.draws} | (
            {"dtype": "float64"} if job.draws is None else {}
        )
        for name, power, error in zip(job.curves, *result, strict=True):
            parts.append(
                (
                    {"curve": name} | described | common | engine,
                    cells.columns | {"power": power, "error": error},
                )
            )
    return Curves(parts)


def _distinct(names: list[str]) -> list[str]:
    seen: collections.Counter[str] = collections.Counter()
    return [seen.update([name]) or (name if seen[name] == 1 else f"{name} ({seen[name]})") for name in names]  # type: ignore[func-returns-value]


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
) -> Curves:
    """The rejection probability of one test, or of a list of them, at every cell of a design.

    Args:
        tests: Names such as "CLR", in any letter case, or objects such as `WAP(...)`.
        method: "quadrature", "simulation", or "auto" for quadrature wherever it applies.
        draws: Draws of T for each cell, when simulating. The default is 100,000, each with one S. A test
            that is calibrated for each T takes 512 by default, each with 1,024 draws of S.
        seed: With `draws` and `dtype`, it fixes a simulated result, on any number of devices.
        dtype: "float32" or "float64" for the draws; by default float64 on a CPU and float32 elsewhere.
        devices: How many of JAX's devices to use, or a list of them; all by default.
        progress: Whether long work shows a bar; by default it does in a terminal or a notebook.
        checkpoint: A file to which progress is saved, and from which the same call resumes.

    >>> curves = power(["CLR", "AR"], Design.polar(5, 16.0, 0.5))
    >>> curves.to_frame().power.round(5).tolist()
    [0.38969, 0.27042]
    """
    chosen, cells = resolve_all(tests), cells_of(design)
    options = checked(alpha, method, draws, seed, dtype, devices)
    # Asked to simulate a HAC design, run the general tests even if Sigma is a Kronecker product.
    general = cells.kind == "hac" and options.method == "simulation"

    def build() -> list[Job]:
        rules = [rule_for(test, cells.setting, prefer_vectors=general) for test in chosen]
        return [
            options.job(name, rule, cells)
            for name, rule in zip(_distinct([t.name for t in chosen]), rules, strict=True)
        ]

    return _run(build, [test._identity() for test in chosen], cells, options, progress, checkpoint)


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
) -> Curves:
    """The most power that any test of a class has at each cell. The options are those of `power`.

    `kind` names the class: "similar" (two-sided), "one-sided", "LU", "SU", "nonsimilar" or
    "nonsimilar-one-sided". The last two give a lower and an upper bound. All but "SU" are classes of
    invariant tests, except that on `Design.hac` "one-sided" bounds every similar test.

    >>> envelope(Design.polar(5, 16.0, 0.5)).to_frame().power.round(5).tolist()
    [0.39381]
    """
    cells, kind = cells_of(design), checks.choice("kind", kind, envelopes.KINDS)
    options = checked(alpha, method, draws, seed, dtype, devices)
    return _run(
        lambda: [envelopes.job(kind, cells, options)],
        ["envelope", kind],
        cells,
        options,
        progress,
        checkpoint,
    )


def least_favorable(
    k: int,
    r2: Any,
    theta: Any,
    *,
    alpha: float = 0.05,
    support: str = "mixture",
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    steps: int = nonsimilar.STEPS,
) -> Any:
    """The null distribution over r that is hardest to tell from the alternatives (r2, +-theta).

    `support` is "mixture", which brackets the nonsimilar envelope tightly, or "one-point", the search of
    Andrews, Moreira and Stock (2008). `steps` limits the optimiser. Scalars give one `LeastFavorable`; a
    list for `r2` or `theta` gives a list, in the order of `Design.polar`.

    >>> found = least_favorable(5, 8.9443, 0.4 * np.pi)
    >>> round(found.lower, 5), round(found.upper, 5)
    (0.57602, 0.57602)
    """
    cells, options = cells_of(Design.polar(k, r2, theta)), checked(alpha, method, draws, seed)
    support = checks.choice("support", support, ("mixture", "one-point"))
    steps = checks.whole_number("steps", steps, 0, 100_000)
    placement.warn_without_float64(options.devices)
    results: list[LeastFavorable] = []
    with placement.using(options.devices):
        for start in range(0, len(cells), mixtures.NonsimilarJob.chunk):
            m, t = (np.abs(part[start : start + mixtures.NonsimilarJob.chunk]) for part in (cells.m, cells.t))
            if support == "mixture":
                results += mixtures.solve(cells.setting.k, m, t, True, options, steps)
            else:
                results += one_point.solve(cells.setting.k, m, t, options, steps)
    mixtures.warn_unconverged(sum(not result.converged for result in results), len(results))
    return results if np.ndim(r2) or np.ndim(theta) else results[0]
