"""How far the nowcast would have missed in the log's own past, and the variance that this adds to its bounds.

A *case* is one group at one rewind: what was forecast for it then, and what has arrived since. Only a histogram of the
cases is kept, so the groups stay where they are. docs/nowcast.md gives the method.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln, logit, logsumexp

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.credibility import OPEN_AGE, case_weight
from convprob_spark.nowcast.development import diagonals
from convprob_spark.nowcast.factors import Adjusted
from convprob_spark.nowcast.grouping import Grouping, number_groups
from convprob_spark.nowcast.triangle import Sparse, ratio, totals

# These were set by the interval scores of rewound real logs, and by the coverage of simulated steady ones.
CASE_HALF_LIFE = 1.0
"""In windows. A case's weight halves at this age, since a log's noise changes as its campaigns do."""
STEADY_SHARE = 0.3
"""The prior probability that a log is steady: its misses are chance alone, and its level never shifts."""
SHIFT_VARIANCE = 0.02
"""Of a shift in level that lasts a window. A log shows about one for each window, which is too few to learn from."""
FEW_CASES = 5.0
"""Fewer cases than this cannot show that a log is steady."""

_SIZES, _ERRORS = 32, 64
_LEAST_FORECAST = 2.0**-5
_LINEAR = np.array([1, 1.1, 1.25, 1.5, 2, 3, 4, 6, 9, 14, 20, 35, 60, 100])
_QUADRATIC = np.append(0, 0.001 * 2 ** np.arange(0, 12.1, 0.5))
_LOG_PRIOR = -np.log(_LINEAR)[:, None] - (np.log((_QUADRATIC + 0.001) / 0.05) / 1.4) ** 2 / 2
"""A wide prior on the grid of the two coefficients. Its median for the quadratic one is typical of real logs."""

_Cases = tuple[Floats, Floats, Floats]
"""What arrived, what was forecast, and the share of the whole forecast that has been put to the test."""


@dataclass(frozen=True)
class Misses(Additive):
    cases: float
    histogram: Floats
    """By the size of the forecast and of its error: the cases' weight, and the weighted totals of those two."""

    @classmethod
    def of(cls, adjusted: Adjusted, grouping: Grouping, by_arrival: bool) -> "Misses":
        calendar, count = adjusted.triangle.calendar, 0
        histogram, weight = np.zeros((3, _SIZES * _ERRORS)), case_weight(calendar)
        cases = (_arrival_cases if by_arrival and grouping.periods else _click_cases)(adjusted, grouping)
        for back, (arrived, forecast, tested) in zip(adjusted.factors.days_back, cases, strict=True):
            graded = forecast >= _LEAST_FORECAST
            forecast, error = forecast[graded], np.sqrt(np.maximum(arrived[graded], 0)) - np.sqrt(forecast[graded])
            size = np.minimum(np.log2(forecast / _LEAST_FORECAST), _SIZES - 1).astype(np.intp)
            bins = size * _ERRORS + np.clip(5 * np.arcsinh(2 * error) + _ERRORS / 2, 0, _ERRORS - 1).astype(np.intp)
            weights = weight * tested[graded] * 0.5 ** (back / calendar.window_days / CASE_HALF_LIFE)
            histogram += [totals(bins, weights * values, _SIZES * _ERRORS) for values in (1.0, forecast, error)]
            count += len(forecast)
        return cls(weight * count, histogram)


def _click_cases(adjusted: Adjusted, grouping: Grouping) -> Iterator[_Cases]:
    """A group is graded at each rewind at which it had young clicks."""
    development, rows = adjusted.development, adjusted.recent
    calendar, pending = development.calendar, adjusted.modelled[rows]
    dates = grouping.group_date(adjusted.triangle.click_date[rows])
    group = number_groups([development.series, dates], len(rows))[0]
    for rewind, back in enumerate(adjusted.factors.days_back):
        age, (arrived, expected) = development.age - back, np.subtract(development.so_far, development.known(back))
        is_young = (age >= 0) & (age < OPEN_AGE * calendar.window_days)
        by_row = arrived, expected * adjusted.past_factor(rewind, back), expected, pending
        graded = np.flatnonzero(totals(group, is_young))
        arrived, forecast, expected, untested = (totals(group, each * (age >= 0))[graded] for each in by_row)
        yield arrived, forecast, ratio(expected, expected + untested, 0.0)


