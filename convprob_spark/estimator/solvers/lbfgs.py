"""Preconditioned L-BFGS ascent, for wide models whose Hessian is not sparse."""

from collections import deque
from functools import partial

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.solvers.newton import Drift, NoMaximum, Solution, advance
from convprob_spark.estimator.solvers.objective import Layout, Objective, Point
from convprob_spark.estimator.solvers.passes import Search

_MAX_STEPS = 2000
_HISTORY_BYTES = 400 << 20


class Preconditioner:
    """An approximate inverse Hessian on two levels.

    It is exact among the numbers, the common levels and each column's pool of other levels, which is where
    terms are most strongly confounded. To that it adds the diagonal for each level inside a pool.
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
    """Maximise from ``point``, which has its curvature."""
    drift = Drift(point)
    history: deque[tuple[Floats, Floats, float]] = deque(maxlen=min(50, _HISTORY_BYTES // (2 * point.theta.nbytes)))
    settled = 0
    for steps in range(1, _MAX_STEPS + 1):
        if point.curvature is not None:
            preconditioner = Preconditioner(objective.layout, point)
        step = _direction(point.gradient, history, preconditioner)
        # One short step proves little when the curvature is only estimated.
        settled = settled + 1 if np.abs(step).max() < tolerance else 0
        if settled >= 3 or not step.any():
            return Solution(point.theta + step, point)
        if drift.seen(point, step):
            if may_drift:
                return Solution(point.theta, point, step)
            break
        refresh = steps & (steps - 1) == 0  # At steps 1, 2, 4, ...: the curvature settles early.
        previous = point
        point = yield from advance(partial(objective.evaluate, curvature=refresh), point, step)
        s, y = point.theta - previous.theta, previous.gradient - point.gradient
        if (product := s @ y) > 0:
            history.append((s, y, product))
    raise NoMaximum(step)


def _direction(
    gradient: Floats, history: deque[tuple[Floats, Floats, float]], preconditioner: Preconditioner
) -> Floats:
    """Nocedal's two loops."""
    rest, alphas = gradient.copy(), []
    for s, y, product in reversed(history):
        alphas.append(s @ rest / product)
        rest -= alphas[-1] * y
    step = preconditioner.solve(rest)
    if history:
        _, y, product = history[-1]
        step *= product / (y @ preconditioner.solve(y))
    for (s, y, product), alpha in zip(history, reversed(alphas), strict=True):
        step += (alpha - y @ step / product) * s
    return step
