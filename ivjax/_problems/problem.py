"""`Problem`: a model of your own, and what can be asked of it."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._engines.options import Options, checked
from .._engines.running.progress import Bar
from .._engines.running.tolerance import warn_if_missed
from .._numerics import checks
from .._numerics.errors import ConvergenceWarning, SizeWarning
from .._report.curves import Curves
from .._report.shortfalls import Part
from .._runtime import devices as runtime
from .._runtime.arrays import Array
from .._runtime.devices import Choice as DeviceChoice
from .._runtime.warning import warn
from . import rejection_rates, search, users_code
from .best_test import BestTest
from .box import Box, Null
from .model import Model, Points
from .pairs import Pairs, text

_MOST_NOISE = 1000
_MOST_THETAS = 10_000
_MOST_DRAWS = 2**27  # In a round, by default: a minute or two on a CPU.
_POWER_TOLERANCE = 2e-4
_ALPHAS = 1e-4, 0.5  # Below, the pilot has too few rejections to solve on.
_CHECKED_ALTERNATIVES = 4
_STALLED = "more draws did not narrow it, as happens if the likelihood ratio has ties, or the box is very large"


def _normal_draw(root: np.ndarray, theta: Array, z: Array) -> Array:
    return theta + (root @ z).reshape(theta.shape)


def _normal_log_density(whitener: np.ndarray, theta: Array, y: Array) -> Array:
    """Written out entry by entry, so that a program whitens each y and each theta once."""
    pairs = zip(whitener @ y.ravel(), whitener @ theta.ravel(), strict=True)
    return -jnp.asarray(sum((entry - mean) ** 2 for entry, mean in pairs)) / 2


class Problem:
    """Any parametric testing problem, for which ivjax finds the best valid test and the power envelope.

    The data y have a distribution that depends on θ. Under the null, θ is a function of up to four *nuisance*
    parameters, which lie in a box. Write the functions in `jax.numpy`, for one θ and one y, with `jnp.where` in place
    of `if`. The variables that they read are read now, as for `Conditional`.

    Args:
        draw: `draw(theta, z)` gives y from a vector z of independent standard normals. Results are more precise if z is
            short, and its first entries matter most.
        log_density: `log_density(theta, y)` gives one number, which is `-inf` where y cannot occur. It may leave out a
            term that is free of θ, but no other.
        noise: The length of z.
        null: `null(nuisance)` gives θ.
        nuisance: The box, as `(low, high)`. Each is a number, or a list with one for each nuisance parameter. Equal
            ends fix a parameter.

    Raises:
        ValueError: If the box is empty or too large to search, a function gives NaN or the wrong shape, or trial draws
            show that `log_density` does not match `draw` or leaves out a constant.
        TypeError: If JAX cannot run a function.

    References:
        Elliott, Müller and Watson (2015).

    Example:
        >>> import ivjax as iv
        >>> import jax.numpy as jnp
        >>> problem = iv.Problem(  # Are two normal variables' scales equal?
        ...     draw=lambda theta, z: jnp.exp(theta) * z,
        ...     log_density=lambda theta, y: -jnp.sum(theta + (y / jnp.exp(theta)) ** 2 / 2),
        ...     noise=2,
        ...     null=lambda log_scale: jnp.array([log_scale, log_scale]),
        ...     nuisance=(-4, 4),
        ... )
        >>> round(problem.best_test([1.0, -1.0], tolerance=0.01).upper, 1)
        0.3
    """

    def __init__(
        self,
        draw: Callable[[Any, Any], Any],
        log_density: Callable[[Any, Any], Any],
        noise: int,
        null: Callable[[Any], Any],
        nuisance: Any,
    ) -> None:
        self._noise = checks.whole_number("noise", noise, 1, _MOST_NOISE)
        self._null = Null(null, nuisance)
        theta = self._null.theta_shape
        sampler, self._y_shape = users_code.array_function("draw", draw, theta=theta, z=(self._noise,))
        remedy = "number; sum over the entries of y"
        density = users_code.number_function("log_density", log_density, remedy, theta=theta, y=self._y_shape)
        self._model = Model(sampler, density)
        self._pairs = Pairs(self._model, self._noise)
        self._box = Box(self._null, self._pairs)

    @classmethod
    def normal(cls, covariance: Any, null: Callable[[Any], Any], nuisance: Any) -> "Problem":
        """The problem in which y is normal, with the mean θ and a known covariance.

        Args:
            covariance: A positive definite matrix, or one variance.
            null, nuisance: As in `Problem`.

        Returns:
            The problem.

        Raises:
            ValueError: If `covariance` is not one for the θ that `null` gives, or as for `Problem`.

        References:
            Elliott, Müller and Watson (2015).

        Example:
            >>> import ivjax as iv
            >>> import jax.numpy as jnp
            >>> iv.Problem.normal([[1, 0.7], [0.7, 1]], null=lambda delta: jnp.array([0, delta]), nuisance=(0, 14))
            <Problem: y of shape (2,), with a nuisance from 0 to 14>
        """
        size = math.prod(Null(null, nuisance).theta_shape)
        matrix = checks.finite("covariance", covariance)
        matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
        if matrix.shape != (size, size):
            raise ValueError(
                f"covariance has shape {matrix.shape}, but null gives a mean of {size} entries; it must be "
                f"{size} x {size}"
            )
        root = np.linalg.cholesky(checks.symmetric_matrix("covariance", matrix, size))
        draw = functools.partial(_normal_draw, root)
        return cls(draw, functools.partial(_normal_log_density, np.linalg.inv(root)), size, null, nuisance)

    @property
    def _range(self) -> str:
        return f"a nuisance from {text(self._null.low)} to {text(self._null.high)}"

    def __repr__(self) -> str:
        return f"<Problem: y of shape {self._y_shape}, with {self._range}>"

    def _thetas(self, name: str, value: Any, options: Options) -> np.ndarray:
        """As flat rows."""
        thetas, shape = checks.finite(name, value), self._null.theta_shape
        size = math.prod(shape)
        are_numbers = size == 1 and thetas.shape[1:] in ((), (1,))
        if not thetas.size or not (shape in (thetas.shape, thetas.shape[1:]) or are_numbers):
            raise ValueError(
                f"{name} has shape {thetas.shape}, but null gives a theta of shape {shape}; pass one such theta, or "
                "a list of them"
            )
        if thetas.size > _MOST_THETAS * size:
            raise ValueError(f"{name} holds {thetas.size // size:,} values of theta; the limit is {_MOST_THETAS:,}")
        thetas = thetas.reshape(-1, size)
        if options.dtype == np.float32:
            self._pairs.require_digits(thetas)
        return thetas

    def _are_null(self, alternatives: np.ndarray, needed: Callable[[np.ndarray], Any]) -> np.ndarray:
        """It checks the density at them too. `needed` says from the result whether that is an error."""
        nearest = self._box.nearest(alternatives)
        some = np.unique(np.linspace(0, len(nearest) - 1, _CHECKED_ALTERNATIVES).astype(int))
        self._pairs.require_matching_density(alternatives[some], self._box.thetas(nearest[some]))
        if needed(are_null := self._box.holds(alternatives, nearest)):
            raise ValueError(
                f"the alternative {text(alternatives[are_null][0])} lies on the null, so no valid test has more power "
                "there than alpha; leave it out"
            )
        return are_null

    def _searched(
        self, alternatives: Points, switch: Any, options: Options, show: Callable[[float], None]
    ) -> search.Found:
        task = search.Task(self._model, self._noise, self._box, alternatives, switch)
        with runtime.using(options.devices):
            return search.best(task, options, show)

    def best_test(
        self,
        alternatives: Any,
        mass: Any = None,
        *,
        alpha: float = 0.05,
        tolerance: float = 1e-3,
        switch: Any = None,
        draws: int | None = None,
        seed: int = 0,
        dtype: Any = None,
        devices: DeviceChoice = None,
        progress: bool | None = None,
    ) -> BestTest:
        """The valid test with the most power on average over some alternatives, and bounds on that power.

        Args:
            alternatives: A value of θ, or a list of them.
            mass: Each one's weight in the average. By default all are equal.
            alpha: The level, from 0.0001 to 0.5.
            tolerance: The gap between the bounds at which to stop. Half of it takes three to four times as long.
            switch: A pair of functions of y, each giving a boolean: where to hand over to a usual test, and whether
                that rejects. The test is then the usual one far from the alternatives, and so can be valid beyond the
                box too.
            draws: The most in one round, which is 2^27 by default and at least 32,768. Each round takes two or four
                times the last one's, and memory does not grow with them.
            seed, dtype, devices, progress: As in `power`. The masses are always solved for in float64.

        Returns:
            A `BestTest`.

        Raises:
            ValueError: If an alternative lies on the null or has the wrong shape, the switch alone rejects too often,
                or the draws show a fault in `log_density`.

        Warns:
            ConvergenceWarning: If the gap stays above `tolerance`. The bounds still hold, and the test is valid.
            SizeWarning: If the worst size lies on a face of the box and is still rising there. That is harmless where
                the null itself ends at that face.

        References:
            Elliott, Müller and Watson (2015).

        Example:
            >>> import ivjax as iv
            >>> import jax.numpy as jnp
            >>> problem = iv.Problem.normal(jnp.eye(2), null=lambda tau: jnp.array([0, tau]), nuisance=(-9, 9))
            >>> best = problem.best_test([[1, -1.5], [-2, 2]])
            >>> round(best.lower, 2), round(best.upper, 2)
            (0.44, 0.44)
        """
        options = _search_options(alpha, draws, seed, dtype, devices, tolerance)
        thetas = self._thetas("alternatives", alternatives, options)
        masses = checks.masses(mass, len(thetas))
        thetas, masses = thetas[masses > 0], masses[masses > 0]
        recorded = users_code.switch_function(switch, self._y_shape)
        self._are_null(thetas, np.any)
        with _bar(1, progress, options) as bar:
            found = self._searched(
                Points.of(thetas, masses), recorded, options, functools.partial(bar.show, "Best test")
            )
        _warn_of_limits([found], options)
        return BestTest(found, options, self._y_shape, self._range)

    def envelope(
        self,
        alternatives: Any,
        *,
        alpha: float = 0.05,
        tolerance: float = 1e-3,
        switch: Any = None,
        draws: int | None = None,
        seed: int = 0,
        dtype: Any = None,
        devices: DeviceChoice = None,
        progress: bool | None = None,
    ) -> Curves:
        """The most power that a valid test can have at each alternative, from that alternative's own best test.

        Args:
            alternatives: A value of θ, or a list of them. Some may lie on the null, where both bounds are `alpha`.
            alpha, tolerance, switch, draws, seed, dtype, devices, progress: As in `Problem.best_test`.

        Returns:
            The `Curves` "lower" and "upper". A cell's coordinates are "theta", or "theta1", "theta2" and so on.

        Raises:
            ValueError: If all the alternatives lie on the null, or as in `Problem.best_test`, which also has the
                warnings.

        References:
            Elliott, Müller and Watson (2015).

        Example:
            >>> import ivjax as iv
            >>> import jax.numpy as jnp
            >>> problem = iv.Problem.normal(jnp.eye(2), null=lambda tau: jnp.array([0, tau]), nuisance=(-9, 9))
            >>> thetas = [[0, 1], [2, 1]]
            >>> curves = problem.envelope(thetas) + problem.power({"AR": lambda y: abs(y[0]) > 1.96}, thetas)
            >>> round(float(curves.shortfall().worst["AR"]), 2)
            0.12
        """
        options = _search_options(alpha, draws, seed, dtype, devices, tolerance)
        thetas = self._thetas("alternatives", alternatives, options)
        recorded = users_code.switch_function(switch, self._y_shape)
        rows = np.flatnonzero(~self._are_null(thetas, np.all))
        found = []
        with _bar(len(rows), progress, options) as bar:
            for done, theta in enumerate(thetas[rows]):
                show = functools.partial(_show_share, bar, "Envelope", done)
                found.append(self._searched(Points.of(theta[None]), recorded, options, show))
        _warn_of_limits(found, options)
        lower, upper = np.full((2, len(thetas)), options.alpha)
        error = np.zeros(len(thetas))
        lower[rows], upper[rows], error[rows] = np.transpose([(one.lower, one.upper, one.error) for one in found])
        among = "valid tests" if switch is None else "valid tests that switch"
        note = f"The bounds are among {among}, for {self._range}. Nothing is known outside that box."
        more = {"envelope": True, "draws": max(one.draws for one in found), "notes": [note]}
        parts = [self._part(*bound, error, thetas, options, more) for bound in (("lower", lower), ("upper", upper))]
        return Curves(parts, runtime.is_first_process(options.devices))

    def power(
        self,
        test: Any,
        thetas: Any,
        *,
        alpha: float | None = None,
        tolerance: float | None = None,
        draws: int | None = None,
        seed: int = 0,
        dtype: Any = None,
        devices: DeviceChoice = None,
        progress: bool | None = None,
    ) -> Curves:
        """The chance that a test rejects at each θ, on the null or off it.

        Args:
            test: A `BestTest`; a function of y that gives a boolean, or the chance of rejecting; or a list of those, or
                a dict from their names.
            thetas: A value of θ, or a list of them.
            alpha: The level that a function is meant to have, which figures draw and `Curves.shortfall` matches. It
                changes no decision. The default is that of a `BestTest` among the tests, or else 0.05.
            tolerance: The standard error to reach. The default is 2e-4, unless `draws` is given.
            draws: Their number at each θ, or with `tolerance` their limit. At least 32,768 are taken.
            seed, dtype, devices, progress: As in `power`.

        Returns:
            `Curves`, with the coordinates of `Problem.envelope`.

        Raises:
            ValueError: If a test gives anything else, or `alpha` is not a `BestTest`'s own.

        Warns:
            ConvergenceWarning: If an error stays above `tolerance`.

        Example:
            >>> import ivjax as iv
            >>> problem = iv.Problem.normal(1.0, null=lambda mean: mean, nuisance=(-5, 0))
            >>> problem.power(lambda y: y > 1.645, [0, 2]).to_frame()["power"].round(3).tolist()
            [0.05, 0.639]
        """
        tests = _named(test)
        levels = {each.alpha for _, each in tests if isinstance(each, BestTest)}
        if alpha is not None and levels - {checks.probability("alpha", alpha)}:
            raise ValueError(f"alpha={alpha:g}, but a best test has the level {max(levels - {alpha}):g}; omit alpha")
        alpha = max(levels, default=0.05) if alpha is None else alpha
        tolerance = _POWER_TOLERANCE if tolerance is None and draws is None else tolerance
        options = checked(alpha, "qmc", _MOST_DRAWS if draws is None else draws, seed, dtype, devices, tolerance)
        thetas = self._thetas("thetas", thetas, options)
        recorded = [self._recorded(each) for _, each in tests]
        parts = []
        with _bar(len(tests), progress, options) as bar, runtime.using(options.devices):
            for done, (name, each) in enumerate(tests):
                show = functools.partial(_show_share, bar, name, done)
                *found, taken = rejection_rates.rates(self._model, self._noise, recorded[done], thetas, options, show)
                if options.tolerance is not None:
                    warn_if_missed(name, found[1], options.tolerance, taken)
                more = {"envelope": False, "draws": taken, "alpha": getattr(each, "alpha", options.alpha)}
                parts.append(self._part(name, found[0], found[1], thetas, options, more))
        return Curves(parts, runtime.is_first_process(options.devices))

    def _recorded(self, test: Any) -> Any:
        if not isinstance(test, BestTest):
            return users_code.number_function("test", test, "boolean; join them with & or |", y=self._y_shape)
        if math.prod(test._y_shape) != math.prod(self._y_shape):
            raise ValueError(f"the best test takes a y of shape {test._y_shape}, but this one is {self._y_shape}")
        return test._test

    def _part(
        self,
        name: str,
        power: np.ndarray,
        error: np.ndarray,
        thetas: np.ndarray,
        options: Options,
        more: dict[str, Any],
    ) -> Part:
        names = ["theta"] if thetas.shape[1] == 1 else [f"theta{place + 1}" for place in range(thetas.shape[1])]
        settings = {"curve": name, "design": "problem", "k": None, "beta0": None, "alpha": options.alpha}
        settings |= {"method": "qmc", "seed": options.seed, "dtype": options.dtype.name, "tolerance": options.tolerance}
        settings["problem"] = (self._model.draw.fingerprint() or "")[:16]  # Power depends on the sampler alone.
        return settings | more, dict(zip(names, thetas.T, strict=True)) | {"power": power, "error": error}


def _search_options(alpha: Any, draws: Any, seed: Any, dtype: Any, devices: DeviceChoice, tolerance: Any) -> Options:
    options = checked(checks.scalar("alpha", alpha, *_ALPHAS), "qmc", draws, seed, dtype, devices, tolerance)
    if options.tolerance is None:
        raise TypeError("tolerance=None; pass the gap between the bounds at which to stop, such as 1e-3")
    return dataclasses.replace(options, draws=options.draws or _MOST_DRAWS)


def _named(test: Any) -> list[tuple[str, Any]]:
    def name_of(each: Any) -> str:
        name = "best" if isinstance(each, BestTest) else getattr(each, "__name__", "test")
        return "test" if name == "<lambda>" else name

    listed = test if isinstance(test, list | tuple) else [test]
    tests = list(test.items()) if isinstance(test, Mapping) else [(name_of(each), each) for each in listed]
    names = [name for name, _ in tests]
    if not names or len(set(names)) < len(names) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"test holds the names {names}; pass a dict from a different name for each, in text")
    return tests


@contextlib.contextmanager
def _bar(jobs: int, progress: bool | None, options: Options) -> Iterator[Bar]:
    wanted = None if progress is None else checks.truth("progress", progress)
    with contextlib.closing(Bar(jobs, wanted, options.devices)) as bar:
        yield bar


def _show_share(bar: Bar, name: str, done: int, share: float) -> None:
    bar.show(name, done + share)


def _warn_of_limits(found: list[search.Found], options: Options) -> None:
    widest = max(found, key=lambda each: each.gap)
    if options.tolerance is not None and widest.gap > options.tolerance:
        remedy = "raise draws=" if widest.draws >= (options.draws or 0) else _STALLED
        warn(
            f"the bounds are {widest.gap:.2g} apart, from {widest.lower:.4f} to {widest.upper:.4f}, which is over "
            f"tolerance={options.tolerance:g}; they still hold, and came from {widest.draws:,} draws; {remedy}",
            ConvergenceWarning,
        )
    if rising := [each.rising for each in found if each.rising is not None]:
        warn(
            f"the worst size lies on a face of the box, at the nuisance value {text(rising[0])}, and is still rising "
            "there; if the null goes on beyond that face, the test is not valid for it, so widen the box",
            SizeWarning,
        )
