"""Weibull delays: ``H = 1 - exp(-e^η · days^k)``, with the shape ``k`` as the one extra parameter."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.delay.exponential import Exponential
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.solvers.objective import ExtraRows, Rows


@dataclass(frozen=True)
class Weibull:
    name: ClassVar[str] = "weibull"
    extras: ClassVar[int] = 1

    window: float
    floor: float
    censored: bool = False
    step: float = 0.0
    buckets: tuple[float, ...] = ()

    @property
    def horizon(self) -> float:
        return self.with_shape(1).horizon

    @property
    def bands(self) -> tuple["Weibull"]:
        return (self,)

    def with_shape(self, shape: float) -> Exponential:
        return Exponential(self.window, self.floor, self.censored, float(shape), self.step, self.buckets)

    def rows(self, block: Block, matrix: Matrix, theta: Floats) -> Rows:
        shape = max(theta[-1], 1e-100)
        parts = self.with_shape(shape).parts(block, matrix.times(theta[:-1]))
        log_age, (score, curvature, cross) = parts.age.log_time, parts.arrival.in_shape()
        score -= parts.slope * log_age
        curvature += parts.second_derivative * log_age**2
        cross += parts.second_derivative * log_age
        extra = ExtraRows(score[None], curvature[None], cross[None])
        return Rows(parts.rows.value, parts.rows.score, parts.rows.curvature, extra)

    def initial(self, sample: Block) -> Floats:
        seen = sample.converted
        shape = 1.0
        if seen.any():  # The logarithm of a Weibull time has standard deviation π / (k √6).
            log_delay, weight = self.with_shape(1).log_delay(sample)[seen], sample.weight[seen]
            variance = np.average((log_delay - np.average(log_delay, weights=weight)) ** 2, weights=weight)
            shape = np.pi / np.sqrt(6 * max(variance, 0.1))
        return np.append(self.with_shape(shape).initial(sample), shape)

    def maturity(self, age: Floats, eta: Floats, extra: Floats) -> Floats:
        return self.with_shape(extra[0]).maturity(age, eta, extra)

    def maturity_slopes(self, age: Floats, eta: Floats, extra: Floats) -> tuple[Floats, Floats]:
        by_eta, by_shape = self.with_shape(extra[0]).rate_and_shape_slopes(age, eta)
        return by_eta, by_shape[None]
