"""``--known-time``: when each conversion reached the log.

An event's delay then runs from its click to the conversion's *arrival* in the log, so no as-of sees a conversion before
it was known. Whether a conversion counts still goes by its own time. One that counts may arrive after the window has
closed, so the model follows a click for the window plus an *allowance* for the lag. Times are in microseconds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np
import pyarrow as pa

from convprob_spark.additive import Additive
from convprob_spark.arrays import Floats, Integers, Mask
from convprob_spark.durations import DAY, MICROS, describe_duration, format_moment
from convprob_spark.events.blocks.input_stats import Longest
from convprob_spark.events.times.columns import TimeColumn
from convprob_spark.events.times.rules import FIRST_REAL_TIME, HOUR, NONE, UNREADABLE, delay_of_moment
from convprob_spark.events.times.zones import to_utc, to_wall_clock

KNOWN = "known"

_DAY = DAY * MICROS
_MAX_LAG_HOURS = 30 * 24
"""The longest allowance. A judgement: a later upload is a backfill, and no longer a lag."""
_COVERED = 0.99
"""The share of the lags that the allowance covers. The longest lag would let one stray row decide it."""
_NOTABLE = 0.05
"""A smaller share of odd rows cannot move an estimate much, and gets no warning."""
_MIN_ROWS = 10
_MIN_BATCH = 4
"""The least mean size of a batch. A steady feed that leaves half its days empty has 1.4 conversions on the others."""
_MAX_WAIT = 0.65
"""The longest mean wait of a feed in complete batches, as a share of the time between them. A half is expected."""


@dataclass(frozen=True)
class Lags(Additive):
    """How long the conversions took to reach the log."""

    by_hour: Floats
    """The number of lags of each length in hours, rounded up. The last entry has all the longer ones."""
    by_day: dict[int, Floats]
    """For each day of arrival, the number of conversions and the sum of their lags."""
    empty: int
    early: int
    latest: Longest
    """The time of the latest conversion."""

    def allowance(self, window: int, least: int) -> int:
        """Return the time within which nearly all conversions arrived. For a window of days, it is in whole days."""
        counts = np.cumsum(self.by_hour)
        hours = min(max(int(np.searchsorted(counts, _COVERED * counts[-1])), ceil(least / HOUR)), _MAX_LAG_HOURS)
        return ceil(hours / 24) * _DAY if window >= _DAY else round(hours * HOUR)

    def warnings(self, allowance: int) -> Iterator[str]:
        total = int(self.by_hour.sum())
        notable, late = max(_NOTABLE * total, _MIN_ROWS), int(self.by_hour[int(allowance // HOUR) + 1 :].sum())
        if self.empty >= notable:
            yield (
                f"{self.empty:,} of {total:,} conversions have no --known-time, and count as known at once. If they "
                "were late too, the pending conversions are too few. Fill in their times."
            )
        if self.early >= notable:
            yield (
                f"{self.early:,} of {total:,} conversions have a --known-time before their own time, and count as "
                "known at once. Check that both columns are in one time zone."
            )
        if late >= notable:
            yield (
                f"{late:,} of {total:,} conversions took longer to reach the log than the model allows for, which is "
                f"{describe_duration(allowance / MICROS)}, so the pending conversions may be too few. Fit again if the "
                f"feed has slowed. No model allows for more than {_MAX_LAG_HOURS // 24} days."
            )
        days, counts, lags = self._days()
        usual = np.median(lags) if len(lags) else 0
        is_lump = (counts >= _MIN_ROWS) & ((lags > 2 * usual + _DAY) | self.has_idle_days)
        if counts[is_lump].sum() >= notable and not self.is_batched:
            day = int(days[np.argmax(counts * is_lump)])
            yield (
                f"{counts[is_lump].sum():,.0f} of {total:,} conversions reached the log late and in bulk, as on "
                f"{format_moment(day * _DAY)[:10]}. The model takes such lags for usual on any day, so the pending "
                "conversions may be far out. After a one-off backfill, use --where to keep only the later clicks. If "
                "one source uploads in batches, fit it apart with --conversion-where."
            )

    def _days(self) -> tuple[Integers, Floats, Floats]:
        """Return the days of arrival in order, with each one's number of conversions and their mean lag."""
        days = sorted(self.by_day)
        counts, lags = np.array([self.by_day[day] for day in days]).reshape(-1, 2).T
        return np.array(days, np.int64), counts, lags / counts

    @property
    def has_idle_days(self) -> bool:
        """Whether at least half the days bring nothing, while the others bring too much for that to be chance."""
        days, counts, lags = self._days()
        if not len(days) or counts.mean() < _MIN_BATCH:
            return False
        return bool(2 * len(days) <= days[-1] - (days - lags / _DAY).min() + 1)

    @property
    def is_batched(self) -> bool:
        """Whether the conversions come in uploads that are days apart, each with all that happened since the last.

        The mean lag is then the shortest lag plus half the time between uploads.
        """
        days, counts, lags = self._days()
        shortest = np.argmax(self.by_hour > 0) * HOUR
        return self.has_idle_days and bool(
            counts[1:] @ (lags[1:] - shortest) <= _MAX_WAIT * counts[1:] @ np.diff(days) * _DAY
        )


