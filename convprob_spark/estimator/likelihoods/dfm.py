"""Chapelle's delayed feedback model: the probability and the delay by joint maximum likelihood.

A converter adds ``log p + log h(d) - log H(W)``, and any other click ``log(1 - pF(a))``. ``theta`` is the
probability's coefficients followed by the delay's parameters.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.delay.parametric import Exponential, Weibull
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.design.terms import UNLIMITED
from convprob_spark.estimator.likelihoods.inference import Estimate, Periods, final_pass
from convprob_spark.estimator.likelihoods.logistic import Decay, Limits, Logistic, decayed_weight, odds_parts
from convprob_spark.estimator.solvers.newton import NoMaximum, Solution
from convprob_spark.estimator.solvers.objective import Layout, Point, Ridge, Sums, penalised
from convprob_spark.estimator.solvers.passes import Request, Search, together
from convprob_spark.estimator.solvers.solve import maximise

_PROBABILITY, _RATE, _SHAPE = range(3)


@dataclass(frozen=True)
class _Rows:
    """Each row's log-likelihood and its derivatives in the two linear predictors and the shape."""

    value: Floats
    score: list[Floats]
    curvature: dict[tuple[int, int], Floats]
    """Minus the second derivatives, keyed by ``(i, j)`` with ``i <= j``."""


def _rows(delays: Exponential | Weibull, theta: Floats, block: Block, matrix: Matrix) -> _Rows:
    family = delays.with_shape(max(theta[-1], 1e-100)) if isinstance(delays, Weibull) else delays
    eta, rate = matrix.times(theta[: matrix.width]), matrix.times(theta[matrix.width : 2 * matrix.width])
    y, arrival = block.converted, family.arrival(block, rate)
    p, complement = odds_parts(eta)
    age, window = family.cdfs(block.age, rate)
    maturity = np.minimum(age.value / window.value, 1)
    unseen = complement + p * (1 - maturity)
    value = np.where(y, np.log(p) + arrival.value - np.log(window.value), np.log(unseen))

    # Both kinds of row are a function of some m: a converter's is m itself, and another's log(1 - e^m) with
    # m = log pF. They differ in the first term of m only: log h(d), or log H(a).
    odds = p * maturity / unseen
    outer, outer_second = np.where(y, 1.0, -odds), np.where(y, 0.0, -odds * (1 + odds))
    age_slope, window_slope, last = age.slope, window.slope, window.log_time
    slope, second_derivative = (
        np.where(y, arrival.score, age_slope),
        np.where(y, -arrival.curvature, age.second_derivative(age_slope)),
    )
    window_second = window.second_derivative(window_slope)
    first = [complement, slope - window_slope]
    second = {(_PROBABILITY, _PROBABILITY): -p * complement, (_RATE, _RATE): second_derivative - window_second}
    if delays.extras:
        log_age, (by_shape, in_shape, cross) = age.log_time, arrival.in_shape()
        first.append(np.where(y, by_shape, slope * log_age) - window_slope * last)
        second[_RATE, _SHAPE] = np.where(y, -cross, second_derivative * log_age) - window_second * last
        second[_SHAPE, _SHAPE] = np.where(y, -in_shape, second_derivative * log_age**2) - window_second * last**2
    pairs = [(i, j) for j in range(len(first)) for i in range(j + 1)]
    curvature = {(i, j): -outer * second.get((i, j), 0) - outer_second * first[i] * first[j] for i, j in pairs}
    return _Rows(value, [outer * part for part in first], curvature)


def _sums(
    family: Exponential | Weibull,
    decay: Decay | None,
    theta: Floats,
    curvature: bool,
    pools: Integers | None,
    block: Block,
    matrix: Matrix,
) -> Sums:
    rows, weight = _rows(family, theta, block, matrix), decayed_weight(block, decay)
    scores = [matrix.transpose_times(weight * score) for score in rows.score]
    value = float(weight @ rows.value)
    gradient = np.concatenate(scores)[: len(theta)]  # The shape's score is the intercept's entry of the last.
    if not curvature:
        return Sums(value, gradient)

    whole = _block_gram(rows.curvature, weight, matrix if pools is None else matrix.pooled(pools))
    if pools is None:
        return Sums(value, gradient, whole)
    diagonal = [matrix.transpose_times(weight * np.abs(rows.curvature[i, i])) for i in (_PROBABILITY, _RATE)]
    return Sums(value, gradient, whole, np.concatenate(diagonal))


