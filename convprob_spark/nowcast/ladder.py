"""A chain ladder with credibility, for reports that have nothing like clicks. docs/reports.md gives the method.

Without a measure of size, a day's own count is the best guide to what it will still get. So this takes the place of
the four ratios. Arrays are by segment, age and lag.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats, Mask
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.triangle import Triangle, ratio

# These were chosen on the German hospital reports, and then checked on the Criteo advertisers without their clicks.
SLOW_HALF_LIFE, HALF_LIFE, FAST_HALF_LIFE = 56.0, 21.0, 5.0
"""In days since a cell was reported: for the weekdays, for the growth in each band, and for all the growth together."""
FAST_WEIGHT = 0.5
"""The power to which the last of those factors is raised."""
LEVEL_HALF_LIFE = 3.0
"""In days, for a segment's usual count."""
PRIOR_CONVERSIONS = 20.0
"""Each factor is ``(k + observed) / (k + expected)``, with this ``k``."""
_BAND_STARTS = 0, 2, 3, 5, 8, 15
_SWEEPS = 3


@dataclass(frozen=True)
class Ladder:
    segments: Triangle
    """With a row for each segment and each age from 0 to ``calendar.ages``."""

    @property
    def _calendar(self) -> Calendar:
        return self.segments.calendar

    def _by_segment(self, values: Floats | Mask) -> Floats:
        return np.asarray(values.reshape(-1, self._calendar.ages + 1, *values.shape[1:])[:, :-1])

    @cached_property
    def _totals(self) -> Floats:
        """The running totals."""
        return self._by_segment(self.segments.observed[:, : self._calendar.lags].toarray().cumsum(axis=1))

    @cached_property
    def _modelled_growth(self) -> Floats:
        """The model's share of each lag in the total up to it. It stands in where the reports show little."""
        calendar = self._calendar
        past, future = (self._by_segment(each).sum(axis=0) for each in (self.segments.expected, self.segments.pending))
        cells = past[:, calendar.band] * calendar.past_shares() + future[:, calendar.band] * calendar.future_shares()
        by_lag = cells.sum(axis=0)
        return np.minimum(ratio(by_lag, by_lag.cumsum(), 0.0), 0.99)

    def forecast(self, back: int) -> tuple[Floats, Floats]:
        """By segment and by today's age: what was expected ``back`` days ago to have come since, and to come in all."""
        calendar, totals = self._calendar, self._totals[:, back:]
        ago = -calendar.lead[: totals.shape[1]]
        share = np.cumprod(1 / (1 + self._growth(totals, back) * (ago < 0))[:, :, ::-1], axis=2)[:, :, ::-1]
        share = np.pad(share[:, :, 1:], [(0, 0), (0, 0), (0, 1)], constant_values=1)

        ages = np.arange(totals.shape[1])
        then, now = (np.minimum(ages + later, calendar.lags - 1) for later in (0, back))
        seen, is_present = totals[:, ages, then], self._by_segment(self.segments.clicks > 0)[:, back:]
        earlier = np.triu(0.5 ** (np.abs(ages - ages[:, None]) / LEVEL_HALF_LIFE)).T
        usual = ratio(seen @ earlier + 1e-3, (share[:, ages, then] * is_present) @ earlier, 0.0)
        final = is_present * usual * (PRIOR_CONVERSIONS + seen) / (PRIOR_CONVERSIONS + usual * share[:, ages, then])
        since, in_all = (final * (end - share[:, ages, then]) for end in (share[:, ages, now], 1))
        return np.pad(since, [(0, 0), (back, 0)]), np.pad(in_all, [(0, 0), (back, 0)])

    def _growth(self, totals: Floats, back: int) -> Floats:
        """The expected conversions of each cell, for each one that its row had the day before."""
        calendar, k = self._calendar, PRIOR_CONVERSIONS
        ago, lag = -calendar.lead[: totals.shape[1]], np.arange(calendar.lags)
        detail = calendar.detail(calendar.today - back - ago) * (ago >= 0) * (lag > 0)
        before = np.pad(totals, [(0, 0), (0, 0), (1, 0)])[:, :, :-1] * (detail > 0)
        observed = np.diff(totals, axis=2, prepend=0) * (detail > 0)
        slow, usual, fast = (0.5 ** (np.maximum(ago, 0) / days) for days in (SLOW_HALF_LIFE, HALF_LIFE, FAST_HALF_LIFE))
        band = np.searchsorted(_BAND_STARTS, lag, side="right") - 1
        same_band, cell = 1.0 * (band[:, None] == band), band * 7 + ago % 7

        def by_weekday(values: Floats) -> Floats:
            return np.bincount(cell.ravel(), (values * slow * (detail == 1)).ravel())[cell]

        seen, exposed, weekdays, prior = observed.sum(axis=0), before.sum(axis=0), np.ones(1), self._modelled_growth
        for _ in range(_SWEEPS):
            by_lag = (k * prior + (seen * slow).sum(axis=0)) / (
                k * (1 - prior) + (exposed * weekdays * slow).sum(axis=0)
            )
            weekdays = (k + by_weekday(seen)) / (k + by_weekday(exposed * by_lag))
        growth = by_lag * weekdays * (lag > 0)
        growth = (
            growth
            * (k + (seen * usual).sum(axis=0) @ same_band)
            / (k + (exposed * growth * usual).sum(axis=0) @ same_band)
        )
        growth = growth * _factor(observed * usual, before * growth * usual)
        own = (k + (observed * usual).sum(axis=1) @ same_band) / (k + (before * growth * usual).sum(axis=1) @ same_band)
        growth = growth * own[:, None]
        return np.asarray(growth * _factor(observed * fast, before * growth * fast) ** FAST_WEIGHT)


def _factor(observed: Floats, expected: Floats) -> Floats:
    """For each segment, over all its cells."""
    observed, expected = (PRIOR_CONVERSIONS + each.sum(axis=(1, 2), keepdims=True) for each in (observed, expected))
    return np.asarray(observed / expected)
