"""The tail of a log that is younger than its window: one more band of delay, from its oldest age to the window.

docs/method.md gives the rule. The constants are judgements, not estimates. tests/estimator/test_tail.py checks each.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats
from convprob_spark.estimator.delay.fit import DelayFit
from convprob_spark.estimator.delay.model import Delay
from convprob_spark.estimator.delay.piecewise import Piecewise, parameters
from convprob_spark.estimator.delay.resolution import known_to
from convprob_spark.estimator.delay.spread import SHARED_ERROR
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.logistic import odds_parts

_POWER_SPREAD = 0.4
"""The prior standard deviation of the power, around 0. Without it, the error on the young loan log is 15% larger."""
_LINE_SPREAD = 0.5
"""The standard deviation, in log₂, of the earliest of three gains from the line. It discounts an early spike."""
_POWER_DECLINE = 0.1
"""The fall in the power with each doubling of the delay. A lognormal delay with ``σ = 2.6`` falls at this rate."""
_MAX_GROWTH = 10.0
"""The most by which the tail multiplies the conversions. In simulations, only logs a few hours old reach it."""
_MAX_RATE = 0.999
"""Caps a click's probability, so that its cumulative hazard is finite."""
_EMPTY_COUNT = 0.5
"""The conversions assumed in a doubling that has none: the usual continuity correction for a logarithm."""
_PIECES_PER_DOUBLING = 2
"""Enough for the tail to place a later wave of conversions within a few days."""
_MAX_PRIOR_GROWTH = 1e3
"""As ``_MAX_GROWTH``, for an earlier model's tail. It binds if that model had almost no conversions so early."""

LevelSpreads = list[tuple[slice, Floats]]
"""Each categorical column's terms, and the standard deviation of each level's effect, starting with the reference."""


@dataclass(frozen=True)
class Tail:
    """The part of a delay model that lies beyond the age of its log."""

    start: float
    """The log's oldest age, in seconds."""
    share: float
    """The estimated share of all conversions whose delay is longer than ``start``."""
    spread: float
    """The standard deviation of the logarithm of the number of conversions in the tail."""
    from_prior: bool = False

    def ahead(self, age: Floats, window: float) -> Floats:
        """The part of ``share`` that is still to come for a click of this age, spread evenly over log time."""
        start = max(self.start, 1e-6 * window)
        return self.share * np.log(window / np.clip(age, start, window)) / max(np.log(window / start), 1e-12)


@dataclass(frozen=True)
class YoungLog:
    """A sample of the clicks, with a rough fit of their probabilities."""

    delay: Delay
    beta: Floats
    matrix: Matrix
    weight: Floats
    converters: Block
    """A sample of the converters, weighted up to their total."""
    oldest_age: float

    @cached_property
    def horizon(self) -> float:
        return float(known_to(np.array(self.oldest_age), self.delay.family.step))

    @cached_property
    def p(self) -> Floats:
        return np.clip(odds_parts(self.matrix.times(self.beta))[0], 1e-12, _MAX_RATE)

    @cached_property
    def conversions(self) -> Floats:
        return self.weight * self.p

    @cached_property
    def _curves(self) -> Callable[[float], Floats]:
        return self.delay.curves(self.matrix)

    def converted_by(self, delay: float) -> Floats:
        """Each click's chance that its exact delay is less than ``delay``. Coarse times are interpolated."""
        if not (step := self.delay.family.step):
            return self.p * self._curves(delay)
        steps, part = divmod(delay / step, 1)
        before = self._curves((steps - 1) * step) if steps else 0.0
        return self.p * (before + part * (self._curves(steps * step) - before))


@dataclass(frozen=True)
class Continuation:
    """The extrapolated conversions after the horizon."""

    edges: Floats
    """Delays, from the horizon to the window."""
    growth: Floats
    """The conversions by each edge, divided by those by the first."""
    effects: Floats
    """The covariates' effects on the logarithm of the reverse-time hazard."""

    @property
    def share(self) -> float:
        return float(1 - 1 / self.growth[-1])


