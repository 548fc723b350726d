"""What a log's own past says of its nowcast: which rule of credibility serves, and how far the result misses.

The triangle is rewound, and each rule's forecasts are compared with what arrived since. Only sums are kept, so the
groups stay where they are. docs/nowcast.md gives the method.
"""

from dataclasses import dataclass, replace
from math import inf

import numpy as np
from scipy.special import expit, gammaln, logit, logsumexp, xlogy

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers
from convprob_spark.nowcast.credibility import EDGES, MODEL_ALONE, PRIORS, RULES, Evidence, Rule, Triangle

HISTORY = 4.0
"""Clicks that are older than this many windows are not looked at."""

_PERIODS = 30
_REWINDS = 16
_REWOUND_SHARE = 0.75
_OPEN = 0.25
"""A group is graded while its youngest clicks are less than this many windows old."""
_LEAST_EXPECTED = 0.05
_FEW_CASES = 5.0

_DEVIANCE_SHAPE = 20.0
_LEVEL_PENALTY, _DRIFT_PENALTY = 1.0, 4.0
"""By how much a rule must lower the scaled deviance to be chosen, for each thing that it follows."""

_SIZES, _ERRORS = 32, 64
_LINEAR = np.array([1, 1.1, 1.25, 1.5, 2, 3, 4, 6, 9, 14, 20, 35, 60, 100])
_QUADRATIC = np.append(0, 0.001 * 2 ** np.arange(0, 12.1, 0.5))
_LOG_PRIOR = -np.log(_LINEAR)[:, None] - (np.log((_QUADRATIC + 0.001) / 0.05) / 2) ** 2 / 2
_STEADY_SHARE = 0.3
"""The prior probability that a log is steady: its misses are chance alone, and its level never shifts."""
_SHIFT_VARIANCE = 0.01
"""Of a shift in level that lasts a window, before any has been seen. A log shows about one of them for each window."""


@dataclass(frozen=True)
class Rewinds:
    """The moments to go back to. Times are in windows."""

    period: float
    """Clicks whose ages fall in the same period share a row of the triangle."""
    offsets: tuple[float, ...]

    @classmethod
    def of(cls, oldest_age: float) -> "Rewinds":
        period = min(max(oldest_age, 1e-6), 1) / _PERIODS
        reach = _REWOUND_SHARE * min(oldest_age, HISTORY)
        steps = np.unique(np.ceil(np.linspace(0, reach / period, _REWINDS + 1)[1:] - 1e-9))
        return cls(period, tuple((np.maximum(steps, 1) * period).tolist()))

    def period_of(self, age: Floats) -> Integers:
        """-1 for the clicks beyond ``HISTORY``."""
        return np.where(age < HISTORY, np.maximum(age, 0) / self.period + 1e-9, -1).astype(np.int32)

    @property
    def weight(self) -> float:
        """Moments that are close together grade the same clicks, and so count for less than one case each."""
        return min(1.5 * self.offsets[-1] / len(self.offsets) / _OPEN, 1.0)


@dataclass(frozen=True)
class Misses(Additive):
    """Sums over *cases*: a case is one group at one earlier moment."""

    cases: Floats
    """For each moment."""
    deviance: Floats
    """For each of ``RULES``."""
    histogram: Floats
    """For each rule, by the size of the forecast and of its error: the cases, and the totals of those two."""

    @classmethod
    def of(cls, triangle: Triangle, rewinds: Rewinds) -> "Misses":
        cases, deviance = np.zeros(len(rewinds.offsets)), np.zeros(len(RULES))
        histogram = np.zeros((len(RULES), 3, _SIZES * _ERRORS))
        for moment, back in enumerate(rewinds.offsets):
            evidence, observed, expected = _rewind(triangle, back)
            cases[moment] = len(observed)
            for index, rule in enumerate(RULES if len(observed) else ()):
                forecast = expected * evidence.multiplier(rule)
                deviance[index] += _deviance(observed, forecast)
                error = np.sqrt(observed) - np.sqrt(forecast)
                size = np.clip(np.log2(forecast) + 5, 0, _SIZES - 1).astype(np.intp)
                bins = size * _ERRORS + np.clip(5 * np.arcsinh(2 * error) + _ERRORS / 2, 0, _ERRORS - 1).astype(np.intp)
                for row, values in enumerate((None, forecast, error)):
                    histogram[index, row] += np.bincount(bins, values, _SIZES * _ERRORS)
        return cls(cases, deviance, histogram)


