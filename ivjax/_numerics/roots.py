"""The one solver of function(x) = 0 within a bracket, for a function that rises through zero. It is elementwise.

Each step tries a point, narrows the bracket, and goes on to the point that its `Method` proposes. If that lies outside
the bracket, it bisects. A solver whose function is itself still settling drives a `Bracket` alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.arrays import HUGE, Array, Numeric, namespace, take
from .._runtime.loops import iterate

_BISECT_EVERY = 8  # Steps. Newton's method can cycle inside its bracket, and this breaks the cycle.
_MAX_STEPS = 64  # Enough for bisection alone to reach rounding error.
_FIRST_STEP_MARGIN = 0.02  # A first secant step keeps this share of the bracket from its ends, so that it shrinks.
# The usual safeguards of an interpolating line search (Nocedal and Wright 2006, section 3.5): the step must shrink
# enough for the search to end, and not so much that a kink in the slope stalls it.
_LEAST_SHARE = 0.1
_MOST_SHARE = 0.7


class Bracket(NamedTuple):
    low: Array  # The function is at most zero here,
    high: Array  # and above zero here.

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    def narrowed(self, x: Array, is_low: Array, is_high: Array) -> "Bracket":
        """With `x` as an end. A point whose side is not certain is neither."""
        xp = namespace(x, is_low)
        return Bracket(xp.where(is_low, x, self.low), xp.where(is_high, x, self.high))

    def narrow_rows(self, rows: np.ndarray, x: Array, is_low: Array, is_high: Array) -> "Bracket":
        """The same for some rows of a bracket on the host, in place. Returns those rows."""
        self.low[rows], self.high[rows] = some = take(self, rows).narrowed(x, is_low, is_high)
        return some

    def holds(self, x: Array) -> Array:
        """False for NaN."""
        return (x >= self.low) & (x <= self.high)


class Search(NamedTuple):
    x: Array  # The point to try next. At the end it is the best guess.
    bracket: Bracket
    values: Bracket  # The function at the bracket's ends, once they have been tried.
    last_x: Array
    last_value: Array
    slope: Array  # Between the last two points tried.
    steps: Array

    def narrowed(self, value: Array) -> "Search":
        """Given the function's value at `x`."""
        sides = ~(value > 0), value > 0
        bracket = self.bracket.narrowed(self.x, *sides)
        with np.errstate(all="ignore"):
            slope = (value - self.last_value) / (self.x - self.last_x)
        return Search(self.x, bracket, self.values.narrowed(value, *sides), self.x, value, slope, self.steps + 1)


# It gives the function's value at `x`, and the point to try after that; None or NaN for the middle of the bracket.
Method = Callable[[Search], tuple[Array, Array | None]]


def init(start: Array, bracket: Bracket, values: Bracket | None = None) -> Search:
    unknown = namespace(start).full_like(start, np.inf)
    return Search(
        start, bracket, values or Bracket(unknown, unknown), unknown, unknown, unknown, np.zeros((), np.int32)
    )


def step(method: Method, search: Search) -> Search:
    value, proposal = method(search)
    search = search.narrowed(value)
    if proposal is None:
        return search._replace(x=search.bracket.middle)
    return search._replace(x=namespace(value).where(search.bracket.holds(proposal), proposal, search.bracket.middle))


def solve(method: Method, first: Search, unfinished: Callable[[Search], Array], most_steps: int = _MAX_STEPS) -> Search:
    """Steps until no element is `unfinished`, or for `most_steps`."""

    def goes_on(search: Search) -> Array:
        return unfinished(search).any() & (search.steps < most_steps)

    def advance(search: Search) -> Search:
        """A finished element waits for the others where it is."""
        moved = step(method, search)
        return moved._replace(x=namespace(moved.x).where(unfinished(search), moved.x, search.x))

    return iterate(goes_on, advance, first)


def bisect(function: Callable[[Array], Array], bracket: Bracket, steps: int) -> Bracket:
    first = init(bracket.middle, bracket)
    return solve(lambda search: (function(search.x), None), first, lambda _: np.ones((), bool), steps).bracket


def newton(function: Callable[[Array], Array], start: Array, bracket: Bracket, tolerance: Array) -> Array:
    """By Newton's method, until a step is shorter than `tolerance`."""

    def method(search: Search) -> tuple[Array, Array]:
        value, slope = jax.jvp(function, (search.x,), (jnp.ones_like(search.x),))
        return value, jnp.where((search.steps + 1) % _BISECT_EVERY > 0, search.x - value / slope, jnp.nan)

    first = init(jnp.clip(start, *bracket), bracket)
    return solve(method, first, lambda search: jnp.abs(search.x - search.last_x) > tolerance).x