def _edges(log: YoungLog) -> Floats:
    family = log.delay.family
    end = float(known_to(np.array(family.window), family.step))
    start = max(log.horizon, family.floor)
    return np.geomspace(start, end, max(int(np.ceil(_PIECES_PER_DOUBLING * np.log2(end / start))), 1) + 1)


def power_law(log: YoungLog) -> Continuation:
    """Extrapolate the clicks' cumulative hazard of converting. Unlike a count, that keeps every rate below 1."""
    edges = _edges(log)
    ages = edges[0] / np.array([8, 4, 2, 1])
    converted = np.array([log.converted_by(age) for age in ages])
    hazard = -np.log1p(-converted @ log.weight / log.weight.sum())
    seen = log.converters
    counts = np.histogram(seen.delay + log.delay.family.step / 2, ages, weights=seen.weight)[0]
    gains = np.maximum(np.diff(hazard), _EMPTY_COUNT * hazard[-1] / (seen.weight.sum() + 1))
    gain, power = fit_power(gains, np.maximum(counts, _EMPTY_COUNT))

    # The gain of the last doubling is the rate at its middle, half a doubling before the horizon.
    doublings = np.linspace(0, np.log2(edges[-1] / edges[0]), 201)
    rate = 2 ** (power * (doublings + 0.5) - _POWER_DECLINE * doublings**2 / 2)
    added = np.append(0.0, np.cumsum((rate[1:] + rate[:-1]) / 2 * np.diff(doublings)))
    later = hazard[-1] + gain * np.interp(np.log2(edges / edges[0]), doublings, added)
    growth = np.minimum(np.expm1(-later) / np.expm1(-hazard[-1]), _MAX_GROWTH)
    return Continuation(edges, growth, _effects(log, -np.log1p(-converted[2:]), added[-1]))


def fit_power(gains: Floats, counts: Floats) -> tuple[float, float]:
    """Estimate the cumulative hazard's gain in the last doubling of the delay, and the power at which gains grow.

    This is a line through the log₂ of the last three ``gains``, weighted by their ``counts`` of conversions. A power
    above 1 means a rising hazard, which is assumed to be symmetric around its peak.
    """
    heights, noise = np.log2(gains), 1 / counts / np.log(2) ** 2
    line = np.array([[1, 1, 1], [-2, -1, 0]])
    weighted = line / (noise + np.array([_LINE_SPREAD**2, 0, 0]))
    level, power = np.linalg.solve(weighted @ line.T + np.diag([0, _POWER_SPREAD**-2]), weighted @ heights)
    earlier, last = np.diff(heights)
    rise = last / (1 + noise[1] + noise[2])
    if earlier > 1:  # The hazard was rising. If the rise has slowed, it is assumed to slow as much again.
        power -= max(earlier - last, 0) / (1 + noise[0] + 4 * noise[1] + noise[2])
    return float(2**level), float(min(power, max(2 - rise, 0)))


def _effects(log: YoungLog, hazards: Floats, multiple: float) -> Floats:
    """Fit the tail's effects, so that each click's hazard gains about a ``multiple`` of its last doubling's gain.

    A click that has almost surely converted gains little, so the effects combine the last band's with the
    probability's.
    """
    final = hazards[1] + multiple * (hazards[1] - hazards[0])
    reverse = np.log(np.maximum(np.expm1(-final) / np.minimum(np.expm1(-hazards[1]), -1e-100), 1 + 1e-9))
    directions = np.array([log.beta, log.delay.bands[-1].coefficients])
    predictors = np.array([log.matrix.times(direction) for direction in directions])
    predictors -= np.average(predictors, axis=1, weights=log.conversions)[:, None]
    weighted = predictors * (log.conversions / log.conversions.sum())
    # The small ridge keeps this solvable with one covariate or none, when the two predictors are collinear.
    mix = np.linalg.solve(weighted @ predictors.T + 1e-4 * np.eye(2), weighted @ np.log(reverse))
    return np.asarray(mix @ directions)