def _rewind(triangle: Triangle, back: float) -> tuple[Evidence, Floats, Floats]:
    """For each group that was open ``back`` windows ago: the evidence then, and the arrivals seen and expected."""
    age = triangle.age - back
    known = 1.1 * age[:, None] >= EDGES
    later = ~known & (age >= 0)[:, None]
    observed, expected = (triangle.by_group((part * later).sum(1)) for part in (triangle.observed, triangle.expected))
    is_open = triangle.by_group(((age >= 0) & (age < _OPEN)).astype(np.float64)) > 0
    graded = np.flatnonzero(is_open & (expected > _LEAST_EXPECTED))
    return Evidence.of(triangle, known, back).take(graded), observed[graded], expected[graded]


def _deviance(observed: Floats, forecast: Floats) -> float:
    """A negative binomial's, so that a few large groups do not decide alone."""
    padded = observed + _DEVIANCE_SHAPE
    return float(
        2 * (xlogy(observed, observed / forecast) - padded * np.log(padded / (forecast + _DEVIANCE_SHAPE))).sum()
    )


@dataclass(frozen=True)
class Calibration:
    """Pending conversions of mean ``μ`` have the variance ``linear · μ + quadratic · μ²``."""

    rule: Rule = MODEL_ALONE
    linear: float = 1.0
    quadratic: float = 0.0
    is_vague: bool = False
    """Whether there was so little past that the variance is mostly the prior's."""

    def excess(self, mean: Floats) -> Floats:
        """The variance beyond that of chance."""
        return (self.linear - 1) * mean + self.quadratic * mean**2


def calibrate(misses: Misses, rewinds: Rewinds, with_credibility: bool) -> Calibration:
    cases = rewinds.weight * misses.cases.sum()
    rule = graded = MODEL_ALONE
    if with_credibility:
        rule = _choose_rule(rewinds.weight * misses.deviance, cases)
        # The model has seen the past that it is graded on. Held to each series' level of the time, it has not.
        graded = replace(rule, prior=min(rule.prior, PRIORS[1]))
    linear, quadratic, steady = _posterior_mean(misses.histogram[RULES.index(graded)], rewinds.weight)
    windows = np.max(np.array(rewinds.offsets) * (misses.cases > 0)) / _REWOUND_SHARE
    quadratic += _SHIFT_VARIANCE / (1 + float(windows))
    if cases < _FEW_CASES:
        return Calibration(rule, linear, quadratic, is_vague=True)
    return Calibration(rule, steady + (1 - steady) * linear, (1 - steady) * quadratic)


def _choose_rule(deviance: Floats, cases: float) -> Rule:
    dispersion = max(deviance.min() / max(cases, 1), 0.5)
    penalties = [
        _LEVEL_PENALTY * (rule.prior < inf) + _DRIFT_PENALTY * ((rule.recent > 0) + (rule.own > 0)) for rule in RULES
    ]
    # Rounding lets equal rules tie, whatever the order in which the partitions were added up.
    return RULES[int(np.argmin(np.round(deviance / dispersion + penalties, 4)))]


def _posterior_mean(histogram: Floats, weight: float) -> tuple[float, float, float]:
    """The two coefficients of a negative binomial's variance, on a grid; and the probability that the log is steady."""
    count, forecast, error = histogram[:, histogram[0] > 0]
    mean = forecast / count
    observed = (np.sqrt(mean) + error / count) ** 2
    odds = (_LINEAR[:, None, None] - 1 + 1e-4) + _QUADRATIC[:, None] * mean
    shape = mean / odds
    terms = gammaln(observed + shape) - gammaln(shape) + observed * np.log(odds) - (observed + shape) * np.log1p(odds)
    log_likelihood = weight * terms @ count
    log_posterior = log_likelihood + _LOG_PRIOR - logsumexp(_LOG_PRIOR)
    evidence = logsumexp(log_posterior)
    posterior = np.exp(log_posterior - evidence)
    steady = expit(logit(_STEADY_SHARE) + log_likelihood[0, 0] - evidence)
    return float(posterior.sum(axis=1) @ _LINEAR), float(posterior.sum(axis=0) @ _QUADRATIC), float(steady)
