"""Newton ascent on a sparse Hessian. Conjugate gradients find each step, on the driver."""

from functools import partial

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.solvers.lbfgs import Preconditioner
from convprob_spark.estimator.solvers.newton import Drift, NoMaximum, Solution, advance
from convprob_spark.estimator.solvers.objective import Layout, Objective, Point
from convprob_spark.estimator.solvers.passes import Search

_MAX_STEPS = 100
_MAX_ITERATIONS = 1000
_NEAR = 0.3
"""The Hessian is kept while no parameter has moved further, and the steps shrink by this factor."""
_RESIDUAL, _ROUGH_RESIDUAL = 1e-4, 1e-3
"""Of the squared gradient, the share at which a step is exact enough. The second is for one near the tolerance."""
_LONGEST_MOVE = 2.0


def newton_cg(objective: Objective, point: Point, tolerance: float, may_drift: bool = False) -> Search[Solution]:
    """Maximise from ``point``, which has a sparse Hessian."""
    drift, before = Drift(point), np.inf
    for _ in range(_MAX_STEPS):
        if point.hessian is not None:
            curved = point
        step = newton_step(objective.layout, curved, point.gradient, tolerance)
        reach = np.abs(step).max()
        if reach < tolerance:
            return Solution(point.theta + step, point)
        if drift.seen(point, step):
            if may_drift:
                return Solution(point.theta, point, step)
            break
        is_slow, before = point is not curved and reach > _NEAR * before, reach
        is_stale = is_slow or np.abs(point.theta + step - curved.theta).max() > _NEAR
        point = yield from advance(partial(objective.evaluate, curvature=is_stale), point, _shortened(step, point))
    raise NoMaximum(step)


def newton_step(layout: Layout, curved: Point, gradient: Floats, tolerance: float) -> Floats:
    """Solve ``H step = gradient`` for the Hessian at ``curved``. If that is indefinite, the step still goes uphill."""
    assert curved.hessian is not None
    preconditioner, step, residual = Preconditioner(layout, curved), np.zeros(len(gradient)), gradient.copy()
    direction = preconditioner.solve(residual)
    first = size = residual @ direction
    for iteration in range(_MAX_ITERATIONS):
        change = curved.hessian.times(direction)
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
    """A rare level's step can be far too long. Cut it by itself, so that it does not hold back the others."""
    longest = np.maximum(_LONGEST_MOVE, np.abs(point.theta))
    cut = np.clip(step, -longest, longest)
    return cut if point.gradient @ cut > point.gradient @ step / 2 else step
