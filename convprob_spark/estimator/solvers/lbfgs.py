"""Preconditioned L-BFGS ascent, for wide models whose Hessian is not sparse.

The step is ``M g``, where ``M`` is the preconditioner, updated so that ``M y = s`` for the latest step ``s`` and fall
in the gradient ``y``.
"""

from collections import deque
from functools import partial

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.solvers.newton import Drift, NoMaximum, Solution, take_step
from convprob_spark.estimator.solvers.objective import Layout, Objective, Point
from convprob_spark.estimator.solvers.passes import Search

_MAX_STEPS = 2000
_UPDATES_BYTES = 400 << 20


class Preconditioner:
    """The approximate inverse Hessian ``P (P'HP)⁻¹ P' + D⁻¹``, where ``P`` maps pooled terms to terms.

    The first part covers the numbers, the common levels and each column's pool of other levels, where confounding is
    strongest. ``D`` is the Hessian's diagonal, and applies only to the levels inside a pool.
    """

    def __init__(self, layout: Layout, point: Point) -> None:
        assert point.diagonal is not None
        self._pools = layout.all_pools(len(point.theta))
        self._coarse = point.inverse
        pooled = np.flatnonzero(np.bincount(self._pools)[self._pools] > 1)
        self._fine = np.zeros(len(point.theta))
        self._fine[pooled] = 1 / point.diagonal[pooled]

    def solve(self, vector: Floats) -> Floats:
        return (self._coarse @ np.bincount(self._pools, vector))[self._pools] + self._fine * vector


def lbfgs(objective: Objective, point: Point, tolerance: float, may_drift: bool = False) -> Search[Solution]:
    """Maximise from ``point``, which must include its curvature."""
    drift = Drift(point, may_drift)
    updates: deque[tuple[Floats, Floats, float]] = deque(maxlen=min(50, _UPDATES_BYTES // (2 * point.theta.nbytes)))
    settled = 0
    for steps in range(1, _MAX_STEPS + 1):
        if point.curvature is not None:
            preconditioner = Preconditioner(objective.layout, point)
        step = _direction(point.gradient, updates, preconditioner)
        # One short step proves little when the curvature is only estimated.
        settled = settled + 1 if np.abs(step).max() < tolerance else 0
        if settled >= 3 or not step.any():
            return Solution(point.theta + step, point)
        if drift.detect(point, step):
            return Solution(point.theta, point, step)
        refresh = steps & (steps - 1) == 0  # At steps 1, 2, 4, ...: the curvature settles early.
        previous = point
        point = yield from take_step(partial(objective.evaluate, curvature=refresh), point, step)
        s, y = point.theta - previous.theta, previous.gradient - point.gradient
        if (product := s @ y) > 0:
            updates.append((s, y, product))
    raise NoMaximum(step)


def _direction(
    gradient: Floats, updates: deque[tuple[Floats, Floats, float]], preconditioner: Preconditioner
) -> Floats:
    """Compute the step by the two-loop recursion."""
    rest, alphas = gradient.copy(), []
    for s, y, product in reversed(updates):
        alphas.append(s @ rest / product)
        rest -= alphas[-1] * y
    step = preconditioner.solve(rest)
    if updates:
        _, y, product = updates[-1]
        step *= product / (y @ preconditioner.solve(y))
    for (s, y, product), alpha in zip(updates, reversed(alphas), strict=True):
        step += (alpha - y @ step / product) * s
    return step
