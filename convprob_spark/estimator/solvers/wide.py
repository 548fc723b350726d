"""The solvers of a model too wide for a dense Hessian: Newton-CG if its Hessian is sparse, and otherwise L-BFGS."""

from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.solvers.newton import Drift, NoMaximum, Solution, first_point, take_step
from convprob_spark.estimator.solvers.objective import Layout, Objective, Point
from convprob_spark.estimator.solvers.passes import Search

_MAX_NEWTON_STEPS = 100
_MAX_ITERATIONS = 1000
_NEAR = 0.3
"""The Hessian is reused until a parameter has moved this far, or a step exceeds this fraction of the last one."""
_RESIDUAL, _ROUGH_RESIDUAL = 1e-4, 1e-3
"""Conjugate gradients stop at this relative squared residual. The second applies to a step near the tolerance."""
_LONGEST_MOVE = 2.0
_MAX_LBFGS_STEPS = 2000
_UPDATES_BYTES = 400 << 20


def maximise_wide(objective: Objective, start: Floats, tolerance: float, may_drift: bool) -> Search[Solution]:
    point = yield from first_point(objective.evaluate, start)
    if point.hessian is not None:
        return (yield from _newton_cg(objective, point, tolerance, may_drift))
    if objective.layout.sparse:  # The log has more pairs of levels than its sample suggested.
        objective = replace(objective, layout=replace(objective.layout, sparse_entries=None))
    return (yield from _lbfgs(objective, point, tolerance, may_drift))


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


def _newton_cg(objective: Objective, point: Point, tolerance: float, may_drift: bool) -> Search[Solution]:
    """Newton ascent on a sparse Hessian. Preconditioned conjugate gradients solve each ``H s = g`` on the driver."""
    drift, before = Drift(point, may_drift), np.inf
    for _ in range(_MAX_NEWTON_STEPS):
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


def _lbfgs(objective: Objective, point: Point, tolerance: float, may_drift: bool) -> Search[Solution]:
    """Preconditioned L-BFGS ascent from ``point``, which must include its curvature.

    The step is ``M g``, where ``M`` is the preconditioner, updated so that ``M y = s`` for the latest step ``s`` and
    fall in the gradient ``y``.
    """
    drift = Drift(point, may_drift)
    updates: deque[tuple[Floats, Floats, float]] = deque(maxlen=min(50, _UPDATES_BYTES // (2 * point.theta.nbytes)))
    settled = 0
    for steps in range(1, _MAX_LBFGS_STEPS + 1):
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
