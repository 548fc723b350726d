"""The choice of solver."""

from dataclasses import replace

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.solvers.guide import Guide
from convprob_spark.estimator.solvers.newton import SHORT_STEP, TOLERANCE, Solution, newton
from convprob_spark.estimator.solvers.objective import Evaluate, Objective, Point
from convprob_spark.estimator.solvers.passes import Search
from convprob_spark.estimator.solvers.wide import maximise_wide


def maximise(
    objective: Objective,
    start: Floats,
    may_drift: bool = False,
    reuse_hessian: bool = False,
    tolerance: float = TOLERANCE,
    sample: Block | None = None,
) -> Search[Solution]:
    """Maximise by Newton's method, or for a wide model by Newton-CG or L-BFGS.

    ``reuse_hessian`` skips the Hessian after a short step, which suits a large log if no covariance is needed.
    ``sample`` is used to correct the steps: see ``Guide``.
    """
    if objective.layout.pools is None:
        guide = None if sample is None else Guide(objective, sample)
        evaluate = _reusing_hessian(objective, guide) if reuse_hessian else objective.evaluate
        return newton(evaluate, start, tolerance, may_drift, guide)
    return maximise_wide(objective, start, tolerance, may_drift)


def _reusing_hessian(objective: Objective, guide: Guide | None) -> Evaluate:
    hessian_at: Point | None = None

    def evaluate(theta: Floats) -> Search[Point]:
        nonlocal hessian_at
        curvature: Floats | None
        if hessian_at is not None and guide is not None and guide.can_correct(hessian_at, theta - hessian_at.theta):
            curvature = guide.curvature(hessian_at, theta)
        elif hessian_at is not None and np.abs(theta - hessian_at.theta).max() < SHORT_STEP:
            curvature = hessian_at.curvature
        else:
            hessian_at = yield from objective.evaluate(theta)
            return hessian_at
        return replace((yield from objective.evaluate(theta, curvature=False)), curvature=curvature)

    return evaluate
