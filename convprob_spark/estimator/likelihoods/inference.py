"""The sums at the solution: expected conversions, the report's counts, and the sandwich covariance.

docs/method.md has the notation.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.estimator.delay.fit import DelayFit
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.closed import ClosedProbability
from convprob_spark.estimator.likelihoods.logistic import Logistic, downweighted, odds_parts, pending
from convprob_spark.estimator.solvers.guide import Guide
from convprob_spark.estimator.solvers.linalg import times_blocks
from convprob_spark.estimator.solvers.newton import SHORT_STEP, TOLERANCE, newton
from convprob_spark.estimator.solvers.objective import L2Objective, Point, Rows, Sums, total
from convprob_spark.estimator.solvers.passes import Request, Search
from convprob_spark.estimator.solvers.quadratic import Quadratic
from convprob_spark.estimator.solvers.solve import maximise

_LOGIT_REACH = 16
_BINS_PER_LOGIT = 32


@dataclass(frozen=True)
class Periods:
    """Consecutive periods of equal length, in microseconds. The last contains the latest click."""

    start: int
    length: int
    count: int
    as_of: int
    window: float
    """Seconds."""

    def of(self, block: Block) -> Integers:
        """Each click's period, from 1. 0 is for a click before the first."""
        return np.maximum((self.as_of - self.start + self.length - block.elapsed) // self.length, 0)

    def sums(self, block: Block, *columns: Floats) -> Floats:
        period = self.of(block)
        return np.array([np.bincount(period, column, self.count + 1)[1:] for column in columns])


@dataclass(frozen=True)
class Tally(Additive):
    """The report's counts, by click period and by predicted probability."""

    by_period: Floats
    """Rows of clicks, conversions, ``Σ p``, ``Σ q`` and ``Σ q (1 - q)``, where ``q`` is ``p_pending``."""
    by_logit: Floats
    """Rows of clicks, conversions and ``Σ p``, in narrow bins of ``η``, of the clicks whose window has closed."""


@dataclass(frozen=True)
class FinalPassSums(Additive):
    predicted: float
    """``Σ p``."""
    pending: float
    """``Σ p_pending`` over the clicks that have not converted."""
    tally: Tally | None
    excess: Floats | None = None
    """``B - A``. Where ``w = 1``, it is ``Σ r pF [r (1 - pF) - (1 - p)] x x'``, with ``r`` the half-life's weight."""
    sensitivity: Floats | None = None
    """``C = Σ r w p x (∂F/∂φ)'``."""
    closed: ClosedProbability | None = None


@dataclass(frozen=True)
class Estimate:
    beta: Floats
    covariance: Floats | None
    """None for a wide model."""
    inverse_information: Floats | None
    """``A⁻¹``, which is the paper's covariance."""
    final_sums: FinalPassSums
    delay_covariance: tuple[Floats, ...] | None = None
    """``V``, as its diagonal blocks: one for each band."""
    cross_covariance: Floats | None = None
    """The covariance of ``beta`` with the delay's parameters."""

    @property
    def closed(self) -> ClosedProbability | None:
        return self.final_sums.closed


def estimate(
    objective: L2Objective,
    start: Floats,
    delay: DelayFit | None,
    sample: Block | None,
    periods: Periods | None,
    is_warm: bool = False,
    closing: float | None = None,
    earlier: ClosedProbability | None = None,
) -> Search[Estimate]:
    """Maximise a logistic objective, and compute the final sums. With ``periods``, they include the report's counts.

    A large log passes a ``sample`` for a ``Guide``. The final sums are then computed on every pass that may be the
    last, which saves one pass. With a warm start (``is_warm``), that includes the first.

    ``closing`` is the window, if the closed clicks are to be kept. ``earlier`` has those that an update does not read.
    """
    likelihood = objective.likelihood
    assert isinstance(likelihood, Logistic)
    if objective.layout.pools is not None:
        beta = (yield from maximise(objective, start)).theta
        return Estimate(beta, None, None, (yield from final_pass(beta, likelihood, periods)))

    guide = None if sample is None else Guide(objective, sample)
    final_sums: FinalPassSums | None = None
    point: Point | None = None

    def may_be_last(theta: Floats) -> bool:
        if guide is None or point is None:
            return guide is not None and is_warm
        return np.abs(theta - point.theta).max() < SHORT_STEP or guide.can_correct(point, theta - point.theta)

    def evaluate(theta: Floats, last: bool = False) -> Search[Point]:
        nonlocal final_sums, point
        if last or may_be_last(theta):
            nbytes = 8 * len(theta) * (2 * len(theta) + (len(delay.model.theta) if delay else 0))
            sums, final_sums = yield Request(partial(_last_pass, likelihood, periods, closing, theta), nbytes)
            point = objective.point(sums, theta)
        else:
            point, final_sums = (yield from objective.evaluate(theta)), None
        assert point is not None
        return point

    solution = yield from newton(evaluate, start, TOLERANCE, guide=guide)
    last = solution.last if final_sums is not None else (yield from evaluate(solution.theta, last=True))
    assert final_sums is not None
    if guide is not None and solution.is_guided:
        # The report's counts are not corrected, since the sample has too few clicks in each of their bins.
        final_sums += guide.change(lambda *at: _last_pass(likelihood, None, None, *at)[1], last.theta, solution.theta)
    if earlier is not None and earlier.squared is not None:
        final_sums += FinalPassSums(0.0, 0.0, None, earlier.squared - earlier.likelihood.curvature)
    return _sandwich(solution.theta, last.factor.inverse(), final_sums, delay.covariance if delay else None)


def final_pass(beta: Floats, likelihood: Logistic, periods: Periods | None) -> Search[FinalPassSums]:
    """Compute the final sums, without those of the sandwich covariance."""
    return (yield Request(partial(_final_sums, likelihood, periods, beta), 0))


def _final_sums(
    likelihood: Logistic, periods: Periods | None, beta: Floats, block: Block, matrix: Matrix
) -> FinalPassSums:
    return _counts(likelihood, periods, block, matrix.times(beta), likelihood.maturity(block, matrix))


def _last_pass(
    likelihood: Logistic, periods: Periods | None, closing: float | None, beta: Floats, block: Block, matrix: Matrix
) -> tuple[Sums, FinalPassSums]:
    """Compute the objective's sums and the final sums together, so that they share ``η`` and ``F``."""
    eta, maturity = matrix.times(beta), likelihood.maturity(block, matrix)
    excess, sensitivity = _sandwich_sums(likelihood, block, matrix, eta, maturity)
    final_sums = replace(_counts(likelihood, periods, block, eta, maturity), excess=excess, sensitivity=sensitivity)
    rows = likelihood.rows_at(block, eta, maturity)
    if closing is None:
        return total(rows, block.weight, matrix, matrix), final_sums

    def part(chosen: Mask) -> Sums:
        some, terms = _some(matrix, chosen)
        return total(Rows(rows.value[some], rows.score[some], rows.curvature[some]), block.weight[some], terms, terms)

    is_closed = block.is_closed(closing)
    sums, (some, terms) = part(is_closed), _some(matrix, is_closed)
    assert sums.curvature is not None
    (p, complement), weight, squared = odds_parts(eta[some]), block.weight[some], None
    if likelihood.decay is not None:
        squared = terms.gram(weight * likelihood.decay.at(block.elapsed[some]) * rows.curvature[some])
    slope = terms.transpose_times(weight * p * complement)
    closed = ClosedProbability(Quadratic(beta, sums.gradient, sums.curvature), float(weight @ p), slope, squared)
    return sums if is_closed.all() else sums + part(~is_closed), replace(final_sums, closed=closed)


def _some(matrix: Matrix, chosen: Mask) -> tuple[Integers | slice, Matrix]:
    return (slice(None), matrix) if chosen.all() else (rows := np.flatnonzero(chosen), matrix.take(rows))


def _counts(
    likelihood: Logistic, periods: Periods | None, block: Block, eta: Floats, maturity: Floats
) -> FinalPassSums:
    clipped, delay = np.clip(eta, *likelihood.limits), likelihood.delay
    p, to_come = odds_parts(clipped)[0], np.zeros(len(block))
    if delay is not None:
        to_come = pending(p, maturity) * (~block.converted & (block.age < delay.family.window))
    counts = None if periods is None else _tally(periods, block, clipped, p, to_come)
    return FinalPassSums(float(block.weight @ p), float(block.weight @ to_come), counts)


def _tally(periods: Periods, block: Block, eta: Floats, p: Floats, q: Floats) -> Tally:
    weight = block.weight
    counts, to_come = (weight, weight * block.converted, weight * p), weight * q
    size = 2 * _LOGIT_REACH * _BINS_PER_LOGIT
    bins = np.fmin(np.fmax((eta + _LOGIT_REACH) * _BINS_PER_LOGIT, 0), size - 1).astype(np.intp)
    bins[block.age < periods.window] = size
    by_logit = np.array([np.bincount(bins, column, size + 1)[:size] for column in counts])
    return Tally(periods.sums(block, *counts, to_come, to_come * (1 - q)), by_logit)


def _sandwich_sums(
    likelihood: Logistic, block: Block, matrix: Matrix, eta: Floats, maturity: Floats
) -> tuple[Floats | None, Floats | None]:
    """``FinalPassSums.excess`` and ``FinalPassSums.sensitivity``."""
    if likelihood.decay is None and likelihood.delay is None:
        return None, None
    p, complement = odds_parts(eta)
    arrived, (high, weight, fall) = p * maturity, downweighted(p, complement, maturity)
    factor = np.ones(len(p)) if likelihood.decay is None else likelihood.decay.at(block.elapsed)
    factor[high] *= weight
    by_row = arrived * (factor * (1 - arrived) - complement)
    by_row[high] -= fall * (block.converted[high] - arrived[high])
    factor *= block.weight
    excess = None if likelihood.decay is None else matrix.gram(factor * by_row)
    if likelihood.delay is None:
        return excess, None

    young = np.flatnonzero(maturity < 1)
    matrix, expected = matrix.take(young), (factor * p)[young]
    if excess is None:  # Without decay, mature clicks add nothing.
        excess = matrix.gram((factor * by_row)[young])
    parts = []
    for slopes in likelihood.delay.maturity_slopes(matrix, block.age[young], maturity[young]):
        subset, weight = slopes.matrix, expected[slopes.rows]
        parts += [subset.gram(weight * slopes.by_eta), subset.transpose_times(weight, slopes.by_extra)]
    return excess, np.hstack(parts)


def _sandwich(
    beta: Floats, bread: Floats, final_sums: FinalPassSums, delay_covariance: tuple[Floats, ...] | None
) -> Estimate:
    """``Cov(β) = A⁻¹ (B + Λ + C V C') A⁻¹`` and ``Cov(β, φ) = -A⁻¹ C V``, where ``A`` includes ``Λ``."""
    if final_sums.excess is None:
        return Estimate(beta, bread, bread, final_sums)
    meat, cross = final_sums.excess, None
    if final_sums.sensitivity is not None and delay_covariance is not None:
        carried = times_blocks(final_sums.sensitivity, delay_covariance)
        meat, cross = meat + carried @ final_sums.sensitivity.T, -bread @ carried
    added = bread @ meat @ bread
    return Estimate(beta, bread + (added + added.T) / 2, bread, final_sums, delay_covariance, cross)
