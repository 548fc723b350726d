"""Firth's penalised objective for exponential delays: ``loglik + ½ log det(I + Λ) - ½ γ'Λγ``.

The penalty's gradient needs ``(I + Λ)⁻¹``, which is known only after a pass. So each pass uses the previous pass's
inverse, and is repeated only if the inverse changed enough to affect the step. The solution is unchanged.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats
from convprob_spark.estimator.delay.parametric import Exponential
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.solvers.guide import GUIDED_TOLERANCE
from convprob_spark.estimator.solvers.linalg import Cholesky
from convprob_spark.estimator.solvers.objective import Point, Ridge, Sums, total
from convprob_spark.estimator.solvers.passes import Request, Search


@dataclass(frozen=True)
class FirthSums(Additive):
    likelihood: Sums
    information: Floats
    leverage: Floats
    """The penalty's gradient: ``½ Σ x'(I + Λ)⁻¹x · dw/dη · x``."""
    shape_cross: Floats
    """The information between the coefficients and the shape, for the Weibull covariance."""


def firth_sums(family: Exponential, theta: Floats, inverse: Floats, block: Block, matrix: Matrix) -> FirthSums:
    weight, parts = block.weight, family.parts(block, matrix.times(theta))
    information, change = family.information(parts)
    cross = parts.arrival.in_shape()[2] + (information - parts.arrival.curvature) * parts.age.log_time
    return FirthSums(
        total(parts.rows, weight, matrix, matrix),
        matrix.gram(weight * information),
        matrix.transpose_times(weight * change * matrix.quadratic(inverse)) / 2,
        matrix.transpose_times(weight * cross),
    )


class Firth:
    """The objective. ``pilot`` is a sample, weighted up to all the rows, which gives the first pass its inverse."""

    def __init__(
        self, family: Exponential, ridge: Ridge, pilot: Block, start: Floats, tolerance: float, is_guided: bool = False
    ) -> None:
        self._family, self._ridge, self._tolerance = family, ridge.matrix(), tolerance
        self._last_step = GUIDED_TOLERANCE if is_guided else tolerance
        matrix = pilot.matrix()
        information = family.information(family.parts(pilot, matrix.times(start)))[0]
        self.inverse = Cholesky(matrix.gram(pilot.weight * information) + self._ridge).inverse()
        """``(I + Λ)⁻¹`` at the last point evaluated."""
        self.shape_cross = np.zeros(len(start))

    def evaluate(self, theta: Floats) -> Search[Point]:
        point, staleness = yield from self._pass(theta)
        if point.finite:
            step = np.abs(point.factor.solve(point.gradient)).max()
            if staleness > max(step / 8 if step > self._last_step else 0, self._tolerance / 2):
                point, _ = yield from self._pass(theta)
        return point

    def _pass(self, theta: Floats) -> Search[tuple[Point, float]]:
        """Return the point, and an estimate of the error that the previous inverse causes in the next step."""
        stale, ridge = self.inverse, self._ridge
        sums: FirthSums = yield Request(partial(firth_sums, self._family, theta, stale), 2 * stale.nbytes)
        assert sums.likelihood.curvature is not None
        information = Cholesky(sums.information + ridge)
        gradient = sums.likelihood.gradient + sums.leverage - ridge @ theta
        # Observed curvature, not Fisher's: in a young log Fisher scoring overshoots several times over.
        curvature = sums.likelihood.curvature + ridge
        if information.damped:
            return Point(theta, -np.inf, gradient, curvature), 0.0

        value = sums.likelihood.value + information.log_determinant() / 2 - theta @ ridge @ theta / 2
        point = Point(theta, value, gradient, curvature)
        self.inverse, self.shape_cross = information.inverse(), sums.shape_cross
        if not point.finite:
            return point, 0.0
        drift = np.abs(np.diag(self.inverse) / np.diag(stale) - 1).max()
        return point, float(drift * np.abs(point.factor.solve(sums.leverage)).max())
