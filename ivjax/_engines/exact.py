"""The choice of quadrature for an invariant rule."""

import numpy as np

from .._regions.rules import InvariantRule
from .jobs import Job
from .quadrature import QuadratureJob


def quadrature_job(
    name: str, rule: InvariantRule, alpha: float, m: np.ndarray, t: np.ndarray, floor: np.ndarray | None = None
) -> Job:
    """The job that integrates the power of a rule for which `has_quadrature(alpha)` holds."""
    return QuadratureJob((name,), rule, alpha, m, t, floor)
