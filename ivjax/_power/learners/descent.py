"""Lowering the bound on what any test of a class can gain over a given one.

Let g(phi) be a test's power less the given test's, at each point of a weight. The aim is the greatest share'g among
tests with g >= -slack, as in Ketz, McCloskey and Scherer (arXiv 2512.19843). For multipliers m >= 0, let phi_m be the
WAP test for the masses w = share + m. No test of the class has a greater w'g, so

    D(m) = share'g(phi_m) + m'(g(phi_m) + slack)

is at least the mean gain of every test that keeps within the slack. D is convex. Its gradient is g(phi_m) + slack, and
its Hessian is the Jacobian of power in the masses. At its minimum phi_m keeps within the slack, and reaches the bound.
If w'(g(phi_m) + slack) is negative for any m, no test of the class keeps within the slack.

Each round takes a Newton step, damped as by Levenberg and Marquardt. With m >= 0, that is non-negative least squares.
"""

import dataclasses

import numpy as np
import scipy

from .family import Model
from .optimiser import Method, State

_ROUNDING = 1e-5  # Of the Hessian's diagonal. It may come from float32, and must stay positive definite.

# Shares of the tolerance. The search aims just inside the slack, so that it can stop on the right side of it. That
# margin costs the first share in mean gain, and stopping early costs at most the second.
_MARGIN_SHARE = 0.02
_STOPPING_SHARE = 0.02
_NOISE_SHARE = 0.25  # Of the noise. Meeting the slack more closely than this would not show.


@dataclasses.dataclass(frozen=True)
class Descent(Method):
    """In the multipliers, to the minimum of D. A model's shortfall is -g."""

    share: np.ndarray  # Of the design's cells, at each point.
    slack: float
    tolerance: float
    noise: float  # The error in one gain.
    hopeless: float  # It stops once every test is shown to lose more than this.

    easing = 4
    tightening = 8
    least_caution = 1e-10  # Scaling all masses changes no test, so the Hessian is singular without any damping.

    @property
    def _stiffness(self) -> float:
        """Of a penalty on the square of the multipliers' sum.

        The error in D is the noise times that sum. Where the given test is all but admissible, the sum would grow
        without limit in pursuit of noise. The penalty relaxes the slack by one noise when that error is the tolerance.
        """
        return self.noise**2 / self.tolerance

    def _margin(self, state: State) -> float:
        return min(_MARGIN_SHARE * self.tolerance / (1 + state.position.sum()), self.slack / 2)

    def _gradient(self, state: State) -> np.ndarray:
        return self.slack - self._margin(state) - state.model.shortfall + self._stiffness * state.position.sum()

    def log_mass(self, position: np.ndarray) -> np.ndarray:
        mass = self.share + position
        return np.log(mass / mass.sum())

    def first_caution(self, model: Model) -> float:
        """With no curvature, the first step would double the mass of the point that loses most."""
        return max(model.shortfall.max() - self.slack, self.tolerance)

    def propose(self, state: State) -> np.ndarray:
        """The minimum of the quadratic model of D, plus caution / 2 times the sum of change^2 / mass."""
        mass = self.share + state.position
        hessian = state.model.jacobian / mass.sum() + self._stiffness
        hessian[np.diag_indices(len(mass))] += _ROUNDING * hessian.diagonal() + state.caution / mass
        root = scipy.linalg.cholesky(hessian)
        aim = root @ state.position - scipy.linalg.solve_triangular(root, self._gradient(state), trans="T")
        return scipy.optimize.nnls(root, aim)[0]

    def accepts(self, trial: State, state: State) -> bool:
        def objective(at: State) -> float:
            total = at.position.sum()
            gain = -(self.share + at.position) @ at.model.shortfall
            return gain + (self.slack - self._margin(state)) * total + self._stiffness * total**2 / 2

        # D and its gradient disagree by the noise in each gain, so a step may seem to climb by that times its length.
        allowed = _NOISE_SHARE * self.noise * np.abs(trial.position - state.position).sum()
        return objective(trial) < objective(state) + allowed

    def is_finished(self, state: State) -> bool:
        gradient = self._gradient(state)
        feasible = gradient.min() >= -max(self._margin(state) / 2, _NOISE_SHARE * self.noise)
        unspent = state.position @ np.maximum(gradient - _NOISE_SHARE * self.noise, 0)
        return (feasible and unspent < _STOPPING_SHARE * self.tolerance) or state.model.bound > self.hopeless
