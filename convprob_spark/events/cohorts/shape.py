"""How conversions are shared among the lags of a range, and how much of each age's total is withdrawn later."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.events.cohorts.survey import Survey
from convprob_spark.events.cohorts.timeline import first_stay, period_start

_SHAPES, _SCALES = np.geomspace(0.2, 3, 13), np.geomspace(0.1, 300, 25)
"""The Weibull curves from which the estimate starts. The scales are in days."""
_PRIOR_CONVERSIONS, _ITERATIONS = 10.0, 100
_FEW_CLOSED = 30.0
"""With fewer conversions than this in the closed cohorts, the open ones show the withdrawals too."""
_LEAST_DISPERSION = 0.005
_STEEPER = 1.4


def lag_shares(survey: Survey) -> Floats:
    """The share of all conversions at each lag: Turnbull's estimate for data that is censored and truncated.

    It starts from the likeliest Weibull curve, whose shape it keeps inside a range that the data does not divide.
    """
    ranges = survey.ranges.tocoo()
    if not ranges.data.sum():
        return np.ones(1)
    first, last, count, lags = ranges.row, ranges.col + 1, ranges.data, ranges.col.max() + 1
    by_age = np.append(survey.by_age[: lags - 1], survey.by_age[lags - 1 :].sum())

    def cumulative(shares: Floats) -> tuple[Floats, Floats]:
        """The probability of each range, and of having come by each age."""
        total = np.append(0, shares.cumsum())
        return np.maximum(total[last] - total[first], 1e-12), total[1:]

    def log_likelihood(shares: Floats) -> float:
        of_range, by_then = cumulative(shares)
        return float(count @ np.log(of_range) - by_age @ np.log(by_then))

    curves = (-np.diff(np.exp(-((np.arange(lags + 1) / scale) ** shape))) for shape in _SHAPES for scale in _SCALES)
    shares = start = max((curve / curve.sum() + 1e-6 / lags for curve in curves), key=log_likelihood)
    for _ in range(_ITERATIONS):
        of_range, by_then = cumulative(shares)
        steps = np.bincount(first, count / of_range, lags + 1) - np.bincount(last, count / of_range, lags + 1)
        seen, exposed = shares * np.maximum(steps.cumsum()[:-1], 0), (by_age / by_then)[::-1].cumsum()[::-1]
        shares = (seen + _PRIOR_CONVERSIONS * start) / (exposed + _PRIOR_CONVERSIONS)
        shares /= shares.sum()
    return shares


def withdrawn_shares(survey: Survey) -> Floats:
    """For the count and the value, the share of the total at each age that is withdrawn later.

    That of the value is negative if values are raised without a new conversion.
    """
    open_cohorts, closed = survey.restated.cumsum(axis=-1)
    reported, withdrawn = np.moveaxis(np.where(closed[0, 0] >= _FEW_CLOSED, closed, closed + open_cohorts), 1, 0)
    shares = np.divide(withdrawn, reported, out=np.zeros_like(reported), where=reported > 1e-6)
    return np.clip(np.round(shares, 6), -1, 1)


@dataclass(frozen=True)
class Diagonals:
    """A table's arrivals from earlier cohorts in each period, against those that its rates by lag make due."""

    sizes: Floats
    """Of the cohorts, from the latest back."""
    counts: Floats
    """By cohort, and by lag in periods."""

    @classmethod
    def of(cls, survey: Survey, period: float, lags: int) -> "Diagonals":
        dates, cells = survey.dates, survey.cells.tocoo()

        def back(days: Integers) -> Integers:
            return np.rint((dates[-1] - days) / period).astype(np.int64)

        sizes = np.bincount(back(dates), [survey.sizes[date] for date in dates.tolist()])
        counts, lag = np.zeros((len(sizes), lags + 1)), np.minimum(np.rint(cells.col / period).astype(np.int64), lags)
        np.add.at(counts, (back(cells.row), lag), cells.data)
        return cls(sizes, counts[:, :lags])

    @cached_property
    def _ago(self) -> Integers:
        return np.asarray(np.arange(len(self.sizes))[:, None] - np.arange(self.counts.shape[1]))

    @cached_property
    def rates(self) -> Floats:
        """By lag, without the latest period's arrivals."""
        return np.asarray((self.counts * (self._ago > 0)).sum(axis=0) / np.maximum(self.sizes @ (self._ago > 0), 1e-9))

    def evidence(self, share: float) -> float:
        """The log-likelihood ratio that the latest period has this share of its due arrivals, and not all of them."""
        is_late = (self._ago >= 0) & (np.arange(len(self.rates)) > 0)
        observed, due = (
            np.bincount(self._ago[is_late], cells[is_late], 1)
            for cells in (self.counts, self.sizes[:, None] * self.rates)
        )
        excess = ((observed[1:] - due[1:]) ** 2 - due[1:]).sum() / max(due[1:] @ due[1:], 1e-9)
        weight = 1 / (1 + max(excess, _LEAST_DISPERSION) * due[0])
        return float(weight * (observed[0] * np.log(share) - (share - 1) * due[0]))

    def stays(self) -> tuple[float, ...]:
        """``Timeline.stays``, for clicks that are spread evenly over their period."""
        rates = np.append(self.rates, self.rates[-1]) + 1e-12
        stays = 0.5 + np.clip(np.log(rates[:-1] / rates[1:]), 0, 1) / 12
        stays[0] = first_stay(rates[1:2] / rates[0])[0]
        return tuple(stays.tolist())


def with_first_period(shares: Floats, days: int) -> Floats:
    """Give each day of a cohort's own period the share that has come by then of the conversions of its clicks so far.

    The table does not show that, so it is a power law, a little steeper than that of the first two periods.
    """
    first, both = shares[:days].sum(), shares[: 2 * days].sum()
    power = min(_STEEPER * np.log2((first + both) / (2 * first)), 1)
    within = first * np.diff((np.arange(days + 1) / days) ** max(power, 1e-3))
    return np.append(within, shares[days:])


def period_end(date: int, period: float) -> int:
    return int(period_start(np.array([date]), 1, period)[0]) - 1
