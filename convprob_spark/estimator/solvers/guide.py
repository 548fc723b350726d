"""A sample that corrects Newton's steps on a large log, and so saves passes.

A pass gives the exact gradient and Hessian. Newton's step errs only by how the Hessian changes along it, and a sample
shows that change to within a few percent.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from convprob_spark.additive import A
from convprob_spark.arrays import Floats
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.solvers.linalg import is_positive_definite
from convprob_spark.estimator.solvers.objective import Objective, Point
from convprob_spark.estimator.solvers.passes import run_on

GUIDED_TOLERANCE = 0.01
"""On the largest entry of a corrected step. That leaves an error of about a fiftieth of its square."""

_LONGEST_STEP = 0.6
_ROUNDS = 3


@dataclass(frozen=True)
class Guide:
    objective: Objective
    sample: Block
    """Weighted up to the whole log."""

    @cached_property
    def _matrix(self) -> Matrix:
        return self.sample.matrix()

    def _at(self, theta: Floats, curvature: bool = True) -> Point:
        return run_on(self.sample, self._matrix, self.objective.evaluate(theta, curvature))

    def can_follow(self, point: Point, step: Floats) -> bool:
        """Whether the step is short enough, and the sample enough like the log at ``point``."""
        return np.abs(step).max() < _LONGEST_STEP and _within_twofold(self._at(point.theta), point)

    def corrected(self, point: Point, step: Floats) -> Floats | None:
        """Newton's ``step`` from ``point``, corrected. None if the sample cannot be trusted with it."""
        if not self.can_follow(point, step):
            return None
        here, better = self._at(point.theta), step
        for _ in range(_ROUNDS):
            bend = self._at(point.theta + better, curvature=False).gradient - here.gradient + here.curvature @ better
            better = step + point.factor.solve(bend)
        return better if np.abs(better - step).max() <= np.abs(step).max() / 2 else None

    def curvature(self, point: Point, theta: Floats) -> Floats:
        """The log's curvature at ``theta``, from that at a ``point`` near by."""
        before, after = self._at(point.theta).curvature, self._at(theta).curvature
        assert before is not None and after is not None and point.curvature is not None
        return point.curvature + after - before

    def change(self, sums: Callable[[Floats, Block, Matrix], A], before: Floats, after: Floats) -> A:
        """How much a weighted sum over the log changes with the parameters."""
        opposite = replace(self.sample, weights=-self.sample.weight)
        return sums(after, self.sample, self._matrix) + sums(before, opposite, self._matrix)


def weighted_up(sample: Block, total: float) -> Block:
    return replace(sample, weights=sample.weight * (total / sample.weight.sum()))


def _within_twofold(one: Point, other: Point) -> bool:
    """Whether that holds of their curvatures in every direction. A rare level or an outlier makes it false."""
    assert one.curvature is not None and other.curvature is not None
    margins = 2 * one.curvature - other.curvature, 2 * other.curvature - one.curvature
    return one.finite and all(map(is_positive_definite, margins))