@dataclass(frozen=True)
class KnownTimes:
    column: TimeColumn
    window: int
    allowance: int
    as_of: int | None
    upload_age: int | None = None
    """For a feed in batches, the time from its latest conversion to the as-of.

    A batch's lags depend on the day of the click, which a delay model cannot follow. So every conversion is given this
    lag instead. At the as-of, that hides exactly the conversions which have not been uploaded.
    """

    def arrivals(self, conversion: Floats, values: pa.Array) -> Floats:
        """Return when each conversion reached the log. That is its own time if the known time is empty or earlier."""
        lag = self._lags(conversion, values)
        return np.where(lag == UNREADABLE, UNREADABLE, conversion + np.where(np.isfinite(lag) & (lag > 0), lag, 0))

    def _lags(self, conversion: Floats, values: pa.Array) -> Floats:
        """A plain date takes the conversion's time of day, so that the lag is a whole number of days."""
        known, zone = self.column.read(values)[0], self.column.zone
        lag = delay_of_moment(conversion, known)
        rows = np.flatnonzero(np.isfinite(lag) & np.isfinite(conversion) & (lag != 0))
        own, wall_clock = to_wall_clock(conversion[rows], zone), to_wall_clock(known[rows], zone)
        days = np.ceil((wall_clock - own) / _DAY)
        on_date = np.where(days == 0, 0, to_utc(own + days * _DAY, zone) - conversion[rows])
        lag[rows] = np.where(self.column.is_date(known[rows], wall_clock), on_date, lag[rows])
        return lag

    def delays(self, click: Floats, own: Floats, arrival: Floats) -> Floats:
        """Return the delays to the arrivals, given those to the conversions' ``own`` times.

        A conversion beyond the window is put beyond the allowance too. One within the window always counts once it is
        known: if it came after the allowance had ended, it is put at that end.
        """
        delay, reach = own.copy(), self.window + self.allowance
        rows = np.flatnonzero(np.isfinite(own) & (own >= 0) & np.isfinite(click))
        own, arrival = own[rows], arrival[rows]
        waited = np.maximum(arrival - click[rows], own)
        if self.upload_age is not None and self.as_of is not None:
            by_as_of = np.clip(self.as_of - click[rows], own, own + self.upload_age)
            waited = np.where(self._is_known(arrival), by_as_of, waited)
        timely = np.where(self._is_known(arrival), np.minimum(waited, reach), waited)
        delay[rows] = np.where(own <= self.window, timely, np.maximum(waited, reach + own - self.window))
        return delay

    def _is_known(self, arrival: Floats) -> Mask:
        return arrival <= (NONE if self.as_of is None else self.as_of)

    def count(self, conversions: TimeColumn, batch: pa.RecordBatch) -> Lags:
        """Count the lags that were known by the as-of. The batch has the conversion times, and then the known times."""
        conversion = conversions.read(batch[0])[0]
        lag = self._lags(conversion, batch[1])
        waited = np.where(np.isfinite(lag) & (lag > 0), lag, 0)
        is_real = np.isfinite(delay_of_moment(np.full(len(lag), FIRST_REAL_TIME), conversion))  # Not a placeholder.
        rows = is_real & (lag != UNREADABLE) & self._is_known(conversion + waited)
        lag, waited, arrival = lag[rows], waited[rows], (conversion + waited)[rows]

        hours = np.minimum(np.ceil(waited / HOUR), _MAX_LAG_HOURS + 1).astype(np.int64)
        days, day = np.unique((to_wall_clock(arrival, self.column.zone) // _DAY).astype(np.int64), return_inverse=True)
        sums = np.column_stack([np.bincount(day), np.bincount(day, waited)])
        return Lags(
            np.bincount(hours, minlength=_MAX_LAG_HOURS + 2),
            dict(zip(days.tolist(), sums, strict=True)),
            empty=int((lag == NONE).sum()),
            early=int((lag < -60 * MICROS).sum()),  # Less than a minute may be rounding.
            latest=Longest(int(conversion[rows].max(initial=0))),
        )