def _arrival_cases(adjusted: Adjusted, grouping: Grouping) -> Iterator[_Cases]:
    """A group is a series and a period of arrival."""
    development = adjusted.development
    calendar, series, age = development.calendar, development.series, development.age
    period, _ = arrival_periods(calendar, grouping)
    row, lag, count = development.cells
    for rewind, back in enumerate(adjusted.factors.days_back):
        is_graded = (calendar.lead > -back) & (np.arange(calendar.ages)[:, None] >= back)
        some = np.flatnonzero((age >= back) & (age < back + calendar.lags))
        expected = development.expected[some] * adjusted.past_factor(rewind, back)[some, None]
        forecast = diagonals(
            calendar, series[some], age[some], expected, development.shares * is_graded, period
        ).tocoo()
        cells = np.flatnonzero(is_graded[age[row], lag])
        places = series[row[cells]], period[age[row[cells]], lag[cells]]
        arrived = Sparse((count[cells], places), (series.max(initial=0) + 1, forecast.shape[1]))
        seen = np.asarray(arrived[forecast.row, forecast.col]).ravel() if forecast.nnz else np.zeros(0)
        yield seen, forecast.data, np.ones(forecast.nnz)


def arrival_periods(calendar: Calendar, grouping: Grouping) -> tuple[Integers, Integers]:
    """Number the periods of arrival. Return the number for each age and lag, and a date in each period."""
    leads = np.arange(calendar.lead.min(), calendar.lags)
    dates, period = np.unique(
        grouping.group_date((calendar.today + leads) // calendar.days_in_date), return_inverse=True
    )
    return period[calendar.lead - leads[0]], dates


def shift_variance(calendar: Calendar) -> float:
    """The relative variance from a shift in the rate, or in the mean value, that the log is too short to have shown."""
    return SHIFT_VARIANCE / (1 + calendar.ages / calendar.window_days)


@dataclass(frozen=True)
class Calibration:
    """Pending conversions of mean ``μ`` have a negative binomial's variance, ``linear · μ + quadratic · μ²``."""

    linear: float = 1.0
    quadratic: float = 0.0
    is_vague: bool = False
    """Whether there was so little past that the variance is mostly the prior's."""

    @classmethod
    def of(cls, misses: Misses, calendar: Calendar) -> "Calibration":
        """The posterior means of the two coefficients, on a grid."""
        weight, forecast, error = misses.histogram[:, misses.histogram[0] > 0]
        mean = forecast / weight
        seen = (np.sqrt(mean) + error / weight) ** 2
        odds = (_LINEAR[:, None, None] - 1 + 1e-4) + _QUADRATIC[:, None] * mean
        shape = mean / odds
        terms = gammaln(seen + shape) - gammaln(shape) + seen * np.log(odds) - (seen + shape) * np.log1p(odds)
        log_likelihood = terms @ weight
        log_joint = log_likelihood + _LOG_PRIOR - logsumexp(_LOG_PRIOR)
        evidence = logsumexp(log_joint)
        posterior = np.exp(log_joint - evidence)
        shift = shift_variance(calendar)
        linear, quadratic = float(posterior.sum(axis=1) @ _LINEAR), float(posterior.sum(axis=0) @ _QUADRATIC) + shift
        if misses.cases < FEW_CASES:
            return cls(linear, quadratic, is_vague=True)
        steady = float(expit(logit(STEADY_SHARE) + log_likelihood[0, 0] - evidence))
        return cls(steady + (1 - steady) * linear, (1 - steady) * quadratic)

    def excess(self, mean: Floats) -> Floats:
        """The variance beyond that of chance."""
        return (self.linear - 1) * mean + self.quadratic * mean**2
