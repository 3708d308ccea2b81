"""A request for envelopes and power curves, checked in full before any work starts."""

import collections
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._engines import jobs
from .._engines.checkpoint import Checkpoint, digest
from .._engines.options import Options
from .._model.design import Design, cells_of
from .._numerics import checks, devices
from .._procedures.base import rule_for
from .._procedures.registry import resolve
from .._report.curves import Curves
from . import envelopes


class Plan:
    def __init__(self, design: Design, options: Options, kinds: Sequence[str] = (), tests: Sequence[Any] = ()) -> None:
        cells = self._cells = cells_of(design)
        kinds = [checks.choice("kind", kind, envelopes.KINDS) for kind in kinds]
        tests = [resolve(test) for test in tests]
        self._options, self._identity = options, [kinds, [test._identity() for test in tests]]
        # Asked to simulate a HAC design, run the general tests even if Sigma is a Kronecker product.
        general = cells.kind == "hac" and options.method == "simulation"
        seen: collections.Counter[str] = collections.Counter()
        with devices.using(options.devices):
            self._jobs = [envelopes.job(kind, cells, options) for kind in kinds]
            self._envelopes = len(kinds)
            for test in tests:
                seen[test.name] += 1
                name = test.name + f" ({seen[test.name]})" * (seen[test.name] > 1)
                self._jobs.append(options.job(name, rule_for(test, cells.setting, prefer_vectors=general), cells))

    def _model(self) -> dict[str, Any]:
        setting = self._cells.setting
        model = {"design": self._cells.kind, "k": setting.k, "beta0": setting.beta0}
        if self._cells.kind == "hac":
            model |= {"sigma": setting.covariance.sigma, "mu": setting.mu}
        elif setting.omega is not None:
            model["omega"] = setting.omega
        if setting.sigma and setting.sigma.sample_size:
            model["n"] = setting.sigma.sample_size
        return {name: np.asarray(value).tolist() for name, value in model.items()}

    def _checkpoint(self, path: str | os.PathLike[str]) -> Checkpoint:
        options = self._options
        settings = {
            "tests": digest(self._identity),
            "design": digest([self._model(), self._cells.columns, self._cells.means]),
            "alpha": options.alpha,
            "method": [job.method for job in self._jobs],
            "draws": [job.draws for job in self._jobs],
            "seed": options.seed,
            "dtype": options.dtype.name,
        }
        return Checkpoint(path, settings, options.devices)

    def run(self, progress: bool | None, checkpoint: str | os.PathLike[str] | None) -> Curves:
        options, parts = self._options, []
        if any(job.method == "quadrature" for job in self._jobs):
            devices.warn_without_float64(options.devices)
        results = jobs.execute(
            self._jobs,
            options.devices,
            progress,
            None if checkpoint is None else self._checkpoint(checkpoint),
        )
        for index, (job, result) in enumerate(zip(self._jobs, results, strict=True)):
            dtype = options.dtype.name if job.draws else "float64"
            run = {
                "alpha": options.alpha,
                "method": job.method,
                "draws": job.draws,
                "seed": options.seed,
                "dtype": dtype,
            }
            for name, power, error in zip(job.curves, *result, strict=True):
                parts.append(
                    (
                        {"curve": name, "envelope": index < self._envelopes} | self._model() | run,
                        self._cells.columns | {"power": power, "error": error},
                    )
                )
        return Curves(parts, devices.is_first_process(options.devices))
