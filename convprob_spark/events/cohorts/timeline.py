"""The dates on which a table's totals are known, and so the range of lags in which each conversion came.

Dates are in days since 1970, on the log's own clock.
"""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from convprob_spark.arrays import Floats, Integers
from convprob_spark.durations import DAY, MICROS, MONTH
from convprob_spark.events.cohorts.entries import Entries
from convprob_spark.events.times.zones import to_utc, to_wall_clock

WHOLE_DAY = float(DAY * MICROS)
WEEKLY, MONTHLY = 7.0, MONTH / DAY
"""The mean days in a cohort's period."""
BEYOND = 1e5
"""A lag that is beyond any window."""
_PRIOR_CONVERSIONS = 10.0
_IDLE_SHARE, _LEAST_UPLOAD, _FEWEST_UPLOADS = 0.5, 5.0, 3
"""Conversions come in batches if this share of the dates have none, and a usual batch is too large for chance."""


def date_of(times: Floats, zone: tzinfo) -> Integers:
    """The date of each time, or 0 where there is no time."""
    return (to_wall_clock(np.where(np.isfinite(times), times, 0.0), zone) // WHOLE_DAY).astype(np.int64)


def end_of(date: int, zone: tzinfo) -> int:
    return int(to_utc(np.array([(date + 1) * WHOLE_DAY]), zone)[0]) - 1


def period_of(dates: Integers) -> float:
    """The period that cohorts with these sorted dates seem to have."""
    if len(dates) > 1 and (dates == _month_start(dates, 0)).all():
        return MONTHLY
    return WEEKLY if len(dates) > 2 and not (np.diff(dates) % 7).any() and np.median(np.diff(dates)) == 7 else 1.0


def period_start(dates: Integers, later: Integers | int, period: float) -> Integers:
    """The first date of the period that is ``later`` periods after each cohort's own."""
    return _month_start(dates, later) if period == MONTHLY else dates + later * int(period)


def _month_start(dates: Integers, later: Integers | int) -> Integers:
    months = dates.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) + later
    return np.asarray(months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64))


def upload_dates(dates: Integers, arrivals: Floats) -> Integers | None:
    """The dates of the uploads, if the ``arrivals`` on these dates came in batches."""
    is_busy = arrivals > 0
    if is_busy.sum() < _FEWEST_UPLOADS or is_busy.mean() > 1 - _IDLE_SHARE:
        return None
    is_spaced = np.median(np.diff(dates[is_busy])) > 2
    return dates[is_busy] if is_spaced and np.median(arrivals[is_busy]) >= _LEAST_UPLOAD else None


def first_stay(fall: Floats) -> Floats:
    """The first of ``Timeline.stays``, if the second lag has ``fall`` times the conversions of the first.

    That does not settle it, so this is halfway between the shares under a power law and under an exponential delay.
    """
    fall = np.clip(fall, 1e-6, 1 - 1e-6)
    return np.asarray(1 / (1 + np.log2(1 + fall)) + 1 / (1 - fall) + 1 / np.log(fall)) / 2


@dataclass(frozen=True)
class Timeline:
    today: int
    """The date of the as-of."""
    end: int
    """The last date that the table shows. A backtest's as-of is earlier."""
    window: int
    """In whole days."""
    period: float = 1.0
    known: tuple[int, ...] = ()
    """The dates of the downloads, the uploads or the periods' ends. It is empty if every date's arrivals are known."""
    is_restated: bool = False
    has_period_lags: bool = False
    """Whether a lag counts whole periods."""
    is_batched: bool = False
    stays: tuple[float, ...] = ()
    """If lags are elapsed time: the share of each lag's conversions that come on that date, and not on the next."""
    is_unsure: bool = False
    """Whether the table leaves open how mature its latest cohort is."""

    @property
    def wait(self) -> int:
        """The days since the latest upload. They are added to every delay, as they are under ``--known-time``."""
        uploads = [date for date in self.known if date <= self.today]
        return self.today - uploads[-1] if self.is_batched and uploads else 0

    @property
    def longest(self) -> int:
        """The last lag that counts. A lag runs from the start of a cohort's period, so a long period adds to it."""
        if self.has_period_lags:
            return max(round((self._periods + 1) * self.period) - 1, self.window)
        return self.window + (int(np.ceil(self.period)) - 1) * self.is_restated

    @property
    def _periods(self) -> int:
        return self.window // int(self.period)

    def ranges(self, entries: Entries, day: Integers) -> Entries:
        """Widen each entry to the calendar lags at which it may have come. ``day`` is each cohort's date."""
        if self.stays:
            entries = self._on_calendar(entries, day)
        start, first, last = day[entries.cohort], entries.first, entries.last
        is_timed = np.isfinite(first) & (first >= 0) & (first < BEYOND)
        is_late = np.zeros(len(entries), bool)
        if self.has_period_lags:
            later = np.rint(np.where(is_timed, first, 0) / self.period).astype(np.int64)
            first, is_late = period_start(start, later, self.period) - start, later > self._periods
            last = np.maximum(np.minimum(period_start(start, later + 1, self.period) - 1, self.end) - start, first)
        elif self.is_batched:
            earlier = np.append(-np.inf, self.known)[np.searchsorted(self.known, start + last)]
            first = np.clip(earlier + 1 - start, 0, np.maximum(first, 0))
            is_late = (first > self.window) & (not self.is_restated)
        elif not self.is_restated:
            return entries
        first, last = (np.where(is_timed, np.where(is_late, BEYOND, each), entries.first) for each in (first, last))
        return replace(entries, first=first, last=last)

    def inside_window(self, entries: Entries) -> Entries:
        """Cut the ranges of the conversions that count at the window's end.

        A report may be corrected long after that. This says nothing about delays, so it gets the whole window's range.
        """
        if not self.known:
            return entries
        first, last = (
            np.where(each < BEYOND, np.minimum(each, self.longest), each) for each in (entries.first, entries.last)
        )
        is_correction = self.is_restated & ((entries.first > self.longest) | (entries.last > 2 * self.longest))
        return replace(entries, first=np.where(is_correction, 0.0, first), last=last)

    def _on_calendar(self, entries: Entries, day: Integers) -> Entries:
        """Move a part of each elapsed lag to the next date, unless the table ends before that."""
        step = self.period if self.has_period_lags else 1.0
        index = np.rint(np.clip(entries.first / step, 0, len(self.stays))).astype(np.int64)
        has_next = day[entries.cohort] + entries.first + step / 2 < self.end - (step - 1) / 2
        stay, exposed = np.append(self.stays, 1.0)[index], np.where(has_next, 1, 0.5)
        if self.has_period_lags:  # Over a long period, fast and slow campaigns differ too much to share one figure.
            own, later = (
                np.bincount(entries.cohort, np.abs(entries.count) * (index == lag) / exposed) for lag in (0, 1)
            )
            weight = (own / (own + _PRIOR_CONVERSIONS))[entries.cohort]
            first = weight * first_stay(later / np.maximum(own, 1e-9))[entries.cohort] + (1 - weight) * stay
            stay = np.where(index == 0, first, stay)
        stay = np.where(has_next & np.isfinite(entries.first), stay, 1.0)
        parts, is_next = entries.split(1 + (stay < 1))
        stay, lag = np.repeat(stay, 1 + (stay < 1)), parts.first + step * is_next
        moved = replace(parts, first=lag, last=np.maximum(lag, parts.last))
        return moved.times(np.where(is_next, 1 - stay, stay))
