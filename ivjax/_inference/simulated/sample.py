"""`Sample`: data sets of a finite size, for the cells of a design."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._data.forms.covariance import Covariance, checked_lags, kind_named
from ..._data.forms.reduced_form import ReducedForm
from ..._data.forms.singularity import check_clusters
from ..._data.forms.wide import form_of
from ..._data.samples.rows import Given
from ..._data.samples.sample import sample_from_arrays
from ..._engines.options import Options
from ..._engines.running.checkpoint import digest
from ..._model import coordinates
from ..._model.cells import Cells, first_stage_direction
from ..._model.design import Design, cells_of, parts_of
from ..._numerics import checks
from ..._power.any_rule.rule import Rule
from ..._power.plan import DataSets, Plan
from ..._runtime.warning import warn
from ..batched.batch import Grid
from . import population
from .job import SampleJob, SamplePlan, Source
from .processes import MAX_ROWS, BuiltIn, UsersProcess, require_small_enough

_ENTRIES_SHOWN = 4  # Of a first stage, in a curve's label.
_VALUES_AT_ONCE = 2**24  # Of `risk`, whose quantiles need every data set's. More cells take more passes over them.


def _cluster_codes(clusters: Any, n: int | None = None) -> np.ndarray:
    """From the clusters' sizes or, if the number of rows is known, from each row's label."""
    given = np.asarray(clusters)
    if n is not None and given.shape == (n,) and not np.array_equal(given, np.ones(n)):
        return np.unique(given, return_inverse=True)[1]
    if given.ndim != 1:
        raise TypeError(f"clusters={clusters!r:.60}; pass each cluster's number of rows, as in [20] * 50")
    sizes = checks.grid("clusters", clusters, low=1)
    if (sizes % 1).any() or sizes.sum() > MAX_ROWS:
        raise ValueError(f"clusters must hold whole numbers of rows, which add up to at most {MAX_ROWS:,}")
    if n is not None and sizes.sum() != n:
        raise ValueError(f"clusters adds up to {sizes.sum():,.0f} rows, but n={n:,}; make them agree")
    return np.repeat(np.arange(len(sizes)), sizes.astype(int))


def _covariance(cov: str | None, codes: np.ndarray | None, lags: Any, n: int, is_serial: bool) -> Covariance:
    usual = "cluster" if codes is not None else "HAC" if is_serial or lags is not None else "homoskedastic"
    kind = usual if cov is None else kind_named(cov)
    if kind == "driscoll-kraay":
        raise ValueError("a Sample has no panel, so cov='driscoll-kraay' does not apply; use 'HAC' or 'cluster'")
    if kind == "cluster" and codes is None:
        raise ValueError("cov='cluster' needs clusters; pass their sizes, as in clusters=[20] * 50")
    if kind != "HAC" and lags is not None:
        raise ValueError(f"lags={lags!r} would be ignored with cov={kind!r}; pass cov='HAC', or omit lags")
    groups = (codes,) if kind == "cluster" and codes is not None else ()
    return Covariance(kind, checked_lags(lags, n, "rows") if kind == "HAC" else 0, groups)


class Sample(DataSets):
    """Whole data sets of a finite size, on which `power` estimates the covariance and tests as `fit` would.

    A data set is x = Z π + v₂ and y = Z π β + v₁, fitted with an intercept. The instruments, the controls and two
    errors are independent copies of one process with variance 1. (v₁, v₂) are those errors times the lower Cholesky
    factor of the design's Ω. π is scaled to make the first stage's noncentrality in the population equal to the
    design's λ. A polar design has Ω = I and β0 = 0.

    Args:
        n: The number of rows. With `clusters`, it is their sum.
        controls: How many controls to draw and fit, besides the intercept. Their coefficients are zero.
        tails: Degrees of freedom above 2, to draw the errors from Student's t, scaled to variance 1. By default they
            are normal.
        cov: The covariance that is estimated, as in `fit`: "homoskedastic", "HC0", "HC1", "cluster" or "HAC". The
            default is "cluster" with `clusters`, "HAC" with `persistence` or `lags`, and otherwise "homoskedastic".
            Another choice shows what ignoring the dependence costs.
        clusters: The number of rows in each cluster.
        shared: The share of each column's variance that is common to a cluster. The default is a half.
        persistence: The coefficient of an AR(1) that every column follows.
        lags: For "HAC", as in `fit`.
        first_stage: The direction of π, with a number for each instrument. By default all are equal.

    Raises:
        ValueError: If a value is out of range, or arguments conflict, as `clusters` and `persistence` do.
        TypeError: If an argument has the wrong type.

    References:
        Andrews, Moreira and Stock (2004), section 10, simulate data sets in this way.

    Example:
        >>> import ivjax as iv
        >>> design = iv.Design.native(k=5, lam=20, beta=0, rho=0.5)
        >>> curves = iv.power(["AR", "AR-wild"], design, sample=iv.Sample(clusters=[10] * 20), draws=1000)
        >>> (curves.to_frame()["power"] < 0.07).tolist()  # Only the second holds its level.
        [False, True]
    """

    _first_stage: np.ndarray | None = None  # A unit vector.

    def __init__(
        self,
        n: int | None = None,
        controls: int = 0,
        tails: float | None = None,
        cov: str | None = None,
        *,
        clusters: Any = None,
        shared: float | None = None,
        persistence: float | None = None,
        lags: int | None = None,
        first_stage: Any = None,
    ) -> None:
        if n is None and clusters is None:
            raise ValueError("a Sample needs its size; pass n=200, or the clusters' sizes as in clusters=[20] * 50")
        if clusters is not None and persistence is not None:
            raise ValueError("clusters and persistence were both given; pass one, or use Sample.from_function")
        if shared is not None and clusters is None:
            raise ValueError("shared would be ignored without clusters; pass their sizes, as in clusters=[20] * 50")
        n = None if n is None else checks.whole_number("n", n, 3, MAX_ROWS)
        codes = None if clusters is None else _cluster_codes(clusters)
        if codes is not None and n not in (None, len(codes)):
            raise ValueError(f"clusters adds up to {len(codes):,} rows, but n={n:,}; omit n")
        self._process: BuiltIn | UsersProcess = BuiltIn(
            tails=None if tails is None else np.array(checks.between("tails", tails, 2, np.inf)),
            persistence=None if persistence is None else np.array(checks.between("persistence", persistence, -1, 1)),
            shared=np.array(checks.scalar("shared", 0.5 if shared is None else shared, 0, 1)),
            codes=None if codes is None else codes.astype(np.int32),
            clusters=0 if codes is None else int(codes.max()) + 1,
            n=n or len(np.asarray(codes)),
            controls=checks.whole_number("controls", controls, 0, MAX_ROWS),
            k=0,  # The design's.
        )
        self._covariance = _covariance(cov, codes, lags, self._process.n, persistence is not None)
        self._first_stage = None if first_stage is None else first_stage_direction(first_stage)

    @classmethod
    def from_function(
        cls,
        draw: Callable[[Any], Any],
        cov: str | None = None,
        clusters: Any = None,
        lags: int | None = None,
        *,
        first_stage: Any = None,
    ) -> "Sample":
        """Data sets from a process of your own, such as one with heteroskedastic errors or dummies as instruments.

        The model is that of `Sample`. The population moments that scale π and give `Sample.limit` are simulated once,
        on first use. That takes some seconds, and leaves an error of 0.4% in λ, or up to 1.1% for large data sets.

        Args:
            draw: A function of a JAX key, written in `jax.numpy` and `jax.random`. It returns the instruments (n × k),
                the two errors (n × 2), and the controls (n × c) or None. The variables that it reads are read now.
            cov, lags: As in `Sample`.
            clusters: The number of rows in each cluster, in the rows' order; or each row's label.
            first_stage: As in `Sample`. With dummies as instruments, equal coefficients set one group apart from all
                the others, so give their own.

        Returns:
            The sample.

        Raises:
            ValueError: If `draw` returns other shapes, or over 1e7 rows, or the other arguments do not match it.
            TypeError: If JAX cannot run it.

        References:
            Those of `Sample`.

        Example:
            >>> import ivjax as iv
            >>> import jax
            >>> def draw(key):
            ...     columns = jax.random.normal(key, (100, 4))
            ...     z = columns[:, :2]
            ...     return z, columns[:, 2:] * abs(z[:, :1]), None
            >>> iv.Sample.from_function(draw, cov="HC1")
            <Sample: your function, n=100, HC1>
        """
        sample = cls.__new__(cls)
        sample._process = process = UsersProcess.of(draw)
        sample._first_stage = None if first_stage is None else first_stage_direction(first_stage, process.k)
        codes = None if clusters is None else _cluster_codes(clusters, process.n)
        sample._covariance = _covariance(cov, codes, lags, process.n, False)
        if codes is not None and not sample._covariance.groups:
            raise ValueError(f"clusters would be ignored with cov={cov!r}; pass cov='cluster', or omit clusters")
        return sample

    @property
    def _description(self) -> str:
        process = self._process
        covariance = self._covariance
        words = [f"n={process.n}"]
        if process.controls:
            words.append(f"{process.controls} control{'s' if process.controls > 1 else ''}")
        if self._first_stage is not None:
            entries = self._first_stage / np.abs(self._first_stage).max()
            listed = ", ".join(f"{each:.3g}" for each in entries[:_ENTRIES_SHOWN])
            rest = f", ... {digest([entries])[:4]}" if len(entries) > _ENTRIES_SHOWN else ""
            words.append(f"first_stage=[{listed}{rest}]")
        if isinstance(process, UsersProcess):
            words.insert(0, "your function")
        else:
            options = {"tails": process.tails, "persistence": process.persistence}
            options["shared"] = None if process.codes is None or process.shared == 0.5 else process.shared
            words += [f"{name}={float(value):g}" for name, value in options.items() if value is not None]
        if covariance.groups:
            words.append(f"{covariance.cluster_count} clusters")
        elif covariance.kind != "homoskedastic":
            words.append(covariance.kind)
        if covariance.kind == "HAC":
            words.append(f"lags={covariance.lags}")
        return ", ".join(words)

    def __repr__(self) -> str:
        return f"<Sample: {self._description}>"

    @functools.cached_property
    def _population(self) -> population.Population:
        assert isinstance(self._process, UsersProcess)
        return population.simulated(self._process)

    def _checked_cells(self, design: Design) -> Cells:
        cells = cells_of(design)
        process = self._process
        k = cells.setting.k
        is_users = isinstance(process, UsersProcess)
        if cells.kind not in (("native",) if is_users else ("native", "polar")):
            reason = {"hac": "a sample has its own covariance", "polar": "its limit is stated in beta"}
            raise ValueError(
                f"this sample does not apply to Design.{cells.kind}, since "
                f"{reason.get(cells.kind, 'it has one endogenous regressor')}; use Design.native"
            )
        if is_users and k != process.k:
            raise ValueError(f"the design has k={k}, but the sample's function draws {process.k} instruments")
        if process.n < (least := k + process.controls + 3):
            raise ValueError(
                f"n={process.n} is too small for k={k} instruments, {process.controls} controls and an intercept; "
                f"it takes at least {least} rows"
            )
        if self._first_stage is not None and len(self._first_stage) != k:
            raise ValueError(f"the design has k={k}, but the sample's first_stage has {len(self._first_stage)} entries")
        require_small_enough(process.n, k, process.controls)
        check_clusters(self._covariance, k)
        return cells

    def _limit_and_first_stage(self, cells: Cells) -> tuple[Design, np.ndarray]:
        """And pi where lambda is 1."""
        process = self._process
        setting = cells.setting
        k = setting.k
        omega = np.eye(2) if setting.omega is None else setting.omega
        pi = np.full(k, k**-0.5) if self._first_stage is None else self._first_stage
        if isinstance(process, BuiltIn):
            inflation = _variance_inflation(process)
            sigma = coordinates.Covariance(np.kron(omega, np.eye(k)), process.n, r_scale=np.sqrt(inflation))
            limit = dataclasses.replace(cells.with_setting(sigma=sigma, direction=self._first_stage), is_limit=True)
            return Design(limit), pi * np.sqrt(inflation / process.n)
        lower = np.linalg.cholesky(omega)
        root_zz, of_errors, residual = self._population
        covariance = np.kron(lower, np.eye(k)) @ of_errors @ np.kron(lower.T, np.eye(k))
        mu = root_zz @ pi
        scale = np.sqrt(omega[1, 1] * mu @ np.linalg.solve(covariance[k:, k:], mu))
        # A common scale of mu and Sigma changes no test. This one keeps lambda as the squared length of mu.
        r_scale = np.linalg.norm(mu) / scale
        sigma = coordinates.Covariance(covariance / r_scale**2, process.n, root_zz, lower @ residual @ lower.T, r_scale)
        limit = cells.with_covariance(sigma, mu / np.linalg.norm(mu))
        limit = dataclasses.replace(limit, is_limit=True)
        return Design(limit), pi / scale

    def limit(self, design: Design) -> Design:
        """The design with this sample's population covariance, which its power nears as n grows.

        Give it to `envelope` and `power`, and add their curves to the sample's for one table or figure. For a built-in
        sample most tests have the same power in it as in the design itself. But its first stage has the sample's
        direction, where the design's lies along the first instrument; and the MM weights and Fuller's estimator take
        their scales from the sample, as they do on data.

        Args:
            design: As given to `power` with this sample.

        Returns:
            A design with the same cells.

        Raises:
            ValueError: If the sample does not apply to the design, or has too few rows or clusters for it.
            TypeError: If `design` is not a `Design`.

        References:
            Those of `Sample`.

        Example:
            >>> import ivjax as iv
            >>> iv.Sample(n=100).limit(iv.Design.native(k=5, lam=20, beta=[0, 1]))
            <Design.native: k=5, 2 cells>
        """
        limits = [self._limit_and_first_stage(self._checked_cells(Design(part)))[0] for part in parts_of(design)]
        return Design(*map(cells_of, limits))

    def rows(self, design: Design, seed: int = 0, index: int = 0) -> dict[str, Any]:
        """One of the data sets that `power` draws.

        Args:
            design: A design with one cell.
            seed: As in `power`.
            index: The data set's number in that run, counting from 0.

        Returns:
            The keywords for `fit_arrays`, which are "y", "endog", "instruments", "controls", "cov", "clusters" and
            "lags".

        Raises:
            ValueError: If the design has several cells, or as in `Sample.limit`.
            TypeError: If an argument has the wrong type.

        References:
            Those of `Sample`.

        Example:
            >>> import ivjax as iv
            >>> rows = iv.Sample(clusters=[10] * 20).rows(iv.Design.native(k=2, lam=20, beta=0), index=7)
            >>> iv.fit_arrays(**rows)
            <Fit: y on x; n=200, k=2, cluster (20 clusters)>
        """
        if len(cells_of(design)) != 1:
            raise ValueError(f"design has {len(design)} cells, and a data set comes from one; pass single numbers")
        seed, index = (checks.whole_number(*each, 0, 2**32 - 1) for each in (("seed", seed), ("index", index)))
        source = _Drawn(self, design)
        return source.keywords(source.drawn(seed, index), 0)

    def _plan(self, design: Design, options: Options, tests: Sequence[Any]) -> Plan:
        plan, setting = SamplePlan(_Drawn(self, design), options, tests), cells_of(design).setting
        is_directed = any(isinstance(test, Rule) and test._sees_direction(setting.k) for test in tests)
        if is_directed and setting.direction is not None and self._first_stage is None:
            warn(
                "the design's first stage has a direction of its own, which the rule can see but the sample does not "
                "follow; pass first_stage= to the Sample, or use fit.power(rule, sample=True)"
            )
        return plan

    def _values(self, functions: Sequence[Any], cells: Cells, options: Options) -> Iterator[tuple[int, Any]]:
        tests = {str(place): function for place, function in enumerate(functions)}
        source = _Drawn(self, Design(cells))
        whole, rows = source.grid, itertools.count()
        size = max(_VALUES_AT_ONCE // (options.plain_draws(1) * len(functions)), 1)
        for part in whole.in_parts(size):
            source.grid = part
            job = SampleJob(tests, source, options)
            values = job.values()
            if left_out := job.draws - values.shape[-1]:
                warn(f"{left_out:,} of the {job.draws:,} data sets are singular or nearly so, and are left out")
            for results in np.moveaxis(values, 2, 0):
                yield next(rows), results


def _variance_inflation(process: BuiltIn) -> float:
    """The variance of the sum of an instrument times an error, over n: the mean row sum of squared correlations."""
    if process.codes is not None:
        sizes = np.bincount(process.codes)
        return float(1 + process.shared**2 * (sizes @ (sizes - 1.0)) / process.n)
    lags = np.arange(1, process.n)
    persistence = 0.0 if process.persistence is None else float(process.persistence)
    return float(1 + 2 * (1 - lags / process.n) @ persistence ** (2.0 * lags))


class _Drawn(Source):
    def __init__(self, sample: Sample, design: Design) -> None:
        cells = sample._checked_cells(design)
        setting = cells.setting
        self.process = process = dataclasses.replace(sample._process, k=setting.k)
        self.covariance = sample._covariance
        self.rows = self.n = process.n
        self.columns = process.controls + process.k + 3
        self.description = sample._description
        self.users_code = process.function if isinstance(process, UsersProcess) else None
        self.limit, first_stage = sample._limit_and_first_stage(cells)
        nulls = cells.nulls
        if setting.omega is None:
            strengths = cells.columns["r2"]
            theta = cells.columns["theta"]
            truths = np.column_stack([np.sin(theta), np.cos(theta)])
        else:
            strengths = cells.columns["lam"][:: len(nulls)]
            beta = cells.columns["beta"][:: len(nulls)]
            truths = np.column_stack([beta, np.ones_like(beta)])
        root = np.eye(2) if setting.omega is None else np.linalg.cholesky(setting.omega)
        self.grid = Grid(np.sqrt(strengths)[:, None] * first_stage, truths, root, nulls)

    def keywords(self, drawn: np.ndarray, truth: int) -> dict[str, Any]:
        first = len(drawn) - self.process.k - 2
        y, x = self.grid.responses[truth] @ drawn[first:]
        covariance = self.covariance
        return {
            "y": y,
            "endog": x,
            "instruments": drawn[first:-2].T.copy(),
            "controls": drawn[:first].T.copy() if first else None,
            "cov": covariance.kind,
            "clusters": covariance.groups[0].copy() if covariance.groups else None,
            "lags": covariance.lags if covariance.kind == "HAC" else None,
        }

    def form(self, drawn: np.ndarray, truth: int) -> ReducedForm:
        *arrays, cov, clusters, lags = self.keywords(drawn, truth).values()
        y, x, instruments, controls = arrays
        return form_of(sample_from_arrays(y, x, instruments, controls, True, Given(clusters)), cov, lags)
