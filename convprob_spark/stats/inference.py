"""What is added up at the solution: expected conversions, and the sandwich covariance."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats
from convprob_spark.design.block import Block
from convprob_spark.design.matrix import Matrix
from convprob_spark.stats.delay.fit import DelayFit
from convprob_spark.stats.delay.model import Delay
from convprob_spark.stats.logistic import Logistic, odds_parts, pending
from convprob_spark.stats.newton import SHORT_STEP, TOLERANCE, newton
from convprob_spark.stats.objective import Point, Ridged
from convprob_spark.stats.passes import Request, Search, together
from convprob_spark.stats.solve import maximise


@dataclass(frozen=True)
class Closing(Additive):
    predicted: float
    """``Σ p``."""
    pending: float
    """``Σ p_pending`` over the clicks that have not converted."""
    excess: Floats | None = None
    """``B - A = Σ p² F (1 - F) x x'``, to which mature clicks add nothing."""
    sensitivity: Floats | None = None
    """``C = Σ p x (∂F/∂φ)'``."""


@dataclass(frozen=True)
class Estimate:
    beta: Floats
    covariance: Floats | None
    """None for a wide model."""
    inverse_information: Floats | None
    """``A⁻¹``, which is the paper's covariance."""
    closing: Closing
    delay_covariance: Floats | None = None
    """``V``."""
    cross_covariance: Floats | None = None
    """Of ``beta`` with the delay's parameters."""


def estimate(objective: Ridged, start: Floats, delay: DelayFit | None, eager: bool) -> Search[Estimate]:
    """Maximise a logistic objective, and add up at the solution.

    ``eager`` saves a pass, by adding up on the one that shows convergence. The sums are then those of a point
    within the tolerance of the solution, and not of the solution itself.
    """
    model = delay.model if delay else None
    if objective.layout.pools is not None:
        beta = (yield from maximise(objective, start)).theta
        return Estimate(beta, None, None, (yield from close(beta, model, with_sandwich=False)))

    closing, previous = None, np.full(len(start), np.inf)

    def evaluate(theta: Floats, last: bool = False) -> Search[Point]:
        nonlocal closing, previous
        last = last or (eager and np.abs(theta - previous).max() < SHORT_STEP)
        closing, previous = None, theta
        if not last:
            return (yield from objective.evaluate(theta))
        point, closing = yield from together(objective.evaluate(theta), close(theta, model, with_sandwich=True))
        return point

    solution = yield from newton(evaluate, start, TOLERANCE)
    point = solution.last if closing is not None else (yield from evaluate(solution.theta, last=True))
    assert closing is not None
    return _sandwich(solution.theta, point.factor.inverse(), closing, delay.covariance if delay else None)


def close(beta: Floats, delay: Delay | None, with_sandwich: bool) -> Search[Closing]:
    return (yield Request(partial(_closing_sums, beta, delay, with_sandwich), 16 * len(beta) ** 2 * with_sandwich))


def _closing_sums(beta: Floats, delay: Delay | None, with_sandwich: bool, block: Block, matrix: Matrix) -> Closing:
    p = odds_parts(matrix.times(beta))[0]
    predicted = float(block.weight @ p)
    if delay is None:
        return Closing(predicted, 0.0)

    maturity = Logistic(delay).maturity(block, matrix)
    waiting = ~block.converted & (block.age < delay.family.window)
    still_to_come = float(block.weight @ (pending(p, maturity) * waiting))
    if not with_sandwich:
        return Closing(predicted, still_to_come)

    young = np.flatnonzero(maturity < 1)
    matrix, expected = matrix.take(young), (block.weight * p)[young]
    excess = matrix.gram(expected * (p * maturity * (1 - maturity))[young])
    by_eta, by_extra = delay.maturity_slopes(matrix, block.age[young])
    sensitivity = np.hstack([matrix.gram(expected * by_eta), matrix.transpose_times(expected, by_extra)])
    return Closing(predicted, still_to_come, excess, sensitivity)


def _sandwich(beta: Floats, bread: Floats, closing: Closing, delay_covariance: Floats | None) -> Estimate:
    """``A⁻¹ (B + Λ + C V C') A⁻¹``, where ``A`` has ``Λ`` in it; and with the delay's parameters, ``-A⁻¹ C V``."""
    if closing.excess is None or closing.sensitivity is None or delay_covariance is None:
        return Estimate(beta, bread, bread, closing)
    carried = closing.sensitivity @ delay_covariance
    added = bread @ (closing.excess + carried @ closing.sensitivity.T) @ bread
    return Estimate(beta, bread + (added + added.T) / 2, bread, closing, delay_covariance, -bread @ carried)
