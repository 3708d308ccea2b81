"""The exact AR, LM and CLR confidence sets under homoskedasticity (Mikusheva, section 4).

Q's eigenvalues M >= N do not depend on beta0, and Q_S = N + (M - N) sin^2(angle - LIML's angle). Each test
accepts on one or two ranges of Q_S, and each range is an arc.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..._model.circle import Circle, Intervals, merged
from ..._procedures.families import likelihood_ratio


class Spectrum(NamedTuple):
    k: int
    circle: Circle
    largest: float
    smallest: float
    angle: float  # Where Q_S is smallest.

    @classmethod
    def of(cls, r: np.ndarray, omega: np.ndarray) -> "Spectrum":
        circle = Circle.of(omega)
        _, values, directions = np.linalg.svd(np.vstack([r @ circle.axes, np.zeros(2)]), full_matrices=False)
        return cls(len(r), circle, values[0] ** 2, values[1] ** 2, np.arctan2(directions[1, 1], directions[1, 0]))

    def lr_at_most(self, bound: float) -> Intervals:
        return self.circle.arc(self.angle, bound, self.largest - self.smallest - bound)


def anderson_rubin(spectrum: Spectrum, critical: float) -> Intervals:
    return spectrum.lr_at_most(critical - spectrum.smallest)


def conditional_lr(spectrum: Spectrum, alpha: float) -> Intervals:
    """LR = M - Q_T, so one root gives the largest LR that is accepted."""
    (largest_lr,), _ = likelihood_ratio.critical_values(spectrum.k, alpha, np.array([spectrum.largest]), -1.0)
    return spectrum.lr_at_most(largest_lr)


def score(spectrum: Spectrum, alpha: float) -> Intervals:
    """LM = x (M - N - x) / (M - x) with x = LR. It vanishes where Q_S is largest too, which gives a second arc."""
    critical = scipy.special.chdtri(1, alpha)
    spread = spectrum.largest - spectrum.smallest
    discriminant = (spread - critical) ** 2 - 4 * critical * spectrum.smallest
    if discriminant <= 0 or spread <= critical:
        return [(-np.inf, np.inf)]
    root = np.sqrt(discriminant)
    near = 2 * critical * spectrum.largest / (spread + critical + root)
    far = 2 * critical * spectrum.smallest / (spread - critical + root)
    return merged(spectrum.lr_at_most(near) + spectrum.circle.arc(spectrum.angle + np.pi / 2, far, spread - far))
