"""Where a statistic crosses its thresholds along each line.

The statistic is surveyed at `POINTS` points on a line. A turn that comes near a threshold is followed to its peak,
since a thin piece of the region may lie there. Then each change of side between neighbouring points is solved for.

On a CPU, the program that locates crossings knows nothing of any density, and those that integrate densities know
nothing of the statistic. So it is compiled once for critical values, p-values and power, and they once for all tests.
An accelerator does both in one program, which halves the trips to it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics import lobatto, roots
from ..._runtime import compiler, devices
from ..._runtime.arrays import Array
from ..interfaces import Statistic
from . import line_search
from .lines import Lines, breadth
from .shape import ConfocalStatistic, Shape, evaluate, require_defined

POINTS = 48  # About five to a standard deviation of S. One flag for each must fit in a 64-bit word.
MOST_LOCATED = 8  # Crossings of one threshold, or turns, on one line. A survey that shows more has surely missed some.
_USUALLY_LOCATED = 4  # Room for these is tried first, since moving the results takes as long as finding them.
GOLDEN_RATIO = 0.618034  # Its multiples, modulo one, are as evenly spread as any sequence's.

_STAGGER = 0.9  # The range of the lines' shifts, in steps. Below one, points stay in order.
_PROBE = 1e-7  # The second point lies this near the first, and so shows a turn just after the start.
_SPIKE_ZONE = 4 / POINTS  # Points crowd within this share of a line from a spike: four steps on either side.
_SLOPE_STEP = 1e-5  # For a central difference: near the cube root of float64's precision.
_BATCH = 32  # Panels in a call. Fewer spend their time on the call itself, and more on padding a single p-value.
_LEAST_CHANGE = 1e-200  # Keeps the speed of a crossing finite where the statistic is flat.

_State = TypeVar("_State")


class Crossings(NamedTuple):
    """By tail and line; `position` and `speed` have an axis of located crossings before those."""

    inside: Array  # One bit for each surveyed point, set if it lies in the tail. The first point's is the lowest.
    number: Array  # It may exceed the number located.
    position: Array  # In order along the line. An unused place holds the line's end.
    speed: Array  # How far a crossing moves for a unit change in the threshold. An unused place holds zero.

    @property
    def starts_inside(self) -> Array:
        return (self.inside & 1) == 1


def even_points() -> np.ndarray:
    """The surveyed points of a panel, by point and line, as shares of a line's length.

    Neighbouring lines are staggered. A feature that some of them miss then makes the integrand rough in e, which
    raises the panel's error.
    """
    shift = np.tile(_STAGGER * (np.arange(lobatto.NODES) * GOLDEN_RATIO % 1 - 0.5), 2)
    shares = (np.arange(-1, POINTS - 1)[:, None] + shift) / (POINTS - 2)
    shares[:2] = 0
    shares[-1] = 1
    return shares


def _nearest_within(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of a line over which each inner point is the nearest of them. It is empty for the others."""
    below, above = np.zeros((2, *shares.shape))
    below[3:-1] = above[2:-2] = (shares[2:-2] + shares[3:-1]) / 2
    above[-2] = 1
    return below, above


def _surveyed_points(statistic: Statistic, lines: Lines) -> Array:
    shares: Array = even_points()
    length = lines.end - lines.start
    if isinstance(statistic, ConfocalStatistic):
        # The distance from the spike is cubed within the zone, and stretched beyond it so that both ends stay put.
        spike = jnp.clip((statistic.spike(lines) - lines.start) / length, 0, 1)
        offset = shares - spike
        to_end = jnp.where(shares > spike, 1 - spike, spike)
        crowded = offset**3 * (to_end**2 + _SPIKE_ZONE**2) / ((offset**2 + _SPIKE_ZONE**2) * (to_end**2 + 1e-30))
        # The nearest point goes to the spike itself, unless it is one of those that mark the ends.
        below, above = _nearest_within(even_points())
        shares = spike + jnp.where((spike > below) & (spike < above), 0, crowded)
    return lines.start + length * shares + _PROBE * (np.arange(POINTS)[:, None] > 0)


def _packed(flags: Array) -> Array:
    """The first axis as the bits of a word, in which the next flag can be found without a search."""
    bits = 1 << np.arange(len(flags), dtype=np.int64)
    return jnp.sum(jnp.where(flags, bits.reshape(-1, *[1] * (flags.ndim - 1)), 0), axis=0)


class _BitLoop(NamedTuple):
    state: Any
    unvisited: Array
    turn: Array


def _for_each_bit(
    visit: Callable[[_State, Array, Array, Array], _State], words: Array, state: _State, most_turns: int
) -> _State:
    """Calls `visit(state, turn, bit, present)` on every word's lowest set bit, then on its next, and so on.

    `present` is false for a word that has run out. It stops when all have, or after `most_turns`.
    """

    def step(loop: _BitLoop) -> _BitLoop:
        present = loop.unvisited != 0
        others = loop.unvisited & (loop.unvisited - 1)
        lowest_bit = jnp.where(present, jax.lax.population_count(loop.unvisited - others - 1), 0)
        return _BitLoop(visit(loop.state, loop.turn, lowest_bit, present), others, loop.turn + 1)

    def unfinished(loop: _BitLoop) -> Array:
        return jnp.any(loop.unvisited != 0) & (loop.turn < most_turns)

    return jax.lax.while_loop(unfinished, step, _BitLoop(state, words, np.zeros((), int))).state


class _Survey(NamedTuple):
    """By point and line."""

    a: jax.Array
    values: jax.Array

    def following(self, first: Array, count: int) -> "_Survey":
        """`count` neighbouring points on each line, from index `first`."""
        index = np.arange(count).reshape(-1, *[1] * first.ndim) + first, np.arange(self.a.shape[-1])
        return _Survey(*(part.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False) for part in self))


