"""`risk`: the distribution of an estimator's error."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._engines.options import Options, in_float64
from ..._engines.qmc import FEWEST_BLOCKS
from ..._engines.running import progress
from ..._engines.vector_qmc import VectorQmcJob
from ..._engines.vector_simulation import rare_event
from ..._model.cells import Cells
from ..._model.design import Design, parts_of
from ..._numerics import checks
from ..._procedures import estimators as named
from ..._procedures.draws.users_function import Draw, FunctionOfDraw
from ..._procedures.registry import listed
from ..._report.shortfalls import coordinates
from ..._runtime.devices import Choice as DeviceChoice
from ..._runtime.devices import using
from ..plan import DataSets, checked_sample, distinct
from .rule import Rule

if TYPE_CHECKING:
    import pandas as pd

# By default. Whole data sets cost far more each, and this many place a median to 1% of the spread.
_DRAWS = 2**20
_DATA_SETS = 20_000
_MOST_DRAWS = 2**26  # A quantile needs them all at once: 1 GB.
_FEWEST_BEYOND = 5  # Draws of each block that must lie beyond a quantile, for the blocks' spread to give its error.
_ORDERS = {"mean": 1, "mse": 2}


class _Estimator(Rule):
    """It goes through the engines as a rule does, but gives a number."""

    def __init__(self, name: str, function: Any, given: Any) -> None:
        self.name = name
        self._function = FunctionOfDraw("estimator", function, given)


def _named_estimate(name: str, d: Draw) -> Any:
    return d.estimates[name]


def _require_moment(estimator: Any, moment: str, k: int, sample: DataSets | None) -> None:
    if sample is not None:
        reason = "a sample's tails may rule it out"
    elif not isinstance(estimator, str):
        reason = "ivjax cannot tell whether your estimator has one"
    elif estimator == "Fuller" or (estimator == "2SLS" and _ORDERS[moment] < k):
        return
    else:
        reason = {
            "2SLS": f"2SLS has moments only below k={k}",
            "LIML": "LIML has no moments",
            named.UNBIASED: "the unbiased estimator has an infinite variance, and its mean is the truth",
        }[estimator]
    raise ValueError(f"moments holds {moment!r}, but {reason}; use quantiles")


def _under_known_covariance(functions: Sequence[Any], cells: Cells, options: Options) -> Iterator[tuple[int, Any]]:
    """Each cell's row, and for each function its results, with the draws along the last axis and in blocks."""
    for rows, part in cells.by_null():
        rules = [function._vector_rule(part.setting) for function in functions]
        for rule in rules:
            rule.require_uncalibrated("risk")
        for row, means in zip(rows.tolist(), part.mean_matrices(), strict=True):
            yield row, [VectorQmcJob("", rule, means[None], options).values() for rule in rules]


def _summaries(name: str, results: np.ndarray, truth: float, quantiles: np.ndarray, moments: list[str]) -> np.ndarray:
    """The values and their standard errors. Those come from the spread of independent blocks of the draws."""
    blocks = []
    for values, *event in np.array_split(results, FEWEST_BLOCKS, axis=1):
        blocks.append((values[event[0] > 0] if event else values) - truth)
    errors = np.concatenate(blocks)
    if np.isnan(errors).any():
        raise ValueError(
            f"{name} gives NaN on {np.isnan(errors).sum():,} of {len(errors):,} draws; it must be defined on all"
        )
    tail = np.minimum(quantiles, 1 - quantiles).min(initial=0.5)
    if tail * len(errors) < _FEWEST_BEYOND * FEWEST_BLOCKS:
        if len(errors) < results.shape[1] / 2:
            raise rare_event(name, f"in a cell, on {len(errors):,} of {results.shape[1]:,} draws", "pass more draws=")
        raise ValueError(f"{len(errors):,} draws are too few for a tail of {tail:g}; pass more draws=")

    def means(sample: np.ndarray) -> list[float]:
        return [np.mean(sample ** _ORDERS[moment]) for moment in moments]

    # A quantile's error is that of the share below it, carried through the quantile function.
    found = np.quantile(errors, quantiles, method="inverted_cdf")
    shares = np.array([np.sum(block[:, None] <= found, axis=0) - quantiles * len(block) for block in blocks])
    of_shares = shares.std(axis=0, ddof=1) * np.sqrt(len(blocks)) / len(errors)
    step = np.minimum(np.maximum(3 * of_shares, 50 / len(errors)), tail / 2)
    low, high = np.quantile(errors, [quantiles - step, quantiles + step], method="inverted_cdf")
    of_means = np.std(list(map(means, blocks)), axis=0, ddof=1) / np.sqrt(len(blocks))
    return np.column_stack([[*found, *means(errors)], [*(of_shares * (high - low) / (2 * step)), *of_means]])


