"""The choice of solver."""

from dataclasses import replace

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.solvers.guide import Guide
from convprob_spark.estimator.solvers.lbfgs import lbfgs
from convprob_spark.estimator.solvers.newton import SHORT_STEP, TOLERANCE, Solution, first_point, newton
from convprob_spark.estimator.solvers.newton_cg import newton_cg
from convprob_spark.estimator.solvers.objective import Evaluate, Objective, Point
from convprob_spark.estimator.solvers.passes import Search


def maximise(
    objective: Objective,
    start: Floats,
    may_drift: bool = False,
    reuse_hessian: bool = False,
    tolerance: float = TOLERANCE,
    sample: Block | None = None,
) -> Search[Solution]:
    """``reuse_hessian`` keeps the curvature over a short step: for many rows, where only the maximiser is wanted.

    ``sample`` is that of a ``Guide``.
    """
    if objective.layout.pools is None:
        guide = None if sample is None else Guide(objective, sample)
        evaluate = _reusing_hessian(objective, guide) if reuse_hessian else objective.evaluate
        return newton(evaluate, start, tolerance, may_drift, guide)
    return _maximise_wide(objective, start, tolerance, may_drift)


def _maximise_wide(objective: Objective, start: Floats, tolerance: float, may_drift: bool) -> Search[Solution]:
    point = yield from first_point(objective.evaluate, start)
    if point.hessian is not None:
        return (yield from newton_cg(objective, point, tolerance, may_drift))
    if objective.layout.sparse:  # The log has more pairs of levels than its sample suggested.
        objective = replace(objective, layout=replace(objective.layout, sparse_entries=None))
    return (yield from lbfgs(objective, point, tolerance, may_drift))


def _reusing_hessian(objective: Objective, guide: Guide | None) -> Evaluate:
    curved: Point | None = None

    def evaluate(theta: Floats) -> Search[Point]:
        nonlocal curved
        curvature: Floats | None
        if curved is not None and guide is not None and guide.can_follow(curved, theta - curved.theta):
            curvature = guide.curvature(curved, theta)
        elif curved is not None and np.abs(theta - curved.theta).max() < SHORT_STEP:
            curvature = curved.curvature
        else:
            curved = yield from objective.evaluate(theta)
            return curved
        return replace((yield from objective.evaluate(theta, curvature=False)), curvature=curvature)

    return evaluate