def secant(function: Callable[[Array], Array], first_slope: float) -> Method:
    def method(search: Search) -> tuple[Array, Array]:
        value = function(search.x)
        slope = jnp.where(search.steps > 0, search.narrowed(value).slope, first_slope)
        return value, search.x - value / slope

    return method


def chandrupatla(
    function: Callable[[Array], Array], bracket: Bracket, values: Bracket, wanted: Array, tolerance: Array
) -> Array:
    """A root wherever `wanted`, where the `values` at the ends must have opposite signs. It needs no smooth function.

    The method is Chandrupatla's (1997): inverse quadratic interpolation through the last three points when that
    curve is monotone, and bisection otherwise. So it is fast on a smooth function and safe at a jump. It stops once
    every wanted bracket is narrower than `tolerance`, and returns the secant's zero within that bracket.
    """

    def method(search: Search) -> tuple[Array, Array]:
        new = search.x
        f_new = function(new)
        kept, f_kept = (jnp.where(f_new > 0, *ends) for ends in (search.bracket, search.values))
        dropped, f_dropped = (jnp.where(f_new > 0, ends.high, ends.low) for ends in (search.bracket, search.values))
        xi = (new - kept) / (dropped - kept)
        phi = (f_new - f_kept) / (f_dropped - f_kept)
        monotone = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
        interpolated = (f_new / (f_dropped - f_kept)) * (
            (dropped - new) / (kept - new) * f_kept / (f_dropped - f_new) - f_dropped / (f_kept - f_new)
        )
        # A step of at least half the tolerance lands beyond a root that is that near, and so closes the bracket.
        least = jnp.minimum(tolerance / (2 * jnp.abs(kept - new)), 0.5)
        return f_new, new + jnp.clip(jnp.where(monotone, interpolated, 0.5), least, 1 - least) * (kept - new)

    def zero_of_chord(bracket: Bracket, values: Bracket, margin: float) -> Array:
        share = jnp.where(wanted & (values.width != 0), -values.low / values.width, 0.5)
        return bracket.low + jnp.clip(share, margin, 1 - margin) * bracket.width

    first = init(zero_of_chord(bracket, values, _FIRST_STEP_MARGIN), bracket, values)
    last = solve(method, first, lambda search: wanted & (search.bracket.width > tolerance))
    return zero_of_chord(last.bracket, last.values, 0)


def refined_crossing(function: Callable[[Array], Array], grid: Array, rounds: int, width: int) -> Array:
    """The last point at which a rising function is at most zero, or else the first.

    Each round after the first lays an even grid over the gap to the next point. The number of points must be a
    power of two. A `width` that holds them all tries them at once; a smaller one bisects, to the same result.
    """
    count = len(grid)

    def refine(_: int, grid: Array) -> Array:
        if width >= count:
            index: Array = jnp.sum(jax.vmap(function)(grid[1:]) <= 0)
        else:
            places = Bracket(*jnp.array([0, count], grid.dtype))
            index = bisect(lambda at: function(grid[at.astype(int)]), places, count.bit_length() - 1).low.astype(int)
        return jnp.linspace(grid[index], grid[jnp.minimum(index + 1, count - 1)], count, endpoint=False)

    return jax.lax.fori_loop(0, rounds, refine, grid)[0]


def upper_quantile(values: Array, weights: Numeric, alpha: Numeric, steps: int = 32) -> Array:
    """The value exceeded with weight alpha. Counting beats sorting on every device."""

    def shortfall(warped: Array) -> Array:
        return alpha - jnp.sum(jnp.where(values > jnp.sinh(warped), weights, 0))

    # Bisecting arcsinh keeps a few huge values from using up the steps.
    ends = jnp.arcsinh(jnp.clip(jnp.stack([values.min(), values.max()]), -HUGE, HUGE))
    return jnp.sinh(bisect(shortfall, Bracket(*ends), steps).high)


def secant_share(first_descent: Array, final_descent: Array) -> Array:
    """For a step that overshot the minimum of a convex function, from minus the slope at its two ends.

    It is the share of the step at which the slope would vanish if it were linear.
    """
    return jnp.clip(first_descent / (first_descent - final_descent), _LEAST_SHARE, _MOST_SHARE)
