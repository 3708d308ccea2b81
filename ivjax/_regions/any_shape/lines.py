"""Lines that sweep the space of S, and suit the null and every alternative alike.

Given tau, put z = a cos(e) and let the rest of S have length sqrt(a^2 + tau^2) sin(e). These are confocal coordinates:
a line of constant angle e is half a hyperbola, along which the position a runs from zero. Then a^2 is LR and
(tau sin e)^2 is the smallest eigenvalue of Q, so statistics built from the eigenvalues are smooth in a and e. That
eigenvalue is at most a chi-square(k - 1) under any alternative, so one range of e serves them all.

Angles in [0, pi/2] cover z >= 0, and each line has a mirror image that covers z <= 0. With one instrument S lies
along T, so every line has e = 0 and the integral over e is a plain average.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics import elementary, lobatto
from ..._numerics.lobatto import Panels
from ..._runtime import devices
from ..._runtime.arrays import Array, Numeric, namespace

LINES = 2 * lobatto.NODES  # In a panel: one at each node, and then their mirror images.

# The width of a first panel, in standard deviations of S. Its 16 nodes integrate a smooth region to about 1e-7.
_PANEL_WIDTH = 4.5
# An accelerator takes thousands of panels in the time of one, so it cuts finely and needs fewer rounds.
_ACCELERATORS_BREADTH = 4
_LEAST_START = 1e-10  # A user's statistic may divide by Q_S or by LR, so no line starts at exactly a = 0.
_LEAST_LENGTH = 1e-3  # A line that lies wholly outside the radii still needs distinct points.

# The width to which a crossing is bracketed. A last secant step then squares the error where the statistic is smooth.
_ROOT_TOLERANCE = 1e-7
# On the axis e = 0 a t statistic jumps, and a jump takes many steps to bracket. That line is the whole of the space
# when k = 1, has under 1% of a panel's weight when k = 2, and has none beyond.
_ROOT_TOLERANCE_ON_AXIS = {1: 1e-8, 2: 1e-5}
_ROOT_TOLERANCE_WITHOUT_WEIGHT = 0.01


class Lines(NamedTuple):
    """Lines of constant e, along the last axis. They are made on the host, so k is not part of any program."""

    tau: Array
    cosine: Array
    sine: Array
    start: Array  # The range of a.
    end: Array
    log_weight: Array  # The terms of the log density that do not depend on a.
    root_tolerance: Array

    @classmethod
    def at(cls, k: int, tau: np.ndarray, angles: np.ndarray, inner: np.ndarray, outer: np.ndarray) -> "Lines":
        """For each tau, the lines at a row of angles and their mirror images, with |S| from `inner` to `outer`."""
        tau = tau[:, None]
        angles = angles * (k > 1)
        cosine, sine = np.cos(angles), np.sin(angles)
        start, end = (np.sqrt(np.maximum(radius[:, None] ** 2 - (tau * sine) ** 2, 0)) for radius in (inner, outer))

        log_weight = np.full_like(sine, -math.log(2 * math.pi) / 2)
        if k > 1:
            log_weight += (3 - k) / 2 * math.log(2) - math.lgamma((k - 1) / 2) + (k - 2) * np.log(sine + 1e-300)
        on_axis = _ROOT_TOLERANCE_ON_AXIS.get(k, _ROOT_TOLERANCE_WITHOUT_WEIGHT)
        tolerance = np.where(sine > 0, _ROOT_TOLERANCE, on_axis)

        alike = sine, start + _LEAST_START, end + _LEAST_LENGTH, log_weight, tolerance
        return cls(tau, np.hstack([cosine, -cosine]), *(np.hstack([part, part]) for part in alike))

    @classmethod
    def of_panels(cls, k: int, panels: Panels, tau: np.ndarray, inner: np.ndarray, outer: np.ndarray) -> "Lines":
        """One row of lines for each panel. The other arrays have one entry for each owner of panels."""
        return cls.at(k, tau[panels.owner], panels.nodes, inner[panels.owner], outer[panels.owner])

    def point(self, a: Array) -> tuple[Array, Array, Array]:
        """Q_S, z and tau."""
        return a * a + (self.tau * self.sine) ** 2, a * self.cosine, self.tau

    def density(self, k: Numeric, a: Array, log_ratio: Numeric = 0.0) -> Array:
        """The density of (a, e): under the null, or under an alternative with this log likelihood ratio.

        Under the null it is proportional to exp(-Q_S / 2) sin(e)^(k-2) (a^2 + tau^2)^((k-3)/2) (a^2 + tau^2 cos^2 e).
        """
        largest_eigenvalue = a * a + self.tau**2
        exponent = self.log_weight + log_ratio - self.point(a)[0] / 2 + (k - 3) / 2 * elementary.log(largest_eigenvalue)
        return namespace(a).exp(exponent) * (a * a + (self.tau * self.cosine) ** 2)


def breadth() -> int:
    """How many times more finely than a CPU the present devices cut panels."""
    return 1 if devices.memory(devices.precise()) is None else _ACCELERATORS_BREADTH


def largest_angle(k: int, tau: np.ndarray, reach: Numeric) -> np.ndarray:
    """The e at which tau sin(e), at most a chi(k - 1), lies `reach` standard deviations above its centre."""
    return np.arcsin(np.minimum((math.sqrt(k - 1) + reach) / tau, 1))


def first_panels(k: int, tau: np.ndarray, reach: Numeric) -> Panels:
    """Panels in e for each tau, up to `largest_angle`."""
    owners = np.arange(len(tau))
    zero = np.zeros(len(tau))
    if k == 1:
        return Panels(owners, zero, zero + 1)
    end = largest_angle(k, tau, reach)
    # A unit of e moves S by about tau where the instruments are strong, and by |S|, near sqrt(k), where they are weak.
    pieces = np.ceil(end * np.maximum(tau, math.sqrt(k)) / _PANEL_WIDTH).astype(int)
    return Panels(owners, zero, end).cut(pieces * breadth())


def with_mirror_images(by_line: Array) -> Array:
    """What each node of a panel holds: the sum over its line and that line's mirror image, along the last axis.

    Summing before integrating lets the large, opposite moments of the two cancel in the error estimate too.
    """
    return by_line[..., : lobatto.NODES] + by_line[..., lobatto.NODES :]


# A panel with this many times its allowed error is cut in three, not two. At a tangency the error falls only like the
# width to the power 3/2, so halving would take many rounds.
FAR_TOO_ROUGH = 30


def pieces_to_cut(excess: np.ndarray, siblings: np.ndarray) -> np.ndarray:
    """Into how many pieces to cut each panel, one meaning no cut.

    `excess` is its error over the error allowed to the whole integral, which it shares equally with its `siblings`.
    """
    return 1 + (excess * siblings > 1) * np.where(excess > FAR_TOO_ROUGH, 2, 1) * breadth()
