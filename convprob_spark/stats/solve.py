"""The choice of solver."""

from dataclasses import replace

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.stats.lbfgs import lbfgs
from convprob_spark.stats.newton import SHORT_STEP, TOLERANCE, Solution, newton
from convprob_spark.stats.objective import Evaluate, Objective, Point
from convprob_spark.stats.passes import Search


def maximise(
    objective: Objective,
    start: Floats,
    may_drift: bool = False,
    reuse_hessian: bool = False,
    tolerance: float = TOLERANCE,
) -> Search[Solution]:
    """``reuse_hessian`` keeps the curvature over a short step: for many rows, where only the maximiser is wanted."""
    if objective.layout.pools is None:
        return newton(_reusing_hessian(objective) if reuse_hessian else objective.evaluate, start, tolerance, may_drift)
    return lbfgs(objective, start, tolerance, may_drift)


def _reusing_hessian(objective: Objective) -> Evaluate:
    curved: Point | None = None

    def evaluate(theta: Floats) -> Search[Point]:
        nonlocal curved
        if curved is not None and np.abs(theta - curved.theta).max() < SHORT_STEP:
            return replace((yield from objective.evaluate(theta, curvature=False)), curvature=curved.curvature)
        curved = yield from objective.evaluate(theta)
        return curved

    return evaluate
