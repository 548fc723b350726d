"""What was found in each segment or series, and what that means for each row of the triangle."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.events.cohorts.reporting import COUNTS
from convprob_spark.nowcast.changes.feed import FEWEST_DATES, Feed, Kind, examine, examine_log
from convprob_spark.nowcast.changes.margins import FEW_CONVERSIONS, Dates, Margins
from convprob_spark.nowcast.changes.shifts import Shifts
from convprob_spark.nowcast.grouping import number_groups
from convprob_spark.nowcast.triangle import Sparse, Triangle, ratio, row_sums, totals
from convprob_spark.nowcast.verdicts import LIKELY

RATE_PRIOR = 10.0
"""In a series' usual rate at each lag, the whole log's counts for this many conversions."""


@dataclass(frozen=True)
class Findings:
    """Each array has a row for each series that was examined."""

    dates: Dates
    feed: Feed
    shifts: Shifts
    rates: Floats
    """By lag in dates: the usual conversions for each one that the model predicts."""
    conversions: Floats
    outcomes: Floats
    """The conversions of a series that is an outcome, and 0 for any other."""

    @classmethod
    def of(
        cls, margins: Margins, feed: Feed, triangle: Triangle, series: Integers, whole: "Findings | None"
    ) -> "Findings":
        """``series`` numbers each row's, or is -1. ``whole`` is what was found in all the rows of the log together."""
        prior = (margins.rates, 0.0) if whole is None else (whole.rates, RATE_PRIOR)
        # A series that has shown nothing of its own went the way of the whole log.
        rates = margins.usual_rates(np.where(feed.is_own | (feed.kind == 0), feed.realised, feed.ratio), *prior)
        unconverted = totals(series + 1, triangle.clicks - triangle.conversions, len(rates) + 1)[1:]
        conversions = margins.by_lag.sum(axis=1)
        found = _shifts(margins, feed, triangle), rates, conversions, conversions * margins.is_outcome(unconverted)
        return cls(Dates.of(triangle.calendar), feed, *found)


def _shifts(margins: Margins, feed: Feed, triangle: Triangle) -> Shifts:
    """Counts alone have no rate that could shift. And where a series' lags are mostly estimates, it only seems to."""
    reporting, calendar = triangle.calendar.reporting, triangle.calendar
    is_new = reporting.is_restated and calendar.today - reporting.known[0] < calendar.lags / 2
    is_vague = is_new or not reporting.has_arrival_dates or (reporting.latest_spread and reporting.period > 1)
    shifts = Shifts.of(margins, feed)
    if not is_vague and reporting.exposure.measure != COUNTS:
        return shifts
    return replace(shifts, probability=0 * shifts.probability, mean=0 * shifts.mean, square=0 * shifts.square)


def _margins(triangle: Triangle, series: Integers, size: int) -> Margins:
    calendar, cells = triangle.calendar, triangle.observed.tocoo()
    conversions = cells.row, (triangle.click_day[cells.row] + cells.col) // calendar.days_in_date, cells.data
    declared = triangle.in_outage[:, 0].toarray()[:, 0]
    return Margins.of(Dates.of(calendar), size, series, triangle.click_date, triangle.predicted, declared, conversions)


@dataclass(frozen=True)
class LogFindings:
    """What does not depend on ``--by``."""

    whole: Findings
    segments: Findings
    rest: Shifts
    """Of the segments together, without those that have shifted or lately had a gap or a surge by themselves."""

    @classmethod
    def of(cls, triangle: Triangle, segments: int) -> "LogFindings":
        margins = _margins(triangle, triangle.segment, segments)
        dates = Dates.of(triangle.calendar)
        feeds = examine_log(margins, dates)
        whole = Findings.of(margins.total(), feeds[0], triangle, np.zeros_like(triangle.segment), None)
        own = Findings.of(margins, feeds[1], triangle, triangle.segment, whole)
        is_unusual = (own.shifts.probability >= 0.5) | own.feed.is_own[:, -own.dates.lags :].any(axis=1)
        others = margins.total(~is_unusual & (segments > 1))
        return cls(whole, own, _shifts(others, examine(others, dates, whole.feed), triangle))

    def of_series(self, triangle: Triangle) -> tuple[Findings, Integers] | None:
        """Examine the series that are large enough. Also return the place of each series among them, or -1."""
        is_large = totals(triangle.series, triangle.conversions) >= FEW_CONVERSIONS
        is_large &= totals(triangle.series, triangle.clicks > 0) >= FEWEST_DATES
        if not is_large.any():
            return None
        place = np.where(is_large, is_large.cumsum() - 1, -1)
        series = place[triangle.series]
        margins = _margins(triangle, series, int(is_large.sum()))
        return Findings.of(
            margins, examine(margins, self.whole.dates, self.whole.feed), triangle, series, self.whole
        ), place