class _Panel(NamedTuple):
    lines: Lines
    statistic: Statistic
    thresholds: Array

    def value(self, a: Array) -> Array:
        return evaluate(self.statistic, self.lines, a)

    def excess(self, value: Array) -> Array:
        """Positive inside each tail. The last two axes are the tail and the line."""
        return np.array([[1.0], [-1.0]])[: len(self.thresholds)] * value - self.thresholds[:, None]


def _with_peaks(panel: _Panel, survey: _Survey) -> _Survey:
    """The survey, with each point that turns just short of a threshold moved to the peak or trough beside it."""
    gaps = jnp.diff(survey.a, axis=0)
    changes = jnp.diff(survey.values, axis=0)
    turns = changes[:-1] * changes[1:] < 0
    next_gap_ratio = gaps[1:] / gaps[:-1]
    # A concave peak lies below each side's chord, continued across the other side. Twice that allows for a sharper one.
    overshoot = 2 * (changes[:-1] * next_gap_ratio - changes[1:] / next_gap_ratio)
    middle = survey.values[1:-1]
    furthest = middle + overshoot
    may_cross = jnp.any((panel.excess(middle[:, None]) > 0) != (panel.excess(furthest[:, None]) > 0), axis=1)

    def follow(survey: _Survey, _: Array, first: Array, present: Array) -> _Survey:
        three = survey.following(first, 3)
        upward = jnp.sign(three.values[1] - three.values[0])
        place, height = line_search.peak(lambda a: upward * panel.value(a), three.a, upward * three.values)
        moved = present & (np.arange(POINTS)[:, None] == first + 1)
        # `jnp.where` would count as one more array when an accelerator's batch is sized, and so halve it.
        pairs = zip((place, upward * height), survey, strict=True)
        return _Survey(*(jax.lax.select(moved, jnp.broadcast_to(new, old.shape), old) for new, old in pairs))

    return _for_each_bit(follow, _packed(may_cross & turns), survey, MOST_LOCATED)


def _locate(places: Array, panel: _Panel) -> Crossings:
    """The first `len(places)` crossings on one panel's lines. `inside` is negative where the statistic is NaN."""
    points = _surveyed_points(panel.statistic, panel.lines)
    survey = _with_peaks(panel, _Survey(jnp.asarray(points), jnp.asarray(panel.value(points))))
    inside = _packed(panel.excess(survey.values[:, None]) > 0)
    changes = (inside ^ (inside >> 1)) & ((1 << (POINTS - 1)) - 1)

    def solve(found: Crossings, turn: Array, first: Array, present: Array) -> Crossings:
        ends = survey.following(first, 2)
        excess = panel.excess(ends.values)
        rising = jnp.where(excess[0] > 0, -1.0, 1.0)
        bracket = roots.Bracket(*ends.a)
        values = roots.Bracket(*rising * excess)
        position = roots.chandrupatla(
            lambda a: rising * panel.excess(panel.value(a)), bracket, values, present, panel.lines.root_tolerance
        )
        beside = panel.value(position + np.array([-_SLOPE_STEP, _SLOPE_STEP])[:, None, None])
        speed = 2 * _SLOPE_STEP / jnp.maximum(jnp.abs(beside[1] - beside[0]), _LEAST_CHANGE)
        return found._replace(
            position=jax.lax.dynamic_update_index_in_dim(
                found.position, jnp.where(present, position, panel.lines.end), turn, 0
            ),
            speed=jax.lax.dynamic_update_index_in_dim(found.speed, jnp.where(present, speed, 0), turn, 0),
        )

    unused = places[:, None, None] + jnp.zeros(inside.shape)
    none_yet = Crossings(
        jnp.where(jnp.isnan(survey.values).any(), -1, inside),
        jax.lax.population_count(changes),
        unused + panel.lines.end,
        unused,
    )
    return _for_each_bit(solve, changes, none_yet, len(places))


@compiler.side_by_side
def _on_lines(shared: tuple, row: tuple) -> tuple[Crossings | None, Array | None]:
    """Locates a panel's crossings unless they are given, and applies `along` to them unless that is None."""
    places, along = shared
    lines, source, extra = row
    if places is None:
        return None, along(lines, source, extra)
    found = _locate(places, _Panel(lines, *source))
    return found, None if along is None else along(lines, found, extra)


def _run(places: int | None, along: Callable | None, rows: tuple) -> tuple[Crossings, np.ndarray]:
    return devices.map_rows(_on_lines, (None if places is None else np.zeros(places), along), rows, batch=_BATCH)


def integrate(
    shape: Shape, owner: np.ndarray, lines: Lines, thresholds: np.ndarray, along: Callable, extra: object = None
) -> tuple[Crossings, np.ndarray]:
    """For each panel, its crossings and `along(lines, crossings, extra)`, where `along` is a pytree.

    A panel's `owner` picks the member of the statistic and the row of thresholds.
    """
    thresholds = np.broadcast_to(thresholds, (len(thresholds), shape.tail_count))
    source = shape.of_members(owner).statistic, thresholds[owner]
    if breadth() > 1:
        found, integrals = _run(MOST_LOCATED, along, (lines, source, extra))
    else:
        found = _run(_USUALLY_LOCATED, None, (lines, source, None))[0]
        if found.number.max() > _USUALLY_LOCATED:
            found = _run(MOST_LOCATED, None, (lines, source, None))[0]
        integrals = _run(None, along, (lines, found, extra))[1]
    require_defined((found.inside < 0).any(axis=(1, 2)), lines.tau[:, 0])
    return found, integrals
