"""How conversions have developed over the lags, as known now or on an earlier day, and their weekdays of arrival."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.nowcast.calendar import Calendar
from convprob_spark.nowcast.grouping import number_groups
from convprob_spark.nowcast.triangle import Sparse, Triangle, adding, ratio, totals


@dataclass(frozen=True)
class Development:
    """The observed and expected conversions of the rows that are recent enough to learn from."""

    calendar: Calendar
    weekdays: Floats
    """The factor on each weekday's arrivals, from Monday."""
    series: Integers
    age: Integers
    observed: Sparse
    """By row and lag."""
    expected: Floats
    """By row and band."""

    @classmethod
    def of(cls, triangle: Triangle, rows: Integers, weekdays: Floats) -> "Development":
        observed = triangle.observed[rows][:, : triangle.calendar.lags]
        return cls(
            triangle.calendar, weekdays, triangle.series[rows], triangle.age[rows], observed, triangle.expected[rows]
        )

    def by_series_and_day(self) -> tuple["Development", Integers]:
        """Add up the segments. Also return the new position of each row."""
        row, first = number_groups([self.series, self.age], len(self.age))
        add = adding(row, len(first))
        sums = {"observed": add @ self.observed, "expected": add @ self.expected}
        return replace(self, series=self.series[first], age=self.age[first], **sums), row

    @cached_property
    def shares(self) -> Floats:
        """For each age and lag, the share of its band's expected count that the cell has, after the weekdays."""
        return self.calendar.past_shares() * weekday_factors(self.calendar, self.weekdays)

    @cached_property
    def cells(self) -> tuple[Integers, Integers, Floats]:
        """The row, the lag and the count of each cell with conversions."""
        cells = self.observed.tocoo()
        return cells.row, cells.col, cells.data

    @cached_property
    def _by_lag(self) -> dict[bool, tuple[Floats, Floats]]:
        """Without and with the weights of lateness: the count of each of the ``cells``, and the running ``shares``."""
        (row, lag, count), lateness = self.cells, self.calendar.lateness(np.arange(self.calendar.lags))
        calendar = self.calendar
        if calendar.reporting.is_restated:  # The first download's conversions have no lags of their own.
            lateness = lateness * (calendar.detail(calendar.today + calendar.lead) > 0)
        late = count * np.broadcast_to(lateness, calendar.lead.shape)[self.age[row], lag]
        shares = {False: (count, self.shares), True: (late, self.shares * lateness)}
        return {key: (seen, np.pad(each.cumsum(axis=1), [(0, 0), (1, 0)])) for key, (seen, each) in shares.items()}

    def known(self, back: int = 0, by_lateness: bool = False) -> tuple[Floats, Floats]:
        """Each row's observed and expected conversions up to ``back`` days ago."""
        (row, lag, _), (count, running) = self.cells, self._by_lag[by_lateness]
        lags_passed = np.maximum(np.arange(self.calendar.ages)[:, None] - back + 1, 0)
        edges = np.minimum(np.append(0, self.calendar.band_ends), lags_passed)
        share_passed = np.diff(np.take_along_axis(running, edges, axis=1), axis=1)
        observed = totals(row, count * (lag <= self.age[row] - back), len(self.age))
        return observed, np.einsum("rb,rb->r", self.expected, share_passed[self.age])

    @cached_property
    def so_far(self) -> tuple[Floats, Floats]:
        return self.known()


def weekday_factors(calendar: Calendar, weekdays: Floats) -> Floats:
    """For each age and lag. A conversion on its click's own date shows when people click, and so gets no factor."""
    click_date = (calendar.today - np.arange(calendar.ages)[:, None]) // calendar.days_in_date
    is_later = (calendar.today + calendar.lead) // calendar.days_in_date > click_date
    return np.where(is_later, weekdays[calendar.weekday(calendar.lead)], 1.0)


def diagonals(
    calendar: Calendar, series: Integers, age: Integers, by_band: Floats, shares: Floats, column: Integers
) -> Sparse:
    """Spread each row's bands over their lags by ``shares``, and add up the cells of each series and ``column``.

    ``shares`` and ``column`` have an entry for each age and lag. The column is usually the cell's day of arrival.
    """
    bands, (ages, lags) = calendar.bands, np.nonzero(shares)
    places = np.repeat(series, bands), (age[:, None] * bands + np.arange(bands)).ravel()
    amounts = Sparse((by_band.ravel(), places), (series.max(initial=-1) + 1, calendar.ages * bands))
    places = ages * bands + calendar.band[lags], column[ages, lags]
    return amounts @ Sparse((shares[ages, lags], places), (calendar.ages * bands, column.max() + 1))


def fit_weekdays(development: Development) -> Floats:
    """Each weekday's observed over expected arrivals, shrunk towards 1 by how much dates of one weekday differ.

    This is Bühlmann's credibility estimate. Without clear differences between the weekdays, every factor is 1.
    """
    calendar, age = development.calendar, development.age
    is_later = weekday_factors(calendar, np.zeros(7)) == 0
    date = (calendar.today + np.minimum(calendar.lead, 0)) // calendar.days_in_date
    dates_ago = date.max() - date
    shares = calendar.past_shares() * is_later
    expected = diagonals(calendar, np.zeros_like(age), age, development.expected, shares, dates_ago).toarray().ravel()
    row, lag, count = development.cells
    observed = totals(dates_ago[age[row], lag], count * is_later[age[row], lag], len(expected))
    dates = np.flatnonzero((expected > 1e-9) & (calendar.detail(date.max() - np.arange(len(expected))) == 1))
    if len(dates) <= 7 or not observed[dates].sum():
        return np.ones(7)

    observed, expected = observed[dates], expected[dates] * observed[dates].sum() / expected[dates].sum()
    weekday = calendar.weekday(-dates * calendar.days_in_date)
    due = totals(weekday, expected, 7)
    raw = ratio(totals(weekday, observed, 7), due, 1.0)
    within = max(((observed - expected * raw[weekday]) ** 2 / expected).sum() / (len(dates) - 7), 1.0)
    between = max(due @ (raw - 1) ** 2 - 6 * within, 0.0) / (due.sum() * 6 / 7)
    return np.asarray(1 + (raw - 1) * between * due / (between * due + within))