def from_prior(log: YoungLog, prior: Delay) -> Continuation:
    """Take the tail from ``prior``, an earlier delay model that has been converted to this model's terms."""
    edges, weight = _edges(log), log.conversions
    ages = np.minimum(edges - log.delay.family.step, log.delay.family.window)
    curves, first = prior.curves(log.matrix), np.full(len(weight), ages[0])
    maturity = np.maximum(curves(ages[0]), 1e-12)
    hazard = max(float(weight @ -np.log(maturity)), 1e-100)
    effects = sum(
        band.coefficients * (weight[slopes.rows] @ (-slopes.by_eta / maturity[slopes.rows])) / hazard
        for band, slopes in zip(prior.bands, prior.maturity_slopes(log.matrix, first, maturity), strict=True)
    )
    growth = [np.average(np.clip(curves(age) / maturity, 1, _MAX_PRIOR_GROWTH), weights=weight) for age in ages]
    return Continuation(edges, np.array(growth), np.asarray(effects))


def with_tail(fit: DelayFit, log: YoungLog, later: Continuation, spread: float, levels: LevelSpreads) -> DelayFit:
    """Add a band that ends at the window. Its size is uncertain by ``spread``, and its levels' by ``levels``."""
    family, edges, effects = fit.model.family, later.edges, np.append(0.0, later.effects[1:])
    assert isinstance(family, Piecewise)
    risk = np.exp(np.clip(log.matrix.times(effects), -50, 50))
    hazard = np.array([_hazard_for(ratio, risk, log.conversions) for ratio in later.growth])
    theta = parameters(effects, np.log(np.maximum(np.diff(hazard), 1e-12 / risk.max()) / np.diff(np.log(edges))))
    knots, splits = (*family.knots, *edges[:-1].tolist()), (*family.splits, float(edges[0]))
    longer = replace(family, horizon=float(edges[-1]), knots=knots, splits=splits)
    model = Delay(longer, np.concatenate([fit.model.theta, theta]))
    if fit.covariance is None:
        return DelayFit(model)
    covariance = np.zeros((len(theta), len(theta)))
    covariance[: len(effects), : len(effects)] = SHARED_ERROR * level_covariance(levels, log.matrix, log.conversions)
    # The later conversions are e^hazard - 1 times the earlier ones, so they move more than the hazard does.
    covariance[0, 0] += (spread * (later.share / np.log(later.growth[-1]) if later.share > 1e-9 else 1)) ** 2
    return DelayFit(model, (*fit.covariance, covariance))


def level_covariance(levels: LevelSpreads, matrix: Matrix, weight: Floats) -> Floats:
    """The coefficients' covariance if each level has an independent effect, less those effects' mean over the rows."""
    mean = matrix.transpose_times(weight) / weight.sum()
    covariance = np.zeros((len(mean), len(mean)))
    for terms, spreads in levels:
        covariance[terms, terms] = spreads[0] ** 2 + np.diag(spreads[1:] ** 2)
    with_intercept = -covariance @ mean
    covariance[0], covariance[:, 0] = with_intercept, with_intercept
    covariance[0, 0] = -with_intercept @ mean
    return covariance


def _hazard_for(ratio: float, risk: Floats, weight: Floats) -> float:
    """Solve ``mean(exp(hazard · risk)) = ratio`` for the reverse-time hazard. The mean is weighted."""
    from scipy.optimize import brentq  # It is slow to import, and only a young log needs it.

    if ratio <= 1 + 1e-9:
        return 0.0
    most = 1.001 * np.log(ratio) / np.average(risk, weights=weight)  # By Jensen's inequality.

    def excess(hazard: float) -> float:
        return float(np.log(np.average(np.exp(np.minimum(hazard * risk, 50)), weights=weight) / ratio))

    return float(brentq(excess, 0, most, xtol=1e-12 * most) if excess(most) > 0 else most)