def shifted(shifts: Shifts, series: Integers, index: Integers, level: Floats, usual: Floats) -> Floats:
    """Mix the first two moments of a ``usual`` factor with those of a shift, which is relative to ``level``."""
    moments = np.array([level * shifts.mean[series, index], level**2 * shifts.square[series, index]])
    return np.asarray((1 - shifts.probability[series]) * usual + moments)


@dataclass(frozen=True)
class RowFindings:
    """Each row of a triangle takes the feed of its series if that was examined, and otherwise that of its segment."""

    triangle: Triangle
    log: LogFindings
    series: tuple[Findings, Integers] | None = None

    @cached_property
    def _sources(self) -> list[tuple[Findings, Integers, Integers]]:
        """Findings, the rows that take them, and those rows' places in them."""
        triangle, segments = self.triangle, self.log.segments
        takes_series = np.zeros(len(triangle), bool)
        sources = []
        if self.series is not None:
            found, place = self.series[0], self.series[1][triangle.series]
            # A series that is spread over several segments may not show the trouble of one of them.
            is_hidden = segments.feed.has_own[triangle.segment] & ~found.feed.has_own[place]
            takes_series = (place >= 0) & ~is_hidden
            sources.append((found, np.flatnonzero(takes_series), place[takes_series]))
        return [*sources, (segments, np.flatnonzero(~takes_series), triangle.segment[~takes_series])]

    @cached_property
    def _unusual(self) -> tuple[Integers, Integers, Integers, Floats, Floats]:
        """The row, the lag in dates, the kind and the ratio of each cell on an unusual date, and what was due in it."""
        triangle, calendar, parts = self.triangle, self.triangle.calendar, []
        today, part = divmod(calendar.today, calendar.days_in_date)
        for found, rows, place in self._sources:
            chosen = (found.feed.kind.max(axis=1)[place] > 0) & (triangle.predicted[rows] > 0)
            rows, place, lag = rows[chosen], place[chosen, None], np.arange(found.dates.lags)
            arrival = triangle.click_date[rows, None] + lag
            kind = found.feed.kind[place, found.dates.index(arrival)]
            row, lag = np.nonzero(kind * (arrival >= found.dates.first) * (arrival <= today))
            arrival, place = arrival[row, lag], place[row, 0]
            seen = np.where((arrival == today) & (lag > 0), (part + calendar.elapsed) / calendar.days_in_date, 1.0)
            due = triangle.predicted[rows[row]] * found.rates[place, lag] * seen
            parts.append((rows[row], lag, kind[row, lag], found.feed.ratio[place, found.dates.index(arrival)], due))
        row, lag, kind, realised, due = map(np.concatenate, zip(*parts, strict=True))
        return row, lag, kind, realised, due

    def _by_lag(self, row: Integers, lag: Integers, values: Floats) -> Sparse:
        calendar = self.triangle.calendar
        lag = np.minimum(lag * calendar.days_in_date, calendar.lags - 1)
        return Sparse((values, (row, lag)), self.triangle.observed.shape)

    @cached_property
    def missing(self) -> Sparse:
        """By row and lag, the conversions that a gap or a lag which nobody declared may have kept out of the log."""
        row, lag, _, realised, due = self._unusual
        return self._by_lag(row, lag, due * np.maximum(1 - realised, 0))

    @cached_property
    def lost(self) -> Sparse:
        """By row and lag, the conversions that were due in a declared outage, less any that came all the same."""
        triangle, dates = self.triangle, self.log.whole.dates
        cells = triangle.in_outage.tocoo()
        if not cells.nnz:
            return Sparse(triangle.observed.shape)
        rates = np.zeros((len(triangle), dates.lags + 1))
        for found, rows, place in self._sources:
            rates[rows, :-1] = found.rates[place]
        due = cells.data * rates[cells.row, np.minimum(cells.col, dates.lags)]
        day = number_groups([triangle.series, triangle.click_date], len(triangle))[0]
        share = 1 - ratio(totals(day, triangle.seen_in_outage), totals(day[cells.row], due, day.max() + 1), 1.0)
        return self._by_lag(cells.row, cells.col, due * np.maximum(share, 0)[day[cells.row]])

    @cached_property
    def repaired(self) -> Triangle:
        """The triangle to learn from: on an unusual date, it has the conversions that a usual one would have had."""
        triangle, (row, lag, kind, realised, _) = self.triangle, self._unusual
        if not len(row) and not self.lost.nnz:
            return triangle
        observed, is_surge = triangle.observed.tocoo(), kind == Kind.SURGE
        excess = Sparse(((1 - 1 / realised[is_surge]), (row[is_surge], lag[is_surge])), observed.shape)
        arrival = (triangle.click_day[observed.row] + observed.col) // triangle.calendar.days_in_date
        if excess.nnz and observed.nnz:
            lags = arrival - triangle.click_date[observed.row]
            observed.data = observed.data * (1 - np.asarray(excess[observed.row, lags]).ravel())
        return replace(triangle, observed=observed.tocsr() + self.missing + self.lost)

    def spans(self, wanted: Kind) -> tuple[Integers, Integers]:
        """For each row, the first and the last date of this kind on which it was due conversions, or -1 for both."""
        row, lag, kind, _, due = self._unusual
        chosen = (kind == wanted) & (due > 0)
        row, date = row[chosen], self.triangle.click_date[row[chosen]] + lag[chosen]
        return extent(row, date, date, len(self.triangle))

    @cached_property
    def is_stalled(self) -> Mask:
        """Whether each row's feed is in a gap that has not ended."""
        is_stalled = np.zeros(len(self.triangle), bool)
        for found, rows, place in self._sources:
            is_stalled[rows] = found.feed.kind[place, -1] == Kind.GAP
        return is_stalled

    @cached_property
    def shift(self) -> Floats:
        """For each row that came after a likely shift, the new rate over the old one. It is 1 for the others."""
        triangle, size = self.triangle, np.ones(len(self.triangle))
        sources = [(self.log.rest, np.zeros_like(triangle.segment)), (self.log.segments.shifts, triangle.segment)]
        sources += [] if self.series is None else [(self.series[0].shifts, self.series[1][triangle.series])]
        for shifts, place in sources:
            is_after = triangle.click_date >= self.log.whole.dates.first + shifts.since[place]
            size = np.where((place >= 0) & (shifts.probability[place] >= LIKELY) & is_after, shifts.size[place], size)
        return size

    @cached_property
    def evidence(self) -> Floats:
        """For each row, the conversions from which its usual rates were estimated."""
        evidence = np.zeros(len(self.triangle))
        for found, rows, place in self._sources:
            evidence[rows] = found.conversions[place] + RATE_PRIOR
        return evidence

    @cached_property
    def still_waiting(self) -> Floats:
        """The share of each row's unconverted clicks that did not convert unseen in a declared outage."""
        return np.exp(-ratio(row_sums(self.lost), self.triangle.clicks - self.triangle.conversions, 0.0))


def extent(group: Integers, first: Integers, last: Integers, groups: int) -> tuple[Integers, Integers]:
    """For each group, the least ``first`` and the greatest ``last`` of its entries that are not -1, or else -1."""
    has, least, greatest = last >= 0, np.full(groups, 2**31), np.full(groups, -1)
    np.minimum.at(least, group[has], first[has])
    np.maximum.at(greatest, group[has], last[has])
    return np.where(greatest < 0, -1, least), greatest
