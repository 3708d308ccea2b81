"""The least parameter at which a rule's worst size is alpha.

Many rules have a size of alpha in the limit of strong instruments, whatever their parameter. The worst size then falls
to alpha and stays there, so a root finder could stop anywhere on the flat part. This search keeps to the side on which
the rule is clearly invalid: it closes in by secants until the excess is just above the noise, then extrapolates.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..._numerics.errors import ConvergenceError

_GROWTH = 3
_MOST_GROWTHS = 14  # The bracket is sought within a factor of a million of the start.
_MOST_STEPS = 40  # Bisection alone would close the widest bracket in fewer.
# These are excesses, in units of the slack.
_AIM = 2  # A secant aims here, just on the invalid side.
_NEAR = 4  # From here the rest is extrapolated.
_FOR_A_SLOPE = 4  # Two points must differ by this for noise not to decide their slope.
_ROUGH_UNTIL = 15  # A larger excess is known well enough from a quick search.
_FURTHEST = 0.99  # Of the bracket. A secant that has overshot would otherwise lead to the same point again.
_SHORTEST = 1e-4  # Relative. A bracket this short holds a jump in the size.

Excess = Callable[[float, bool], float]  # Of the worst size over alpha, from a parameter and whether to be precise.


class _Point(NamedTuple):
    value: float
    excess: float


def _outwards(start: float, direction: int) -> Iterator[float]:
    """A positive parameter keeps its sign, as a cut-off must."""
    for step in range(1, _MOST_GROWTHS):
        stays_positive = start > 0 > direction
        yield start / _GROWTH**step if stays_positive else start + direction * (abs(start) or 1) * (_GROWTH**step - 1)


def least_valid(excess: Excess, start: float, slack: float) -> float:
    """An excess below `slack` counts as none. Where the size rises with the parameter, this gives the greatest."""

    def at(value: float) -> _Point:
        rough = excess(value, False)
        return _Point(value, excess(value, True) if abs(rough) < _ROUGH_UNTIL * slack else rough)

    def bracket() -> tuple[list[_Point], _Point]:
        first = at(start)
        is_valid = first.excess <= slack
        seen = [first]
        for direction in (-1, 1) if is_valid else (1, -1):
            path = [first]
            for point in map(at, _outwards(start, direction)):
                if (point.excess <= slack) != is_valid:
                    return ([point], path[-1]) if is_valid else (path, point)
                path.append(point)
            seen += path
        tried = f"from {min(seen).value:.3g} to {max(seen).value:.3g}"
        if is_valid:
            raise ValueError(f"the worst size is at most alpha for every params {tried}, so there is no least one")
        raise ValueError(f"no params {tried} brings the worst size down to alpha")

    invalid, valid = bracket()
    may_use_secant = True
    for _ in range(_MOST_STEPS):
        latest = invalid[-1]
        further = [point for point in invalid if point.excess > latest.excess + _FOR_A_SLOPE * slack]
        other = valid if valid.excess < -_FOR_A_SLOPE * slack and len(further) < 2 else next(reversed(further), None)
        width = valid.value - latest.value
        if abs(width) < _SHORTEST * abs(valid.value):
            return valid.value
        share = 0.5
        if other is not None:
            per_excess = (other.value - latest.value) / (latest.excess - other.excess) / width
            if latest.excess < _NEAR * slack:
                # A slope from far away can be too flat, so go no further than the bracket's own line does.
                return latest.value + width * latest.excess * min(
                    per_excess, 1 / (latest.excess - max(valid.excess, 0))
                )
            secant = per_excess * (latest.excess - _AIM * slack)
            share = secant if may_use_secant and 0 < secant < _FURTHEST else share
        point = at(latest.value + share * width)
        may_use_secant = point.excess < latest.excess / 1.5 or share == 0.5  # Otherwise it has stalled.
        if point.excess > slack:
            invalid.append(point)
        else:
            valid = point
    raise ConvergenceError("the worst size does not move steadily with params; correct the rule over a narrower range")
