"""The margins of each series' triangle: its conversions by date of click, by date of arrival and by lag.

They need no model, so the fit and the nowcast look for changes in the same way.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from math import ceil

import numpy as np

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.durations import DAY
from convprob_spark.events.cohorts.reporting import COUNTS
from convprob_spark.nowcast.calendar import LEARNING_WINDOWS, Calendar
from convprob_spark.nowcast.triangle import ratio, totals

_NEARLY_WHOLE = 0.9
"""Today is examined once this share of it has passed. Before that, the hours of the day would mislead."""
_FEWEST_DATES, _MOST_DATES = 28, 366
FEW_CONVERSIONS = 15
"""A series with fewer than this could show nothing by itself, and is not examined."""
OUTCOME_SHARE = 0.2
"""A column is an outcome if its levels that are outcomes hold this share of the conversions."""
_CLEARLY_WAITING, _FEW_WAITING = 5.0, 0.2
"""A series is an outcome if its delays imply this many waiting clicks, and it has under this share of them."""


@dataclass(frozen=True)
class Dates:
    """The dates that are examined, in days since 1970. A date's *index* counts from ``first``."""

    first: int
    count: int
    lags: int
    detail: Floats | float = 1.0
    """``Calendar.detail`` of each."""
    has_sizes: bool = True
    """False for counts alone, whose exposure is only an estimate."""

    @classmethod
    def of(cls, calendar: Calendar) -> "Dates":
        today, part = divmod(calendar.today, calendar.days_in_date)
        last = today - int((part + calendar.elapsed) / calendar.days_in_date < _NEARLY_WHOLE)
        start = int(calendar.day_and_time(np.array([calendar.first_click]))[0][0]) // calendar.days_in_date
        most = min(max(ceil(LEARNING_WINDOWS * calendar.window / DAY), _FEWEST_DATES), _MOST_DATES)
        count = max(min(last - start + 1, most), 1)
        detail = calendar.detail(np.arange(last - count + 1, last + 1))
        return cls(
            last - count + 1,
            count,
            min(ceil(calendar.horizon / DAY) + 1, count),
            detail,
            calendar.reporting.exposure.measure != COUNTS,
        )

    def index(self, dates: Integers) -> Integers:
        """A date that is not examined takes the nearest index."""
        return np.clip(dates - self.first, 0, self.count - 1)


@dataclass(frozen=True)
class Margins(Additive):
    """Each array has a row for each series, and all but ``by_lag`` a column for each date."""

    exposure: Floats
    """The clicks, or the conversions that a model predicts of them."""
    declared: Floats
    """The exposure that lies inside a declared outage."""
    same_day: Floats
    late_by_click: Floats
    late_by_arrival: Floats
    """These two count the conversions that came on a later date than their click."""
    by_lag: Floats

    @classmethod
    def of(
        cls,
        dates: Dates,
        size: int,
        series: Integers,
        date: Integers,
        exposure: Floats,
        declared: Floats | None,
        conversions: tuple[Integers, Integers, Floats],
    ) -> "Margins":
        """``size`` counts the series. ``conversions`` has the row, the date of arrival and the count of each."""

        def table(series: Integers, column: Integers, values: Floats, width: int = dates.count) -> Floats:
            return totals(series * width + column, values, size * width).reshape(size, width)

        index = date - dates.first
        inside = (index >= 0) & (index < dates.count) & (series >= 0)
        row, arrival, count = conversions
        seen = inside[row] & (arrival < dates.first + dates.count)
        own, click, count = series[row[seen]], index[row[seen]], count[seen]
        lag = np.clip(arrival[seen] - dates.first - click, 0, dates.lags - 1)
        rows = series[inside], index[inside]
        return cls(
            table(*rows, exposure[inside]),
            np.zeros((size, dates.count)) if declared is None else table(*rows, declared[inside]),
            table(own, click, count * (lag == 0)),
            table(own, click, count * (lag > 0)),
            table(own, click + lag, count * (lag > 0)),
            table(own, lag, count, dates.lags),
        )

    def total(self, among: Mask | slice = slice(None)) -> "Margins":
        """Some series together, as one."""
        return Margins(*(getattr(self, each.name)[among].sum(axis=0, keepdims=True) for each in fields(self)))

    @property
    def by_click(self) -> Floats:
        return self.same_day + self.late_by_click

    @property
    def by_arrival(self) -> Floats:
        return self.same_day + self.late_by_arrival

    @cached_property
    def _exposure_by_lag(self) -> Floats:
        """The exposure that is old enough to have shown each lag."""
        return np.asarray(self.exposure.cumsum(axis=1)[:, ::-1][:, : self.by_lag.shape[1]])

    @cached_property
    def rates(self) -> Floats:
        """The conversions for a unit of exposure at each lag, as in the Cape Cod method."""
        return ratio(self.by_lag, self._exposure_by_lag, 0.0)

    @cached_property
    def late_due_by_arrival(self) -> Floats:
        due = np.zeros_like(self.exposure)
        for lag in range(1, self.rates.shape[1]):
            due[:, lag:] += self.rates[:, lag, None] * self.exposure[:, :-lag]
        return due

    @property
    def same_day_due(self) -> Floats:
        return self.rates[:, :1] * self.exposure

    def due_by_click(self, factors: Floats) -> tuple[Floats, Floats]:
        """All that was due of each date's clicks, and its late part, given a factor on each date's arrivals."""
        late = np.zeros_like(self.exposure)
        for lag in range(1, self.rates.shape[1]):
            late[:, :-lag] += self.rates[:, lag, None] * factors[:, lag:]
        return self.same_day_due * factors + late * self.exposure, late * self.exposure

    def usual_rates(self, realised: Floats, prior: Floats, weight: float) -> Floats:
        """The rates if each date's arrivals were ``realised`` times the usual, shrunk by this much exposure."""
        dates = self.exposure.shape[1]
        shown = [(self.exposure[:, : dates - lag] * realised[:, lag:]).sum(axis=1) for lag in range(prior.shape[1])]
        return ratio(self.by_lag + weight * prior, np.column_stack(shown) + weight, 0.0)

    def is_outcome(self, unconverted: Floats) -> Mask:
        """Whether a series lacks the clicks that should still be waiting, as the stage "won" of a deal does."""
        waiting = (self.rates * (self._exposure_by_lag[:, :1] - self._exposure_by_lag)).sum(axis=1)
        return np.asarray((waiting >= _CLEARLY_WAITING) & (unconverted < _FEW_WAITING * waiting))
