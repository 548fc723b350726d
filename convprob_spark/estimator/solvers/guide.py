"""Correct Newton's steps on a large log with a sample, which saves passes.

A pass gives the exact gradient ``g`` and curvature ``H``. The corrected step solves ``H s = g + r(s)``, where
``r(s) = ĝ(θ + s) - ĝ(θ) + Ĥ s`` is the nonlinear part of the sample's gradient ``ĝ``.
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
    """A sample of the rows, weighted up to the whole log."""

    @cached_property
    def _matrix(self) -> Matrix:
        return self.sample.matrix()

    def _at(self, theta: Floats, curvature: bool = True) -> Point:
        return run_on(self.sample, self._matrix, self.objective.evaluate(theta, curvature))

    def can_correct(self, point: Point, step: Floats) -> bool:
        """Whether the step is short enough to correct, and the sample's Hessian is close to the log's."""
        return np.abs(step).max() < _LONGEST_STEP and _within_twofold(self._at(point.theta), point)

    def corrected(self, point: Point, step: Floats) -> Floats | None:
        """Correct Newton's ``step`` by fixed-point iteration. Return None if the correction is unreliable."""
        if not self.can_correct(point, step):
            return None
        here, better = self._at(point.theta), step
        for _ in range(_ROUNDS):
            remainder = (
                self._at(point.theta + better, curvature=False).gradient - here.gradient + here.curvature @ better
            )
            better = step + point.factor.solve(remainder)
        return better if np.abs(better - step).max() <= np.abs(step).max() / 2 else None

    def curvature(self, point: Point, theta: Floats) -> Floats:
        """Estimate the log's curvature at ``theta``: the curvature at a nearby ``point``, plus the sample's change."""
        before, after = self._at(point.theta).curvature, self._at(theta).curvature
        assert before is not None and after is not None and point.curvature is not None
        return point.curvature + after - before

    def change(self, sums: Callable[[Floats, Block, Matrix], A], before: Floats, after: Floats) -> A:
        """Estimate how much a weighted sum over the log changes from the parameters ``before`` to ``after``."""
        opposite = replace(self.sample, weights=-self.sample.weight)
        return sums(after, self.sample, self._matrix) + sums(before, opposite, self._matrix)


def weighted_up(sample: Block, total: float) -> Block:
    return replace(sample, weights=sample.weight * (total / sample.weight.sum()))


def _within_twofold(one: Point, other: Point) -> bool:
    """Whether the two Hessians agree within a factor of two in every direction."""
    assert one.curvature is not None and other.curvature is not None
    margins = 2 * one.curvature - other.curvature, 2 * other.curvature - one.curvature
    return one.finite and all(map(is_positive_definite, margins))
