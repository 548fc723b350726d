"""The delays that a log younger than its window cannot show: one more band, from its oldest age to the window.

docs/method.md gives the rule.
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
from convprob_spark.estimator.design.block import Block
from convprob_spark.estimator.design.matrix import Matrix
from convprob_spark.estimator.likelihoods.logistic import odds_parts

_POWER_SPREAD = 0.4
"""How far the power is taken to be from 0 before the log is seen."""
_BEND = 0.5
"""How far the third doubling from the end may be from the line through the last two, in powers of two."""
_POWER_DECLINE = 0.1
"""With each doubling of the delay."""
_MOST_GROWTH = 10.0
_MOST_RATE = 0.999


@dataclass(frozen=True)
class Tail:
    """The part of a delay model that its own log did not show."""

    start: float
    """The log's oldest age, in seconds."""
    share: float
    """Of the conversions, about how many come later than that."""
    spread: float
    """The standard deviation of the logarithm of their number."""
    from_prior: bool = False

    def ahead(self, age: Floats, window: float) -> Floats:
        """How much of ``share`` a click of this age has yet to show."""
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
    """A sample of those that were seen, weighted up to their total."""
    oldest_age: float

    @cached_property
    def horizon(self) -> float:
        return float(known_to(np.array(self.oldest_age), self.delay.family.step))

    @cached_property
    def p(self) -> Floats:
        return np.clip(odds_parts(self.matrix.times(self.beta))[0], 1e-12, _MOST_RATE)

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
    """How the conversions go on after the horizon."""

    edges: Floats
    """Delays, from the horizon to the window."""
    growth: Floats
    """The conversions by each of them, over those by the first."""
    effects: Floats
    """Of the covariates, on the logarithm of the reverse-time hazard."""

    @property
    def share(self) -> float:
        return float(1 - 1 / self.growth[-1])


def _edges(log: YoungLog) -> Floats:
    family = log.delay.family
    end = float(known_to(np.array(family.window), family.step))
    start = max(log.horizon, family.floor)
    return np.geomspace(start, end, int(np.clip(np.ceil(2 * np.log2(end / start)), 1, 8)) + 1)


def power_law(log: YoungLog) -> Continuation:
    """Carry on the clicks' cumulative hazard of converting, and not their conversions, so that no rate passes 1."""
    edges = _edges(log)
    ages = edges[0] / np.array([8, 4, 2, 1])
    converted = np.array([log.converted_by(age) for age in ages])
    hazard = -np.log1p(-converted @ log.weight / log.weight.sum())
    seen = log.converters
    counts = np.histogram(seen.delay + log.delay.family.step / 2, ages, weights=seen.weight)[0]
    # A doubling without conversions counts as if it had had half of one.
    gain, power = _last_doubling(np.maximum(np.diff(hazard), hazard[-1] / (2 * seen.weight.sum() + 2)), counts)

    # The gain of the last doubling is the rate at its middle, half a doubling before the horizon.
    doublings = np.linspace(0, np.log2(edges[-1] / edges[0]), 201)
    rate = 2 ** (power * (doublings + 0.5) - _POWER_DECLINE * doublings**2 / 2)
    added = np.append(0.0, np.cumsum((rate[1:] + rate[:-1]) / 2 * np.diff(doublings)))
    later = hazard[-1] + gain * np.interp(np.log2(edges / edges[0]), doublings, added)
    growth = np.minimum(np.expm1(-later) / np.expm1(-hazard[-1]), _MOST_GROWTH)
    return Continuation(edges, growth, _effects(log, -np.log1p(-converted[2:]), added[-1]))


def _last_doubling(gains: Floats, counts: Floats) -> tuple[float, float]:
    """What the cumulative hazard gained in the last doubling of the delay, and the power at which it goes on.

    They come from a line through the logarithms of the last three ``gains``, each as sure as its ``counts`` of
    conversions make it. A power above 1 is a hazard that rises, which is the near side of a hump. A hump is taken to
    fall as it rose.
    """
    heights, noise = np.log2(gains), 1 / np.maximum(counts, 0.5) / np.log(2) ** 2
    line = np.array([[1, 1, 1], [-2, -1, 0]])
    weighted = line / (noise + np.array([_BEND**2, 0, 0]))
    level, power = np.linalg.solve(weighted @ line.T + np.diag([0, _POWER_SPREAD**-2]), weighted @ heights)
    earlier, last = np.diff(heights)
    rise = last / (1 + noise[1] + noise[2])
    if earlier > 1:
        power -= max(earlier - last, 0) / (1 + noise[0] + 4 * noise[1] + noise[2])
    return float(2**level), float(min(power, 1, max(2 - rise, 0)))


