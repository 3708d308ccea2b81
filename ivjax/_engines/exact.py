"""The choice of quadrature for an invariant rule."""

import numpy as np

from .._regions.any_shape.rules import AnyShapeRule
from .._regions.any_shape.shape import Shape
from .._regions.convex.rules import LOPSIDED_LIMIT, ConvexRule
from .._regions.rules import InvariantRule
from .quadrature import QuadratureJob
from .running.jobs import Job
from .shapes import ShapeJob


def quadrature_job(
    name: str, rule: InvariantRule, alpha: float, m: np.ndarray, t: np.ndarray, floor: np.ndarray | None = None
) -> Job:
    """The job that integrates the power of a rule for which `has_quadrature(alpha)` holds."""
    if isinstance(rule, AnyShapeRule):
        return ShapeJob((name,), rule, rule.shape(), alpha, m, t)
    if isinstance(rule, ConvexRule) and rule.form == "upper" and not rule.symmetric and alpha > LOPSIDED_LIMIT:
        return ShapeJob((name,), rule, Shape(rule.statistic, "upper"), alpha, m, t)
    return QuadratureJob((name,), rule, alpha, m, t, floor)
