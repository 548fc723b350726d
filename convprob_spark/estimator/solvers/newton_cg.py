"""Newton ascent on a sparse Hessian. Preconditioned conjugate gradients solve each ``H s = g`` on the driver."""

from functools import partial

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.solvers.lbfgs import Preconditioner
from convprob_spark.estimator.solvers.newton import Drift, NoMaximum, Solution, take_step
from convprob_spark.estimator.solvers.objective import Layout, Objective, Point
from convprob_spark.estimator.solvers.passes import Search

_MAX_STEPS = 100
_MAX_ITERATIONS = 1000
_NEAR = 0.3
"""The Hessian is reused until a parameter has moved this far, or a step exceeds this fraction of the last one."""
_RESIDUAL, _ROUGH_RESIDUAL = 1e-4, 1e-3
"""Conjugate gradients stop at this relative squared residual. The second applies to a step near the tolerance."""
_LONGEST_MOVE = 2.0


def newton_cg(objective: Objective, point: Point, tolerance: float, may_drift: bool = False) -> Search[Solution]:
    """Maximise from ``point``, which has a sparse Hessian."""
    drift, before = Drift(point, may_drift), np.inf
    for _ in range(_MAX_STEPS):
        if point.hessian is not None:
            hessian_at = point
        step = newton_step(objective.layout, hessian_at, point.gradient, tolerance)
        reach = np.abs(step).max()
        if reach < tolerance:
            return Solution(point.theta + step, point)
        if drift.detect(point, step):
            return Solution(point.theta, point, step)
        is_slow, before = point is not hessian_at and reach > _NEAR * before, reach
        is_stale = is_slow or np.abs(point.theta + step - hessian_at.theta).max() > _NEAR
        point = yield from take_step(partial(objective.evaluate, curvature=is_stale), point, _shortened(step, point))
    raise NoMaximum(step)


def newton_step(layout: Layout, hessian_at: Point, gradient: Floats, tolerance: float) -> Floats:
    """Solve ``H step = gradient`` with the Hessian of a point. If it is indefinite, the step still goes uphill."""
    assert hessian_at.hessian is not None
    preconditioner, step, residual = Preconditioner(layout, hessian_at), np.zeros(len(gradient)), gradient.copy()
    direction = preconditioner.solve(residual)
    first = size = residual @ direction
    for iteration in range(_MAX_ITERATIONS):
        change = hessian_at.hessian.times(direction)
        if (curvature := direction @ change) <= 0:
            return step if iteration else direction
        step += size / curvature * direction
        residual -= size / curvature * change
        solved = preconditioner.solve(residual)
        before, size = size, residual @ solved
        if size <= first * (_RESIDUAL if np.abs(step).max() > 10 * tolerance else _ROUGH_RESIDUAL):
            break
        direction = solved + size / before * direction
    return step


def _shortened(step: Floats, point: Point) -> Floats:
    """Clip each entry separately, so that a rare level's overlong step does not force every entry to be halved."""
    longest = np.maximum(_LONGEST_MOVE, np.abs(point.theta))
    cut = np.clip(step, -longest, longest)
    return cut if point.gradient @ cut > point.gradient @ step / 2 else step