def risk(
    estimators: Any,
    design: Design,
    quantiles: Any = (0.05, 0.5, 0.95),
    given: Callable[..., Any] | None = None,
    *,
    moments: str | Sequence[str] = (),
    sample: DataSets | None = None,
    draws: int | None = None,
    seed: int = 0,
    devices: DeviceChoice = None,
) -> "pd.DataFrame":
    """Quantiles of each estimator's error, which is the estimate less the true β, at every cell of a design.

    Args:
        estimators: One or a list. Each is "2SLS", "LIML", "Fuller", "unbiased", or a function of one draw that gives a
            number, written as for `Rule`. "unbiased" is Andrews and Armstrong's, for one instrument whose first stage
            is known to be positive.
        design: A design with one endogenous regressor and a true β, so not a polar one.
        quantiles: The probabilities, strictly between 0 and 1.
        given: An event, as in `Rule`, on which the distribution is conditional.
        moments: "mean" for the bias, "mse" for the mean squared error, or both. They are given only where they are
            known to exist: for Fuller's estimator, and for 2SLS from k = 2 and k = 3. A moment's error is reliable
            only from k = 3 and k = 5.
        sample: A `Sample`, to use whole data sets.
        draws: For each cell. The default is about a million, or 20,000 data sets.
        seed: It fixes them.
        devices: As in `power`. They must have float64.

    Returns:
        A pandas frame with the columns "curve", "cell" (its number in the design), that cell's "lam", "beta" and any
        "rho" or "beta0", "quantile", "value", and that one's standard "error". A moment has its name as its "quantile".

    Raises:
        ValueError: If an estimator is unknown, gives NaN or does not exist in this design; a moment may not exist; or
            the draws are too few for a quantile, as when the event almost never happens.
        TypeError: If a function does not give one number, or an argument has the wrong type.

    Warns:
        UserWarning: If some of a sample's data sets are singular.

    References:
        Fuller (1977); Andrews and Armstrong (2017); Angrist and Kolesár (2024).

    Example:
        >>> import ivjax as iv
        >>> frame = iv.risk(["2SLS", "LIML"], iv.Design.native(k=10, lam=10, beta=0, rho=0.8), quantiles=0.5)
        >>> frame[["curve", "value"]].round(1)
          curve  value
        0  2SLS    0.4
        1  LIML    0.0
    """
    import pandas as pd

    parts = parts_of(design)
    if "beta" not in parts[0].columns:
        raise ValueError("risk needs one endogenous regressor and a true beta; use Design.native or Design.hac")
    k = parts[0].setting.k
    sample = checked_sample(sample)
    quantiles = np.array([checks.probability("quantiles", each) for each in checks.grid("quantiles", quantiles)])
    moments = [checks.choice("moments", each, _ORDERS) for each in ([moments] if isinstance(moments, str) else moments)]
    chosen = [each if callable(each) else checks.choice("estimator", each, named.NAMES) for each in listed(estimators)]
    for estimator in chosen:
        for moment in moments:
            _require_moment(estimator, moment, k, sample)
    names = distinct(
        [each if isinstance(each, str) else getattr(each, "__name__", "").strip("<>") or "own" for each in chosen]
    )
    functions = [
        _Estimator(name, functools.partial(_named_estimate, each) if isinstance(each, str) else each, given)
        for name, each in zip(names, chosen, strict=True)
    ]
    usual = _DRAWS if sample is None else _DATA_SETS
    draws = checks.whole_number("draws", usual if draws is None else draws, 1, _MOST_DRAWS)
    if sample is None:  # So that the blocks are whole nets.
        draws = max(1 << (draws - 1).bit_length(), FEWEST_BLOCKS)
    options = in_float64(0.05, devices, seed=seed, draws=draws)

    rows = []
    for number, cells in enumerate(parts):
        simulate = _under_known_covariance if sample is None else sample._values
        with using(options.devices):
            found = simulate(functions, cells, options)
            for _, (row, results) in zip(
                progress.each_of(range(len(cells)), names[:1] * len(cells)), found, strict=True
            ):
                where = {name: cells.columns[name][row] for name in coordinates(cells.columns)}
                for order, (name, own) in enumerate(zip(names, results, strict=True)):
                    values = _summaries(name, own, where["beta"], quantiles, moments)
                    cell = {"curve": name, "cell": number * len(cells) + row} | where
                    labels = [*quantiles.tolist(), *moments]
                    rows += [
                        (order, cell | {"quantile": q, "value": v, "error": e})
                        for q, (v, e) in zip(labels, values, strict=True)
                    ]
    return pd.DataFrame([row for _, row in sorted(rows, key=lambda each: (each[0], each[1]["cell"]))])
