"""Chapelle's delayed feedback model: the probability and the delay by joint maximum likelihood.

A converter adds ``log p + log h(d) - log H(W)``, and any other click ``log(1 - pF(a))``. ``theta`` is the
probability's coefficients followed by the delay's parameters.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.design.block import Block
from convprob_spark.design.matrix import Matrix
from convprob_spark.stats.delay.exponential import Exponential
from convprob_spark.stats.delay.model import Delay
from convprob_spark.stats.delay.weibull import Weibull
from convprob_spark.stats.inference import Estimate, close
from convprob_spark.stats.logistic import odds_parts
from convprob_spark.stats.newton import NoMaximum
from convprob_spark.stats.objective import Layout, Point, Sums, penalised
from convprob_spark.stats.passes import Request, Search
from convprob_spark.stats.solve import maximise

_PROBABILITY, _RATE, _SHAPE = range(3)


@dataclass(frozen=True)
class _Rows:
    """Each row's log-likelihood and its derivatives in the two linear predictors and the shape."""

    value: Floats
    score: list[Floats]
    curvature: dict[tuple[int, int], Floats]
    """Negated, by pairs in rising order."""


def _rows(family: Exponential, block: Block, eta: Floats, rate: Floats, with_shape: bool) -> _Rows:
    y, shape = block.converted, family.shape
    p, complement = odds_parts(eta)
    age, window = family.cdfs(block.age, rate)
    maturity = np.minimum(age.value / window.value, 1)
    unseen = complement + p * (1 - maturity)
    log_delay = family.log_days(np.fmin(block.delay, block.age))
    s = rate + shape * log_delay
    hazard = np.exp(np.minimum(s, 200))
    value = np.where(y, np.log(p) + s + np.log(shape) - log_delay - hazard - np.log(window.value), np.log(unseen))

    # Both kinds of row are a function of some m: a converter's is m itself, and another's log(1 - e^m) with
    # m = log pF. They differ in the first term of m only: log h(d), or log H(a).
    odds = p * maturity / unseen
    outer, outer_bend = np.where(y, 1.0, -odds), np.where(y, 0.0, -odds * (1 + odds))
    age_slope, window_slope, last = age.slope, window.slope, window.log_time
    slope, bend = np.where(y, 1 - hazard, age_slope), np.where(y, -hazard, age.bend(age_slope))
    window_bend = window.bend(window_slope)
    first = [complement, slope - window_slope]
    second = {(_PROBABILITY, _PROBABILITY): -p * complement, (_RATE, _RATE): bend - window_bend}
    if with_shape:
        first.append(slope * log_delay - window_slope * last + y / shape)
        second[_RATE, _SHAPE] = bend * log_delay - window_bend * last
        second[_SHAPE, _SHAPE] = bend * log_delay**2 - window_bend * last**2 - y / shape**2
    pairs = [(i, j) for j in range(len(first)) for i in range(j + 1)]
    curvature = {(i, j): -outer * second.get((i, j), 0) - outer_bend * first[i] * first[j] for i, j in pairs}
    return _Rows(value, [outer * part for part in first], curvature)


def _sums(
    family: Exponential | Weibull, theta: Floats, curvature: bool, pools: Integers | None, block: Block, matrix: Matrix
) -> Sums:
    width, weight = matrix.width, block.weight
    fixed = family.with_shape(max(theta[-1], 1e-100)) if isinstance(family, Weibull) else family
    rows = _rows(fixed, block, matrix.times(theta[:width]), matrix.times(theta[width : 2 * width]), family.extras > 0)
    scores = [matrix.transpose_times(weight * score) for score in rows.score]
    value = float(weight @ rows.value)
    gradient = np.concatenate(scores)[: len(theta)]  # The shape's score is the intercept's entry of the last.
    if not curvature:
        return Sums(value, gradient)

    curved = matrix if pools is None else matrix.pooled(pools)
    own, shared, rates = (curved.gram(weight * rows.curvature[pair]) for pair in ((0, 0), (0, 1), (1, 1)))
    whole = np.block([[own, shared], [shared, rates]])
    if family.extras:
        edge = np.concatenate([curved.transpose_times(weight * rows.curvature[i, _SHAPE]) for i in range(3)])
        edge = edge[: len(whole) + 1]
        whole = np.block([[whole, edge[:-1, None]], [edge]])
    if pools is None:
        return Sums(value, gradient, whole)
    diagonal = [matrix.transpose_times(weight * np.abs(rows.curvature[i, i])) for i in (_PROBABILITY, _RATE)]
    return Sums(value, gradient, whole, np.concatenate(diagonal))


@dataclass(frozen=True)
class Joint:
    """The joint log-likelihood, less a ridge on each set of coefficients."""

    family: Exponential | Weibull
    terms: Layout
    l2: float
    delay_l2: float

    @cached_property
    def layout(self) -> Layout:
        pools = self.terms.pools
        doubled = None if pools is None else np.concatenate([pools, pools + self.terms.coarse.width])
        return Layout(2 * self.terms.width, doubled)

    def evaluate(self, theta: Floats, curvature: bool = True) -> Search[Point]:
        terms = self.terms
        nbytes = 8 * (2 * len(theta) + curvature * self.layout.coarse.width**2)
        sums = yield Request(partial(_sums, self.family, theta, curvature, terms.pools if curvature else None), nbytes)
        ridge = np.append(terms.ridge(self.l2, terms.width), terms.ridge(self.delay_l2, len(theta) - terms.width))
        return penalised(sums, theta, ridge, self.layout)


def fit_dfm(objective: Joint, beta: Floats, delay_theta: Floats) -> Search[tuple[Estimate, Delay]]:
    """The objective is not concave, so start at the adjusted fit. Steps are damped where they need to be."""
    width = len(beta)
    solution = yield from maximise(objective, np.concatenate([beta, delay_theta]), may_drift=True)
    # The rate may drift to 0, where F has a limit. A probability that drifts to 1 is no answer.
    if solution.drift is not None and np.abs(solution.drift[:width]).max() > 0.01:
        raise NoMaximum(solution.drift[:width])
    beta, delay = solution.theta[:width], Delay(objective.family, solution.theta[width:])
    closing = yield from close(beta, delay, with_sandwich=False)
    if objective.layout.pools is not None:
        return Estimate(beta, None, None, closing), delay
    joint = solution.last.factor.inverse()
    own = joint[:width, :width]
    return Estimate(beta, own, own, closing, joint[width:, width:], joint[:width, width:]), delay
