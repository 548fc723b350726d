"""Damped Newton ascent: ``θ ← θ + H⁻¹g``, with gradient ``g`` and minus the Hessian ``H``. For a GLM this is IRLS."""

from dataclasses import dataclass, replace

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.solvers.guide import GUIDED_TOLERANCE, Guide
from convprob_spark.estimator.solvers.objective import Evaluate, Point
from convprob_spark.estimator.solvers.passes import Search

TOLERANCE = 1e-4
"""Convergence is a step with no entry above this. That step is still taken, so the error is near its square."""
SHORT_STEP = 0.03
"""After a step this short, the next is likely to be within the tolerance."""

_MAX_STEPS = 100
_MAX_HALVINGS = 25
_RUNAWAY = 1e4


class NoMaximum(Exception):
    """The search found no maximum. Callers turn this into a message about their own terms."""

    def __init__(self, step: Floats) -> None:
        super().__init__()
        sizes = np.nan_to_num(np.abs(step), nan=np.inf)
        order = np.argsort(-sizes, kind="stable")
        self.moving: Integers = order[sizes[order] >= 0.05 * sizes.max()]
        """The parameters that were still moving, fastest first."""


@dataclass(frozen=True)
class Solution:
    theta: Floats
    last: Point
    """The last point evaluated, one small step before ``theta``."""
    drift: Floats | None = None
    """Where the supremum is at infinity, a step towards it."""
    is_guided: bool = False
    """Whether a ``Guide`` corrected the last step, and gave ``last`` the curvature at ``theta``."""


class Drift:
    """Detects a supremum at infinity: three long steps in a row that gain almost nothing."""

    def __init__(self, start: Point, is_allowed: bool) -> None:
        self._negligible = 1e-6 * min(1.0, abs(start.value))
        self._run, self._is_allowed = 0, is_allowed

    def detect(self, point: Point, step: Floats) -> bool:
        idle = np.abs(step).max() > 0.1 and point.gradient @ step < self._negligible
        self._run = self._run + 1 if idle else 0
        if self._run >= 3 and not self._is_allowed:
            raise NoMaximum(step)
        return self._run >= 3


def newton(
    evaluate: Evaluate, start: Floats, tolerance: float, may_drift: bool = False, guide: Guide | None = None
) -> Search[Solution]:
    """Maximise from ``start``. With ``may_drift``, a supremum at infinity is returned instead of raising an error."""
    point = yield from first_point(evaluate, start)
    drift = Drift(point, may_drift)
    for _ in range(_MAX_STEPS):
        step = point.factor.solve(point.gradient)
        if np.abs(step).max() < tolerance and (may_drift or not point.factor.damped):
            return Solution(point.theta + step, point)
        if guide is not None and (corrected := guide.corrected(point, step)) is not None:
            step, theta = corrected, point.theta + corrected
            if np.abs(step).max() < GUIDED_TOLERANCE:
                return Solution(theta, replace(point, curvature=guide.curvature(point, theta)), is_guided=True)
        if drift.detect(point, step):
            return Solution(point.theta, point, step)
        point = yield from take_step(evaluate, point, step)
    raise NoMaximum(step)


def first_point(evaluate: Evaluate, start: Floats) -> Search[Point]:
    point = yield from evaluate(start)
    if not point.finite:
        raise NoMaximum(start)
    return point


def take_step(evaluate: Evaluate, point: Point, step: Floats) -> Search[Point]:
    """Take the step, halving it only if the objective gets worse: each try is a pass over the data."""
    size, reach = np.abs(point.theta).max(), np.abs(step).max()
    if size > _RUNAWAY or not np.isfinite(reach):
        raise NoMaximum(point.theta)
    # Where the curvature has all but vanished, Newton's step is absurdly long.
    taken = step * min(1.0, max(4.0, size) / max(reach, 1e-300))
    rounding = 1e-12 * abs(point.value)
    for _ in range(_MAX_HALVINGS):
        trial = yield from evaluate(point.theta + taken)
        if trial.finite and trial.value >= point.value - rounding:
            return trial
        taken = taken / 2
    raise NoMaximum(step)