def _block_gram(pairs: dict[tuple[int, int], Floats], weight: Floats, matrix: Matrix) -> Floats:
    """Assemble a matrix over ``theta`` from the rows' weights for each pair of the two predictors and the shape."""
    own, shared, rates = (matrix.gram(weight * pairs[pair]) for pair in ((0, 0), (0, 1), (1, 1)))
    whole = np.block([[own, shared], [shared, rates]])
    if (_SHAPE, _SHAPE) not in pairs:
        return whole
    edge = np.concatenate([matrix.transpose_times(weight * pairs[i, _SHAPE]) for i in range(3)])[: len(whole) + 1]
    return np.block([[whole, edge[:-1, None]], [edge]])


def _score_variance(family: Exponential | Weibull, decay: Decay, theta: Floats, block: Block, matrix: Matrix) -> Floats:
    rows = _rows(family, theta, block, matrix)
    products = {(i, j): rows.score[i] * rows.score[j] for i, j in rows.curvature}
    return _block_gram(products, block.weight * decay.at(block.elapsed) ** 2, matrix)


@dataclass(frozen=True)
class Joint:
    """The joint log-likelihood, less a ridge on each set of coefficients."""

    family: Exponential | Weibull
    terms: Layout
    l2: float
    delay_l2: float
    decay: Decay | None = None
    limits: Limits = UNLIMITED
    probability_terms: Layout | None = None
    """The layout of the probability's coefficients, if their ridges differ from those of ``terms``."""

    @cached_property
    def layout(self) -> Layout:
        pools = self.terms.pools
        doubled = None if pools is None else np.concatenate([pools, pools + self.terms.coarse.width])
        return Layout(2 * self.terms.width, doubled)

    def evaluate(self, theta: Floats, curvature: bool = True) -> Search[Point]:
        pools = self.terms.pools if curvature else None
        nbytes = 8 * (2 * len(theta) + curvature * self.layout.coarse.width**2)
        sums = yield Request(partial(_sums, self.family, self.decay, theta, curvature, pools), nbytes)
        return penalised(sums, theta, self._ridge(len(theta)), self.layout)

    def _ridge(self, size: int) -> Ridge:
        terms, own = self.terms, self.probability_terms or self.terms
        diagonal = np.append(own.ridge(self.l2, terms.width), terms.ridge(self.delay_l2, size - terms.width))
        of_delay = tuple(slice(terms.width + each.start, terms.width + each.stop) for each in terms.columns)
        return Ridge(diagonal, (own.columns if own.centred else ()) + (of_delay if terms.centred else ()))

    def covariance(self, solution: Solution) -> Search[Floats | None]:
        """The inverse of the penalised Hessian, or with a half-life the sandwich estimator. None for a wide model."""
        if self.terms.pools is not None:
            return None
        bread, theta = solution.last.factor.inverse(), solution.theta
        if self.decay is None:
            return bread
        variance = yield Request(partial(_score_variance, self.family, self.decay, theta), bread.nbytes)
        sandwich = bread @ (variance + self._ridge(len(theta)).matrix()) @ bread
        return (sandwich + sandwich.T) / 2


def fit_dfm(
    objective: Joint, beta: Floats, delay_theta: Floats, periods: Periods | None
) -> Search[tuple[Estimate, Delay]]:
    """The objective is not concave, so start at the adjusted fit. Steps are damped where they need to be."""
    width = len(beta)
    solution = yield from maximise(objective, np.concatenate([beta, delay_theta]), may_drift=True)
    # The rate may drift to 0, where F has a limit. A probability that drifts to 1 is a failure.
    if solution.drift is not None and np.abs(solution.drift[:width]).max() > 0.01:
        raise NoMaximum(solution.drift[:width])
    beta, delay = solution.theta[:width], Delay(objective.family, solution.theta[width:])
    final_sums, joint = yield from together(
        final_pass(beta, Logistic(delay, limits=objective.limits), periods),
        objective.covariance(solution),
    )
    if joint is None:
        return Estimate(beta, None, None, final_sums), delay
    own = joint[:width, :width]
    return Estimate(beta, own, own, final_sums, (joint[width:, width:],), joint[:width, width:]), delay
