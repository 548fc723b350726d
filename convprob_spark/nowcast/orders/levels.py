"""How far the rate of repeat orders, their size and the rate of refunds depart from the model, by series and cohort.

A level is a gamma variable that drifts from one cohort of clicks to the next, so a cohort learns most from its
neighbours. How much the series differ, and how fast they drift, is learnt from the log.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.special import gammaln, softmax

from convprob_spark.arrays import Floats, Integers
from convprob_spark.nowcast.triangle import Triangle, totals

_COHORTS_IN_WINDOW = 8
_SPREADS, _DRIFTS = np.array([0.001, 0.01, 0.05, 0.25, 1.0]), np.array([0, 0.001, 0.005, 0.025, 0.125])
"""The relative variances that are tried: of a series' level, and of its step from one cohort to the next."""
_LOG_PRIOR = np.log([0.6, 0.1, 0.1, 0.1, 0.1])
"""Of each drift. Most levels are steady."""


@dataclass(frozen=True)
class LevelPrior:
    """Each array has an item for each of the three levels."""

    spread: Floats
    drift: Floats

    @classmethod
    def of(cls, log_likelihood: Floats) -> "LevelPrior":
        """The posterior means, given the total of ``Evidence.log_likelihood`` over all the series."""
        posterior = softmax(log_likelihood + _LOG_PRIOR, axis=(1, 2))
        return cls(posterior.sum(axis=2) @ _SPREADS, posterior.sum(axis=1) @ _DRIFTS)


@dataclass(frozen=True)
class Evidence:
    observed: Floats
    expected: Floats
    """These two are by cohort, from the newest, and then by level and series."""
    cohort: Integers
    series: Integers
    """These two are each row's."""

    @classmethod
    def of(cls, triangle: Triangle, series: Integers, level: Floats | float = 1.0) -> "Evidence":
        """``level`` is what each of the three is expected to be in each row."""
        calendar, sums = triangle.calendar, triangle.order_sums
        days, count = ceil(calendar.window_days / _COHORTS_IN_WINDOW), int(series.max(initial=0)) + 1
        cohort, cohorts = np.minimum(triangle.age, calendar.ages - 1) // days, (calendar.ages - 1) // days + 1
        cell, is_recent = cohort * count + series, triangle.age < calendar.ages

        def by_cohort(by_row: Floats) -> Floats:
            return np.stack([totals(cell, each * is_recent, cohorts * count).reshape(-1, count) for each in by_row], 1)

        return cls(by_cohort(sums.observed.T), by_cohort(sums.expected.T * level), cohort, series)

    def log_likelihood(self) -> Floats:
        """By level, spread and drift: that of each cohort's negative binomial, given the older cohorts."""
        result = np.zeros((3, len(_SPREADS), len(_DRIFTS)))
        for level, total in enumerate(result):
            some = np.flatnonzero(self.expected[:, level].any(axis=0))
            shape = np.ones((len(some), *total.shape)) / _SPREADS[:, None]
            rate = shape.copy()
            for observed, expected in zip(
                self.observed[::-1, level, some], self.expected[::-1, level, some], strict=True
            ):
                shape, rate = _drifted(shape, rate, _DRIFTS)
                rows = np.flatnonzero(expected > 0)
                a, b, seen, due = shape[rows], rate[rows], observed[rows, None, None], expected[rows, None, None]
                total += (gammaln(a + seen) - gammaln(a) + a * np.log(b) - (a + seen) * np.log(b + due)).sum(axis=0)
                shape[rows], rate[rows] = a + seen, b + due
        return result

    def levels(self, prior: LevelPrior) -> tuple[Floats, Floats]:
        """Return the posterior mean and relative variance of each level in each row."""
        shapes, rates, drift = self.observed.copy(), self.expected.copy(), prior.drift[:, None]
        for cohorts, start in (range(len(shapes))[::-1], 1 / prior.spread[:, None]), (range(len(shapes)), 0.0):
            shape = rate = start * np.ones(shapes.shape[1:])
            for cohort in cohorts:
                shape, rate = _drifted(shape, rate, drift)
                shapes[cohort] += shape
                rates[cohort] += rate
                shape, rate = shape + self.observed[cohort], rate + self.expected[cohort]
        shape, rate = shapes[self.cohort, :, self.series].T, rates[self.cohort, :, self.series].T
        return shape / rate, 1 / shape

    def amount(self) -> Floats:
        """All that was expected so far of each row's series, for each level."""
        return np.asarray(self.expected.sum(axis=0)[:, self.series])


def _drifted(shape: Floats, rate: Floats, drift: Floats) -> tuple[Floats, Floats]:
    """Add to a gamma's relative variance, and keep its mean."""
    kept = 1 / (1 + drift * shape)
    return shape * kept, rate * kept