def _effects(log: YoungLog, hazards: Floats, multiple: float) -> Floats:
    """The effects that come closest to each click's gaining a ``multiple`` of its hazard in the last doubling.

    A click that has all but surely converted has little to gain. So the effects mix those of the last band with those
    on the probability.
    """
    then = hazards[1] + multiple * (hazards[1] - hazards[0])
    reverse = np.log(np.maximum(np.expm1(-then) / np.minimum(np.expm1(-hazards[1]), -1e-100), 1 + 1e-9))
    directions = np.array([log.beta, log.delay.bands[-1].coefficients])
    predictors = np.array([log.matrix.times(direction) for direction in directions])
    predictors -= np.average(predictors, axis=1, weights=log.conversions)[:, None]
    weighted = predictors * (log.conversions / log.conversions.sum())
    mix = np.linalg.solve(weighted @ predictors.T + 1e-4 * np.eye(2), weighted @ np.log(reverse))
    return np.asarray(mix @ directions)


def from_prior(log: YoungLog, prior: Delay) -> Continuation:
    """``prior`` is an earlier delay model, in the terms of this one."""
    edges, weight = _edges(log), log.conversions
    ages = np.minimum(edges - log.delay.family.step, log.delay.family.window)
    curves, first = prior.curves(log.matrix), np.full(len(weight), ages[0])
    maturity = np.maximum(curves(ages[0]), 1e-12)
    hazard = max(float(weight @ -np.log(maturity)), 1e-100)
    effects = sum(
        band.coefficients * (weight[slopes.rows] @ (-slopes.by_eta / maturity[slopes.rows])) / hazard
        for band, slopes in zip(prior.bands, prior.maturity_slopes(log.matrix, first, maturity), strict=True)
    )
    growth = [np.average(np.clip(curves(age) / maturity, 1, 1e3), weights=weight) for age in ages]
    return Continuation(edges, np.array(growth), np.asarray(effects))


def with_tail(fit: DelayFit, log: YoungLog, later: Continuation, spread: float) -> DelayFit:
    """Add a band that ends at the window. All its uncertainty is in its size."""
    family, edges, effects = fit.model.family, later.edges, np.append(0.0, later.effects[1:])
    assert isinstance(family, Piecewise)
    risk = np.exp(np.clip(log.matrix.times(effects), -50, 50))
    hazard = np.array([_hazard_for(ratio, risk, log.conversions) for ratio in later.growth])
    theta = parameters(effects, np.log(np.maximum(np.diff(hazard), 1e-12 / risk.max()) / np.diff(np.log(edges))))
    knots, splits = (*family.knots, *edges[:-1].tolist()), (*family.splits, float(edges[0]))
    longer = replace(family, horizon=float(edges[-1]), knots=knots, splits=splits)
    model = Delay(longer, np.concatenate([fit.model.theta, theta]))
    if fit.covariance is None:
        return DelayFit(model, None)
    covariance = np.zeros((len(theta), len(theta)))
    # The later conversions are e^hazard - 1 times the earlier ones, so they move more than the hazard does.
    covariance[0, 0] = (spread * (later.share / np.log(later.growth[-1]) if later.share > 1e-9 else 1)) ** 2
    return DelayFit(model, (*fit.covariance, covariance))


def _hazard_for(ratio: float, risk: Floats, weight: Floats) -> float:
    """The reverse-time hazard at which the conversions, each at its own ``risk``, grow by ``ratio`` in all."""
    from scipy.optimize import brentq  # It is slow to import, and only a young log needs it.

    if ratio <= 1 + 1e-9:
        return 0.0
    most = 1.001 * np.log(ratio) / np.average(risk, weights=weight)  # By Jensen's inequality.

    def excess(hazard: float) -> float:
        return float(np.log(np.average(np.exp(np.minimum(hazard * risk, 50)), weights=weight) / ratio))

    return float(brentq(excess, 0, most, xtol=1e-12 * most) if excess(most) > 0 else most)
